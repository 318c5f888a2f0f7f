"""Solves, work, own time and memory against the number of inputs, beside NUTS. All have a `vjp`.

ridge     Logistic growth, whose three parameters are combinations of all inputs.
aquifer   The aquifer with more and more modes, all of which bend its outputs a little.

Each run has a fresh process and default settings. Where it ends short of a fiftieth of an sd for
nine inputs in ten, the solves and work of its estimate are extrapolated to that.
NUTS is nutpie's, with the low-rank mass matrix. Its figures are extrapolated from a short chain on
a cheap mesh, to the same 2,500 effective draws, on a mesh whose bias is about a fiftieth of an sd.
It gives no evidence.
"""

import argparse
import json
import math
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from common import show

# isort: split
import aquifer
import arviz as az
import numpy as np
import pymc as pm
from again import growth
from checks.judging import Reference, watched_run
from inverse_problems import Meter, Problem

import pymc_mismc as mi

EFFECTIVE_DRAWS, TUNING, DRAWS = 2500, 300, 400
MEASURES = ("solves", "work", "own s", "MB")
TYPICAL, SPREAD = np.log([0.7, 14.0, 0.6]), 0.3


def ridge(size):
    """The problem, its noise, and the indices at which NUTS is run and is charged."""
    rng = np.random.default_rng(0)
    mixing = SPREAD * np.linalg.qr(rng.normal(size=(size, 3)))[0]

    @np.errstate(all="ignore")
    def solve(index, xi):
        return growth(index, np.exp(TYPICAL + xi @ mixing))

    @np.errstate(all="ignore")
    def vjp(index, xi, cotangent):
        logs = TYPICAL + xi @ mixing + 1e-20j * np.eye(3)
        return mixing @ [growth(index, np.exp(row)).imag @ cotangent * 1e20 for row in logs]

    y = rng.normal(solve(8, 0.5 * mixing.sum(axis=1) / SPREAD), 0.3)
    op = mi.resolution_op(solve, signature="(d)->(n)", vjp=vjp)
    return Problem(partial(build, y, 0.3, size, 0, 1), op, 0, 1, Reference({}), y), 0.3, 1, 3


def wells(size):
    y = aquifer.simulate(math.isqrt(size))[1]
    model = partial(build, y, aquifer.NOISE, size, aquifer.COARSEST, 2)
    problem = Problem(model, aquifer.solve_with_vjp, aquifer.COARSEST, 2, Reference({}), y)
    return problem, aquifer.NOISE, 4, 6


def build(y, noise, size, coarsest, cost_rate, solver):
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", coarsest, cost_rate=cost_rate)
        pm.Normal("y", solver(alpha, pm.Normal("xi", shape=size)), noise, observed=y)
    return model


FAMILIES = {"ridge": ridge, "aquifer": wells}


def ours(family, size):
    meter = Meter(FAMILIES[family](size)[0])
    idata, warned, seconds = watched_run(meter.model(), random_seed=1)
    table, increments = idata["estimates"]["xi"], idata["increments"]
    error = float(np.quantile(table.sel(statistic="mcse") / table.sel(statistic="sd"), 0.9))
    more = max(EFFECTIVE_DRAWS * error**2 - 1, 0)
    return {
        "solves": meter.calls + more * float(increments["solver_calls"].sum()),
        "work": meter.work + more * float(increments["work"].sum()),
        "own s": seconds - meter.seconds,
        "solves made": meter.calls,
        "error in sds": error,
        "extrapolated": more > 0,
        "warned": " ".join(sorted({category.__name__ for category in warned})),
    }


def nuts(family, size):
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    problem, noise, cheap, adequate = FAMILIES[family](size)
    meter = Meter(problem)

    def log_density(xi):
        try:
            scaled = (problem.y - meter.solve(cheap, xi)) / noise
        except mi.SolverFailure:
            return -np.inf, xi
        return -(scaled @ scaled + xi @ xi) / 2, meter.vjp(cheap, xi, scaled / noise) - xi

    def expand(xi):
        return {"xi": xi.copy()}

    layout = [np.dtype(float)], [(size,)], ["xi"]
    idata = nutpie.sample(
        from_pyfunc(size, lambda: log_density, lambda *seeds: expand, *layout), draws=DRAWS,
        tune=TUNING, chains=1, cores=1, seed=1, progress_bar=False,
        adaptation="low_rank",
    )  # fmt: skip
    # Each gradient takes a solve and a call of the vjp.
    sampling = 2 * int(idata["sample_stats"]["n_steps"].sum())
    effective = np.quantile(az.ess(idata["posterior"]["xi"].to_dataset())["xi"], 0.1)
    solves = meter.calls + sampling * (EFFECTIVE_DRAWS / effective - 1)
    work = solves * 2.0 ** (problem.cost_rate * (adequate - problem.coarsest))
    return {"solves": solves, "work": work, "extrapolated": True}


def measure(sampler, family, size):
    row = {"family": family, "inputs": size, "sampler": sampler.__name__}
    row |= sampler(family, size)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
    return row | ({"MB": round(peak)} if sampler is ours else {})


def plot(rows, file):
    import matplotlib.pyplot as plt
    import pandas as pd

    table = pd.DataFrame(rows).drop_duplicates(["family", "inputs", "sampler"], keep="last")
    figure, panels = plt.subplots(1, len(MEASURES), figsize=(13, 3.4), layout="constrained")
    for (family, sampler), part in table.sort_values("inputs").groupby(["family", "sampler"]):
        colour, line = f"C{list(FAMILIES).index(family)}", "-" if sampler == "ours" else ":"
        for axes, name in zip(panels, MEASURES, strict=True):
            label = f"{family}, {'NUTS' if sampler == 'nuts' else 'sample_rmismc'}"
            axes.loglog(part["inputs"], part[name], line, color=colour, label=label)
            faces = np.where(part["extrapolated"], "white", colour)
            axes.scatter(part["inputs"], part[name], c=faces, edgecolors=colour, zorder=3)
    for axes, title in zip(panels, ("Solves", "Work", "Own seconds", "Peak MB"), strict=True):
        axes.set(title=title, xlabel="inputs")
        axes.set_xticks(sizes := sorted(set(table["inputs"])), sizes)
        axes.set_xticks([], minor=True)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--families", nargs="*", choices=list(FAMILIES), default=list(FAMILIES))
    parser.add_argument("--sizes", nargs="+", type=int, default=[16, 64, 256, 1024])
    parser.add_argument("--log", type=Path, default="scaling.jsonl", help="rows are added to this")
    parser.add_argument("--plot", default="scaling.png", help="of all rows in the log")
    arguments = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh:
        for family in arguments.families:
            for size, sampler in ((n, each) for n in arguments.sizes for each in (ours, nuts)):
                row = fresh.submit(measure, sampler, family, size).result()
                with arguments.log.open("a") as log:
                    print(json.dumps(row), file=log)
    show(rows := [json.loads(line) for line in arguments.log.read_text().splitlines()])
    plot(rows, arguments.plot)
