"""The paper's 2D problem: infer two coefficients of a diffusivity from four values of u.

Each direction of the mesh has its own index.
"""

import argparse

import pymc as pm
from helpers.elliptic_solver import DATA, solve_elliptic

import pymc_mismc as mi

solve = mi.resolution_op(solve_elliptic, signature="(d)->(4)")


def build_model(noise=0.5, data=None, solver=solve):
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", coarsest=(2, 2), variance_rate=4, bias_rate=2)
        x = pm.Uniform("x", -1, 1, shape=2)
        pm.Normal("y", solver(alpha, x), noise, observed=DATA[noise] if data is None else data)
        pm.Deterministic("phi", (x**2).sum())
    return model


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--noise", type=float, choices=list(DATA), default=0.05)
    model = build_model(parser.parse_args().noise)
    plan = mi.sample_rmismc(model, tolerance=1e-3, dry_run=True, random_seed=1)
    print(plan)
    print(mi.summary(mi.sample_rmismc(model, plan=plan, random_seed=1)))
