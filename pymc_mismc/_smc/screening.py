"""Spends dear solves only on particles that a cheaper level has already brought to the posterior.

The path runs on the cheaper level, and a few of its particles are kept. They are properly weighted
draws from that level's posterior, whose density is known but for the pilot's log Z. A share is
replaced by draws from the path's start, the prior's among them, so that the cheaper level is
trusted nowhere. The balance heuristic joins the two, and is unbiased for any value of log Z.
"""

from dataclasses import replace

import numpy as np

from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.particles import log_mean, scaled, systematic_resample
from pymc_mismc._smc.reference import draw_reference
from pymc_mismc._smc.sampler import Path, Population, run_path

# The cheaper level runs on at most about so many particles at once.
_MOST_ROWS = 2**14


def run_screened(
    rng: np.random.Generator, coupling: Coupling, path: Path, batches: int, size: int
) -> Population:
    screen, anchor, target = path.screen, path.reference.anchor, coupling.target
    assert screen is not None
    reference = replace(path.reference, sobol=False)
    cheap = Coupling(target, anchor, (anchor,), reference, coupling.tally)
    drawn = max(screen.least, min(screen.factor * size, max(2 * size, _MOST_ROWS)))
    each, positions, log_weights = max(_MOST_ROWS // max(drawn, size), 1), [], []
    for begin in range(0, batches, each):
        population = run_path(rng, cheap, path, min(each, batches - begin), drawn)[0]
        parents = systematic_resample(rng, scaled(population.log_weights)[0], size)
        positions.append(population.particles.positions[parents])
        log_weights.append((log_mean(population.log_weights) - screen.log_z).repeat(size))
    points, log_weight = np.concatenate(positions), np.concatenate(log_weights)
    share = screen.unscreened
    unscreened = (share * np.arange(size) + rng.random((batches, 1))).ravel() % 1 < share
    if count := int(unscreened.sum()):
        # Each is a batch of its own: one sample is in order, with the prior's draws last.
        points[unscreened] = draw_reference(rng, target, reference, anchor, count, 1)[0]
        log_weight[unscreened] = 0.0
    guess = cheap.evaluate(points)
    if target.grows(anchor, coupling.index):
        # The modes that the anchor lacks come from their prior, which cancels in the weight.
        points = target.draw_prior(rng, coupling.index, len(points), (anchor, points))
    particles = coupling.evaluate(points)
    density = np.logaddexp(
        np.log1p(-share) + guess.log_likelihoods[0] - screen.log_z,
        np.log(share) + guess.log_reference,
    )
    log_weight += particles.log_likelihoods.max(axis=0) - density
    return Population(particles, log_weight.reshape(batches, size))
