"""The conductivity of an aquifer, from the head in 25 wells.

Darcy flow, -div(K grad h) = 10 on the unit square with h = 0 on its edge, by five-point
differences on 2**alpha cells a side. log K is a sum of m x m cosine modes, whose weights xi are
the unknowns. The solver is a plain function of one particle.
"""

import argparse
import math
from functools import cache

import numpy as np
import pymc as pm
from helpers.data_files import read_arrays
from helpers.square_grid import draw_maps, factorise, interpolation

import pymc_mismc as mi

WELLS = tuple(i / 8 for i in (1, 3, 4, 5, 7))  # along each axis
NOISE = 0.02
RECHARGE = 10.0
COARSEST = 3


def _cosines(places, modes):
    return np.cos(np.pi * places[:, None] * np.arange(modes))


@cache
def _amplitudes(modes):
    squares = np.arange(modes) ** 2
    return (1 + squares[:, None] + squares) ** -0.75


@cache
def _bases(cells, modes):
    """The cosines at the middles of the cells, and at the interior nodes."""
    middles, nodes = (np.arange(cells) + 0.5) / cells, np.arange(1, cells) / cells
    return _cosines(middles, modes), _cosines(nodes, modes)


def _flow(index, xi):
    """K on the edges along each axis, the head at the nodes, and the solve for other loads."""
    cells, modes = 2**index, math.isqrt(len(xi))
    middles, nodes = _bases(cells, modes)
    weights = np.reshape(xi, (modes, modes)) * _amplitudes(modes)
    first, second = np.exp(middles @ weights @ nodes.T), np.exp(nodes @ weights @ middles.T)
    centre = first[:-1] + first[1:] + second[:, :-1] + second[:, 1:]
    solution = factorise(centre, {(1, 0): -first[1:], (0, 1): -second[:, 1:]})
    return first, second, solution(np.full(centre.shape, RECHARGE / cells**2)), solution


def heads(index, xi, wells=WELLS):
    """The head in each well."""
    observe = interpolation(2**index, wells)
    return (observe @ _flow(index, xi)[2] @ observe.T).ravel()


def heads_vjp(index, xi, cotangent, wells=WELLS):
    """The gradient of ``cotangent @ heads(index, xi)``, by the adjoint equation."""
    first, second, head, solution = _flow(index, xi)
    observe, modes = interpolation(2**index, wells)[:, 1:-1], math.isqrt(len(xi))
    adjoint = solution(observe.T @ cotangent.reshape(len(wells), -1) @ observe)
    by_first = first * (np.diff(head, axis=0) * np.diff(adjoint, axis=0))[:, 1:-1]
    by_second = second * (np.diff(head, axis=1) * np.diff(adjoint, axis=1))[1:-1]
    middles, nodes = _bases(2**index, modes)
    by_weights = middles.T @ by_first @ nodes + nodes.T @ by_second @ middles
    return -(by_weights * _amplitudes(modes)).ravel()


solve = mi.resolution_op(heads, signature="(d)->(n)")
solve_with_vjp = mi.resolution_op(heads, signature="(d)->(n)", vjp=heads_vjp)


def build_model(y, modes=4, solver=solve, noise=NOISE):
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", COARSEST, cost_rate=2)
        xi = pm.Normal("xi", shape=modes**2)
        pm.Normal("head", solver(alpha, xi), noise, observed=y)
    return model


def simulate(modes=4, seed=0, wells=WELLS, noise=NOISE):
    """Weights from the prior, and noisy heads from a fine mesh."""
    rng = np.random.default_rng(seed)
    xi = rng.normal(size=modes**2)
    return xi, rng.normal(heads(7, xi, wells), noise)


def log_conductivity(xi, pixels=64):
    """log K at the centres of the pixels, for weights along the last axis."""
    modes = math.isqrt(xi.shape[-1])
    cosines = _cosines((np.arange(pixels) + 0.5) / pixels, modes)
    return cosines @ (xi.reshape(*xi.shape[:-1], modes, modes) * _amplitudes(modes)) @ cosines.T


def plot(idata, file, truth=None):
    mean = log_conductivity(idata["estimates"]["xi"].values[0])
    sd = log_conductivity(np.concatenate(idata["posterior"]["xi"].values)).std(axis=0)
    draw_maps(mean, sd, "log K", WELLS, file, None if truth is None else log_conductivity(truth))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--modes", type=int, default=4, help="m, for m x m unknowns")
    parser.add_argument("--data", help='a JSON file with the 25 heads as "y"; else simulated')
    parser.add_argument("--vjp", action="store_true", help="give the sampler the adjoint")
    parser.add_argument("--plot", default="aquifer.png", help="where to save the maps")
    arguments = parser.parse_args()
    if arguments.modes < 1:
        parser.error("--modes must be at least 1")
    if arguments.data:
        truth, y = None, read_arrays(arguments.data, y=(len(WELLS) ** 2,))["y"]
    else:
        truth, y = simulate(arguments.modes)
    model = build_model(y, arguments.modes, solve_with_vjp if arguments.vjp else solve)
    idata = mi.sample_rmismc(model, random_seed=1)
    table = mi.summary(idata)
    print(table.to_string(float_format="{:.4g}".format))
    print("log evidence: {log_z:.3f} ± {log_z_mcse:.3f}".format(**table.attrs))
    plot(idata, arguments.plot, truth)
    print(f"Saved {arguments.plot}")
