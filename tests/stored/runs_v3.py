"""The call behind `checkpoint_v3.zip` and `result_v1_kriging.nc`.

`draft_v3.zip` is that of a default run, which was interrupted within its pilot.
"""

import numpy as np
import pymc as pm

import pymc_mismc as mi
from tests.stored.runs_v2 import DATA, TIMES

ARGUMENTS = {"particles": 1500, "var_names": ["x"]}


def failing():
    @mi.resolution_op(signature="(2)->(3)")
    def decay(index, x):
        if x[1] > 0.2:
            raise mi.SolverFailure
        return np.exp(x[0] - np.exp(x[1] - 0.7) * TIMES * (1 + 0.2 * 4.0**-index))

    with pm.Model() as model:
        outputs = decay(mi.Resolution("alpha", 1), pm.Normal("x", shape=2))
        pm.Normal("y", outputs, 0.05, observed=DATA)
    return model
