"""What the loop is given, and the one record that each of its steps returns anew."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from pymc_mismc._archive.holdings import Holdings
from pymc_mismc._core.diagnostic import Diagnostic
from pymc_mismc._core.index_sets import TensorProduct
from pymc_mismc._core.lattice import Index, Rates
from pymc_mismc._core.target import Quantity, Target
from pymc_mismc._emulation.delayed_acceptance import DelayedAcceptance
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.focus import Focus
from pymc_mismc._emulation.kriging import Settings
from pymc_mismc._emulation.sites import Ops
from pymc_mismc._emulation.table import Table
from pymc_mismc._planning.allocation import broken_limit
from pymc_mismc._planning.findings import Findings, Forecast
from pymc_mismc._planning.rounds import Round
from pymc_mismc._planning.settings import Goal, Scheme, Tuning, wanted_errors
from pymc_mismc._search.budget import Budget
from pymc_mismc._search.context import FEWEST_PARTICLES, Search
from pymc_mismc._search.peaks import Peak, is_relevant
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.proposal import Proposal

# The pilot solves at up to this many times the start's cost, and further only as its work grows.
DEAREST_LOOK = 2.0**8
# Training and the choice of a start end at this share of a budget. The rest gives the estimate.
LEARNING_SHARE = 0.55
# Fewer solves at one index would test nothing.
FEWEST_SOLVES = FEWEST_PARTICLES // 2
# Chains start from so many of the highest peaks, and a wave has at most so many climbs.
MOST_PEAKS = 8


@dataclass(frozen=True)
class Pilot:
    """The run's settings, and the generator and the tally of the present step."""

    target: Target
    budget: Budget
    rng: np.random.Generator
    goal: Goal = field(default_factory=Goal)
    tuning: Tuning = field(default_factory=Tuning)
    scheme: Scheme = field(default_factory=Scheme)
    initvals: tuple[Mapping[str, np.ndarray], ...] = ()
    holdings: Holdings = field(default_factory=Holdings)
    announce: Callable[[str], None] = field(default=lambda text: None)
    tally: Tally = field(default_factory=Tally)

    def search(self, index: Index, target: Target | None = None) -> Search:
        gated = self.budget.gate(target or self.target)
        return Search(self.rng, gated, index, self.budget, self.scheme.limits, self.tally)

    def emulated(self, emulator: Emulator) -> Search:
        search = self.search(emulator.index, emulator.wrap(self.target))
        return replace(search, effort=emulator.effort)

    def affordable(self, index: Index) -> float:
        return self.budget.affordable(index, self.target.lattice)

    @property
    def corrects(self) -> bool:
        """A fixed set of indices is the target itself, and corrections vanish only at a corner."""
        return self.scheme.index_set is None or isinstance(self.scheme.index_set, TensorProduct)

    def allows(self, index: Index, start: Index, required: bool = False) -> bool:
        target, limits = self.target, self.scheme.limits
        broken = broken_limit(target, start, FEWEST_PARTICLES, limits, index, required)
        return target.lattice.allows(index) and not broken

    def can_solve(self, index: Index, start: Index) -> bool:
        """Whether some solves at this index are a small part of the run."""
        cost = self.target.lattice.solve_cost
        cheap = cost(index) <= max(DEAREST_LOOK * cost(start), self.budget.work / 3)
        return cheap and self.allows(index, start) and self.affordable(index) >= FEWEST_SOLVES

    def may_start_at(self, index: Index) -> bool:
        inside = self.scheme.index_set is None or self.scheme.index_set.contains(index, index)
        return inside and not self.tuning.start and self.affordable(index) >= 8 * FEWEST_PARTICLES


@dataclass(frozen=True)
class Chains:
    """Real chains at one power of the likelihood."""

    power: float
    positions: np.ndarray
    kernel: DelayedAcceptance


@dataclass(frozen=True)
class Convergence:
    """How the solver's own levels converge. Beyond `deepest` they differ only by jitter.

    There are no rates before the first survey.
    """

    variance_rate: Rates = ()
    bias_rate: Rates = ()
    deepest: Index | None = None
    diagnostics: tuple[Diagnostic, ...] = ()


@dataclass(frozen=True)
class Trial:
    """How an emulator did on solves that it had not seen. It missed by about so many nats.

    `shown` has a row for each solve where it has next to no mass: the share of the posterior that
    the solve stands for, its log-likelihood, and its position.
    `forecast` has the real indices, about the `centre`. `best` is the highest log-likelihood yet.
    """

    forecast: Forecast
    centre: np.ndarray
    scales: np.ndarray
    miss: float = 0.0
    best: float = 0.0
    shown: np.ndarray = field(default_factory=lambda: np.empty((0, 2)))
    step_miss: float = 0.0  # of the corrections alone

    def worst_squares(self, pilot: Pilot) -> np.ndarray:
        """Each index's mean square, in the tolerances of its worst column."""
        wanted = wanted_errors(pilot.goal, pilot.target.quantities, self.scales)
        return np.max(self.forecast.variances / wanted**2, axis=1)


@dataclass(frozen=True)
class Training:
    """All that is known of a costly solver. Positions have the coordinates of `start`.

    `peaks` are all that real climbs have reached, the highest first.
    `depths` steps are fitted along each direction. If the emulator is `ready`, the next batch comes
    from a search of it, whose `proposal` and `tails` are kept. `history` has the solves that had
    taught the fit, and the work that a round would have taken, at each trial since the last survey
    or search.
    """

    start: Index
    depths: tuple[int, ...]
    table: Table
    ops: Ops
    foci: dict[str, Focus]
    convergence: Convergence
    quantities: tuple[Quantity, ...]
    peaks: tuple[Peak, ...] = ()
    chains: tuple[Chains, ...] = ()
    slopes: np.ndarray | None = None
    doubts: tuple[Diagnostic, ...] = ()
    archived: int = 0
    climbed: float = 0.0  # the solves before the first fit
    climbed_work: float = 0.0
    retries: int = 0
    settings: dict[str, Settings] = field(default_factory=dict)
    emulator: Emulator = field(default_factory=lambda: Emulator((), (), None))
    trial: Trial | None = None
    ready: bool = False
    proposal: Proposal | None = None
    tails: np.ndarray | None = None
    history: tuple[tuple[float, float], ...] = ()

    @property
    def best_peaks(self) -> tuple[Peak, ...]:
        """Those that may have mass."""
        best, size = self.peaks[0].height, len(self.ops.idle)
        return tuple(own for own in self.peaks[:MOST_PEAKS] if is_relevant(own.height, best, size))

    def taught(self, budget: Budget) -> float:
        """The solver's calls since the first fit."""
        return (budget.solves - self.climbed) * self.ops.calls

    def invested_work(self, budget: Budget) -> float:
        """What has taught the fit. Most of the climbs' solves lie too far away for that."""
        return max(budget.work - self.climbed_work, budget.work / 3)

    def invested_solves(self, budget: Budget, cost: float) -> float:
        """The same in solves of the start's `cost`. Those at a lower start count by their work."""
        return max(budget.solves - self.climbed, min(budget.solves, budget.work / cost) / 3)

    @property
    def tried(self) -> Trial:
        assert self.trial is not None
        return self.trial


@dataclass(frozen=True)
class State:
    """`findings` are frozen for the next round, or None while the loop is learning.

    The estimate is the last of the `rounds`, which may be `running`.
    `tally` has all solves outside the rounds, and `sampled` those within. `spent` is the budget's
    own count of work and solves. An older checkpoint may leave its solves as `inherited`.
    """

    steps: int = 0
    tally: Tally = field(default_factory=Tally)
    sampled: Tally = field(default_factory=Tally)
    spent: tuple[float, float] = (0.0, 0.0)
    seconds: float = 0.0
    training: Training | None = None
    findings: Findings | None = None
    rounds: tuple[Round, ...] = ()
    running: bool = False
    inherited: Table = ()
