"""Whether the sampler finds the posteriors of fresh random models, or says that it did not.

A run is right if every mean and log Z is within 4.5 stated errors of the exact answer, and every
mean's error is below a tenth of the posterior sd. Warnings about time, cost or failed solves do
not count as warnings. A run that raises an error counts as wrong with a warning.
"""

import argparse
from collections import Counter

from common import pilot_calls, show

# isort: split
from checks import families
from checks.judging import OUTCOMES, judge, rms_score, watched_run


def cases(family, arguments):
    options = {"black_box": arguments.black_box}
    if family == "fixed":
        return ((name, build(**options)) for name, build in families.FIXED.items())
    count = arguments.count or (200 if family == "regression" else 50)
    return (
        (number, families.draw(family, arguments.seed, number, size=arguments.size, **options))
        for number in range(arguments.first, arguments.first + count)
    )


def try_family(family, arguments):
    settings = {"particles": arguments.particles, "max_seconds": arguments.max_seconds}
    tally, verdicts, times = Counter(), [], []
    for label, case in cases(family, arguments):
        seed = [arguments.seed, label if isinstance(label, int) else arguments.first]
        try:
            idata, warned, seconds = watched_run(case.model, random_seed=seed, **settings)
        except Exception as error:
            tally["wrong with a warning"] += 1
            tally["of which raised"] += 1
            print(f"{label} RAISED | {case.description} | {error!r}", flush=True)
            continue
        verdict = judge(idata, case.exact, warned)
        tally[verdict.outcome] += 1
        verdicts.append(verdict)
        times.append(seconds)
        print(
            f"{label} {verdict.outcome if verdict.right else verdict.outcome.upper()} | "
            f"{case.description} | {verdict} | {seconds:.1f} s, {pilot_calls(idata):,} pilot calls"
            f" | {idata['estimates'].attrs['path']} | {' '.join(verdict.warnings)}",
            flush=True,
        )
    quiet = [verdict for verdict in verdicts if not verdict.warnings]
    return {
        "family": family,
        **{outcome: tally[outcome] for outcome in (*OUTCOMES[:3], "of which raised", OUTCOMES[3])},
        "rms z": rms_score(verdicts) if verdicts else None,
        "without warned runs": rms_score(quiet) if quiet else None,
        "mean s": sum(times) / len(times) if times else None,
        "longest s": max(times, default=None),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    known = [*families.FAMILIES, "fixed"]
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--seed", type=int, default=0, help="fixes the cases and the runs")
    parser.add_argument("--count", type=int, help="by default 200 regressions and 50 of the others")
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--size", type=int, help="how many columns, parameters, groups or points")
    parser.add_argument("--black-box", action="store_true", help="hide the gradients in an op")
    parser.add_argument("--particles", type=int, help="passed to the sampler")
    parser.add_argument("--max-seconds", type=float, help="passed to the sampler")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(known):
        parser.error(f"no family is called {unknown.pop()}; choose from {', '.join(known)}")
    show([try_family(family, arguments) for family in arguments.families or known])
