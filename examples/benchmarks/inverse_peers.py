"""Solves, work and seconds to a fiftieth of every posterior sd, beside other samplers, on one core.

The error includes the discretisation bias. Each peer is told the resolution at which that error
takes the least work, and runs each of a few settings; neither choice is charged to it, and it need
not estimate the evidence. Our figures are measured at default settings, pilot included.

nautilus and pocoMC run until their own effective sample size suffices. The Markov chains of tinyDA
and nutpie are short, and marked as extrapolated: the start-up, plus the draws scaled by the
effective sample size wanted over that reached. A peer that uses one resolution needs about as many
solves at any, so it runs at a cheap one, and its work and seconds are repriced at the one it needs.

A gradient counts as a solve and a call of the vjp, as it does for us. "rms z" is the run's actual
error over the one that its effective sample size implies: well above 1, the row flatters its peer.

The peers need an environment of their own:
    pip install nautilus-sampler pocomc nutpie ray && pip install --no-deps tinyDA
"""

import argparse
import contextlib
import importlib.util
import io
import time
import timeit
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from common import show

# isort: split
import aquifer
import arviz as az
import gravity
import numpy as np
from checks import aquifer_reference
from checks.judging import judge, rms_score, watched_run
from inverse_problems import DATA_HELP, PROBLEMS, Meter
from scipy import special, stats

import pymc_mismc as mi

TARGET = 1 / 50  # of each posterior sd
SIZE = 16
NOISE = {"aquifer_16": aquifer.NOISE, "gravity_16": gravity.NOISE}
VJP = {"aquifer_16": aquifer.heads_vjp, "gravity_16": gravity.pull_vjp}


@dataclass(frozen=True)
class Task:
    """A problem as a peer sees it. `ess` is what each entry needs, given the bias."""

    meter: Meter
    noise: float
    index: int
    ess: np.ndarray
    seed: int

    def solve(self, xi, index=None):
        return self.meter.solve(self.index if index is None else index, xi)

    def log_likelihood(self, xi):
        return -np.sum((self.solve(xi) - self.meter.problem.y) ** 2) / (2 * self.noise**2)


@dataclass(frozen=True)
class Sample:
    """A run's means and their effective sample sizes. A chain gives its start-up's cost too."""

    mean: np.ndarray
    ess: np.ndarray
    start_up: Counter | None = None  # of calls, work and seconds


def weighted(points, weights):
    weights = weights / weights.sum()
    return Sample(weights @ points, np.full(SIZE, 1 / (weights @ weights)))


def chain(draws, start_up):
    sizes = np.array([float(az.ess(column[None], method="mean")) for column in draws.T])
    return Sample(draws.mean(axis=0), sizes, start_up)


def spent(meter, began):
    return Counter(solves=meter.calls, work=meter.work, s=time.perf_counter() - began)


def run_nautilus(task, **settings):
    import nautilus

    sampler = nautilus.Sampler(special.ndtri, task.log_likelihood, SIZE, seed=task.seed, **settings)
    sampler.run(n_eff=task.ess.max())
    points, log_weights, _ = sampler.posterior()
    return weighted(points, special.softmax(log_weights))


def run_pocomc(task, **settings):
    import pocomc

    prior = pocomc.Prior([stats.norm()] * SIZE)
    sampler = pocomc.Sampler(prior, task.log_likelihood, random_state=task.seed, **settings)
    sampler.run(n_total=task.ess.max(), n_evidence=0, progress=False)
    return weighted(*sampler.posterior(trim_importance_weights=False)[:2])


def run_tinyda(task, proposal, levels, subchain=1, iterations=1500):
    """The chain starts at the mode, with the covariance there, so it needs no burn-in."""
    import tinyDA as tda

    began, problem = time.perf_counter(), task.meter.problem
    mode, covariance = aquifer_reference.gauss_newton(task.solve, problem.y, task.noise, SIZE)
    start_up = spent(task.meter, began)
    indices = np.unique(np.linspace(task.index, problem.coarsest, levels).astype(int)).tolist()
    prior, noise = stats.multivariate_normal(np.zeros(SIZE)), task.noise**2 * np.eye(len(problem.y))
    posteriors = []
    for index in indices:
        likelihood = tda.GaussianLogLike if index == task.index else tda.AdaptiveGaussianLogLike
        solve = partial(task.solve, index=index)
        posteriors.append(tda.Posterior(prior, likelihood(problem.y, noise), solve))
    if proposal == "walk":
        kernel = tda.GaussianRandomWalk(2.38**2 / SIZE * covariance, adaptive=True)
    else:
        kernel = tda.IndependenceSampler(stats.multivariate_t(mode, covariance, df=30))
    np.random.seed(task.seed)  # noqa: NPY002 (tinyDA draws from the global generator)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        result = tda.sample(
            posteriors, kernel, iterations, initial_parameters=mode, subchain_length=subchain,
            adaptive_error_model="state-independent" if len(indices) > 1 else None,
            store_coarse_chain=False, force_sequential=True,
        )  # fmt: skip
    key = {1: "chain_0", 2: "chain_fine_0"}.get(len(indices), f"chain_l{len(indices) - 1}_0")
    return chain(np.array([link.parameters for link in result[key]]), start_up)


def run_nutpie(task, tune, draws=1500):
    """With the low-rank mass matrix: the diagonal one takes four times the solves or more."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    def log_density(xi):
        scaled = (task.meter.problem.y - task.solve(xi)) / task.noise
        gradient = task.meter.vjp(task.index, xi, scaled / task.noise) - xi
        return -(scaled @ scaled + xi @ xi) / 2, gradient

    def expand(xi):
        return {"xi": xi.copy()}

    model = from_pyfunc(
        SIZE, lambda: log_density, lambda *seeds: expand, [np.dtype(float)], [(SIZE,)], ["xi"]
    )
    began = time.perf_counter()
    trace = nutpie.sample(
        model, draws=draws, tune=tune, chains=1, cores=1, seed=task.seed, progress_bar=False,
        adaptation="low_rank",
    )  # fmt: skip
    total = spent(task.meter, began)
    tuning = 1 - 2 * int(trace["sample_stats"]["n_steps"].sum()) / total["solves"]
    start_up = Counter({key: tuning * value for key, value in total.items()})
    return chain(trace["posterior"]["xi"].values[0], start_up)


@dataclass(frozen=True)
class Peer:
    run: Callable
    module: str
    settings: list  # the most promising first
    multilevel: bool = False


NAUTILUS_SETTINGS = [{"n_live": 250, "n_networks": 1}, {"n_live": 500, "n_networks": 4}]
TINYDA_SETTINGS = [
    {"proposal": "independent", "levels": 2, "subchain": 10},
    {"proposal": "independent", "levels": 1},
    {"proposal": "independent", "levels": 2, "subchain": 3},
    {"proposal": "independent", "levels": 3, "subchain": 4},
    {"proposal": "walk", "levels": 2, "subchain": 50},
]
PEERS = {
    "nautilus": Peer(run_nautilus, "nautilus", NAUTILUS_SETTINGS),
    "pocoMC": Peer(
        run_pocomc, "pocomc", [{"precondition": False}, {"flow": "maf3"}, {"flow": "nsf6"}]
    ),
    "tinyDA": Peer(run_tinyda, "tinyDA", TINYDA_SETTINGS, multilevel=True),
    "nutpie": Peer(run_nutpie, "nutpie", [{"tune": 300}, {"tune": 150}]),
}


def biases(name, problem):
    """The bias of each mean in sds, by index."""
    mean, sd = problem.reference.exact["xi"]
    if name == "gravity_16":
        found = {i: gravity.exact(problem.y, SIZE, i)["xi"][0] - mean for i in range(4, 10)}
    else:
        found = aquifer_reference.bias(problem.y, 4, (4, 5))
        found |= {i: found[5] / 4 ** (i - 5) for i in (6, 7)}  # the scheme is of second order
    return {index: bias / sd for index, bias in found.items()}


def cheapest_index(problem, bias):
    """The index at which the target takes the least work, and the ESS that it needs there."""
    needs = {i: 1 / (TARGET**2 - b**2) for i, b in bias.items() if np.abs(b).max() < TARGET}
    index = min(needs, key=lambda i: needs[i].max() * 2 ** (problem.cost_rate * i))
    return index, needs[index]


def seconds_per_call(task, index):
    """Of solves and vjps, in the proportion in which the task called them."""
    meter, problem = task.meter, task.meter.problem
    xi, seconds = problem.reference.exact["xi"][0], 0.0
    for counts, call in [
        (meter.solves, partial(problem.solver.fn, index, xi)),
        (meter.vjps, partial(problem.solver.vjp, index, xi, problem.y)),
    ]:
        seconds += (
            counts.total() / meter.calls * np.median(timeit.repeat(call, number=1, repeat=30))
        )
    return seconds


def peer_row(peer, settings, task, index, bias):
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        sample = peer.run(task, **settings)
    cost, problem, notes = spent(task.meter, began), task.meter.problem, []
    if sample.start_up is not None:
        scale, start_up = np.max(task.ess / sample.ess), sample.start_up
        cost = {key: start_up[key] + scale * (cost[key] - start_up[key]) for key in cost}
        notes.append("extrapolated")
    if task.index != index:
        cost["work"] *= 2 ** (problem.cost_rate * (index - task.index))
        dearer = seconds_per_call(task, index) - seconds_per_call(task, task.index)
        cost["s"] += cost["solves"] * dearer
        notes.append(f"repriced from {task.index}")
    mean, sd = problem.reference.exact["xi"]
    errors = (sample.mean - mean) / sd - bias[task.index]
    return {
        "settings": " ".join(f"{key}={value}" for key, value in settings.items()),
        "index": index,
        **cost,
        "figures": ", ".join(notes) or "measured",
        "least ESS": round(sample.ess.min()),
        "rms z": np.sqrt(np.mean(errors**2 / (1 / sample.ess + problem.reference.error**2))),
    }


def our_row(problem, seed):
    meter, reference = Meter(problem), problem.reference
    idata, warned, seconds = watched_run(meter.model(), random_seed=seed)
    verdict = judge(idata, {"xi": reference.exact["xi"]}, warned, reference_error=reference.error)
    return {
        "settings": " ".join(["vjp" if problem.solver.vjp else "default", *verdict.warnings]),
        "index": "any",
        **{"solves": meter.calls, "work": meter.work, "s": seconds},
        "figures": "measured",
        "least ESS": round(max(verdict.error.values()) ** -2),
        "rms z": rms_score([verdict]),
    }


def rows_of(name, samplers, arguments):
    plain = PROBLEMS[name](arguments.data)
    op = mi.resolution_op(plain.solver.fn, signature=plain.solver.signature, vjp=VJP[name])
    with_vjp, bias = replace(plain, solver=op), biases(name, plain)
    index, ess = cheapest_index(plain, bias)
    largest = ", ".join(f"{np.abs(b).max():.2g} at {i}" for i, b in bias.items())
    print(f"{name}: largest bias in sds {largest}; an ESS of {ess.max():,.0f} at {index} will do")
    for sampler in samplers:
        if sampler == "ours":
            for problem in (plain, with_vjp):
                yield {"sampler": sampler, **our_row(problem, arguments.seed)}
            continue
        peer = PEERS[sampler]
        importlib.import_module(peer.module)  # before the clock starts
        run_at = index if peer.multilevel else min(index, plain.coarsest + 1)
        for settings in peer.settings[: arguments.settings]:
            task = Task(Meter(with_vjp), NOISE[name], run_at, ess, arguments.seed)
            yield {"sampler": sampler, **peer_row(peer, settings, task, index, bias)}


def compare(name, samplers, arguments):
    best = {}
    for row in rows_of(name, samplers, arguments):
        key = (row["sampler"], row["settings"] if row["sampler"] == "ours" else "")
        shown = row | {column: f"{row[column]:,.0f}" for column in ("solves", "work")}
        print(
            "  {sampler} {settings}: {solves} solves, work {work}, {s:.3g} s".format(**shown),
            end="",
        )
        print(", least ESS {least ESS}, rms z {rms z:.2f}".format(**row), flush=True)
        if key not in best or row["work"] < best[key][0]:
            best[key] = row["work"], shown
    show([shown for _, shown in best.values()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    known = ["ours", *PEERS]
    parser.add_argument("--samplers", nargs="+", choices=known, default=known)
    parser.add_argument("--problems", nargs="+", choices=list(NOISE), default=list(NOISE))
    parser.add_argument("--data", help=DATA_HELP)
    parser.add_argument("--settings", type=int, help="try only this many of each peer's settings")
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    for peer in set(arguments.samplers) - {"ours"}:
        if importlib.util.find_spec(PEERS[peer].module) is None:
            parser.error(f"{peer} is not installed; see --help, or leave it out of --samplers")
    for name in arguments.problems:
        compare(name, arguments.samplers, arguments)
