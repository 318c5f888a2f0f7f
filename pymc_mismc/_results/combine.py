"""Combines whole rounds, each with a weight that was fixed before it ran.

Their sums are pooled, and then divided. Each index of each round keeps a row of its own, since the
corrections differ between rounds. The last round's rows come first.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_mismc._planning.rounds import Round
from pymc_mismc._planning.sizing import Measured
from pymc_mismc._results.outcome import Outcome, is_reliable
from pymc_mismc._results.ratio import ratio_estimate
from pymc_mismc._results.replicates import Replicates
from pymc_mismc._smc.coupling import finite


def combine(rounds: Sequence[Round], outcomes: Sequence[Outcome]) -> Outcome:
    if len(outcomes) == 1:
        return outcomes[0]
    parts, weights = outcomes[::-1], np.array([entry.weight for entry in rounds[::-1]])
    last, shares = parts[0], weights / weights.sum()
    log_scale, centre = max(part.log_scale for part in parts), last.findings.centre
    factors = shares * np.exp([part.log_scale - log_scale for part in parts])
    firsts = np.cumsum([0, *(len(part.indices) for part in parts[:-1])])
    rows = [part.replicates.batch_rows + first for part, first in zip(parts, firsts, strict=True)]
    joined = {
        name: np.concatenate([getattr(part.replicates, name) for part in parts])
        for name in ("batch_sizes", "expected", "count_variance", "undrawn")
    }
    replicates = Replicates(np.concatenate(rows), **joined, draws=0)
    sums = np.concatenate([f * _about(centre, p) for f, p in zip(factors, parts, strict=True)])
    ratio = ratio_estimate(replicates, sums, centre, log_scale, last.log_z_min)
    # A round's own variance may rest on its forecast, where it has too few batches to judge.
    variance = np.fmax(ratio.totals.variance, shares**2 @ [p.ratio.totals.variance for p in parts])
    return replace(
        last,
        possible=tuple(dict.fromkeys(index for part in parts for index in part.possible)),
        increments=tuple(increment for part in parts for increment in part.increments),
        indices=tuple(index for part in parts for index in part.indices),
        replicates=replicates,
        batch_scales=np.concatenate(
            [f * p.batch_scales for f, p in zip(factors, parts, strict=True)]
        ),
        log_scale=log_scale,
        sums=sums,
        ratio=replace(ratio, totals=replace(ratio.totals, variance=variance)),
        bias=shares @ [part.bias for part in parts],
    )


def _about(centre: np.ndarray, outcome: Outcome) -> np.ndarray:
    """Its sums, about another centre."""
    ones, firsts, seconds = np.split(outcome.sums, [1, 1 + len(centre)], axis=1)
    shift = outcome.findings.centre - centre
    with np.errstate(invalid="ignore", over="ignore"):
        return np.hstack(
            [ones, firsts + shift * ones, seconds + shift * (2 * firsts + shift * ones)]
        )


def measured(rounds: Sequence[Round], outcomes: Sequence[Outcome], pace: float) -> Measured:
    """What sizes another round. The last one ran at this `pace`, in seconds for a unit of work."""
    whole, last = combine(rounds, outcomes), outcomes[-1]
    replicates, totals, ratio = last.replicates, last.ratio.totals, whole.ratio
    reliable = is_reliable(replicates.batch_rows, replicates.batch_sizes)
    own = finite(totals.scatter + totals.chance * ~reliable[:, None])
    # A few particles may be small by luck. But if they are large, only more of them dilute that.
    rows = np.flatnonzero(reliable | np.any(own > totals.variance / 2, axis=1))
    pilot, indices = last.findings.forecast, [last.indices[row] for row in rows]
    means = np.where(
        reliable[rows, None], totals.means[rows], pilot.mean_matrix(indices) @ pilot.means
    )
    floor = pilot.variance_matrix(indices) @ pilot.variances * ~reliable[rows, None]
    variances = np.maximum(own[rows] * replicates.expected[rows, None], floor)
    forecast = pilot.updated(indices, finite(means), variances)
    estimates, scales = np.append(ratio.log_z, ratio.mean), np.append(1.0, ratio.sd)
    findings = replace(last.findings, forecast=forecast, seconds_per_work=pace)
    return Measured(rounds, estimates, ratio.errors, whole.bias, scales, findings)
