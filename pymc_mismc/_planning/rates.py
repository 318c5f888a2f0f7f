"""Settles the rates that a plan uses, from those declared and those that the pilot measures."""

from typing import Any

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import ConvergenceWarning
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.ladder import not_converging
from pymc_mismc._planning.survey import Slopes, Survey
from pymc_mismc._smc.reference import Reference

# A variance rate below this is no convergence at all.
_NO_DECAY = 0.25
_EXTRA_DEPTH = 3
# A declared rate is believed down to this share of it, or one below it.
_AS_DECLARED = 0.6
# The survey goes deeper unless the variance leads the cost by this much, at this rate or more.
_SAFE_LEAD, _SAFE_RATE = 0.7, 0.5
# Rates that fall, as (below this rate, by this share a step): to look further, and to warn.
_SUSPECT_FALL, _ENDLESS_FALL = (2.5, 0.15), (1.5, 0.05)
# A plan relies on this share of what cancellation gains, and on at least this lead.
_TRUSTED_GAIN, LEAST_LEAD = 0.75, 0.5


def choose_rates(
    pilot: Pilot, survey: Survey, reference: Reference, scales: np.ndarray, rounding: float
) -> tuple[Slopes, list[Diagnostic]]:
    lattice, scheme = pilot.target.lattice, pilot.scheme
    declared = np.array(lattice.variance_rate or np.zeros(lattice.directions))
    doubtful = _least_believable(declared)
    extra = [0] * lattice.directions
    measured = survey.slopes(scales, extra, rounding)
    slowing = False
    # Slow decay near the start may only be pre-asymptotic, so look further before judging.
    for direction, cost_rate in enumerate(lattice.cost_rate):
        enough = max(
            doubtful[direction] if lattice.variance_rate else cost_rate + _SAFE_LEAD, _SAFE_RATE
        )
        steps = survey.local_rates(direction, 0, scales)
        while extra[direction] < _EXTRA_DEPTH and (
            measured.variance[direction] < enough or is_slowing(steps[-2:])
        ):
            extra[direction] += 1
            survey.measure(survey.axis(direction, extra[direction]))
            measured = survey.slopes(scales, extra, rounding)
            steps = survey.local_rates(direction, extra[direction], scales)
        slowing |= len(steps) > 3 and _falls(steps[-4:], *_ENDLESS_FALL)

    found, diagnostics = np.array(measured.variance), []
    endless = lattice.finest is None
    if endless and found.min() < _NO_DECAY and scheme.index_set is None:
        direction = int(found.argmin())
        raise not_converging(lattice, survey.start, survey.axis(direction, extra[direction])[-1])
    variance, bias = np.maximum(found, _NO_DECAY), np.maximum(measured.bias, _NO_DECAY / 2)
    wrong = found < np.maximum(doubtful, _NO_DECAY)
    cancelled = reference.antithetic or reference.recentred
    faster = cancelled and scheme.index_probabilities == "pilot"
    if lattice.variance_rate:
        # Cancellation speeds the decay up, perhaps only near the start. Shares made for a rate
        # below 2 * declared - cost keep a finite variance even if it falls back to the declared.
        fastest = declared + _TRUSTED_GAIN * np.maximum(declared - lattice.cost_rate, 0) * faster
        variance = np.where(wrong, variance, np.clip(variance, declared, fastest))
    elif faster:
        variance = np.maximum(
            _TRUSTED_GAIN * variance, np.minimum(variance, np.add(lattice.cost_rate, LEAST_LEAD))
        )
    if lattice.bias_rate:
        bias = np.where(wrong, bias, np.maximum(lattice.bias_rate, variance / 2 * cancelled))
    if endless and wrong.any():
        message = (
            f"The increments do not shrink as they should: their variance falls at the rate "
            f"{np.round(found, 2).tolist()}. Check that a higher index refines the solver, and "
            "correct or omit `variance_rate`."
        )
        diagnostics.append(diagnostic(ConvergenceWarning, message))
    elif endless and slowing:
        message = (
            "The increments shrink ever more slowly, so the model may not converge, and the bias "
            "cannot be estimated. Each step of the index must about halve the solver's step size: "
            "use `2**index` cells, and not `index`. Or set `finest`."
        )
        diagnostics.append(diagnostic(ConvergenceWarning, message))
    return Slopes(tuple(variance.tolist()), tuple(bias.tolist())), diagnostics


def is_as_declared(rate: float, declared: float) -> bool:
    return bool(rate >= _least_believable(declared))


def is_slowing(rates: np.ndarray) -> bool:
    """Whether successive rates are low and falling, so that deeper levels have to be seen."""
    return _falls(rates, *_SUSPECT_FALL)


def _least_believable(declared: Any) -> Any:
    return np.minimum(_AS_DECLARED * declared, declared - 1)


def _falls(rates: np.ndarray, below: float, by: float) -> bool:
    """Whether each rate is less than the one before by this share, to a positive one `below`."""
    if len(rates) < 2:
        return False
    return bool(0 < rates[-1] < below and np.all(rates[1:] < (1 - by) * rates[:-1]))
