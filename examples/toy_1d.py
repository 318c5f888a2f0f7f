"""The paper's 1D problem: infer the load x in -u'' = x from noisy values of u."""

import numpy as np
import pymc as pm
from scipy.linalg import solve_banded

import pymc_mismc as mi

SENSORS = np.linspace(0.1, 1, 10)
DATA = [0.0961, 0.2123, 0.1291, -0.1886, 0.2561, 0.1613, -0.0444, 0.1642, 0.0999, 0.0588]


@mi.resolution_op(signature="()->(n)", vectorized=True)
def solve(index, load):
    """Linear elements on 2**index cells, with one column of the system per particle."""
    cells = 2**index
    stiffness = np.outer([-cells, 2 * cells, -cells], np.ones(cells - 1))
    u = np.zeros((cells + 1, len(load)))
    u[1:-1] = solve_banded((1, 1), stiffness, np.tile(load / cells, (cells - 1, 1)))
    left = np.minimum((SENSORS * cells).astype(int), cells - 1)
    share = SENSORS * cells - left
    return u[left].T * (1 - share) + u[left + 1].T * share


def build_model():
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", coarsest=1, variance_rate=4, bias_rate=2)
        x = pm.Uniform("x", -1, 1)
        pm.Normal("y", solve(alpha, x), 0.2, observed=DATA)
        pm.Deterministic("phi", x**2)
    return model


if __name__ == "__main__":
    print(mi.summary(mi.sample_rmismc(build_model(), tolerance=1e-3, random_seed=1)))
