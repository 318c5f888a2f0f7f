"""Error against cost on the sharp elliptic problem, by default and with the paper's settings.

Its 160 runs take about ten minutes.
"""

import warnings

from common import QUIET, show

# isort: split
import elliptic_2d
import numpy as np
from checks.answers import ANSWERS

import pymc_mismc as mi

MODEL = elliptic_2d.build_model(0.05)
PAPER = {
    "start_index": (2, 2),
    "path": "prior",
    "allocation": "iid",
    "index_probabilities": "rates",
}


def study(sizes, repetitions, sized_by, **settings):
    def run(size, seed):
        options = {sized_by: size, "var_names": ["phi"], "random_seed": seed, **settings}
        return mi.sample_rmismc(MODEL, **options, **QUIET)

    truth = ANSWERS["elliptic_sharp"]["phi"]
    return mi.complexity_study(run, sizes, var_name="phi", truth=truth, repetitions=repetitions)


if __name__ == "__main__":
    default = study([3e-3, 1e-3, 3e-4, 1.5e-4], 30, "tolerance")
    with warnings.catch_warnings(action="ignore", category=mi.MISMCWarning):
        paper = study([2000, 6000], 20, "particles", **PAPER)
    table = default.table.assign(
        with_pilot=default.table["cost"] + default.runs["pilot_work"].mean()
    )
    # The paper's settings follow MSE = constant / cost, which carries them to our costs. The
    # median of a squared normal is 0.455, and it spares the paper its runs that break down.
    constant = (paper.runs["squared_error"] * paper.runs["cost"]).median() / 0.455
    table["paper's MSE / ours"] = constant / table["with_pilot"] / table["mse"]
    show(table.reset_index(names="tolerance"))
    show(paper.table.reset_index(names="particles"))
    slope = np.polyfit(np.log(table["with_pilot"]), np.log(table["mse"]), 1)[0]
    print(f"slope {default.slope:.2f} {np.round(default.interval, 2)}; with the pilot {slope:.2f}")
