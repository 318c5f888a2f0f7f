"""What a result and its model can tell without a solve, mostly by the result's emulator."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_mismc._compat import group
from pymc_mismc._core.dispatch import BlackBox, Dispatcher, Rows
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import as_rows
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._model.evaluation.pointwise import Pointwise, Question
from pymc_mismc._model.families.members import Members, may_grow, model_at
from pymc_mismc._results.added_groups import Draws
from pymc_mismc._results.report.contents import Failures, MeshBias, Predictions

# More draws give smoother bands and shifts.
_DRAWS = 2000
# The numbers of all predictions, for memory.
_MOST_NUMBERS = 2**23
# The bias is shown for so many meshes.
_MESHES = 5
# An entry tells where the solver fails if failures lie this far from the middle of its ranks.
_TELLING_RANK = 0.12


class _Refusing(Dispatcher):
    """Every call fails, and no solver is reached."""

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        return Rows(None, np.ones(count, bool), 0.0)


def predictions(
    idata: Any, source: pm.Model | Members, target: Target, draws: Draws, emulator: Emulator | None
) -> Predictions | None:
    """The result's own, or else from its Deterministics or its emulator. None takes solves."""
    observed = group(idata, "observed_data") if "observed_data" in idata else {}
    if "posterior_predictive" in idata:
        stored = group(idata, "posterior_predictive")
        arrays = {n: a.transpose("chain", "draw", ...).values for n, a in stored.items()}
        arrays = {n: a.reshape(-1, *a.shape[2:]) for n, a in arrays.items()}
        return _paired(arrays, observed, stored.attrs.get("source", "solver"))
    model, index = model_at(source), tuple(np.atleast_1d(draws.run["start_index"]).tolist())
    if not (names := tuple(rv.name for rv in model.observed_RVs if rv.name in observed)):
        return None
    question = Question("posterior_predictive", names, frozenset(), {})
    program = Pointwise(model, question, draws.values, reuse=True)
    origin = "posterior"
    dispatcher: Dispatcher = _Refusing()
    if program.boxes and emulator is not None:
        origin, dispatcher = "emulator", emulator.stand_in(target.boxes, dispatcher)
    elif program.boxes or not program.reuses:
        return None
    if program.lacks or set(program.needs) & set(may_grow(source)):
        return None
    rows = _rows(draws, _MOST_NUMBERS // sum(observed[name].size for name in names))
    values = {name: array[rows] for name, array in draws.values.items()}
    answer = program(index, values, (len(rows), dispatcher, np.random.default_rng(0)))
    if answer.arrays is None:
        return None
    arrays = {name: own[~answer.failed] for name, own in zip(names, answer.arrays, strict=True)}
    return _paired(arrays, observed, origin)


def _paired(arrays: dict[Any, np.ndarray], observed: Any, source: str) -> Predictions | None:
    pairs = {
        str(name): (observed[name].values.ravel().astype(float), as_rows([own]).astype(float))
        for name, own in arrays.items()
        if name in observed and observed[name].size == own[0].size > 0
    }
    return Predictions(pairs, source) if pairs else None


def emulated_bias(
    target: Target, draws: Draws, emulator: Emulator, names: list[str], labels: list[str]
) -> MeshBias | None:
    """To first order, a mean moves by its covariance with the change in the log-likelihood."""
    start, rows = emulator.start, _rows(draws, _DRAWS)
    points = target.draw_prior(np.random.default_rng(0), start, len(rows))
    if target.grows() or not target.values(start, points[:1]).keys() <= draws.values.keys():
        return None
    points = target.place(start, points, {name: own[rows] for name, own in draws.values.items()})
    placed = np.isfinite(points).all(axis=1)
    meshes = list(dict.fromkeys(target.lattice.refine(start, n) for n in range(_MESHES)))
    limit, *others = (
        _log_likelihood(target, own, points[placed])
        for own in [emulator, *(_at_mesh(emulator, index) for index in meshes)]
    )
    if (sound := np.isfinite([limit, *others]).all(axis=0)).sum() < len(rows) / 2:
        return None
    values = as_rows([draws.values[name][rows] for name in names])[placed][sound]
    standard = (values - values.mean(axis=0)) / (values.std(axis=0) + 1e-300)
    changes = np.array(others)[:, sound] - limit[sound]
    shifts = (changes - changes.mean(axis=1, keepdims=True)) @ standard / len(standard)
    return MeshBias([target.lattice.label(index) for index in meshes], labels, shifts, None)


def _at_mesh(emulator: Emulator, index: Index) -> Emulator:
    """Its free level is then the solver at this index, without corrections."""
    start, last_index = emulator.start, emulator.last_index
    sites = [
        site if (rest := site.correction(index, start, last_index)) is None
        else replace(site, base=site.base - rest)
        for site in emulator.sites
    ]  # fmt: skip
    return replace(emulator, sites=tuple(sites))


def emulated_failures(
    target: Target, emulator: Emulator, names: list[str], labels: list[str]
) -> Failures | None:
    """Where in the prior the emulator has learnt that the solver fails."""
    if not any(site.boundary for site in emulator.sites):
        return None
    points = target.draw_prior(np.random.default_rng(0), emulator.start, _DRAWS)
    points = points[np.isfinite(target.log_prior(emulator.start, points))]
    if not (failed := np.isinf(_log_likelihood(target, emulator, points))).any() or failed.all():
        return None
    # A variable that grows is estimated at its coarsest size.
    coarsest = target.lattice.coarsest
    values = target.values(coarsest, target.restrict(points, emulator.start, coarsest))
    ranks = as_rows([values[name] for name in names]).argsort(axis=0).argsort(axis=0)
    leaning = ranks[failed].mean(axis=0) / len(ranks) - 0.5
    telling = [n for n in np.argsort(-np.abs(leaning))[:3] if abs(leaning[n]) > _TELLING_RANK]
    return Failures(float(failed.mean()), {labels[n]: bool(leaning[n] > 0) for n in telling})


def _log_likelihood(target: Target, emulator: Emulator, points: np.ndarray) -> np.ndarray:
    return (
        emulator.wrap(target.through(_Refusing())).evaluate(emulator.index, points).log_likelihood
    )


def _rows(draws: Draws, most: int) -> np.ndarray:
    return np.unique(np.linspace(0, draws.count - 1, int(np.clip(most, 100, _DRAWS))).astype(int))
