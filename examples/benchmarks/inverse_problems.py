"""The inverse problems that solves.py and inverse_peers.py run, and the counting of solves."""

import json
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import common  # noqa: F401

# isort: split
import aquifer
import cooling_plate
import epidemic
import gravity
import membrane
import numpy as np
import subjects
import taut_string
from checks import aquifer_reference
from checks.answers import ANSWERS, LYNX_HARE_SD
from checks.judging import Reference
from helpers.data_files import read_arrays

import pymc_mismc as mi

DATA_HELP = (
    'a folder with aquifer_16.json and aquifer_64.json ("y", "mean", "sd", "mean_error", "log_z" '
    'and "log_z_error") and membrane.json (see membrane.py); else their data are simulated'
)
# 256 wells in place of 25, each noisier so that together they say about as much.
MANY_WELLS = tuple(np.linspace(1 / 8, 7 / 8, 16))
# So many terms stand for the limit of a growing series.
MANY_TERMS = 1024
# The effective draws for each step of NUTS's two chains, at least, on the hierarchy.
NUTS_EFFICIENCY = 0.3


@dataclass(frozen=True)
class Problem:
    """`build` takes an op like `solver` and returns the model. `reference` may be empty."""

    build: Callable
    solver: mi.ResolutionOp
    coarsest: int | tuple[int, ...]
    cost_rate: float
    reference: Reference
    y: np.ndarray | None = None


@dataclass
class Meter:
    """Counts the calls of a problem's solver by index, and times them."""

    problem: Problem
    solves: Counter = field(default_factory=Counter)
    vjps: Counter = field(default_factory=Counter)
    seconds: float = 0.0

    def solve(self, index, *arrays):
        self.solves[index] += 1
        return self._timed(self.problem.solver.fn, index, *arrays)

    def vjp(self, index, *arrays):
        self.vjps[index] += 1
        return self._timed(self.problem.solver.vjp, index, *arrays)

    def _timed(self, function, *arguments):
        began = time.perf_counter()
        try:
            return function(*arguments)
        finally:
            self.seconds += time.perf_counter() - began

    def model(self, **op_options):
        op = self.problem.solver
        vjp = self.vjp if op.vjp else None
        solver = mi.resolution_op(self.solve, signature=op.signature, vjp=vjp, **op_options)
        return self.problem.build(solver=solver)

    @property
    def calls(self):
        """A call of the vjp counts as a solve."""
        return self.solves.total() + self.vjps.total()

    @property
    def work(self):
        rate, coarsest = self.problem.cost_rate, self.problem.coarsest
        calls = (self.solves + self.vjps).items()
        return sum(n * 2.0 ** (rate * np.subtract(i, coarsest).sum()) for i, n in calls)

    def __str__(self):
        return ", ".join(
            f"{index}: {self.solves[index]:,}"
            + f" + {self.vjps[index]:,} vjp" * (index in self.vjps)
            for index in sorted(self.solves + self.vjps)
        )


def _aquifer(modes, folder, data_seed=0):
    size = modes**2
    if folder:
        shapes = dict.fromkeys(["mean", "sd", "mean_error"], (size,))
        file = Path(folder) / f"aquifer_{size}.json"
        known = read_arrays(file, y=(25,), log_z=(), log_z_error=(), **shapes)
        y, exact = known["y"], {"xi": (known["mean"], known["sd"]), "log_z": known["log_z"]}
        error = np.max(known["mean_error"] / known["sd"])
        reference = Reference(exact, error, known["log_z_error"])
    else:
        y, reference = aquifer.simulate(modes, data_seed)[1], Reference({})
        if size <= aquifer_reference.MOST_UNKNOWNS:
            reference = aquifer_reference.importance_sample(y, modes)
            print(f"The reference's means are good to {reference.error:.2g} sd", flush=True)
    build = partial(aquifer.build_model, y, modes)
    return Problem(build, aquifer.solve, aquifer.COARSEST, 2, reference, y)


def _wide_aquifer(modes, folder, data_seed=0):
    def heads(index, xi):
        return aquifer.heads(index, xi, MANY_WELLS)

    noise = aquifer.NOISE * len(MANY_WELLS) / len(aquifer.WELLS)
    y = aquifer.simulate(modes, data_seed, MANY_WELLS, noise)[1]
    build = partial(aquifer.build_model, y, modes, noise=noise)
    solver = mi.resolution_op(heads, signature=aquifer.solve.signature)
    return Problem(build, solver, aquifer.COARSEST, 2, Reference({}), y)


def _gravity(terms, folder, data_seed=0):
    y = gravity.simulate(terms, data_seed)[1]
    build, reference = partial(gravity.build_model, y, terms), Reference(gravity.exact(y, terms))
    return Problem(build, gravity.solve, gravity.COARSEST, 1, reference, y)


def _gravity_growing(folder, data_seed=0):
    y = gravity.simulate(MANY_TERMS, data_seed)[1]
    answers = gravity.exact(y, MANY_TERMS)
    answers["leading"] = tuple(part[: gravity.LEADING] for part in answers.pop("xi"))
    build = partial(gravity.build_model, y, None)
    return Problem(build, gravity.solve, gravity.COARSEST, 1, Reference(answers), y)


def _subjects(count, centred, folder, data_seed=0):
    y = subjects.simulate(count, data_seed)
    build = partial(subjects.build_model, y, centred=centred)
    draws = 10**6 // count
    # NUTS takes minutes, so its answer for the usual data is kept.
    kept = json.loads(Path(__file__).with_name("subjects_reference.json").read_text())
    if np.isclose(y.sum(), kept["data_sum"]):
        exact = {k: (np.array(v["mean"]), np.array(v["sd"])) for k, v in kept["variables"].items()}
    else:
        exact = subjects.by_nuts(y, draws)
    reference = Reference(exact, (NUTS_EFFICIENCY * draws) ** -0.5)
    return Problem(build, subjects.solve, 0, 1, reference, y)


def _cooling_plate(folder, data_seed=0):
    y = cooling_plate.simulate(data_seed)
    build, reference = partial(cooling_plate.build_model, y), Reference(cooling_plate.exact(y))
    return Problem(build, cooling_plate.solve, cooling_plate.COARSEST, 1, reference, y)


def _taut_string(folder, data_seed=0):
    y = taut_string.simulate(data_seed)
    build, reference = partial(taut_string.build_model, y), taut_string.importance_sample(y)
    print(f"The reference's means are good to {reference.error:.2g} sd", flush=True)
    return Problem(build, taut_string.solve, taut_string.COARSEST, 1, reference, y)


def _lynx_hare(folder, data_seed=0):
    import lynx_hare

    lynx_hare.solve.fn(0, np.ones(4), np.ones(2))  # compiling is no part of a solve
    answers = ANSWERS["lynx_hare"]
    exact = {name: (answers[name], sd) for name, sd in LYNX_HARE_SD.items()}
    reference = Reference(exact | {"log_z": answers["log_z"]}, 0.0013, 0.001)
    return Problem(lynx_hare.build_model, lynx_hare.solve, 0, 1, reference)


def _epidemic(folder, data_seed=0):
    counts = epidemic.simulate(data_seed)
    build = partial(epidemic.build_model, counts)
    return Problem(build, epidemic.solve, 0, 1, Reference(epidemic.exact(counts)), counts)


def _membrane(folder, data_seed=0):
    if folder:
        # The published errors are negligible beside ours, and the file holds no sds.
        y, patches, means, _ = membrane.read_published(Path(folder) / "membrane.json")
        reference = Reference({"theta": (means, None)})
    else:
        y, patches, reference = membrane.simulate(data_seed)[1], None, Reference({})
    build = partial(membrane.build_model, y, patches=patches)
    return Problem(build, membrane.solve, membrane.COARSEST, 2, reference, y)


def _with_vjp(make):
    return lambda *arguments: replace(make(*arguments), solver=aquifer.solve_with_vjp)


# Each takes the folder of data files or None, and the seed of any data that it simulates.
MAIN = {
    "aquifer_16": partial(_aquifer, 4),
    "aquifer_64": partial(_aquifer, 8),
    "gravity_16": partial(_gravity, 16),
    "gravity_64": partial(_gravity, 64),
    "lynx_hare": _lynx_hare,
    "epidemic": _epidemic,
    "membrane": _membrane,
}
PROBLEMS = MAIN | {
    "aquifer_25": lambda folder, data_seed=0: _aquifer(5, None, data_seed),
    "gravity_growing": _gravity_growing,
    "subjects": partial(_subjects, 12, False),
    "subjects_centred": partial(_subjects, 12, True),
    "subjects_120": partial(_subjects, 120, False),
    "cooling_plate": _cooling_plate,
    "taut_string": _taut_string,
    "aquifer_16_vjp": _with_vjp(MAIN["aquifer_16"]),
    "aquifer_64_vjp": _with_vjp(MAIN["aquifer_64"]),
    "aquifer_256_vjp": _with_vjp(partial(_aquifer, 16)),
    "aquifer_16_wide": partial(_wide_aquifer, 4),
    "aquifer_64_wide": partial(_wide_aquifer, 8),
}
