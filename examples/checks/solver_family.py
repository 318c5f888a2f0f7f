"""A family of costly solvers with exact answers, which puts the emulator to the test."""

import numpy as np
import pymc as pm
from scipy import stats

import pymc_mismc as mi
from checks.exact_cases import Case, log_uniform, mix

# The quadrature's nodes along each axis, which first span the prior and then the posterior.
NODES, REACH, NEGLIGIBLE_NATS = 400, 7.0, 30.0


def solver(rng, *, black_box=False, size=None):
    """A curved map of two parameters, one particle at a time, with `size` directions.

    Each direction's error has its own order, sign and a term of the next order. The errors
    multiply, and vary with the parameters.
    """
    directions, outputs = size or int(rng.integers(1, 4)), int(rng.integers(3, 13))
    orders, noise = rng.choice([1, 2, 2, 4], directions), log_uniform(rng, 0.01, 0.3)
    linear, bent, varying = rng.normal(size=(3, 2, outputs))
    bend = log_uniform(rng, 0.1, 0.6)
    sizes = log_uniform(rng, 0.02, 0.3, (directions, 1)) * rng.normal(size=(2, directions, outputs))

    def solve(index, x):
        steps = 2.0 ** -np.reshape(index, (-1, 1))
        errors = steps ** orders[:, None] * (sizes[0] + sizes[1] * steps)
        error = (np.prod(1 + errors, axis=0) - 1) * (1 + np.tanh(x @ varying) / 2)
        return (1 + x @ linear + bend * np.sin(x @ bent)) * (1 + error)

    limit = np.full(directions, np.inf)
    y = rng.normal(solve(limit, rng.normal(size=2)), noise)
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", (0,) * directions)
        op = mi.resolution_op(solve, signature="(2)->(n)")
        pm.Normal("y", op(alpha, pm.Normal("x", shape=2)), noise, observed=y)

    low, high = np.full(2, -REACH), np.full(2, REACH)
    for _ in range(2):
        axes, step = np.linspace(low, high, NODES, retstep=True)
        x = np.stack(np.meshgrid(*axes.T), axis=-1).reshape(-1, 2)
        log_masses = stats.norm.logpdf(y, solve(limit, x), noise).sum(axis=1)
        log_masses += stats.norm.logpdf(x).sum(axis=1) + np.log(step).sum()
        held = x[log_masses > log_masses.max() - NEGLIGIBLE_NATS]
        low, high = held.min(axis=0) - 2 * step, held.max(axis=0) + 2 * step
    description = f"solver of orders {orders.tolist()}, {outputs} outputs, noise {noise:.2g}"
    return Case(description, model, mix(log_masses, x=(x, 0)))
