"""What the families of models with exact answers share."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special

import pymc_mismc as mi

LOG_2PI = np.log(2 * np.pi)


@dataclass(frozen=True)
class Case:
    """A model. `exact` maps each free variable to its (mean, sd), and "log_z" to its value."""

    description: str
    model: pm.Model
    exact: dict


def _inflate(index, mean):
    return mean * (1 + 0.02 * 4.0**-index)


_inflate_in_a_box = mi.resolution_op(_inflate, signature="(n)->(n)", vectorized=True)


def discretised(mean, black_box):
    return (_inflate_in_a_box if black_box else _inflate)(mi.Resolution("alpha", 0), mean)


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def mix(log_masses, **conditionals):
    """The exact answers from each node's log mass, and its (mean, variance) of each variable."""
    log_z = special.logsumexp(log_masses)
    weights = np.exp(log_masses - log_z)
    exact = {}
    for name, (means, variances) in conditionals.items():
        mean = np.tensordot(weights, means, weights.ndim)
        variance = np.tensordot(weights, variances + (means - mean) ** 2, weights.ndim)
        exact[name] = (mean[()], np.sqrt(variance))
    return {**exact, "log_z": float(log_z)}


def scale_grid(low, high, nodes):
    """Nodes evenly spaced in the logarithm, and the logs of their quadrature weights."""
    logs, step = np.linspace(np.log(low), np.log(high), nodes, retstep=True)
    return np.exp(logs), logs + np.log(step)
