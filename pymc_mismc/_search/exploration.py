"""Gathers candidates by two means that fail in different ways.

Climbing finds narrow peaks at any scale, and is misled by density. Tempering from the prior
finds mass, and stalls where it has to cross many orders of magnitude. Each then starts from
the other's results, for as long as peaks that matter keep turning up.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._search.candidates import (
    NEGLIGIBLE_LOG_SHARE,
    Candidate,
    blend_of,
    for_sobol,
    is_lost,
    weigh,
)
from pymc_mismc._search.context import Search
from pymc_mismc._search.fitting import Sample, weighted_sample
from pymc_mismc._search.peaks import Peaks, climb
from pymc_mismc._search.starts import given_starts, scattered_starts
from pymc_mismc._search.surface import Surface
from pymc_mismc._search.swarm import with_swarm
from pymc_mismc._search.tempering import Snapshot, Tempered, temper
from pymc_mismc._smc.gaussian import fit_to_particles
from pymc_mismc._smc.latent_kernels import Rotation
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.particles import systematic_resample
from pymc_mismc._smc.proposal import Proposal
from pymc_mismc._smc.reference import Reference

# The rough run is small, since its particles only say where to look.
_ROUGH_DRAWS = 256
# Its moves at each stage.
_ROUGH_MOVES = 2
# It ends after this many stages, wherever it is.
_ROUGH_STAGES = 40
# Or at this share of a budget.
_ROUGH_SHARE = 0.3
# With fewer particles, tempering would collapse.
_FEWEST_DRAWS = 32
# In many dimensions they hold at most this many numbers.
_ROUGH_NUMBERS = 2**16
# With fewer climbs, one poor start would decide.
_FEWEST_STARTS = 3
# More seldom find anything new.
_MOST_STARTS = 18
# A climb costs more with each dimension, so there are about this over the dimension.
_START_BUDGET = 150
# With fewer draws for each dimension, their correlations are mostly noise.
_DRAWS_PER_DIMENSION = 3
# With so many peaks, however slight, the main one may have been missed.
RUGGED = 3
# If peaks still turn up after this many waves of climbs, they are endless.
_WAVES = 6
# Likewise with more serious peaks than this.
_MOST_PEAKS = 64


@dataclass(frozen=True)
class Exploration:
    """If `endless`, peaks kept turning up. `snapshots` cover the prior, solved at `tempered_at`."""

    peaks: Peaks
    others: tuple[Candidate, ...]
    tempered_at: Index
    snapshots: tuple[Snapshot, ...] = ()
    endless: bool = False

    @property
    def candidates(self) -> tuple[Candidate, ...]:
        return (*self.peaks.found, *self.peaks.passed, *self.others)

    @property
    def bound(self) -> float:
        """Log Z is at least this."""
        return max((candidate.bound for candidate in self.candidates), default=-np.inf)

    @property
    def log_mass(self) -> float:
        return max((candidate.log_mass for candidate in self.candidates), default=-np.inf)

    def serious_peaks(self) -> list[int]:
        least = self.log_mass + NEGLIGIBLE_LOG_SHARE
        return [n for n, peak in enumerate(self.peaks.found) if peak.log_mass > least]

    def joined(self, other: "Exploration") -> "Exploration":
        """The candidates for the larger of two posteriors at each point."""
        peaks = Peaks(self.peaks.found + other.peaks.found, self.peaks.passed + other.peaks.passed)
        return replace(self, peaks=peaks, others=self.others + other.others)

    def proposal(self) -> Proposal:
        return blend_of(self.candidates)


def explore(search: Search, index: Index, rough_run: Tempered | None = None) -> Exploration | None:
    """None if the likelihood was zero wherever it was tried. A `rough_run` may have run already."""
    surface = Surface(search, index)
    count = int(
        np.clip(_START_BUDGET // search.target.dimension(index), _FEWEST_STARTS, _MOST_STARTS)
    )
    count = max(int(count * search.effort), _FEWEST_STARTS)
    starts = [given_starts(surface), scattered_starts(surface, count)]
    found = Exploration(with_swarm(surface, climb(surface, np.vstack(starts), Peaks())), (), index)
    rough_draws = np.clip(
        _ROUGH_NUMBERS // search.target.dimension(index), _FEWEST_DRAWS, _ROUGH_DRAWS
    )
    rough_run = rough_run or temper_roughly(search, index, int(rough_draws), _ROUGH_STAGES)
    if rough_run is not None:
        sample = weighted_sample(rough_run.population.particles.positions, rough_run.weights)
        others = (weigh(surface, _fit_to_draws(surface, sample)),)
        found = replace(found, others=others, snapshots=rough_run.snapshots)
        found = _with_unexplained_peaks(surface, found, sample.points, count)
    return found if np.isfinite(found.log_mass) else None


def carry_over(
    search: Search, index: Index, earlier: Exploration, proposal: Proposal
) -> Exploration | None:
    """The candidates of a similar posterior, climbed and weighed again at this index."""
    surface = Surface(search, index)
    ranked = sorted(earlier.peaks.found, key=lambda peak: -peak.log_mass)
    # A peak that was slight there may be the main one here.
    kept = ranked[: len(earlier.serious_peaks()) + _FEWEST_STARTS]
    peaks = climb(surface, [peak.mode for peak in kept if peak.mode is not None], Peaks())
    found = replace(earlier, peaks=peaks, others=(weigh(surface, proposal),))
    return found if np.isfinite(found.log_mass) else None


def temper_roughly(search: Search, index: Index, count: int, stages: int) -> Tempered | None:
    """Hasty tempering from the prior, which ends after so many stages wherever it is."""
    return temper(
        search.rng,
        search.coupling(Reference(index), index),
        search.at_most(count, index),
        kernels=[Rotation(may_use_gradients=False)],
        moves=_ROUGH_MOVES,
        give_up=lambda done: done >= stages or search.used > _ROUGH_SHARE,
    )


def _fit_to_draws(surface: Surface, sample: Sample) -> Proposal:
    if sample.size > _DRAWS_PER_DIMENSION * sample.points.shape[1]:
        return for_sobol(fit_mixture(sample.points, sample.weights))
    rows = systematic_resample(surface.search.rng, sample.weights[None], len(sample.weights))
    return fit_to_particles(
        sample.points[rows], None, surface.search.target.gaussian(surface.index)
    )


def _with_unexplained_peaks(
    surface: Surface, found: Exploration, rough_draws: np.ndarray, count: int
) -> Exploration:
    """Climb from the rough draws that lie farthest from all known peaks, until nothing is new."""
    for wave in range(_WAVES):
        if surface.search.used > _ROUGH_SHARE and found.peaks.found:
            return found
        known = len(found.peaks.found)
        nearness = np.full(len(rough_draws), -np.inf)
        for peak in found.peaks.found:
            assert peak.mode is not None
            nearness = np.maximum(
                nearness, -np.sum(peak.mode.standardise(rough_draws) ** 2, axis=1)
            )
        distinct = np.unique(nearness + 1e-9 * rough_draws.sum(axis=1), return_index=True)[1]
        # Once there are several peaks there may be many, and the prior is searched again too.
        several = known >= RUGGED or len(found.serious_peaks()) > 1
        starts = rough_draws[distinct[: count if several else -(-count // 3)]]
        if several:
            fresh = surface.search.target.draw_prior(surface.search.rng, surface.index, count)
            starts = np.vstack([starts, fresh])
        found = replace(found, peaks=climb(surface, starts, found.peaks))
        serious = found.serious_peaks()
        # Ripples on a hill that their fit covers are no news.
        new = [found.peaks.found[number] for number in serious if number >= known]
        if not any(is_lost(peak, found.others[0].proposal, found.log_mass) for peak in new):
            return found
        if len(serious) > _MOST_PEAKS or wave == _WAVES - 1:
            break
    return replace(found, endless=True)
