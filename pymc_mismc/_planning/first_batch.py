"""The loop's first solves, and the look at finer levels for what the coarse one hides."""

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.focus import focus_on
from pymc_mismc._emulation.table import replaying
from pymc_mismc._planning.gauss_newton import find_peaks
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._planning.levels import can_solve, counts_for, fitted_indices, may_start_at
from pymc_mismc._search.candidates import Candidate, with_tails
from pymc_mismc._search.exploration import Exploration
from pymc_mismc._search.peaks import Peaks
from pymc_mismc._search.starts import given_starts, scattered_starts, shrunk_draws
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.proposal import draw

# With more coordinates than this, draws from the prior teach less than derivatives do.
MANY_COORDINATES = 12
_CLIMBS = 3
# Few people mean an input of this size if its prior also allows one below 1.
_HUGE = 300.0
# Poor points are solved again at up to this many times the cost, and as many levels as that takes
# at a cost rate of 1. More probes find smaller regions that only finer levels have.
_PROBE_COST, _PROBES = 16, 12
# Where hardly any point works, so many further batches are tried.
_RETRIES = 6


def first_batch(known: Knowledge, size: int) -> tuple[float, Exploration | None] | None:
    """The power to begin at, and any peaks that were climbed. None if too few points work."""
    pilot, peaks = known.pilot, None
    for _ in range(1 + _RETRIES):
        points, shrunk = _from_prior(known, size)
        log_likelihoods = _solve(known, points)
        vague = _is_vague(known, points, log_likelihoods, shrunk)
        log_likelihoods = look_finer(known, points, log_likelihoods, _PROBES)
        points = np.concatenate(known.batches)
        log_likelihoods = known.recall(known.start, points)[:, 0]
        alive = np.isfinite(log_likelihoods)
        if vague or alive.sum() >= max(size // 4, 4) or not pilot.can_pay(known.start, len(points)):
            break
    if alive.sum() < 4 and not vague:
        return None
    if vague or points.shape[1] > MANY_COORDINATES:
        peaks = _climb(known, points[np.argsort(-log_likelihoods)[: _CLIMBS - 1]], vague)
    if peaks is not None:
        points = draw(pilot.rng, peaks.proposal(), 4 * size)
        points = points[np.isfinite(pilot.target.log_prior(known.start, points))][: 3 * size // 2]
        log_likelihoods = _solve(known, points)
        alive = np.isfinite(log_likelihoods)
    if not alive.any():
        return None
    # Most of the prior may give a placeholder, or blow up, and so say nothing of the scale.
    order = np.argsort(-log_likelihoods)[: alive.sum()]
    gaps = log_likelihoods[order[0]] - log_likelihoods[order]
    gaps = gaps[gaps <= 1e3 * (1 + gaps[:4].max())]
    best = points[order[: max(len(gaps) // 3, 2)]]
    known.foci = focus_on(replaying(pilot.target, known.table, known.start), known.start, best)
    return 1.0 if peaks else float(2 / max(np.median(gaps), 2)), peaks


def look_finer(
    known: Knowledge, points: np.ndarray, log_likelihoods: np.ndarray, most: int
) -> np.ndarray:
    """Solve the worst points again a few levels up, and raise the start if that lifts them.

    Failures that the very next level mends are left to retries, unless they are many.
    """
    lattice, start = known.pilot.target.lattice, known.start
    levels = [i for i in dict.fromkeys(lattice.refine(start, n) for n in range(1, 5)) if i != start]
    cost, failed = lattice.solve_cost, np.isinf(log_likelihoods)
    levels = [i for i in levels if cost(i) <= _PROBE_COST * cost(start) or i == levels[0]]
    levels = [i for i in levels if can_solve(known, i) and known.pilot.can_pay(i, 2 * min(most, 4))]
    if not levels:
        return log_likelihoods
    poor = np.flatnonzero(failed | (log_likelihoods <= np.median(log_likelihoods)) * (most > 2))
    rows = poor[np.argsort(~failed[poor], kind="stable")[:most]]
    while not known.pilot.can_pay(levels[-1], 2 * len(rows)):
        rows = rows[:-1]
    bars = np.quantile(np.maximum(log_likelihoods, -1e300), [0.25, 0.65], method="lower")

    def lifted(index: Index, rows: np.ndarray) -> np.ndarray:
        finer = known.solve({index: points[rows]})[index][:, 0] if len(rows) else np.empty(0)
        gained = finer > np.maximum(log_likelihoods[rows], -1e300) * 0.5 + bars[1] * 0.5 + 3
        return rows[np.where(failed[rows], finer > bars[0], gained & (finer > bars[1]))]

    if not len(rows := lifted(levels[-1], rows)):
        return log_likelihoods
    enough = next((i for i in levels[:-1] if len(lifted(i, rows)) > len(rows) / 2), levels[-1])
    known.retries |= enough == levels[0] and failed[rows].any() and known.pilot.budget.work == np.inf
    if len(rows) >= (max(most // 2, 3) if known.retries and enough == levels[0] else 2):
        return raise_start(known, enough, points, log_likelihoods)
    return log_likelihoods


def raise_start(
    known: Knowledge, index: Index, points: np.ndarray, log_likelihoods: np.ndarray
) -> np.ndarray:
    """The points' log-likelihoods at the start, which is this index if that is allowed."""
    if not may_start_at(known, index) or not known.pilot.can_pay(index, len(points)):
        return log_likelihoods
    known.start = index
    known.solve({index: points[np.isinf(known.recall(index, points)[:, 0])]})
    return known.recall(index, points)[:, 0]


def _from_prior(known: Knowledge, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws, the prior's centre, the user's `initvals`, and draws at smaller scales, with a mask."""
    pilot, surface = known.pilot, Surface(known.pilot, known.start)
    many = pilot.target.dimension(known.start) > MANY_COORDINATES
    count = min(size, 2 * _PROBES) if many else 3 * size // 2
    draws = pilot.target.draw_prior(pilot.rng, known.start, count + count // 5)
    shrunk = shrunk_draws(surface, draws[count:]) if count // 5 else draws[:0]
    points = np.vstack([draws[:count], given_starts(surface), shrunk])
    moved = np.append(np.zeros(len(points) - len(shrunk), bool), (shrunk != draws[count:]).any(axis=1))
    possible = np.isfinite(pilot.target.log_prior(known.start, points))
    return points[possible], moved[possible]


def _is_vague(
    known: Knowledge, points: np.ndarray, log_likelihoods: np.ndarray, shrunk: np.ndarray
) -> bool:
    """Whether the posterior may lie at a scale that the prior's draws never reach.

    It may if smaller values do far better, or if an op's input is huge and could as well be tiny.
    """
    if not shrunk.any() or not known.pilot.can_pay(known.start, 2 * len(points)):
        return False
    middle, best = np.quantile(np.maximum(log_likelihoods[~shrunk], -1e300), [0.5, 1], method="lower")
    sizes = [np.abs(list(own[known.start].inputs.values())) for own in known.table.values() if known.start in own]
    huge = any(((np.median(s, axis=0) > _HUGE) & (s.min(axis=0) < 1)).any() for s in sizes)
    return huge or bool(log_likelihoods[shrunk].max() > best + 3 + (best - middle) / 2)


def _solve(known: Knowledge, points: np.ndarray) -> np.ndarray:
    # A small budget keeps its finer solves for the posterior.
    indices = fitted_indices(known)[: None if known.pilot.can_pay(known.start, 2 * len(points)) else 1]
    counts = counts_for(known, indices, len(points), {}, 1)
    known.batches.append(points)
    solved = known.solve({index: points[:count] for index, count in counts.items()})
    return solved[known.start][:, 0] if solved else np.empty(0)


def _climb(known: Knowledge, starts: np.ndarray, vague: bool) -> Exploration | None:
    surface, found = Surface(known.recorded(), known.start), []
    known.pilot.announce("climbing to the posterior")
    if any(box.link for box in known.pilot.target.boxes):
        return None
    if vague:
        starts = np.vstack([scattered_starts(surface, 4 * _CLIMBS), starts])
    for peak, height in find_peaks(surface, np.vstack([given_starts(surface), starts])):
        log_mass = height + peak.log_volume + peak.dimension / 2 * np.log(2 * np.pi)
        draws = peak.mean[None], np.array([height]), np.array([log_mass])
        found.append(Candidate(with_tails(peak), log_mass, -np.inf, *draws, peak, height))
    return Exploration(Peaks(tuple(found)), (), known.start) if found else None
