"""The coupled target of one mixed difference.

All corners share one particle, which targets ``max_k L_k * prior``. Weighting it by
``L_k / max_k L_k`` recovers corner k, so the corners' noise cancels in their signed sum.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from pymc_mismc._core.lattice import Index, Lattice
from pymc_mismc._core.target import Evaluation, Target
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.particles import Particles
from pymc_mismc._smc.recentring import corner_shifts, log_prior_gain
from pymc_mismc._smc.reference import (
    Reference,
    columns_of,
    draw_reference,
    first_log_weights,
    log_ratio_to_prior,
)

# A gradient is counted as a solve and its adjoint.
GRADIENT_COST = 2.0
# A fit's tails reach points that the prior all but rules out: so many nats, and one for each
# dimension, below the batch's median. A failure there is no news, and no example.
_ABSURD_NATS = 30.0


def finite(table: np.ndarray) -> np.ndarray:
    """A quantity that is not finite cannot guide a plan; the result warns about it."""
    return np.where(np.abs(table) < 1e150, table, 0.0)


def setup_passes(reference: Reference) -> float:
    """What it costs to visit an index at all, in solves at each of its corners."""
    return GRADIENT_COST * reference.recentred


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
            self.add(Tally(count, work=count * GRADIENT_COST * lattice.solve_cost(index)))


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
            self._shifts.update(corner_shifts(self.target, anchor, fitted, finer))
            for index in (anchor, *finer):
                self.tally.add_gradients(self.target.lattice, index, 1)

    @cached_property
    def head(self) -> np.ndarray:
        """The columns that the anchor index has too."""
        return columns_of(self.target, self.index, self.reference.anchor)

    @cached_property
    def gaussian(self) -> np.ndarray:
        return self.target.gaussian(self.index)

    def draw(
        self, rng: np.random.Generator, batches: int, size: int
    ) -> tuple[Particles, np.ndarray]:
        """Particles at the start of the path, and their log weights by batch."""
        positions, defensive = draw_reference(
            rng, self.target, self.reference, self.index, batches, size
        )
        particles = self.evaluate(positions)
        log_weights = first_log_weights(self.reference, particles.log_reference, defensive)
        return particles, log_weights.reshape(batches, size)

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
            log_reference[rows] = log_ratio_to_prior(
                target, self.reference, self.index, points, log_prior[rows]
            )
            evaluations = target.dispatcher.each(
                partial(self._evaluate_corner, points), self.corners
            )
            plausible = log_prior[rows] > np.median(log_prior[rows]) - _ABSURD_NATS - len(points[0])
            for number, evaluation in enumerate(evaluations):
                log_likelihoods[number, rows] = evaluation.log_likelihood
                carried[number, rows] = evaluation.carried
                self._count(self.corners[number], points, evaluation, plausible)
        return Particles(positions, log_prior, log_reference, log_likelihoods, carried)

    def gradient(self, index: Index, positions: np.ndarray, temperature: float) -> np.ndarray:
        self.tally.add_gradients(self.target.lattice, index, len(positions))
        return self.target.gradient(index, positions, temperature)[1]

    def quantities(self, particles: Particles, number: int) -> tuple[np.ndarray, np.ndarray]:
        """One corner's log-likelihood and quantities, which are zero where the likelihood is."""
        corner, log_likelihood = self.corners[number], particles.log_likelihoods[number].copy()
        alive = np.isfinite(log_likelihood)
        rows = slice(None) if alive.all() else alive
        points = particles.positions[rows]
        values = np.zeros((len(alive), sum(q.size for q in self.target.quantities)))
        if len(points):
            values[rows], failed = self.target.complete(
                corner, self._seen_by(corner, points), particles.carried[number, rows]
            )
            if failed.any():
                lost = np.flatnonzero(alive)[failed]
                log_likelihood[lost], values[lost] = -np.inf, 0.0
                self._count_failures(corner, points, failed)
        return log_likelihood, values

    def _seen_by(self, corner: Index, points: np.ndarray) -> np.ndarray:
        points = self.target.restrict(points, self.index, corner)
        return points + self._shifts[corner] if corner in self._shifts else points

    def _evaluate_corner(self, points: np.ndarray, corner: Index) -> Evaluation:
        points = self._seen_by(corner, points)
        evaluation = self.target.evaluate(corner, points)
        if corner not in self._shifts:
            return evaluation
        gain = log_prior_gain(points, self._shifts[corner])
        return replace(evaluation, log_likelihood=evaluation.log_likelihood + gain)

    def _count(
        self, corner: Index, points: np.ndarray, evaluation: Evaluation, plausible: np.ndarray
    ) -> None:
        if corner == self.target.lattice.emulated:
            return
        work = len(points) * self.target.lattice.solve_cost(corner)
        seconds, single = evaluation.solver_seconds, evaluation.single_precision
        self.tally.add(Tally(len(points), 0, work, seconds, "", single))
        if retried := evaluation.retried:
            lattice = self.target.lattice
            self.tally.add(
                Tally(retried, retried, retried * lattice.solve_cost(lattice.refine(corner)))
            )
        self._count_failures(corner, points, evaluation.log_likelihood == -np.inf, plausible)

    def _count_failures(
        self,
        corner: Index,
        points: np.ndarray,
        failed: np.ndarray,
        plausible: np.ndarray | bool = True,
    ) -> None:
        self.tally.failures += int(failed.sum())
        if not self.tally.example and (failed := failed & plausible).any():
            where = self.target.describe(
                corner, self._seen_by(corner, points[[failed.argmax()]])[0]
            )
            self.tally.example = f"index {self.target.lattice.label(corner)} and {where}"
