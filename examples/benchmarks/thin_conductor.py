"""Whether the stated errors hold on a ridge with a long tail: a sounding over a thin conductor.

Magnetotelluric data fix the middle layer's thickness over its resistivity, but hardly either one.
"""

import argparse

from common import show, timed

# isort: split
import numpy as np
import pymc as pm
from checks.judging import judge, watched_run
from scipy import optimize, special, stats

import pymc_mismc as mi

# The inputs are log10 of three resistivities in ohm metres, then of two thicknesses in metres.
PRIOR_MEAN, PRIOR_SD = np.array([2, 1, 2, 1.3, 1]), np.array([0.5, 0.5, 0.5, 0.3, 0.4])
TRUTH, NOISE, TAIL = np.log10([150, 8, 300, 25, 6]), 0.01, 0.025
HERTZ, PERMEABILITY = np.logspace(2, 5, 10), 4e-7 * np.pi


def sounding(index, x):
    """The log moduli and phases of the surface impedance. `x` may have leading axes."""
    values = 10.0**x * (1 + 0.1 * 4.0**-index)
    root = np.sqrt(2j * np.pi * HERTZ * PERMEABILITY)
    impedance = root * np.sqrt(values[..., [2]])
    for layer in (1, 0):
        resistivity, thickness = values[..., [layer]], values[..., [3 + layer]]
        intrinsic = root * np.sqrt(resistivity)
        reflection = (impedance - intrinsic) / (impedance + intrinsic)
        echo = reflection * np.exp(-2 * thickness / resistivity * intrinsic)
        impedance = intrinsic * (1 + echo) / (1 - echo)
    return np.concatenate([np.log(np.abs(impedance)), np.angle(impedance)], axis=-1)


DATA = sounding(np.inf, TRUTH) + NOISE * np.random.default_rng(0).normal(size=2 * len(HERTZ))


def build_model(solver=sounding):
    with pm.Model() as model:
        alpha, x = mi.Resolution("alpha", 1), pm.Normal("x", PRIOR_MEAN, PRIOR_SD)
        outputs = mi.resolution_op(solver, signature="(5)->(n)")(alpha, x)
        pm.Normal("y", outputs, NOISE, observed=DATA)
    return model


def residuals(x):
    """The misfits to the data and to the prior, in sds."""
    misfits = (sounding(np.inf, x) - DATA) / NOISE, (x - PRIOR_MEAN) / PRIOR_SD
    return np.concatenate(misfits, axis=-1)


def cross_section(second, start, size, rng):
    """With the second input fixed: the best other inputs, and draws with their log weights."""
    fit = optimize.least_squares(lambda rest: residuals(np.insert(rest, 1, second)), start)
    law = stats.multivariate_t(fit.x, np.linalg.inv(fit.jac.T @ fit.jac), df=8)
    rest = law.rvs(size, rng)
    x = np.insert(rest, 1, second, axis=1)
    log_scale = len(DATA) * np.log(NOISE) + np.log(PRIOR_SD).sum()
    log_density = stats.norm.logpdf(residuals(x)).sum(axis=1) - log_scale
    return fit.x, x, log_density - law.logpdf(rest)


def reference(size=6000, seed=0):
    """The answers as `judge` takes them, the second input's quantile, and the effective size.

    Across the ridge the posterior is nearly Gaussian. So a grid runs along it, far into the tail,
    and importance sampling covers each cross-section.
    """
    rng, best = np.random.default_rng(seed), np.delete(TRUTH, 1)
    grid, step = np.linspace(-0.6, 1.6, 221, retstep=True)
    x, log_weights = np.empty((len(grid), size, len(TRUTH))), np.empty((len(grid), size))
    for at, second in enumerate(grid):
        best, x[at], log_weights[at] = cross_section(second, best, size, rng)
    weights = special.softmax(log_weights)
    mean = np.tensordot(weights, x)
    exact = {
        "x": (mean, np.sqrt(np.tensordot(weights, (x - mean) ** 2))),
        "log_z": special.logsumexp(log_weights) + np.log(step / size),
    }
    quantile = np.interp(TAIL, weights.sum(axis=1).cumsum(), grid + step / 2)
    return exact, quantile, 1 / np.sum(weights**2)


def run(seed, exact, quantile, effective_size):
    """A row for one run at default settings. Each z is an actual error over the stated one."""
    solves = 0

    def counted(index, x):
        nonlocal solves
        solves += 1
        return sounding(index, x)

    idata, warned, seconds = watched_run(build_model(counted), random_seed=seed)
    error = effective_size**-0.5
    verdict = judge(idata, exact, warned, reference_error=error, log_z_error=error)
    value, mcse = mi.quantile(idata, [TAIL])["x"].values[0, :, 1]
    return {
        "seed": seed,
        "solves": solves,
        "seconds": seconds,
        "warnings": ",".join(verdict.warnings) or "none",
        **verdict.z,
        "log_z": verdict.log_z_z,
        "quantile": (value - quantile) / mcse,
    }


def rms(rows, columns):
    return np.sqrt(np.mean([[row[column] ** 2 for column in columns] for row in rows]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20, help="the number of runs")
    parser.add_argument("--seed", type=int, default=0, help="the first run's seed")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    (exact, quantile, size), seconds = timed(reference)
    means, sds = exact["x"]
    print(
        f"Reference, of effective size {size:,.0f} in {seconds:.0f} s: log Z {exact['log_z']:.3f}; "
        f"x[1] has mean {means[1]:.4f}, sd {sds[1]:.4f} and {TAIL:.1%} quantile {quantile:.3f}",
        flush=True,
    )
    seeds = range(arguments.seed, arguments.seed + arguments.seeds)
    rows = [run(seed, exact, quantile, size) for seed in seeds]
    show(rows)
    print(
        f"RMS of actual over stated errors: {rms(rows, [f'x[{i}]' for i in range(5)]):.2f} for the "
        f"means, {rms(rows, ['quantile']):.2f} for the quantile. "
        f"Most solves: {max(row['solves'] for row in rows):,}"
    )
