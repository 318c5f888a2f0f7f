"""Systems biology: four sphingolipids in normal and mutant zebrafish, with eight sloppy rates.

Data, model and bounds: Armistead and others, Cell Death and Disease 15 (2024), as given in the
PEtab benchmark collection (BSD-3-Clause). The lipids are sphinganine, ceramide, sphingosine and its
phosphate. Each has its own noise, in proportion to the prediction.
"""

import numpy as np

from .priors import log_uniform, uniform
from .problem import Problem, advance, compiled, log_normal, table

SAMPLES = table(__file__)
MUTANT, LIPID, TIME = SAMPLES[:, :3].T.astype(int)
AMOUNTS, OUTPUT = SAMPLES[:, 3], 8 * MUTANT + 2 * TIME + LIPID
# The last entry is a constant, from which sphinganine is made.
STARTS = np.array([[7.32e-4, 0.988, 3.95e-4, 1.551, 1], [7.95e-4, 0.822, 3.64e-4, 2.07, 1]])


@compiled
def lipids(level, p):
    """For each strain, the four lipids at time 0, and then at time 2."""
    made, k0, lost, k1, k2, k3, k4, k5 = np.exp(p[:8])
    found = np.empty((2, 2, 4))
    for mutant in range(2):
        kinase, source = k3 * (1 - p[8] * (1 - mutant)), made * (1 + p[9] * (1 - mutant))
        rates = np.array([
            [-k0, 0, 0, 0, source],
            [k0, -k1 - lost, k2, 0, 0],
            [0, k1, -k2 - kinase, k4, 0],
            [0, 0, kinase, -k4 - k5, 0],
            [0.0, 0, 0, 0, 0],
        ])  # fmt: skip
        found[mutant, 0] = STARTS[mutant, :4]
        found[mutant, 1] = advance(rates, STARTS[mutant], 2.0, level)[:4]
    return found.ravel()


def observe(pm, found, free):
    shares = pm.math.exp(pm.math.stack(free[10:]))
    pm.Normal("y", found[OUTPUT], found[OUTPUT] * shares[LIPID], observed=AMOUNTS)


def log_density(found, free):
    mean = found[:, OUTPUT]
    return log_normal(AMOUNTS - mean, mean * np.exp(free[:, 10 + LIPID]))


PRIORS = (
    *(log_uniform(name, 1e-3, 1e3) for name in ["k00", "k0", "k_d", "k1", "k2", "k3", "k4", "k5"]),
    uniform("alpha_hai1a", 0.5, 0.999),
    uniform("alpha_cer", -0.999, -0.001),
    *(log_uniform(f"sd_{lipid}", 1e-3, 1e3) for lipid in range(4)),
)
PROBLEM = Problem(lipids, PRIORS, 10, observe, log_density, AMOUNTS, coarsest=2, finest=10)
