"""The reasons not to trust a result, each with its remedy."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymc_mismc._core import errors
from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.limits import Limits
from pymc_mismc._core.target import quantity_columns
from pymc_mismc._results.outcome import Kept, Outcome
from pymc_mismc._results.replicates import ENOUGH_BATCHES, totals
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.particles import effective_size

_FEWEST_BATCHES = 5
_FEWEST_PARTICLES = 20
# The evidence is within three errors of zero.
_LARGEST_LOG_Z_ERROR = 1 / 3
# Increments from this many levels above the start are tested for growth.
_LATE_DEPTH = 4
# They grow if one is this many times the first two.
_GROWN = 3.0
# In sds. A smaller one is not worth a warning.
_NOTICEABLE = 0.05
# The same for an index with few batches, whose mean is noisy.
_NOTICEABLE_IF_NOISY = 0.5
# A mean that is worth more particles than this does not rest on a few weights.
_FEW_EFFECTIVE = 100
# Nor does one that is worth this share of all.
_EFFECTIVE_SHARE = 0.02
# Fewer particles than this say nothing of a tail.
_FEWEST_FOR_TAILS = 200
# An index with fewer batches is rare.
_RARE_BATCHES = 4
# In sds. A rare index that adds less does not dominate.
_LARGE = 0.25
# Nor do rare indices with less than this share of the variance.
_DOMINANT = 0.75
# A tail is heavy above this Hill's index. At 0.5 the variance ends.
_HEAVY_TAIL_INDEX = 0.65
# The top shares of the weight, in each of which the index must be that high.
_TAIL_SHARES = (0.1, 0.03)
# The number of largest values whose span is measured.
_LARGEST_FEW = 10
# In nats: their least span. It is small, as tails are oversampled.
_UNALIKE = 0.35


def diagnose(
    outcome: Outcome, kept: Kept, limits: Limits | None, pilot: Tally, made: Tally
) -> list[Diagnostic]:
    """`limits` are given if they, rather than an index set, decided which indices were left out.

    `pilot` has the solves outside the rounds. `made` has the solver's calls in this process
    and its workers, if they were counted.
    """
    checks = [
        _evidence(outcome),
        _collapse(outcome),
        _growth(outcome),
        _rare_index(outcome),
        _few_effective(outcome),
        _cancelled_variance(outcome),
        _tails(outcome, kept),
        _failures(outcome, pilot, made),
        _truncation(outcome, limits),
    ]
    with np.errstate(all="ignore"):
        return [found for check in checks for found in check]


def column_names(outcome: Outcome) -> dict[int, str]:
    """The variable behind each estimated column of the totals."""
    names = {0: "log_z"}
    for quantity, columns in quantity_columns(outcome.findings.quantities).items():
        if quantity.estimated:
            names.update(dict.fromkeys(range(columns.start + 1, columns.stop + 1), quantity.name))
    return names


def _named(outcome: Outcome, mask: np.ndarray) -> Sequence[str]:
    return list(dict.fromkeys(n for column, n in column_names(outcome).items() if mask[column]))


def _evidence(outcome: Outcome) -> Iterator[Diagnostic]:
    ratio = outcome.ratio
    if ratio.floored or ratio.sign <= 0 or ratio.errors[0] > _LARGEST_LOG_Z_ERROR:
        trouble = "on its floor `log_z_min`" if ratio.floored else "within three errors of zero"
        yield diagnostic(
            errors.EvidenceWarning,
            f"The evidence estimate is {trouble}, and it divides every mean, so none can be "
            "trusted. Use more particles or a higher `start_index`"
            + (", or lower `log_z_min` if you set it." if ratio.floored else "."),
        )


def _main_row(outcome: Outcome) -> int:
    """The start's row, unless the solver fails there and a finer index carries the evidence."""
    shares = np.nan_to_num(outcome.ratio.totals.contributions[:, 0])
    return 0 if shares[0] else int(shares.argmax())


def _collapse(outcome: Outcome) -> Iterator[Diagnostic]:
    replicates, row = outcome.replicates, _main_row(outcome)
    parts = [part for part in outcome.increments if part.index == outcome.indices[row]]
    own = replicates.batch_rows == row
    batches = effective_size((outcome.sums[:, 0] * replicates.batch_sizes)[own])
    particles = sum(increment.effective_size for increment in parts)
    if batches < _FEWEST_BATCHES or particles < _FEWEST_PARTICLES:
        yield diagnostic(
            errors.CollapseWarning,
            f"The estimate rests on about {batches:.0f} independent batch(es) and {particles:.0f} "
            "effective particle(s), too few for its errors to be trusted. Use more `particles`; "
            "if there are many already, they have collapsed, so use more `temperatures`.",
        )


def _growth(outcome: Outcome) -> Iterator[Diagnostic]:
    """Along an axis, the finest increments drawn should be far below the first ones."""
    findings = outcome.findings
    if findings.highest is not None:
        return
    offsets = np.subtract(outcome.indices, findings.start)
    standard = np.nan_to_num(outcome.ratio.totals.means / findings.scales)
    sizes = np.abs(standard[:, list(column_names(outcome))]).max(axis=1)
    for direction in range(findings.lattice.directions):
        depth = offsets[:, direction] * (offsets.sum(axis=1) == offsets[:, direction])
        first = sizes[(depth > 0) & (depth < 3)]
        many = outcome.replicates.batches >= ENOUGH_BATCHES
        noticeable = np.where(many, _NOTICEABLE, _NOTICEABLE_IF_NOISY)
        later = (depth >= _LATE_DEPTH) & (
            sizes > np.maximum(_GROWN * first.max(initial=0), noticeable)
        )
        if len(first) and later.any():
            index = findings.lattice.label(outcome.indices[(sizes * later).argmax()])
            yield diagnostic(
                errors.ConvergenceWarning,
                f"The increments do not shrink: the one at index {index} is larger than the first "
                "ones. Check the solver at that index, or raise `start_index` to it.",
            )
            return


def _rare_index(outcome: Outcome) -> Iterator[Diagnostic]:
    parts, replicates = outcome.ratio.totals, outcome.replicates
    large = np.abs(parts.contributions) > _LARGE * outcome.findings.scales
    rare = (replicates.batches < _RARE_BATCHES) & (replicates.count_variance > 0)
    rare &= [index != outcome.findings.start for index in outcome.indices]
    dominant = large & (
        (parts.scatter + parts.chance)[rare].sum(axis=0) > _DOMINANT * parts.variance
    )
    for row in np.flatnonzero(rare):
        if names := _named(outcome, dominant[row]):
            index = outcome.findings.lattice.label(outcome.indices[row])
            yield diagnostic(
                errors.RareIndexWarning,
                f"The rarely drawn index {index} dominates the estimate of {', '.join(names)}. "
                "Use more particles, a higher `start_index`, or a lower `variance_rate`.",
            )
            return


def _few_effective(outcome: Outcome) -> Iterator[Diagnostic]:
    """A single outlier in any increment shows in the error, which is then itself a guess."""
    ratio, particles = outcome.ratio, outcome.replicates.particles.sum()
    worth = (np.maximum(outcome.findings.scales[1:], ratio.sd) / ratio.errors[1:]) ** 2
    few = worth < min(_FEW_EFFECTIVE, _EFFECTIVE_SHARE * particles)
    if names := _named(outcome, np.append(False, few)):
        yield diagnostic(
            errors.HeavyWeightWarning,
            f"For {', '.join(names)}, the {particles:,.0f} particles are worth only about "
            f"{worth[few].min():.0f}, so a few decide the estimate and its error. Use more "
            "particles, a `tolerance` or a higher `start_index`.",
        )


def _cancelled_variance(outcome: Outcome) -> Iterator[Diagnostic]:
    """Only signed weights can make a variance smaller than its own error.

    That happens where a few corrections take away a far mode, which hardly moves the mean.
    """
    ratio, replicates, sums = outcome.ratio, outcome.replicates, outcome.sums
    ones, squares = sums[:, :1], sums[:, 1 + len(ratio.sd) :]
    evidence = replicates.weights @ ones
    residuals = (squares - ones * (replicates.weights @ squares) / evidence) / evidence
    noise = np.sqrt(totals(replicates, residuals).scatter.sum(axis=0))
    lost = noise > np.maximum(ratio.sd, outcome.findings.scales[1:] / 4) ** 2
    if names := _named(outcome, np.append(False, lost)):
        yield diagnostic(
            errors.HeavyWeightWarning,
            f"The sd of {', '.join(names)} may be far off, since a few particles in a distant "
            "tail decide it. Use more particles or a `tolerance`, or quote quantiles instead.",
        )


def _tails(outcome: Outcome, kept: Kept) -> Iterator[Diagnostic]:
    ratio = outcome.ratio
    broken = np.append(False, ~np.isfinite(ratio.mean) & (ratio.sign != 0))
    if names := _named(outcome, broken):
        yield diagnostic(
            errors.HeavyTailWarning,
            f"{', '.join(names)} is NaN or infinite at points of positive posterior weight, so it "
            "has no mean. Correct its formula, or leave it out of `var_names`.",
        )
    own = (outcome.replicates.batch_rows[kept.batches] == _main_row(outcome)) & (kept.weights > 0)
    rows = np.flatnonzero(own)[: 2**22 // max(len(ratio.mean), 256)]
    if len(rows) < _FEWEST_FOR_TAILS:
        return
    weights = kept.weights[rows] * outcome.replicates.weights[kept.batches[rows]]
    heavy = _heavy(np.abs(kept.values[rows] - ratio.mean), weights / weights.sum())
    if names := _named(outcome, np.append(False, heavy)):
        yield diagnostic(
            errors.HeavyTailWarning,
            f"A few particles dominate the mean of {', '.join(names)}: its tails are so heavy that "
            "the mean or its error may not exist. Estimate a bounded function of it, or give it a "
            "prior with lighter tails.",
        )


def _heavy(distances: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """By Hill's estimate of each column's tail index: a variance needs 1/2, and a mean 1."""
    order = np.argsort(-distances, axis=0)
    logs, weights = np.log(np.take_along_axis(distances, order, 0)), weights[order]
    # A rare event or a small distant mode looks heavy too, but its largest values are alike.
    heavy = logs[0] - logs[_LARGEST_FEW] > _UNALIKE
    for share in _TAIL_SHARES:
        tail = np.cumsum(weights, axis=0) <= share
        edge = np.take_along_axis(logs, np.minimum(tail.sum(axis=0), len(logs) - 1)[None], 0)
        heavy &= np.where(tail, weights * (logs - edge), 0).sum(axis=0) > _HEAVY_TAIL_INDEX * share
    return heavy


def _failures(outcome: Outcome, pilot: Tally, made: Tally) -> Iterator[Diagnostic]:
    """All failures are counted, but only one at a plausible point is an example, and a reason."""
    run, total = outcome.tally(), Tally()
    for part in (run, pilot):
        total.add(part)
    if not (example := run.example or pilot.example):
        return
    advice = "If that is not what the model means, make the solver cope or narrow the prior."
    if not run.example:
        advice = "Only the pilot's calls met them, so this needs no action unless it is a surprise."
    effect = f"These points got zero likelihood. {advice}"
    if (fitted := outcome.findings.path.fitted_levels) and fitted.retries:
        effect = (
            "The failures are scattered, or of coarse resolutions alone: a finer one works at the "
            "same points, and stood in. Where that failed too, the likelihood is zero."
        )
    # The tallies lack spare and repeated solves, and `made` lacks those before a checkpoint.
    failures, calls = max(total.failures, made.failures), max(total.calls, made.calls)
    yield diagnostic(
        errors.SolverFailureWarning,
        f"The solver failed, or the log-likelihood was NaN or -inf, in {failures:,} of "
        f"{calls:,} calls, such as at {example}. {effect}",
    )


def _truncation(outcome: Outcome, limits: Limits | None) -> Iterator[Diagnostic]:
    floor = np.maximum(outcome.ratio.errors, 1e-6 * outcome.findings.scales)
    if limits and (names := _named(outcome, np.abs(outcome.bias) > floor)):
        yield diagnostic(
            errors.BiasWarning,
            f"The indices beyond {limits} may bias {', '.join(names)} by more than the standard "
            "error; `summary` shows by how much. Raise `limits`, or any budget.",
        )
