"""The loop's first solves: from the prior, and where that teaches little, from climbs."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.focus import focus_on
from pymc_mismc._planning.finer_levels import look_finer
from pymc_mismc._planning.gauss_newton import find_peaks
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._planning.levels import counts_for, fitted_indices
from pymc_mismc._planning.populations import on_emulator
from pymc_mismc._planning.reuse import open_pools
from pymc_mismc._search.candidates import Candidate, with_tails
from pymc_mismc._search.exploration import Exploration
from pymc_mismc._search.peaks import Peaks, climb
from pymc_mismc._search.starts import given_starts, scattered_starts, shrunk_draws
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.proposal import draw

# With more coordinates than this, draws from the prior teach less than derivatives do.
_MANY_COORDINATES = 12
# Then the first batch has only so many.
_MANY_FIRST = 28
# With this many archived solves for each coordinate, a fit replaces the real climbs.
_STOCK_PER_COORDINATE = 8
# The fits that close in on its peaks. Each takes time, and no solve.
_ARCHIVE_FITS = 2
# Under a vague prior, so many more climbs start at all scales.
_SCATTERED_STARTS = 12
# Few people mean an input of this size if its prior also allows one below 1.
_HUGE = 300.0
# Where hardly any point works, so many batches are tried.
_MOST_BATCHES = 7


@dataclass(frozen=True)
class Beginning:
    """The power to begin at, and any peaks that were climbed with real solves."""

    power: float
    peaks: Exploration | None


def first_batch(known: Knowledge, size: int) -> Beginning | None:
    """None if too few points work to fit anything."""
    pilot, peaks = known.pilot, None
    many = known.dimension > _MANY_COORDINATES or pilot.target.grows()
    for _ in range(_MOST_BATCHES):
        points, shrunk = _from_prior(known, min(size, _MANY_FIRST) if many else size)
        known.batches.append(points)
        # The start goes first, so that a broken solver is reported where it is cheapest to repeat.
        known.solve({known.start: points})
        vague = _is_vague(known, known.recall(known.start, points)[:, 0], shrunk)
        _await_finer(known, points)
        look_finer(known, points)
        known.solve({})
        points = np.concatenate(known.batches)
        log_likelihoods = known.recall(known.start, points)[:, 0]
        enough = np.isfinite(log_likelihoods).sum() >= max(len(known.batches[0]) // 6, 4)
        if vague or enough or not pilot.can_pay(known.start, len(points)):
            break
    open_pools(known)
    if many and not vague and enough and known.stock >= _STOCK_PER_COORDINATE * points.shape[1]:
        _focus(known, points, log_likelihoods)
        if peaks := _climb_emulator(known):
            return Beginning(1.0, peaks)
    if (vague or many) and (peaks := _climb(known, vague)) is not None:
        points = draw(pilot.rng, peaks.proposal(), 3 * size)
        points = points[np.isfinite(pilot.target.log_prior(known.start, points))]
        points = points[: size - min(sum(_finer_counts(known, size).values()), size // 4)]
        known.batches.append(points)
        _await_finer(known, points)
        known.solve({known.start: points})
        log_likelihoods = known.recall(known.start, points)[:, 0]
    if np.isfinite(log_likelihoods).sum() < 4:
        return None
    gap = _focus(known, points, log_likelihoods)
    return Beginning(1.0 if peaks else 2 / max(gap, 2), peaks)


def _focus(known: Knowledge, points: np.ndarray, log_likelihoods: np.ndarray) -> float:
    """Focus the first fit on the better points. Returns how far a typical one is below the best."""
    # Most of the prior may give a placeholder, or blow up, and so say nothing of the scale.
    order = np.argsort(-log_likelihoods)[: np.isfinite(log_likelihoods).sum()]
    gaps = log_likelihoods[order[0]] - log_likelihoods[order]
    gaps = gaps[gaps <= 1e3 * (1 + gaps[3])]
    known.refocus(points[order[: max(len(gaps) // 3, 2)]])
    return float(np.median(gaps))


def _from_prior(known: Knowledge, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws, the prior's centre, the user's `initvals` and draws at smaller scales, with a mask."""
    pilot, surface = known.pilot, Surface(known.pilot, known.start)
    given = given_starts(surface)
    draws = pilot.target.draw_prior(pilot.rng, known.start, max(count - len(given), count // 2))
    count = len(draws) - max(len(draws) // 6, 1)
    shrunk = shrunk_draws(surface, draws[count:])
    points = np.vstack([draws[:count], given, shrunk])
    moved = np.zeros(len(points), bool)
    moved[-len(shrunk) :] = (shrunk != draws[count:]).any(axis=1)
    possible = np.isfinite(pilot.target.log_prior(known.start, points))
    return points[possible], moved[possible]


def _finer_counts(known: Knowledge, size: int) -> dict[Index, int]:
    """A small budget keeps its finer solves for the posterior, and an archive has some."""
    if not known.pilot.can_pay(known.start, 2 * size) or known.stock >= size:
        return {}
    counts = counts_for(known, fitted_indices(known), {}, 1, 5 * size // 6)
    return {index: count for index, count in counts.items() if index != known.start}


def _await_finer(known: Knowledge, points: np.ndarray) -> None:
    known.waiting += [(i, points[:count]) for i, count in _finer_counts(known, len(points)).items()]


def _is_vague(known: Knowledge, log_likelihoods: np.ndarray, shrunk: np.ndarray) -> bool:
    """Whether the posterior may lie at a scale that the prior's draws never reach.

    It may if smaller values do far better, or if an op's input is huge and could as well be tiny.
    """
    if shrunk.all() or not shrunk.any() or not known.pilot.can_pay(known.start, 2 * len(shrunk)):
        return False
    usual = np.maximum(log_likelihoods[~shrunk], -1e300)
    solves = [own[known.start] for own in known.table.values() if known.start in own]
    sizes = [np.abs(list(own.inputs.values())) for own in solves]
    huge = any(((np.median(s, axis=0) > _HUGE) & (s.min(axis=0) < 1)).any() for s in sizes)
    bar = usual.max() + (usual.max() - np.median(usual)) / 2 + 3
    return huge or bool(log_likelihoods[shrunk].max() > bar)


def _climb_emulator(known: Knowledge) -> Exploration | None:
    """A fit to archived solves takes the solver's place."""
    starts, peaks = known.best_points(), None
    for _ in range(_ARCHIVE_FITS):
        emulator = known.fit()
        surface = Surface(on_emulator(known.pilot, emulator), emulator.index)
        if not (found := climb(surface, np.vstack([given_starts(surface), starts]), Peaks())).found:
            break
        peaks = Exploration(found, (), emulator.index)
        free = emulator.view(known.pilot.target, emulator.index)
        draws = draw(known.pilot.rng, peaks.proposal(), 32)
        known.foci |= focus_on(free, known.start, draws[np.isfinite(surface.log_posteriors(draws))])
    return peaks


def _climb(known: Knowledge, vague: bool) -> Exploration | None:
    """From the prior's centre, any `initvals` and the two best solves."""
    known.pilot.announce("climbing to the posterior")
    surface, found = Surface(known.recorded(), known.start), []
    starts = [given_starts(surface), known.best_points()[:2]]
    starts += [scattered_starts(surface, _SCATTERED_STARTS)] if vague else []
    for peak, log_posterior in find_peaks(surface, np.vstack(starts), known.jacobians):
        log_mass = log_posterior + peak.log_volume + peak.dimension / 2 * np.log(2 * np.pi)
        draws = peak.mean[None], np.array([log_posterior]), np.array([log_mass])
        found.append(Candidate(with_tails(peak), log_mass, -np.inf, *draws, peak, log_posterior))
    return Exploration(Peaks(tuple(found)), (), known.start) if found else None
