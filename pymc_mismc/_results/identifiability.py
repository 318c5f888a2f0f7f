"""What the data determined, from draws of the prior and of the posterior.

An entry's *normal score* is the standard normal quantile of its place in its prior. Scores have
a variance under any prior, and do not change with the units or under a monotone map. For a normal
prior they are the standardised value, and for a log-normal one the standardised log.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

# The scores at which the prior's quantiles are taken. Closer ones would have noisier slopes.
_KNOTS = np.linspace(-3.0, 3.0, 25)
# Quantiles that part more slowly than this, in nats for each unit of score, may do so by chance.
_HEAVY_GROWTH = 0.2
# A combination that keeps less of its prior variance is fixed.
FIXED = 0.1
# One that keeps more is free.
FREE = 0.5
# A posterior piles up if this share of it is within a tenth of the median's distance from the
# bound. A half-normal has 5%, and a normal whose mode is two sds inside has 1%.
_PILED_SHARE = 0.035
# That must be so many times the prior's share, or the data had no part in it.
_PILED_GAIN = 1.5
# With fewer independent draws for each entry, noise would look like a fixed combination.
_DRAWS_PER_ENTRY = 4
# A longer name would not be read.
_MOST_TERMS = 5
# A term below this share of the largest is left out of a name.
_SMALLEST_TERM = 0.15


@dataclass(frozen=True)
class Comparison:
    """Draws by entry of the free variables. `ends` has the rows lower and upper, or infinities."""

    labels: list[str]
    prior: np.ndarray
    posterior: np.ndarray
    ends: np.ndarray


def normal_scores(draws: Comparison) -> tuple[np.ndarray, np.ndarray]:
    """Those of the prior's draws and of the posterior's."""
    both = np.vstack([draws.prior, draws.posterior])
    for column, (low, high) in zip(both.T, draws.ends.T, strict=True):
        line = _on_the_line(column, low, high)
        column[:] = _scores(line, np.sort(line[: len(draws.prior)]))
    return both[: len(draws.prior)], both[len(draws.prior) :]


def _on_the_line(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Near a bound, scores are much nearer to linear in the log of the distance."""
    if np.isinf([low, high]).all():
        return values
    above, below = (np.log(np.clip(gap, 1e-300, 1e300)) for gap in (values - low, high - values))
    return np.isfinite(low) * above - np.isfinite(high) * below


def _scores(values: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """By the sorted draws of the `prior`, and extrapolated beyond. Ties share their mean rank."""
    knots = np.unique(prior[(special.ndtr(_KNOTS) * len(prior)).astype(int)])
    if len(knots) < 2:
        return np.sign(values - knots[0])
    ranks = np.searchsorted(prior, knots, "left") + np.searchsorted(prior, knots, "right")
    scores = special.ndtri(ranks / (2 * len(prior)))
    beyond = _beyond(values, knots, scores) - _beyond(-values, -knots[::-1], -scores[::-1])
    return np.interp(values, knots, scores) + beyond


def _beyond(values: np.ndarray, knots: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """The scores' excess over the last knot's. In a heavy tail, quantiles part geometrically."""
    first, middle, last = (np.interp(scores[-1] - back, scores, knots) for back in (2, 1, 0))
    excess = np.maximum(values - last, 0) / (last - middle)
    if first == middle or (growth := np.log((last - middle) / (middle - first))) < _HEAVY_GROWTH:
        return excess
    return np.log1p(-np.expm1(-growth) * excess) / growth


def contraction(prior: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """From scores. NaN for an entry that is constant under the prior."""
    variance = prior.var(axis=0)
    return 1 - posterior.var(axis=0) / np.where(variance > 0, variance, np.nan)


def at_bound(draws: Comparison) -> np.ndarray:
    piled = np.zeros(len(draws.labels), bool)
    for end in draws.ends:
        own = np.isfinite(end)
        before, after = (np.abs(part[:, own] - end[own]) for part in (draws.prior, draws.posterior))
        near = np.median(after, axis=0) / 10
        share = np.mean(after <= near, axis=0)
        piled[own] |= share > np.maximum(_PILED_SHARE, _PILED_GAIN * np.mean(before <= near, 0))
    return piled


def combinations(
    labels: list[str], prior: np.ndarray, posterior: np.ndarray
) -> tuple[dict[str, float], dict[str, float]]:
    """From scores: the fixed linear combinations and the free ones, by name, with contractions.

    They span the generalised eigenvectors of the two covariances at either end of the spectrum.
    """
    own, size = contraction(prior, posterior), len(np.unique(posterior.sum(axis=1)))
    kept = np.sort(np.argsort(-own)[: min(np.isfinite(own).sum(), size // _DRAWS_PER_ENTRY)])
    if not len(kept):
        return {}, {}
    # The ridge serves entries with an exact relation, such as those of a simplex.
    before, after = (
        np.atleast_2d(np.cov(part[:, kept].T)) + 1e-9 * np.eye(len(kept))
        for part in (prior, posterior)
    )
    shares, vectors = linalg.eigh(after, before)
    # Marchenko and Pastur's law: how far down noise alone spreads the eigenvalues.
    noise = ((1 - np.sqrt(len(kept) / size)) / (1 + np.sqrt(len(kept) / len(prior)))) ** 2
    names, found = [labels[column] for column in kept], []
    for chosen, order in [(shares < FIXED * noise, -1), (shares > FREE * noise, 1)]:
        rows = _simplest_basis(vectors[:, chosen].T)
        removed = 1 - np.sum(rows @ after * rows, axis=1) / np.sum(rows @ before * rows, axis=1)
        found.append(
            {_name(rows[n], names): float(removed[n]) for n in np.argsort(order * removed)}
        )
    return found[0], found[1]


def _simplest_basis(rows: np.ndarray) -> np.ndarray:
    """Of the same span, with an entry in each row that no other row has."""
    if not len(rows):
        return rows
    rows = linalg.qr(rows.T, mode="economic")[0].T
    return np.linalg.solve(rows[:, linalg.qr(rows, mode="r", pivoting=True)[1][: len(rows)]], rows)


def _name(row: np.ndarray, names: list[str]) -> str:
    sizes = np.abs(row) / np.abs(row).max()
    columns = np.sort(np.argsort(-sizes)[: min(np.sum(sizes >= _SMALLEST_TERM), _MOST_TERMS)])
    text = ""
    for column in columns:
        sign = " + " if row[column] * row[columns[0]] > 0 else " − "
        text += sign + f"{sizes[column]:.1f} ".removeprefix("1.0 ") + names[column]
    return text[3:] + " + …" * int(np.sum(sizes >= _SMALLEST_TERM) > _MOST_TERMS)
