"""A model that cannot be sampled is refused, by name and before any solve."""

import numpy as np
import pymc as pm
import pytest
from pymc.model.transform import optimization

import pymc_mismc as mi
from pymc_mismc._model.extraction import graphs
from tests.support import Conjugate, sample


@mi.resolution_op(signature="()->()")
def never(index, x):
    raise AssertionError("solved")


def observe(alpha, x):
    pm.Normal("y", never(alpha, x), observed=0.0)


def resolution():
    return mi.Resolution("alpha", 1)


def unnormalised_normal(name):
    return pm.CustomDist(
        name, logp=lambda v: -(v**2) / 2, random=lambda rng, size: rng.normal(size=size)
    )


def growing(make):
    alpha = resolution()
    observe(alpha, make(alpha).sum())


MODELS = {
    "no Resolution": lambda: observe(2, pm.Normal("x")),
    "has two": lambda: (resolution(), mi.Resolution("beta", 0)),
    "Nothing in the model uses": lambda: (resolution(), observe(2, pm.Normal("x"))),
    "no likelihood": lambda: pm.Deterministic("d", never(resolution(), pm.Normal("x"))),
    "no free variable": lambda: observe(resolution(), 1.0),
    "below `coarsest`": lambda: mi.Resolution("alpha", (2, 2), finest=(3, 1)),
    "at most 6 directions": lambda: mi.Resolution("alpha", (0,) * 7),
    "'x'.*proper prior": lambda: observe(resolution(), pm.Flat("x")),
    "'h'.*proper prior": lambda: observe(resolution(), pm.Normal("x", 0, pm.HalfFlat("h"))),
    "'c'.*proper prior": lambda: observe(resolution(), pm.CustomDist("c", logp=lambda v: -(v**2))),
    "draws random numbers": lambda: (
        observe(resolution(), pm.Normal("x")) or pm.Deterministic("d", pm.Normal.dist())
    ),
    "integrates to 2.*'u'": lambda: observe(resolution(), unnormalised_normal("u")),
    "'a'.*law changes": lambda: growing(lambda a: pm.Normal("a", 0, 2.0**-a)),
    "'dw'.*law changes": lambda: growing(lambda a: pm.Normal("dw", 0, 2.0 ** (-a / 2), shape=2**a)),
    "'w'.*not independent": lambda: growing(lambda a: pm.Dirichlet("w", pm.math.ones(2**a))),
    "'z'.*uses ResolutionOp": lambda: growing(lambda a: pm.Normal("z", never(a, pm.Normal("x")))),
    "variance_rate.*`finest`.*`sample_mismc`": lambda: observe(
        mi.Resolution("alpha", 0, variance_rate=1), pm.Normal("x")
    ),
}


@pytest.mark.parametrize("message", MODELS)
def test_model_is_refused(message):
    with pytest.raises(ValueError, match=f"(?s){message}"), pm.Model() as model:
        MODELS[message]()
        sample(model, particles=100)


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("not both", {"particles": 100, "tolerance": 0.1}),
        ("positive whole", {"particles": 0}),
        ("positive number", {"tolerance": -1}),
        ("names \\['z'\\]", {"tolerance": {"z": 0.1}}),
        ("var_names", {"var_names": ["z"]}),
        ("start_index", {"start_index": 0}),
        ("2 entries", {"start_index": (1, 1)}),
        ("temperatures", {"temperatures": [0, 0.7, 0.5, 1]}),
        ("allocation", {"allocation": "random"}),
        ("kernel", {"kernel": mi.RandomWalk}),
        ("executor", {"executor": "dask"}),
        ("random_seed", {"random_seed": -1}),
        ("idata_kwargs", {"idata_kwargs": {"colour": 1}}),
        ("min_particles", {"particles": 10, "min_particles": 20}),
        ("limit is 1e\\+09", {"particles": 10**12}),
        ("levels", {"start_index": 64}),
    ],
)
def test_argument_is_refused(message, arguments):
    with pm.Model() as model:
        observe(resolution(), pm.Normal("x"))
    with pytest.raises((ValueError, TypeError), match=message):
        sample(model, **arguments)


def test_a_second_call_sees_new_data_without_compiling_or_changing_the_model(monkeypatch):
    model = Conjugate().model()
    names = list(model.named_vars)
    Conjugate().check(sample(model, particles=2000))
    monkeypatch.setattr(graphs, "_extract", None)
    monkeypatch.setattr(graphs, "Program", None)
    pm.set_data({"data": -2.0, "alpha": 3}, model=model)
    Conjugate(y=-2.0).check(sample(model, particles=2000))
    assert list(model.named_vars) == names and model["alpha"].get_value() == 3


def test_a_variable_added_later_is_seen():
    model = Conjugate().model()
    sample(model, particles=500)
    with model:
        pm.Deterministic("double", 2 * model["x"])
    means = mi.summary(sample(model, particles=500))["mean"]
    assert means["double"] == pytest.approx(2 * means["x"])


def test_a_frozen_resolution_is_named_and_other_freezing_works():
    model = Conjugate().model()
    with pytest.raises(mi.ModelError, match=r"freezing has made \['alpha'\] constant"):
        sample(optimization.freeze_dims_and_data(model))
    Conjugate().check(
        sample(optimization.freeze_dims_and_data(model, data=["data"]), particles=2000)
    )
    if hasattr(optimization, "freeze_model"):
        Conjugate().check(sample(optimization.freeze_model(model), particles=2000))


@pytest.mark.parametrize(
    "use",
    [
        lambda a: pm.gp.HSGP(m=[2**a], L=[2.0], cov_func=pm.gp.cov.Matern32(1, 1.0)),
        lambda a: float(10.0**-a),
        lambda a: pm.ode.DifferentialEquation(
            lambda y, t, p: -y[0], np.linspace(0.1, 1, 2**a + 1), n_states=1, n_theta=1
        ),
        lambda a: range(a),
    ],
)
def test_a_resolution_used_as_a_number_points_to_the_family(use):
    with pytest.raises(TypeError, match="ModelFamily"), pm.Model():
        use(resolution())


def test_the_resolution_is_set_like_data():
    with pm.Model():
        alpha = mi.Resolution("alpha", (2, 2))
        pm.set_data({"alpha": (5, 33)})
    np.testing.assert_array_equal((2**alpha).eval(mode="FAST_COMPILE"), [32, 2**33])
