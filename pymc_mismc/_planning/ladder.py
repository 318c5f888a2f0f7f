"""Finds the posterior on the cheapest solver, and follows it up to where the sum should start.

Starting higher makes every solve dearer and every correction smaller. The ladder climbs in
all directions at once, until one more level would cost more than it saves.
"""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.errors import LimitError, ModelError, failure_everywhere
from pymc_mismc._core.lattice import Index, Lattice, at_most
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.laplace import fit_gaussian
from pymc_mismc._planning.tempering import (
    LOW_DIMENSION,
    Snapshot,
    Tempered,
    default_kernels,
    temper,
)
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.particles import Particles, scaled, take
from pymc_mismc._smc.reference import Reference

_LEVELS_TRIED_ON_FAILURE = 6
_LARGEST_GAP = 0.7
_PROBES = 48
_SURPRISE = 3.0


@dataclass(frozen=True)
class Ladder:
    """The pilot's posteriors from `start` on. The last is close to the limit.

    They may lack some modes of the posterior that was `explored` from scratch.
    """

    start: Index
    rungs: tuple[Tempered, ...]
    explored: Tempered


def climb(pilot: Pilot, lowest: Index) -> Ladder:
    """`lowest` is where to begin looking."""
    target, fixed = pilot.target, pilot.tuning.start
    first = target.lattice.coarsest
    if fixed and (target.dimension(fixed) > target.dimension(first) or not _is_low(pilot, first)):
        first = fixed
    first = tuple(map(max, first, lowest))
    if not pilot.can_afford(first):
        raise LimitError(
            f"A particle has {target.dimension(first)} coordinates at index "
            f"{target.lattice.label(first)}, too many for the memory limit. Start lower, or raise "
            "Limits(memory=...)."
        )
    earlier: list[Tempered] = []
    while True:
        rungs = _climb_from(pilot, _explore(pilot, first))
        missed = _level_with_unseen_mode(pilot, rungs)
        if missed is None or len(earlier) > 12:
            break
        first, earlier = missed, earlier + rungs
    top = rungs[-1].coupling.index
    if fixed is None:
        return Ladder(tuple(map(min, top, highest_start(pilot))), (rungs[-1],), rungs[0])
    kept = tuple(rung for rung in earlier + rungs if at_most(fixed, rung.coupling.index))
    return Ladder(fixed, kept, rungs[0])


def _is_low(pilot: Pilot, index: Index) -> bool:
    return pilot.target.dimension(index) <= LOW_DIMENSION


def highest_start(pilot: Pilot) -> Index:
    """The highest start that the user's index set would still hold."""
    lattice, index_set = pilot.target.lattice, pilot.scheme.index_set
    highest = list(lattice.coarsest)
    for _ in range(pilot.scheme.limits.levels):
        for direction in range(lattice.directions):
            highest[direction] += 1
            index = tuple(highest)
            if not lattice.allows(index) or (index_set and not index_set.contains(index, index)):
                highest[direction] -= 1
    return tuple(highest)


def _explore(pilot: Pilot, first: Index) -> Tempered:
    """Find the posterior from scratch, at the first index from `first` on that has one."""
    lattice = pilot.target.lattice
    indices = dict.fromkeys(lattice.refine(first, n) for n in range(_LEVELS_TRIED_ON_FAILURE + 1))
    last = first
    for index in indices:
        too_dear = lattice.solve_cost(index) > 2**8 * lattice.solve_cost(first)
        if too_dear or not pilot.can_afford(index):
            break
        pilot.announce(f"finding the posterior at index {lattice.label(index)}")
        by_gradient = not _is_low(pilot, index) and not pilot.tuning.from_prior
        fitted = fit_gaussian(pilot.rng, pilot.target, index, pilot.tally) if by_gradient else None
        coupling = pilot.coupling(Reference(index, fitted), index)
        kernels = default_kernels(pilot.target, coupling.reference, by_gradient)
        count = pilot.population(index)
        if found := temper(pilot.rng, coupling, count, kernels=kernels, direct_share=0.25):
            return found
        last = index
    point = pilot.target.describe(last, pilot.target.draw_prior(pilot.rng, last, 1)[0])
    raise failure_everywhere(lattice.label(first), lattice.label(last), point)


def _bridge(pilot: Pilot, rung: Tempered, index: Index) -> Tempered:
    target, lower = pilot.target, rung.coupling.index
    if target.dimension(index) > target.dimension(lower) or not _is_low(pilot, index):
        return _explore(pilot, index)
    pilot.announce(f"following the posterior to index {target.lattice.label(index)}")
    fitted = fit_mixture(rung.population.particles.positions, rung.weights)
    coupling = pilot.coupling(Reference(index, fitted), index)
    found = temper(pilot.rng, coupling, pilot.population(index), direct_share=0.3)
    return found or _explore(pilot, index)


def _climb_from(pilot: Pilot, rung: Tempered) -> list[Tempered]:
    lattice, fixed, ceiling = pilot.target.lattice, pilot.tuning.start, highest_start(pilot)
    rungs, distances = [rung], list[float]()
    while True:
        index = rungs[-1].coupling.index
        finer = tuple(map(max, index, map(min, lattice.refine(index), ceiling)))
        below_start = fixed is not None and not at_most(fixed, index)
        if not below_start and (finer == index or (fixed and not _is_low(pilot, finer))):
            return rungs
        gap, distance = _gap(pilot, rungs[-1], finer) if pilot.can_afford(finer) else (0.0, 0.0)
        distances.append(distance)
        if fixed and below_start:
            raised = tuple(map(max, index, fixed))
            finer = raised if gap < _LARGEST_GAP else tuple(map(min, lattice.refine(index), raised))
        elif gap < _LARGEST_GAP and (fixed or not _pays_to_climb(lattice, gap)):
            return rungs
        elif _stalled(lattice, distances, rung.coupling.index, finer):
            if pilot.scheme.index_set is not None:
                return rungs
            raise not_converging(lattice, lattice.coarsest, finer)
        rungs.append(_bridge(pilot, rungs[-1], finer))


def _log_likelihood(pilot: Pilot, particles: Particles, index: Index, finer: Index) -> np.ndarray:
    positions = pilot.target.draw_prior(
        pilot.rng, finer, len(particles.positions), (index, particles.positions)
    )
    return pilot.coupling(Reference(finer), finer).evaluate(positions).log_likelihoods[0]


def _gap(pilot: Pilot, rung: Tempered, finer: Index) -> tuple[float, float]:
    """The root mean square of ``L_finer / L - 1`` on the rung's posterior, and of its log."""
    particles = rung.subsample(pilot.rng, pilot.at_most(_PROBES, finer))
    change = _log_likelihood(pilot, particles, rung.coupling.index, finer)
    change -= particles.log_likelihoods[0]
    gap = np.sqrt(np.mean(np.expm1(np.minimum(change, 50.0)) ** 2))
    return float(gap), float(np.median(np.minimum(np.abs(change), 1e300)))


def _pays_to_climb(lattice: Lattice, gap: float) -> bool:
    """Compare the sums of sqrt(variance * cost) over all increments, here and a level up."""
    cost = np.array(lattice.cost_rate)
    variance = np.maximum(lattice.variance_rate or 3.5, cost + 1.5)
    share = gap / lattice.directions**0.75
    tails = share * np.sqrt(1 + 2**cost) / (1 - 2 ** ((cost - variance) / 2))
    higher = np.prod(2 ** (cost / 2) * (1 + tails * 2 ** (-variance / 2)))
    return bool(higher < np.prod(1 + tails))


def _stalled(lattice: Lattice, distances: list[float], first: Index, index: Index) -> bool:
    if lattice.finest is not None or len(distances) < 4:
        return False
    long_enough = len(distances) > 6 or lattice.solve_cost(index) >= 256 * lattice.solve_cost(first)
    return long_enough and distances[-1] > 0.5 * max(distances[-6:-1])


def not_converging(lattice: Lattice, first: Index, last: Index) -> ModelError:
    return ModelError(
        f"The model does not converge in {lattice.name!r}: the increments do not shrink from index "
        f"{lattice.label(first)} to {lattice.label(last)}. Check that a higher index refines the "
        "solver, and that a growing variable lists its coarse modes first. If convergence sets in "
        "later, raise `coarsest`. For the posterior at one resolution, set `finest`."
    )


def _level_with_unseen_mode(pilot: Pilot, rungs: list[Tempered]) -> Index | None:
    """Where to explore again, if a finer solver favours regions that the first one dropped.

    Bridging only follows the modes that it has. So the early particles of the exploration,
    which still cover the prior, are solved again a few levels up.
    """
    lattice, explored = pilot.target.lattice, rungs[0].coupling.index
    top, ceiling = rungs[-1].coupling.index, highest_start(pilot)
    budget = max(16 * lattice.solve_cost(explored), lattice.solve_cost(lattice.refine(top)))
    levels = dict.fromkeys(
        tuple(map(min, lattice.refine(explored, n), ceiling)) for n in range(1, 41)
    )
    levels.pop(explored, None)
    dimension = pilot.target.dimension(explored)
    finer = [i for i in levels if lattice.solve_cost(i) <= budget and at_most(explored, i)]
    if not finer or pilot.target.dimension(finer[-1]) > dimension:
        return None
    pilot.announce(f"looking for other modes at index {lattice.label(finer[-1])}")
    for number, snapshot in enumerate(rungs[0].snapshots):
        count = min(
            pilot.at_most(32 if number else 96, finer[-1]), len(snapshot.particles.positions)
        )
        rows = pilot.rng.choice(len(snapshot.particles.positions), count, replace=False)
        particles = take(snapshot.particles, rows)
        truth = _log_likelihood(pilot, particles, explored, finer[-1])
        if _unseen_share(snapshot, particles, particles.log_likelihoods[0], truth) > 0.04:
            for index in finer[:-1]:
                seen = _log_likelihood(pilot, particles, explored, index)
                if _unseen_share(snapshot, particles, seen, truth) <= 0.04:
                    return index
            return finer[-1]
    return None


def _unseen_share(
    snapshot: Snapshot, particles: Particles, seen: np.ndarray, truth: np.ndarray
) -> float:
    """The share of the next stage's true weight on particles that `seen` rates far too low."""
    drawn = snapshot.temperature * particles.log_likelihoods[0] if snapshot.temperature else 0.0
    true, believed = (scaled(snapshot.following * values - drawn)[0] for values in (truth, seen))
    if not true.any():
        return 0.0
    true, believed = true / true.sum(), believed / max(believed.sum(), 1e-300)
    return float(true[true > np.exp(_SURPRISE) * believed].sum())
