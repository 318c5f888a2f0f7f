"""How often 95% intervals cover the exact answer, and the RMSE against the tolerance."""

import argparse
import warnings

from common import QUIET, show

# isort: split
import elliptic_2d
import lynx_hare
import numpy as np
import pines_cox
import pines_data
import toy_1d
from checks.answers import ANSWERS, LYNX_HARE_SD

import pymc_mismc as mi

LYNX_HARE_TOLERANCE = {name: np.min(sd) / 50 for name, sd in LYNX_HARE_SD.items()}
PROBLEMS = {  # the model, its tolerance and the number of seeds
    "toy": (lambda a: toy_1d.build_model(), {"x": 2e-3, "phi": 2e-3}, 200),
    "elliptic_sharp": (lambda a: elliptic_2d.build_model(0.05), {"x": 2e-3, "phi": 2e-3}, 200),
    "lynx_hare": (lambda a: lynx_hare.build_model(), {**LYNX_HARE_TOLERANCE, "start": 0.05}, 200),
    "pines_cox": (lambda a: pines_cox.build_model(pines_data.points_from(a)), {"phi": 2e-4}, 50),
}


def calibrate(problem, model, tolerance, seeds):
    errors, reported, warned = {}, {}, 0
    for seed in range(seeds):
        with warnings.catch_warnings(
            record=True, action="always", category=mi.MISMCWarning
        ) as caught:
            options = {"tolerance": tolerance, "var_names": list(tolerance), "random_seed": seed}
            idata = mi.sample_rmismc(model, **options, **QUIET)
        warned += any(issubclass(w.category, mi.MISMCWarning) for w in caught)
        for name, truth in ANSWERS[problem].items():
            if name == "log_z":
                mean, mcse = (idata["evidence"][key].values for key in ("log_z", "log_z_mcse"))
            else:
                mean, mcse, _ = idata["estimates"][name].values
            errors.setdefault(name, []).append(np.atleast_1d(mean - truth))
            reported.setdefault(name, []).append(np.atleast_1d(mcse))
    cover = {n: np.mean(np.abs(errors[n]) < 1.96 * np.array(reported[n]), axis=0) for n in errors}
    means = np.concatenate([cover[name] for name in tolerance])
    rmse = [np.sqrt(np.mean(np.square(errors[n]), axis=0)).max() / tolerance[n] for n in tolerance]
    return {
        "problem": problem,
        "seeds": seeds,
        "lowest cover of a mean": means.min(),
        "highest": means.max(),
        "cover of log_z": cover["log_z"][0],
        "worst RMSE / tolerance": max(rmse),
        "runs that warned": warned,
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--seeds", type=int, help="in place of each problem's own number")
    pines_data.add_arguments(parser)
    arguments = parser.parse_args()
    for problem in arguments.problems:
        build, tolerance, seeds = PROBLEMS[problem]
        show([calibrate(problem, build(arguments), tolerance, arguments.seeds or seeds)])
