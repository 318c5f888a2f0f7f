"""Measures an emulator on real solves: a batch that it has not seen, and all that it has."""

from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.focus import log_likelihood_and_values
from pymc_mismc._planning.batches import Batch
from pymc_mismc._planning.knowledge import Knowledge, Solved
from pymc_mismc._planning.populations import Population
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.sampler import Screen

# A solve further below the posterior than this cannot be overlooked.
_NEAR_NATS = 25.0
# It is if the emulator puts it half as far down again, and this many nats more.
_OVERLOOKED_NATS = 6.0
# A chosen point is the worst of a population, and stands for this share of it.
_CHOSEN_MASS = 0.003


@dataclass(frozen=True)
class Assessment:
    """A particle's increment at each index, in the columns of a `Forecast`.

    `misses` is the typical size of an increment's change in the log-likelihood. Unlike a
    variance it stays telling while the emulator is poor. `rare` is the least for the start's
    squares: that of the mass between the solves that worked and those that failed.
    """

    means: dict[Index, np.ndarray]
    squares: dict[Index, np.ndarray]
    misses: dict[Index, float]
    centre: np.ndarray
    scales: np.ndarray
    rare: np.ndarray

    def variance(self, index: Index, wanted: np.ndarray) -> float:
        """In squared tolerances, for the worst column."""
        return float(np.max(self.squares[index] / wanted**2))


def assess(
    known: Knowledge, emulator: Emulator, population: Population, batch: Batch, solved: Solved
) -> Assessment:
    target, free = emulator.wrap(known.pilot.target), emulator.index
    values = finite(log_likelihood_and_values(target, free, population.positions)[:, 1:])
    centre = values.mean(axis=0)
    scales = np.append(1.0, np.maximum(values.std(axis=0), 1e-9 * np.abs(centre) + 1e-100))
    levels = {**solved, free: log_likelihood_and_values(target, free, batch.points)}
    guess = np.maximum(levels[free][:, 0], -1e100)
    means, squares, misses = {}, {}, {}
    for index, own in solved.items():
        (found, signs), rows = target.lattice.corners(index, emulator.start), slice(len(own))
        gains = np.maximum([levels[c][rows, 0] - guess[rows] for c in found], -1e100)
        columns = [np.insert(finite(levels[c][rows, 1:] - centre), 0, 1.0, axis=1) for c in found]
        # As in the run, a point counts by the largest of the likelihoods, real or emulated.
        envelope = np.maximum(gains.max(axis=0), 0)
        samples = np.einsum("cn,cnq->nq", signs[:, None] * np.exp(gains - envelope), columns)
        drawn = batch.drawn[rows]
        weights = np.exp(np.minimum(batch.log_weights[rows] + envelope, 3.0))
        weights *= np.where(drawn, 1 / drawn.sum(), _CHOSEN_MASS)
        means[index], squares[index] = weights * drawn @ samples, weights @ samples**2
        if known.visits(index):
            misses[index] = float(np.quantile(np.abs(signs @ gains)[drawn], 0.68))
    means[free], squares[free] = np.eye(1, len(scales))[0], np.append(0.0, values.var(axis=0))
    rare = np.zeros(len(scales))
    if any(site.boundary for site in emulator.sites):
        strict = emulator.strict().wrap(known.pilot.target).evaluate(free, population.positions)
        doubtful = np.isinf(strict.log_likelihood)
        rare = doubtful @ np.insert(values - centre, 0, 1.0, axis=1) ** 2 / len(values)
        # As much may lie beyond the fitted boundary, where only unscreened particles go.
        rare /= Screen.unscreened
    squares[emulator.start] = np.maximum(squares[emulator.start], rare)
    return Assessment(means, squares, misses, centre, scales, rare)


def count_overlooked(known: Knowledge, emulator: Emulator, population: Population) -> int:
    """The solves, of all so far, that show mass where the emulator says that there is none."""
    target, points, start = known.pilot.target, np.concatenate(known.batches), emulator.start
    densities = population.log_likelihoods + target.log_prior(start, population.positions)
    typical = np.median(densities) - target.log_prior(start, points)
    real = typical - known.recall(start, points, emulator)[:, 0]
    emulated = typical - emulator.wrap(target).evaluate(emulator.index, points).log_likelihood
    near = real < _NEAR_NATS
    return int(np.sum(emulated[near] > (real + np.maximum(real, 0) / 2 + _OVERLOOKED_NATS)[near]))
