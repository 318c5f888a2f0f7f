"""Fits a `Conditional` to weighted points, given its drivers."""

from collections.abc import Sequence

import numpy as np

from pymc_mismc._search.regression import fit_log_spread, nested_regression, unseen_residuals
from pymc_mismc._search.whitening import fit_whitening
from pymc_mismc._smc.conditional import Conditional, Series, term_degrees
from pymc_mismc._smc.mixture import (
    Mixture,
    fit_ellipsoid,
    fit_mixture,
    tail_for,
    widened,
)
from pymc_mismc._smc.particles import effective_size
from pymc_mismc._smc.proposal import blend

MOST_DRIVERS = 3
# The degree of the means' series, by the number of drivers. More terms fit more noise.
_DEGREES = (6, 5, 3)
# That of the links.
_LINK_DEGREES = (4, 3, 2)
# That of the spreads.
_SPREAD_DEGREES = (4, 3, 2)
# Links are fitted if each term has this many points.
_POINTS_PER_TERM = 4
# And if a round takes at most this many flops.
_LINK_FLOPS = 2e9
_ROUNDS = 3
# A prior sd, in whitened units. It leaves a trend to the linear terms, which go on in the tails.
_WIDE_SD = 30.0
# That of a link.
_LINK_SD = 0.5
# That of a log spread.
_SPREAD_SD = 0.5
# A polynomial's prior sd falls by this factor with each degree.
_DECAY = 0.5
# This share of the drivers is drawn wider, which finds and then covers long tails.
_WIDE_SHARE = 0.12
# By this factor.
_WIDENING = 2.8
# Its own tails are light, which spares solvers absurd arguments.
_WIDE_TAIL = 0.1
# The law given the drivers does not depend on theirs, so rare drivers may count for more.
_LARGEST_BOOST = 12.0
_HEAD_POINTS = 1000


def fit_conditional(
    points: np.ndarray,
    weights: np.ndarray,
    size: float,
    drivers: Sequence[int],
    guide: np.ndarray | None,
) -> Conditional:
    """The weights sum to one, and are worth `size` independent points."""
    others = np.setdiff1d(np.arange(points.shape[1]), drivers)
    own, count = points[:, list(drivers)], len(drivers)
    rows = slice(None, None, -(-len(points) // _HEAD_POINTS))
    core = fit_mixture(own[rows], weights[rows])
    wide = widened(Mixture(np.ones(1), (fit_ellipsoid(own, weights),), _WIDE_TAIL), _WIDENING)
    head = blend([1 - _WIDE_SHARE, _WIDE_SHARE], [core, wide])
    log_density = core.log_density(own)
    rarity = np.minimum((weights @ log_density - log_density) / 2, np.log(_LARGEST_BOOST))
    boosted = weights * np.exp(np.maximum(rarity, 0))
    # However it is weighted, no point tells more than one independent point would.
    counts = np.minimum(boosted * size, 1.0)
    boosted, size = counts / counts.sum(), min(counts.sum(), effective_size(counts))

    centre = weights @ own
    series = Series(centre, np.sqrt(weights @ (own - centre) ** 2) + 1e-150, _DEGREES[count - 1])
    terms, rest = series.terms(own), points[:, others]
    weighted = boosted[:, None] * terms
    projection = np.linalg.pinv(terms.T @ weighted, 1e-10, hermitian=True) @ weighted.T
    residuals = rest - terms @ (projection @ rest)
    linked = _linked_terms(count, len(others), len(points), size)
    whitening = fit_whitening(
        residuals, boosted, size, guide, others, weights @ rest, exact=linked > 0
    )
    fits = _fit_coordinates(whitening.standardise(rest), counts, terms, count, linked)
    tail = tail_for(points.shape[1])
    return Conditional(np.array(drivers), others, head, series, whitening, *fits, tail)


def _terms_up_to(drivers: int, degree: int) -> int:
    return 1 + drivers + len(term_degrees(drivers, degree))


def _linked_terms(drivers: int, others: int, points: int, size: float) -> int:
    """How many terms each link can afford; 0 for no links."""
    sizes = [_terms_up_to(drivers, n) for n in range(_LINK_DEGREES[drivers - 1], 0, -1)]
    for terms in (*sizes, 1):
        width = terms * others
        if width * _POINTS_PER_TERM <= size and points * width**2 * others <= _LINK_FLOPS:
            return terms
    return 0


def _fit_coordinates(
    white: np.ndarray, counts: np.ndarray, terms: np.ndarray, drivers: int, linked: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each coordinate's mean and spread in turn, each weighting the points for the other."""
    count, width, linear = white.shape[1], terms.shape[1], 1 + drivers
    means, log_spreads = np.zeros((2, width, count))
    links = np.zeros((count if linked else 0, linked, count if linked else 0))
    decay = _DECAY ** np.maximum(term_degrees(drivers, _DEGREES[drivers - 1]).sum(axis=1) - 2, 0)
    link_sds = _LINK_SD * np.append(np.full(drivers, _DECAY**2), decay)[: max(linked - 1, 0)]
    spread_terms = terms[:, : _terms_up_to(drivers, _SPREAD_DEGREES[drivers - 1])]
    spread_sds = np.append(np.full(linear, _WIDE_SD), _SPREAD_SD * decay)[: spread_terms.shape[1]]
    sizes = np.sqrt(counts @ white**2 / counts.sum())
    log_spread = np.zeros(len(terms))
    for j in range(count):
        values, parents = white[:, j], white[:, : j * bool(linked)]
        varying = (terms[:, 1:linked, None] * parents[:, None]).reshape(len(terms), -1)
        design = np.hstack([terms[:, :linear], parents, terms[:, linear:], varying])
        always = linear + parents.shape[1]
        sds = [
            np.full(always, _WIDE_SD * sizes[j]),
            sizes[j] * decay,
            link_sds.repeat(parents.shape[1]),
        ]
        # The spreads of the coordinate before are the first guess at this one's.
        for _ in range(_ROUNDS - (j > 0)):
            precisions = counts * np.exp(-2 * log_spread)
            fitted, factor = nested_regression(design, values, precisions, np.hstack(sds), always)
            residuals = unseen_residuals(design, values, precisions, fitted, factor)
            found = fit_log_spread(spread_terms, residuals, counts, spread_sds, linear)
            log_spread = spread_terms[:, : len(found)] @ found
        log_spreads[: len(found), j] = found
        fitted = np.pad(fitted, (0, design.shape[1] - len(fitted)))
        plain, shared, bent, varied = np.split(fitted, [linear, always, always + width - linear])
        means[:, j] = np.append(plain, bent)
        if linked and j:
            links[j, :, :j] = np.append(shared, varied).reshape(linked, j)
    return means, links, log_spreads
