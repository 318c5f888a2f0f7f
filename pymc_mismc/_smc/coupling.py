"""The coupled target of one mixed difference.

All corners share one particle, which targets ``max_k L_k * prior``. Weighting it by
``L_k / max_k L_k`` recovers corner k, so the corners' noise cancels in their signed sum.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pymc_mismc._core.lattice import Index, Lattice
from pymc_mismc._core.target import Evaluation, Target
from pymc_mismc._smc import reference as references
from pymc_mismc._smc.particles import Particles, Population
from pymc_mismc._smc.proposal import LowRankGaussian
from pymc_mismc._smc.reference import Reference, columns_of

# A gradient is counted as a solve and its adjoint.
GRADIENT_COST = 2
# A fit's tails reach points that the prior all but rules out: so many nats, and one for each
# dimension, below the batch's median. A failure there is no news, and no example.
_ABSURD_NATS = 30.0
# A longer Newton step, in posterior sds, is more likely to overshoot than to help.
_LONGEST_STEP = 2.0


def finite(table: np.ndarray) -> np.ndarray:
    """A quantity that is not finite cannot guide a plan; the result warns about it."""
    return np.where(np.abs(table) < 1e150, table, 0.0)


@dataclass
class Tally:
    """What the solver did. `work` is in solves at the coarsest index, by `cost_rate`."""

    calls: int = 0
    failures: int = 0
    work: float = 0.0
    solver_seconds: float = 0.0
    example: str = ""
    single_precision: bool = False

    def add(self, other: "Tally") -> None:
        self.calls += other.calls
        self.failures += other.failures
        self.work += other.work
        self.solver_seconds += other.solver_seconds
        self.example = self.example or other.example
        self.single_precision |= other.single_precision

    def add_gradients(self, lattice: Lattice, index: Index, count: int) -> None:
        if index != lattice.emulated:
            calls = GRADIENT_COST * count
            self.add(Tally(calls, work=calls * lattice.solve_cost(index)))


@dataclass(frozen=True)
class Coupling:
    """The likelihoods of some corners, as functions of positions at `index`."""

    target: Target
    index: Index
    corners: tuple[Index, ...]
    reference: Reference
    tally: Tally = field(default_factory=Tally)
    _shifts: dict[Index, np.ndarray] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        anchor, fitted = self.reference.anchor, self.reference.fitted
        finer = [corner for corner in self.corners if corner != anchor]
        if self.reference.recentred and finer:
            assert isinstance(fitted, LowRankGaussian)
            self._shifts.update(_shifts(self.target, anchor, fitted, finer))
            for index in (anchor, *finer):
                self.tally.add_gradients(self.target.lattice, index, 1)

    @cached_property
    def head(self) -> np.ndarray:
        """The columns that the anchor index has too."""
        return columns_of(self.target, self.index, self.reference.anchor)

    def draw(self, rng: np.random.Generator, batches: int, size: int) -> Population:
        """At the start of the path."""
        target, reference, shape = self.target, self.reference, (batches, size)
        positions, defensive = references.draw_reference(rng, target, reference, self.index, shape)
        particles, log_weights = self.evaluate(positions), np.zeros(len(positions))
        if reference.fitted:
            log_weights = references.first_log_weights(particles.log_reference, defensive)
        return Population(particles, log_weights.reshape(shape))

    def evaluate(self, positions: np.ndarray) -> Particles:
        """Solve at every corner, except where the prior is zero."""
        target, count = self.target, len(positions)
        log_prior = target.log_prior(self.index, positions)
        log_reference = np.zeros(count)
        log_likelihoods = np.full((len(self.corners), count), -np.inf)
        carried = np.zeros((len(self.corners), count, target.carried_size))
        possible = np.isfinite(log_prior)
        rows = slice(None) if possible.all() else possible
        if len(points := positions[rows]):
            log_reference[rows] = self._log_reference(points, log_prior[rows])
            solve = partial(self._evaluate_corner, points)
            plausible = log_prior[rows] > np.median(log_prior[rows]) - _ABSURD_NATS - len(points[0])
            for number, evaluation in enumerate(target.dispatcher.each(solve, self.corners)):
                log_likelihoods[number, rows] = evaluation.log_likelihood
                carried[number, rows] = evaluation.carried
                if (corner := self.corners[number]) != target.lattice.emulated:
                    self._count(corner, len(points), evaluation)
                    failed = evaluation.log_likelihood == -np.inf
                    self._count_failures(corner, points, failed, failed & plausible)
        return Particles(positions, log_prior, log_reference, log_likelihoods, carried)

    def gradient(self, positions: np.ndarray) -> np.ndarray:
        """At the anchor."""
        self.tally.add_gradients(self.target.lattice, self.reference.anchor, len(positions))
        return self.target.gradient(self.reference.anchor, positions)[1]

    def table(self, positions: np.ndarray) -> np.ndarray:
        """By corner and position: the log-likelihood, and then the quantities."""
        particles, numbers = self.evaluate(positions), range(len(self.corners))
        return np.array([np.column_stack(self.quantities(particles, n)) for n in numbers])

    def quantities(self, particles: Particles, number: int) -> tuple[np.ndarray, np.ndarray]:
        """One corner's log-likelihood and quantities, which are zero where the likelihood is."""
        corner, log_likelihood = self.corners[number], particles.log_likelihoods[number].copy()
        alive = np.isfinite(log_likelihood)
        rows = slice(None) if alive.all() else alive
        points = particles.positions[rows]
        values = np.zeros((len(alive), sum(q.size for q in self.target.quantities)))
        if len(points):
            seen, carried = self._seen_by(corner, points), particles.carried[number, rows]
            values[rows], failed = self.target.complete(corner, seen, carried)
            lost = np.flatnonzero(alive)[failed]
            log_likelihood[lost], values[lost] = -np.inf, 0.0
            self._count_failures(corner, points, failed, failed)
        return log_likelihood, values

    def _log_reference(self, points: np.ndarray, log_prior: np.ndarray) -> np.ndarray | float:
        anchor, fitted = self.reference.anchor, self.reference.fitted
        if fitted is None:
            return 0.0
        if (head := self.target.restrict(points, self.index, anchor)) is not points:
            log_prior = self.target.log_prior(anchor, head)
        return references.log_ratio_to_prior(fitted.log_density(head) - log_prior)

    def _seen_by(self, corner: Index, points: np.ndarray) -> np.ndarray:
        points = self.target.restrict(points, self.index, corner)
        return points + self._shifts[corner] if corner in self._shifts else points

    def _evaluate_corner(self, points: np.ndarray, corner: Index) -> Evaluation:
        points = self._seen_by(corner, points)
        evaluation = self.target.evaluate(corner, points)
        if corner not in self._shifts:
            return evaluation
        shift = self._shifts[corner]
        gain = shift @ shift / 2 - points @ shift  # in the log prior, by the shift
        return replace(evaluation, log_likelihood=evaluation.log_likelihood + gain)

    def _count(self, corner: Index, count: int, found: Evaluation) -> None:
        lattice, retried = self.target.lattice, found.retried
        work = count * lattice.solve_cost(corner)
        work += retried * lattice.solve_cost(lattice.refine(corner))
        seconds, single = found.solver_seconds, found.single_precision
        self.tally.add(Tally(count + retried, retried, work, seconds, "", single))

    def _count_failures(
        self, corner: Index, points: np.ndarray, failed: np.ndarray, examples: np.ndarray
    ) -> None:
        self.tally.failures += int(failed.sum())
        if not self.tally.example and examples.any():
            where = self.target.describe(corner, self._seen_by(corner, points[examples])[0])
            self.tally.example = f"index {self.target.lattice.label(corner)} and {where}"


def at_index(target: Target, index: Index, tally: Tally | None = None) -> Coupling:
    """The plain posterior of one index."""
    return Coupling(target, index, (index,), Reference(index), tally or Tally())


def solved(target: Target, index: Index, points: np.ndarray, tally: Tally | None = None) -> Any:
    """A row for each point: the log-likelihood, and then the quantities."""
    return at_index(target, index, tally).table(points)[0]


def _shifts(target: Target, anchor: Index, fitted: LowRankGaussian, corners: list[Index]) -> dict:
    """Moves each corner's posterior onto the anchor's, so that their difference has little noise.

    For standard normal coordinates z and any fixed shift d, L(z + d) * exp(-d . z - d . d / 2) has
    the same integrals against the prior as the likelihood L(z), with the quantities taken at z + d.
    One Newton step from the anchor's mean gives the d that cancels the linear part of the change in
    the log-likelihood. It takes one gradient at each corner, and no particle has a say.
    """
    base = target.gradient(anchor, fitted.mean[None])[1]
    shifts = {}
    for corner in corners:
        head, centre = columns_of(target, corner, anchor), np.zeros((1, target.dimension(corner)))
        centre[:, head] = fitted.mean
        (density,), step = target.gradient(corner, centre)
        step[:, head] = fitted.pull_back(step[:, head] - base)
        step *= np.isfinite(density) / max(np.linalg.norm(step) / _LONGEST_STEP, 1.0)
        step[:, head] = fitted.transform(step[:, head]) - fitted.mean
        shifts[corner] = step[0] * target.movable(corner)
    return shifts
