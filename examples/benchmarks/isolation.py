"""What `workdir`, `timeout` and `on_crash` cost a call."""

import argparse
import os
import signal

from common import QUIET, show, timed

# isort: split
import numpy as np
import pymc as pm

import pymc_mismc as mi

CONFINEMENTS = {
    "none": {},
    "timeout": {"timeout": 10.0},
    "all three": {"workdir": True, "timeout": 10.0, "on_crash": "failure"},
}


def solves(idata):
    return int(idata["increments"]["solver_calls"].sum())


def cost_per_call(particles):
    """The slope between two sizes, so that the pilot and the workers' start count for nothing."""
    rows = []
    for name, options in CONFINEMENTS.items():
        solve = mi.resolution_op(
            lambda index, x: x + 4.0**-index, signature="(d)->(d)", emulate=False, **options
        )
        with pm.Model() as model:
            mean = solve(mi.Resolution("alpha", 1), pm.Normal("x", shape=2))
            pm.Normal("y", mean, 0.2, observed=[0.3, -0.2])
        (small, short), (large, long) = [
            timed(mi.sample_rmismc, model, particles=size, random_seed=1, **QUIET)
            for size in (particles // 20, particles // 20, particles)
        ][1:]
        in_run = (long - short) / (solves(large) - solves(small))
        rows.append({"options": name, "µs in a run": 1e6 * in_run, "µs alone": 1e6 * alone(solve)})
    show(rows)


def alone(solve, calls=1000):
    """One call at a time, as PyMC's own samplers make them."""
    node = solve.make_node(0, np.zeros(2))

    def call():
        solve.perform(node, [np.array(0), np.zeros(2)], [[None]])

    call()
    return timed(lambda: [call() for _ in range(calls)])[1] / calls


def cost_of_a_crash():
    solve = mi.resolution_op(
        lambda index, x: os.kill(os.getpid(), signal.SIGUSR1),
        signature="(d)->()",
        on_crash="failure",
    )
    show([{"ms to replace a worker that crashed": 1e3 * alone(solve, 50)}])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--particles", type=int, default=40_000)
    arguments = parser.parse_args()
    cost_per_call(arguments.particles)
    cost_of_a_crash()
