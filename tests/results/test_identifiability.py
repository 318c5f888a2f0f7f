"""Contraction, bounds and combinations, against models in which they are known."""

import numpy as np
import pymc as pm
import pytest

import pymc_mismc as mi
from pymc_mismc._results.identifiability import combinations
from tests.support import discretisation_error, sample


def observe(name, mean, noise, y):
    model = pm.modelcontext(None)
    alpha = model["alpha"] if "alpha" in model else mi.Resolution("alpha", 0)
    pm.Normal(name, mean + 0.02 * discretisation_error(alpha), noise, observed=y)


def test_contraction_is_that_of_normal_scores_under_any_prior():
    with pm.Model() as model:
        observe("of_normal", pm.Normal("normal", 3, 2), 2, 2.0)
        observe("of_log", pm.math.log(pm.LogNormal("skewed", 0, 3)), 1, 1.0)
        # A Cauchy variable has no variance, and its normal score is this.
        score = pm.math.probit(0.5 + pm.math.arctan(pm.Cauchy("cauchy", 0, 1)) / np.pi)
        observe("of_score", score, 0.5, 0.3)
        pm.Gamma("unseen", 2, 1)
        pm.Deterministic("derived", score)
    idata = sample(model)
    table = mi.identifiability(idata, model)
    assert list(table.index) == ["normal", "skewed", "cauchy", "unseen"]
    np.testing.assert_array_equal(table["mean"], mi.summary(idata, table.index.tolist())["mean"])
    # A variance from some thousands of draws is good to about 3%.
    np.testing.assert_allclose(1 - table["contraction"], [0.5, 0.1, 0.2, 1.0], rtol=0.12)
    assert not table["at_bound"].any()


@pytest.mark.slow
def test_only_a_posterior_that_the_data_push_against_a_bound_is_at_it():
    with pm.Model() as model:
        observe("a", pm.Uniform("above", 0, 1), 0.1, 1.1)
        observe("b", pm.HalfNormal("below", 5), 0.2, -0.1)
        observe("c", pm.Uniform("inside", 0, 1e6), 0.1, 0.5)
        pm.Uniform("flat", 0, 1)
        pm.HalfNormal("unseen", 1)
        observe("d", pm.Bernoulli("switch", 0.5), 0.1, 1.0)
    table = mi.identifiability(sample(model), model)
    assert list(table.index[table["at_bound"]]) == ["above", "below"]
    assert (table.loc[["inside", "switch"], "contraction"] > 0.99).all()


def test_a_product_is_named_as_fixed_and_a_ratio_as_free():
    calls = []

    def flux(index, x):
        calls.append(index)
        return np.log([x[0] * x[1], x[2]]) + discretisation_error(index)

    with pm.Model(coords={"kind": ["k", "depth", "area"]}) as model:
        x = pm.LogNormal("x", dims="kind")
        solve = mi.resolution_op(flux, signature="(3)->(2)")
        pm.Normal("y", solve(mi.Resolution("alpha", 0), x), [0.05, 0.2], observed=[0.3, 0.1])
    idata = sample(model)
    calls.clear()
    with model:
        table = mi.identifiability(idata)
    assert list(table.attrs["fixed"]) == ["x[k] + x[depth]", "x[area]"]
    assert list(table.attrs["free"]) == ["x[k] − x[depth]"]
    left = 1 - np.array([*table.attrs["fixed"].values(), *table.attrs["free"].values()])
    np.testing.assert_allclose(left, [1 / 801, 1 / 26, 1], rtol=0.2)
    assert not calls


def test_the_noise_of_few_draws_takes_no_entry_from_the_free_ones():
    prior, posterior = np.split(np.random.default_rng(0).normal(size=(5000, 200)), [4000])
    posterior[:, 0] *= 0.05
    fixed, free = combinations([f"x{n}" for n in range(200)], prior, posterior)
    assert list(fixed) == ["x0"] and len(free) == 199


def test_a_simplex_and_a_hierarchy():
    with pm.Model() as model:
        observe("a", pm.Dirichlet("shares", np.ones(3))[0], 0.1, -0.07)
        observe("b", pm.Normal("own", pm.Normal("typical"), 1, shape=2), 0.1, [0.5, 0.7])
    table = mi.identifiability(sample(model), model)
    assert list(table.index[table["at_bound"]]) == ["shares[0]"]
    assert 1 - table.loc["typical", "contraction"] == pytest.approx(1 / 3, rel=0.15)


def test_another_model_is_refused():
    def build(name, shape):
        with pm.Model() as model:
            observe("y", pm.Normal(name, shape=shape).sum(), 1, 0.0)
        return model

    idata = sample(build("x", 2), particles=2000)
    with pytest.raises(ValueError, match="none of this model's free variables"):
        mi.identifiability(idata, build("z", 2))
    with pytest.raises(ValueError, match="other shapes"):
        mi.identifiability(idata, build("x", 3))
