"""Redraws the paper's figures: the rates and the complexity of its four problems.

Every finished run is logged in the output folder, so the same command goes on where it stopped.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import elliptic_2d
import matplotlib.pyplot as plt
import numpy as np
import pines_cox
import pines_data
import pines_density
import toy_1d
from answers import ANSWERS

import pymc_mismc as mi

IID = {"allocation": "iid", "index_probabilities": "rates"}
QUIET = {"var_names": ["phi"], "progressbar": False, "cores": 1}


@dataclass(frozen=True)
class Problem:
    """At size L a set reaches L levels above the start, and all methods aim at the same error.

    The error falls by 2**-bias_rate a level, and so does the bias of the sets.
    """

    start: tuple
    bias_rate: float
    particles: int  # at level 0
    levels: tuple
    path: dict

    def size(self, level, default=False):
        """The default path is cheaper by the particle, and gets more of them."""
        return round((150 if default else self.particles) * 4 ** (self.bias_rate * level))


def paper_path(temperatures, kernel, min_particles):
    return {
        "temperatures": temperatures,
        "kernel": kernel,
        "moves": 1,
        "min_particles": min_particles,
    }


SMALL = paper_path([0, 0.5, 1], mi.RandomWalk(), 4)
FIELD = paper_path([0, 1], mi.CrankNicolson(), 2)
PROBLEMS = {
    "toy": Problem((1,), 2, 200, (0, 1, 2, 3), SMALL),
    "elliptic": Problem((2, 2), 2, 60, (0.5, 1, 1.5, 2), SMALL),
    "pines_cox": Problem((5, 5), 0.8, 30, (0, 1, 2, 3), FIELD),
    "pines_density": Problem((5, 5), 0.8, 150, (0, 1, 2), {**FIELD, "min_particles": 8}),
}


def build_model(name, arguments):
    if name.startswith("pines"):
        example = pines_cox if name == "pines_cox" else pines_density
        return example.build_model(pines_data.points_from(arguments))
    return toy_1d.build_model() if name == "toy" else elliptic_2d.build_model(0.5)


def methods(name, model, problem):
    """Each method as a function of a level and a seed. One pilot tunes the kernel for all."""
    start = problem.start[0]
    pilot = partial(mi.sample_rmismc, model, particles=1000, dry_run=True, random_seed=0, **QUIET)
    plans = {"paper": pilot(start_index=start, **problem.path)}

    def run(sampler, plan, level, seed, **options):
        size = problem.size(level, default=plan == "default")
        return sampler(
            model, plan=plans[plan], particles=size, random_seed=seed, draws=1, **options, **QUIET
        )

    def fixed(plan, make):
        return lambda level, seed: run(
            mi.sample_mismc, plan, level, seed, index_set=make(round(level + 0.01))
        )

    def single_level(level, seed):
        if level not in plans:
            plans[level] = pilot(start_index=start + level, **problem.path)
        return run(mi.sample_mismc, level, level, seed, index_set=mi.TensorProduct(start + level))

    random = partial(run, mi.sample_rmismc, "paper", **IID)
    box = fixed("paper", lambda level: mi.TensorProduct(start + level))
    if len(problem.start) == 1:
        return {"SMC": single_level, "MLSMC": box, "rMLSMC": random}
    found = {"TP": box, "TD": fixed("paper", mi.TotalDegree), "rMISMC": random}
    if name.startswith("pines"):
        plans["default"] = pilot(start_index=start)
        found["default TD"] = fixed("default", mi.TotalDegree)
        found["default rMISMC"] = partial(run, mi.sample_rmismc, "default")
    return found


def allocation_variance(model, problem, level):
    """The variance that the random counts add to the mean of phi, were every increment exact.

    The rest of a run's variance is SMC noise. The increments come from one long MISMC run.
    """
    options = {"start_index": problem.start[0], "random_seed": 0, **QUIET}
    exact = mi.sample_mismc(model, index_set=mi.TotalDegree(3), particles=20_000, **options)
    increments = exact["increments"].sel(entry="phi")
    squares = np.maximum(increments["entry_mean"] ** 2 - increments["entry_variance"], 0).values
    indices = list(map(tuple, increments["index"].values.tolist()))
    for name, settings in {"rMISMC": {**problem.path, **IID}, "default rMISMC": {}}.items():
        size = problem.size(level, default=not settings)
        plan = mi.sample_rmismc(model, particles=size, dry_run=True, **settings, **options)
        batches = np.array([plan.table["batches"][index] for index in indices])
        count_variance = batches if settings else batches % 1 * (1 - batches % 1)
        print(f"{name:15} allocation variance {squares @ (count_variance / batches**2):.2g}")


def reproduce(name, arguments):
    model, problem, folder = build_model(name, arguments), PROBLEMS[name], Path(arguments.output)
    figure = plt.figure(figsize=(11, 6.6), layout="constrained")
    axes = figure.subplot_mosaic("aabbcc;dddeee", height_ratios=[2, 3])
    figure.suptitle(name)
    options = {
        "levels": 3 if name.startswith("pines") else 5,
        "particles": 256 if arguments.full else 64,
    }
    rates = mi.estimate_rates(
        model, start_index=problem.start[0], random_seed=1, **options, **QUIET
    )
    mi.plot_rates(rates, axes=[axes[key] for key in "abc"])
    print(f"\n{name}\n{rates}", flush=True)

    studies, truth = {}, ANSWERS[name]["phi"]
    levels = problem.levels if arguments.full else problem.levels[:-1]
    repetitions = arguments.repetitions or (30 if arguments.full else 6)
    for method, run in methods(name, model, problem).items():
        log = folder / f"{name} {method}.jsonl".replace(" ", "_")
        studies[method] = study = mi.complexity_study(
            run, levels, var_name="phi", truth=truth, repetitions=repetitions, checkpoint=log
        )
        low, high = study.interval
        last = study.runs[study.runs["size"] == levels[-1]]
        mse, cost, variance = (
            last[key].mean() for key in ("squared_error", "cost", "reported_variance")
        )
        print(
            f"{method:15} slope {study.slope:.2f} ({low:.2f} to {high:.2f});"
            f" largest size: cost {cost:.3g}, {last['seconds'].mean():.2g} s,"
            f" MSE × cost {mse * cost:.3g},"
            f" reported variance × cost {variance * cost:.3g}",
            flush=True,
        )
        axes["e"].loglog(study.table["seconds"], study.table["mse"], "o-", markersize=4)
    if name.startswith("pines"):
        allocation_variance(model, problem, levels[-1])
    mi.plot_complexity(studies, axes=axes["d"])
    axes["e"].set(xlabel="seconds")
    figure.savefig(folder / f"{name}.png", dpi=80)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--full", action="store_true", help="all sizes, and 30 repetitions")
    parser.add_argument("--repetitions", type=int)
    parser.add_argument("--output", default="results/paper")
    pines_data.add_arguments(parser)
    arguments = parser.parse_args()
    if arguments.simulate:
        parser.error("the exact answers belong to the real pines, so --simulate cannot be used")
    # The smallest runs are too small to trust, and the tensor-product set is poor on purpose.
    warnings.simplefilter("ignore", mi.MISMCWarning)
    for name in arguments.problems:
        reproduce(name, arguments)
