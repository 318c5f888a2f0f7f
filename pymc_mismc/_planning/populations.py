"""Samples the emulated posterior, at the present power of the likelihood and at lower ones."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._planning.context import Pilot
from pymc_mismc._search.agreement import Posterior, agree
from pymc_mismc._search.candidates import weigh
from pymc_mismc._search.context import Budget
from pymc_mismc._search.exploration import Exploration, carry_over, explore
from pymc_mismc._search.surface import Surface
from pymc_mismc._search.tempering import Tempered, temper
from pymc_mismc._smc.latent_kernels import Rotation
from pymc_mismc._smc.proposal import draw
from pymc_mismc._smc.reference import Reference

# More particles keep slight modes, and cost the library's time.
_PARTICLES = 768
# More moves reach the ends of ridges, likewise.
_SWEEPS = 5
# Each subject of a particle is a candidate for training, and so many in all are plenty.
_MOST_CALLS = 12_000
# Tempering that has this many stages is lost, and ends in one step.
_MOST_STAGES = 150


@dataclass(frozen=True)
class Population:
    """Equally weighted positions at one power, with their emulated log-likelihoods."""

    power: float
    positions: np.ndarray
    log_likelihoods: np.ndarray


def on_emulator(pilot: Pilot, emulator: Emulator) -> Pilot:
    """A pilot for the emulated level, which no budget of work limits."""
    budget = Budget(pilot.budget.began, pilot.budget.seconds)
    return replace(pilot, target=emulator.wrap(pilot.target), budget=budget)


def temper_emulator(free: Pilot, power: float, subjects: int) -> Tempered | None:
    """From the prior, so that every round can find a mode that the last one lacked."""
    index = free.target.lattice.emulated
    assert index is not None
    most = max(_MOST_CALLS // subjects, _PARTICLES // 12)
    return temper(
        free.rng,
        free.coupling(Reference(index), index),
        min(_PARTICLES, _PARTICLES // 4 * free.target.dimension(index), most),
        kernels=[Rotation(may_use_gradients=False)],
        most_sweeps=_SWEEPS,
        move_at_end=True,
        give_up=lambda stages: stages >= _MOST_STAGES or free.used > 0.6,
        power=power,
    )


def search_emulator(
    free: Pilot, earlier: Exploration | Posterior | None, rough_run: Tempered | None, rough: bool
) -> Posterior | None:
    """The thorough search, from what was found on the last fit and from any tempering."""
    index = free.target.lattice.emulated
    assert index is not None
    known, proposal = None, None
    if isinstance(earlier, Posterior):
        known, proposal = earlier.exploration, earlier.proposal
    elif earlier is not None:
        known, proposal = earlier, earlier.proposal()
    if known is not None and proposal is not None and (rough or rough_run is None):
        found = carry_over(free, index, known, proposal)
    elif (found := explore(free, index, rough_run)) and proposal is not None:
        found = replace(found, others=(*found.others, weigh(Surface(free, index), proposal)))
    return agree(free, found, found.proposal(), (index,), rough=rough) if found else None


def populations_of(
    free: Pilot, rough_run: Tempered | None, posterior: Posterior | None
) -> list[Population]:
    """By rising power. The last is the search's if there was one."""
    stages = [(s.temperature, s.particles) for s in rough_run.snapshots] if rough_run else []
    if posterior is not None:
        run = posterior.run
        if rough_run is None and posterior.proposal is not None:
            # The proposal's own draws reach further than the posterior's.
            wider = run.coupling.evaluate(draw(free.rng, posterior.proposal, _PARTICLES))
            stages.append((0.5, wider))
        stages.append((1.0, run.subsample(free.rng, 2 * _PARTICLES)))
    elif rough_run is not None:
        stages.append((rough_run.stages[-1].temperature, rough_run.population.particles))
    found = []
    for power, particles in stages:
        alive = np.flatnonzero(np.isfinite(particles.log_likelihoods[0]))
        rows = free.rng.permutation(alive)
        found += [Population(power, particles.positions[rows], particles.log_likelihoods[0, rows])]
    return [population for population in found if len(population.positions)]
