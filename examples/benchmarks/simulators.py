"""The four examples on other people's simulators, at default settings, against references.

A reference uses neither PyMC nor this library. It is Gauss-Hermite quadrature over the three
inputs, with a fine solver, and the noise is integrated on a grid. What a mesh lacks of the limit
is fitted as a plane, by Richardson's rule on far finer ones. A reference's error is taken to be
the change from a rule with fewer nodes. --make computes it again, and takes some minutes.
"""

import argparse
import contextlib
import importlib
import json
import tempfile
from itertools import product
from pathlib import Path

from common import show

# isort: split
import numpy as np
from checks.judging import judge, watched_run
from scipy import optimize, special, stats

STORED = Path(__file__).absolute().with_name("simulator_references.json")
# The op, its input's name, the nodes of two rules, their index, and a far finer second-order mesh.
EXAMPLES = {
    "scipy_kinetics": ("amounts", "rates", (7, 9), 7, None),
    "cantera_ignition": ("log_delays", "factors", (13, 19), 4, None),
    "pybamm_battery": ("voltages", "cell", (7, 9), 4, 7),
    "modflow_wells": ("heads", "conductivity", (5, 7), 5, 9),
}
# In the prior's sds: the grid on which the noise is integrated.
NOISES = np.linspace(0.002, 5, 2500)


def make_reference(name):
    example, (op, variable, counts, index, finest) = importlib.import_module(name), EXAMPLES[name]
    y, solver, noises = example.simulate(), getattr(example, op).fn, NOISES * example.NOISE_PRIOR
    shares = stats.halfnorm.pdf(NOISES) * (NOISES[1] - NOISES[0])

    plane = np.zeros((4, len(y)))

    def limit(*logs):
        return solver(index, np.exp(logs)) + np.append(1, logs) @ plane

    def gap(logs):
        fine, below, own = (solver(i, np.exp(logs)) for i in (finest, finest - 1, index))
        return fine + (fine - below) / 3 - own

    def residuals(logs, noise):
        return np.append((limit(*logs) - y) / noise, (logs - example.PRIOR[0]) / example.PRIOR[1])

    def integrate(mean, covariance, count):
        """The nodes, their weights by noise, and log Z."""
        nodes, weights = special.roots_hermitenorm(count)
        normals, root = np.array(list(product(nodes, repeat=3))), np.linalg.cholesky(covariance)
        logs, weights = mean + normals @ root.T, np.prod(list(product(weights, repeat=3)), axis=1)
        # The corners of the rule weigh nothing, and may lie where the solver fails.
        near = weights > 1e-7 * weights.max()
        logs, weights = logs[near], (weights * np.exp(np.sum(normals**2, axis=1) / 2))[near]
        squares = np.array([np.sum((limit(*row) - y) ** 2) for row in logs])[:, None]
        table = -squares / (2 * noises**2) - len(y) * np.log(noises * np.sqrt(2 * np.pi))
        table += stats.norm.logpdf(logs, *example.PRIOR).sum(axis=1)[:, None]
        table += np.log(np.outer(weights * np.linalg.det(root), shares))
        return logs, special.softmax(table), special.logsumexp(table)

    noise, mean = example.NOISE_PRIOR, example.PRIOR[0]
    for _ in range(2):
        fit = optimize.least_squares(residuals, mean, diff_step=1e-3, ftol=1e-4, args=(noise,))
        mean, noise = fit.x, np.sqrt(np.sum((limit(*fit.x) - y) ** 2) / (len(y) - 3))
    covariance, found = 1.3 * np.linalg.inv(fit.jac.T @ fit.jac), []
    if finest:
        corners = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
        corners = mean + corners @ np.linalg.cholesky(covariance).T
        plane += np.linalg.solve(np.insert(corners, 0, 1, axis=1), [*map(gap, corners)])
    for count in counts:
        logs, weights, log_z = integrate(mean, covariance, count)
        mean = weights.sum(axis=1) @ logs
        covariance = 1.2 * np.cov(logs.T, aweights=weights.sum(axis=1), bias=True)
        values = {variable: (np.exp(logs), weights.sum(axis=1)), "noise": (noises, weights.sum(0))}
        found.append({key: _moments(*own) for key, own in values.items()} | {"log_z": log_z})
    rough, exact = found
    gaps = [np.abs(np.subtract(rough[key][0], exact[key][0])) / exact[key][1] for key in values]
    errors = {"reference_error": np.hstack(gaps).max(), "log_z_error": abs(rough["log_z"] - log_z)}
    return {"y": y.tolist(), "exact": exact, "errors": errors}


def _moments(values, weights):
    mean = weights @ values
    return mean.tolist(), np.sqrt(weights @ (values - mean) ** 2).tolist()


def measure(name, reference, seed):
    model = importlib.import_module(name).build_model(np.array(reference["y"]))
    idata, warned, seconds = watched_run(model, random_seed=seed)
    run, verdict = idata["estimates"].attrs, judge(idata, reference["exact"], **reference["errors"])
    return {
        "example": name,
        "seed": seed,
        "solves": run["pilot_solver_calls"] + int(idata["increments"]["solver_calls"].sum()),
        "start": run["start_index"][0],
        "s": round(seconds),
        "right": verdict.right,
        "verdict": str(verdict),
        "warnings": " ".join(sorted({category.__name__ for category in warned})),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", help=f"any of {', '.join(EXAMPLES)}")
    parser.add_argument("--seeds", type=int, default=1, help="how many runs of each")
    parser.add_argument("--make", action="store_true", help="compute and store the references")
    arguments = parser.parse_args()
    if unknown := set(arguments.examples) - set(EXAMPLES):
        parser.error(f"no example is called {unknown.pop()}; choose from {', '.join(EXAMPLES)}")
    for name in arguments.examples or EXAMPLES:
        if arguments.make:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                made = {name: make_reference(name)}
            STORED.write_text(json.dumps(json.loads(STORED.read_text()) | made, indent=1) + "\n")
        reference = json.loads(STORED.read_text())[name]
        print(f"{name}: the reference is good to {reference['errors']['reference_error']:.2g} sd")
        show([measure(name, reference, seed) for seed in range(1, 1 + arguments.seeds)])
