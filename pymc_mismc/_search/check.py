"""Cross-examines a run that has reached the posterior, by Markov moves and by its own weights."""

from dataclasses import replace

import numpy as np

from pymc_mismc._search.context import Search
from pymc_mismc._search.cover import THIN
from pymc_mismc._search.temper import Pace, Tempered, latent_kernels, mutate
from pymc_mismc._smc.density import TemperedDensity
from pymc_mismc._smc.drift import LARGEST_DRIFT, drift
from pymc_mismc._smc.particles import log_mean, potential
from pymc_mismc._smc.tails import weight_tail

# More chains see a smaller drift, and each takes five moves.
_CHAINS = 256
# Particles that stay this correlated with their past have hardly moved, and so prove nothing.
STUCK = 0.8


def slack(run: Tempered) -> float:
    """How far its log Z may be off. A bridge's noise is larger than its weights show."""
    return 4 * run.log_z_error * (1 + (len(run.stages) > 1)) + 0.1


def flaw_of(search: Search, run: Tempered, bound: float) -> str:
    """What is wrong with the run, given a lower bound on log Z. Empty if nothing is."""
    if run.gave_up:
        return "tempering did not reach the posterior"
    if run.log_z + slack(run) < bound:
        return f"its log Z of {run.log_z:.5g} lies below a proven bound of {bound:.5g}"
    if weight_tail(run.weights).heavy:
        return "its weights are heavy-tailed"
    if run.correlation > STUCK:
        return "Markov moves hardly move its particles"
    coupling, density = run.coupling, TemperedDensity(run.coupling, 1.0)
    before = run.subsample(search.rng, search.size(_CHAINS, coupling.index))
    kernels = list({id(kernel): kernel for kernel in run.stages[-1].kernels}.values())
    kernels = kernels or latent_kernels(coupling.target, coupling.reference, gradients=False)
    after = mutate(search.rng, before, density, kernels, replace(Pace(), sweeps=5))[0]
    if drift(density, before, after) > LARGEST_DRIFT:
        return "Markov moves carry its particles elsewhere"
    # Seen from the posterior's side, one reweighting must not prove far rougher than it looked.
    rougher = log_mean(potential(after)) - log_mean(potential(before)) > np.log(THIN)
    return "Markov moves reach mass that its particles miss" * bool(rougher and not run.path.moves)
