"""Builds the path that every index will take, as short as the posterior allows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._core.errors import failure_everywhere
from pymc_mismc._planning.audit import is_rugged, misses_mass
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.ladder import Ladder
from pymc_mismc._planning.tempering import LOW_DIMENSION, Tempered, default_kernels, temper
from pymc_mismc._smc.mixture import fit_mixture, widened
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Path

_SOBOL_UP_TO = 16
_REFITS = 4
# Each tempering stage costs several solves, so a rather poor reweighting still wins.
_DIRECT_SHARE = 0.1


@dataclass(frozen=True)
class Route:
    """A path, and the pilot's run along it."""

    path: Path
    trial: Tempered

    def with_reference(self, **changes: Any) -> "Route":
        reference = replace(self.path.reference, **changes)
        return Route(replace(self.path, reference=reference), self.trial)


def choose_route(pilot: Pilot, ladder: Ladder) -> Route:
    start, last, tuning = ladder.start, ladder.rungs[-1], pilot.tuning
    pilot.announce("tuning the path")
    low = pilot.target.dimension(start) <= LOW_DIMENSION
    if tuning.from_prior:
        trial = _try(pilot, ladder, Reference(start))
    elif low and tuning.path != "fitted" and is_rugged(ladder.explored):
        trial = _try(pilot, ladder, Reference(start))
        # The coarse solver's modes may have been its own.
        if not is_rugged(trial):
            trial = _fitted_trial(pilot, replace(ladder, rungs=(trial,)))
    elif low:
        trial = _fitted_trial(pilot, ladder)
    elif last.coupling.index != start:
        trial = _try(pilot, ladder, Reference(start))
    elif (tuning.temperatures, tuning.kernels, tuning.moves) != (None, None, None):
        trial = _try(pilot, ladder, last.coupling.reference)
    else:
        trial = last
    if _is_doubtful(trial, low) and tuning.path != "fitted" and misses_mass(pilot, trial):
        pilot.announce("tuning the path from the prior")
        trial = _try(pilot, ladder, Reference(start))
    path = Path(trial.coupling.reference, trial.stages)
    one_step = path.reference.fitted is not None and not path.moves
    sobol = one_step and pilot.target.dimension(start) <= _SOBOL_UP_TO
    return Route(path, trial).with_reference(sobol=sobol)


def _is_doubtful(trial: Tempered, low: bool) -> bool:
    """The prior's draws alone give a roughness of 1/8. A mixture's heavy tails allow for more."""
    return trial.coupling.reference.fitted is not None and trial.roughness > (2.0 if low else 0.3)


def _try(pilot: Pilot, ladder: Ladder, reference: Reference) -> Tempered:
    """Run from the reference to the envelope of the start's posterior and the limit's."""
    tuning, lattice = pilot.tuning, pilot.target.lattice
    top = ladder.rungs[-1].coupling.index
    coupling = pilot.coupling(reference, *dict.fromkeys([top, ladder.start]))
    trial = temper(
        pilot.rng,
        coupling,
        pilot.population(coupling.index),
        kernels=tuning.kernels or default_kernels(pilot.target, reference, not tuning.from_prior),
        temperatures=tuning.temperatures,
        moves=tuning.moves,
        move_at_end=tuning.from_prior,
        direct_share=0.5 if reference.fitted is None else _DIRECT_SHARE,
    )
    if trial is None:
        point = pilot.target.describe(top, pilot.target.draw_prior(pilot.rng, top, 1)[0])
        raise failure_everywhere(lattice.label(ladder.start), lattice.label(top), point)
    return trial


def _fitted_trial(pilot: Pilot, ladder: Ladder) -> Tempered:
    """Fit to all that the pilot has seen, try the fit, and repeat while that helps."""
    samples, best = list(ladder.rungs), None
    for _ in range(_REFITS):
        points = [
            pilot.target.restrict(s.population.particles.positions, s.coupling.index, ladder.start)
            for s in samples
        ]
        # Each sample counts as its effective size.
        weights = [s.weights * s.weights.sum() / np.sum(s.weights**2) for s in samples]
        fitted = fit_mixture(np.concatenate(points), np.concatenate(weights))
        # Weights that fall towards the edges suit Sobol points; few dimensions can afford them.
        fitted = widened(fitted, 1 + 0.4 / max(fitted.dimension, 2) / max(fitted.dimension / 4, 1))
        trial = _try(pilot, ladder, Reference(ladder.start, fitted))
        improved = best is None or 1 + trial.roughness < 0.9 * (1 + best.roughness)
        if best is None or _price(trial) < _price(best):
            best = trial
        if _price(best) < 1.9 or not improved:
            break
        samples.append(trial)
    assert best is not None
    return best


def _price(trial: Tempered) -> float:
    """Solves per effective particle."""
    return (1 + trial.roughness) * (1 + sum(len(stage.kernels) for stage in trial.stages))
