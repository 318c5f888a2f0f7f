"""Three rate constants of hydrogen's combustion, from ignition delays, with Cantera.

The resolution is the integrator's tolerance, which each level divides by ten.
It needs `pip install cantera`.
"""

from functools import cache

import cantera as ct
import numpy as np
import pymc as pm

import pymc_mismc as mi

REACTIONS = ("H + O2 <=> O + OH", "H + O2 + N2 <=> HO2 + N2", "H2 + O <=> H + OH")
SHOCKS = [(kelvin, bar) for bar in (1, 4) for kelvin in (1000, 1100, 1250, 1500)]
PRIOR = np.zeros(3), 0.4  # of the logs of the factors on the mechanism's rates
NOISE_PRIOR = 0.1


@cache
def mechanism():
    return ct.Solution("h2o2.yaml")


def delay(gas, kelvin, bar, rtol):
    """The seconds until the gas has warmed by 400 K."""
    gas.TPX = kelvin, 1e5 * bar, "H2:2, O2:1, N2:3.76"
    reactor = ct.IdealGasReactor(gas, clone=False)
    network = ct.ReactorNet([reactor])
    network.rtol, network.atol = rtol, 1e-8 * rtol
    while kelvin + 400 > reactor.T:
        if network.time > 10:
            raise mi.SolverFailure("No ignition.")
        time, temperature = network.time, reactor.T
        network.step()
    return np.interp(kelvin + 400, [temperature, reactor.T], [time, network.time])


@mi.resolution_op(signature="(3)->(8)")
def log_delays(index, factors):
    gas = mechanism()
    for equation, factor in zip(REACTIONS, factors, strict=True):
        gas.set_multiplier(factor, gas.reaction_equations().index(equation))
    try:
        return np.log([delay(gas, *shock, rtol=10.0 ** -(4 + index)) for shock in SHOCKS])
    except ct.CanteraError as error:
        raise mi.SolverFailure from error


def build_model(y, solver=log_delays):
    with pm.Model(coords={"reaction": REACTIONS}) as model:
        level = mi.Resolution("level", coarsest=0, cost_rate=0.5)
        factors = pm.LogNormal("factors", *PRIOR, dims="reaction")
        pm.Normal("y", solver(level, factors), pm.HalfNormal("noise", NOISE_PRIOR), observed=y)
    return model


def simulate(seed=0):
    return np.random.default_rng(seed).normal(log_delays.fn(5, [1.3, 0.8, 1.2]), 0.05)


if __name__ == "__main__":
    print(mi.summary(mi.sample_rmismc(build_model(simulate()), random_seed=1)))
