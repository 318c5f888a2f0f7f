"""Fits convergence rates to increments measured along lines of indices."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_mismc._core.lattice import Index
from pymc_mismc._planning.findings import Findings
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.increment import Increment

_RESAMPLES = 200


@dataclass(frozen=True, eq=False)
class Rates:
    """How fast increments shrink, and solves grow dearer, per step of the index, in powers of 2.

    Attributes
    ----------
    bias, variance, cost : ndarray
        The paper's s, β and γ, one per direction, along each axis. The cost is timed.
    bias_error, variance_error, cost_error : ndarray
        Their standard errors, from sampling noise and from the scatter around the line.
    mixed_bias, mixed_variance, mixed_bias_error, mixed_variance_error : float
        The same along the diagonal, per step in one direction. They equal the mean of the
        per-direction rates if the model has the mixed regularity that the method needs.
        NaN for a scalar resolution.
    table : pandas.DataFrame
        A row per `index` and `line`, with the size of the increment's `mean`, its `variance`
        per particle, and the `seconds` of one solve. The first two combine the evidence and
        the quantities, each in units of its posterior sd.
    """

    bias: np.ndarray
    variance: np.ndarray
    cost: np.ndarray
    bias_error: np.ndarray
    variance_error: np.ndarray
    cost_error: np.ndarray
    mixed_bias: float
    mixed_variance: float
    mixed_bias_error: float
    mixed_variance_error: float
    table: pd.DataFrame

    def __repr__(self) -> str:
        columns = {}
        for name in ("bias", "variance", "cost"):
            rates = [*getattr(self, name), getattr(self, f"mixed_{name}", np.nan)]
            errors = [*getattr(self, f"{name}_error"), getattr(self, f"mixed_{name}_error", np.nan)]
            columns[name] = [
                "" if np.isnan(rate) else f"{rate:.2f} ± {error:.2f}"
                for rate, error in zip(rates, errors, strict=True)
            ]
        rows = [*(f"direction {n}" for n in range(len(self.bias))), "mixed"]
        return pd.DataFrame(columns, rows).iloc[: len(rows) - (len(self.bias) == 1)].to_string()


def fit_rates(
    rng: np.random.Generator,
    findings: Findings,
    lines: Mapping[str, Sequence[Index]],
    increments: Mapping[Index, Sequence[Increment]],
) -> Rates:
    """`lines` has each axis in order, and then perhaps "mixed". All indices have equal batches."""
    samples = {index: _batches(findings, parts) for index, parts in increments.items()}
    count, size = len(samples[findings.start]), increments[findings.start][0].size
    resamples = [np.arange(count), *rng.integers(count, size=(_RESAMPLES, count))]
    rows: list[tuple[object, ...]] = []
    fits = []
    for name, line in lines.items():
        steps = np.sum(line, axis=1)
        # Axes: resample, then the mean and the variance, then the index.
        moments = np.array([[_moments(samples[i][r], size) for i in line] for r in resamples]).mT
        seconds = [_solve_seconds(findings, index, increments[index]) for index in line]
        bias, variance = (_slope(steps, moments[:, column]) for column in (0, 1))
        fits.append([bias, variance, _slope(-steps, np.array([seconds]))])
        labels = map(findings.lattice.label, line)
        rows += zip(labels, [name] * len(line), *moments[0], seconds, strict=True)
    directions = findings.lattice.directions
    rates, errors = np.array(fits[:directions]).T
    mixed = np.array(fits[directions][:2]) if "mixed" in lines else np.full((2, 2), np.nan)
    table = pd.DataFrame(rows, columns=["index", "line", "mean", "variance", "seconds"])
    return Rates(*rates, *errors, *mixed.T.ravel().tolist(), table)  # type: ignore[call-arg]


def _batches(findings: Findings, parts: Sequence[Increment]) -> np.ndarray:
    scales = np.exp(np.concatenate([part.log_scales for part in parts]) - findings.log_z)
    sums = np.concatenate([part.sums[:, : len(findings.scales)] for part in parts])
    estimated = np.repeat(
        [True, *(q.estimated for q in findings.quantities)],
        [1, *(q.size for q in findings.quantities)],
    )
    return finite(sums * scales[:, None] / findings.scales)[:, estimated]


def _moments(batches: np.ndarray, size: int) -> tuple[float, float]:
    variance = batches.var(axis=0, ddof=1).sum()
    noise = variance / len(batches)
    # Noise inflates a squared mean, and would pass for a slower rate.
    square = max(np.sum(batches.mean(axis=0) ** 2) - noise, noise / 4)
    return float(np.sqrt(square)), float(variance * size)


def _solve_seconds(findings: Findings, index: Index, parts: Sequence[Increment]) -> float:
    seconds = sum(part.tally.solver_seconds for part in parts) or sum(
        part.seconds for part in parts
    )
    return seconds * findings.lattice.solve_cost(index) / sum(part.tally.work for part in parts)


def _slope(steps: np.ndarray, values: np.ndarray) -> tuple[float, float]:
    """The rate of decay of the first row of `values`, whose other rows are its resamples."""
    if len(steps) < 2:
        return np.nan, np.nan
    logs, centred = np.log2(np.maximum(values, 1e-300)), steps - steps.mean()
    slopes = logs @ centred / (centred @ centred)
    residuals = logs[0] - logs[0].mean() - slopes[0] * centred
    scatter = residuals @ residuals / max(len(steps) - 2, 1) / (centred @ centred)
    return float(-slopes[0]), float(np.sqrt(slopes.var() + scatter))
