"""Fits an emulator to the table of solves.

For each op, `focus` says which solves are near the posterior, `kriging` fits the outputs at the
start and their steps to finer levels, and `boundary` fits where the solver fails.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index, Rates, corners, crossings, step
from pymc_mismc._emulation.basis import in_logs
from pymc_mismc._emulation.boundary import fit_boundary
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.focus import Focus
from pymc_mismc._emulation.informed import plane_slopes
from pymc_mismc._emulation.kriging import FULL_METRIC_UP_TO, Data, Settings, basis_for, krige, tune
from pymc_mismc._emulation.leaving_out import points_of
from pymc_mismc._emulation.site_fit import Site
from pymc_mismc._emulation.table import Solves, Table
from pymc_mismc._emulation.thinning import thinned

# The newest so many solves of an op are fitted. Time grows as the cube, and memory as the square.
MOST_KNOTS = 4000
# More than this many for each input add little but time.
_KNOTS_PER_INPUT = 250
# Outputs so many times farther from the posterior's than the prior's nearer ones have blown up.
_ABSURD = 30.0
# A step is taken to be a multiple of the one before if that leaves this share of its square.
_PROPORTIONAL = 0.5
# Richardson's rule is trusted for ratios up to this. Nearer to 1 it magnifies any error.
_LARGEST_RATIO = 0.6
# In nats, over all subjects. A hierarchy's fit gives up this accuracy for speed.
_THINNING = 0.02


@dataclass(frozen=True)
class Levels:
    """`depths` steps are fitted along each direction from `start`, of any declared `orders`."""

    start: Index
    last_index: Index | None
    depths: Sequence[int]
    orders: Rates | None
    additive: bool = False  # whether the outputs stay out of logs
    subjects: int = 1  # the calls of an op that one particle makes


def fit_emulator(
    table: Table,
    levels: Levels,
    foci: Mapping[str, Focus],
    settings: dict[str, Settings],
    jacobians: Mapping[str, list[np.ndarray]],
) -> Emulator:
    """Each site's `settings` go on from those of the last fit, and are updated.

    Any `jacobians`, inputs by outputs, are those at the posterior's peaks.
    """
    sites = []
    for name, solves in sorted(table.items()):
        if levels.start in solves and solves[levels.start].outputs:
            site = _fit_site(
                name, solves, levels, foci.get(name), settings, jacobians.get(name, [])
            )
            sites += [site] if site else []
    return Emulator(tuple(sites), levels.start, levels.last_index)


def most_knots(inputs: int) -> int:
    return min(MOST_KNOTS, _KNOTS_PER_INPUT * inputs)


def _fit_site(
    name: str,
    solves: Mapping[Index, Solves],
    levels: Levels,
    focus: Focus | None,
    settings: dict[str, Settings],
    jacobians: list[np.ndarray],
) -> Site | None:
    start, shapes = levels.start, solves[levels.start].shapes
    alike = {index: own for index, own in sorted(solves.items()) if own.shapes == shapes}
    size = len(next(iter(solves[start].inputs.values())))
    inputs = {
        key: row
        for own in [*alike.values(), solves[start]]
        for key, row in own.inputs.items()
        if len(row) == size and np.isfinite(row).all()
    }
    keys = list(inputs)
    outputs = {index: own.outputs_at(keys) for index, own in alike.items()}
    if focus is None or len(focus.centre) != outputs[start].shape[1]:
        focus = _focus_on_all(outputs[start])
    first = np.array([key in alike[next(iter(alike))].inputs for key in keys])
    outputs = _without_absurd(outputs, focus, first)
    data = _at_start(np.array(list(inputs.values())), outputs, start, focus)
    failed = np.isnan(data.remoteness)
    if failed.all():
        return None
    # The rare solves of finer levels are kept longest.
    finer = np.sum([np.isfinite(own[:, 0]) for own in outputs.values()], axis=0) > 1
    rows = np.flatnonzero(~failed)
    rows = rows[_within_reach(data.take(rows))]
    rows = np.sort(rows[np.argsort(finer[rows], kind="stable")[-most_knots(size) :]])
    known = data.take(rows)
    if size > FULL_METRIC_UP_TO:
        # A higher start may give other outputs than the one that was climbed.
        slopes = [own for own in jacobians if own.shape[1] == len(known.units)]
        slopes = slopes or [plane_slopes(known.inputs, known.outputs, known.weights)]
        known = replace(known, slopes=np.hstack([own * known.units for own in slopes]))
    settings[name] = tuned = tune(known, settings.get(name), not levels.additive)
    (basis, floors), nuggets = basis_for(known, tuned), tuned.nuggets(known.remoteness)
    units = known.units * np.where(floors > 0, np.abs(focus.centre), 1.0)
    known = replace(known, outputs=in_logs(known.outputs, floors), units=units)
    base = krige(basis, np.arange(len(rows)), known, nuggets)

    def fit_step(index: Index, before: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """The coefficients of a mixed difference, and its ratio to the one before."""
        found, signs = corners(index, start)
        # What an op hands to the next is corrected in that one's outputs.
        if any(corner not in outputs for corner in found) or name.startswith("feeds"):
            return 0 * base, 0.0
        change = np.tensordot(signs, [in_logs(outputs[c][rows], floors) for c in found], 1)
        if not len(own := np.flatnonzero(np.isfinite(change).all(axis=1))):
            return 0 * base, 0.0
        steps, guess, ratio = replace(known.take(own), outputs=change[own]), 0 * base, 0.0
        if before is not None:
            earlier, weights = basis.predict(steps.inputs, before), steps.weights[:, None] * units
            ratio = _ratio(steps.outputs * weights, earlier * weights)
            steps, guess = replace(steps, outputs=steps.outputs - ratio * earlier), ratio * before
        return guess + krige(basis, own, steps, nuggets[own], retune=True), ratio

    steps, ratios, measured = [], [], []
    for direction, depth in enumerate(levels.depths):
        fits, ratio, shrinking = list[np.ndarray](), 0.0, list[float]()
        for level in range(1, depth + 1):
            fit, ratio = fit_step(step(start, direction, level), fits[-1] if fits else None)
            shrinking += [ratio] * bool(fits)
            fits.append(fit)
        if fits:
            # The next step is left as a test, and gives only the order of convergence.
            ratio = fit_step(step(start, direction, depth + 1), fits[-1])[1] or ratio
        steps.append(tuple(fits))
        measured.append(shrinking or [0.0])
        ratios.append(_limiting(ratio, levels.orders[direction] if levels.orders else None))
    crossed = tuple((c, fit_step(c)[0]) for c in crossings(start) if any(levels.depths))

    def later_sizes(corner: Index, change: np.ndarray, direction: int) -> tuple[float, ...]:
        """The axis stands in for a next step that has not been solved."""
        first, *rest = measured[direction]
        if corner[direction] > start[direction] and (after := step(corner, direction)) in outputs:
            first = fit_step(after, change)[1]
        return tuple(np.cumprod([first, *rest]).tolist())

    sizes = tuple(tuple(later_sizes(*own, d) for d in range(len(start))) for own in crossed)
    boundary = fit_boundary(basis, data.inputs, failed)
    site = Site(
        name, shapes, basis, floors, base, tuple(steps), tuple(ratios), crossed, boundary, sizes
    )
    return thinned(site, known, _THINNING / levels.subjects**0.5) if levels.subjects > 1 else site


def _focus_on_all(outputs: np.ndarray) -> Focus:
    """For an op that no posterior point has reached."""
    known = np.ma.masked_invalid(outputs)
    units = 1 / (known.std(axis=0) + 1e-100).filled(np.inf)
    return Focus(np.ma.median(known, axis=0).filled(0), units, float(np.sqrt(len(units))))


def _without_absurd(
    outputs: dict[Index, np.ndarray], focus: Focus, first: np.ndarray
) -> dict[Index, np.ndarray]:
    """Rows are all NaN or all finite. A blow-up, or a placeholder such as -999, is a failure."""
    remoteness = {index: focus.remoteness(own) for index, own in outputs.items()}
    of_prior = next(iter(remoteness.values()))[first][:32]
    nearer = np.quantile(of_prior[np.isfinite(of_prior)], 0.1) if np.isfinite(of_prior).any() else 1
    cleaned = {}
    for index, own in outputs.items():
        _, kinds, copies = np.unique(remoteness[index], return_inverse=True, return_counts=True)
        limit = _ABSURD**2 * np.where(copies[kinds] > 2, 1 / _ABSURD, max(nearer, 1.0))
        sound = (remoteness[index] < limit) & np.isfinite(own).any(axis=1)
        cleaned[index] = np.where(
            sound[:, None], np.where(np.abs(own) < 1e100, own, focus.centre), np.nan
        )
    return cleaned


def _at_start(
    inputs: np.ndarray, outputs: dict[Index, np.ndarray], start: Index, focus: Focus
) -> Data:
    """Another index stands in where the start has no solve, as if it were as remote as its step."""
    values, remoteness = outputs[start].copy(), focus.remoteness(outputs[start])
    remoteness[np.isnan(values[:, 0])] = np.nan
    for own in reversed(outputs.values()):
        if (rows := np.isnan(remoteness) & np.isfinite(own[:, 0])).any():
            steps = focus.remoteness(focus.centre + own - outputs[start])
            step_size = np.nanmean(steps) if np.isfinite(steps).any() else 1.0
            values[rows] = own[rows]
            remoteness[rows] = focus.remoteness(own[rows]) + _ABSURD**2 * (1 + step_size)
    units = focus.units + 1e-100 * (not focus.units.any())
    return Data(inputs, values, units, remoteness, points_of(inputs))


def _within_reach(data: Data) -> np.ndarray:
    """A mask of the solves that are not orders of magnitude away, as a vague prior's can be."""
    weights = data.weights / data.weights.sum()
    gaps = np.abs(
        data.inputs - np.quantile(data.inputs, 0.5, 0, weights=weights, method="inverted_cdf")
    )
    usual = np.quantile(gaps, 0.8, 0, weights=weights, method="inverted_cdf")
    return ((gaps <= _ABSURD**2 * usual) | (usual == 0)).all(axis=1)


def _ratio(change: np.ndarray, before: np.ndarray) -> float:
    ratio = np.sum(change * before) / (np.sum(before**2) + 1e-300)
    fits = np.sum((change - ratio * before) ** 2) < _PROPORTIONAL * np.sum(change**2)
    return float(ratio) if fits else 0.0


def _limiting(ratio: float, order: float | None) -> float:
    """The ratio of the steps that are not fitted: that of the declared, or a whole, order.

    The measured ratio would suit the next step better. But what it leaves then grows for several
    levels before it shrinks, and so would hide beyond the last level that is tested.
    """
    if not 0 < ratio <= _LARGEST_RATIO:
        return 0.0
    return 2.0 ** -(order or round(-np.log2(ratio)))
