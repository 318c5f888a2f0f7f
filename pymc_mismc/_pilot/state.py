"""What the loop is given, and the one record that each of its steps returns anew."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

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
from pymc_mismc._emulation.table import Table
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.forecast import Forecast
from pymc_mismc._planning.rounds import Round
from pymc_mismc._planning.settings import Goal, Scheme, Tuning, wanted_errors
from pymc_mismc._planning.support import broken_limit
from pymc_mismc._search.budget import Budget
from pymc_mismc._search.context import FEWEST_PARTICLES, Search
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.proposal import Proposal

# The pilot solves at up to this many times the start's cost, and further only as its work grows.
DEAREST_LOOK = 2.0**8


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

    def search(self, target: Any, starts: np.ndarray | None = None) -> Search:
        gated, limits = self.budget.gate(target), self.scheme.limits
        return Search(self.rng, gated, self.budget, limits, self.initvals, self.tally, starts)

    def count(self, index: Index, solves: int) -> None:
        """Solves that did not pass the gate, once the budget has been checked for them."""
        self.budget.add(work := solves * self.target.lattice.solve_cost(index), solves)
        self.tally.add(Tally(solves, work=work))

    def affordable(self, index: Index) -> float:
        return self.budget.affordable(index, self.target.lattice)

    @property
    def corrects(self) -> bool:
        """A fixed set of indices is the target itself, and corrections vanish only at a corner."""
        return self.scheme.index_set is None or isinstance(self.scheme.index_set, TensorProduct)

    def allows(self, index: Index, start: Index) -> bool:
        lattice, limits = self.target.lattice, self.scheme.limits
        return lattice.allows(index) and not broken_limit(
            self.target, start, FEWEST_PARTICLES, limits, index
        )

    def can_solve(self, index: Index, start: Index) -> bool:
        """Whether some solves at this index are a small part of the run."""
        cost = self.target.lattice.solve_cost
        cheap = cost(index) <= max(DEAREST_LOOK * cost(start), self.budget.work / 3)
        return (
            cheap and self.allows(index, start) and self.affordable(index) >= FEWEST_PARTICLES / 2
        )

    def may_start_at(self, index: Index) -> bool:
        index_set = self.scheme.index_set
        return (
            self.tuning.start is None
            and (index_set is None or index_set.contains(index, index))
            and self.affordable(index) >= 8 * FEWEST_PARTICLES
        )


@dataclass(frozen=True)
class Peak:
    """Laplace's Gaussian where real climbs ended, and the log posterior there."""

    mode: LowRankGaussian
    height: float


@dataclass(frozen=True)
class Chains:
    """Real chains at one power of the likelihood."""

    power: float
    positions: np.ndarray
    kernel: DelayedAcceptance


@dataclass(frozen=True)
class Convergence:
    """How the solver's own levels converge. Beyond `deepest` they differ only by jitter."""

    variance_rate: Rates
    bias_rate: Rates
    deepest: Index | None
    diagnostics: tuple[Diagnostic, ...]


@dataclass(frozen=True)
class Ops:
    """What the model does with its emulated ops.

    By op, `conditions` mask the inputs that are constants of each subject. `positive` ops need
    logs. `idle` masks the coordinates that reach no op. A particle makes `calls` calls of the
    busiest one, and at most so many `inputs` of any vary freely.
    """

    conditions: dict[str, np.ndarray]
    positive: tuple[str, ...]
    idle: np.ndarray
    calls: int
    inputs: int


@dataclass(frozen=True)
class Trial:
    """How an emulator did on solves that it had not seen. It missed by about so many nats.

    They showed the share `overlooked` of the posterior where the emulator has next to none.
    `forecast` has the real indices, about the `centre`. `best` is the highest log-likelihood.
    """

    forecast: Forecast
    centre: np.ndarray
    scales: np.ndarray
    miss: float
    best: float
    overlooked: float = 0.0

    def worst_squares(self, pilot: Pilot) -> np.ndarray:
        """Each index's mean square, in the tolerances of its worst column."""
        wanted = wanted_errors(pilot.goal, pilot.target.quantities, self.scales)
        return np.max(self.forecast.variances / wanted**2, axis=1)


@dataclass(frozen=True)
class Training:
    """All that is known of a costly solver. Positions have the coordinates of `start`.

    `depths` steps are fitted along each direction. If the emulator is `ready`, the next batch comes
    from a search of it, whose `proposal` and `tails` are kept. `history` has the work that was
    spent, and the work that a round would have taken, at each trial since the levels last changed.
    """

    start: Index
    depths: tuple[int, ...]
    table: Table
    ops: Ops
    peaks: tuple[Peak, ...]
    chains: tuple[Chains, ...]
    foci: dict[str, Focus]
    convergence: Convergence
    quantities: tuple[Quantity, ...]
    slopes: np.ndarray | None = None
    doubts: tuple[Diagnostic, ...] = ()
    archived: int = 0
    climbed: float = 0.0  # the solves before the first fit
    retries: bool = False
    settings: dict[str, Settings] = field(default_factory=dict)
    emulator: Emulator | None = None
    trial: Trial | None = None
    ready: bool = False
    proposal: Proposal | None = None
    tails: np.ndarray | None = None
    history: tuple[tuple[float, float], ...] = ()

    def share_of(self, budget: Budget) -> float:
        """The part of all solves that has taught the fit. Most of the climbs' lie too far away."""
        return max(1 - self.climbed / budget.solves, 1 / 3)

    @property
    def fitted(self) -> Emulator:
        assert self.emulator is not None
        return self.emulator

    @property
    def tried(self) -> Trial:
        assert self.trial is not None
        return self.trial


@dataclass(frozen=True)
class State:
    """`findings` are frozen for the next round, or None while the loop is learning.

    The estimate combines the `rounds` from number `first` on, and the last may be `running`.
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
    first: int = 0
    running: bool = False
    inherited: Table = ()
