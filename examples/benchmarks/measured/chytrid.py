"""Ecology: counts of the zoospores that a chytrid fungus releases after a delay.

Data: Voyles and others, Ecology and Evolution 2 (2012). The delay equation, the priors and the
Poisson likelihood are those of Boersch-Supan, Ryan and Johnson, Methods in Ecology and Evolution 8
(2017). The counts scatter far more than that likelihood allows.
"""

import numpy as np
from scipy import special

from .priors import gamma, uniform
from .problem import Problem, compiled, table, trajectory

DAY, COUNTS = table(__file__).T.astype(int)
DAYS, COHORT, BACKGROUND = np.arange(1.0, 9), 120.0, 0.01


@compiled
def zoospores(level, p):
    settling, surviving, sporangium_death, spore_death, release, delay = p
    loss = settling + spore_death
    rates = np.array(
        [[-loss, 0, 0], [settling * surviving, -sporangium_death, 0], [0, release, -loss]]
    )
    # Only the first cohort is delayed, so the equation is an ordinary one in time since the delay.
    since = np.maximum(DAYS - delay, 0)
    return trajectory(rates, np.array([COHORT, 0, 0]), since, level)[:, 2].copy()


def observe(pm, spores, free):
    pm.Poisson("y", spores[DAY - 1] + BACKGROUND, observed=COUNTS)


def log_density(spores, free):
    mean = spores[:, DAY - 1] + BACKGROUND
    return (COUNTS * np.log(mean) - mean - special.gammaln(COUNTS + 1)).sum(axis=1)


PRIORS = (
    gamma("settling", 5, 1),
    uniform("surviving", 0, 1),
    gamma("sporangium_death", 1, 1),
    gamma("spore_death", 5, 1),
    gamma("release", 1, 0.25),
    uniform("delay", 2, 6),
)
PROBLEM = Problem(zoospores, PRIORS, 6, observe, log_density, COUNTS, coarsest=2, finest=9)
