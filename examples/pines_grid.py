"""A standard benchmark for evidence: the pines on a 30 × 30 grid, in 900 dimensions.

The code of Heng, Bishop, Deligiannidis and Doucet's "Controlled sequential Monte Carlo"
gives a log evidence of 497.621.
"""

import argparse

import numpy as np
import pymc as pm
from pines_data import add_arguments, points_from
from scipy.spatial.distance import cdist

import pymc_mismc as mi

SIDE = 30


def build_model(points):
    counts = np.histogram2d(*points.T, bins=SIDE, range=[(0, 1), (0, 1)])[0].ravel()
    cells = np.argwhere(np.ones((SIDE, SIDE)))
    covariance = 1.91 * np.exp(-33 * cdist(cells, cells) / SIDE)
    with pm.Model() as model:
        side = mi.Resolution("side", coarsest=SIDE, finest=SIDE)  # one resolution only
        x = pm.MvNormal("x", np.full(SIDE**2, np.log(126) - 1.91 / 2), covariance)
        trees = pm.Deterministic("trees", pm.math.exp(x).sum() / side**2)
        pm.Potential("pines", (x * counts).sum() - trees)
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    model = build_model(points_from(parser.parse_args()))
    idata = mi.sample_rmismc(model, tolerance={"log_z": 0.03}, var_names=["trees"], random_seed=1)
    table = mi.summary(idata)
    print(table, "\nlog evidence: {log_z:.3f} ± {log_z_mcse:.3f}".format(**table.attrs))
