"""Seconds to reach an RMSE, beside pm.sample_smc, NUTS and tinyDA's MLDA, on one core.

Everyone calls the same solver. Our time is measured, pilot included. A peer's is extrapolated
from a short run: its variance times its seconds, over what its bias leaves of the squared RMSE,
at its best resolution. No peer pays for compiling, for tuning or for finding that resolution.
"""

import argparse
import subprocess
import time
from pathlib import Path

from common import QUIET, show, timed

# isort: split
import arviz as az
import elliptic_2d
import lynx_hare
import numba
import numpy as np
import pines_cox
import pines_data
import pymc as pm
from checks.answers import ANSWERS

import pymc_mismc as mi

PEER = {
    "chains": 1,
    "compute_convergence_checks": False,
    "compile_kwargs": {"mode": "NUMBA"},
    **QUIET,
}


class Clock:
    """Wraps a solver to count its calls, and to time a peer from its first call to its last."""

    def __init__(self, function):
        self.function, self.stamps = function, []

    def __call__(self, *arguments):
        result = self.function(*arguments)
        self.stamps.append(time.perf_counter())
        return result

    def read(self):
        """The calls since the last reading, and their seconds without the pauses for compiling."""
        gaps, self.stamps = np.diff(self.stamps), []
        return len(gaps), gaps[gaps < 0.2].sum()


def ours(model, problem, name, rmse, seeds):
    options = {"tolerance": {name: rmse}, "var_names": [name], **QUIET}
    mi.sample_rmismc(model, particles=300, random_seed=0, var_names=[name], **QUIET)
    runs = [timed(mi.sample_rmismc, model, random_seed=seed, **options) for seed in range(seeds)]
    errors = [idata["estimates"][name].values[0] - ANSWERS[problem][name] for idata, _ in runs]
    seconds = np.mean([seconds for _, seconds in runs])
    share = np.mean([idata.attrs["solver_time"] for idata, _ in runs]) / seconds
    reached = np.sqrt(np.mean(np.square(errors)))
    return {"RMSE": rmse, "reached": reached, "ours, s": seconds, "solver's share": share}


def best_seconds(prices, biases, rmse):
    """`prices` are variance times seconds, by level."""
    times = {n: prices[n] / (rmse**2 - biases[n] ** 2) for n in prices if abs(biases[n]) < rmse}
    level = min(times, key=times.get, default=None)
    return times.get(level, np.inf), level


def report(problem, model, name, rmses, seeds, biases, peers):
    rows = [ours(model, problem, name, rmse, seeds) for rmse in rmses]
    for row in rows:
        for peer, prices in peers.items():
            seconds, level = best_seconds(prices, biases, row["RMSE"])
            row |= {
                f"{peer}, s": seconds,
                f"{peer} level": level,
                f"{peer} ratio": seconds / row["ours, s"],
            }
    print(problem)
    show(rows)


def solve_seconds(function, index, *point):
    function(index, *point)
    return min(timed(lambda: [function(index, *point) for _ in range(5)])[1] for _ in range(3)) / 5


def smc_price(model, clock, name, draws, runs, **options):
    """Variance times calls, and seconds per call. SMC's draws are taken as independent."""
    calls, seconds, variance = 0, 0.0, []
    for seed in range(runs):
        clock.stamps = []
        idata = pm.sample_smc(draws, model=model, random_seed=seed, **options, **PEER)
        calls, seconds = np.add((calls, seconds), clock.read())
        variance.append(float(idata["posterior"][name].var()) / draws)
    return np.mean(variance) * calls / runs, seconds / calls


def nuts_price(model, name, draws, **options):
    """Variance times seconds, after tuning. Only PyMC's own NUTS times each step."""
    options["nuts_sampler"] = "pymc"
    idata = pm.sample(
        draws, tune=draws, model=model, var_names=[name], random_seed=1, **options, **PEER
    )
    values = idata["posterior"][name].values
    return (
        values.var()
        / az.ess(values, method="mean")
        * float(idata["sample_stats"]["perf_counter_diff"].sum())
    )


def elliptic(arguments):
    function, point = elliptic_2d.solve.fn, np.array([0.33, -0.37])
    # The bias is by quadrature up to level 6, and of second order beyond.
    biases = {level: -4.86e-3 / 4 ** (level - 5) for level in (6, 7, 8)}
    clock = Clock(function)
    model = elliptic_2d.build_model(0.05, solver=mi.resolution_op(clock, signature="(d)->(4)"))
    pm.set_data({"alpha": (4, 4)}, model=model)
    price, per_call = smc_price(model, clock, "phi", 2000, 1)
    overhead = per_call - solve_seconds(function, (4, 4), point)
    peers = {
        "SMC": {n: price * (overhead + solve_seconds(function, (n, n), point)) for n in biases}
    }
    if arguments.tinyda:
        command = [arguments.tinyda, Path(__file__).with_name("mlda.py")]
        peers["MLDA"] = {
            n: float(subprocess.check_output([*command, str(n)]).split()[-1]) for n in (6, 7)
        }
    report("elliptic_sharp", elliptic_2d.build_model(0.05), "phi", [3e-3, 1e-3], 20, biases, peers)


@numba.njit
def lynx_hare_vjp(index, rates, start, cotangent):
    """The leapfrog scheme's exact gradient, by carrying six sensitivities forward."""
    (a, b, g, d), step = rates, 0.5**index
    hare, lynx = np.log(start[0]), np.log(start[1])
    by_hare, by_lynx, total = np.zeros(6), np.zeros(6), np.zeros(6)
    by_hare[4], by_lynx[5] = 1 / start[0], 1 / start[1]
    for year in range(len(cotangent)):
        for n in range(6):
            total[n] += cotangent[year, 0] * by_hare[n] + cotangent[year, 1] * by_lynx[n]
        for part in range(3 * 2**index):
            if part % 3 == 1:
                u = np.exp(min(hare, 20.0))
                for n in range(6):
                    by_lynx[n] += step * (d * u * by_hare[n] + u * (n == 3) - (n == 2))
                lynx += step * (d * u - g)
            else:
                v = np.exp(min(lynx, 20.0))
                for n in range(6):
                    by_hare[n] += step / 2 * ((n == 0) - v * (n == 1) - b * v * by_lynx[n])
                hare += step / 2 * (a - b * v)
    return total[:4], total[4:]


def corner_bias(model, name, level, particles):
    options = {"start_index": level, "particles": particles, "var_names": [name], "random_seed": 1}
    idata = mi.sample_mismc(model, index_set=mi.TensorProduct(level), **options, **QUIET)
    return float(idata["estimates"][name][0])


def lynx(arguments):
    function, signature = lynx_hare.log_populations, lynx_hare.solve.signature
    point = np.array([0.55, 0.028, 0.8, 0.024]), np.array([34.0, 5.9])
    model = lynx_hare.build_model()
    coarse = corner_bias(model, "a", 0, 50_000) - ANSWERS["lynx_hare"]["a"]
    biases = {level: coarse / 4**level for level in range(1, 5)}
    peer_model = lynx_hare.build_model(
        mi.resolution_op(clock := Clock(function), signature=signature, vjp=lynx_hare_vjp)
    )
    pm.set_data({"alpha": 2}, model=peer_model)
    price, per_call = smc_price(peer_model, clock, "a", 1000, 1)
    extra = {
        n: solve_seconds(function, n, *point) - solve_seconds(function, 2, *point) for n in biases
    }
    mode = {"a": 0.55, "b": 0.028, "g": 0.8, "d": 0.024, "start": point[1], "sigma": [0.25, 0.25]}
    nuts = nuts_price(peer_model, "a", 1000, initvals=mode, init="adapt_full")
    peers = {
        "SMC": {n: price * (per_call + extra[n]) for n in biases},
        "NUTS": dict.fromkeys(biases, nuts),
    }
    report("lynx_hare", model, "a", [3e-3, 3e-4], 8, biases, peers)


def pines(arguments):
    model = pines_cox.build_model(pines_data.points_from(arguments))
    # The bias at (5, 5) is by importance sampling, and falls at the rate 1.2 that log_z shows.
    biases = {level: -2.5e-4 / 2 ** (1.2 * (level - 5)) for level in range(5, 11)}
    prices = {}
    for level in (5, 6):
        pm.set_data({"alpha": (level, level)}, model=model)
        prices[level] = nuts_price(model, "phi", 300)
    prices |= {level: prices[6] * 4 ** (level - 6) for level in range(7, 11)}
    peers = {"NUTS": prices, "SMC": {5: pines_smc_price(model)}}
    report("pines_cox", model, "phi", [5e-4, 8e-5], 5, biases, peers)


def pines_smc_price(model, draws=100):
    """At (5, 5). It factorises a dense covariance, which at (7, 7) would take 34 GB.

    Its random walk with few moves is the best choice; the default kernel is 30 times slower.
    """
    pm.set_data({"alpha": (5, 5)}, model=model)
    with model.copy() as timed_model:
        clock = mi.resolution_op(stamps := Clock(lambda index, phi: 0.0), signature="()->()")
        pm.Potential("clock", clock(timed_model["alpha"], timed_model["phi"]))
    options = {"kernel": pm.smc.MH, "correlation_threshold": 0.9, "random_seed": 1, **PEER}
    idata = pm.sample_smc(draws, model=timed_model, **options)
    seconds = stamps.stamps[-1] - stamps.stamps[draws]
    return float(idata["posterior"]["phi"].var()) / draws * seconds


if __name__ == "__main__":
    problems = {"elliptic_sharp": elliptic, "lynx_hare": lynx, "pines_cox": pines}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(problems))
    parser.add_argument("--tinyda", metavar="PYTHON", help="the interpreter that has tinyDA")
    pines_data.add_arguments(parser)
    arguments = parser.parse_args()
    for problem in arguments.problems:
        problems[problem](arguments)
