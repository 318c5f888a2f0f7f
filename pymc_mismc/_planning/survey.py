"""Measures the increments near the start, on a few posterior particles, and fits their rates.

The same particles serve at every index, so each index costs one new solve a particle, and
the ratios between indices are far more precise than the values.
"""

import numpy as np

from pymc_mismc._core.lattice import Index, at_most, box, corners, step
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.paths import Route
from pymc_mismc._smc.coupling import Coupling, Tally, finite
from pymc_mismc._smc.reference import mirror_fine_modes

_PARTICLES = 40
# The steps along each axis that give its rates.
DEPTH = 3
# The whole box between the start and the pilot's last level is measured if it is this small.
_LARGEST_BOX = 40
# The evidence of a poor sample counts as at least this share of the envelope's.
_LEAST_EVIDENCE = 0.01


class Survey:
    """Samples of mixed differences, with the columns of a `Forecast`."""

    def __init__(
        self, pilot: Pilot, route: Route, centre: np.ndarray, count: int = _PARTICLES
    ) -> None:
        self._pilot, self.centre = pilot, centre
        self._reference, self._home = route.path.reference, route.trial.coupling.index
        self.start = route.path.start
        self._beside = finer = pilot.target.lattice.refine(self._home)
        self.grows = pilot.target.grows(self.start, finer)
        self._particles = route.trial.subsample(pilot.rng, pilot.at_most(count, self._home))
        self._envelope = self._particles.log_likelihoods.max(axis=0)
        # The first corner of the pilot's run is the one closest to the limit.
        self._evidence = max(
            np.exp(self._particles.log_likelihoods[0] - self._envelope).mean(), _LEAST_EVIDENCE
        )
        self._terms: dict[Index, np.ndarray] = {}
        self.samples: dict[Index, np.ndarray] = {}
        self.unpaired: dict[Index, np.ndarray] = {}
        self.solve_seconds: dict[Index, float] = {}

    def measure_near_start(self) -> None:
        start, lattice = self.start, self._pilot.target.lattice
        near = box(start, lattice.refine(start))
        if (
            not at_most(self._home, start)
            and len(wide := box(start, lattice.refine(self._home))) <= _LARGEST_BOX
        ):
            near = wide
        axes = [self.axis(direction, 0) for direction in range(lattice.directions)]
        self.measure(near + [index for axis in axes for index in axis])

    def axis(self, direction: int, extra: int) -> list[Index]:
        depth = self._home[direction] - self.start[direction] + DEPTH + extra
        indices = [step(self.start, direction, levels) for levels in range(1, depth + 1)]
        return list(filter(self._can_afford, indices))

    def measure(self, indices: list[Index]) -> None:
        pilot = self._pilot
        new = [i for i in dict.fromkeys(indices) if i not in self.samples and self._can_afford(i)]
        if not self.grows:
            needed = dict.fromkeys(c for index in new for c in corners(index, self.start)[0])
            unsolved = [corner for corner in needed if corner not in self._terms]
            # Costly solves first, so that workers end together.
            order = sorted(unsolved, key=pilot.target.lattice.solve_cost, reverse=True)
            solved = pilot.target.dispatcher.each(self._solve_alone, order)
            for index, (term, tally) in zip(order, solved, strict=True):
                self._terms[index] = term
                self.solve_seconds[index] = tally.solver_seconds / max(tally.calls, 1)
                pilot.tally.add(tally)
        for index in new:
            found, signs = corners(index, self.start)
            if self.grows:
                terms = self._solve_together(index, found)
            else:
                terms = np.array([self._terms[corner] for corner in found])
            self.unpaired[index] = sample = np.tensordot(signs, terms, 1)
            paired = self._reference.antithetic
            self.samples[index] = (sample[::2] + sample[1::2]) / 2 if paired else sample

    def _can_afford(self, index: Index) -> bool:
        cost = self._pilot.target.lattice.solve_cost
        within = cost(index) <= self._pilot.scheme.limits.work * cost(self.start)
        # A first step must be measured, or the bias would be unknown.
        paid = self._pilot.can_pay(index, len(self._envelope)) or at_most(index, self._beside)
        return within and paid and self._pilot.can_afford(index)

    def _solve_alone(self, index: Index) -> tuple[np.ndarray, Tally]:
        coupling = Coupling(self._pilot.target, index, (index,), self._reference)
        (term,) = self._weighted(coupling, self._particles.positions, self._envelope)
        return term, coupling.tally

    def _solve_together(self, index: Index, found: tuple[Index, ...]) -> np.ndarray:
        pilot, target = self._pilot, self._pilot.target
        finest = tuple(map(max, index, self._home))
        coupling = Coupling(target, finest, found, self._reference, pilot.tally)
        count = min(pilot.at_most(_PARTICLES, finest), len(self._envelope))
        given, envelope = (self._home, self._particles.positions[:count]), self._envelope[:count]
        positions = target.draw_prior(pilot.rng, finest, count, given)
        if self._reference.antithetic:
            positions = mirror_fine_modes(target, self.start, index, positions)
            envelope = envelope.repeat(2)
        return self._weighted(coupling, positions, envelope)

    def _weighted(
        self, coupling: Coupling, positions: np.ndarray, envelope: np.ndarray
    ) -> np.ndarray:
        particles, terms = coupling.evaluate(positions), []
        for number in range(len(coupling.corners)):
            log_likelihood, values = coupling.quantities(particles, number)
            weights = np.exp(np.minimum(log_likelihood - envelope, 30.0)) / self._evidence
            columns = np.column_stack([np.ones(len(values)), finite(values - self.centre)])
            terms.append(weights[:, None] * columns)
        return np.array(terms)
