"""Eight posteriors of posteriordb at default settings, on one core, beside their references.

A run is right as in trust.py, allowing for the reference's own error, and if every sd is within
5%. Our seconds cover the whole call: reading the graph, the search, the run and the result.

With --nuts, one chain of NUTS runs the same model at a resolution without visible bias. Its seconds
are those of its tuning, and of as many draws as would reach a fiftieth of every sd, or our least
effective sample size, (sd / mcse)². Both are extrapolated. Its compiling is listed apart.
"""

import argparse
import warnings

from common import QUIET, pilot_calls, show, timed

# isort: split
import arviz as az
import numpy as np
import pymc as pm
from checks.judging import judge, watched_run
from helpers.data_files import read_json
from posteriordb_models import MODELS

REFERENCE_ERROR = 0.01  # in sds, from 10,000 draws
DEFAULT_ESS = 50**2
SD_TOLERANCE = 0.05
LOG_Z = {"gp_pois_regr": -47.622}
LOG_Z_ERROR = 0.001  # an allowance for its last digit
NUTS_LEVEL = 8
NUTS_TUNING = 1000


def build(define, posterior):
    """The model, and its reference as `judge` takes it."""
    data = {k: np.array(v) if isinstance(v, list) else v for k, v in posterior["data"].items()}
    with pm.Model() as model:
        define(data)
    entries, exact = posterior["reference"], {}
    for name in dict.fromkeys(entry.partition("[")[0] for entry in entries):
        count = sum(entry.startswith(f"{name}[") for entry in entries)
        rows = [entries[f"{name}[{i + 1}]"] for i in range(count)] or [entries[name]]
        exact[name] = tuple(np.squeeze([row[key] for row in rows]) for key in ("mean", "sd"))
    if define.__name__ in LOG_Z:
        exact["log_z"] = LOG_Z[define.__name__]
    return model, exact


def ours(model, exact, seed):
    idata, warned, seconds = watched_run(model, random_seed=seed)
    verdict = judge(
        idata, exact, warned, reference_error=REFERENCE_ERROR, log_z_error=LOG_Z_ERROR,
        sd_tolerance=SD_TOLERANCE,
    )  # fmt: skip
    print(
        f"  {verdict.outcome} | {verdict} | {seconds:.1f} s, {pilot_calls(idata):,} pilot calls | "
        f"{idata['estimates'].attrs['path']} | {' '.join(verdict.warnings)}",
        flush=True,
    )
    return {
        "outcome": verdict.outcome,
        "worst |z|": np.abs(verdict.scores).max(),
        "sd ratio": verdict.worst_sd_ratio,
        "least ESS": max(verdict.error.values()) ** -2,
        "s": seconds,
    }


def nuts(model, exact, ess, draws, seed):
    pm.set_data({"level": NUTS_LEVEL}, model=model)
    with warnings.catch_warnings(action="ignore"):
        idata, seconds = timed(
            pm.sample, draws, tune=NUTS_TUNING, chains=1, model=model, nuts_sampler="pymc",
            discard_tuned_samples=False, compute_convergence_checks=False, random_seed=seed,
            compile_kwargs={"mode": "NUMBA"}, **QUIET,
        )  # fmt: skip
    # Numba compiles during the first step, so each step is priced by its gradients.
    stats, warmup = idata["sample_stats"], idata["warmup_sample_stats"]
    drawing = float(stats["perf_counter_diff"].sum())
    tuning = drawing * float(warmup["n_steps"].sum() / stats["n_steps"].sum())
    least, worst = np.inf, 0.0
    for name in exact.keys() - {"log_z"}:
        columns = idata["posterior"][name].values.reshape(draws, -1).T
        sizes = np.array([float(az.ess(column[None], method="mean")) for column in columns])
        errors = exact[name][1] * np.sqrt(1 / sizes + REFERENCE_ERROR**2)
        least = min(least, sizes.min())
        worst = max(worst, np.max(np.abs(columns.mean(axis=1) - exact[name][0]) / errors))
    return {
        "NUTS s to a fiftieth": tuning + drawing * DEFAULT_ESS / least,
        "to our ESS": tuning + drawing * ess / least,
        "its compiling": seconds - tuning - drawing,
        "its worst |z|": worst,
        "divergences": int(stats["diverging"].sum()),
    }


if __name__ == "__main__":
    defines = {define.__name__: define for define in MODELS}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "data",
        help='a JSON file, perhaps gzipped, that maps each posterior\'s name to its "data" and its '
        '"reference", which maps entries such as "b[1]" to their "mean" and "sd"',
    )
    parser.add_argument("models", nargs="*", help=f"any of {', '.join(defines)}; by default all")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--nuts", action="store_true", help="time PyMC's NUTS too")
    parser.add_argument("--nuts-draws", type=int, default=1000)
    arguments = parser.parse_args()
    posteriors, names = read_json(arguments.data), arguments.models or list(defines)
    for name in names:
        if name not in defines:
            parser.error(f"no model is called {name}; choose from {', '.join(defines)}")
        if MODELS[defines[name]] not in posteriors:
            parser.error(f"{arguments.data} has no posterior called {MODELS[defines[name]]}")
    rows = []
    for name in names:
        print(name, flush=True)
        model, exact = build(defines[name], posteriors[MODELS[defines[name]]])
        row = ours(model, exact, arguments.seed)
        if arguments.nuts:
            row |= nuts(model, exact, row["least ESS"], arguments.nuts_draws, arguments.seed)
        rows.append({"model": name, **row})
    show(rows)
