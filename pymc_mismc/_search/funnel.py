"""A proposal for funnels and curved ridges that needs no Markov chain to cross them.

A few *drivers*, mostly scales, set the curvature in all other coordinates. At fixed drivers the
rest has a peak and Laplace's Gaussian, whose volume gives the drivers' own density, as in Rue,
Martino and Chopin's nested Laplace approximations. A `Conditional` interpolates many such *slices*.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.context import is_costly
from pymc_mismc._search.newton import STEP, Newton
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.conditional import Conditional, Series, term_degrees
from pymc_mismc._smc.mixture import (
    Ellipsoid,
    Mixture,
    fit_ellipsoid,
    fit_mixture,
    single_component,
    tail_for,
    widened,
)
from pymc_mismc._smc.particles import effective_size, scaled
from pymc_mismc._smc.proposal import Proposal, blend, draw

# More drivers follow a hierarchy more closely, and take more slices and terms.
_MOST_DRIVERS = 5
# They are sought among this many coordinates of the smallest variables.
_SUSPECTS = 24
# A variable with more entries is no hyperparameter.
_LARGEST_HYPERPARAMETER = 3
# A driver changes the others' log curvatures by this much in all, over one of its sds.
_LEAST_INFLUENCE = 0.25
# Slices come in this many waves, each of which is drawn wider than the fit to those before.
_WAVES = 4
# A wave has this many for each driver.
_SLICES = 24
# By this factor. More finds longer tails, and wastes more slices.
_WIDENING = 1.7
# The slices' masses are flattened to this power, so that the fit knows the tails.
_POWER = 0.6
# A single driver's range has so many pieces. More follow it closer, and slow every density.
_BANDS = 12
# A piece ignores the slices that belong to it so much less than to another, as across a neck.
_LEAST_MEMBER = 0.1
# With more evaluated numbers, or a ten-thousandth as many real solves, slices do not pay.
_MOST_NUMBERS = 4e8
# Above this many coordinates their correlations are held fixed, since a term for each pair is slow.
_LINKED_UP_TO = 64


@dataclass(frozen=True)
class _Slices:
    """`bases` whiten each slice's curvature."""

    modes: np.ndarray
    bases: np.ndarray
    log_masses: np.ndarray


def funnel_fit(
    surface: Surface, points: np.ndarray, peaks: Sequence[np.ndarray] = ()
) -> Proposal | None:
    """None if no coordinates drive, or slices are dear.

    `points` need only be near the posterior. Slices also go to any `peaks`, as of a small branch.
    """
    search, dimension, sds = surface.search, points.shape[1], points.std(axis=0) + 1e-150
    each = dimension if surface.has_gradient else dimension**2 / 2
    each *= 1e4 if is_costly(search.target, surface.index) else dimension
    if _WAVES * _SLICES * each > _MOST_NUMBERS or not (drivers := _drivers(surface, points, sds)):
        return None
    basis, count = (
        np.delete(np.diag(sds), drivers, axis=0),
        _SLICES * max(len(drivers), 4 * (dimension <= 3 * _SUSPECTS)),
    )
    known = _Slices(
        points, np.broadcast_to(basis, (len(points), *basis.shape)), np.zeros(len(points))
    )
    heads, weights, parts = list[Proposal](), np.ones(len(points)), list[_Slices]()
    for _ in range(_WAVES):
        fitted = single_component(fit_ellipsoid(known.modes[:, drivers], weights))
        wide = widened(fitted, _WIDENING)
        copies = tuple(replace(wide.components[0], mean=peak[drivers]) for peak in peaks)
        shares = np.append(2.0, np.full(len(copies), 1 / max(len(copies), 1)))
        heads.append(Mixture(shares / shares.sum(), wide.components + copies, wide.tail))
        parts.append(_solve(surface, drivers, draw(search.rng, heads[-1], count), known, sds))
        known = _Slices(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))
        drawn = blend([1.0] * len(heads), heads).log_density(known.modes[:, drivers])
        if (flattened := _flattened(known.log_masses, drawn, 6 * len(drivers))) is None:
            return None
        weights = flattened
    values = known.modes[:, drivers]
    # A few drivers can afford the flattened fit's width, and more would waste too many draws.
    true = scaled(known.log_masses - drawn)[0]
    head = fit_mixture(values, weights if len(drivers) <= 3 else np.sqrt(weights * true))
    if len(drivers) == 1:
        head = _in_bands(values, weights, scaled(_POWER / 4 * known.log_masses - drawn)[0])
    # Each piece of the drivers' own fit gets its own interpolation, so that branches stay apart.
    pieces = [Mixture(np.ones(1), (part,), head.tail) for part in head.components]
    members = scaled((np.log(head.shares)[:, None] + [p.log_density(values) for p in pieces]).T)[
        0
    ].T
    members[members < _LEAST_MEMBER] = 0.0
    fits = [
        _interpolated(known, drivers, piece, weights * own / members.sum(axis=0) + 1e-300)
        for piece, own in zip(pieces, members, strict=True)
    ]
    return blend(head.shares, list(fits))


def _in_bands(values: np.ndarray, weights: np.ndarray, flatter: np.ndarray) -> Mixture:
    """Along one driver, short pieces follow any curve. The bands share the `flatter` weights."""
    order = np.argsort(values[:, 0])
    ends = np.searchsorted(np.cumsum(flatter[order]), np.arange(1, _BANDS) / _BANDS * flatter.sum())
    bands = [rows for rows in np.split(order, ends) if len(rows) > 2 and weights[rows].any()]
    shares = np.array([weights[rows].sum() for rows in bands])
    parts = tuple(fit_ellipsoid(values[rows], flatter[rows]) for rows in bands)
    return widened(Mixture(shares / shares.sum(), parts, tail_for(1)), 1.3)


def _flattened(log_masses: np.ndarray, drawn: np.ndarray, fewest: int) -> np.ndarray | None:
    """The slices' weights at a power that leaves enough of them. None if too few have any mass."""
    for power in 0.6 ** np.arange(30):
        if effective_size(weights := scaled(power * (_POWER * log_masses - drawn))[0]) >= fewest:
            return weights
    return None


def _drivers(surface: Surface, points: np.ndarray, sds: np.ndarray) -> list[int]:
    """Greedily, the coordinates whose change most alters the curvature along the others."""
    dimension, probes = len(sds), points[:3]
    names = [surface.search.target.variable_at(surface.index, n) for n in range(dimension)]
    sizes = np.repeat(counts := list(Counter(names).values()), counts)
    suspects = np.argsort(sizes, kind="stable")[:_SUSPECTS]
    if dimension > _SUSPECTS and not len(
        suspects := suspects[sizes[suspects] <= _LARGEST_HYPERPARAMETER]
    ):
        return []
    offsets = STEP * np.vstack([0 * sds, np.diag(sds), -np.diag(sds)])

    def log_curvatures(point: np.ndarray) -> np.ndarray:
        here, *beside = surface.log_posteriors(point + offsets)
        return np.log(np.abs(2 * here - np.reshape(beside, (2, -1)).sum(axis=0)) + STEP**2)

    # The others follow a suspect as they do on average, or it would leave the posterior.
    steps = np.atleast_2d(np.cov(points.T)) / sds[:, None]
    influence = np.zeros((len(suspects), dimension))
    with np.errstate(invalid="ignore"):
        for probe in probes:
            moved = [log_curvatures(probe + steps[column]) for column in suspects]
            influence += np.minimum(np.nan_to_num(np.abs(moved - log_curvatures(probe))), 1.0)
    influence[range(len(suspects)), suspects] = 0.0
    # Hyperparameters go before the entries of a long vector, each of which has many like it.
    influence, small = influence / len(probes), sizes[suspects] <= _LARGEST_HYPERPARAMETER
    if np.any(influence[small].sum(axis=1) > _LEAST_INFLUENCE):
        influence[~small] = 0.0
    drivers: list[int] = []
    while len(drivers) < min(_MOST_DRIVERS, dimension - 1):
        if influence[row := influence.sum(axis=1).argmax()].sum() < _LEAST_INFLUENCE:
            break
        drivers.append(int(suspects[row]))
        influence[row], influence[:, suspects[row]] = 0.0, 0.0
    return drivers


def _solve(
    surface: Surface, drivers: list[int], values: np.ndarray, known: _Slices, sds: np.ndarray
) -> _Slices:
    """Each slice begins from the nearest that is known."""
    distances = np.sum(((values[:, None] - known.modes[:, drivers]) / sds[drivers]) ** 2, axis=2)
    nearest = np.where(np.isfinite(known.log_masses), distances, np.inf).argmin(axis=1)
    starts = known.modes[nearest]
    starts[:, drivers] = values
    model = Newton(surface, known.bases[nearest])
    modes, heights = ascend(model, starts, 12, first_reach=np.inf)
    log_volumes = np.linalg.slogdet(np.delete(model.bases / sds, drivers, axis=2))[1]
    return _Slices(modes, model.bases, heights + log_volumes)


def _interpolated(
    slices: _Slices, drivers: list[int], head: Mixture, weights: np.ndarray
) -> Conditional:
    """Each slice is a regression of every coordinate on those before it, fitted to terms."""
    rows = np.flatnonzero(weights > 1e-6 * weights.max())
    others, weights = np.delete(np.arange(slices.modes.shape[1]), drivers), weights[rows]
    size, count, own = len(others), len(drivers), head.components[0]
    degree = max(
        n
        for n in range(1, 7)
        if n == 1 or 3 * len(term_degrees(count, n)) < effective_size(weights**0.5)
    )
    series = Series(own.mean, np.linalg.norm(np.atleast_2d(own.factor), axis=0), degree)
    terms = series.terms(slices.modes[rows][:, drivers])
    # With R'R for the covariance and R upper triangular, the points are mode + noise @ R.
    roots = np.linalg.qr(slices.bases[rows][:, :, others], "r")
    roots *= np.sign(np.diagonal(roots, axis1=1, axis2=2))[:, :, None]
    centre, root = slices.modes[rows[weights.argmax()], others], roots[weights.argmax()]
    volume = float(np.log(np.diag(root)).sum())
    whitening = Ellipsoid(centre, root, solve_triangular(root, np.eye(size)), volume)
    white = whitening.standardise(slices.modes[rows][:, others])
    inverses = np.linalg.inv(roots @ whitening.inverse)
    spreads = 1 / np.diagonal(inverses, axis1=1, axis2=2)

    def fit(values: np.ndarray, precisions: np.ndarray) -> np.ndarray:
        rooted = np.sqrt(weights * precisions)[:, None]
        return np.linalg.lstsq(terms * rooted, values * rooted, rcond=1e-7)[0]

    linked = size if size <= _LINKED_UP_TO else 0
    means, links = np.zeros((terms.shape[1], size)), np.zeros((linked, terms.shape[1], linked))
    for j in range(size):
        offsets, precisions = white[:, [j]], spreads[:, j] ** -2.0
        if linked:
            links[j, :, :j] = fit(-inverses[:, :j, j] * spreads[:, [j]], precisions)
            offsets = offsets - np.sum(terms @ links[j] * white, axis=1, keepdims=True)
        means[:, [j]] = fit(offsets, precisions)
    log_spreads = fit(np.log(spreads), np.ones(len(rows)))
    links = links if linked else links[:, :0]
    tail = tail_for(size + count)
    head = replace(head, tail=tail_for(count))
    return Conditional(
        np.array(drivers), others, head, series, whitening, means, links, log_spreads, tail
    )
