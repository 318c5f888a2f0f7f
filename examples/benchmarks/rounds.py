"""Whether the errors of a run on an emulator are calibrated, for means, quantiles and log Z.

The answers come by quadrature. With --hurried, each run is made to take a round after every batch,
from its first emulator on. So its rounds rest on emulators that begin poor and improve.
"""

import argparse
import warnings
from contextlib import contextmanager, nullcontext
from functools import cache
from unittest.mock import patch

from common import show

# isort: split
import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_mismc as mi
from pymc_mismc._pilot import learning, loop
from pymc_mismc._planning.sizing import Sizer

TIMES, DATA, NOISE = np.array([0.5, 1.0, 2.0, 3.0]), np.array([1.45, 1.12, 0.58, 0.37]), 0.15
PROBABILITIES = [0.05, 0.5, 0.95]
NAMES = ["mean of x[0]", "mean of x[1]", *(f"{p:.0%} quantile" for p in PROBABILITIES), "log_z"]
ROUNDS = 3


def solve(index, x):
    """A decay with ripples, which take a fit some batches to learn."""
    decay = np.exp(x[..., :1] - np.exp(x[..., 1:] - 0.7) * TIMES * (1 + 0.3 * 4.0**-index))
    return decay + 0.04 * np.sin(25 * x[..., :1] + TIMES) * np.cos(18 * x[..., 1:])


@cache
def exact():
    axis, step = np.linspace(-3, 4, 1401, retstep=True)
    x = np.stack(np.meshgrid(axis, axis, indexing="ij"), -1)
    logs = stats.norm.logpdf(DATA, solve(np.inf, x), NOISE).sum(-1) + stats.norm.logpdf(x).sum(-1)
    mass = special.softmax(logs)
    quantiles = np.interp(PROBABILITIES, np.cumsum(mass.sum(axis=1)), axis + step / 2)
    log_z = special.logsumexp(logs) + 2 * np.log(step)
    return np.hstack([np.tensordot(mass, x, 2), quantiles, log_z])


@cache
def model():
    with pm.Model() as built:
        solver = mi.resolution_op(solve, signature="(2)->(4)")
        outputs = solver(mi.Resolution("alpha", 0), pm.Normal("x", shape=2))
        pm.Normal("y", outputs, NOISE, observed=DATA)
    return built


@contextmanager
def in_a_hurry():
    """The loop freezes every emulator, and ends after a few rounds."""
    made, next_round = [], Sizer.next_round

    def counted(sizer, *arguments):
        made.append(next_round(sizer, *arguments))
        return made[-1]

    with (
        patch.object(learning, "is_exhausted", lambda *_: True),
        patch.object(loop, "_learning_pays", lambda *_: True),
        patch.object(Sizer, "is_met", lambda *_: len(made) >= 2 * ROUNDS - 1),
        patch.object(Sizer, "next_round", counted),
    ):
        yield


def scores(seed, hurried):
    """Each estimate's error, in its own standard errors."""
    with (
        in_a_hurry() if hurried else nullcontext(),
        warnings.catch_warnings(action="ignore", category=mi.MISMCWarning),
    ):
        options = {"progressbar": False, "cores": 1, "draws": 1}
        idata = mi.sample_rmismc(model(), random_seed=seed, **options)
        quantiles = mi.quantile(idata, PROBABILITIES)["x"].transpose("statistic", ...)
    evidence = [[float(idata["evidence"][name])] for name in ("log_z", "log_z_mcse")]
    values, errors = np.hstack([idata["estimates"]["x"][:2], quantiles[..., 0], evidence])
    return (values - exact()) / errors


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--hurried", action="store_true")
    arguments = parser.parse_args()
    found = np.array([scores(seed, arguments.hurried) for seed in range(arguments.runs)])
    show(
        {
            "estimate": name,
            "95% intervals that cover": f"{np.mean(np.abs(column) < 1.96):.1%}",
            "mean score": column.mean(),
            "root mean square": np.sqrt(np.mean(column**2)),
        }
        for name, column in zip(NAMES, found.T, strict=True)
    )
