"""The pilot: everything that adapts to the model happens here, and is then frozen.

Adapting to the particles that make the estimate would bias it, so the pilot's are thrown away.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import (
    CollapseWarning,
    ConvergenceWarning,
    CostRateWarning,
    PrecisionWarning,
)
from pymc_mismc._core.lattice import Index, Lattice
from pymc_mismc._core.target import Quantity
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.forecast import Forecast, finite
from pymc_mismc._planning.ladder import climb, not_converging
from pymc_mismc._planning.paths import Route, choose_route
from pymc_mismc._planning.prior_check import check_custom_priors
from pymc_mismc._planning.survey import Slopes, Survey
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.increment import Task, run_task
from pymc_mismc._smc.particles import log_mean, scaled
from pymc_mismc._smc.reference import SOBOL_UNIT
from pymc_mismc._smc.sampler import Path

_NO_DECAY = 0.25
_EXTRA_DEPTH = 3
_SINGLE_ROUNDING = 2.0**-24


@dataclass(frozen=True)
class Findings:
    """`scales` has the columns of the forecast: 1 for log Z, then about each posterior sd."""

    lattice: Lattice
    quantities: tuple[Quantity, ...]
    dimension: int
    path: Path
    min_particles: int
    centre: np.ndarray
    scales: np.ndarray
    log_z: float
    forecast: Forecast
    diagnostics: tuple[Diagnostic, ...]
    tally: Tally
    seconds: float
    seconds_per_work: float

    @property
    def start(self) -> Index:
        return self.path.reference.anchor


def run_pilot(pilot: Pilot) -> Findings:
    began, target = time.perf_counter(), pilot.target
    check_custom_priors(target)
    route = choose_route(pilot, climb(pilot))
    trial, path = route.trial, route.path
    pilot.announce("measuring the increments")
    timed_from, work_before = time.perf_counter(), pilot.tally.work

    log_likelihood, values = trial.coupling.quantities(trial.population.particles, 0)
    envelope = np.maximum(trial.population.particles.log_likelihoods.max(axis=0), -1e300)
    log_weights = trial.population.log_weights.ravel() + (log_likelihood - envelope)
    weights = scaled(log_weights)[0] if np.isfinite(log_weights).any() else trial.weights
    centre = np.average(finite(values), axis=0, weights=weights)
    spread = np.average(finite(values - centre) ** 2, axis=0, weights=weights)

    survey = Survey(pilot, route, centre)
    survey.measure_near_start()
    # A quantity that is nearly constant at each index still varies between them.
    moved = sum(
        np.mean(s[:, 1:], axis=0) ** 2 for i, s in survey.samples.items() if i != survey.start
    )
    scales = np.append(1.0, np.maximum(np.sqrt(spread + moved), 1e-9 * np.abs(centre) + 1e-100))
    rounding = _rounding(pilot, envelope[weights > 0], centre / scales[1:])
    slopes, diagnostics = _rates(pilot, survey, scales, rounding)
    forecast = _forecast(pilot, route, survey, slopes, centre, scales)

    diagnostics += _timing_check(target.lattice, survey)
    diagnostics += _precision_check(pilot, survey, scales, rounding)
    if trial.correlation > 0.9 and pilot.tuning.moves is None:
        diagnostics.append(
            diagnostic(
                CollapseWarning,
                "The kernel hardly moved the pilot's particles, so they may have collapsed. Give "
                "the solver a `vjp`, use standard normal priors, or pass another `kernel`.",
            )
        )
    # A batch much smaller than the path's roughness has a wildly skewed evidence.
    smallest = (
        max(16, math.ceil(4 * trial.roughness)) if path.moves else 1 + path.reference.antithetic
    )
    ended = time.perf_counter()
    return Findings(
        lattice=target.lattice,
        quantities=target.quantities,
        dimension=target.dimension(survey.start),
        path=path,
        min_particles=smallest,
        centre=centre,
        scales=scales,
        log_z=float(log_mean(log_weights)),
        forecast=forecast,
        diagnostics=tuple(diagnostics),
        tally=pilot.tally,
        seconds=ended - began,
        seconds_per_work=(ended - timed_from) / max(pilot.tally.work - work_before, 1),
    )


def _rounding(pilot: Pilot, log_likelihoods: np.ndarray, offsets: np.ndarray) -> float:
    """The size, relative to the posterior's spread, below which an increment is rounding."""
    unit = _SINGLE_ROUNDING if pilot.tally.single_precision else 2.0**-53
    size = 1 + np.median(np.abs(log_likelihoods)) + np.abs(offsets[np.abs(offsets) < 1e8]).sum()
    return float(max(8 * unit * size, 1e-6))


def _rates(
    pilot: Pilot, survey: Survey, scales: np.ndarray, rounding: float
) -> tuple[Slopes, list[Diagnostic]]:
    lattice, scheme = pilot.target.lattice, pilot.scheme
    declared = np.array(lattice.variance_rate or np.zeros(lattice.directions))
    doubtful = np.minimum(0.6 * declared, declared - 1)
    extra = [0] * lattice.directions
    measured = survey.slopes(scales, extra, rounding)
    # Slow decay near the start may only be pre-asymptotic, so look further before judging.
    for direction, cost_rate in enumerate(lattice.cost_rate):
        enough = doubtful[direction] if lattice.variance_rate else cost_rate + 0.3
        while extra[direction] < _EXTRA_DEPTH and measured.variance[direction] < max(enough, 0.5):
            extra[direction] += 1
            survey.measure(survey.axis(direction, extra[direction]))
            measured = survey.slopes(scales, extra, rounding)

    found, diagnostics = np.array(measured.variance), []
    endless = lattice.finest is None
    if endless and found.min() < _NO_DECAY and scheme.index_set is None:
        direction = int(found.argmin())
        raise not_converging(lattice, survey.start, survey.axis(direction, extra[direction])[-1])
    variance, bias = np.maximum(found, _NO_DECAY), np.maximum(measured.bias, _NO_DECAY / 2)
    wrong = found < np.maximum(doubtful, _NO_DECAY)
    # Antithetic pairs shrink faster than plain increments, but less so far out than near the start.
    paired = survey.antithetic and scheme.index_probabilities == "pilot"
    if lattice.variance_rate:
        trusted = declared * (np.clip(np.mean(variance / declared), 1, 1.4) if paired else 1)
        variance = np.where(wrong, variance, trusted)
    elif paired:
        variance = np.maximum(0.75 * variance, np.minimum(variance, np.add(lattice.cost_rate, 0.5)))
    if lattice.bias_rate:
        bias = np.where(
            wrong, bias, np.maximum(lattice.bias_rate, variance / 2 * survey.antithetic)
        )
    if endless and wrong.any():
        message = (
            f"The increments do not shrink as they should: their variance falls at the rate "
            f"{np.round(found, 2).tolist()}. Check that a higher index refines the solver, and "
            "correct or omit `variance_rate`."
        )
        diagnostics.append(diagnostic(ConvergenceWarning, message))
    return Slopes(tuple(variance.tolist()), tuple(bias.tolist())), diagnostics


def _forecast(
    pilot: Pilot,
    route: Route,
    survey: Survey,
    slopes: Slopes,
    centre: np.ndarray,
    scales: np.ndarray,
) -> Forecast:
    trial, path = route.trial, route.path
    means = np.array([sample.mean(axis=0) for sample in survey.samples.values()])
    variances = np.array([sample.var(axis=0) for sample in survey.samples.values()])
    variances[0, 1:] = np.maximum(variances[0, 1:], 0.5 * scales[1:] ** 2 * (variances[0, 1:] > 0))
    variances[1:] *= 1 + path.reference.antithetic
    # Moves leave copies correlated, and every stage adds noise to the evidence.
    inflation = 1.2 if path.moves else 1.0
    variances = inflation * (variances / trial.efficiency + trial.roughness * means**2)
    exponent = 1.0
    if path.reference.sobol:
        exponent = _sobol_exponent(pilot, path, centre, scales, variances[0])
    return Forecast(
        tuple(survey.samples),
        finite(means),
        finite(variances),
        slopes.variance,
        slopes.bias,
        exponent,
    )


def _sobol_exponent(
    pilot: Pilot, path: Path, centre: np.ndarray, scales: np.ndarray, variances: np.ndarray
) -> float:
    """Compare a few scramblings with what independent draws would give."""
    size, seed = 4 * SOBOL_UNIT, (int(pilot.rng.integers(2**63)),)
    trial = run_task(pilot.target, path, centre, Task(path.reference.anchor, 10, size, 1, seed))
    pilot.tally.add(trial.tally)
    sums = finite(trial.sums[:, : len(scales)]) * scaled(trial.log_scales)[0][:, None]
    if not sums[:, 0].any():
        return 1.0
    observed = np.sum(np.var(sums / sums[:, 0].mean() / scales, axis=0, ddof=1))
    gain = np.sum(variances / scales**2) / size / max(observed, 1e-300)
    return float(np.clip(1 + np.log(max(gain, 1)) / np.log(size), 1, 1.9))


def _timing_check(lattice: Lattice, survey: Survey) -> list[Diagnostic]:
    """Only solves of over 5 ms are timed well enough to judge."""
    for direction, declared in enumerate(lattice.cost_rate):
        line = [survey.start, *survey.axis(direction, 0)][-3:]
        seconds = [survey.solve_seconds.get(index, 0.0) for index in line]
        if len(line) < 3 or seconds[-1] < 5e-3 or not seconds[0]:
            continue
        timed = math.log2(seconds[-1] / seconds[0]) / 2
        if timed > declared + 0.8 or (timed < declared - 0.8 and seconds[0] > 5e-3):
            message = (
                f"In direction {direction} the solver's time grows at the rate {timed:.1f}, but "
                f"`cost_rate` is {declared:g}. The estimates stay right; correct it on the "
                "Resolution to get them sooner."
            )
            return [diagnostic(CostRateWarning, message)]
    return []


def _precision_check(
    pilot: Pilot, survey: Survey, scales: np.ndarray, rounding: float
) -> list[Diagnostic]:
    samples = list(survey.samples.values())[1:]
    sizes = [math.sqrt(np.mean((sample / scales) ** 2, axis=0).sum()) for sample in samples]
    if not pilot.tally.single_precision or not sizes or max(sizes) > 3 * rounding:
        return []
    message = (
        "The model or its solver works in float32, whose rounding swamps the increments between "
        "resolutions. Use float64 for the solver's output and for `pytensor.config.floatX`."
    )
    return [diagnostic(PrecisionWarning, message)]
