"""The paper's log-Gaussian Cox model of the Finnish pines.

Its prior is so narrow that it tests the estimator and does not fit the forest; for that,
see pines_forest.py.
"""

import argparse

import numpy as np
import pymc as pm
from pines_data import add_arguments, points_from

import pymc_mismc as mi


def build_model(points):
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", coarsest=(5, 5), variance_rate=1.6, bias_rate=0.8)
        field = mi.SpectralField("xi", alpha, mi.ProductSpectrum(1.0, (33 / np.pi) ** 2))
        phi = pm.Deterministic("phi", field.integral(pm.math.exp))
        pm.Potential("pines", field.at(points).sum() - phi)
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    table = mi.summary(
        mi.sample_rmismc(build_model(points_from(parser.parse_args())), random_seed=1)
    )
    print(table, "\nlog evidence: {log_z:.3f} ± {log_z_mcse:.3f}".format(**table.attrs))
