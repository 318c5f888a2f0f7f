"""Settles the path that every index will take: the search's own, or the one that the user set."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._core.target import Target
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.ladder import Ladder
from pymc_mismc._planning.metering import too_little_work
from pymc_mismc._search.agreement import Posterior, confirmed
from pymc_mismc._search.posterior import nothing_found
from pymc_mismc._search.tempering import Tempered, latent_kernels, paper_kernels, temper
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Path

# Sobol points gain little in more dimensions.
_SOBOL_UP_TO = 16
# Copies that have been moved are worth this share of independent particles.
_WORTH_OF_MOVES = 0.85
# The particles that tune a path, for each dimension.
_PER_DIMENSION = 64
# With fewer, temperatures would be noisy.
_FEWEST = 256
# Beyond this the kernels learn no covariance, and need few.
_MOST = 3072


@dataclass(frozen=True)
class Route:
    """A path, and the pilot's run along it. The start's log Z is at least `bound`."""

    path: Path
    trial: Tempered
    bound: float = -np.inf
    warning: str = ""

    @property
    def efficiency(self) -> float:
        """The share of the particles that the path's last weights leave."""
        return 1.0 if self.path.stages[-1].kernels else self.trial.efficiency

    def with_reference(self, **changes: Any) -> "Route":
        reference = replace(self.path.reference, **changes)
        return replace(self, path=replace(self.path, reference=reference))


def choose_route(pilot: Pilot, ladder: Ladder, found: Posterior | None) -> Route:
    """From the polished posterior, if one was `found`."""
    tuning = pilot.tuning
    prior = Reference(ladder.start)
    if found is None:
        found = replace(ladder.fits[-1], run=_tune(pilot, ladder, prior), warning="")
    elif tuning.by_hand:
        found = replace(found, run=_tune(pilot, ladder, found.run.coupling.reference))
    elif found.exploration.endless and tuning.path == "auto":
        # No fit can be trusted to hold modes without number, and tempering needs no list of them.
        found = confirmed(pilot, found, _tune(pilot, ladder, prior))
    return route_of(pilot, found)


def route_of(pilot: Pilot, found: Posterior) -> Route:
    stages = found.run.stages
    # Moves after the last reweighting cost one stage more, and make up for its unequal weights.
    if not pilot.tuning.by_hand and found.run.efficiency < _WORTH_OF_MOVES * (1 - 1 / len(stages)):
        stages = (*stages[:-1], replace(stages[-2], temperature=1.0))
    path = Path(found.run.coupling.reference, stages)
    start, one_step = path.reference.anchor, path.reference.fitted is not None and not path.moves
    route = Route(path, found.run, found.bound if found.index == start else -np.inf, found.warning)
    return route.with_reference(sobol=one_step and pilot.target.dimension(start) <= _SOBOL_UP_TO)


def _tune(pilot: Pilot, ladder: Ladder, reference: Reference) -> Tempered:
    """Run from the reference to the envelope of the start's posterior and the limit's."""
    pilot.announce("tuning the path")
    tuning, highest = pilot.tuning, ladder.fits[-1].index
    coupling = pilot.coupling(reference, *dict.fromkeys([highest, ladder.start]))
    count = _PER_DIMENSION * pilot.target.dimension(coupling.index)
    kernels: Any = paper_kernels if reference.fitted is None else latent_kernels
    trial = temper(
        pilot.rng,
        coupling,
        # Where that would be too many, the kernels learn no covariance, and need few.
        pilot.at_most(count if _FEWEST < count <= _MOST else _FEWEST, coupling.index),
        kernels=tuning.kernels or kernels(pilot.target, reference),
        temperatures=tuning.temperatures,
        moves=tuning.moves,
        move_at_end=tuning.from_prior,
        give_up=lambda stages: pilot.used > 0.8,
    )
    if trial is None:
        raise nothing_found(pilot, ladder.start, highest)
    if trial.gave_up and pilot.tally.work > 0.8 * pilot.budget.work:
        raise too_little_work()
    return trial


def typical_points(target: Target, route: Route) -> np.ndarray:
    """Some typical points, and the extremes in the first coordinates."""
    points = route.trial.subsample(np.random.default_rng(0), 64).positions
    points = target.restrict(points, route.trial.coupling.index, route.path.reference.anchor)
    extremes = [*points[:, :3].argmin(axis=0), *points[:, :3].argmax(axis=0)]
    return points[np.unique([0, 1, 2, *extremes])]
