"""What a call of the graph interpreter costs, in milliseconds, at small and large batches."""

import sys
import timeit
from functools import partial

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget


def regression(rng, shift):
    design = rng.normal(size=(5000, 25))
    mean = design @ pm.Normal("slopes", shape=25) + shift
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=rng.normal(size=5000))


def hierarchy(rng, shift):
    effects = pm.Normal("effects", pm.Normal("mean"), pm.HalfNormal("spread"), shape=20)
    mean = effects[rng.integers(20, size=400)] + shift
    pm.Normal("y", mean, pm.HalfNormal("noise"), observed=rng.normal(size=400))


def gaussian_process(rng, shift):
    kernel = pm.HalfNormal("size") ** 2 * pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 4))
    field = pm.gp.Latent(cov_func=kernel).prior("field", np.arange(10.0)[:, None])
    pm.Normal("y", field + shift, 0.3, observed=rng.normal(size=10))


def arma(rng, shift):
    y = pt.as_tensor(rng.normal(size=201))
    errors = pytensor.scan(
        lambda now, before, error, mu, phi, theta: now - (mu + phi * before + theta * error),
        sequences=[y[1:], y[:-1]],
        outputs_info=np.float64(0),
        non_sequences=[pm.Normal("mu") + shift, *(pm.Uniform(n, -1, 1) for n in ("phi", "theta"))],
        return_updates=False,
    )
    pm.Potential("y", pm.logp(pm.Normal.dist(0, pm.HalfNormal("noise")), errors))


def garch(rng, shift):
    omega, first, second = pm.HalfNormal("omega") + shift, pm.Beta("a", 2, 8), pm.Beta("b", 2, 2)
    pm.GARCH11("y", omega, first, second, 1.0, observed=rng.normal(size=200))


def milliseconds(function, *arguments):
    return 1e3 * min(timeit.repeat(partial(function, *arguments), number=1, repeat=5))


if __name__ == "__main__":
    print("| Model | Rows | Set-up | log_prior | evaluate | gradient |\n|---|---|---|---|---|---|")
    for build in (regression, hierarchy, gaussian_process, arma, garch):
        rng = np.random.default_rng(0)
        with pm.Model() as model:
            build(rng, 4.0 ** -mi.Resolution("alpha", 0))
        target, setup = ModelTarget(model), milliseconds(ModelTarget, model)
        for rows in map(int, sys.argv[1:] or (8, 256, 4096)):
            points = target.draw_prior(rng, (0,), rows)
            methods = (target.log_prior, target.evaluate, target.gradient)
            times = [setup, *(milliseconds(method, (0,), points) for method in methods)]
            print(f"| {build.__name__} | {rows} |", " | ".join(f"{t:.2f}" for t in times), "|")
