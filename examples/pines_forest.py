"""A log-Gaussian Cox model that fits the Finnish pines, and a map of their intensity."""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from pines_data import add_arguments, points_from

import pymc_mismc as mi

PIXELS = (np.arange(40) + 0.5) / 40


def build_model(points, coarsest=4, finest=None):
    with pm.Model(coords={"x": PIXELS, "y": PIXELS}) as model:
        # One index refines both axes, so a step up has four times the cells.
        alpha = mi.Resolution("alpha", coarsest, finest=finest, cost_rate=2)
        mean = pm.Normal("mean", np.log(len(points)), 0.5)
        spectrum = mi.MaternSpectrum(sigma=1.0, length=0.1, smoothness=2.5)
        field = mi.SpectralField("xi", alpha, spectrum, mean=mean, extent=(1, 1))
        trees = pm.Deterministic("trees", field.integral(pm.math.exp))
        pm.Potential("pines", field.at(points).sum() - trees)
        pixels = field.at([(x, y) for x in PIXELS for y in PIXELS])
        pm.Deterministic("intensity", pm.math.exp(pixels).reshape((40, 40)), dims=("x", "y"))
    return model


def plot(idata, points, file):
    intensity = idata["estimates"]["intensity"].sel(statistic="mean")
    figure, axes = plt.subplots(figsize=(5.6, 4.6), layout="constrained")
    image = axes.imshow(intensity.T, origin="lower", extent=(0, 1, 0, 1), cmap="YlGn", vmin=0)
    axes.plot(*points.T, "k.", markersize=4)
    axes.set(title="Posterior mean intensity, and the trees", xlim=(0, 1), ylim=(0, 1))
    figure.colorbar(image, label="trees per unit square")
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    parser.add_argument("--plot", default="pines_forest.png", help="where to save the map")
    arguments = parser.parse_args()
    points = points_from(arguments)
    idata = mi.sample_rmismc(build_model(points), tolerance={"trees": 0.5}, random_seed=1)
    table = mi.summary(idata, ["mean", "trees"])
    print(table, "\nlog evidence: {log_z:.2f} ± {log_z_mcse:.2f}".format(**table.attrs))
    plot(idata, points, arguments.plot)
