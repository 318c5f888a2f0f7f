"""Shares a round's particles among the indices, for the least variance at a given cost.

An index whose increment has the variance V and costs C a particle gets particles in proportion to
sqrt(V / C). One that is drawn only now and then adds its squared mean to the variance. An emulated
level takes no solves, and gets as many particles as leave most of the error to the real ones.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.rounds import Quotas, task_rows
from pymc_mismc._planning.settings import Scheme
from pymc_mismc._smc.coupling import setup_passes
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

    `errors` are by column, and say how much each one matters. They are a limit only if `aimed`.
    The base level gets at least `plenty` of particles.
    """

    errors: np.ndarray
    aimed: bool
    particles: float = math.inf
    plenty: float = 0.0
    fits: Callable[[Quotas], bool] = field(default=lambda quotas: True)


class Allocator:
    """For these `indices`, the base first. `smallest` is the paper's N_min.

    The forecast's variances were measured on so many particles, at the indices that are `done`.
    """

    def __init__(
        self,
        target: Target,
        findings: Findings,
        scheme: Scheme,
        indices: Sequence[Index],
        smallest: int,
        done: Mapping[Index, np.ndarray],
    ) -> None:
        self._findings, self._scheme, self._smallest = findings, scheme, smallest
        self._indices, self._iid = tuple(indices), scheme.allocation == "iid"
        start, path, forecast = findings.start, findings.path, findings.forecast
        self._emulated = path.emulator is not None
        self._variances = forecast.variance_matrix(indices) @ forecast.variances
        self._squares = forecast.mean_matrix(indices) ** 2 @ forecast.means**2
        self._largest = [smallest if self._iid else task_rows(target, i, start) for i in indices]
        self._offsets = np.maximum(np.subtract(indices, start), 0)
        direct = [i == indices[0] if path.screen else not target.grows(start, i) for i in indices]
        self._sobol = np.array(direct) & path.reference.sobol & (not self._iid)
        self._exponent = _SOBOL_EXPONENT / (1 + self._variances[0, 0])
        self._variances *= self._gains(np.array([done.get(i, [0])[0] for i in indices]))[:, None]
        lattice = findings.lattice
        self._cost = np.array(
            [findings.passes(i) * lattice.increment_cost(i, start) for i in indices]
        )
        self._spare = (
            findings.effort * SPARE_EVALUATIONS / findings.passes(findings.base) / findings.subjects
        )
        self._setup = target.call_overhead + setup_passes(path.reference) / (1 + path.moves)

    def quotas(self, demand: Demand) -> Quotas:
        """The least that meet the demand, or else the most that fit, or else the least of all."""
        particles = self._shares(demand)

        def enough(effort: float) -> bool:
            own = particles(effort)
            plenty = own[0] >= min(demand.plenty, self._spare if self._emulated else math.inf) - 1
            met = demand.aimed and plenty and bool(np.all(self.errors(own) <= demand.errors))
            return met or own.sum() >= min(demand.particles, 10 * self._scheme.limits.particles)

        effort = _least(enough, 60.0)
        if not demand.fits(self._batched(particles(effort))):
            effort = _least(lambda e: not demand.fits(self._batched(particles(e))), effort) - 1e-3
        wanted = particles(effort)
        if demand.particles < math.inf and not self._iid:
            # The base takes up what rounding the other counts gained or lost.
            wanted[0] = max(
                wanted.sum() - self._batched(wanted).particles[1:].sum(), self._smallest
            )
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
        return np.sqrt(
            1 / (particles * self._gains(particles)) @ self._variances + chance @ self._squares
        )

    def _gains(self, particles: np.ndarray) -> np.ndarray:
        """How many independent particles each one is worth."""
        return (
            np.maximum(np.where(self._sobol, particles, 0) / (SOBOL_UNIT * BASE_BATCHES / 4), 1)
            ** self._exponent
        )

    def _shares(self, demand: Demand) -> Callable[[float], np.ndarray]:
        """Each index's particles, as a function of the log of one growing effort."""
        findings, smallest, forecast = self._findings, self._smallest, self._findings.forecast
        # What has no tolerance of its own still gets a say.
        relative = np.min(demand.errors / findings.scales)
        weights = np.minimum(demand.errors, 4 * relative * findings.scales) ** -2.0
        variance, squares = (
            (own * weights).max(axis=1) for own in (self._variances, self._squares)
        )
        differences = np.maximum((self._offsets > 0).sum(axis=1), np.arange(len(variance)) > 0)
        floor = 2.0 ** -(np.maximum(self._offsets - 1, 0) @ forecast.variance_rate)
        floor *= max(variance.max(), 1e-200) * _VARIANCE_FLOOR**differences / findings.subjects
        variance, cost = np.maximum(variance, floor), self._cost.copy()
        if self._emulated and demand.particles < math.inf:
            # Where particles are what is counted, an emulated one takes a real one's place.
            cost[0] = findings.lattice.solve_cost(findings.start)
        plain = np.sqrt((variance + self._iid * smallest * squares) / cost)
        rare = (variance + _MEAN_PENALTY * smallest * squares) / cost / (1 + self._setup / smallest)
        rare = plain if self._iid else np.sqrt(rare)
        if self._scheme.index_probabilities == "rates":
            rates = np.add(forecast.variance_rate, findings.lattice.cost_rate)
            plain = rare = plain[0] * 2.0 ** -(self._offsets @ rates / 2)
        least, unit = self._least_particles(demand), 1 / max(plain.max(), rare.max())
        spare = self._spare

        def particles(effort: float) -> np.ndarray:
            scale = unit * math.exp(effort)
            even = scale * plain / self._gains(scale * plain) ** (1 / (2 + self._exponent))
            found = np.maximum(
                np.maximum(
                    even if self._scheme.index_probabilities == "pilot" else scale * plain,
                    np.minimum(scale * rare, smallest),
                ),
                least,
            )
            if self._emulated and demand.particles == math.inf:
                # It takes a quarter of the variance, or three quarters where time is short.
                share = np.clip(variance[0] / spare, 1 / 4, 3 / 4)
                wanted = (
                    max(variance[0] / share, min(demand.plenty, spare)) if demand.aimed else spare
                )
                checked = (findings.subjects * found[1] / _REAL_PER_ROOT_PARTICLE) ** 2
                found[0] = max(min(wanted, checked), least[0])
            return found

        return particles

    def _least_particles(self, demand: Demand) -> np.ndarray:
        """Enough for an error bar: at the base, next to it, and at each index of a fixed set."""
        findings, smallest, scheme = self._findings, self._smallest, self._scheme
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
