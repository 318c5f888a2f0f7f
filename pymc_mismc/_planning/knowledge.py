"""What the pilot knows of a costly solver, and the only place where its loop calls that solver."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymc_mismc._core.index_sets import TensorProduct
from pymc_mismc._core.lattice import Index, as_index, at_most
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.archived import Pool, move_all
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.fitting import Levels, fit_emulator
from pymc_mismc._emulation.focus import Focus, first_call, focus_on, log_likelihood_and_values
from pymc_mismc._emulation.kriging import Settings
from pymc_mismc._emulation.table import Table, recording, replaying
from pymc_mismc._planning.context import Pilot
from pymc_mismc._smc.coupling import Coupling, Tally
from pymc_mismc._smc.reference import Reference

# By index: a row for each point, of its log-likelihood and then its quantities.
Solved = dict[Index, np.ndarray]


@dataclass
class Knowledge:
    """It only grows. `batches` are the positions behind the `table`, whose ops' inputs it holds.

    `depths` steps are fitted along each direction from `start`. See `Emulator` for `retries`.
    An archive has a `stock` of solves at the start, and `archived` ones have left the `pools`.
    `waiting` points are solved along with the next batch. Points have the start's coordinates, and
    `modes` holds those that have been given a finer index's.
    """

    pilot: Pilot
    start: Index
    depths: list[int]
    table: Table = field(default_factory=dict)
    batches: list[np.ndarray] = field(default_factory=list)
    foci: dict[str, Focus] = field(default_factory=dict)
    settings: dict[str, Settings] = field(default_factory=dict)
    jacobians: dict[str, list[np.ndarray]] = field(default_factory=dict)  # at the climbed peaks
    retries: bool = False
    additive: bool = False  # whether outputs stay out of logs, so that a `vjp` can be corrected
    jitter: float = 0.0  # in nats
    seconds: dict[Index, float] = field(default_factory=dict)  # of one solve
    pools: dict[str, Pool] = field(default_factory=dict)
    stock: int = 0
    archived: int = 0
    waiting: list[tuple[Index, np.ndarray]] = field(default_factory=list)
    modes: dict[bytes, tuple[Index, np.ndarray]] = field(default_factory=dict)

    @property
    def size(self) -> int:
        return sum(map(len, self.batches))

    @cached_property
    def _call(self) -> tuple[int, int]:
        target = self.pilot.target
        point = target.draw_prior(np.random.default_rng(0), self.start, 1)[0]
        return first_call(target, self.start, point)

    @property
    def subjects(self) -> int:
        """The calls of a point that have parameters of their own. All of them train one fit."""
        calls, inputs = self._call
        return int(np.clip(self.pilot.target.dimension(self.start) // inputs, 1, calls))

    @property
    def dimension(self) -> int:
        """About how many coordinates a fit has to cover: all, or those of one subject."""
        return -(-self.pilot.target.dimension(self.start) // self.subjects)

    @property
    def corrects(self) -> bool:
        """Corrections must vanish where the sum ends, which takes a limit or a corner."""
        scheme = self.pilot.scheme
        return scheme.randomized or isinstance(scheme.index_set, TensorProduct)

    @property
    def last_index(self) -> Index | None:
        lattice, index_set = self.pilot.target.lattice, self.pilot.scheme.index_set
        if not isinstance(index_set, TensorProduct):
            return lattice.finest
        corner = as_index(index_set.finest, "finest", lattice.directions)
        return tuple(map(min, corner, lattice.finest or corner))

    def solves_at(self, index: Index) -> int:
        tables = self.table.values()
        return max((len(own[index].inputs) for own in tables if index in own), default=0)

    def work_of(self, counts: Mapping[Index, int]) -> float:
        cost = self.pilot.target.lattice.solve_cost
        return sum(count * cost(index) for index, count in counts.items())

    def visits(self, index: Index) -> bool:
        """Whether the run may. Other indices are solved only to estimate the bias."""
        index_set = self.pilot.scheme.index_set
        return index_set is None or index_set.contains(index, self.start)

    def grows(self, index: Index) -> bool:
        """Whether it has modes that the start lacks, and that no fit can know."""
        return self.pilot.target.grows(self.start, index)

    def with_modes(self, index: Index, points: np.ndarray) -> np.ndarray:
        """The points at a finer index. Each keeps its further modes, for all indices to share."""
        if not self.grows(index):
            return points
        target, rows = self.pilot.target, [np.empty((0, self.pilot.target.dimension(index)))]
        for point in points:
            held, row = self.modes.get(point.tobytes(), (self.start, point[None]))
            if not at_most(index, held):
                given, held = (held, row), tuple(map(max, index, held))
                row = target.draw_prior(self.pilot.rng, held, 1, given)
                self.modes[point.tobytes()] = held, row
            rows.append(target.restrict(row, held, index))
        return np.concatenate(rows)

    def fit(self) -> Emulator:
        self.archived += move_all(self.pools, self.table, self.start, self.foci)
        depths = [depth * self.corrects for depth in self.depths]
        orders = self.pilot.target.lattice.bias_rate
        levels = Levels(self.start, self.last_index, depths, orders, self.additive, self.subjects)
        return fit_emulator(self.table, levels, self.foci, self.settings, self.jacobians)

    def solve(self, asked: Mapping[Index, np.ndarray], emulator: Emulator | None = None) -> Solved:
        """Solve each index's points, with the emulator's corrections, and record them."""
        target = self.pilot.target

        def solve_at(job: tuple[Index, np.ndarray]) -> tuple[np.ndarray, Tally]:
            index, points = job
            view = recording(target, self.table, index, self.start)
            view = emulator.view(view, index) if emulator else view
            coupling = Coupling(view, index, (index,), Reference(index))
            found = coupling.quantities(coupling.evaluate(points), 0)
            return np.column_stack(found), coupling.tally

        # One job for each index keeps the table's order the same on any workers.
        jobs, solved = dict(asked), {}
        while self.waiting:
            index, points = self.waiting.pop()
            jobs[index] = np.vstack([jobs[index], points]) if index in jobs else points
        # Costly solves first, so that workers end together.
        order = sorted(jobs.items(), key=lambda job: -target.lattice.solve_cost(job[0]))
        order = [(index, self.with_modes(index, own)) for index, own in order if len(own)]
        for (index, _), (rows, tally) in zip(
            order, target.dispatcher.each(solve_at, order), strict=True
        ):
            self.seconds[index] = tally.solver_seconds / max(tally.calls, 1)
            self.pilot.tally.add(tally)
            if len(asked.get(index, ())):
                solved[index] = rows[: len(asked[index])]
        return solved

    def recall(
        self, index: Index, points: np.ndarray, emulator: Emulator | None = None
    ) -> np.ndarray:
        """As `solve` would give, but from the table. A point that it lacks seems to fail."""
        view = self.replayed(index, emulator)
        return log_likelihood_and_values(view, index, self.with_modes(index, points))

    def replayed(self, index: Index, emulator: Emulator | None = None) -> Target:
        view = replaying(self.pilot.target, self.table, index, self.start)
        return emulator.view(view, index) if emulator else view

    def refocus(self, points: np.ndarray) -> None:
        """Focus the next fit on some points that have been solved at the start."""
        self.foci = focus_on(self.replayed(self.start), self.start, points)

    def best_points(self) -> np.ndarray:
        """The few solved positions of highest posterior density, at the start."""
        points = np.concatenate(self.batches)
        densities = self.recall(self.start, points)[:, 0]
        densities += self.pilot.target.log_prior(self.start, points)
        return points[np.argsort(-densities)[: min(3, np.isfinite(densities).sum())]]

    def recorded(self) -> Pilot:
        """A pilot whose solves at the start join the table."""
        target = recording(self.pilot.target, self.table, self.start, self.start)
        return replace(self.pilot, target=target)
