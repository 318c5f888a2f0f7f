"""A plate that cools, refined along x, along y and in time: four inputs and three directions.

Central differences and Crank-Nicolson steps keep each sine mode, so the discrete solution is a
short sum, and an index of infinity gives the limit.
"""

import numpy as np
import pymc as pm
from scipy import optimize, special, stats

import pymc_mismc as mi

MODES = np.array([[1, 1], [2, 1], [1, 2], [3, 1], [1, 3]])
WEIGHTS = np.array([1.0, 0.5, -0.5, 0.3, 0.3])
SENSORS = np.array([[0.25, 0.25], [0.25, 0.75], [0.5, 0.5], [0.75, 0.25]])
READINGS, INTERVAL, NOISE = 5, 0.1, 0.005
COARSEST = (2, 2, 0)
# Of the two diffusivities, the rate of loss through the faces, and the first temperature.
MEDIANS, LOG_SD = np.array([0.1, 0.1, 0.5, 1.0]), 0.7


def temperatures(index, inputs):
    """`inputs` may have leading axes."""
    *cells, steps = 2.0 ** np.asarray(index, float)
    curvatures = (np.pi * MODES * np.sinc(MODES / 2 / np.array(cells))) ** 2
    decays = INTERVAL * (inputs[..., :2] @ curvatures.T + inputs[..., 2:3])
    factors = np.exp(-decays)
    if steps < np.inf:
        factors = ((2 * steps - decays) / (2 * steps + decays)) ** steps
    shapes = WEIGHTS[:, None] * np.sin(np.pi * MODES[:, None] * SENSORS).prod(axis=2)
    amplitudes = factors[..., None, :] ** np.arange(1, READINGS + 1)[:, None]
    return inputs[..., 3, None, None] * amplitudes @ shapes


solve = mi.resolution_op(temperatures, signature="(4)->(time,sensor)")


def build_model(y, solver=solve):
    with pm.Model() as model:
        inputs = pm.math.exp(pm.Normal("logs", np.log(MEDIANS), LOG_SD))
        pm.Normal("y", solver(mi.Resolution("alpha", COARSEST), inputs), NOISE, observed=y)
    return model


def simulate(seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(temperatures([np.inf] * 3, rng.lognormal(np.log(MEDIANS), 0.4)), NOISE)


def exact(y, draws=2**18):
    """The (mean, sd) of the logs, and log Z, by Sobol points from a wide Student-t at the mode."""

    def residuals(logs):
        misfits = (temperatures([np.inf] * 3, np.exp(logs)) - y).reshape(*logs.shape[:-1], -1)
        return np.concatenate([misfits / NOISE, (logs - np.log(MEDIANS)) / LOG_SD], axis=-1)

    fit = optimize.least_squares(residuals, np.log(MEDIANS))
    axes, shape = 1.5 * np.linalg.cholesky(np.linalg.inv(fit.jac.T @ fit.jac)), stats.t(3)
    standard = shape.ppf(stats.qmc.Sobol(4, rng=0).random(draws))
    logs = np.clip(fit.x + standard @ axes.T, -30, 30)
    log_weights = stats.norm.logpdf(residuals(logs)).sum(1) - shape.logpdf(standard).sum(1)
    log_weights += np.log(np.diag(axes) / LOG_SD).sum() - y.size * np.log(NOISE) - np.log(draws)
    weights = special.softmax(log_weights)
    mean = weights @ logs
    sd = np.sqrt(weights @ (logs - mean) ** 2)
    return {"logs": (mean, sd), "log_z": special.logsumexp(log_weights)}
