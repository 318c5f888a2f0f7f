"""A hierarchy: each of twelve subjects takes a drug, and has rates of their own.

The solver takes one subject, and the op broadcasts it over all of them. The amount in the blood
follows an ODE, with 2**alpha steps between samples. Its limit is a formula, on which `--nuts`
runs PyMC's own sampler for comparison.
"""

import argparse

import numpy as np
import pymc as pm

import pymc_mismc as mi

DOSE = 4.5
HOURS = np.array([0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24])
PARAMETERS = ("absorption", "volume", "elimination")


def concentrations(index, parameters):
    """Each step eliminates for half its time, absorbs from the gut, and eliminates again."""
    absorption, volume, elimination = parameters
    gut, blood, samples = DOSE, 0.0, []
    for step in np.diff(HOURS, prepend=0) / 2**index:
        kept, absorbed = np.exp(-elimination * step / 2), -np.expm1(-absorption * step)
        for _ in range(2**index):
            blood, gut = (blood * kept + gut * absorbed) * kept, gut * (1 - absorbed)
        samples.append(blood / volume)
    return np.array(samples)


solve = mi.resolution_op(concentrations, signature="(3)->(hour)")


def formula(parameters, exp=np.exp):
    absorption, volume, elimination = (parameters[:, n, None] for n in range(3))
    decays = exp(-elimination * HOURS) - exp(-absorption * HOURS)
    return DOSE / volume * absorption / (absorption - elimination) * decays


def build_model(y, solver=solve, centred=False):
    """With `solver=None`, the formula takes the solver's place."""
    with pm.Model(coords={"subject": range(len(y)), "parameter": PARAMETERS}) as model:
        typical = pm.Normal("typical", np.log([1.5, 0.5, 0.1]), 1, dims="parameter")
        spread, dims = pm.HalfNormal("spread", 0.5, dims="parameter"), ("subject", "parameter")
        if centred:
            logs = pm.Normal("logs", typical, spread, dims=dims)
        else:
            logs = typical + spread * pm.Normal("offsets", dims=dims)
        if solver is None:
            mean = formula(pm.math.exp(logs), pm.math.exp)
        else:
            mean = solver(mi.Resolution("alpha", 0), pm.math.exp(logs))
        pm.Normal("y", mean, pm.HalfNormal("noise", 1), observed=y)
    return model


def simulate(subjects=12, seed=0):
    rng = np.random.default_rng(seed)
    logs = rng.normal(np.log([1.5, 0.46, 0.087]), [0.65, 0.15, 0.13], (subjects, 3))
    return rng.normal(formula(np.exp(logs)), 0.7)


def by_nuts(y, draws=10_000):
    """The (mean, sd) of the population's variables, from NUTS on the formula."""
    with build_model(y, None):
        options = {"chains": 2, "cores": 1, "target_accept": 0.95, "progressbar": False}
        found = pm.sample(draws, random_seed=1, compute_convergence_checks=False, **options)
    values = {name: found["posterior"][name].values for name in ("typical", "spread", "noise")}
    return {name: (v.mean(axis=(0, 1)), v.std(axis=(0, 1))) for name, v in values.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subjects", type=int, default=12)
    parser.add_argument("--centred", action="store_true", help="use the hierarchy's other form")
    parser.add_argument("--nuts", action="store_true", help="compare with NUTS on the formula")
    arguments = parser.parse_args()
    y = simulate(arguments.subjects)
    table = mi.summary(mi.sample_rmismc(build_model(y, centred=arguments.centred), random_seed=1))
    table = table[table.index.str.startswith(("typical", "spread", "noise"))]
    if arguments.nuts:
        means = {name: mean for name, (mean, _) in by_nuts(y).items()}
        names = dict.fromkeys(label.split("[")[0] for label in table.index)
        table = table.assign(nuts=np.hstack([means[name] for name in names]))
    print(table.to_string(float_format="{:.4g}".format))
