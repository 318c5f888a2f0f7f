"""Judges a finished run by its own particles: their drift, their weights and their evidence."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.errors import HeavyWeightWarning, MissedMassWarning
from pymc_mismc._core.lattice import Index
from pymc_mismc._results.outcome import Outcome
from pymc_mismc._results.replicates import ENOUGH_BATCHES
from pymc_mismc._smc.checks import RunCheck, Tail, weight_tail

# In standard errors. At 4, about one healthy run in 300 would be warned of.
_WORRYING_DRIFT = 4.5
# The start's log Z may lie this many of its errors below the pilot's bound.
_ERRORS = 4.0
# And this many nats more, as a small run's errors are themselves noisy.
_NATS = 0.5
_STALE_PLAN = "If the data have changed since `plan` was made, it does not fit: make a new one. "
_REMEDY = (
    "Try another seed, give `initvals` near the posterior, or leave `path`, `temperatures`, "
    "`kernel` and `moves` to the pilot."
)


@dataclass(frozen=True)
class Trust:
    attributes: dict[str, float]
    diagnostics: list[Diagnostic]


def judge_run(outcome: Outcome, check: RunCheck, planned: bool) -> Trust:
    """A run that was `planned` in another call may have other data than its pilot."""
    findings, found = outcome.findings, []
    remedy = _STALE_PLAN * planned + _REMEDY
    if check.drift > _WORRYING_DRIFT:
        message = (
            f"Markov moves carry the run's particles away, by {check.drift:.0f} standard errors, "
            f"so they miss part of the posterior and the estimates are unreliable. {remedy}"
        )
        found.append(diagnostic(MissedMassWarning, message))
    elif not planned and _falls_short(outcome):
        message = (
            f"The run's evidence lies below the bound of {findings.log_z_bound:.5g} that the pilot "
            f"proved, so it misses part of the posterior and is unreliable. {remedy}"
        )
        found.append(diagnostic(MissedMassWarning, message))
    tail = _tail(outcome, findings.base)
    if tail.heavy:
        message = (
            f"The weights are heavy-tailed (Pareto k = {tail.shape:.2g}), so a few particles "
            f"decide the estimates, and their errors may be far too small. {remedy}"
        )
        found.append(diagnostic(HeavyWeightWarning, message))
    return Trust({"drift": check.drift, "pareto_k": tail.shape}, found)


def _falls_short(outcome: Outcome) -> bool:
    findings, totals = outcome.findings, outcome.ratio.totals
    if findings.base not in outcome.indices:
        return False
    row = outcome.indices.index(findings.base)
    with np.errstate(all="ignore"):
        share = abs(totals.means[row, 0])
        error = np.sqrt(totals.scatter[row, 0]) / share
        log_z = outcome.ratio.log_z + np.log(share)
    enough = outcome.replicates.batches[row] >= ENOUGH_BATCHES
    return bool(enough and log_z + _ERRORS * error + _NATS < findings.log_z_bound)


def _tail(outcome: Outcome, index: Index) -> Tail:
    """Of the particles' weights, or of whole batches' where moves tie a batch together."""
    parts = [increment for increment in outcome.increments if increment.index == index]
    weights = [np.empty(0)]
    for part in parts:
        scales = np.exp(part.log_scales - outcome.log_scale)
        if outcome.findings.path.moves:
            weights.append(scales * part.sums[:, 0])
        else:
            kept = max(np.bincount(part.kept_batches, minlength=1).max(), 1)
            weights.append(scales[part.kept_batches] * part.kept_weights * kept)
    return weight_tail(np.concatenate(weights))
