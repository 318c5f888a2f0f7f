"""Settles the rates that a plan uses, from those declared and those that the pilot measures."""

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import ConvergenceWarning
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.decay import LEAST_LEAD, Decay, fit_decay, slope
from pymc_mismc._planning.forecast import Slopes
from pymc_mismc._planning.ladder import not_converging
from pymc_mismc._planning.survey import DEPTH, Survey
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.reference import Reference

# A variance rate below this is no convergence at all.
_NO_DECAY = 0.25
# A plan relies on this share of what cancellation gains.
_TRUSTED_GAIN = 0.75
# A mean shows its own rate only if its square is this share of the mean square.
_CLEAR_MEAN = 1 / 8


def choose_rates(
    pilot: Pilot, survey: Survey, reference: Reference, scales: np.ndarray, rounding: float
) -> tuple[Slopes, list[Diagnostic]]:
    lattice, scheme = pilot.target.lattice, pilot.scheme
    fits, biases = zip(
        *(_measure(pilot, survey, d, scales, rounding) for d in range(lattice.directions)),
        strict=True,
    )
    found, endless = np.array([fit.rate for fit in fits]), lattice.finest is None
    if endless and found.min() < _NO_DECAY and scheme.index_set is None:
        raise not_converging(lattice, survey.start, survey.axis(int(found.argmin()), DEPTH)[-1])
    variance, bias = np.maximum(found, _NO_DECAY), np.maximum(biases, _NO_DECAY / 2)
    wrong = (found < _NO_DECAY) | [not fit.as_declared for fit in fits]
    cancelled = reference.antithetic or reference.recentred
    faster = cancelled and scheme.index_probabilities == "pilot"
    if lattice.variance_rate:
        # Cancellation speeds the decay up, perhaps only near the start. Shares made for a rate
        # below 2 * declared - cost keep a finite variance even if it falls back to the declared.
        declared = np.array(lattice.variance_rate)
        fastest = declared + _TRUSTED_GAIN * np.maximum(declared - lattice.cost_rate, 0) * faster
        variance = np.where(wrong, variance, np.clip(variance, declared, fastest))
    elif faster:
        variance = np.maximum(
            _TRUSTED_GAIN * variance, np.minimum(variance, np.add(lattice.cost_rate, LEAST_LEAD))
        )
    if lattice.bias_rate:
        bias = np.where(wrong, bias, np.maximum(lattice.bias_rate, variance / 2 * cancelled))
    message = ""
    if endless and wrong.any():
        message = (
            f"The increments do not shrink as they should: their variance falls at the rate "
            f"{np.round(found, 2).tolist()}. Check that a higher index refines the solver, and "
            "correct or omit `variance_rate`."
        )
    elif endless and any(fit.fading for fit in fits):
        message = (
            "The increments shrink ever more slowly, so the model may not converge, and the bias "
            "cannot be estimated. Each step of the index must about halve the solver's step size: "
            "use `2**index` cells, and not `index`. Or set `finest`."
        )
    slopes = Slopes(tuple(variance.tolist()), tuple(bias.tolist()))
    return slopes, [diagnostic(ConvergenceWarning, message)] if message else []


def _measure(
    pilot: Pilot, survey: Survey, direction: int, scales: np.ndarray, rounding: float
) -> tuple[Decay, float]:
    """The variance's decay and the bias's rate. A slow start may pass, so it is looked beyond."""
    for extra in range(DEPTH + 1):
        survey.measure(axis := survey.axis(direction, extra))
        samples, steps = [finite(survey.samples[i]) / scales for i in axis], DEPTH + min(extra, 1)
        squares = np.array([np.mean(sample**2, axis=0).sum() for sample in samples])
        fit = fit_decay(pilot.target.lattice, direction, squares, steps, rounding, survey.grows)
        if fit.regular:
            break
    means = np.array([np.sum(sample.mean(axis=0) ** 2) for sample in samples[-steps:]])
    clear = len(axis) > 1 and all(means > np.maximum(_CLEAR_MEAN * squares[-steps:], rounding**2))
    return fit, min(max(slope(means), fit.rate) / 2, fit.rate) if clear else fit.rate / 2
