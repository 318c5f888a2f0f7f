"""Three rate constants of Robertson's stiff reactions, with SciPy's `solve_ivp`.

The resolution is the integrator's tolerance, which each level divides by ten.
"""

import numpy as np
import pymc as pm
from scipy.integrate import solve_ivp

import pymc_mismc as mi

SECONDS = np.logspace(-3, 4, 15)
RATES = ("initiation", "autocatalysis", "recovery")
PRIOR = np.log([0.1, 1e7, 3e4]), 1.0  # of the rates' logs
NOISE_PRIOR = 0.05


def reactions(t, amounts, slow, fast, back):
    a, b, c = amounts
    return -slow * a + back * b * c, slow * a - back * b * c - fast * b**2, fast * b**2


@mi.resolution_op(signature="(3)->(30)")
def amounts(index, rates):
    """The reactant, and then the intermediate on its own small scale."""
    rtol = 10.0 ** -(2 + index)
    found = solve_ivp(
        reactions, (0, SECONDS[-1]), [1, 0, 0], "LSODA", SECONDS,
        args=tuple(rates), rtol=rtol, atol=1e-6 * rtol,
    )  # fmt: skip
    if not found.success:
        raise mi.SolverFailure(found.message)
    return np.append(found.y[0], 3e4 * found.y[1])


def build_model(y, solver=amounts):
    with pm.Model(coords={"reaction": RATES}) as model:
        level = mi.Resolution("level", coarsest=0, cost_rate=0.5)
        rates = pm.LogNormal("rates", *PRIOR, dims="reaction")
        pm.Normal("y", solver(level, rates), pm.HalfNormal("noise", NOISE_PRIOR), observed=y)
    return model


def simulate(seed=0):
    return np.random.default_rng(seed).normal(amounts.fn(7, [0.04, 3e7, 1e4]), 0.02)


if __name__ == "__main__":
    print(mi.summary(mi.sample_rmismc(build_model(simulate()), random_seed=1)))
