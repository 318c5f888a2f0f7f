"""Lotka–Volterra dynamics for the Hudson's Bay Company's lynx and hare pelts, 1900–1920.

The ODE takes 2**alpha steps a year. The posterior means and the evidence come out free of
time-step bias, though most solves use only a few steps.
"""

import argparse
import math

import matplotlib.pyplot as plt
import numba
import numpy as np
import pymc as pm

import pymc_mismc as mi

YEARS = np.arange(1900, 1921)
PELTS = np.array([  # in thousands
    [30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1,
     40.3, 57, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7],
    [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4,
     8, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6],
]).T  # fmt: skip


@numba.njit
def log_populations(index, rates, start):
    """Leapfrog, a second-order scheme, for u' = (a - b v) u and v' = (d u - g) v, in logs."""
    (a, b, g, d), step = rates, 0.5**index
    hare, lynx = math.log(start[0]), math.log(start[1])
    path = np.empty((len(YEARS), 2))
    for year in range(len(YEARS)):
        path[year] = hare, lynx
        for _ in range(2**index if year < len(YEARS) - 1 else 0):
            # Long steps blow up on much of the prior; the cap keeps them finite and unlikely.
            hare += step / 2 * (a - b * math.exp(min(lynx, 20.0)))
            lynx += step * (d * math.exp(min(hare, 20.0)) - g)
            hare += step / 2 * (a - b * math.exp(min(lynx, 20.0)))
    return path


solve = mi.resolution_op(log_populations, signature="(4),(2)->(year,2)")


def build_model(solver=solve):
    with pm.Model(coords={"year": YEARS, "species": ["hare", "lynx"]}) as model:
        alpha = mi.Resolution("alpha", coarsest=0)
        a = pm.TruncatedNormal("a", 1, 0.5, lower=0)
        b = pm.TruncatedNormal("b", 0.05, 0.05, lower=0)
        g = pm.TruncatedNormal("g", 1, 0.5, lower=0)
        d = pm.TruncatedNormal("d", 0.05, 0.05, lower=0)
        start = pm.LogNormal("start", np.log(10), 1, dims="species")
        sigma = pm.LogNormal("sigma", -1, 1, dims="species")
        path = solver(alpha, pm.math.stack([a, b, g, d]), start)
        pm.Deterministic("population", pm.math.exp(path), dims=("year", "species"))
        pm.LogNormal("pelts", path, sigma, observed=PELTS, dims=("year", "species"))
    return model


def plot(idata, file):
    figure, axes = plt.subplots(figsize=(8, 3.5), layout="constrained")
    for column, species in enumerate(["hare", "lynx"]):
        mean, _, sd = idata["estimates"]["population"].sel(species=species).values
        axes.fill_between(YEARS, mean - 2 * sd, mean + 2 * sd, color=f"C{column}", alpha=0.25, lw=0)
        axes.plot(YEARS, mean, color=f"C{column}", label=f"{species}: mean ± 2 sd")
        axes.plot(YEARS, PELTS[:, column], "o", color=f"C{column}", markersize=4)
    axes.set(xticks=YEARS[::5], ylabel="pelts (thousands)", title="Posterior populations and data")
    axes.legend(frameon=False)
    figure.savefig(file, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", default="lynx_hare.png", help="where to save the picture")
    file = parser.parse_args().plot
    idata = mi.sample_rmismc(build_model(), random_seed=1)
    table = mi.summary(idata, ["a", "b", "g", "d", "start", "sigma"])
    print(table.to_string(float_format="{:.5g}".format))
    print("log evidence: {log_z:.3f} ± {log_z_mcse:.3f}".format(**table.attrs))
    plot(idata, file)
    print(f"Saved {file}")
