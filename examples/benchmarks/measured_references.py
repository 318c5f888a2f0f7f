"""Compute measured_references.json, the answers for the problems in `measured`.

The method is that of everyday_references.py, and uses neither pymc_mismc nor PyMC. A coarse solver
finds the posterior, and the solver's limit gives the weights.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path
from types import SimpleNamespace

from common import timed

# isort: split
import measured
from everyday_references import is_sound, reference
from scipy import special

STORE = Path(__file__).with_suffix(".json")
EFFECTIVE_SIZE = 10_000  # of each of the two runs
LARGEST_BIAS = 5e-3  # in posterior sds, and in log Z
# Most searches end on a broad ridge, which has 3e-6 of the mass of the published best fit.
KNOWN = {"pinene": [special.ndtri([5.926e-5, 2.963e-5, 2.047e-5, 2.745e-4, 3.998e-5, 0.5])]}


def answers_of(problem, seed, known):
    coarse = partial(problem.log_likelihood, level=problem.coarsest + 1)
    rough = SimpleNamespace(priors=problem.priors, log_likelihood=coarse)
    return reference(problem, EFFECTIVE_SIZE, seed, rough, known)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=measured.NAMES)
    parser.add_argument("--seed", type=int, default=0)
    words = parser.parse_args()
    answers, seconds = timed(
        answers_of, measured.load(words.name), words.seed, KNOWN.get(words.name, ())
    )
    print(json.dumps(answers), f"\n{seconds:.0f} s")
    if not is_sound(answers, EFFECTIVE_SIZE, LARGEST_BIAS):
        sys.exit("Not stored, since the runs are too small, disagree, or are biased.")
    stored = json.loads(STORE.read_text()) if STORE.exists() else {}
    STORE.write_text(json.dumps(stored | {words.name: answers}, indent=2) + "\n")
