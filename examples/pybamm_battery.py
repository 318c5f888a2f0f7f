"""A cell's two diffusivities and its contact resistance, from a discharge curve, with PyBaMM.

The resolution is the number of mesh points, which each level doubles across the cell.
It needs `pip install pybamm`.
"""

import os
from functools import cache

os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"

import numpy as np
import pybamm
import pymc as pm

import pymc_mismc as mi

UNKNOWNS = (
    "Negative particle diffusivity [m2.s-1]",
    "Positive particle diffusivity [m2.s-1]",
    "Contact resistance [Ohm]",
)
SECONDS = np.linspace(100, 3000, 30)
PRIOR = np.log([2e-14, 6e-15, 0.008]), 0.5  # of the unknowns' logs
NOISE_PRIOR = 0.01  # in volts


@cache
def simulation(index):
    """Discretising takes far longer than solving, so it is done once for each mesh."""
    cell = pybamm.lithium_ion.SPMe({"contact resistance": "true"})
    values = pybamm.ParameterValues("Chen2020")
    values.update(dict.fromkeys(UNKNOWNS, "[input]"))
    points = dict.fromkeys(["x_n", "x_s", "x_p"], 2**index)
    # The error of the time steps has to shrink with the mesh's.
    solver = pybamm.IDAKLUSolver(rtol=1e-4 / 4**index, atol=1e-4 / 4**index)
    return pybamm.Simulation(
        cell, parameter_values=values, solver=solver, var_pts=cell.default_var_pts | points
    )


@mi.resolution_op(signature="(3)->(30)")
def voltages(index, unknowns):
    inputs = dict(zip(UNKNOWNS, unknowns, strict=True))
    solution = simulation(index).solve([0, SECONDS[-1]], inputs=inputs)
    if solution.termination != "final time":
        raise mi.SolverFailure("The cell reached its cut-off voltage early.")
    return solution["Voltage [V]"](SECONDS)


def build_model(y, solver=voltages):
    with pm.Model(coords={"unknown": UNKNOWNS}) as model:
        level = mi.Resolution("level", coarsest=2)
        cell = pm.LogNormal("cell", *PRIOR, dims="unknown")
        pm.Normal("volts", solver(level, cell), pm.HalfNormal("noise", NOISE_PRIOR), observed=y)
    return model


def simulate(seed=0):
    return np.random.default_rng(seed).normal(voltages.fn(6, [3.3e-14, 4e-15, 0.01]), 0.004)


if __name__ == "__main__":
    print(mi.summary(mi.sample_rmismc(build_model(simulate()), random_seed=1)))
