"""A proposal for funnels and curved ridges that needs no Markov chain to cross them.

A few *drivers*, mostly scales, set the curvature in all other coordinates. At fixed drivers the
rest has a peak and Laplace's Gaussian, whose volume gives the drivers' own density, as in Rue,
Martino and Chopin's nested Laplace approximations. A `Conditional` interpolates many such *slices*.
"""

from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.context import LOW_DIMENSION, Search
from pymc_mismc._search.cover import NEGLIGIBLE_LOG_SHARE
from pymc_mismc._search.curvature import STEP, laplace, quadratics, whitened
from pymc_mismc._smc.conditional import Conditional, Series, term_degrees
from pymc_mismc._smc.mixture import Ellipsoid, fit_ellipsoid, fit_mixture, mixture_of, tail_for
from pymc_mismc._smc.particles import effective_size, scaled
from pymc_mismc._smc.proposal import Proposal, blend, draw

# More drivers follow a hierarchy more closely, and take more slices and terms.
_MOST_DRIVERS = 5
# Fewer get as many slices as these. In very many dimensions, more would take too long to slice.
_FEW_DRIVERS = 3
# Drivers are sought among this many coordinates of the smallest variables.
_SUSPECTS = 24
# A variable with more entries is no hyperparameter.
_LARGEST_HYPERPARAMETER = 3
# A driver changes the log curvatures by this much in all, over one of its sds.
_LEAST_INFLUENCE = 0.25
# Slices come in this many waves, each of which is drawn around those before.
_WAVES = 8
# A wave has this many for each driver, or a quarter of that in very many dimensions.
_SLICES = 48
# A driver is taken to so many distances, from three sds to as many widths of its prior.
_FAR_STEPS = 4
# The slices' masses are flattened to this power, so that the fit knows the tails.
_POWER = 0.5
# A single driver's range has so many pieces. More follow it closer, and slow every density.
_BANDS = 24
# A piece ignores the slices that belong to it so much less than to another, as across a neck.
_LEAST_MEMBER = 0.1
# With more evaluated numbers, or a ten-thousandth as many real solves, slices do not pay.
_MOST_NUMBERS = 2e8
# In nats. A slice is at its peak once a Newton step gains this nearly what it promised.
_AS_PROMISED = 0.05
# Or after so many steps.
_NEWTON_STEPS = 12
# The points over which a curvature is averaged. More steady the fit, and take time.
_CURVED_AT = 4
# A line is evaluated at the sinh of these, in sds. More reach further, and take time.
_NODES = np.arange(0.3, 4.5, 0.6)


class _Slices(NamedTuple):
    """`bases` whiten each slice's curvature."""

    modes: np.ndarray
    bases: np.ndarray
    log_masses: np.ndarray

    @property
    def sound(self) -> np.ndarray:
        """A slice of next to no mass may have ended anywhere."""
        return self.log_masses > self.log_masses.max() + 3 * NEGLIGIBLE_LOG_SHARE


def funnel_fit(search: Search, points: np.ndarray, peaks: list[np.ndarray]) -> Proposal | None:
    """None if no coordinates drive, or slices are dear.

    `points` need only be near the posterior. Slices also go to any `peaks`, as of a small branch.
    """
    dimension, sds = search.dimension, points.std(axis=0) + 1e-150
    each = dimension ** (2 - search.has_gradient) * (1e4 if search.costly else dimension)
    if _SLICES * each > _MOST_NUMBERS or not (drivers := _drivers(search, points, sds)):
        return None
    many = dimension > 2 * LOW_DIMENSION
    if many and search.has_gradient and len(drivers) > _FEW_DRIVERS:
        return averaged_fit(search, points)
    count = search.size(_SLICES * max(len(drivers), _FEW_DRIVERS) / 4**many)
    basis = np.delete(np.diag(sds), drivers, axis=0)
    bases = np.broadcast_to(basis, (len(points), *basis.shape))
    known, parts = _Slices(points, bases, np.zeros(len(points))), list[_Slices]()
    first = fit_ellipsoid(points[:, drivers]).widened(1.5)
    heads, fit = [blend([first, *_far_ends(search, drivers, known, sds, peaks)])], None
    # Early waves fill any neck. Later ones are flatter, and more so where drivers are few.
    for power in np.geomspace(_POWER, len(drivers) / (len(drivers) + _WAVES), _WAVES):
        parts.append(_solve(search, drivers, draw(search.rng, heads[-1], count), known, sds))
        known = _Slices(*map(np.concatenate, zip(*parts, strict=True)))
        values, masses = known.modes[:, drivers], known.log_masses
        drawn = blend(heads).log_density(values)
        if not (flatter := _flattened(power * masses - drawn, 6 * len(drivers))).any():
            return None
        heads.append(blend([fit := fit_mixture(values, flatter, fit), heads[0]], [3, 2]))
    weights = _flattened(_POWER * masses - drawn, 6 * len(drivers))
    flatter *= known.sound
    head = fit_mixture(values, weights) if drivers[1:] else _in_bands(values, weights, flatter)
    # Each piece of the drivers' own fit gets its own interpolation, so that branches stay apart.
    members = scaled(head.log_terms(values).T)[0].T
    members[members < _LEAST_MEMBER] = 0.0
    members *= weights / members.sum(axis=0)
    pieces = zip(head.parts, members, strict=True)
    return blend([_interpolated(known, drivers, *piece) for piece in pieces], head.shares)


def averaged_fit(search: Search, points: np.ndarray) -> Proposal:
    """The Gaussian over whose draws the slope is zero and the curvature its own, on average.

    This is Opper and Archambeau's variational fit. It suits a large hierarchy, whose peak lies far
    from its mass, and whose hyperparameters are well determined. The `points` are a first guess.
    """
    mean, basis = points.mean(axis=0), np.diag(points.std(axis=0) + 1e-150)
    for _ in range(3 * _NEWTON_STEPS):
        # A draw some sds below the others has no weight, but its slope could swamp theirs.
        heights = search.log_posteriors(points)
        points = points[heights >= np.median(heights) - 2 * np.sqrt(search.dimension)]
        bends = quadratics(search, points[:_CURVED_AT], np.array([basis] * _CURVED_AT))[1]
        slope = np.nan_to_num(search.gradients(points) @ basis.T, posinf=0, neginf=0).mean(axis=0)
        basis, slope = whitened(slope, (bends.mean(axis=0) + np.eye(len(basis))) / 2, basis)
        mean, half = mean + slope.clip(-3, 3) @ basis, search.rng.normal(size=basis.shape)
        points = mean + np.vstack([half, -half]) @ basis
    return Ellipsoid(mean, basis, np.linalg.inv(basis), np.linalg.slogdet(basis)[1]).widened(1)


def _far_ends(search: Search, drivers: list[int], known: _Slices, sds: Any, peaks: list) -> list:
    """Laplace's Gaussians of the drivers: at the peaks, and where one is far out and others follow.

    A thin arm, as where one of two noise terms vanishes, leaves the bulk in just this way, and
    draws would seldom hit it. They share by their part in a variance, at flattened masses.
    """
    prior, units = search.prior, np.eye(search.dimension)[drivers]
    lengths = np.geomspace(3 * sds[drivers], _FAR_STEPS * prior.scale[drivers], _FAR_STEPS)
    steps = (np.vstack([lengths, -lengths])[..., None] * units).reshape(-1, len(sds))
    metrics = [replace(prior, scale=sds * units.sum(axis=0) * (step == 0)) for step in steps]
    modes = np.resize(known.modes, steps.shape) + steps
    for _ in range(2):
        modes = np.vstack([ascend(search, modes[: len(steps)], metrics, _NEWTON_STEPS)[0], *peaks])
        modes, _, masses = found = _solve(search, drivers, modes[:, drivers], known, sds)
    squares = np.sum(((modes - known.modes.mean(axis=0)) / sds)[:, drivers] ** 2, axis=1)
    shapes = [laplace(search, replace(prior, mean=mode)) for mode in modes[found.sound]]
    ends = [fit_ellipsoid(draw(search.rng, own, _SLICES)[:, drivers]) for own in shapes]
    shares = (scaled(_POWER * masses)[0] * squares)[found.sound]
    return [mixture_of(ends, shares, widening=1.3)] if ends else []


def _in_bands(values: np.ndarray, weights: np.ndarray, flatter: np.ndarray) -> Any:
    """Along one driver, short pieces follow any curve. They share both kinds of weight equally.

    None spans a stretch without `flatter` weight, which parts two branches.
    """
    order = values[:, 0].argsort()
    own = (flatter / flatter.sum() + weights / weights.sum() * (flatter > 0))[order]
    labels = np.cumsum(own) * _BANDS // (own.sum() * 1.001) + np.cumsum(own == 0)
    bands = np.split(order[own > 0], 1 + np.flatnonzero(np.diff(labels[own > 0])))
    bands = [rows for rows in bands if len(rows) > 2 and weights[rows].any()] or [order]
    pieces = [fit_ellipsoid(values[rows], flatter[rows]) for rows in bands]
    return mixture_of(pieces, [weights[rows].sum() for rows in bands], widening=1.3)


def _flattened(log_weights: np.ndarray, fewest: int) -> np.ndarray:
    """Weights whose largest few are levelled. There are none if too few slices have any mass."""
    ordered = np.sort(log_weights[np.isfinite(log_weights)])
    cap = ordered[-max(int(len(ordered) ** 0.5), fewest) :][:1]
    return np.exp(np.minimum(log_weights - cap, 0)) if len(ordered) > fewest else 0 * cap


def _drivers(search: Search, points: np.ndarray, sds: np.ndarray) -> list[int]:
    """Greedily, the coordinates whose change most alters the curvature along the others."""
    dimension, probes = len(sds), points[:5, None]
    names = [search.target.variable_at(search.index, n) for n in range(dimension)]
    sizes = np.repeat(counts := list(Counter(names).values()), counts)
    suspects = np.argsort(sizes, kind="stable")[:_SUSPECTS]
    suspects = suspects[(sizes[suspects] <= _LARGEST_HYPERPARAMETER) | (dimension <= _SUSPECTS)]
    if not len(suspects):
        return []
    offsets = STEP * np.vstack([0 * sds, np.diag(sds), -np.diag(sds)])

    def log_curvatures(point: np.ndarray) -> np.ndarray:
        here, *beside = search.log_posteriors(point + offsets)
        return np.log(np.abs(2 * here - np.reshape(beside, (2, -1)).sum(axis=0)) + STEP**2)

    def changes(steps: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            ends = np.apply_along_axis(log_curvatures, 3, np.add(probes, [[steps], [-steps]]))
            return np.minimum(np.nan_to_num(np.abs(ends[0] - ends[1]) / 2), 1.0).mean(axis=0)

    # A change may come from leaving the posterior, or from the others as they follow the suspect.
    alone, covariance = changes(np.diag(sds)[suspects]), np.atleast_2d(np.cov(points.T))
    influence = np.minimum(changes((covariance / sds[:, None])[suspects]), alone)
    # One that is far from Gaussian even along its own axis is the likeliest driver.
    influence[range(len(suspects)), suspects] = 2 * alone[range(len(suspects)), suspects]
    # Hyperparameters go before the entries of a long vector, each of which has many like it.
    small = sizes[suspects] <= _LARGEST_HYPERPARAMETER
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
    search: Search, drivers: list[int], values: np.ndarray, known: _Slices, sds: np.ndarray
) -> _Slices:
    """By Newton's method, from the nearest slice that is known."""
    distances = np.sum(((values[:, None] - known.modes[:, drivers]) / sds[drivers]) ** 2, axis=2)
    nearest = np.where(known.sound, distances, np.inf).argmin(axis=1)
    modes, bases = known.modes[nearest], known.bases[nearest]
    modes[:, drivers] = values
    # In many dimensions, a whole climb costs less than one curvature.
    free = [replace(search.prior, scale=sds * ~np.isin(range(len(sds)), drivers))]
    modes, heights = ascend(search, modes, free, 2 * _NEWTON_STEPS * (len(sds) > LOW_DIMENSION))
    rows, lengths = np.flatnonzero(np.isfinite(heights)), np.array([1, 0.3, 0.05, 0.003, 0])
    steps = 0
    while len(rows) and steps < _NEWTON_STEPS:
        bases[rows], slopes = whitened(*quadratics(search, modes[rows], bases[rows]), bases[rows])
        tried = modes[rows, None] + lengths[:, None] * (slopes[:, None] @ bases[rows])
        reached, promised = search.log_posteriors(tried), np.sum(slopes**2, axis=1) / 2
        modes[rows] = tried[range(len(rows)), reached.argmax(axis=1)]
        gains, heights[rows] = reached.max(axis=1) - heights[rows], reached.max(axis=1)
        rows, steps = rows[(np.abs(gains - promised) > _AS_PROMISED) & (gains > 0)], steps + 1
    log_volumes = np.linalg.slogdet(np.delete(bases / sds, drivers, axis=2))[1]
    slices = _Slices(modes, bases, heights + log_volumes)
    # Newton's method ends at once on Gaussian slices.
    skewed = steps > 2 and len(sds) <= LOW_DIMENSION and not search.costly
    return _with_moments(search, drivers, slices, heights) if skewed else slices


def _with_moments(search: Search, drivers: list[int], at: _Slices, heights: np.ndarray) -> _Slices:
    """With the mass, the mean and the sd that quadrature gives along each coordinate's own line.

    A skewed slice, as of the log of a rate with no counts, is far wider than its peak tells.
    """
    lines = np.linalg.qr(np.delete(at.bases, drivers, axis=2))[0].mT @ at.bases
    nodes = np.sinh(_NODES) * [[-1], [1]]
    along = search.log_posteriors(at.modes[:, None] + np.multiply.outer(nodes, lines))
    # What rises again is another branch.
    ratios = np.exp(np.fmin.accumulate(np.fmin(along - np.fmax(heights, -1e300)[:, None], 0), 1))
    masses = np.einsum("snij,n->ijsn", ratios + 1e-300, np.cosh(_NODES) * 2 * _NODES[0])
    mass, first, second = (np.sum(masses * nodes**power, axis=(2, 3)) for power in range(3))
    modes = at.modes + np.einsum("ij,ijk->ik", first / mass, lines)
    bases = np.sqrt(second / mass - (first / mass) ** 2 + _NODES[0] ** 2 / 3)[..., None] * lines
    return _Slices(modes, bases, at.log_masses + np.log(mass / np.sqrt(2 * np.pi)).sum(axis=1))


def _interpolated(
    slices: _Slices, drivers: list[int], piece: Ellipsoid, weights: np.ndarray
) -> Conditional:
    """Each slice is a regression of every coordinate on those before it, fitted to terms."""
    rows = np.flatnonzero(weights >= 1e-6 * weights.max())
    # A hole in a tail costs more than a slight misfit in the bulk, so the weights are evened out.
    others, weights = np.delete(np.arange(slices.modes.shape[1]), drivers), weights[rows] ** 0.5
    size, count, worth = len(others), len(drivers), effective_size(weights)
    room = worth / min(1 + count, 5)
    degree = max((n for n in range(2, 7) if len(term_degrees(count, n)) < room), default=1)
    series = Series(piece.mean, np.linalg.norm(np.atleast_2d(piece.factor), axis=0), degree)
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

    def fit(values: np.ndarray, precisions: np.ndarray, most: int | None = None) -> np.ndarray:
        rooted = np.sqrt(weights * precisions)[:, None]
        return np.linalg.lstsq(terms[:, :most] * rooted, values * rooted, rcond=1e-7)[0]

    # Each term of the correlations is slow, so they have few. Those of many coordinates have none.
    few = min(terms.shape[1], 1 + 2 * _MOST_DRIVERS) * (size <= LOW_DIMENSION)
    means, links = np.zeros((terms.shape[1], size)), np.zeros((size * bool(few), few, size))
    for j in range(size):
        offsets, precisions = white[:, [j]], spreads[:, j] ** -2.0
        if few:
            links[j, :, :j] = fit(-inverses[:, :j, j] * spreads[:, [j]], precisions, few)
            offsets = offsets - np.sum(terms[:, :few] @ links[j] * white, axis=1, keepdims=True)
        means[:, [j]] = fit(offsets, precisions)
    fitted = means, links, fit(np.log(spreads), np.ones(len(rows)))
    # Scales have long tails, and the errors of many conditionals add up. So both get heavier ones.
    head, tail = replace(piece, tail=tail_for(1, fewest=1)), tail_for((size + count) / 4)
    return Conditional(np.array(drivers), others, head, series, whitening, *fitted, tail)
