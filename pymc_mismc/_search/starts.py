"""Where to climb from.

Over nearly all of a vague prior the likelihood can be flat, so that neither slopes nor
tempering lead anywhere. A vague prior is one that is wide beside the true value, so its draws
are also shrunk towards zero, by every order of magnitude.
"""

import numpy as np

from pymc_mismc._search.surface import Surface

# The points of a cloud. More find smaller regions, and each is an evaluation.
_CLOUD = 512
# A shrunk value loses up to this many powers of ten.
_DECADES = 14.0
# Or it lands within about this many of 1, where most people's units put it.
_DECADES_ABOUT_ONE = 1.5
# The nats of log density that a vague prior loses for each nat of shrinking. A flat one loses 1.
_VAGUE_SLOPE = 2.2
# One that loses this many nats more is not vague, and its solver is spared such arguments.
_VAGUE_SLACK = 3.0


def given_starts(surface: Surface) -> np.ndarray:
    """The prior's centre, and that with each of the user's `initvals`."""
    target, index, centre = surface.search.target, surface.index, surface.prior.mean[None]
    present, points = target.values(index, centre), [centre]
    for initvals in surface.search.initvals:
        values = {name: np.array(present[name], float) for name in initvals}
        for name, given in initvals.items():
            # A variable that grows is given at the coarsest index.
            values[name][tuple(slice(size) for size in (1, *given.shape))] = given
        points.append(target.place(index, centre, values))
    # Further starts are of no use at an index where a variable has grown.
    if (further := surface.search.starts) is not None and further.shape[1] == centre.shape[1]:
        points.append(further)
    return np.concatenate(points)


def scattered_starts(surface: Surface, count: int) -> np.ndarray:
    """A third each: draws from the prior, shrunk draws, and the highest of a large cloud."""
    search, share = surface.search, -(-count // 3)
    # A cloud says little in many dimensions.
    size = max(
        search.size(min(_CLOUD, 32 * _CLOUD // surface.prior.dimension), surface.index), count
    )
    draws = search.target.draw_prior(search.rng, surface.index, size)
    cloud = shrunk_draws(surface, draws)
    log_posteriors = surface.log_posteriors(cloud)
    alive = cloud[np.isfinite(log_posteriors)]
    return np.vstack([cloud[np.argsort(-log_posteriors)[:share]], draws[:share], alive[-share:]])


def shrunk_draws(surface: Surface, draws: np.ndarray) -> np.ndarray:
    """The draws, with every variable whose prior is vague moved towards zero."""
    target, index, rng, count = surface.search.target, surface.index, surface.search.rng, len(draws)
    common, kind = rng.uniform(0, _DECADES, count), rng.integers(3, size=count)
    points, log_prior = draws, target.log_prior(index, draws)
    # Children first: a scale cannot shrink while what it scales is still large.
    for name, values in reversed(target.values(index, draws).items()):
        flat = values.reshape(count, -1).astype(float)
        with np.errstate(all="ignore"):
            to_one = np.log10(np.abs(flat)) + rng.normal(0, _DECADES_ABOUT_ONE, flat.shape)
            own = rng.uniform(0, _DECADES, (count, 1))
            decades = np.choose(kind[:, None], [common[:, None], own, np.fmax(to_one, 0)])
            moved = target.place(index, points, {name: (flat * 10**-decades).reshape(values.shape)})
            moved = np.where(np.isfinite(moved), moved, points)
            density = target.log_prior(index, moved)
            allowed = _VAGUE_SLOPE * np.log(10) * decades.sum(axis=1) + _VAGUE_SLACK
            vague = density > log_prior - allowed
        points, log_prior = (
            np.where(vague[:, None], moved, points),
            np.where(vague, density, log_prior),
        )
    return points
