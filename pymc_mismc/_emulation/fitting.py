"""Fits a site to its solves: the start's outputs, their steps to finer levels, and failures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from pandas import factorize

from pymc_mismc._core.lattice import Index, Rates, corners, crossings, step
from pymc_mismc._emulation.basis import in_logs
from pymc_mismc._emulation.boundary import fit_boundary
from pymc_mismc._emulation.emulator import Site
from pymc_mismc._emulation.focus import Focus
from pymc_mismc._emulation.kriging import FULL_METRIC_UP_TO, Data, Settings, basis_for, krige, tune
from pymc_mismc._emulation.table import Solves, joined

# The most solves in one fit. Time grows as their cube, and each prediction in proportion.
MOST_KNOTS = 3000
# More than this many for each input add little but time.
_KNOTS_PER_INPUT = 200
# Outputs or inputs that lie so many times farther out than the usual ones are absurd.
_ABSURD = 1000.0
# Richardson's rule is trusted for ratios up to this. Nearer to 1 it magnifies any error.
_LARGEST_RATIO = 0.6


@dataclass(frozen=True)
class Levels:
    """`depths` steps are fitted along each direction from `start`, of any declared `orders`.

    Any `slopes`, inputs by outputs, are those at the start's best peak.
    """

    start: Index
    depths: Sequence[int]
    orders: Rates | None
    slopes: np.ndarray | None


def most_knots(inputs: int) -> int:
    return min(MOST_KNOTS, _KNOTS_PER_INPUT * inputs)


def fit_site(
    name: str, table: Sequence[Solves], levels: Levels, focus: Focus, earlier: Settings | None
) -> tuple[Site, Settings] | None:
    """The `table` has this site's solves, those from the prior first. None if none worked.

    Tuning goes on from `earlier` settings.
    """
    if not (table := [s for s in table if s.outputs.shape[1] in (0, len(focus.centre))]):
        return None
    inputs, outputs = _aligned([_relevant(solves, focus) for solves in table], focus)
    data = _at_start(inputs, outputs, levels.start, focus)
    if (failed := np.isnan(data.remoteness)).all():
        return None
    finer = np.sum([np.isfinite(own[:, 0]) for own in outputs.values()], axis=0) > 1
    rows = np.flatnonzero(~failed)
    known = data.take(rows := rows[_spread(data.take(rows), finer[rows])])
    slopes = levels.slopes if inputs.shape[1] > FULL_METRIC_UP_TO else None
    if slopes is not None and slopes.shape == (inputs.shape[1], len(known.units)):
        known = replace(known, slopes=slopes * known.units)
    settings = tune(known, earlier, may_log=not focus.floors.any())
    basis, logs = basis_for(known, settings)
    nuggets = np.exp(settings.log_nuggets) @ known.nugget_terms
    units = known.units * np.where(logs > 0, np.abs(focus.centre), 1.0)
    known = replace(known, outputs=in_logs(known.outputs, logs), units=units)
    base = krige(basis, np.arange(len(rows)), known, nuggets)

    def fit_step(index: Index, before: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """The coefficients of a mixed difference, and its ratio to the one before."""
        found, signs = corners(index, levels.start)
        # What an op hands to the next is corrected in that one's outputs.
        if any(corner not in outputs for corner in found) or name.startswith("feeds"):
            return 0 * base, 0.0
        change = np.tensordot(signs, [in_logs(outputs[c][rows], logs) for c in found], 1)
        if not len(own := np.flatnonzero(np.isfinite(change).all(axis=1))):
            return 0 * base, 0.0
        steps, guess, ratio = replace(known.take(own), outputs=change[own]), 0 * base, 0.0
        if before is not None:
            last, weights = basis.predict(steps.inputs, before), steps.weights[:, None] * units
            ratio = _ratio(steps.outputs * weights, last * weights)
            steps, guess = replace(steps, outputs=steps.outputs - ratio * last), ratio * before
        return guess + krige(basis, own, steps, nuggets[own], retune=True), ratio

    shapes = next(s.shapes for s in table if s.shapes)
    boundary = fit_boundary(basis, data.inputs, failed)
    site = Site(name, shapes, basis, logs + focus.floors, base, (), (), boundary=boundary)
    return _with_steps(site, levels, fit_step), settings


def _with_steps(site: Site, levels: Levels, fit_step: Callable[..., tuple]) -> Site:
    start, steps, ratios, measured = levels.start, [], [], []
    for direction, depth in enumerate(levels.depths):
        fits, shrinking = list[np.ndarray](), list[float]()
        # One more step is left as a test, and gives only the order of convergence.
        for level in range(1, depth + 2 if depth else 0):
            fit, ratio = fit_step(step(start, direction, level), fits[-1] if fits else None)
            fits.append(fit)
            shrinking.append(ratio)
        ratio = next(filter(None, shrinking[:-3:-1]), 0.0)
        steps.append(tuple(fits[:-1]))
        measured.append(shrinking[1:-1] or [0.0])
        ratios.append(_limiting(ratio, levels.orders[direction] if levels.orders else None))
    crossed = tuple((c, fit_step(c)[0]) for c in crossings(start) if any(levels.depths))

    def later_sizes(corner: Index, change: np.ndarray, direction: int) -> tuple[float, ...]:
        first, *rest = measured[direction]
        if corner[direction] > start[direction]:
            first = fit_step(step(corner, direction), change)[1]
        return tuple(np.cumprod([first, *rest]).tolist())

    sizes = tuple(tuple(later_sizes(*own, d) for d in range(len(start))) for own in crossed)
    return replace(site, steps=tuple(steps), ratios=tuple(ratios), crossed=crossed, sizes=sizes)


def _relevant(solves: Solves, focus: Focus) -> Solves:
    """Of a large archive, the solves nearest to the posterior, and some from everywhere."""
    count, most = len(solves.failed), most_knots(solves.inputs.shape[1])
    if count <= 2 * most or not solves.shapes:
        return solves
    pieces = np.split(solves.outputs, range(MOST_KNOTS, count, MOST_KNOTS))
    nearest = np.argsort(np.concatenate([focus.remoteness(piece) for piece in pieces]))[:most]
    return solves.take(np.union1d(nearest, np.arange(0, count, count // most)))


def _aligned(table: Sequence[Solves], focus: Focus) -> tuple[np.ndarray, dict[Index, np.ndarray]]:
    """The distinct inputs, and each index's outputs there in the focus's scale.

    A row is all NaN where it was not solved or failed. So it is where the outputs blew up, or are a
    placeholder such as -999.
    """
    table = [solves.take(np.isfinite(solves.inputs).all(axis=1)) for solves in table]
    every = np.concatenate([solves.inputs for solves in table])
    # Inputs that differ only by rounding are one point.
    keys = [row.tobytes() for row in (np.ascontiguousarray(every).view(np.int64) + 2**9) >> 10]
    places = factorize(np.array(keys, object))[0]
    owners = np.repeat([s.index for s in table], [len(s.failed) for s in table], axis=0)
    first = focus.remoteness(next((s.outputs for s in table if s.shapes), focus.centre[None]))
    usual = np.nanquantile(np.append(first, np.inf), 0.1, method="lower")
    inputs, outputs = every[np.unique(places, return_index=True)[1]], {}
    for index in sorted({solves.index for solves in table}):
        outputs[index] = np.full((len(inputs), len(focus.centre)), np.nan)
        if (own := joined([solves for solves in table if solves.index == index])).shapes:
            remoteness = focus.distances(values := in_logs(own.outputs, focus.floors))
            _, kinds, copies = np.unique(remoteness, return_inverse=True, return_counts=True)
            # Real outputs repeat too, along a direction that the solver ignores.
            filled = (copies[kinds] > 2) & (own.outputs == own.outputs[:, :1]).all(axis=1)
            limit = np.where(filled, np.sqrt(_ABSURD), _ABSURD * max(usual, 1.0))
            rows, sound = places[(owners == index).all(axis=1)], (remoteness < limit) & ~own.failed
            values = np.where(np.abs(values) < 1e100, values, focus.centre)
            outputs[index][rows[sound]] = values[sound]
    return inputs, outputs


def _at_start(inputs: np.ndarray, outputs: dict, start: Index, focus: Focus) -> Data:
    """Another index stands in where the start has no solve, as if it were far more remote."""
    here = outputs.get(start, np.full((len(inputs), len(focus.centre)), np.nan))
    values, remoteness = here.copy(), focus.distances(here) + 0 * here[:, 0]
    for own in reversed(outputs.values()):
        rows = np.isnan(remoteness) & np.isfinite(own[:, 0])
        size = np.ma.masked_invalid(focus.distances(focus.centre + own - here)).mean()
        remoteness[rows] = focus.distances(own[rows]) + _ABSURD * (1 + np.ma.filled(size, 1))
        values[rows] = own[rows]
    return Data(inputs, values, focus.units + 1e-100 * (not focus.units.any()), remoteness)


def _spread(data: Data, first: np.ndarray) -> np.ndarray:
    """The rows of the knots, in their order. Each is the farthest from those chosen before.

    Distance counts for less among remote solves, and the rows marked `first` are kept longest.
    Solves that lie orders of magnitude away, as a vague prior's can, are left out.
    """
    weights, most = data.weights / data.weights.sum(), most_knots(data.inputs.shape[1])
    gaps = data.inputs - np.quantile(data.inputs, 0.5, 0, weights=weights, method="inverted_cdf")
    usual = np.quantile(np.abs(gaps), 0.8, 0, weights=weights, method="inverted_cdf")
    rows = np.flatnonzero(((np.abs(gaps) <= _ABSURD * usual) | (usual == 0)).all(axis=1))
    if len(rows) <= most:
        return rows
    points = gaps[rows] / np.where(usual > 0, usual, np.inf)
    worth, squares = data.weights[rows] * np.where(first[rows], 10, 1), np.sum(points**2, axis=1)
    chosen, distances = [int(worth.argmax())], np.full(len(rows), np.inf)
    for _ in range(most - 1):
        last = chosen[-1]
        distances = np.minimum(distances, squares + squares[last] - 2 * points @ points[last])
        chosen.append(int((distances * worth).argmax()))
    return rows[np.unique(chosen)]


def _ratio(change: np.ndarray, before: np.ndarray) -> float:
    """0 unless the step is mostly a multiple of the one before."""
    ratio = np.sum(change * before) / (np.sum(before**2) + 1e-300)
    return float(ratio) if 2 * np.sum((change - ratio * before) ** 2) < np.sum(change**2) else 0.0


def _limiting(ratio: float, order: float | None) -> float:
    """The ratio of the steps that are not fitted: that of the declared, or a whole, order.

    The measured ratio would suit the next step better. But what it leaves then grows for several
    levels before it shrinks, and so would hide beyond the last level that is tested.
    """
    return 2.0 ** -(order or round(-np.log2(ratio))) if 0 < ratio <= _LARGEST_RATIO else 0.0
