"""Which indices a round may visit, and their particles, for the least variance at a given cost.

An index whose increment has the variance V and costs C a particle gets particles in proportion to
sqrt(V / C). One that is drawn only now and then adds its squared mean to the variance. An emulated
level takes no solves, and gets as many particles as leave most of the error to the real ones.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._core.errors import LimitError
from pymc_mismc._core.lattice import MAX_INDICES, Index, at_most, horizon, ranked_indices
from pymc_mismc._core.limits import Limits, particles_that_fit
from pymc_mismc._core.target import Target
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.rounds import Quotas, planned_solves, planned_work, task_rows
from pymc_mismc._planning.settings import Scheme
from pymc_mismc._smc.reference import SOBOL_UNIT

# The base level's standard error rests on so many batches to four times as many.
BASE_BATCHES = 32
# Another level's rests on at least this many, if it has much weight.
_OTHER_BATCHES = 12
# An index that is not drawn leaves a bias in that run, which error bars cover poorly.
_MEAN_PENALTY = 4.0
# No index is written off because a small pilot saw nothing there.
_VARIANCE_FLOOR = 1e-4
# Sobol points lower the variance by this further power of their number, if the weights are even.
_SOBOL_EXPONENT = 0.7
# A flaw of an emulator on a share 1/n of the posterior may escape n solves. So however perfect it
# looks, the start gets this many solves for each root of the emulated particles.
_REAL_PER_ROOT_PARTICLE = 0.6
# An emulated level has about so many evaluations, where the tolerance allows. More take time.
SPARE_EVALUATIONS = 1e6


@dataclass(frozen=True)
class Demand:
    """A round grows until it has these `errors`, or these `particles`, or `fits` no longer.

    `errors` are by column, and say how much each one matters. They are a limit only if `aimed`,
    and after so many `solves` the `settled` ones do. The base gets `plenty` of particles or
    more. `smallest` is the paper's N_min. At the indices that are `done`, the forecast's variances
    were measured on so many particles.
    """

    errors: np.ndarray
    aimed: bool
    settled: np.ndarray
    solves: float
    particles: float
    plenty: float
    fits: Callable[[Quotas], bool]
    smallest: int
    done: Mapping[Index, float]


class Allocator:
    """For these `indices`, the base first."""

    def __init__(
        self, target: Target, findings: Findings, scheme: Scheme, demand: Demand, indices: Sequence
    ) -> None:
        self._findings, self._scheme, self._demand = findings, scheme, demand
        self._indices, self._iid = tuple(indices), scheme.allocation == "iid"
        start, path, forecast = findings.start, findings.path, findings.forecast
        self._emulated, self._smallest = path.emulator is not None, demand.smallest
        self._variances = forecast.variance_matrix(indices) @ forecast.variances
        self._squares = forecast.mean_matrix(indices) ** 2 @ forecast.means**2
        self._largest = [task_rows(target, index, start) for index in indices]
        self._offsets = np.maximum(np.subtract(indices, start), 0)
        direct = [i == indices[0] if path.screen else not target.grows(start, i) for i in indices]
        self._sobol = np.array(direct) & path.reference.sobol & (not self._iid)
        self._exponent = _SOBOL_EXPONENT / (1 + self._variances[0, 0])
        self._variances *= self._gains(np.array([demand.done.get(i, 0) for i in indices]))[:, None]
        self._setup = target.call_overhead + path.setup_passes / (1 + path.moves)

    def quotas(self) -> Quotas:
        """The least that meet the demand, or else the most that fit, or else the least of all."""
        demand, findings = self._demand, self._findings
        ones = Quotas(self._indices, np.ones(len(self._indices)), np.ones(len(self._indices)))
        each = findings.path.passes * findings.subjects
        spare = findings.effort * SPARE_EVALUATIONS / each
        plenty = min(demand.plenty, spare) if self._emulated else demand.plenty
        particles = self._shares(planned_work(findings, ones), plenty, spare)
        solves = planned_solves(findings, ones)

        def enough(effort: float) -> bool:
            own = particles(effort)
            allowed = demand.settled if own @ solves > demand.solves else demand.errors
            met = demand.aimed and own[0] >= plenty - 1 and all(self.errors(own) <= allowed)
            return met or own.sum() >= min(demand.particles, 10 * self._scheme.limits.particles)

        effort = _least(enough, 60.0)
        if not demand.fits(self._batched(particles(effort))):
            effort = _least(lambda e: not demand.fits(self._batched(particles(e))), effort) - 1e-3
        wanted = particles(effort)
        if demand.particles < math.inf and not self._iid:
            # The base takes up what rounding the other counts gained or lost.
            others = self._batched(wanted).particles[1:].sum()
            wanted[0] = max(wanted.sum() - others, self._smallest)
        return self._batched(wanted)

    def errors(self, particles: np.ndarray) -> np.ndarray:
        """The forecast standard error of each column."""
        particles = np.maximum(particles, 1e-300)
        chance = self._smallest / particles
        if self._iid:
            # With a fixed number of draws, the start's count is as random as the others' sum.
            chance[0] *= 1 - particles[0] / particles.sum()
        else:
            chance = np.maximum(chance - 1, 0)
        worth = particles * self._gains(particles)
        return np.sqrt(1 / worth @ self._variances + chance @ self._squares)

    def _gains(self, particles: np.ndarray) -> np.ndarray:
        """How many independent particles each one is worth."""
        nets = np.where(self._sobol, particles, 0) / (SOBOL_UNIT * BASE_BATCHES / 4)
        return np.maximum(nets, 1) ** self._exponent

    def _shares(self, cost: np.ndarray, plenty: float, spare: float) -> Callable[..., np.ndarray]:
        """Each index's particles, as a function of the log of one growing effort."""
        findings, smallest, demand = self._findings, self._smallest, self._demand
        decay = findings.forecast.variance_rate
        # What has no tolerance of its own still gets a say.
        relative = np.min(demand.errors / findings.scales)
        weights = np.minimum(demand.errors, 4 * relative * findings.scales) ** -2.0
        variance, squares = np.max([self._variances * weights, self._squares * weights], axis=2)
        differences = np.maximum((self._offsets > 0).sum(axis=1), np.arange(len(variance)) > 0)
        floor = 2.0 ** -(np.maximum(self._offsets - 1, 0) @ decay)
        floor *= max(variance.max(), 1e-200) * _VARIANCE_FLOOR**differences / findings.subjects
        variance = np.maximum(variance, floor)
        if self._emulated and demand.particles < math.inf:
            # Where particles are what is counted, an emulated one takes a real one's place.
            cost[0] = findings.lattice.solve_cost(findings.start)
        plain = np.sqrt((variance + self._iid * smallest * squares) / cost)
        rare = (variance + _MEAN_PENALTY * smallest * squares) / cost / (1 + self._setup / smallest)
        rare = plain if self._iid else np.sqrt(rare)
        if self._scheme.index_probabilities == "rates":
            rates = np.add(decay, findings.lattice.cost_rate)
            plain = rare = plain[0] * 2.0 ** -(self._offsets @ rates / 2)
        least, unit = self._least_particles(), 1 / max(plain.max(), rare.max())
        # An emulated level takes a quarter of the variance, or three quarters where time is short.
        share = np.clip(variance[0] / spare, 1 / 4, 3 / 4)
        emulated = max(variance[0] / share, plenty) if demand.aimed else spare

        def particles(effort: float) -> np.ndarray:
            found = (scale := unit * math.exp(effort)) * plain
            if self._scheme.index_probabilities == "pilot":
                found /= self._gains(found) ** (1 / (2 + self._exponent))
            found = np.max([found, np.minimum(scale * rare, smallest), least], axis=0)
            if self._emulated and demand.particles == math.inf:
                checked = (findings.subjects * found[1] / _REAL_PER_ROOT_PARTICLE) ** 2
                found[0] = max(min(emulated, checked), least[0])
            return found

        return particles

    def _least_particles(self) -> np.ndarray:
        """Enough for an error bar: at the base, next to it, and at each index of a fixed set."""
        findings, scheme, demand = self._findings, self._scheme, self._demand
        smallest = demand.smallest
        least = np.full(len(self._indices), 0.0 if scheme.randomized else max(2 * smallest, 4))
        if scheme.randomized and scheme.index_probabilities == "pilot":
            # A run that drew no correction could not tell how large they are. Corrected ones are
            # tiny up to the last tested index, which alone tells of all beyond.
            beside = self._offsets.sum(axis=1) == 1
            tested = [self._emulated and i in findings.forecast.indices for i in self._indices]
            many = _OTHER_BATCHES // findings.subjects if self._emulated and demand.aimed else 0
            least[tested], least[beside] = 1 + demand.aimed, max(2 * smallest, many, 2)
            least = np.minimum(least, demand.particles / 16 / max(int(np.count_nonzero(least)), 1))
        if self._emulated:
            least[1] = max(least[1], 2)
        if not self._iid:
            least[0] = max(least[0], smallest * (1 if demand.particles < math.inf else 16))
        return least

    def _batched(self, particles: np.ndarray) -> Quotas:
        smallest, indices = self._smallest, self._indices
        if self._iid:
            draws = max(round(particles.sum() / smallest), 1)
            sizes = np.full(len(indices), smallest)
            return Quotas(indices, sizes, draws * particles / particles.sum(), draws)
        batches = np.append(BASE_BATCHES, np.full(len(indices) - 1, _OTHER_BATCHES))
        natural = np.minimum(particles / batches, self._largest)
        # More batches steady the largest of many errors, but each should keep some particles.
        roomy = max(BASE_BATCHES, 8 * smallest)
        plain = np.minimum(natural, np.maximum(particles / (4 * BASE_BATCHES), roomy))
        nets = SOBOL_UNIT * 2 ** np.floor(np.log2(np.maximum(natural / SOBOL_UNIT, 1)))
        sobol = self._sobol & (natural >= SOBOL_UNIT) & (nets >= smallest)
        sizes = np.where(sobol, nets, smallest * np.maximum(plain // smallest, 1)).astype(int)
        quotas = Quotas(indices, sizes, particles / sizes)
        # A coin at a large increment would be the largest noise of all, so those counts are whole.
        whole = (quotas.batches >= 1) | (not self._scheme.randomized)
        return replace(quotas, batches=np.where(whole, np.round(quotas.batches), quotas.batches))


def _least(holds: Callable[[float], bool], high: float) -> float:
    """The least effort, by bisection, from which on this holds."""
    low = -25.0
    while high - low > 1e-4:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def broken_limit(
    target: Target, start: Index, batch: int, limits: Limits, index: Index, required: bool = False
) -> str:
    """Its name, or else nothing. That is an error if the index is `required`.

    `batch` is the smallest one's size.
    """
    lattice, cost = target.lattice, target.lattice.solve_cost
    if max(np.subtract(index, lattice.coarsest)) > limits.levels:
        broken = "levels"
    elif cost(index) > limits.work * cost(start) * (1 + 1e-9):
        broken = "work"
    else:
        broken = "memory" * (particles_that_fit(limits, target.dimension(index)) < batch)
    if broken and required:
        raise LimitError(
            f"Index {lattice.label(index)} passes the {broken} limit of {vars(limits)[broken]:g}. "
            "An index is a level, such as log2 of the cells. Use a lower `start_index`, index set "
            f"or `min_particles`, or raise Limits({broken}=...)."
        )
    return broken


def indices_within(target: Target, findings: Findings, batch: int, scheme: Scheme) -> list[Index]:
    """The indices within the limits, likeliest first. A user's set must lie wholly within."""
    start, limits, index_set = findings.start, scheme.limits, scheme.index_set

    def allowed(index: Index) -> bool:
        last = findings.deepest or index
        inside = index_set.contains(index, start) if index_set else at_most(index, last)
        inside &= target.lattice.allows(index)
        return inside and not broken_limit(target, start, batch, limits, index, bool(index_set))

    broken_limit(target, start, batch, limits, start, required=True)
    weights = np.add(findings.forecast.variance_rate, target.lattice.cost_rate)
    found = ranked_indices(start, weights, allowed)
    if index_set and len(found) == MAX_INDICES:
        raise LimitError(f"An index set holds fewer than {MAX_INDICES} indices. Use a smaller one.")
    return found


def biases_left(findings: Findings, indices: list[Index], done: int, seen: Any) -> np.ndarray:
    """The forecast bias of the set that ends at each of these indices, by column.

    If a run has `seen` more bias than that with the `done` first ones, all are scaled up.
    """
    forecast = findings.forecast
    beyond = horizon(findings.start, findings.lattice.finest, forecast.bias_rate)
    sizes = forecast.mean_matrix(list(dict.fromkeys([*indices, *beyond]))) @ np.abs(forecast.means)
    left = (np.cumsum(sizes[::-1], axis=0)[::-1] - sizes)[: len(indices)]
    return left * np.fmax(np.abs(seen) / (left[done - 1] + 1e-100), 1.0)
