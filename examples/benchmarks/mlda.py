"""tinyDA's multilevel delayed acceptance on the sharp elliptic problem; peers.py runs it.

It needs an environment of its own: pip install tinyDA ray "numpy<2" "matplotlib<3.10"
Usage: mlda.py FINEST_LEVEL. It prints the variance of the mean of phi times the seconds taken.
"""

import contextlib
import io
import sys
import time

import common  # noqa: F401

# isort: split
import arviz as az
import numpy as np
import tinyDA as tda
from helpers.elliptic_solver import DATA, solve_elliptic
from scipy import stats


class Box:
    """The uniform prior on the square."""

    dim = 2

    def logpdf(self, x):
        return 0.0 if np.abs(x).max() <= 1 else -np.inf

    def rvs(self):
        return stats.uniform.rvs(-1, 2, size=2)


def variance_times_seconds(levels, subchain, iterations, error_model):
    data, noise = np.array(DATA[0.05]), 0.05**2 * np.eye(4)
    posteriors = []
    for level in levels:
        adaptive = error_model and level != levels[-1]
        likelihood = (tda.AdaptiveGaussianLogLike if adaptive else tda.GaussianLogLike)(data, noise)
        posteriors.append(
            tda.Posterior(Box(), likelihood, lambda x, a=level: solve_elliptic((a, a), x))
        )
    # The chain gets the posterior's mean and scale for nothing, and needs no burn-in.
    proposal = tda.GaussianRandomWalk(2.38**2 / 2 * np.diag([0.159, 0.110]) ** 2)
    options = {
        "n_chains": 1,
        "initial_parameters": np.array([0.33, -0.37]),
        "force_sequential": True,
    }
    began = time.perf_counter()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        chain = tda.sample(
            posteriors, proposal, iterations, subchain_length=subchain,
            adaptive_error_model=error_model, store_coarse_chain=False, **options,
        )  # fmt: skip
    seconds = time.perf_counter() - began
    links = chain["chain_fine_0" if len(levels) == 2 else f"chain_l{len(levels) - 1}_0"]
    phi = np.array([np.sum(link.parameters**2) for link in links])
    return phi.var() / az.ess(phi, method="mean") * seconds


if __name__ == "__main__":
    finest = int(sys.argv[1])
    np.random.seed(1)  # noqa: NPY002 (tinyDA draws from the global generator)
    settings = [
        ((4, finest), 10, None),
        ((4, finest), 25, None),
        ((3, 4, finest), 4, "state-independent"),
    ]
    print(
        min(
            variance_times_seconds(levels, subchain, 500, error)
            for levels, subchain, error in settings
        )
    )
