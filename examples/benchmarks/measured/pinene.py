"""Chemical kinetics: five first-order reactions that isomerise hot alpha-pinene.

Data: Fuguitt and Hawkins, J. Am. Chem. Soc. 69 (1947), as tabulated in the COPS collection. The
rates' bounds, 0 and 1 a minute, are those of the benchmark by Rodriguez-Fernandez, Egea and Banga,
BMC Bioinformatics 7 (2006). That is a fit by least squares, so the noise has one sd, whose prior is
ours.
"""

import numpy as np

from .priors import log_uniform, uniform
from .problem import Problem, compiled, log_normal, table, trajectory

SAMPLES = table(__file__)
MINUTES, PERCENT = SAMPLES[:, 0].copy(), SAMPLES[:, 1:].ravel()
REACTIONS = ((0, 1), (0, 2), (2, 3), (2, 4), (4, 2))


@compiled
def percentages(level, p):
    rates = np.zeros((5, 5))
    for number, (source, product) in enumerate(REACTIONS):
        rates[source, source] -= p[number]
        rates[product, source] += p[number]
    return trajectory(rates, np.array([100.0, 0, 0, 0, 0]), MINUTES, level).ravel()


PROBLEM = Problem(
    percentages,
    (*(uniform(f"k{number}", 0, 1) for number in range(1, 6)), log_uniform("sd", 0.01, 100)),
    inputs=5,
    observe=lambda pm, mean, free: pm.Normal("y", mean, pm.math.exp(free[5]), observed=PERCENT),
    log_density=lambda mean, free: log_normal(PERCENT - mean, np.exp(free[:, 5:])),
    data=PERCENT,
    coarsest=0,
    finest=8,
)
