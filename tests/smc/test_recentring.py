import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget
from tests.support import assert_agrees, sample


def tilted_model(coarsest=6):
    """The log-likelihood is w . xi, with an error in every weight and ever more modes."""
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", coarsest)
        weights = 2 / pt.arange(1.0, 2**alpha + 1) * (1 - 2.0 ** (3 - alpha))
        xi = pm.Normal("xi", shape=2**alpha)
        total = pm.Deterministic("total", weights @ xi)
        pm.Deterministic("first", xi[0])
        pm.Potential("tilt", total / 4)
    return model


def exact(index=None):
    """The variance of the total gives both answers."""
    variance = 4 * np.pi**2 / 6
    if index is not None:
        variance = np.sum((2 / np.arange(1, 2**index + 1) * (1 - 2.0 ** (3 - index))) ** 2)
    return {"total": variance / 4, "log_z": variance / 32}


def test_recentred_corners_keep_the_answer_and_lose_their_noise():
    """The total has an error of its own at each point, which no shift removes."""
    options = {"index_set": mi.TensorProduct(9), "start_index": 6, "var_names": ["first"]}
    idata = sample(tilted_model(), mi.sample_mismc, particles=30_000, **options)
    assert "recentred" in idata.attrs["path"]
    assert_agrees(idata, "log_z", exact(9)["log_z"], coarse=exact(6)["log_z"])
    assert_agrees(idata, "first", (1 - 2**-6) / 2, largest_error=0.02)
    # Without recentring, the first correction's weights would have a variance of 2e-3 or more.
    first = idata["increments"].isel(increment=1)
    assert first["variance"] * first["particles"] < 2e-5


def test_a_gaussian_that_bounds_another_variable_is_not_moved():
    with pm.Model() as model:
        edge, free = pm.Normal("edge"), pm.Normal("free")
        bounded = pm.Uniform("bounded", 0, pt.exp(edge), default_transform=None)
        pm.Normal("y", free + bounded + 4.0 ** -mi.Resolution("alpha", 0), observed=0.0)
    assert ModelTarget(model).movable((0,)).tolist() == [False, True, False]


@pytest.mark.parametrize("allocation", ["stratified", "iid"])
def test_the_randomized_estimate_is_right_with_recentring(allocation):
    options = {"start_index": 7, "var_names": ["total"], "allocation": allocation}
    idata = sample(tilted_model(), particles=20_000, **options)
    for name, truth in exact().items():
        assert_agrees(idata, name, truth, coarse=exact(7)[name])
