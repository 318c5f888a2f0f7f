"""Every kind of problem in one run: each verdict, its solves, and the library's own seconds.

The groups are published problems, the gauntlet, those of the project's own published problems
that have a reference, the ten everyday systems, samples of trust.py's families, and four inverse
problems. The first two, and the aquifer's reference, come from the folder given as --shared, and
are left out where it is absent.
A star means that `initvals` is the best known fit. A run that passes --most-seconds of processor
time is unfinished. Own seconds leave out the solver's, where it takes long enough to matter.
"""

import argparse
import json
import multiprocessing
import signal
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from pathlib import Path

from common import EXAMPLES, show

# isort: split
import everyday
import measured
import measured_references
import numpy as np
from checks import families
from checks.judging import judge, watched_run
from inverse_problems import PROBLEMS, Meter

PUBLISHED = ("flu", "hymod", "boehm*", "hd164922*", "theoph")
HARDER = ("boehm", "hd164922", "crauste*", "sneyd")
INVERSE = ("aquifer_16", "subjects", "gravity_growing", "lynx_hare")
# How many cases of each family a seed draws, in the quick form and in the whole.
QUICK_CASES, CASES = 2, 6
VERDICTS = {
    "right but warned": "right",
    "wrong with a warning": "warned",
    "wrong in silence": "WRONG",
}


class Unfinished(BaseException):
    pass


def published(name, seed, words):
    sys.path.insert(0, str(words.shared / "published"))
    import judge as their

    limits = {"from_best": name.endswith("*"), "most_seconds": words.most_seconds}
    return their.judge(name.rstrip("*"), random_seed=seed, most_solves=120_000, **limits)


def gauntlet(name, seed, words):
    sys.path.insert(0, str(words.shared))
    import gauntlet as their

    system, draw = name.split("/")
    case = their.Case(system, their.SYSTEMS[system], int(draw))
    case.system.solve(case.system.coarsest, case.true)  # compiling is no part of a run
    reference = json.loads((words.shared / "data/gauntlet.json").read_text())[name]
    # The judge records the run's warnings, and its summary would repeat them.
    with warnings.catch_warnings(action="ignore"):
        row = their.judge(case, reference, random_seed=seed)
    return row | {"own": row["seconds"]}


def measured_problem(name, seed, words):
    problem, calls = measured.load(name), Counter()
    known = everyday.load_reference(name, measured_references.STORE, problem)
    centre = np.array([prior.free(0.0) for prior in problem.priors[: problem.inputs]])
    problem.solver(problem.coarsest, centre)  # compiling is no part of a run
    idata, warned, seconds = watched_run(problem.model(calls), random_seed=seed)
    errors = {"reference_error": known.error, "log_z_error": known.log_z_error}
    verdict = judge(idata, known.exact, warned, **errors, sd_tolerance=everyday.SD_TOLERANCE)
    return _row(verdict, calls.total(), seconds)


def everyday_system(name, seed, words):
    row, verdict = everyday.run_case(name, seed)
    if verdict is None:
        return {"verdict": "raised", "warned": True, "note": row["warnings"][0]}
    return _row(verdict, row["solves"], row["seconds"])


def family(name, seed, words):
    kind, number = name.split("/")
    case = families.draw(kind, seed, int(number))
    idata, warned, seconds = watched_run(case.model, random_seed=[seed, int(number)])
    solves = (
        idata["estimates"].attrs["pilot_solver_calls"] + idata["increments"]["solver_calls"].sum()
    )
    return _row(judge(idata, case.exact, warned), int(solves), seconds)


@cache
def _problem(name, shared):
    return PROBLEMS[name](shared / "data" if shared.is_dir() else None)


def inverse(name, seed, words):
    meter = Meter(_problem(name, words.shared))
    idata, warned, seconds = watched_run(meter.model(), random_seed=seed)
    known = meter.problem.reference
    errors = {"reference_error": known.error, "log_z_error": known.log_z_error}
    return _row(judge(idata, known.exact, warned, **errors), meter.calls, seconds - meter.seconds)


def _row(verdict, solves, own):
    return {
        "verdict": VERDICTS.get(verdict.outcome, verdict.outcome),
        "warned": bool(verdict.warnings),
        "solves": solves,
        "own": own,
        "note": " ".join([str(verdict), *verdict.warnings]),
    }


RUNNERS = {
    "published": published,
    "gauntlet": gauntlet,
    "measured": measured_problem,
    "everyday": everyday_system,
    "families": family,
    "inverse": inverse,
}


def cases(words):
    """The names in each group."""
    count = QUICK_CASES if words.quick else CASES
    found = {
        "measured": () if words.quick else list(json.loads(measured_references.STORE.read_text())),
        "everyday": list(everyday.SYSTEMS),
        "families": [f"{kind}/{n}" for kind in families.FAMILIES for n in range(count)],
        "inverse": INVERSE,
    }
    if not words.shared.is_dir():
        return found
    systems = json.loads((words.shared / "data/gauntlet.json").read_text())
    return {
        "published": PUBLISHED if words.quick else PUBLISHED + HARDER,
        "gauntlet": [name for name in systems if not words.quick or name.endswith("/0")],
        **found,
    }


def _give_up(*_):
    raise Unfinished


def run(words, case):
    group, name, seed = case
    row = {"verdict": "unfinished", "warned": False, "solves": np.nan, "note": ""}
    began, output, sys.stdout = time.process_time(), sys.stdout, None
    signal.signal(signal.SIGPROF, _give_up)
    signal.setitimer(signal.ITIMER_PROF, words.most_seconds)
    try:
        row |= RUNNERS[group](name, seed, words)
    except Unfinished:
        pass
    except Exception as error:
        row |= {"verdict": "raised", "warned": True, "note": repr(error)}
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        sys.stdout = output
    row.setdefault("own", time.process_time() - began)
    kept = {key: row[key] for key in ("verdict", "warned", "solves", "own", "note")}
    row = {"group": group, "case": name, "seed": seed, **kept}
    line = "{case:16} {seed:3} {verdict:10} {solves:9,.0f} solves {own:5.1f} s  {note}"
    print(line.format(**row), flush=True)
    return row


def _solves(rows):
    return [row["solves"] for row in rows if np.isfinite(row["solves"])] or [np.nan]


def totals(rows):
    """A line for each published or inverse problem, and for each other group."""
    groups = {}
    for row in rows:
        alone = row["group"] in ("published", "measured", "inverse")
        groups.setdefault(row["case"] if alone else row["group"], []).append(row)
    return {
        name: {
            "verdicts": ", ".join(
                f"{count} {verdict}"
                for verdict, count in Counter(r["verdict"] for r in own).items()
            ),
            "warned": sum(r["warned"] for r in own),
            "median solves": f"{np.median(_solves(own)):,.0f}",
            "most": f"{np.max(_solves(own)):,.0f}",
            "own s": np.median([r["own"] for r in own]),
        }
        for name, own in groups.items()
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help="groups or cases, such as gauntlet or flu")
    parser.add_argument("--quick", action="store_true", help="fewer cases: about ten minutes")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--jobs", type=int, default=1, help="how many cases run at once")
    parser.add_argument("--most-seconds", type=float, default=600)
    parser.add_argument("--shared", type=Path, default=EXAMPLES.resolve().parents[1] / "shared")
    parser.add_argument("--save", type=Path, help="write the rows to this JSON file")
    parser.add_argument("--beside", type=Path, help="also show the totals of a saved scoreboard")
    words = parser.parse_args()
    chosen = [
        (group, name, seed)
        for group, names in cases(words).items()
        for name in names
        if not words.names or {group, name, name.split("/")[0]} & set(words.names)
        for seed in words.seeds
    ]
    if not chosen:
        parser.error(f"no group or case is called {words.names[0]}")
    with ProcessPoolExecutor(words.jobs, multiprocessing.get_context("spawn")) as processes:
        rows = list(processes.map(partial(run, words), chosen))
    if words.save:
        words.save.write_text(json.dumps(rows, indent=1))
    earlier = totals(json.loads(words.beside.read_text())) if words.beside else {}
    show(
        {"problem": name, **line, **{f"before: {k}": v for k, v in earlier.get(name, {}).items()}}
        for name, line in totals(rows).items()
    )
