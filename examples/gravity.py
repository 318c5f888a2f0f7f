"""A buried line of mass, from its pull at 20 stations on the surface.

The density is a sine series whose weights xi are the unknowns, and the pull is its integral
against a kernel, by the midpoint rule on 2**alpha cells. The problem is linear, so its posterior
is known exactly, but nothing tells the sampler so.
"""

import argparse

import numpy as np
import pymc as pm
from helpers.data_files import read_arrays
from scipy import fft, stats

import pymc_mismc as mi

STATIONS = np.linspace(0, 1, 20)
DEPTH = 0.25
NOISE = 0.05
COARSEST = 4
# Of a series that grows, so many weights are estimated.
LEADING = 6


def _sines(places, terms):
    k = np.arange(1, terms + 1)
    return np.sin(np.pi * places[:, None] * k) / k


def _kernel(places):
    return DEPTH * (DEPTH**2 + (STATIONS[:, None] - places) ** 2) ** -1.5


def pull(index, xi):
    """The vertical pull at each station."""
    middles = (np.arange(2**index) + 0.5) / 2**index
    if len(xi) >= 2**index:
        return _kernel(middles) @ (_sines(middles, len(xi)) @ xi) / 2**index
    # The same sum by a fast sine transform, which a long series needs.
    density = fft.dst(xi / np.arange(1, len(xi) + 1), 3, 2**index) / 2
    return _kernel(middles) @ density / 2**index


def pull_vjp(index, xi, cotangent):
    middles = (np.arange(2**index) + 0.5) / 2**index
    return cotangent @ _kernel(middles) @ _sines(middles, len(xi)) / 2**index


solve = mi.resolution_op(pull, signature="(d)->(20)")


def build_model(y, terms=16, solver=solve):
    """With `terms=None`, there is a term for every two cells, so the limit has infinitely many."""
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", COARSEST)
        xi = pm.Normal("xi", shape=terms or 2 ** (alpha - 1))
        if terms is None:
            pm.Deterministic("leading", xi[:LEADING])
        pm.Normal("pull", solver(alpha, xi), NOISE, observed=y)
    return model


def forward_matrix(terms, index=None):
    """The pull of each term at an index, or by default without discretisation error."""
    if index is not None:
        return np.transpose([pull(index, unit) for unit in np.eye(terms)])
    nodes, weights = np.polynomial.legendre.leggauss(100 + 2 * terms)
    return _kernel((nodes + 1) / 2) * weights / 2 @ _sines((nodes + 1) / 2, terms)


def simulate(terms=16, seed=0):
    """Weights from the prior, and their noisy pull."""
    rng = np.random.default_rng(seed)
    xi = rng.normal(size=terms)
    return xi, rng.normal(forward_matrix(terms) @ xi, NOISE)


def exact(y, terms=16, index=None):
    """The posterior's (mean, sd) of xi, and log Z."""
    matrix = forward_matrix(terms, index)
    covariance = np.linalg.inv(np.eye(terms) + matrix.T @ matrix / NOISE**2)
    marginal = stats.multivariate_normal(cov=matrix @ matrix.T + NOISE**2 * np.eye(len(y)))
    mean = covariance @ matrix.T @ y / NOISE**2
    return {"xi": (mean, np.sqrt(np.diag(covariance))), "log_z": marginal.logpdf(y)}


def plot(idata, file, truth=None):
    import matplotlib.pyplot as plt

    places, weights = np.linspace(0, 1, 300), idata["estimates"]["xi"].values[0]
    sines = _sines(places, len(weights))
    mean, sd = sines @ weights, (idata["posterior"]["xi"].values @ sines.T).std(axis=(0, 1))
    figure, axes = plt.subplots(figsize=(7, 3.3), layout="constrained")
    axes.fill_between(places, mean - 2 * sd, mean + 2 * sd, alpha=0.25, lw=0)
    axes.plot(places, mean, label="posterior mean ± 2 sd")
    if truth is not None:
        axes.plot(places, sines @ truth, "k--", lw=1, label="truth")
    axes.set(xlabel="position", ylabel="density", xlim=(0, 1))
    axes.legend(frameon=False)
    figure.savefig(file, dpi=110)
    plt.close(figure)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--terms", type=int, default=16, help="the number of unknowns")
    parser.add_argument("--data", help='a JSON file with the 20 pulls as "y"; else simulated')
    parser.add_argument("--plot", default="gravity.png", help="where to save the picture")
    arguments = parser.parse_args()
    if arguments.terms < 1:
        parser.error("--terms must be at least 1")
    if arguments.data:
        truth, y = None, read_arrays(arguments.data, y=STATIONS.shape)["y"]
    else:
        truth, y = simulate(arguments.terms)
    idata = mi.sample_rmismc(build_model(y, arguments.terms), random_seed=1)
    table, answers = mi.summary(idata), exact(y, arguments.terms)
    print(table.assign(exact=answers["xi"][0]).to_string(float_format="{:.4g}".format))
    print("log evidence: {log_z:.3f} ± {log_z_mcse:.3f}".format(**table.attrs), end=", ")
    print(f"exactly {answers['log_z']:.3f}")
    plot(idata, arguments.plot, truth)
    print(f"Saved {arguments.plot}")
