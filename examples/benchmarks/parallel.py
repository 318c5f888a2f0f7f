"""Speed-ups on two cores, 32 Dask workers and simulated clusters, and a checkpoint's cost."""

import heapq
import tempfile
import time
from contextlib import contextmanager
from unittest import mock

from common import show, timed

# isort: split
import elliptic_2d
import numpy as np
import pymc as pm
from distributed import Client, LocalCluster

import pymc_mismc as mi
from pymc_mismc._api import pipeline
from pymc_mismc._execution.dispatcher import RunDispatcher

OPTIONS = {"random_seed": 1, "progressbar": False}


def build_model(spend):
    @mi.resolution_op(signature="(d)->(d)", emulate=False)
    def solve(index, x):
        spend(2**index)
        return x + 0.2 * 4.0**-index

    with pm.Model() as model:
        mean = solve(mi.Resolution("alpha", 0), pm.Uniform("x", -1, 1, shape=2))
        pm.Normal("y", mean, 0.2, observed=[0.3, -0.2])
    return model


def two_cores():
    model = build_model(lambda cost: sum(range(40_000 * cost)))
    mi.sample_rmismc(build_model(lambda cost: None), particles=300, **OPTIONS)

    def run(**options):
        idata, seconds = timed(mi.sample_rmismc, model, particles=2000, **options, **OPTIONS)
        # The machine's speed drifts between runs, so also judge each by its own solver's time.
        return seconds, seconds / idata.attrs["solver_time"]

    with tempfile.TemporaryDirectory() as folder:
        one, two, saved = np.array([run(cores=1), run(cores=2), run(cores=1, checkpoint=folder)])
    rows = {
        "measure": ["wall", "wall / solver time"],
        "one core": one,
        "speed-up on two": one / two,
    }
    show(rows | {"checkpoint adds, %": 100 * (saved / one - 1)})


def dask_workers(count=32, seconds=0.05):
    # The solver sleeps, so the workers can be threads that share two cores.
    options = {"threads_per_worker": 1, "processes": False, "dashboard_address": None}
    with LocalCluster(n_workers=count, **options) as cluster, Client(cluster) as client:
        model = build_model(lambda cost: time.sleep(seconds * cost))
        idata, wall = timed(mi.sample_rmismc, model, particles=12_000, executor=client, **OPTIONS)
    slept = seconds * (idata.attrs["work"] + idata.attrs["pilot_work"])
    show([{"workers": count, "seconds": wall, "efficiency, pilot included": slept / count / wall}])


def makespan(costs, workers):
    loads = [0.0] * workers
    for cost in sorted(costs, reverse=True):
        heapq.heapreplace(loads, loads[0] + cost)
    return max(loads)


class Waves:
    """Records the cost of each solve, grouped with those that could have been sent at once."""

    def __init__(self):
        self.waves, self.open = [], False

    def solve(self, index, x):
        if not self.open:
            self.waves.append([])
        self.waves[-1].append(2.0 ** sum(index))
        return elliptic_2d.solve.fn(index, x)

    @contextmanager
    def together(self):
        was_open, self.open = self.open, True
        if not was_open:
            self.waves.append([])
        yield
        self.open = was_open

    def speed_up(self, workers):
        return sum(map(sum, self.waves)) / sum(makespan(wave, workers) for wave in self.waves)


def recorded_run(tolerance, seed):
    waves = Waves()

    class Recording(RunDispatcher):
        def each(self, function, items):
            with waves.together():
                return super().each(function, items)

        def run_tasks(self, *arguments):
            with waves.together():
                yield from super().run_tasks(*arguments)

    solver = mi.resolution_op(waves.solve, signature="(d)->(4)", emulate=False)
    model = elliptic_2d.build_model(0.05, solver=solver)
    with mock.patch.object(pipeline, "RunDispatcher", Recording):
        mi.sample_rmismc(model, tolerance=tolerance, cores=1, progressbar=False, random_seed=seed)
    return waves


def simulate():
    """Schedule real runs' solves by their declared cost, wave by wave."""
    rows = []
    for tolerance in (1e-3, 2e-4):
        runs = [recorded_run(tolerance, seed) for seed in range(5)]
        rows.append({"tolerance": tolerance})
        for workers in (100, 1000, 100_000):
            rows[-1][f"on {workers}"] = np.median([run.speed_up(workers) for run in runs])
    show(rows)


if __name__ == "__main__":
    two_cores()
    dask_workers()
    simulate()
