"""Chains at a few powers of the likelihood, which spread from the peaks as far as the fit holds.

Each proposes the end of a stretch of moves on the emulator. Some of those are solved, the
emulator is fitted again, and the new one accepts or refuses every proposal. At a solved point that
is delayed acceptance, and elsewhere the solves nearby stand in.
"""

from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._pilot.state import Chains, Pilot, Training
from pymc_mismc._search.context import MIXTURES_UP_TO
from pymc_mismc._search.cover import Flattened
from pymc_mismc._search.curvature import with_tails
from pymc_mismc._search.peaks import is_relevant
from pymc_mismc._search.temper import Tempered
from pymc_mismc._smc.density import MoveInfo
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.particles import Particles, choose, resample
from pymc_mismc._smc.proposal import Proposal, blend


@dataclass(frozen=True)
class Proposals:
    """Where some chains are, and where they would go, by the emulator that moved them."""

    chains: Chains
    before: Particles
    after: Particles
    moved: MoveInfo


def propose(pilot: Pilot, training: Training, chains: Chains) -> Proposals:
    """Moves take their shape from the peaks, the chains, and in few dimensions the last search.

    Warmer chains also jump to draws from the prior, and so pass a dip that only the fit may have.
    """
    density, points = density_of(pilot, training, chains.power), chains.positions
    shapes: list[Proposal] = [pilot.search(training.start).prior] * (chains.power < 1)
    shapes += [blend([with_tails(peak.mode) for peak in training.best_peaks])]
    shapes += [training.proposal] if training.proposal and points.shape[1] < MIXTURES_UP_TO else []
    shapes += [fit_mixture(points)] if len(np.unique(points.sum(1))) > 3 * points.shape[1] else []
    shape, before = blend(shapes, np.arange(1.0, 1 + len(shapes)) ** 2), density.evaluate(points)
    return Proposals(chains, before, *chains.kernel.walk(pilot.rng, before, density, shape))


def accept(pilot: Pilot, training: Training, proposals: Proposals) -> Chains:
    """By the new emulator. Chains that it shows to be nowhere take another's place."""
    chains, rng = proposals.chains, pilot.rng
    density, old = density_of(pilot, training, chains.power), (proposals.before, proposals.after)
    before, after = (density.evaluate(own.positions) for own in old)
    with np.errstate(invalid="ignore"):
        gains = density.log_density(after) - density.log_density(old[1])
        gains -= np.fmin(density.log_density(before) - density.log_density(old[0]), 0)
    accepted = gains > -rng.standard_exponential(len(gains))
    particles = choose(accepted, after, before)
    heights, points = density.log_density(particles), particles.positions
    sound = is_relevant(heights, np.quantile(heights, 0.9, method="higher"), 2 * points.shape[1])
    if sound.any():
        points[~sound] = rng.choice(points[sound], np.sum(~sound))
    kernel = chains.kernel.adapted(MoveInfo(float(accepted.mean())), proposals.moved)
    return replace(chains, positions=points, kernel=kernel)


def with_search(pilot: Pilot, training: Training, run: Tempered) -> Training:
    """The posterior's chains go to a search's draws, and so does every other one of the rest.

    A small mode or a thin tail far out holds no chain, and can still decide an sd. So the `tails`
    are drawn in proportion to their part in the fourth moments.
    """
    points, chains = run.subsample(pilot.rng, len(training.chains[0].positions)).positions, []
    for own in training.chains:
        kept = np.arange(len(points))[:, None] % 2 * (own.power < 1)
        chains.append(replace(own, positions=np.where(kept, own.positions, points)))
    drawn, weights = run.population.particles.positions, run.population.weights[None]
    tails = drawn[resample(pilot.rng, weights * distances(drawn, points) ** 4, len(points))]
    proposal = run.path.reference.fitted
    return replace(training, chains=tuple(chains), tails=tails, proposal=proposal, ready=True)


def distances(points: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    """In the sds of some posterior draws, along the coordinate that is furthest out."""
    gaps = np.abs(points - posterior.mean(axis=0)) / (posterior.std(axis=0) + 1e-100)
    return np.fmin(gaps.max(axis=1), 1e6)


def density_of(pilot: Pilot, training: Training, power: float) -> Flattened:
    """The prior loses half as much of its power, which keeps the solver from absurd arguments."""
    return Flattened(pilot.emulated(training.emulator).coupling(), power, (1 + power) / 2)
