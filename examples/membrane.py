"""The stiffness of a membrane on 64 patches, from its deflection at 169 points.

This is the benchmark of Aristoff and Bangerth, "A benchmark for the Bayesian inversion of
coefficients in partial differential equations", SIAM Review 65(4), 2023, arXiv:2102.07263:
-div(a grad u) = 10 on the unit square with u = 0 on its edge, by bilinear elements on 2**alpha
cells a side. Its posterior is that of alpha = 5, and is far from Gaussian. So the default accuracy
takes hours, and the script sets a budget of work that takes about ten minutes.
"""

import argparse

import numpy as np
import pymc as pm
from helpers.data_files import read_arrays
from helpers.square_grid import draw_maps, factorise, interpolation

import pymc_mismc as mi

SENSORS = tuple(i / 14 for i in range(1, 14))  # along each axis
PATCHES = 8  # along each axis
NOISE = 0.05
FORCE = 10.0
COARSEST, FINEST = 3, 5
# The published means with a larger two-sigma error than this rest on far tails.
WELL_KNOWN = 1e-3


def as_map(values):
    """Patch 8 row + column at [column, row], since columns count along z₁."""
    return np.reshape(values, (PATCHES, PATCHES)).T


def _bend(index, log_theta):
    """The deflection at the nodes, and the solve for other loads."""
    cells = 2**index
    a = as_map(np.exp(log_theta)).repeat(cells // PATCHES, 0).repeat(cells // PATCHES, 1)
    # The four cells around each interior node, by their side of it in z₁ and then z₂.
    low_low, low_high, high_low, high_high = a[:-1, :-1], a[:-1, 1:], a[1:, :-1], a[1:, 1:]
    centre = (low_low + low_high + high_low + high_high) * (2 / 3)
    neighbours = {
        (0, 1): (low_high + high_high) / -6,
        (1, 0): (high_low + high_high) / -6,
        (1, 1): high_high / -3,
        (1, -1): high_low / -3,
    }
    solution = factorise(centre, neighbours)
    return solution(np.full(centre.shape, FORCE / cells**2)), solution


def deflections(index, log_theta):
    """The deflection at each sensor."""
    observe = interpolation(2**index, SENSORS)
    return (observe @ _bend(index, log_theta)[0] @ observe.T).ravel()


def deflections_vjp(index, log_theta, cotangent):
    """The gradient of ``cotangent @ deflections(index, log_theta)``, by the adjoint equation."""
    u, solution = _bend(index, log_theta)
    observe = interpolation(2**index, SENSORS)[:, 1:-1]
    adjoint = solution(observe.T @ cotangent.reshape(len(SENSORS), -1) @ observe)
    by_cell = _slope_products(u, adjoint) + _slope_products(u.T, adjoint.T).T
    by_patch = by_cell.reshape(PATCHES, 2**index // PATCHES, PATCHES, -1).sum(axis=(1, 3))
    return -by_patch.T.ravel() * np.exp(log_theta)


def _slope_products(u, v):
    """The integral over each cell of the product of two functions' slopes along the first axis."""
    du, dv = u[1:] - u[:-1], v[1:] - v[:-1]
    return (
        du[:, :-1] * (2 * dv[:, :-1] + dv[:, 1:]) + du[:, 1:] * (dv[:, :-1] + 2 * dv[:, 1:])
    ) / 6


solve = mi.resolution_op(deflections, signature="(64)->(169)", vjp=deflections_vjp)


def build_model(y, solver=solve, patches=None):
    """With `patches`, the stiffness itself is estimated on those, as `theta`."""
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", COARSEST, finest=FINEST, cost_rate=2)
        log_theta = pm.Normal("log_theta", 4, 2, shape=PATCHES**2)
        if patches is not None:
            model.add_coord("patch", patches)
            pm.Deterministic("theta", pm.math.exp(log_theta[patches]), dims="patch")
        pm.Normal("deflection", solver(alpha, log_theta), NOISE, observed=y)
    return model


def simulate(seed=0):
    """log theta with a soft square and a stiff one, and its noisy deflections."""
    log_theta = np.zeros((PATCHES, PATCHES))
    log_theta[1:3, 1:3], log_theta[5:7, 5:7] = np.log(0.1), np.log(10)
    log_theta = log_theta.ravel()
    return log_theta, np.random.default_rng(seed).normal(deflections(FINEST, log_theta), NOISE)


def read_published(path):
    """The published data, the patches whose means are well known, those means and their errors."""
    found = read_arrays(path, y=(169,), theta_mean=(64,), theta_mean_two_sigma=(64,))
    two_sigma = found["theta_mean_two_sigma"]
    patches = np.flatnonzero(two_sigma < WELL_KNOWN)
    return found["y"], patches, found["theta_mean"][patches], two_sigma[patches] / 2


def plot(idata, file, truth=None):
    mean, _, sd = map(as_map, idata["estimates"]["log_theta"].values)
    draw_maps(mean, sd, "log θ", SENSORS, file, None if truth is None else as_map(truth))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data",
        help='a JSON file with the paper\'s 169 measurements as "y", and its 64 means and their '
        'errors as "theta_mean" and "theta_mean_two_sigma"; else the data are simulated',
    )
    parser.add_argument("--max-work", type=float, default=6e6, help="a budget of work")
    parser.add_argument("--max-seconds", type=float, help="a time budget")
    parser.add_argument("--plot", default="membrane.png", help="where to save the maps")
    arguments = parser.parse_args()
    if arguments.data:
        truth, (y, patches, published, _) = None, read_published(arguments.data)
    else:
        (truth, y), patches = simulate(), None
    model = build_model(y, patches=patches)
    budget = {"max_work": arguments.max_work, "max_seconds": arguments.max_seconds}
    idata = mi.sample_rmismc(model, random_seed=1, **budget)
    if arguments.data:
        table = mi.summary(idata, ["theta"]).assign(published=published)
    else:
        table = mi.summary(idata).assign(truth=truth)
    print(table.to_string(float_format="{:.5g}".format))
    plot(idata, arguments.plot, truth)
    print(f"Saved {arguments.plot}")
