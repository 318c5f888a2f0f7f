"""Judges a trained emulator, and makes a good one the base level."""

import math
import time
from dataclasses import replace

import numpy as np

from pymc_mismc._core.lattice import Index, step
from pymc_mismc._core.studies import IN_STUDY
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.fitting import MOST_KNOTS
from pymc_mismc._emulation.reuse import data_digest
from pymc_mismc._emulation.sites import is_emulated
from pymc_mismc._planning.checks import check_timing
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.findings import Base, Findings
from pymc_mismc._planning.forecast import Forecast, Slopes, remainder_margin
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._planning.mesh_base import sobol_exponent
from pymc_mismc._planning.paths import Route, route_of, typical_points
from pymc_mismc._planning.populations import on_emulator
from pymc_mismc._planning.settings import wanted_errors
from pymc_mismc._planning.training import Trained
from pymc_mismc._search.agreement import WIDENED_UP_TO
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.sampler import Path, Screen

# A fit needs a few times as many knots as it has coordinates.
_MOST_DIMENSIONS = MOST_KNOTS // 3
# In nats. With a larger miss, real solves could not correct the emulator by weights alone.
LARGEST_MISS = 1.2
# The least solves of a search on a mesh. A smaller budget keeps a poor emulator.
_MESH_SEARCH = 4000
# The same for each coordinate of a wide model, which needs moves.
_MOVING_SEARCH = 2000
# The free level draws so many particles for each real one, for each unit of its roughness.
_SCREENED = 4
# A run's real increments are noisier than the test's, by their unscreened share.
_RUN_NOISE = 1.5
# In posterior sds. At a looser tolerance Sobol points would make the free level so precise that
# the errors rested on a few real solves, and so were themselves noisy.
_SOBOL_BELOW = 2.5e-3


def can_emulate(pilot: Pilot) -> bool:
    """Not with the paper's settings, nor where an emulator could not spare the solves."""
    target, tuning, scheme = pilot.target, pilot.tuning, pilot.scheme
    papers = tuning.from_prior or tuning.by_hand or scheme.allocation == "iid"
    papers |= scheme.index_probabilities == "rates" or IN_STUDY.get() or pilot.goal is None
    if papers or not any(map(is_emulated, target.boxes)):
        return False
    if any(box.per_particle and any(box.batched) and not box.emulate for box in target.boxes):
        return False
    first = tuning.start or target.lattice.coarsest
    points = target.draw_prior(np.random.default_rng(0), first, 16)
    points = points[np.isfinite(target.log_prior(first, points))]
    continuous = len(points) and all(
        v.dtype.kind == "f" for v in target.values(first, points).values()
    )
    return bool(continuous) and Knowledge(pilot, first, []).dimension <= _MOST_DIMENSIONS


def emulator_pays(trained: Trained) -> bool:
    pilot = trained.known.pilot
    left = (pilot.budget.work - pilot.tally.work) / pilot.target.lattice.solve_cost(
        trained.emulator.start
    )
    dimension = trained.known.dimension
    needed = _MOVING_SEARCH * dimension if dimension > WIDENED_UP_TO else _MESH_SEARCH
    has_a_choice = left > needed and pilot.used < 0.5
    return trained.posterior is not None and not (_flaw(trained) and has_a_choice)


def emulated_base(trained: Trained) -> Base:
    assert trained.posterior is not None
    pilot, test, run = trained.known.pilot, trained.test, trained.posterior.run
    free = on_emulator(pilot, trained.emulator)
    route, spread = route_of(free, trained.posterior), math.ceil(1 + run.roughness)
    assert pilot.goal is not None
    wanted = wanted_errors(pilot.goal, pilot.target.quantities, test.scales) / test.scales
    if min(wanted.min(), (pilot.goal.particles or 1) ** -0.5) > _SOBOL_BELOW:
        route = route.with_reference(sobol=False)
    digest = data_digest(trained.emulator, pilot.target, typical_points(free.target, route)[0])
    # A path with moves needs fewer draws, as it has resampled already.
    factor = 2 if route.path.moves else _SCREENED * min(spread, 8)
    screen = Screen(replace(trained.emulator, data_digest=digest), run.log_z, factor, 8 * spread)
    route = replace(
        route, path=replace(route.path, screen=screen), warning=_flaw(trained) or route.warning
    )
    diagnostics = check_timing(pilot.target.lattice, trained.emulator.start, trained.known.seconds)
    began, index = time.perf_counter(), trained.emulator.index
    timed = run.coupling.evaluate(run.population.particles.positions[:256]).positions
    own = (
        (time.perf_counter() - began)
        / len(timed)
        / free.target.lattice.increment_cost(index, trained.emulator.start)
    )
    pace = max((began - pilot.budget.began) / pilot.tally.work, own)
    forecast = _forecast(free, trained, route)
    return Base(route, test.centre, test.scales, run.log_z, forecast, diagnostics, pace)


def deepest_index(trained: Trained) -> Index | None:
    known = trained.known
    ends = [
        level + (depth + 1 if found.ended else known.pilot.limits.levels)
        for level, depth, found in zip(known.start, known.depths, trained.convergence, strict=True)
    ]
    return tuple(ends) if any(found.ended for found in trained.convergence) else None


def describe(trained: Trained, path: Path) -> str:
    if path.emulator is None:
        return f"a {'corrected ' * bool(path.corrections)}mesh is the base, since {_flaw(trained)}"
    return f"misses the log-likelihood by about {trained.test.misses[trained.emulator.start]:.1g}"


def emulator_fits(findings: Findings, target: Target) -> bool:
    """Whether the ops get the data that any emulator of these findings was trained with."""
    emulator = findings.path.emulator
    if not isinstance(emulator, Emulator):
        return True
    return data_digest(emulator, target, findings.probes[0]) == emulator.data_digest


def _flaw(trained: Trained) -> str:
    """Why real solves could not be trusted to correct this emulator; empty if they can."""
    if (miss := max(trained.test.misses.values())) > LARGEST_MISS:
        return f"the emulator misses the log-likelihood by about {min(miss, 1e6):.2g}"
    if trained.overlooked:
        return f"{trained.overlooked} real solve(s) show mass where the emulator has none"
    limited = trained.known.pilot.budget.work < np.inf
    return "" if converges(trained) or limited else "the solver's levels do not converge regularly"


def converges(trained: Trained) -> bool:
    """A run that stops within the tested indices does not rely on those beyond."""
    known = trained.known
    for direction, found in enumerate(trained.convergence):
        beyond = step(known.start, direction, known.depths[direction] + 2)
        relied_on = known.pilot.target.lattice.allows(beyond) and known.visits(beyond)
        if relied_on and not (found.regular or found.slight):
            return False
    return True


def rates_of(trained: Trained) -> Slopes:
    rates = tuple(found.rate for found in trained.convergence)
    declared = trained.known.pilot.target.lattice.bias_rate
    return Slopes(rates, declared or tuple(rate / 2 for rate in rates))


def _forecast(free: Pilot, trained: Trained, route: Route) -> Forecast:
    test, run, rates = trained.test, route.trial, rates_of(trained)
    emulator, squares = trained.emulator, test.squares
    indices = (*sorted(set(squares) - {emulator.index}, key=lambda i: (sum(i), i)), emulator.index)
    means = np.array([test.means.get(index, 0 * test.scales) for index in indices])
    variances = np.array([squares[index] for index in indices])
    variances[:-1] *= _RUN_NOISE
    variances[-1] = variances[-1] / route.efficiency + run.roughness * means[-1] ** 2
    exponent = 1.0
    if route.path.reference.sobol:
        exponent = sobol_exponent(free, route.path, test.centre, test.scales, variances[-1])
    means[:-1] *= remainder_margin(rates.bias)
    means, variances = finite(means), finite(variances)
    return Forecast(
        indices, means, variances, rates.variance, rates.bias, exponent, True, test.rare
    )
