"""Asks finer solvers about a posterior that was found with a coarse one."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._search.context import Search, is_costly
from pymc_mismc._search.exploration import Exploration
from pymc_mismc._search.tempering import Snapshot, Tempered
from pymc_mismc._smc.particles import Particles, scaled, take
from pymc_mismc._smc.reference import Reference

# More points measure a gap better, and each takes a finer solve.
_GAP_PROBES = 48
# Their number where points are cheap.
_CHEAP_GAP_PROBES = 512
# Points that are solved again from the rough run's first stage, which is the prior.
_PRIOR_PROBES = 96
# And from each later one.
_LATER_PROBES = 32
# Later stages than this hold little that the posterior lacks.
_STAGES = 4
# A region is unseen if it has this share of a stage's true weight.
_UNSEEN_SHARE = 0.04
# And this many nats less by the coarse solver.
_SURPRISE = 3.0
# Or if that share of the prior's draws each overtake this share of the others.
_OVERTAKEN_SHARE = 0.3
# Changes are capped, so that their exponentials stay numbers.
_LARGEST_EXPONENT = 50.0
# In nats. Where the log-likelihood changes by more, two levels are nothing alike.
_LARGE_CHANGE = 2.0


@dataclass(frozen=True)
class Gap:
    """How a finer likelihood differs on a posterior.

    `size` is the root mean square of ``L_finer / L - 1``, and `distance` the median size of its
    log. `changed` is the share of the posterior where they are nothing alike, as in a funnel's
    neck. The finer posterior has that mass elsewhere, where the coarser one's fit may not reach.
    """

    size: float = 0.0
    distance: float = 0.0
    changed: float = 0.0


def measure_gap(search: Search, run: Tempered, finer: Index) -> Gap:
    cheap = not is_costly(search.target, finer) and not search.target.grows(
        run.coupling.index, finer
    )
    count = search.at_most(_CHEAP_GAP_PROBES if cheap else _GAP_PROBES, finer)
    particles = run.subsample(search.rng, count)
    change = _log_likelihood(search, particles, run.coupling.index, finer)
    change -= particles.log_likelihoods[0]
    size = np.sqrt(np.mean(np.expm1(np.minimum(change, _LARGEST_EXPONENT)) ** 2))
    changed = np.mean(np.isfinite(change) & (np.abs(change) > _LARGE_CHANGE))
    return Gap(float(size), float(np.median(np.minimum(np.abs(change), 1e300))), float(changed))


def level_with_unseen_mode(
    search: Search, exploration: Exploration, finer: Sequence[Index]
) -> Index | None:
    """Where to explore again, if the last of `finer` favours regions that the rough run dropped.

    Following a posterior up the levels keeps only the modes that it has. So the rough run's early
    particles, which still cover the prior, are solved again.
    """
    tempered_at = exploration.tempered_at
    search.announce(f"looking for other modes at index {search.target.lattice.label(finer[-1])}")
    for number, snapshot in enumerate(exploration.snapshots[:_STAGES]):
        held = len(snapshot.particles.positions)
        count = min(search.at_most(_LATER_PROBES if number else _PRIOR_PROBES, finer[-1]), held)
        particles = take(snapshot.particles, search.rng.choice(held, count, replace=False))
        truth = _log_likelihood(search, particles, tempered_at, finer[-1])
        if _misses(snapshot, particles, particles.log_likelihoods[0], truth):
            for index in finer[:-1]:
                seen = _log_likelihood(search, particles, tempered_at, index)
                if not _misses(snapshot, particles, seen, truth):
                    return index
            return finer[-1]
    return None


def overtaking(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """A mask of the prior draws whose log-likelihood a finer solver lifts past many others'."""
    passed = np.mean((fine[:, None] > coarse + _SURPRISE) & (coarse[:, None] <= coarse), axis=1)
    return (passed > _OVERTAKEN_SHARE) & (fine > np.median(fine)) & (coarse <= np.median(coarse))


def _log_likelihood(search: Search, particles: Particles, index: Index, finer: Index) -> np.ndarray:
    positions = search.target.draw_prior(
        search.rng, finer, len(particles.positions), (index, particles.positions)
    )
    return search.coupling(Reference(finer), finer).evaluate(positions).log_likelihoods[0]


def _misses(snapshot: Snapshot, particles: Particles, seen: np.ndarray, truth: np.ndarray) -> bool:
    """Whether much of the next stage's true weight is on particles that `seen` rates too low."""
    drawn = snapshot.temperature * particles.log_likelihoods[0] if snapshot.temperature else 0.0
    true, believed = (scaled(snapshot.following * values - drawn)[0] for values in (truth, seen))
    if not true.any():
        return False
    if not snapshot.temperature and overtaking(seen, truth).mean() > _UNSEEN_SHARE:
        return True
    true, believed = true / true.sum(), believed / max(believed.sum(), 1e-300)
    return bool(true[true > np.exp(_SURPRISE) * believed].sum() > _UNSEEN_SHARE)
