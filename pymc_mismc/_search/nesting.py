"""A candidate for funnels and curved ridges that needs no Markov chain to cross them.

A few *drivers*, mostly scales, set the curvature in all other coordinates. At fixed drivers
the rest has a peak and Laplace's Gaussian, whose volume gives the drivers' own density, as in
Rue, Martino and Chopin's nested Laplace approximations. Draws from many such slices train a
`Conditional`, which then has to pass the same trials as any other proposal.
"""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.candidates import is_thin
from pymc_mismc._search.conditional_fit import MOST_DRIVERS, fit_conditional
from pymc_mismc._search.context import is_costly
from pymc_mismc._search.fitting import Hints, Sample
from pymc_mismc._search.newton import Newton, quadratics
from pymc_mismc._search.surface import Surface
from pymc_mismc._search.whitening import DENSE_UP_TO
from pymc_mismc._smc.mixture import fit_ellipsoid, single_component, widened
from pymc_mismc._smc.particles import effective_size, scaled
from pymc_mismc._smc.proposal import Proposal, blend, draw

# Drivers are sought among this many coordinates of the smallest variables.
_SUSPECTS = 24
# A variable with more entries is no hyperparameter.
_LARGEST_HYPERPARAMETER = 3
# They are tried at this many points.
_PROBES = 3
# The step of the differences, in sds.
_STEP = 1e-3
# In more dimensions only a hyperparameter can drive enough of the others to matter.
_ANY_DRIVER_UP_TO = 32
# In more dimensions, slices are too dear for a fit that has to leave some drivers out.
_PARTLY_NESTED_UP_TO = 200
# A driver changes the others' log curvatures by this much in all, over one of its sds.
_LEAST_INFLUENCE = 0.25
# Slices come in this many waves, each of which improves the next.
_WAVES = 4
# A wave has this many for each driver.
_SLICES = 24
# It is drawn this much wider than the last fit, to find the tails.
_WIDENING = 1.6
_NEWTON_STEPS = 6
# The slices' weights are flattened to this power, so that the fit knows the tails.
_POWER = 0.6
# And further, until this many count for each driver.
_FEWEST_EFFECTIVE = 6
_TRAINING_POINTS = 3000
# With more evaluated numbers, the slices would cost more than they save.
_MOST_NUMBERS = 4e8
# The same in real solves.
_MOST_SOLVES = 3e4


@dataclass(frozen=True)
class _Slices:
    modes: np.ndarray
    bases: np.ndarray
    log_posteriors: np.ndarray
    log_masses: np.ndarray


def nested_proposal(
    surface: Surface, sample: Sample, until: float, fitted: Proposal | None = None, log_z: float = 0
) -> tuple[Proposal, Hints] | None:
    """`sample` need only be near the posterior. None if no coordinates drive.

    Slices that are `fitted` already are left out, or this fit would drift to the same piece.
    """
    search, dimension = surface.search, sample.points.shape[1]
    weights = sample.weights / sample.weights.sum()
    sds = np.sqrt(weights @ (sample.points - weights @ sample.points) ** 2) + 1e-150
    probes = sample.points[search.rng.choice(len(weights), _PROBES, p=weights)]
    if not (drivers := _find_drivers(surface, probes, sds)):
        return None
    if len(drivers) > MOST_DRIVERS and dimension > _PARTLY_NESTED_UP_TO:
        return None
    drivers = drivers[:MOST_DRIVERS]
    count = max(int(_SLICES * len(drivers) * search.effort), _FEWEST_EFFECTIVE * len(drivers))
    solves = _WAVES * count * (dimension if surface.has_gradient else dimension**2 / 2)
    if solves > (
        _MOST_SOLVES if is_costly(search.target, surface.index) else _MOST_NUMBERS / dimension
    ):
        return None

    basis = np.delete(np.diag(sds), drivers, axis=0)[None]
    if np.isfinite([search.budget.seconds, search.budget.work]).any():
        # A step of a few slices foretells whether a budget affords the first wave.
        used = search.used
        quadratics(surface, probes, basis.repeat(len(probes), axis=0))
        if used + (search.used - used) * count / len(probes) * _NEWTON_STEPS > until:
            return None
    known = _Slices(probes[:1], basis, np.zeros(1), np.zeros(1))
    heads = [_head(sample.points[:, drivers], weights, _WIDENING**2)]
    slices = _solve(surface, drivers, draw(search.rng, heads[0], count), known, sds, until)
    for wave in range(_WAVES):
        if fitted is not None:
            thin = is_thin(fitted, slices.modes, slices.log_posteriors, log_z)
            slices = replace(slices, log_masses=np.where(thin, slices.log_masses, -np.inf))
        if not np.isfinite(slices.log_masses).any():
            return None
        weights = _weights(slices, drivers, heads)
        if wave == _WAVES - 1 or search.used > until:
            break
        heads.append(_head(slices.modes[:, drivers], weights, _WIDENING))
        more = _solve(surface, drivers, draw(search.rng, heads[-1], count), slices, sds, until)
        slices = _Slices(
            *map(np.concatenate, zip(vars(slices).values(), vars(more).values(), strict=True))
        )

    chosen = np.sort(
        search.rng.choice(
            len(weights), _TRAINING_POINTS, p=np.sqrt(weights) / np.sqrt(weights).sum()
        )
    )
    points = np.concatenate([
        slices.modes[row] + search.rng.standard_normal((copies, basis.shape[1])) @ slices.bases[row]
        for row, copies in Counter(chosen).items()
    ])  # fmt: skip
    shares = np.sqrt(weights[chosen]) / np.sqrt(weights[chosen]).sum()
    root, others = np.zeros((dimension, basis.shape[1])), np.delete(np.arange(dimension), drivers)
    root[others] = np.linalg.pinv(slices.bases[weights.argmax()][:, others] / sds[others], 1e-15)
    root /= sds[:, None]
    hints = Hints(tuple(drivers), root)
    return fit_conditional(
        points, shares, effective_size(shares), drivers, hints.precision_root
    ), hints


def _find_drivers(surface: Surface, probes: np.ndarray, sds: np.ndarray) -> list[int]:
    """Greedily, the coordinates whose change most alters the curvature along the others."""
    target, dimension = surface.search.target, len(sds)
    names = [target.variable_at(surface.index, column) for column in range(dimension)]
    sizes = np.repeat(counts := list(Counter(names).values()), counts)
    suspects = np.argsort(sizes, kind="stable")[:_SUSPECTS]
    if dimension > _ANY_DRIVER_UP_TO:
        suspects = suspects[sizes[suspects] <= _LARGEST_HYPERPARAMETER]
    if not len(suspects) or dimension > DENSE_UP_TO:
        return []
    steps = _STEP * np.diag(sds)
    offsets = np.vstack([0 * sds, steps, -steps])

    def log_curvatures(point: np.ndarray) -> np.ndarray:
        log_posteriors = surface.log_posteriors(point + offsets)
        return np.log(
            np.abs(2 * log_posteriors[0] - log_posteriors[1:].reshape(2, -1).sum(axis=0)) + _STEP**2
        )

    influence = np.zeros((len(suspects), dimension))
    with np.errstate(invalid="ignore"):
        for probe in probes:
            moved = [log_curvatures(probe + steps[column] / _STEP) for column in suspects]
            influence += np.minimum(np.nan_to_num(np.abs(moved - log_curvatures(probe))), 1.0)
    influence[range(len(suspects)), suspects] = 0.0
    # Hyperparameters go before the entries of a long vector, each of which has many like it.
    small = sizes[suspects] <= _LARGEST_HYPERPARAMETER
    if (influence[small].sum(axis=1) > _LEAST_INFLUENCE * len(probes)).any():
        influence[~small] = 0.0
    drivers: list[int] = []
    while len(drivers) < min(MOST_DRIVERS + 1, dimension - 1):
        row = influence.sum(axis=1).argmax()
        if influence[row].sum() < _LEAST_INFLUENCE * len(probes):
            break
        drivers.append(int(suspects[row]))
        influence[row], influence[:, suspects[row]] = 0.0, 0.0
    return drivers


def _head(drivers: np.ndarray, weights: np.ndarray, factor: float) -> Proposal:
    return widened(single_component(fit_ellipsoid(drivers, weights)), factor)


def _solve(
    surface: Surface,
    drivers: list[int],
    values: np.ndarray,
    known: _Slices,
    sds: np.ndarray,
    until: float,
) -> _Slices:
    """Each slice begins from the nearest that is known."""
    distances = np.sum(((values[:, None] - known.modes[:, drivers]) / sds[drivers]) ** 2, axis=2)
    nearest = np.where(np.isfinite(known.log_masses), distances, np.inf).argmin(axis=1)
    starts = known.modes[nearest]
    starts[:, drivers] = values
    model = Newton(surface, known.bases[nearest])
    # As many trials may be rejected as are accepted.
    modes, log_posteriors = ascend(model, starts, 2 * _NEWTON_STEPS, until, first_reach=np.inf)
    log_volumes = np.linalg.slogdet(np.delete(model.bases / sds, drivers, axis=2))[1]
    return _Slices(modes, model.bases, log_posteriors, log_posteriors + log_volumes)


def _weights(slices: _Slices, drivers: list[int], heads: list[Proposal]) -> np.ndarray:
    drawn = blend([1.0] * len(heads), heads).log_density(slices.modes[:, drivers])
    power = _POWER
    while True:
        weights = scaled(power * slices.log_masses - drawn)[0]
        if effective_size(weights) >= _FEWEST_EFFECTIVE * len(drivers) or power < 1e-6:
            return weights / weights.sum()
        power /= 2
