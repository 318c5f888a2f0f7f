"""Gathers a round's increments into estimates, errors and a guess at the bias."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index, extrapolation, horizon
from pymc_mismc._planning.findings import Findings, remainder_margin
from pymc_mismc._planning.rounds import Round
from pymc_mismc._results.ratio import Ratio, ratio_estimate
from pymc_mismc._results.replicates import ENOUGH_BATCHES, Replicates
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.increment import Increment, Task

# The default Z_min, as a share of the pilot's evidence.
_FLOOR_SHARE = 1e-3
_ENOUGH_PARTICLES = 32
_RARE_BATCHES = 3.0


@dataclass(frozen=True)
class Outcome:
    """`bias` guesses, for log Z and each mean, the estimate less its value in the limit.

    It is NaN if no increment was measured in some direction. `indices` are those of the rows of
    `replicates`, and `possible` all that might have been drawn.
    """

    findings: Findings
    possible: tuple[Index, ...]
    increments: tuple[Increment, ...]
    indices: tuple[Index, ...]
    replicates: Replicates
    batch_scales: np.ndarray  # on the scale exp(log_scale)
    log_scale: float
    log_z_min: float
    sums: np.ndarray
    ratio: Ratio
    bias: np.ndarray

    def tally(self, index: Index | None = None) -> Tally:
        total = Tally()
        for increment in self.increments:
            if index in (None, increment.index):
                total.add(increment.tally)
        return total


def gather(
    entry: Round, finished: Mapping[Task, Increment], log_z_min: float | None, randomized: bool
) -> Outcome:
    findings, expected = entry.findings, {i: row for i, row in entry.expected.items() if row[0]}
    # The tasks' order fixes the rounding.
    increments = [finished[task] for task in entry.tasks]
    if log_z_min is None:
        log_z_min = findings.log_z + math.log(_FLOOR_SHARE)
    visited = {increment.index for increment in increments}
    indices = tuple(sorted(visited, key=lambda index: (sum(index), index)))
    counts = [len(increment.log_scales) for increment in increments]
    rows = np.repeat([indices.index(increment.index) for increment in increments], counts)
    sizes = np.repeat([increment.size for increment in increments], counts)
    reliable = is_reliable(rows, sizes)

    start, rate = findings.start, findings.forecast.bias_rate
    # Corrected increments are tiny up to the last level that the pilot tested, so it alone
    # tells of those beyond, however few particles it has.
    tested = findings.forecast.indices if findings.path.fitted_levels else ()
    anchors = [
        n
        for n, index in enumerate(indices)
        if reliable[n] or index in tested or max(np.subtract(index, start)) < 2
    ]
    absent = [index for index in _rarest(expected) if index not in visited]
    undrawn = np.zeros(len(indices))
    if anchors:
        undrawn[anchors] = extrapolation([indices[n] for n in anchors], absent, start, rate).sum(
            axis=0
        )
        undrawn *= remainder_margin(rate) ** 2 if tested else 1.0
    replicates = Replicates(
        rows,
        sizes,
        np.array([expected[index][0] for index in indices]),
        np.array([expected[index][1] for index in indices]),
        undrawn,
        sum(quotas.draws for quotas in entry.quotas),
    )
    log_scales = np.concatenate([increment.log_scales for increment in increments])
    log_scale = float(log_scales.max()) if np.isfinite(log_scales).any() else 0.0
    scales = np.exp(log_scales - log_scale)
    with np.errstate(invalid="ignore"):
        sums = np.concatenate([increment.sums for increment in increments]) * scales[:, None]
    ratio = ratio_estimate(replicates, sums, findings.centre, log_scale, log_z_min)

    # Where the run saw too little, as beyond a small index set, the pilot's survey stands in.
    pilot = findings.forecast.means.copy()
    with np.errstate(invalid="ignore", over="ignore"):
        pilot[:, 1:] -= (ratio.mean - findings.centre) * pilot[:, :1]
        means = dict(zip(findings.forecast.indices, pilot.copy(), strict=True))
        seen = {indices[n]: ratio.totals.means[n] for n in np.flatnonzero(reliable)}
        # The survey used the same particles throughout, so its error decays with the index too.
        if both := [index for index in seen if index in means and index != start]:
            errors = np.array([means[index] - seen[index] for index in both])
            pilot -= extrapolation(both, findings.forecast.indices, start, rate) @ errors
        means = dict(zip(findings.forecast.indices, pilot, strict=True)) | seen
        beyond = [i for i in horizon(start, findings.highest, rate) if i not in expected]
        weights = extrapolation(list(means), beyond, start, rate).sum(axis=0)
        bias = 0.0 - weights @ np.array(list(means.values()))
        if findings.forecast.bounds_errors and randomized:
            floor = _variance_by_pilot(findings, replicates, indices, ratio)
            variance = np.maximum(ratio.totals.variance, floor)
            ratio = replace(ratio, totals=replace(ratio.totals, variance=variance))
    if findings.forecast.is_blind(findings.lattice):
        bias[:] = np.nan
    return Outcome(
        findings, tuple(expected), tuple(increments), indices, replicates, scales, log_scale,
        log_z_min, sums, ratio, bias,
    )  # fmt: skip


def _variance_by_pilot(
    findings: Findings, replicates: Replicates, indices: Sequence[Index], ratio: Ratio
) -> np.ndarray:
    """With the pilot's test standing in at each index that has too few batches to judge.

    One or two corrected increments can be tiny by luck, and a budget may leave some levels out.
    """
    forecast, start, totals = findings.forecast, findings.start, ratio.totals
    few = replicates.batches < ENOUGH_BATCHES
    own = totals.scatter + totals.chance
    if start in indices:
        row = indices.index(start)
        own[row] = np.maximum(own[row], forecast.rare / replicates.particles[row])
    variance = own[~few].sum(axis=0)
    sparse = [index for index, flag in zip(indices, few, strict=True) if flag]
    variance += (
        1 / replicates.particles[few] @ forecast.variance_matrix(sparse) @ forecast.variances
    )
    absent = [i for i in horizon(start, findings.highest, forecast.bias_rate) if i not in indices]
    return variance + (forecast.mean_matrix(absent).sum(axis=0) @ np.sqrt(forecast.variances)) ** 2


def _rarest(expected: Mapping[Index, np.ndarray]) -> list[Index]:
    """The indices that a run may well miss altogether. Among the others, luck evens out."""
    batches = {index: row[2] for index, row in expected.items()}
    ordered = sorted(batches, key=batches.__getitem__)
    return ordered[: np.searchsorted(np.cumsum([batches[i] for i in ordered]), _RARE_BATCHES)]


def is_reliable(rows: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    return (np.bincount(rows) >= ENOUGH_BATCHES) & (np.bincount(rows, sizes) >= _ENOUGH_PARTICLES)


@dataclass(frozen=True)
class Kept:
    """The stored rows of all increments; `weights` are on the scale exp(log_scale)."""

    values: np.ndarray
    weights: np.ndarray
    batches: np.ndarray
    finest: np.ndarray


def kept_rows(outcome: Outcome) -> Kept:
    increments = outcome.increments
    firsts = np.cumsum([0, *(len(increment.log_scales) for increment in increments[:-1])])
    batches = np.concatenate([i.kept_batches + n for i, n in zip(increments, firsts, strict=True)])
    return Kept(
        np.concatenate([increment.kept_values for increment in increments]),
        np.concatenate([i.kept_weights for i in increments]) * outcome.batch_scales[batches],
        batches,
        np.concatenate([increment.kept_finest for increment in increments]),
    )
