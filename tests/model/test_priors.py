"""Every kind of prior gives the right means and evidence, on both paths."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget
from tests.support import Conjugate, assert_agrees, discretisation_error, sample

both_paths = pytest.mark.parametrize("path", ["auto", "prior"])


def lkj_covariance():
    chol, _, _ = pm.LKJCholeskyCov("c", n=3, eta=2.0, sd_dist=pm.LogNormal.dist(0, 0.3))
    return (chol @ chol.T)[0, 1] + chol[2, 2]


# Each makes free variables and returns a scalar function of them.
PRIORS = {
    "bounded": lambda: pm.Uniform("v", -1, 2),
    "truncated": lambda: pm.TruncatedNormal("v", 0.2, 1, lower=0, upper=2),
    "truncated far out": lambda: 20 * (pm.TruncatedNormal("v", -20, 1, lower=0)),
    "generic truncated": lambda: pm.Truncated("v", pm.Weibull.dist(2, 1), upper=1.5),
    "hierarchical": lambda: 3 * pm.Beta("v", 1 + pm.HalfNormal("h", 2), 2),
    "random bound": lambda: pm.Uniform("v", 0, pm.Gamma("top", 4, 2)),
    "dirichlet": lambda: 3 * pm.Dirichlet("v", [1.0, 2.0, 3.0])[0],
    "sparse dirichlet": lambda: 3 * pm.Dirichlet("v", np.full(3, 0.02))[0],
    "mvnormal": lambda: pm.MvNormal("v", [0.0, 1.0], [[1, 0.8], [0.8, 2.0]]).sum(),
    "centred mvnormal": lambda: pm.MvNormal("v", pm.Normal("m", shape=2), np.eye(2) / 4)[0],
    "lkj correlation": lambda: pm.LKJCorr("v", n=3, eta=2.0).sum(),
    "lkj covariance": lkj_covariance,
    "shape one": lambda: pm.Normal("v", shape=(1,))[0],
    "zero sum": lambda: pm.ZeroSumNormal("v", shape=3)[0],
    "random walk": lambda: pm.GaussianRandomWalk(
        "v", sigma=0.5, init_dist=pm.Normal.dist(), steps=3
    )[-1],
    "mixture": lambda: pm.NormalMixture("v", [0.3, 0.7], [-1.0, 1.0], 0.5),
    "circular": lambda: pm.VonMises("v", 2.0, 1.0),
    "poisson": lambda: pm.Poisson("v", 2.0) / 2,
    "categorical index": lambda: pm.Normal(
        "v", pt.as_tensor([-1.0, 0.0, 2.0])[pm.Categorical("k", [0.2, 0.5, 0.3])]
    ),
    "custom": lambda: pm.CustomDist(
        "v", 1.0, dist=lambda s, size: pm.math.exp(pm.Normal.dist(0, s, size=size))
    ),
    "untransformed": lambda: pm.HalfNormal("v", default_transform=None),
    "vague gamma": lambda: pt.tanh(pm.Gamma("v", 0.05, 0.05)),
}
CHILDREN = {
    "student": lambda: pm.StudentT("v", 5, mu=pm.Normal("m", shape=3), sigma=0.5)[0],
    "half normal": lambda: pm.HalfNormal("v", pm.Exponential("s", 1, shape=3))[0],
    "negative binomial": lambda: pm.NegativeBinomial("v", pm.Exponential("m", 1, shape=3), 2)[0],
}
PLACED = (
    PRIORS
    | CHILDREN
    | {
        "ordered": lambda: pm.Normal("v", [0, 1, 3], transform=pm.distributions.transforms.ordered)[
            0
        ],
        "whitened child": lambda: pm.Normal("v", pm.Normal("m"), pm.HalfNormal("s"), shape=60)[0],
        "autoregression": lambda: pm.CAR("v", np.ones(3), 1 - np.eye(3), 0.8, pm.Gamma("t", 4, 2))[
            0
        ],
        "growing": lambda: pm.Gamma("v", 2, 1, shape=2 ** pm.modelcontext(None)["alpha"])[0],
    }
)


def observing(make):
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", 0)
        f = pm.Deterministic("f", make())
        pm.Normal("y", f + discretisation_error(alpha), 0.7, observed=1.2)
    return model


@pytest.mark.parametrize("name", PLACED)
def test_placing_values_gives_them_back(name):
    target, index, rng = ModelTarget(observing(PLACED[name])), (1,), np.random.default_rng(0)
    source, start = np.clip([target.draw_prior(rng, index, 6) for _ in range(2)], -5, 5)
    values = target.values(index, source)
    placed = target.place(index, start, values)
    for key, found in target.values(index, placed).items():
        np.testing.assert_allclose(found, values[key], rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(target.log_prior(index, placed), target.log_prior(index, source))
    # A variable that is placed alone leaves the other coordinates where they are.
    first = target.variable_at(index, 0)
    others = [target.variable_at(index, n) != first for n in range(target.dimension(index))]
    moved = target.place(index, start, {first: values[first]})
    np.testing.assert_array_equal(moved[:, others], start[:, others])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("bounded", 3.0),
        ("vague gamma", -1.0),
        ("untransformed", -1.0),
        ("poisson", 1.5),
        ("ordered", [2.0, 1.0, 3.0]),
        ("dirichlet", [0.5, 0.5, 0.5]),
        ("zero sum", [1.0, 1.0, 1.0]),
    ],
)
def test_a_value_outside_the_support_has_no_place(name, value):
    target = ModelTarget(observing(PLACED[name]))
    start = target.draw_prior(np.random.default_rng(0), (0,), 1)
    assert np.isnan(target.place((0,), start, {"v": np.array([value])})).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "path"),
    [*((n, p) for n in PRIORS for p in ("auto", "prior")), *((n, "auto") for n in CHILDREN)],
)
def test_prior_against_weighted_forward_draws(name, path):
    model = observing(PLACED[name])
    f = model["f"]
    draws = pm.draw(f, 8000, random_seed=0, mode="FAST_COMPILE")
    weights, coarse = (stats.norm.pdf(1.2, draws + shift, 0.7) for shift in (0, 1))
    mean = np.average(draws, weights=weights)
    error = np.std(weights * (draws - mean)) / weights.mean() / np.sqrt(len(draws))
    z_error = weights.std() / weights.mean() / np.sqrt(len(draws))
    idata = sample(model, particles=6000, path=path, var_names=["f"])
    assert_agrees(idata, "f", mean, truth_error=error, coarse=np.average(draws, weights=coarse))
    assert_agrees(idata, "log_z", np.log(weights.mean()), truth_error=z_error, largest_error=0.03)


def test_labels_and_nested_names_reach_the_result():
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        with pm.Model("inner"):
            alpha = mi.Resolution("alpha", 0)
            x = pm.Normal("x", dims="site")
        data = pd.Series([1.0, -1.0], ["north", "south"])
        pm.Normal("y", x + discretisation_error(alpha), 0.5, observed=data, dims="site")
    idata = sample(model, particles=4000)
    assert_agrees(idata, "inner::x", [0.8, -0.8], coarse=[0, -1.6])
    assert list(mi.summary(idata).index) == ["inner::x[north]", "inner::x[south]"]
    assert idata["observed_data"]["y"].sel(site="south") == -1


def test_initval_changes_nothing():
    results = []
    for initval in (None, 0.3):
        with pm.Model() as model:
            shift = discretisation_error(mi.Resolution("alpha", 0))
            pm.Normal("y", pm.Normal("x", initval=initval) + shift, 0.5, observed=1.0)
        results.append(sample(model, particles=2000))
        Conjugate().check(results[-1])
    assert results[0]["evidence"]["log_z"] == results[1]["evidence"]["log_z"]


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize("centres", [0.0, np.array([-0.5, 0.0, 0.5])])
def test_ordered_prior_keeps_the_unnormalised_density_of_pymc(centres, path):
    with pm.Model() as model:
        shift = discretisation_error(mi.Resolution("alpha", 0))
        x = pm.Normal("x", centres, shape=3, transform=pm.distributions.transforms.ordered)
        pm.Normal("y", x[1] + shift, 1.0, observed=1.0)
    draws = np.random.default_rng(0).normal(centres, size=(2_000_000, 3))
    weights = (np.diff(draws) > 0).all(axis=1) * stats.norm.pdf(1.0, draws[:, 1])
    idata = sample(model, particles=8000, path=path)
    assert_agrees(
        idata, "x", weights @ draws / weights.sum(), truth_error=1.5e-3, largest_error=0.03
    )
    assert_agrees(idata, "log_z", np.log(weights.mean()), truth_error=2e-3, largest_error=0.04)


def test_discrete_variables_are_integers_throughout():
    seen = set()

    @mi.resolution_op(signature="(),()->()")
    def solve(index, k, n):
        seen.update([k.dtype.kind, n.dtype.kind])
        return [-1.0, 0.0, 2.0][k] + 0.3 * n + discretisation_error(index)

    with pm.Model() as model:
        k, n = pm.Categorical("k", [0.2, 0.5, 0.3]), pm.Poisson("n", 3.0)
        pm.Deterministic("last", pt.eq(k, 2))
        pm.Normal("y", solve(mi.Resolution("alpha", 0), k, n), 0.5, observed=2.0)
    idata = sample(model, particles=8000)
    counts = np.arange(40)
    joint = stats.norm.pdf(2.0, np.add.outer([-1, 0, 2], 0.3 * counts), 0.5)
    joint *= np.outer([0.2, 0.5, 0.3], stats.poisson.pmf(counts, 3))
    assert seen == {"i"} and idata["posterior"]["n"].dtype.kind == "i"
    assert_agrees(idata, "last", joint[2].sum() / joint.sum(), largest_error=0.015)
    assert_agrees(idata, "n", joint.sum(axis=0) @ counts / joint.sum(), largest_error=0.06)
    assert_agrees(idata, "log_z", np.log(joint.sum()), largest_error=0.03)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.parametrize("joint", [False, True])
def test_missing_observations_are_imputed(joint):
    data = np.array([1.0, np.nan, 0.6])
    with pm.Model() as model:
        mean = pm.Normal("x") + discretisation_error(mi.Resolution("alpha", 0))
        if joint:
            pm.MvNormal("y", mean * np.ones(3), 0.25 * np.eye(3), observed=data)
        else:
            pm.Normal("y", mean, 0.5, observed=pd.Series(data))
    idata = sample(model, particles=8000)
    log_z = stats.multivariate_normal.logpdf([1.0, 0.6], cov=1 + 0.25 * np.eye(2))
    assert_agrees(idata, "x", 6.4 / 9, coarse=-1.6 / 9)
    assert_agrees(idata, "y", [1.0, 6.4 / 9, 0.6], largest_error=0.015)
    assert_agrees(idata, "log_z", log_z, largest_error=0.02)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")
def test_a_missing_count_is_imputed():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 2, 1) * (1 + discretisation_error(mi.Resolution("alpha", 0)))
        pm.Poisson("y", rate, observed=np.array([3, np.nan, 5]))
    idata = sample(model, particles=8000)
    assert_agrees(idata, "y_unobserved", 10 / 3, largest_error=0.06)
    assert_agrees(idata, "log_z", np.log(special.gamma(10) / 3**10 / 720), largest_error=0.03)


def test_float32_models_sum_in_float64():
    with pytensor.config.change_flags(floatX="float32"):
        idata = sample(Conjugate().model(), particles=4000)
    Conjugate().check(idata)
    assert idata["estimates"]["x"].dtype == np.float64


def test_float32_warns_when_rounding_swamps_the_increments():
    with pytensor.config.change_flags(floatX="float32"), pytest.warns(mi.PrecisionWarning):
        sample(Conjugate(size=1e-6).model(), particles=1000)
