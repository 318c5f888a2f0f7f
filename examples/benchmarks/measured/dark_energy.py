"""Cosmology: a dark energy that changes with time, from baryon acoustic oscillations.

Data, priors and the fit for the sound horizon: DESI Collaboration, Data Release 2,
arXiv:2503.14738 (the data are CC BY 4.0). Radiation is left out, and the matter density has a
uniform prior of its own. The posterior is a curved ridge that runs into a bound.
"""

import numpy as np
from scipy import linalg, stats

from .priors import normal, uniform
from .problem import Problem, compiled, table

PAIRS = table(__file__)
# The nearest galaxies give one distance, an average over directions.
REDSHIFTS = np.r_[0.295, PAIRS[:, 0]]
DISTANCES = np.r_[7.94167639, PAIRS[:, 1:3].ravel()]
COVARIANCE = linalg.block_diag(5.78998687e-3, *([[a, c], [c, b]] for a, b, c in PAIRS[:, 3:]))
LIGHT, NEUTRINOS = 299_792.458, 0.06 / 93.14


@compiled
def _slowness(z, matter, w0, wa):
    dark = (1 + z) ** (3 * (1 + w0 + wa)) * np.exp(-3 * wa * z / (1 + z))
    return (matter * (1 + z) ** 3 + (1 - matter) * dark) ** -0.5


@compiled
def distances(level, p):
    """In sound horizons, by 2**level midpoints between each redshift and the next."""
    hubble, matter, baryons, w0, wa = p
    clustering = matter * (hubble / 100) ** 2 - NEUTRINOS
    horizon = 147.05 * (baryons / 0.02236) ** -0.13 * (clustering / 0.1432) ** -0.23
    found, across, before = np.empty(2 * len(REDSHIFTS)), 0.0, 0.0
    for row, z in enumerate(REDSHIFTS):
        step = (z - before) / 2**level
        for point in range(2**level):
            across += step * _slowness(before + (point + 0.5) * step, matter, w0, wa)
        found[2 * row], found[2 * row + 1], before = across, _slowness(z, matter, w0, wa), z
    found[1] = (REDSHIFTS[0] * found[0] ** 2 * found[1]) ** (1 / 3)
    return found[1:] * LIGHT / (hubble * horizon)


def observe(pm, mean, free):
    pm.MvNormal("y", mean, COVARIANCE, observed=DISTANCES)
    pm.Potential("matter_came_first", pm.math.switch(free[3] + free[4] < 0, 0, -np.inf))


def log_density(mean, free):
    fits = stats.multivariate_normal(DISTANCES, COVARIANCE).logpdf(mean)
    return np.where(free[:, 3] + free[:, 4] < 0, fits, -np.inf)


PRIORS = (
    uniform("hubble", 20, 100),
    uniform("matter", 0.01, 0.99),
    normal("baryons", 0.02218, 0.00055),
    uniform("w0", -3, 1),
    uniform("wa", -3, 2),
)
PROBLEM = Problem(distances, PRIORS, 5, observe, log_density, DISTANCES, coarsest=0, finest=4)
