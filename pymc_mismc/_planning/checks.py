"""What the pilot can already tell is wrong: with the kernel, solver, limits or rates."""

import math

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import (
    BiasWarning,
    CollapseWarning,
    ConvergenceWarning,
    CostRateWarning,
    PrecisionWarning,
    SearchWarning,
)
from pymc_mismc._core.lattice import Index, Lattice, step
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.forecast import Forecast
from pymc_mismc._planning.paths import Route
from pymc_mismc._planning.survey import Survey

_SINGLE_ROUNDING = 2.0**-24
# Rounding is this many units in the last place.
_ROUNDING_UNITS = 8
# And at least what an iterative solver leaves.
_LEAST_ROUNDING = 1e-6
# A quantity this many sds from zero is a constant, whose size says nothing of rounding.
_CONSTANT = 1e8
# Increments within this factor of rounding are swamped by it.
_SWAMPED = 3.0
# A posterior has vanished if this share of its evidence is left.
_VANISHED = 1e-3
# Particles this correlated with their past have hardly moved.
_UNMOVED = 0.9
_MUCH_OF_A_BUDGET = 0.4
# Shorter solves are timed too poorly to judge a rate.
_TIMED_SECONDS = 5e-3
# Even then, a rate is known only to within this.
_RATE_SLACK = 0.8
# A solve that takes so many times the cheapest is mostly solving.
_BEYOND_START_UP = 3.0


def rounding_level(pilot: Pilot, log_likelihoods: np.ndarray, offsets: np.ndarray) -> float:
    """The size, relative to the posterior's spread, below which an increment is rounding."""
    unit = _SINGLE_ROUNDING if pilot.tally.single_precision else 2.0**-53
    size = (
        1 + np.median(np.abs(log_likelihoods)) + np.abs(offsets[np.abs(offsets) < _CONSTANT]).sum()
    )
    return float(max(_ROUNDING_UNITS * unit * size, _LEAST_ROUNDING))


def check_search(pilot: Pilot, route: Route) -> list[Diagnostic]:
    if route.warning or route.trial.gave_up:
        remedy = (
            "Raise the budget"
            if pilot.used > _MUCH_OF_A_BUDGET
            else (
                "Give `initvals` near the posterior, narrow vague priors, write a hierarchy in its "
                "other form (centred or not), or give the solver a `vjp`"
            )
        )
        message = (
            "The pilot may not have found the whole posterior, so the estimates may be wrong by "
            f"far more than their errors. In its last trial, {route.warning or 'time ran out'}. "
            f"{remedy}."
        )
        return [diagnostic(SearchWarning, message)]
    if route.trial.correlation <= _UNMOVED or pilot.tuning.moves is not None:
        return []
    message = (
        "The kernel hardly moved the pilot's particles, so they may have collapsed. Give the "
        "solver a `vjp`, use standard normal priors, or pass another `kernel`."
    )
    return [diagnostic(CollapseWarning, message)]


def check_stability(pilot: Pilot, survey: Survey) -> list[Diagnostic]:
    """The pilot's start is near the limit, so refining one direction should keep its posterior."""
    lattice = pilot.target.lattice
    if lattice.directions == 1 or pilot.tuning.start is not None:
        return []
    for direction in range(lattice.directions):
        line = [survey.start, *survey.axis(direction, 0)]
        evidence = np.cumsum([survey.samples[index][:, 0].mean() for index in line])
        if abs(evidence[-1]) < _VANISHED * evidence[0]:
            message = (
                f"The posterior vanishes at index {line[-1]}, so the solver may be unstable when "
                f"only direction {direction} is refined. Use an implicit scheme, or let one "
                "direction refine all steps together."
            )
            return [diagnostic(ConvergenceWarning, message)]
    return []


def check_reach(pilot: Pilot, forecast: Forecast) -> list[Diagnostic]:
    if pilot.scheme.index_set is not None or not forecast.is_blind(pilot.target.lattice):
        return []
    message = (
        f"{pilot.scheme.limits} allow no finer index than the start in some direction, so the "
        "bias of stopping there is unknown. Raise `limits`, or set `finest` if that is the aim."
    )
    return [diagnostic(BiasWarning, message)]


def check_timing(
    lattice: Lattice, start: Index, solve_seconds: dict[Index, float]
) -> list[Diagnostic]:
    for direction, declared in enumerate(lattice.cost_rate):
        line = (step(start, direction, levels) for levels in range(len(solve_seconds)))
        seconds = [solve_seconds[index] for index in line if index in solve_seconds]
        if len(seconds) < 3 or seconds[-1] < _TIMED_SECONDS or not seconds[-3]:
            continue
        timed = math.log2(seconds[-1] / seconds[-3]) / 2
        # The cheapest solve may be all start-up, which hides the growth of those near it.
        settled = seconds[-3] > max(_TIMED_SECONDS, _BEYOND_START_UP * min(seconds))
        slower = timed < declared - _RATE_SLACK and settled
        if timed > declared + _RATE_SLACK or slower:
            message = (
                f"In direction {direction} the solver's time grows at the rate {timed:.1f}, but "
                f"`cost_rate` is {declared:g}. The estimates stay right; correct it on the "
                "Resolution to get them sooner."
            )
            return [diagnostic(CostRateWarning, message)]
    return []


def check_precision(
    pilot: Pilot, survey: Survey, scales: np.ndarray, rounding: float
) -> list[Diagnostic]:
    samples = list(survey.samples.values())[1:]
    sizes = [math.sqrt(np.mean((sample / scales) ** 2, axis=0).sum()) for sample in samples]
    if not pilot.tally.single_precision or not sizes or max(sizes) > _SWAMPED * rounding:
        return []
    message = (
        "The model or its solver works in float32, whose rounding swamps the increments between "
        "resolutions. Use float64 for the solver's output and for `pytensor.config.floatX`."
    )
    return [diagnostic(PrecisionWarning, message)]
