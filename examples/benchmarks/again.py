"""What an archive saves a second calibration, whether that is right, and what the file costs.

solves     Everyday systems, calibrated again after one change, each from a copy of the first
           run's archive. Where the posterior moves far, also without the archive.
coverage   Second runs on logistic growth, whose answers come from quadrature. The changes take
           turns.
size       An archive of so many solves with 100 outputs: opening it up to the first fit, in a
           fresh process, and keeping batches of 32.
"""

import argparse
import multiprocessing
import resource
import shutil
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from unittest import mock

from common import show, timed

# isort: split
import numpy as np
import pymc as pm
from checks.judging import watched_run
from everyday_systems import SYSTEMS
from scipy import special

import pymc_mismc as mi
from pymc_mismc._pilot import begin

CHANGES = ("other data", "a third of the noise", "wider priors", "far away")
TIMES = np.arange(1, 11)


def widened(prior):
    if prior.law in ("normal", "lognormal"):
        return replace(prior, b=1.5 * prior.b)
    if prior.law == "log-uniform":
        return replace(prior, a=prior.a / 1.5, b=prior.b * 1.5)
    return replace(prior, b=prior.b + (prior.b - prior.a) / 3)


def changed(system, change):
    if change == "other data":
        return replace(system, data_seed=system.data_seed + 1000)
    if change == "a third of the noise":
        return replace(system, noise=system.noise / 3)
    if change == "wider priors":
        return replace(system, inputs=tuple(map(widened, system.inputs)))
    # Each true value moves to about one prior sd on the other side of the prior's centre.
    sides = [
        np.sign(p.value(p.free(0)) - x) for p, x in zip(system.inputs, system.truth, strict=True)
    ]
    truth = [p.value(p.free(side)) for p, side in zip(system.inputs, sides, strict=True)]
    return replace(system, truth=tuple(truth))


def counted(system, seed, archive=None):
    calls = Counter()
    idata, warned, _ = watched_run(system.model(calls, archive=archive), random_seed=seed)
    return calls.total(), idata, warned


def largest_gap(first, second):
    """Between two runs' means and log_z, in their joint errors."""
    a, b = (
        np.column_stack([
            *(array.values[:2] for array in run["estimates"].values()),
            [run["evidence"]["log_z"], run["evidence"]["log_z_mcse"]],
        ])
        for run in (first, second)
    )  # fmt: skip
    return np.max(np.abs(a[0] - b[0]) / np.hypot(a[1], b[1]))


def solves(folder, names, seed):
    rows = []
    for name in names:
        system, archive = SYSTEMS[name], folder / f"{name}.db"
        row, warnings = {"system": name, "first": counted(system, seed, archive)[0]}, set()
        for change in CHANGES:
            copy = shutil.copy(archive, folder / "copy.db")
            row[change], idata, warned = counted(changed(system, change), seed, copy)
            warnings |= {category.__name__ for category in warned}
        row["far, afresh"], afresh, _ = counted(changed(system, CHANGES[-1]), seed)
        rows.append(row | {"gap, in errors": largest_gap(idata, afresh)})
        print(rows[-1], *sorted(warnings), flush=True)
    show(rows)


def growth(index, x):
    """Heun's scheme for the logistic equation."""
    rate, capacity, size = x
    step, sizes = 2.0**-index, []
    for _ in TIMES:
        for _ in range(2**index):
            slope = rate * size * (1 - size / capacity)
            ahead = size + step * slope
            size += step * (slope + rate * ahead * (1 - ahead / capacity)) / 2
        sizes.append(size)
    return np.array(sizes)


def exact_growth(rate, capacity, size):
    return capacity / (1 + (capacity / size - 1) * np.exp(-rate * TIMES))


def growth_case(rng, change, archive):
    """The model, and its exact means and log_z."""
    truth = (1.1, 8.0, 0.25) if change == "far away" else (0.7, 14.0, 0.6)
    noise = 0.1 if change == "a third of the noise" else 0.3
    bounds = np.array([(0.3, 1.4), (5.0, 20.0), (0.1, 1.2)])
    bounds[:, 1] *= 1.3 if change == "wider priors" else 1
    data = rng.normal(exact_growth(*truth), noise)
    with pm.Model() as model:
        solve = mi.resolution_op(growth, signature="(3)->(n)", archive=archive)
        sizes = solve(mi.Resolution("level", 0), pm.Uniform("x", *bounds.T))
        pm.Normal("y", sizes, noise, observed=data)
    (roots, weights), box = special.roots_legendre(72), bounds
    for _ in range(3):
        ends = [np.r_[low, low + (high - low) * (roots + 1) / 2, high] for low, high in box]
        grid = np.meshgrid(*(axis[1:-1] for axis in ends), indexing="ij", sparse=True)
        misfit = (exact_growth(*(axis[..., None] for axis in grid)) - data) / noise
        fit = -np.sum(misfit**2 / 2 + np.log(noise * np.sqrt(2 * np.pi)), axis=-1)
        fit += np.log(
            np.einsum("i,j,k", *[weights / 2] * 3) * np.prod(np.ptp(box, 1) / np.ptp(bounds, 1))
        )
        held = np.nonzero(fit > fit.max() - 25)
        box = [(axis[at.min()], axis[at.max() + 2]) for axis, at in zip(ends, held, strict=True)]
    means = [np.sum(special.softmax(fit) * axis) for axis in grid]
    return model, np.append(means, special.logsumexp(fit))


def coverage(folder, seeds):
    scores, counts, warnings = [], {change: [] for change in ("first", *CHANGES)}, Counter()
    for seed in range(seeds):
        rng, archive = np.random.default_rng(seed), mi.Archive(folder / f"growth-{seed}.db")
        for change in ("first", CHANGES[seed % len(CHANGES)]):
            (model, exact), before = growth_case(rng, change, archive), len(archive)
            idata, warned, _ = watched_run(model, random_seed=seed)
            counts[change].append(len(archive) - before)
        evidence = [idata["evidence"][key] for key in ("log_z", "log_z_mcse")]
        means, errors = np.column_stack([idata["estimates"]["x"].values[:2], evidence])
        scores.append((means - exact) / errors)
        warnings.update(category.__name__ for category in warned)
    covered = np.abs(scores) < 1.96
    show([{"run": key, "median": np.median(n), "most": max(n)} for key, n in counts.items() if n])
    print(
        f"Coverage {covered[:, :-1].mean():.0%} for means and {covered[:, -1].mean():.0%} for "
        f"log_z; rms z {np.sqrt(np.mean(np.square(scores))):.2f}, worst {np.abs(scores).max():.1f};"
        f" warnings {dict(warnings)}"
    )


def waves(index, x):
    phases = np.linspace(0, 3, 100) * x[..., :1] + x[..., 1:2]
    return x[..., 2:3] * np.sin(phases) + x[..., 3:] + 0.01 * 4.0**-index


class FirstFit(Exception):
    pass


def time_to_first_fit(path):
    def fit_and_stop(pilot, training):
        raise FirstFit(len(fit(pilot, training).emulator.sites[0].features.knots))

    fit, began = begin.refitted, time.perf_counter()
    with pm.Model() as model:
        solve = mi.resolution_op(waves, signature="(4)->(n)", archive=path)
        outputs = solve(mi.Resolution("level", 0), pm.Uniform("x", 0, 2, shape=4))
        pm.Normal("y", outputs, 0.05, observed=waves(20, np.ones(4)))
    try:
        with mock.patch.object(begin, "refitted", fit_and_stop):
            mi.sample_rmismc(model, cores=1, progressbar=False, random_seed=1)
    except FirstFit as stop:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        return {
            "s to the first fit": time.perf_counter() - began,
            "peak MB": round(peak),
            "fitted": stop.args[0],
        }


def size(folder, sizes):
    archive, rng, rows = mi.Archive(folder / "large.db"), np.random.default_rng(0), []
    for count in sizes:
        while (missing := min(count - len(archive), 20_000)) > 0:
            inputs = rng.uniform(0, 2, (missing, 4))
            archive.add(0, inputs, waves(0, inputs))
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            row = {"solves": count} | fresh.submit(time_to_first_fit, archive.path).result()
        batches = [(0, x, waves(0, x)) for x in rng.uniform(0, 2, (100, 32, 4))]
        seconds = sum(timed(archive.add, *batch)[1] for batch in batches)
        rows.append(row | {"ms to keep a solve": 1e3 * seconds / 3200})
    show(rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    noisy = [name for name, system in SYSTEMS.items() if system.noise]
    parser.add_argument("measure", choices=["solves", "coverage", "size"])
    parser.add_argument("--systems", nargs="+", choices=noisy, default=noisy)
    parser.add_argument("--seed", type=int, default=1, help="of the everyday systems' runs")
    parser.add_argument("--seeds", type=int, default=100, help="how many runs give the coverage")
    parser.add_argument("--sizes", nargs="+", type=int, default=[10**5, 10**6])
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.measure == "solves":
            solves(Path(scratch), arguments.systems, arguments.seed)
        elif arguments.measure == "coverage":
            coverage(Path(scratch), arguments.seeds)
        else:
            size(Path(scratch), arguments.sizes)
