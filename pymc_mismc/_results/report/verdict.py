"""The report's opening words."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_mismc._core.diagnostic import Diagnostic
from pymc_mismc._results.identifiability import FIXED, FREE

# These leave the estimates and their errors right.
HARMLESS = {
    "CostRateWarning": "Correct `cost_rate` on the Resolution. Only speed suffers.",
    "GraphWarning": "None is needed. Only speed suffers.",
    "IndexSetWarning": "Use `TotalDegree`, or `sample_rmismc`. Only speed suffers.",
    "ParallelWarning": "Make the solver picklable, or give it a `workdir`.",
    "SolverFailureWarning": "None if those points are impossible. Otherwise mend the solver.",
    "ToleranceWarning": "Allow more time or work, or use a larger index set.",
}
SERIOUS = {
    "BiasWarning": "Raise `limits`.",
    "CollapseWarning": "Use more particles or temperatures, or give the solver a `vjp`.",
    "ConvergenceWarning": "Check that the solver converges, set `finest`, or use `sample_mismc`.",
    "EvidenceWarning": "Use more particles, or a higher `start_index`.",
    "HeavyTailWarning": "Estimate a bounded function of that quantity.",
    "HeavyWeightWarning": "Use more particles, or give `initvals` near the posterior.",
    "MissedMassWarning": "Give `initvals` near the posterior, and make a new plan.",
    "PrecisionWarning": "Use float64, or a less extreme prior.",
    "RareIndexWarning": "Use more particles, or a higher `start_index`.",
    "ResolutionWarning": "Use this package's own functions for predictions.",
    "SearchWarning": "Give `initvals`, a larger budget, narrower priors or a `vjp`.",
    "UnfinishedWarning": "Look again when the run has got further.",
}
# In posterior sds: an error of the means that no reader would mind.
_SMALL_ERROR = 0.1
# The 95% bands of a model that fits hold at least this share of the data, less its noise.
_LEAST_COVERED = 0.9
# Neighbouring residuals are alike if their correlation exceeds this, and three of its errors.
_PATTERN = 0.3
_NAMED = 5


@dataclass(frozen=True)
class Verdict:
    """`tone` is "good", "fair" or "bad"."""

    tone: str
    headline: str
    findings: list[str]


@dataclass(frozen=True)
class Fit:
    """One observed variable's residuals, in predictive sds, and the share within the 95% band."""

    name: str
    residuals: np.ndarray
    covered: float


def judge(
    diagnostics: list[Diagnostic], table: pd.DataFrame, identified: pd.DataFrame, fits: list[Fit]
) -> Verdict:
    error = float((table["mcse"] / table["sd"].where(table["sd"] > 0)).max())
    findings = [f"The largest Monte Carlo error of a mean is {error:.2g} of its posterior sd."]
    findings = findings * bool(np.isfinite(error)) + _learnt(identified)
    misfits = [text for fit in fits for text in _misfits(fit)]
    findings += misfits or ["The data lie within the model's predictions."] * bool(fits)
    if any(found.category not in HARMLESS for found in diagnostics):
        headline = "Do not rely on these numbers yet: they may be wrong by more than their errors."
        return Verdict("bad", headline, findings)
    if misfits:
        return Verdict("fair", "The run is sound, but the model may not fit the data.", findings)
    if error > _SMALL_ERROR:
        return Verdict("fair", "The run is sound, but too short for precise numbers.", findings)
    return Verdict("good", "The run passed its checks.", findings)


def _learnt(identified: pd.DataFrame) -> list[str]:
    left, labels = 1 - identified["contraction"].to_numpy(), identified.index
    found = [f"The data determine {np.sum(left < FIXED):,} of {len(left):,} parameters well."]
    if joint := [name for name in identified.attrs["fixed"] if name not in labels]:
        found.append(f"They fix these combinations: {_listed(joint)}.")
    if vague := [labels[row] for row in np.argsort(-left)[: np.sum(left > FREE)]]:
        found.append(f"Taken singly, they say little of {_listed(vague)}.")
    if (piled := identified["at_bound"].to_numpy()).any():
        found.append(
            f"The posterior piles up at a bound of the prior for {_listed(list(labels[piled]))}."
        )
    return found


def _misfits(fit: Fit) -> list[str]:
    found, count = [], len(residuals := fit.residuals)
    if fit.covered < _LEAST_COVERED - 2 * np.sqrt(0.05 / count):
        found.append(f"Only {fit.covered:.0%} of the data {fit.name} lie in their 95% bands.")
    # Residuals far within the noise are no misfit, however smooth they are.
    alike = residuals[1:] @ residuals[:-1] / max(residuals @ residuals, count)
    if alike > max(_PATTERN, 3 / np.sqrt(count)):
        found.append(f"The residuals of {fit.name} have a pattern: neighbours err alike.")
    return found


def _listed(labels: list[str]) -> str:
    return "; ".join(labels[:_NAMED]) + f" and {len(labels) - _NAMED:,} more" * (
        len(labels) > _NAMED
    )
