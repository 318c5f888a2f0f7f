"""The fitted forest against NUTS at a resolution that NUTS can afford, and the 30 × 30 evidence."""

import argparse

from common import QUIET, show, timed

# isort: split
import arviz as az
import numpy as np
import pines_data
import pines_forest
import pines_grid
import pymc as pm

import pymc_mismc as mi

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    pines_data.add_arguments(parser)
    points = pines_data.points_from(parser.parse_args())

    options = {"tolerance": {"log_z": 0.035}, "var_names": ["trees"], "random_seed": 1, **QUIET}
    idata, seconds = timed(mi.sample_rmismc, pines_grid.build_model(points), **options)
    log_z, error = (float(idata["evidence"][key]) for key in ("log_z", "log_z_mcse"))
    print(f"30 × 30 grid: log_z {log_z:.3f} ± {error:.3f} in {seconds:.0f} s", flush=True)

    model = pines_forest.build_model(points, coarsest=4, finest=5)
    ours = mi.sample_rmismc(model, particles=6000, random_seed=1, **QUIET)["estimates"]
    pm.set_data({"alpha": 5}, model=model)
    options = {"var_names": list(ours), "compute_convergence_checks": False, "random_seed": 1}
    nuts = pm.sample(1000, tune=400, chains=1, model=model, **options, **QUIET)["posterior"]
    rows = []
    for name, (mean, mcse, _) in ((name, array.values) for name, array in ours.items()):
        draws = nuts[name].values[0]
        errors = np.apply_along_axis(lambda chain: az.mcse(chain[None]), 0, draws).reshape(
            mean.shape
        )
        gaps = (mean - draws.mean(axis=0)) / np.hypot(mcse, errors)
        rows.append({"variable": name, "ours": f"{mean.mean():.5g}", "NUTS": f"{draws.mean():.5g}"})
        rows[-1]["rms gap, in errors"] = np.sqrt(np.mean(gaps**2))
    show(rows)
