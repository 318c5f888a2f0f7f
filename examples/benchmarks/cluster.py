"""How busy many workers are in an emulated run, pilot included, as processes and on Dask.

Each solve sleeps until it has lasted `--sleep` seconds, so the workers need no core each, and logs
when it ran. "Busy" is the workers' share of the time in which any solve ran. A batch is an unbroken
stretch of that time, and "own s" is the rest of the run: the library's time between batches.
"""

import argparse
import tempfile
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from common import show, timed

# isort: split
import aquifer
import numpy as np
from distributed import Client, LocalCluster
from everyday_systems import SYSTEMS
from helpers.data_files import read_arrays

import pymc_mismc as mi


def slowed(function, log, seconds, growth=1.0, coarsest=0):
    def solve(index, x):
        began = time.time()
        try:
            return function(index, x)
        finally:
            time.sleep(max(seconds * growth ** (index - coarsest) - (time.time() - began), 0))
            with open(log, "a") as file:
                file.write(f"{began} {time.time()}\n")

    return solve


def build(name, log, arguments):
    if name in SYSTEMS:
        system = SYSTEMS[name]
        growth = 2.0**system.cost_rate if arguments.growing else 1.0
        solver = slowed(system.solver, log, arguments.sleep, growth, system.coarsest)
        return replace(system, solver=solver).model()
    y = read_arrays(arguments.data, y=(25,))["y"] if arguments.data else aquifer.simulate()[1]
    growth = 4.0 if arguments.growing else 1.0
    solve = slowed(aquifer.heads, log, arguments.sleep, growth, aquifer.COARSEST)
    return aquifer.build_model(y, solver=mi.resolution_op(solve, signature="(d)->(n)"))


def warm_up(names):
    """Imports and compiles off the clock."""
    for system in (SYSTEMS[name] for name in names if name in SYSTEMS):
        system.solver(system.coarsest, np.array(system.truth, float))
    return mi.__version__, aquifer.COARSEST


@contextmanager
def workers(kind, count, names):
    if kind == "processes":
        yield {"cores": count}
        return
    # A few processes of several threads each fit this machine's memory and cores.
    shape = {"n_workers": 2, "threads_per_worker": count // 2, "dashboard_address": None}
    with LocalCluster(**shape) as cluster, Client(cluster) as client:
        client.run(warm_up, names)
        yield {"executor": client}


def occupancy(log, count, wall):
    spans = np.loadtxt(log, ndmin=2)
    begins, ends = spans[np.argsort(spans[:, 0])].T
    reached = np.maximum.accumulate(ends)
    gaps = np.maximum(begins[1:] - reached[:-1], 0)
    solving = reached[-1] - begins[0] - gaps.sum()
    return {
        "solves": len(spans),
        "batches": 1 + np.count_nonzero(gaps),
        "busy": np.sum(ends - begins) / count / solving,
        "solving s": solving,
        "own s": wall - solving,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"aquifer_16, or any of {', '.join(SYSTEMS)}")
    parser.add_argument(
        "--on", nargs="+", choices=["processes", "dask"], default=["processes", "dask"]
    )
    parser.add_argument("--workers", type=int, default=32)
    parser.add_argument("--batch-size", type=int, help="passed to the sampler")
    parser.add_argument("--sleep", type=float, default=0.2, help="the seconds of one solve")
    parser.add_argument("--growing", action="store_true", help="finer solves last as they cost")
    parser.add_argument("--data", help='a JSON file with the aquifer\'s 25 heads as "y"')
    parser.add_argument("--seed", type=int, default=1)
    arguments, rows = parser.parse_args(), []
    if unknown := set(arguments.problems) - {"aquifer_16", *SYSTEMS}:
        parser.error(f"no problem is called {unknown.pop()}")
    options = {"batch_size": arguments.batch_size, "random_seed": arguments.seed}
    warm_up(names := arguments.problems or ["chemostat", "aquifer_16"])
    for kind in arguments.on:
        with (
            workers(kind, arguments.workers, names) as where,
            tempfile.TemporaryDirectory() as folder,
        ):
            for name in names:
                model = build(name, log := Path(folder) / name, arguments)
                wall = timed(mi.sample_rmismc, model, progressbar=False, **where, **options)[1]
                rows.append({"problem": name, "on": kind} | occupancy(log, arguments.workers, wall))
    show(rows)
