"""How many solves an inverse problem takes, counted inside the solver, on one core.

Solves include the pilot's, and a call of the vjp is one. Work weights each by
2**(cost_rate * (index - coarsest)). "Own ms" is the time outside the solver for each solve, and
"MB" is the peak memory of a process that ran this problem alone. With several seeds, the columns
are means, and cover is the share of 95% intervals that hold the reference, allowing for its error.

The aquifers called wide have ten times the outputs, and --tighter 3.2 asks for ten times the solves
of the run. aquifer_25 always has simulated data, and a reference computed here.
"""

import argparse
import multiprocessing
import resource
import sys
from concurrent.futures import ProcessPoolExecutor

from common import show

# isort: split
import numpy as np
import pymc as pm
from checks.judging import judge, rms_score, watched_run
from inverse_problems import DATA_HELP, MAIN, PROBLEMS, Meter

DEFAULT_TOLERANCE = 1 / 50  # of each posterior sd


def posterior_sds(problem, seed, op_options):
    """The free variables' sds, from the reference or else from a run that is not counted."""
    model = Meter(problem).model(**op_options)
    names = [variable.name for variable in model.free_RVs]
    if all(name in problem.reference.exact for name in names):
        return {name: np.array(problem.reference.exact[name][1]) for name in names}
    estimates = watched_run(model, random_seed=seed)[0]["estimates"]
    return {name: estimates[name].values[2] for name in names}


def run_once(problem, seed, arguments, op_options, sds):
    meter, options = Meter(problem), {"random_seed": seed}
    model = meter.model(**op_options)
    if arguments.max_work:
        options["max_work"] = arguments.max_work
    if sds:  # a variable has one tolerance for all its entries, so they need one scale
        scaled = [pm.Deterministic(f"{n}_in_sds", model[n] / sds[n], model) for n in sds]
        options["tolerance"] = {v.name: DEFAULT_TOLERANCE / arguments.tighter for v in scaled}
    idata, warned, seconds = watched_run(model, max_seconds=arguments.max_seconds, **options)
    reference, estimates = problem.reference, idata["estimates"]
    verdict = judge(
        idata, reference.exact, warned, reference_error=reference.error,
        log_z_error=reference.log_z_error,
    )  # fmt: skip
    names = [v.name for v in model.free_RVs if v.name in estimates] or list(estimates)
    free = [estimates[name].values for name in names]
    row = {
        "solves": meter.calls,
        "work": meter.work,
        "s": seconds,
        "own ms": 1e3 * (seconds - meter.seconds) / meter.calls,
        "error/sd": max(np.max(mcse / sd) for _, mcse, sd in free),
    }
    print(
        f"  seed {seed}: {meter.calls:,} solves ({meter}), work {meter.work:,.0f}, {seconds:.1f} s"
        f" | {verdict if verdict.z else 'no reference'} | "
        + " ".join(sorted({category.__name__ for category in warned})),
        flush=True,
    )
    return row, verdict


def measure(name, arguments):
    print(name, flush=True)
    problem = PROBLEMS[name](arguments.data, arguments.data_seed)
    op_options = {"emulate": False} if arguments.no_emulation else {}
    sds = posterior_sds(problem, arguments.seed, op_options) if arguments.tighter else None
    seeds = range(arguments.seed, arguments.seed + arguments.seeds)
    runs = [run_once(problem, seed, arguments, op_options, sds) for seed in seeds]
    rows, verdicts = zip(*runs, strict=True)
    row = {"problem": name} | {key: np.mean([row[key] for row in rows]) for key in rows[0]}
    row |= {key: f"{row[key]:,.0f}" for key in ("solves", "work")}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    row["MB"] = round(peak / 2 ** (20 if sys.platform == "darwin" else 10))
    row["warned"] = sum(bool(verdict.warnings) for verdict in verdicts)
    if problem.reference.exact:
        scores = np.abs([verdict.scores for verdict in verdicts])
        row |= {"worst |z|": scores.max(), "rms z": rms_score(verdicts)}
        if arguments.seeds > 1:
            means, log_z = np.split(np.mean(scores < 1.96, axis=0), [len(verdicts[0].z)])
            row |= {"cover of means": means.mean(), "lowest": means.min()}
            row["cover of log_z"] = log_z[0] if log_z.size else None
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "problems",
        nargs="*",
        help=f"any of {', '.join(PROBLEMS)}; by default the first {len(MAIN)}",
    )
    parser.add_argument("--data", help=DATA_HELP)
    parser.add_argument("--data-seed", type=int, default=0, help="for data that are simulated")
    parser.add_argument("--seed", type=int, default=1, help="the first run's seed")
    parser.add_argument("--seeds", type=int, default=1, help="how many runs")
    parser.add_argument("--no-emulation", action="store_true", help="give the op emulate=False")
    parser.add_argument("--max-work", type=float, help="passed to the sampler")
    parser.add_argument("--max-seconds", type=float, help="passed to the sampler")
    parser.add_argument("--tighter", type=float, help="divide the default tolerance by this")
    arguments = parser.parse_args()
    if unknown := set(arguments.problems) - set(PROBLEMS):
        parser.error(f"no problem is called {unknown.pop()}; choose from {', '.join(PROBLEMS)}")
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    names = arguments.problems or list(MAIN)
    if len(names) == 1:
        show([measure(names[0], arguments)])
    else:
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as fresh_processes:
            show(list(fresh_processes.map(measure, names, [arguments] * len(names))))
