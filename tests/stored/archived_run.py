"""The model behind `archive_v1.db`, which also holds the runs of `add_sweep`."""

import numpy as np
import pymc as pm

import pymc_mismc as mi
from tests.stored.runs_v2 import DATA, TIMES

SWEEP = np.array([[0.5, -0.5], [0.25, 0.0], [0.0, 1.0]])


def decay(index, x, times):
    if x[1] > 0.5:
        raise mi.SolverFailure
    return np.exp(x[0] - np.exp(x[1] - 0.7) * times * (1 + 0.2 * 4.0**-index))


def add_sweep(archive):
    outputs = [decay(9, x, TIMES) for x in SWEEP[:2]] + [np.full(3, np.nan)]
    archive.add(9, (SWEEP, np.tile(TIMES, (3, 1))), outputs)


def model(archive):
    solve = mi.resolution_op(decay, signature="(2),(n)->(n)", archive=archive)
    with pm.Model() as model:
        outputs = solve(mi.Resolution("alpha", 1, finest=6), pm.Normal("x", shape=2), TIMES)
        pm.Normal("y", outputs, 0.05, observed=DATA)
    return model
