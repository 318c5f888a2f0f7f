"""Redraws the paper's figures: the rates and the complexity of its four problems.

Every finished run is logged in the output folder, so the same command goes on where it stopped.
"""

import argparse
import sys
import warnings
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))

import elliptic_2d
import matplotlib.pyplot as plt
import numpy as np
import pines_cox
import pines_data
import pines_density
import toy_1d
from checks.answers import ANSWERS

import pymc_mismc as mi

IID = {"allocation": "iid", "index_probabilities": "rates"}
QUIET = {"var_names": ["phi"], "progressbar": False, "cores": 1}
EQUAL_WORK = 4000


@dataclass(frozen=True)
class Problem:
    """At size L a set reaches L levels above the start, and all methods aim at the same error.

    The error falls by 2**-bias_rate a level, and so does the bias of the sets.
    """

    start: tuple
    bias_rate: float
    particles: int  # of plain SMC at level 0
    levels: tuple
    path: dict

    def size(self, level):
        return round(self.particles * 4 ** (self.bias_rate * level))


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
    "pines_cox": Problem((5, 5), 0.8, 15, (1, 2, 3, 4), FIELD),
    "pines_density": Problem((5, 5), 0.8, 30, (0, 1, 2, 3), {**FIELD, "min_particles": 8}),
}


def build_model(name, arguments):
    if name.startswith("pines"):
        example = pines_cox if name == "pines_cox" else pines_density
        return example.build_model(pines_data.points_from(arguments))
    return toy_1d.build_model() if name == "toy" else elliptic_2d.build_model(0.5)


def inflation(plan):
    """How many times plain SMC's particles a plan needs for the same variance.

    Shares follow sqrt(variance / cost), so the start's part of the work is its part of the error.
    """
    start = plan.table.iloc[0]
    return plan.table["work"].sum() / start["work"] / start["probability"]


def methods(model, problem):
    """Each method as a function of a level and a seed. One pilot tunes the kernel for all."""
    start, ample = problem.start[0], {"particles": 10**7, "dry_run": True, **QUIET}

    @cache
    def pilot(index):
        return mi.sample_rmismc(model, start_index=index, random_seed=0, **problem.path, **ample)

    def run(sampler, index, particles, seed, **options):
        options |= {"particles": round(particles), "random_seed": seed, "draws": 1, **QUIET}
        # One run on the evidence's floor would outweigh all the others.
        return sampler(model, plan=pilot(index), log_z_min=-np.inf, **options)

    def fixed(make, level, seed):
        index_set = make(round(level + 0.01))
        factor = inflation(mi.sample_mismc(model, plan=pilot(start), index_set=index_set, **ample))
        return run(mi.sample_mismc, start, factor * problem.size(level), seed, index_set=index_set)

    def single_level(level, seed):
        finest = mi.TensorProduct(start + level)
        return run(mi.sample_mismc, start + level, problem.size(level), seed, index_set=finest)

    def random(level, seed):
        return run(mi.sample_rmismc, start, 2 * problem.size(level), seed, **IID)

    box = partial(fixed, lambda level: mi.TensorProduct(start + level))
    if len(problem.start) == 1:
        return {"SMC": single_level, "MLSMC": box, "rMLSMC": random}
    return {"TP": box, "TD": partial(fixed, mi.TotalDegree), "rMISMC": random}


def at_equal_cost(name, model, problem, repetitions, folder):
    """The default rMISMC beside the default TD, at each level that might suit the work."""
    options = {"start_index": problem.start[0], "random_seed": 0, "dry_run": True, **QUIET}
    pilot = mi.sample_rmismc(model, particles=EQUAL_WORK, **options)

    @cache
    def plan(level):
        sampler = mi.sample_rmismc
        if level < np.inf:
            sampler = partial(mi.sample_mismc, index_set=mi.TotalDegree(level))
        found = pilot
        for _ in range(5):
            particles = round(found.particles * EQUAL_WORK / found.table["work"].sum())
            found = sampler(model, plan=pilot, particles=particles, **options)
        return partial(sampler, model, plan=found, draws=1, **QUIET)

    study = mi.complexity_study(
        lambda level, seed: plan(level)(random_seed=seed),
        [2, 3, 4, np.inf],
        var_name="phi",
        truth=ANSWERS[name]["phi"],
        repetitions=repetitions,
        checkpoint=folder / f"{name}_equal_cost.jsonl",
    )
    print("With default settings, TD at three levels and rMISMC (inf):")
    print(study.table.assign(mse_times_cost=study.table["mse"] * study.table["cost"]))


def allocation_variance(model, problem):
    """The variance that the random counts add to the mean of phi, were every increment exact.

    The rest of a run's variance is SMC noise. The increments come from one long MISMC run.
    """
    options = {"start_index": problem.start[0], "random_seed": 0, **QUIET}
    exact = mi.sample_mismc(model, index_set=mi.TotalDegree(4), particles=40_000, **options)
    increments = exact["increments"].sel(entry="phi")
    squares = np.maximum(increments["entry_mean"] ** 2 - increments["entry_variance"], 0).values
    indices = list(map(tuple, increments["index"].values.tolist()))
    paper = {**problem.path, **IID, "particles": 2 * problem.size(problem.levels[-1])}
    for name, settings in {"the paper's": paper, "default": {"particles": EQUAL_WORK // 2}}.items():
        table = mi.sample_rmismc(model, dry_run=True, **settings, **options).table
        batches = np.array([table["batches"][index] for index in indices])
        count_variance = batches if settings is paper else batches % 1 * (1 - batches % 1)
        variance = squares @ (count_variance / batches**2)
        print(f"Allocation variance × cost, {name}: {variance * table['work'].sum():.2g}")


def reproduce(name, arguments):
    model, problem, folder = build_model(name, arguments), PROBLEMS[name], Path(arguments.output)
    figure = plt.figure(figsize=(11, 6.6), layout="constrained")
    axes = figure.subplot_mosaic("aabbcc;dddeee", height_ratios=[2, 3])
    figure.suptitle(name)
    rough = name.startswith("pines")
    particles = (2048 if rough else 256) if arguments.full else 64
    options = {"levels": 3 if rough else 5, "particles": particles}
    rates = mi.estimate_rates(
        model, start_index=problem.start[0], random_seed=1, **options, **QUIET
    )
    mi.plot_rates(rates, axes=[axes[key] for key in "abc"])
    print(f"\n{name}\n{rates}", flush=True)

    studies, truth = {}, ANSWERS[name]["phi"]
    levels = problem.levels[: None if arguments.full else 2 if rough else 3]
    repetitions = arguments.repetitions or (30 if arguments.full else 6)
    for method, run in methods(model, problem).items():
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
    if rough:
        allocation_variance(model, problem)
        at_equal_cost(name, model, problem, 2 * repetitions if arguments.full else 3, folder)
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
