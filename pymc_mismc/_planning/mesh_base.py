"""A mesh as the base level: finds the start and its posterior, and measures the increments."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import ConvergenceWarning
from pymc_mismc._core.lattice import Index, Lattice, step
from pymc_mismc._planning.cancellation import with_cancellation
from pymc_mismc._planning.checks import (
    check_precision,
    check_stability,
    check_timing,
    rounding_level,
)
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.findings import Base
from pymc_mismc._planning.forecast import Forecast, Slopes
from pymc_mismc._planning.jumps import late_jump
from pymc_mismc._planning.ladder import (
    first_ladder,
    past_changed_tail,
    past_failure,
    past_gap,
    past_unseen_mode,
)
from pymc_mismc._planning.paths import Route, choose_route
from pymc_mismc._planning.raising import DEAREST_MOVE, Higher, raise_level
from pymc_mismc._planning.rates import choose_rates
from pymc_mismc._planning.survey import Survey
from pymc_mismc._search.context import is_costly
from pymc_mismc._search.posterior import polish
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.increment import Task, run_task
from pymc_mismc._smc.particles import log_mean, scaled
from pymc_mismc._smc.reference import SOBOL_UNIT
from pymc_mismc._smc.sampler import Path, Screen

# So often a start that seemed settled is given up for a higher one, and searched again.
_SETBACKS = 4
# After this share of a budget a changed tail is not followed, and gives a warning.
_LAST_CLIMB = 0.55
_UNFOLLOWED = "a finer solver moved part of the posterior, and no budget was left to follow"
_SCRAMBLINGS = 10
# Sobol points are never relied on to beat this exponent of their number.
_BEST_SOBOL = 1.9
# Moves leave copies correlated, which adds this factor to the variance.
_COPIES = 1.2
# The least batch on a path with moves. A smaller one has a very skewed evidence.
_FEWEST_MOVED = 16
# The same for each unit of the path's roughness.
_PER_ROUGHNESS = 4
# The share of a finer index's particles that pass the moves by. Few of them will have any weight.
_UNSCREENED = 1 / 16
# A batch's particles cost at least this share of what the call itself does.
_CALL_SHARE = 1 / 8
# Further states of a particle, each solved at the start, add at most about this share to its cost.
_STATES_SHARE = 0.1


@dataclass(frozen=True)
class _Measured:
    """A path to the posterior, and the increments near its start."""

    route: Route
    survey: Survey
    scales: np.ndarray
    log_z: float
    rounding: float
    seconds_per_work: float


def mesh_base(pilot: Pilot, lowest: Index, rates: Slopes | None = None) -> Base:
    """It lies at `lowest` or above. Corrected levels hide their `rates`, which are then given."""
    return _base(pilot, *_settle_start(pilot, lowest), rates)


def base_from(pilot: Pilot, route: Route, start: Index, rates: Slopes) -> Base:
    """For a path that is settled, on a mesh at or below the `start` of the sum."""
    if start != route.path.start:
        route = _screened(pilot, route, route.trial.log_z, start)
    return _base(pilot, _measure(pilot, route), [], rates)


def _base(
    pilot: Pilot, measured: _Measured, diagnostics: list[Diagnostic], rates: Slopes | None
) -> Base:
    route, survey, scales = measured.route, measured.survey, measured.scales
    if rates is None:
        rates, of_rates = choose_rates(
            pilot, survey, route.path.reference, scales, measured.rounding
        )
        diagnostics += of_rates
    diagnostics += check_timing(pilot.target.lattice, survey.start, survey.solve_seconds)
    diagnostics += check_stability(pilot, survey)
    diagnostics += check_precision(pilot, survey, scales, measured.rounding)
    if _may_screen(pilot, route):
        route = _screened(pilot, route, measured.log_z, survey.start)
    return Base(
        route,
        survey.centre,
        scales,
        measured.log_z,
        _forecast(pilot, route, survey, rates, scales),
        diagnostics,
        measured.seconds_per_work,
        _smallest_batch(pilot, route),
    )


def _settle_start(pilot: Pilot, lowest: Index) -> tuple[_Measured, list[Diagnostic]]:
    """Raise the level until no test objects to it. The cheaper tests go first."""
    ladder, lattice = first_ladder(pilot, lowest), pilot.target.lattice
    home, setbacks = None, 0

    def attempt(index: Index) -> tuple[_Measured, list[Diagnostic]] | Higher:
        nonlocal ladder, home, setbacks
        if finer := past_gap(ladder) if ladder.climb_to(index) else past_failure(ladder, index):
            return Higher(finer)
        setbacks, patient = setbacks + 1, setbacks < _SETBACKS
        if patient and (finer := past_unseen_mode(ladder)):
            ladder = ladder.afresh(finer)
            return Higher(finer)
        polished = None if pilot.tuning.from_prior else polish(pilot, ladder.used, ladder.start)
        if patient and polished and (finer := past_changed_tail(pilot, polished)):
            if pilot.used <= _LAST_CLIMB:
                ladder.fits[-1] = polished
                return Higher(finer)
            polished = replace(polished, warning=polished.warning or _UNFOLLOWED)
        found, home = _measure(pilot, choose_route(pilot, ladder, polished)), home or ladder.start
        if not (jump := late_jump(pilot, found.route, found.survey, found.scales, found.rounding)):
            return found, []
        finer = step(*jump, -1)
        if not patient or lattice.solve_cost(finer) > DEAREST_MOVE * lattice.solve_cost(home):
            return found, [_abrupt_change(lattice, jump[0])]
        ladder = ladder.afresh(finer)
        return Higher(finer)

    return raise_level(ladder.first, attempt)


def _abrupt_change(lattice: Lattice, index: Index) -> Diagnostic:
    message = (
        f"The increments do not shrink: the model changes abruptly at index "
        f"{lattice.label(index)}. Check the solver there, and raise `coarsest` if it is right. "
        "If it is unstable at that combination of levels, let one direction refine them together."
    )
    return diagnostic(ConvergenceWarning, message)


def _measure(pilot: Pilot, route: Route) -> _Measured:
    pilot.announce("measuring the increments")
    began, work_before, trial = time.perf_counter(), pilot.tally.work, route.trial
    log_likelihood, values = trial.coupling.quantities(trial.population.particles, 0)
    envelope = np.maximum(trial.population.particles.log_likelihoods.max(axis=0), -1e300)
    log_weights = trial.population.log_weights.ravel() + (log_likelihood - envelope)
    weights = scaled(log_weights)[0] if np.isfinite(log_weights).any() else trial.weights
    centre = np.average(finite(values), axis=0, weights=weights)
    spread = np.average(finite(values - centre) ** 2, axis=0, weights=weights)
    smallest_scale = 1e-9 * np.abs(centre) + 1e-100
    scales = np.append(1.0, np.maximum(np.sqrt(spread), smallest_scale))

    route = with_cancellation(pilot, route, centre, scales)
    survey = Survey(pilot, route, centre)
    survey.measure_near_start()
    # A quantity that is nearly constant at each index still varies between them.
    finer = [sample for index, sample in survey.samples.items() if index != survey.start]
    moved = sum(sample[:, 1:].mean(axis=0) ** 2 for sample in finer)
    scales[1:] = np.maximum(np.sqrt(spread + moved), smallest_scale)
    rounding = rounding_level(pilot, envelope[weights > 0], centre / scales[1:])
    pace = (time.perf_counter() - began) / max(pilot.tally.work - work_before, 1)
    return _Measured(route, survey, scales, float(log_mean(log_weights)), rounding, pace)


def _may_screen(pilot: Pilot, route: Route) -> bool:
    """Whether a costly solver's moves may stay at the start, whose posterior is near the limit."""
    path, start, tuning = route.path, route.path.start, pilot.tuning
    ours = not (tuning.by_hand or tuning.from_prior or path.reference.recentred or path.screen)
    near = route.trial.coupling.index == start and not pilot.target.grows(start)
    return bool(ours and near and path.moves and is_costly(pilot.target, start))


def _screened(pilot: Pilot, route: Route, log_z: float, start: Index) -> Route:
    path = replace(route.path, screen=Screen(None, log_z, 1, 1, _UNSCREENED, start))
    affordable = 1 + int(_STATES_SHARE * path.passes(start, pilot.target.lattice))
    states = min(len(route.trial.last_kernels), affordable)
    return replace(route, path=replace(path, states=max(states, 1)))


def _smallest_batch(pilot: Pilot, route: Route) -> int:
    path = route.path
    smallest = 1 + path.reference.antithetic
    if path.moves:
        # A batch much smaller than the path's roughness has a wildly skewed evidence.
        smallest = max(_FEWEST_MOVED, math.ceil(_PER_ROUGHNESS * route.trial.roughness))
    # Where a call has a cost of its own, rare indices are drawn more rarely, in larger batches.
    worth_a_call = int(_CALL_SHARE * pilot.target.call_overhead)
    return max(smallest, pilot.at_most(worth_a_call, path.reference.anchor))


def _forecast(
    pilot: Pilot,
    route: Route,
    survey: Survey,
    slopes: Slopes,
    scales: np.ndarray,
) -> Forecast:
    trial, path = route.trial, route.path
    means = np.array([sample.mean(axis=0) for sample in survey.samples.values()])
    variances = np.array([sample.var(axis=0) for sample in survey.samples.values()])
    variances[0, 1:] = np.maximum(variances[0, 1:], 0.5 * scales[1:] ** 2 * (variances[0, 1:] > 0))
    variances[1:] *= 1 + path.reference.antithetic
    if path.start != path.reference.anchor:
        # The survey's weights are relative to the evidence of the mesh that the moves run on.
        evidence = max(means[0, 0], 0.1)
        means, variances = means / evidence, variances / evidence**2
    # Every stage adds noise to the evidence.
    inflation = _COPIES if path.moves else 1.0
    variances = inflation * (variances / route.efficiency + trial.roughness * means**2)
    exponent = 1.0
    if path.reference.sobol:
        exponent = sobol_exponent(pilot, path, survey.centre, scales, variances[0])
    return Forecast(
        tuple(survey.samples),
        finite(means),
        finite(variances),
        slopes.variance,
        slopes.bias,
        exponent,
    )


def sobol_exponent(
    pilot: Pilot, path: Path, centre: np.ndarray, scales: np.ndarray, variances: np.ndarray
) -> float:
    """Compare a few scramblings with what independent draws would give."""
    size, seed = 4 * SOBOL_UNIT, (int(pilot.rng.integers(2**63)),)
    if not pilot.can_pay(path.reference.anchor, _SCRAMBLINGS * size):
        return 1.0
    trial = run_task(
        pilot.target, path, centre, Task(path.reference.anchor, _SCRAMBLINGS, size, 1, seed)
    )
    pilot.tally.add(trial.tally)
    sums = finite(trial.sums[:, : len(scales)]) * scaled(trial.log_scales)[0][:, None]
    if not sums[:, 0].any():
        return 1.0
    observed = np.sum(np.var(sums / sums[:, 0].mean() / scales, axis=0, ddof=1))
    gain = np.sum(variances / scales**2) / size / max(observed, 1e-300)
    return float(np.clip(1 + np.log(max(gain, 1)) / np.log(size), 1, _BEST_SOBOL))
