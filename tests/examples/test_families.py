"""The families give the known answers, and the judge can tell wrong from right."""

import numpy as np
import pymc as pm
import pytensor
import pytest
import xarray as xr
from checks import families
from checks.judging import judge

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget


@pytest.mark.parametrize(
    ("case", "name", "mean", "sd", "log_z"),
    [
        ("regression_10_7", "sigma", 1.495, 2.59, -70.869),
        ("regression_100_10", "sigma", 1.0979, 0.0834, -244.263),
        ("plateau_uniform", "k", 0.8929, 0.0477, -13.0541),
        ("plateau_half_normal", "k", 0.8929, 0.0477, -6.3721),
    ],
)
def test_the_fixed_cases(case, name, mean, sd, log_z):
    exact = families.FIXED[case]().exact
    assert exact[name][0] == pytest.approx(mean, rel=4e-4)
    assert exact[name][1] == pytest.approx(sd, rel=2e-3)
    assert exact["log_z"] == pytest.approx(log_z, abs=6e-4)


def log_density(model, index):
    pm.set_data({"alpha": index + 0 * model["alpha"].get_value()}, model=model)
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        return model.compile_logp()(model.initial_point(0))


# The family of solvers has no other form than a black box.
@pytest.mark.parametrize("family", [name for name in families.FAMILIES if name != "solver"])
def test_a_black_box_changes_nothing_but_the_graph(family):
    plain, boxed = (families.draw(family, 0, 1, black_box=flag) for flag in (False, True))
    assert set(plain.exact) == {"log_z", *(variable.name for variable in plain.model.free_RVs)}
    assert not ModelTarget(plain.model).boxes and ModelTarget(boxed.model).boxes
    np.testing.assert_equal(plain.exact, boxed.exact)
    assert log_density(plain.model, 1) == pytest.approx(log_density(boxed.model, 1), rel=1e-12)


@pytest.mark.parametrize(
    ("mean", "mcse", "log_z", "warned", "outcome"),
    [
        (1.04, 0.01, 0.0, [mi.ToleranceWarning, RuntimeWarning], "right"),
        (1.04, 0.01, 0.0, [mi.SearchWarning], "right but warned"),
        (1.05, 0.01, 0.0, [mi.SearchWarning], "wrong with a warning"),
        (1.05, 0.01, 0.0, [mi.ToleranceWarning], "wrong in silence"),
        (1.0, 0.21, 0.0, [], "wrong in silence"),
        (1.0, 0.01, 0.5, [], "wrong in silence"),
        (np.nan, 0.01, 0.0, [], "wrong in silence"),
    ],
)
def test_the_judge(mean, mcse, log_z, warned, outcome):
    result = {
        "estimates": xr.Dataset({"x": ("statistic", [mean, mcse, 2.0])}),
        "evidence": xr.Dataset({"log_z": log_z, "log_z_mcse": 0.1}),
    }
    assert judge(result, {"x": (1.0, 2.0), "log_z": 0.0}, warned).outcome == outcome
