"""What ten everyday calibrations cost, and whether their answers are right, on one core.

A run is right if every mean and log Z is within 4.5 stated errors of the reference, every mean's
error is below a tenth of the posterior sd, and every sd is within a fifth. A run that raises an
error counts as wrong with a warning. Solves are counted inside the solver, the pilot's included,
and work weights each by 2**(cost_rate * (level - coarsest)).
"""

import argparse
import json
import time
from collections import Counter
from pathlib import Path

import common  # noqa: F401

# isort: split
import numpy as np
from checks.judging import OUTCOMES, Reference, judge, rms_score, watched_run
from everyday_systems import SYSTEMS

REFERENCES = Path(__file__).with_name("everyday_references.json")
SD_TOLERANCE = 0.2


def load_reference(name, file=REFERENCES, system=None):
    stored, data = json.loads(file.read_text())[name], (system or SYSTEMS[name]).data
    if not np.isclose(data.sum(), stored["data_sum"], rtol=1e-9, atol=0):
        raise ValueError(f"The data have changed; run {file.stem}.py {name}")
    variables = stored["variables"]
    exact = {key: (entry["mean"], entry["sd"]) for key, entry in variables.items()}
    error = max(entry["error"] / entry["sd"] for entry in variables.values())
    return Reference(exact | {"log_z": stored["log_z"]}, error, stored["log_z_error"])


def run_case(name, seed, *, emulate="auto", **options):
    """One run's row and its verdict, which is None if the sampler raised an error.

    `emulate` goes to the solver's op, and `options` to the sampler.
    """
    system, reference, calls = SYSTEMS[name], load_reference(name), Counter()
    system.solver(system.coarsest, np.array(system.truth, float))  # compile it off the clock
    model, began = system.model(calls, emulate=emulate), time.perf_counter()
    try:
        idata, warned, seconds = watched_run(model, random_seed=seed, **options)
    except Exception as error:
        verdict, seconds = None, time.perf_counter() - began
        outcome, worst, warnings = "wrong with a warning", np.nan, (f"raised {error!r}",)
    else:
        verdict = judge(
            idata,
            reference.exact,
            warned,
            reference_error=reference.error,
            log_z_error=reference.log_z_error,
            sd_tolerance=SD_TOLERANCE,
        )
        outcome, worst = verdict.outcome, float(np.abs(verdict.scores).max())
        warnings = tuple(sorted({category.__name__ for category in warned}))
    row = {
        "system": name,
        "seed": seed,
        "outcome": outcome,
        "solves": calls.total(),
        "work": system.work(calls),
        "seconds": seconds,
        "worst |z|": worst,
        "warnings": warnings,
    }
    return row, verdict


def describe(row, verdict):
    line = (
        f"{row['system']:11} seed {row['seed']}: {row['outcome']:20} {row['solves']:9,} solves, "
        f"work {row['work']:10,.0f}, {row['seconds']:5.1f} s, worst |z| {row['worst |z|']:.1f}"
    )
    why = "" if verdict is None or verdict.right else str(verdict)
    return " | ".join(filter(None, [line, why, " ".join(row["warnings"])]))


def summarise(rows, verdicts):
    tally = Counter(row["outcome"] for row in rows)
    solves, work, seconds = ([row[key] for row in rows] for key in ("solves", "work", "seconds"))
    finished = [verdict for verdict in verdicts if verdict is not None]
    return (
        ", ".join(f"{tally[outcome]} {outcome}" for outcome in OUTCOMES)
        + f"\nsolves: median {np.median(solves):,.0f}, most {max(solves):,}; "
        f"median work {np.median(work):,.0f}; median {np.median(seconds):.1f} s; "
        f"rms z {rms_score(finished) if finished else np.nan:.2f}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("systems", nargs="*", help=f"any of {', '.join(SYSTEMS)}; by default all")
    parser.add_argument("--seed", type=int, default=1, help="the first run's seed")
    parser.add_argument("--seeds", type=int, default=1, help="how many runs of each system")
    parser.add_argument("--max-work", type=float, help="passed to the sampler")
    parser.add_argument("--no-emulation", action="store_true", help="give the op emulate=False")
    arguments = parser.parse_args()
    if unknown := set(arguments.systems) - set(SYSTEMS):
        parser.error(f"no system is called {unknown.pop()}; choose from {', '.join(SYSTEMS)}")
    if arguments.seeds < 1:
        parser.error("--seeds must be at least 1")
    emulate, runs = False if arguments.no_emulation else "auto", []
    for name in arguments.systems or SYSTEMS:
        for seed in range(arguments.seed, arguments.seed + arguments.seeds):
            runs.append(run_case(name, seed, emulate=emulate, max_work=arguments.max_work))
            print(describe(*runs[-1]), flush=True)
    print(summarise(*zip(*runs, strict=True)))
