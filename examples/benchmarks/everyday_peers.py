"""Error against solves on everyday calibrations, beside PyVBMC and nautilus. Every point is a run.

The error is the root mean square, over the variables, of a mean's distance from the reference in
posterior sds. The peers call the solver's limit, which has no bias, and each call counts as one
solve. They work in the priors' standard normal scores.

sample_rmismc   With some budgets of work, and at default settings.
PyVBMC          Until it stops, from the prior's centre. A second run is told the posterior's means
                and sds for nothing, as its start and its plausible box.
nautilus        With a few numbers of live points, and a point for each of some sample sizes.

The peers need `pip install pyvbmc nautilus-sampler`.
"""

import argparse
import json
import time
import warnings
from collections import Counter
from functools import partial
from pathlib import Path

from common import show

# isort: split
import numpy as np
from checks.judging import watched_run
from everyday import load_reference
from everyday_references import free_variables, log_likelihood, log_prior
from everyday_systems import SYSTEMS
from scipy import special

import pymc_mismc as mi

BUDGETS = (200, 400, 800, None)
EFFECTIVE_SIZES = (100, 400, 2500)
# PyVBMC takes no infinite log density.
LOWEST = -1e6


def ours(name, seed):
    system = SYSTEMS[name]
    for budget in BUDGETS:
        try:
            idata = watched_run(system.model(calls := Counter()), random_seed=seed, max_work=budget)
        except mi.LimitError:
            continue
        estimates = idata[0]["estimates"]
        yield calls.total(), [float(estimates[p.variable][0]) for p in system.priors], idata[2]


def vbmc(name, seed, told=False):
    from pyvbmc import VBMC

    system, began = SYSTEMS[name], time.perf_counter()
    low, high = np.full((2, 1, len(system.priors)), [[[-1.0]], [[1.0]]])
    if told:
        grid, exact = np.linspace(-6, 6, 100_001), load_reference(name).exact
        ends = [
            np.interp(mean + sd * np.array([-1, 1]), prior.free(grid), grid)
            for prior in system.priors
            for mean, sd in [exact[prior.variable]]
        ]
        low, high = np.transpose(ends)[:, None]

    def log_joint(scores):
        scores = np.atleast_2d(scores)
        return max(log_likelihood(system, scores)[0], LOWEST) + log_prior(scores)[0]

    bounds, options = (low - np.inf, high + np.inf), {"display": "off", "show_tips": False}
    run = VBMC(log_joint, (low + high) / 2, *bounds, low, high, options=options, seed=seed)
    fit, result = run.optimize()
    means = free_variables(system, fit.sample(10**6)[0].clip(-12, 12)).mean(axis=0)
    yield result["func_count"], means, time.perf_counter() - began


def nested(name, seed, **settings):
    from nautilus import Sampler

    system, began = SYSTEMS[name], time.perf_counter()
    sampler = Sampler(
        special.ndtri, lambda scores: log_likelihood(system, scores), len(system.priors),
        vectorized=True, seed=seed, **settings,
    )  # fmt: skip
    for size in EFFECTIVE_SIZES:
        sampler.run(n_eff=size)
        scores, log_weights, _ = sampler.posterior()
        means = special.softmax(log_weights) @ free_variables(system, scores)
        yield sampler.n_like, means, time.perf_counter() - began


SAMPLERS = {
    "sample_rmismc": (ours, "C0", "o"),
    "PyVBMC": (vbmc, "C1", "s"),
    "PyVBMC, told the posterior": (partial(vbmc, told=True), "C1", "D"),
    "nautilus, 100 live": (partial(nested, n_live=100, n_networks=1, n_batch=25), "C2", "^"),
    "nautilus, 300 live": (partial(nested, n_live=300, n_networks=2, n_batch=50), "C2", "v"),
}


def measure(name, sampler, seed):
    exact = load_reference(name).exact
    truth, sds = np.transpose([exact[prior.variable] for prior in SYSTEMS[name].priors])
    with warnings.catch_warnings(action="ignore"):
        for solves, means, seconds in SAMPLERS[sampler][0](name, seed):
            error = float(np.sqrt(np.mean(((means - truth) / sds) ** 2)))
            run = {"system": name, "sampler": sampler, "seed": seed}
            yield run | {"solves": int(solves), "error": error, "s": seconds}


def plot(rows, file):
    import matplotlib.pyplot as plt

    names = list(dict.fromkeys(row["system"] for row in rows))
    shape = -(-len(names) // 5), min(len(names), 5)
    figure, panels = plt.subplots(
        *shape, figsize=(13, 0.6 + 2.9 * shape[0]), sharex=True, sharey=True, squeeze=False,
        layout="constrained",
    )  # fmt: skip
    for axes, name in zip(panels.flat, names, strict=False):
        axes.axhline(1 / 50, color="0.8", zorder=0)
        for sampler, (_, colour, marker) in SAMPLERS.items():
            own = [row for row in rows if (row["system"], row["sampler"]) == (name, sampler)]
            solves, errors = ([row[key] for row in own] for key in ("solves", "error"))
            axes.loglog(solves, errors, marker, color=colour, alpha=0.8, label=sampler)
        axes.set(title=f"{name}, {len(SYSTEMS[name].priors)} variables", xlabel="solves")
        axes.set_ylabel("error, in posterior sds")
        axes.label_outer()
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=5)
    figure.savefig(file, dpi=100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "systems",
        nargs="*",
        help=f"any of {', '.join(SYSTEMS)}; with none, only the log is plotted",
    )
    parser.add_argument("--samplers", nargs="+", choices=list(SAMPLERS), default=list(SAMPLERS))
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--log", type=Path, default="peers.jsonl", help="rows are added to this")
    parser.add_argument("--plot", default="peers.png", help="of all rows in the log")
    arguments = parser.parse_args()
    if unknown := set(arguments.systems) - set(SYSTEMS):
        parser.error(f"no system is called {unknown.pop()}; choose from {', '.join(SYSTEMS)}")
    if not arguments.systems and not arguments.log.exists():
        parser.error(f"there is no {arguments.log} to plot; name some systems")
    for name in arguments.systems:
        for sampler in arguments.samplers:
            for row in measure(name, sampler, arguments.seed):
                with arguments.log.open("a") as log:
                    print(json.dumps(row), file=log)
    show(rows := [json.loads(line) for line in arguments.log.read_text().splitlines()])
    plot(rows, arguments.plot)
