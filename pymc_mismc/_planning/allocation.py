"""Shares particles among the indices, for the least variance at a given cost.

An index whose increment has the variance V and costs C a particle gets particles in
proportion to sqrt(V / C). Two things bend that rule. Sobol points make the variance fall
faster than 1/n, which flattens the shares. And an index that is drawn only now and then
adds its squared mean to the variance.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.lattice import Index, Rates
from pymc_mismc._core.target import Target
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.forecast import Forecast
from pymc_mismc._smc.coupling import setup_passes
from pymc_mismc._smc.reference import SOBOL_UNIT

# The base level's standard error rests on at least this many batches.
START_BATCHES = 32
# Another level's rests on this many, if it has much weight.
OTHER_BATCHES = 12
# More batches steady the largest of many errors, which would prolong a run.
_MOST_BATCHES = 128
# But each keeps this many particles.
_ROOMY_BATCH = 32
# And this many times the smallest batch.
_ROOMY_MULTIPLE = 8
_MEAN_BATCHES = 1.44  # sizes are powers of two, so counts run up to twice the least
_TASK_ROWS = SOBOL_UNIT * 2**11
_TASK_NUMBERS = 2**22
# An index that is not drawn leaves a bias in that run, which error bars cover poorly.
_MEAN_PENALTY = 4.0
# No index is written off because a small pilot saw nothing there.
_VARIANCE_FLOOR = 1e-4
# A flaw of an emulator on a share 1/n of the posterior may escape n solves. So however perfect
# it looks, the start gets this many solves for each root of the emulated particles.
_REAL_PER_ROOT_PARTICLE = 0.7
# Within a budget of work, there are at most so many further emulated particles for each real one.
_EMULATED_IN_BUDGET = 200
# In tolerances. A hierarchy's real increments get no particles to lower their error below this.
_AMPLE_SHARE = 0.3


@dataclass(frozen=True)
class Batching:
    """How particles at each index are cut into batches, and what a particle costs there."""

    indices: tuple[Index, ...]
    smallest: int
    largest: np.ndarray
    replicates: np.ndarray
    sobol: np.ndarray
    cost: np.ndarray
    setup: float = 0.0  # what it costs to visit an index at all, in particles
    subjects: int = 1  # the solves in one particle's pass

    def sizes(self, particles: np.ndarray) -> np.ndarray:
        natural = np.minimum(particles / self.replicates, self.largest)
        roomy = max(_ROOMY_BATCH, _ROOMY_MULTIPLE * self.smallest)
        plain = np.minimum(natural, np.maximum(particles / _MOST_BATCHES, roomy))
        plain = self.smallest * np.maximum(np.floor(plain / self.smallest), 1)
        nets = SOBOL_UNIT * 2 ** np.floor(np.log2(np.maximum(natural / SOBOL_UNIT, 1)))
        fits = self.sobol & (natural >= SOBOL_UNIT) & (nets >= self.smallest)
        return np.where(fits, nets, plain).astype(int)

    def gain(self, sizes: np.ndarray, exponent: float) -> np.ndarray:
        """How many independent particles one particle of such a batch is worth."""
        return np.where(self.sobol & (sizes >= SOBOL_UNIT), sizes, 1.0) ** (exponent - 1)


def task_rows(target: Target, index: Index, start: Index, states: int = 1) -> int:
    """How many particles one task may hold at once, with so many `states` each."""
    index = tuple(map(max, index, start))  # an emulated level has the start's coordinates
    corners = 2 ** sum(a > b for a, b in zip(index, start, strict=True))
    values = sum(quantity.size for quantity in target.quantities)
    numbers = 4 * target.dimension(index) + 3 * values + 3 * corners * target.carried_size
    return max(min(_TASK_ROWS, _TASK_NUMBERS // numbers) // states, 1)


def make_batching(
    target: Target, findings: Findings, indices: Sequence[Index], smallest: int, iid: bool
) -> Batching:
    start, path = findings.start, findings.path
    largest = [smallest if iid else task_rows(target, i, start, path.at(i).states) for i in indices]
    sobol = [path.reference.sobol and _starts_path(target, findings, i) for i in indices]
    costs = [
        findings.passes(index) * findings.lattice.increment_cost(index, start) for index in indices
    ]
    return Batching(
        indices=tuple(indices),
        smallest=smallest,
        largest=np.array(largest),
        replicates=np.array(
            [START_BATCHES if i == findings.base else OTHER_BATCHES for i in indices]
        ),
        sobol=np.array(sobol, bool) & (not iid),
        cost=np.array(costs),
        setup=target.call_overhead + setup_passes(path.reference) / (1 + path.moves),
        subjects=findings.subjects,
    )


def _starts_path(target: Target, findings: Findings, index: Index) -> bool:
    """Whether an index's particles are the fit's own draws, and no more."""
    return (
        index == findings.base
        if findings.path.emulator
        else not target.grows(findings.start, index)
    )


class Allocator:
    """The best expected particles at each index, as a function of one growing effort.

    `gains`, if given, fixes the worth of a particle at each index, for a small addition to
    a run that keeps its batch sizes. `cost_rate`, if given, selects the paper's geometric shares.
    `work` is any budget of work for the whole run. If the run is `aimed` at an accuracy, `weights`
    are the inverse squares of its tolerances.
    """

    def __init__(
        self,
        batching: Batching,
        forecast: Forecast,
        weights: np.ndarray,
        *,
        least: np.ndarray,
        allocation: str,
        cost_rate: Rates | None = None,
        gains: np.ndarray | None = None,
        work: float = math.inf,
        aimed: bool = False,
    ) -> None:
        self._batching, self._forecast, self._least = batching, forecast, least
        self._allocation, self._gains, self._work = allocation, gains, work
        self._variance_matrix = forecast.variance_matrix(batching.indices)
        self._square_matrix = forecast.mean_matrix(batching.indices) ** 2
        variance = self._variance_matrix @ (forecast.variances * weights).max(axis=1)
        squares = self._square_matrix @ (forecast.means**2 * weights).max(axis=1)
        offsets = np.maximum(np.subtract(batching.indices, forecast.indices[0]), 0)
        # Above an emulated level, the start is a difference too.
        self._screened = batching.indices[0] != forecast.indices[0]
        differences = (offsets > 0).sum(axis=1)
        differences[1:] = np.maximum(differences[1:], 1)
        decay = 2.0 ** -(offsets @ forecast.variance_rate)
        beyond_first = 2.0 ** -(np.maximum(offsets - 1, 0) @ forecast.variance_rate)
        floor = max(variance.max(), 1e-200) * beyond_first * _VARIANCE_FLOOR**differences
        floor /= batching.subjects  # each of whom the pilot has seen
        self._variance = np.maximum(variance, floor) / (1.0 if gains is None else gains)
        self._rare_variance = self._variance + _MEAN_PENALTY * batching.smallest * squares
        if allocation == "iid":
            # Every count is random, the start's too.
            self._variance = self._rare_variance = self._variance + batching.smallest * squares
        # A hierarchy's emulated level is the hard part, and its real particles take many solves.
        real = np.sqrt(self._variance * batching.cost)[1:].sum() / _AMPLE_SHARE**2
        self._ample = real if aimed and self._screened and batching.subjects > 1 else math.inf
        self._shares = None if cost_rate is None else np.sqrt(decay * 2.0 ** -(offsets @ cost_rate))

    def particles(self, effort: float) -> np.ndarray:
        batching = self._batching
        if self._shares is not None:
            return np.maximum(effort * self._shares, self._least)
        efforts = np.append(effort, np.full(len(batching.cost) - 1, min(effort, self._ample)))
        plain = efforts * np.sqrt(self._variance / batching.cost)
        exponent = self._forecast.sobol_exponent
        if exponent > 1 and self._gains is None:
            batches = _MEAN_BATCHES * batching.replicates
            nets = (exponent * batches ** (exponent - 1) * plain**2) ** (1 / (exponent + 1))
            nets = np.maximum(nets, 1.01 * SOBOL_UNIT * batching.replicates)
            plain = np.where(batching.sobol, np.minimum(plain, nets), plain)
        rare_cost = batching.cost * (1 + batching.setup / batching.smallest)
        rare = np.minimum(efforts * np.sqrt(self._rare_variance / rare_cost), batching.smallest)
        particles = np.maximum(np.maximum(plain, rare), self._least)
        if self._screened:
            # Those solves are part of the cost of emulated particles, beyond the ones due anyway.
            per_root = _REAL_PER_ROOT_PARTICLE / batching.subjects
            unit_cost = per_root * batching.cost[1] / 2
            worth = (effort**2 * self._variance[0] / unit_cost) ** (2 / 3)
            covered = (particles[1] / per_root) ** 2
            particles[0] = min(particles[0], max(worth, covered, self._least[0]))
            fewest = per_root * math.sqrt(particles[0])
            particles[1] = max(particles[1], min(fewest, self._work / 3 / batching.cost[1]))
            if self._work < math.inf:
                most = max(self._least[0], _EMULATED_IN_BUDGET * particles[1])
                particles[0] = min(particles[0], most)
        return particles

    def errors(self, particles: np.ndarray) -> np.ndarray:
        """The forecast standard error of each column."""
        batching, forecast, gains = self._batching, self._forecast, self._gains
        if gains is None:
            gains = batching.gain(batching.sizes(particles), forecast.sobol_exponent)
        particles = np.maximum(particles, 1e-300)
        noise = (1 / (particles * gains)) @ self._variance_matrix @ forecast.variances
        chance = batching.smallest / particles
        if self._allocation != "iid":
            chance = np.maximum(chance - 1, 0)
        else:
            # With a fixed number of draws, the start's count is as random as the others' sum.
            chance[0] *= 1 - particles[0] / particles.sum()
        return np.sqrt(noise + chance @ self._square_matrix @ forecast.means**2)

    def smallest_with(self, enough: Callable[[np.ndarray], bool]) -> np.ndarray:
        """The particles at the least effort that is `enough`."""
        unit = 1.0
        if self._shares is None:
            unit = math.sqrt(self._batching.cost[0] / self._rare_variance.max())
        low, high = -25.0, 60.0
        while high - low > 1e-4:
            middle = (low + high) / 2
            passed = enough(self.particles(unit * math.exp(middle)))
            low, high = (low, middle) if passed else (middle, high)
        return self.particles(unit * math.exp(high))
