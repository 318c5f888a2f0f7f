"""The conductivities of three zones of a confined aquifer, with MODFLOW 6 through FloPy.

Rain recharges a square kilometre, a well field pumps, and a river drains the western edge. The
resolution is the grid, with 2**level cells a side. It needs `pip install flopy`, and `mf6` on the
path, as from `conda install -c conda-forge modflow6`.
"""

import flopy
import numpy as np
import pymc as pm
from scipy.interpolate import RegularGridInterpolator

import pymc_mismc as mi

SIDE, THICKNESS, RIVER_STAGE, RAIN, PUMPING = 1000.0, 30.0, 50.0, 1e-3, 500.0  # metres and days
BOREHOLES = [(north, east) for north in (200, 450, 800) for east in (150, 400, 600, 850)]
ZONES = ("valley", "south-east", "north-east")
PRIOR = np.log([5.0, 5.0, 5.0]), 1.0  # of the conductivities' logs
NOISE_PRIOR = 0.05


@mi.resolution_op(signature="(3)->(12)", workdir=True, timeout=120)
def heads(index, conductivities):
    cells = 2**index
    width = SIDE / cells
    centres = width * (np.arange(cells) + 0.5)
    north, east = np.meshgrid(centres[::-1], centres, indexing="ij")
    k = np.asarray(conductivities)[np.where(east < 500, 0, 1 + (north > 500))]
    field = (abs(north - 625) < 125) & (abs(east - 750) < 125)
    # The river lies at the edge, half a cell from the first centres.
    river = [((0, row, 0), RIVER_STAGE, 2 * k[row, 0] * THICKNESS) for row in range(cells)]

    simulation = flopy.mf6.MFSimulation(sim_ws=".")
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation, outer_dvclose=1e-6, inner_dvclose=1e-7, inner_maximum=500)
    flow = flopy.mf6.ModflowGwf(simulation, modelname="flow")
    flopy.mf6.ModflowGwfdis(flow, nrow=cells, ncol=cells, delr=width, delc=width, top=THICKNESS)
    flopy.mf6.ModflowGwfic(flow, strt=RIVER_STAGE)
    flopy.mf6.ModflowGwfnpf(flow, k=k)
    flopy.mf6.ModflowGwfghb(flow, stress_period_data=river)
    flopy.mf6.ModflowGwfrcha(flow, recharge=RAIN - field * PUMPING / 250**2)
    flopy.mf6.ModflowGwfoc(flow, head_filerecord="flow.hds", saverecord=[("HEAD", "LAST")])
    simulation.write_simulation(silent=True)
    if not simulation.run_simulation(silent=True)[0]:
        raise mi.SolverFailure("MODFLOW did not converge.")
    with flopy.utils.HeadFile("flow.hds") as file:
        table = file.get_data()[0]
    return RegularGridInterpolator((centres[::-1], centres), table)(BOREHOLES)


def build_model(y, solver=heads):
    with pm.Model(coords={"zone": ZONES}) as model:
        level = mi.Resolution("level", coarsest=3, cost_rate=2)
        k = pm.LogNormal("conductivity", *PRIOR, dims="zone")
        pm.Normal("head", solver(level, k), pm.HalfNormal("noise", NOISE_PRIOR), observed=y)
    return model


def simulate(seed=0):
    return np.random.default_rng(seed).normal(heads(7, [8.0, 1.5, 3.0]).eval(), 0.02)


if __name__ == "__main__":
    print(mi.summary(mi.sample_rmismc(build_model(simulate()), random_seed=1)))
