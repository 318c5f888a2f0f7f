"""Models that take their resolution as a Python number."""

import copy
from dataclasses import replace

import model_families
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from scipy import stats

import pymc_mismc as mi
from pymc_mismc._api.models import make_target, resolve_model
from pymc_mismc._core.dispatch import Dispatcher
from tests.support import Conjugate, Series, assert_agrees, assert_same_numbers, sample

QUIET = {"progressbar": False, "cores": 1}


def conjugate(level, y=1.0, plain=True):
    shift = mi.resolution_op(lambda _, x: x + 4.0**-level, signature="()->()")
    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Normal("y", x + 4.0**-level if plain else shift(0, x), 0.5, observed=y)
    return model


def series(level, prior=lambda size: pm.Normal("xi", shape=size)):
    with pm.Model() as model:
        xi = prior(2**level)
        terms = pm.Deterministic("terms", xi / np.arange(1, 2**level + 1) ** 1.5)
        pm.Normal("y", pm.Deterministic("total", terms.sum()), 0.5, observed=2.5)
    return model


@pytest.mark.slow
@pytensor.config.change_flags(mode="FAST_COMPILE")  # HSGP compiles when it is built
def test_an_hsgp_reaches_its_gaussian_process_and_predicts_as_it_does():
    family, exact = model_families.PROCESS, model_families.exact_process()
    idata = sample(family, particles=10_000, idata_kwargs={"log_likelihood": True})
    coarse = sample(family, mi.sample_mismc, index_set=mi.TensorProduct(3), particles=2000)
    assert_agrees(idata, "f", exact["f"], coarse=coarse["estimates"]["f"].values[0])
    assert_agrees(idata, "log_z", exact["log_z"], largest_error=0.05)
    mi.sample_posterior_predictive(idata, family, random_seed=1, **QUIET)
    drawn = idata["posterior_predictive"]["y"]
    np.testing.assert_allclose(drawn.mean(["chain", "draw"]), exact["f"], atol=0.03)
    np.testing.assert_allclose(drawn.std(["chain", "draw"]), np.hypot(exact["sd"], 0.3), rtol=0.05)
    expected = stats.norm.logpdf(model_families.HEIGHTS, idata["posterior"]["f"], 0.3)
    np.testing.assert_allclose(idata["log_likelihood"]["y"], expected, atol=1e-6)


@pytest.mark.slow
def test_the_tolerance_of_pymcs_ode_is_a_resolution():
    idata, exact = sample(model_families.DECAY, particles=600), model_families.exact_decay()
    assert_agrees(idata, "rate", exact["rate"], largest_error=0.003)
    assert_agrees(idata, "log_z", exact["log_z"], largest_error=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("plain", [True, False])
def test_cores_and_a_checkpoint_change_nothing(plain, tmp_path):
    family = mi.ModelFamily(lambda level: conjugate(level, plain=plain), 0)
    first = sample(family, particles=2000, cores=2, checkpoint=tmp_path)
    Conjugate().check(first)
    next(tmp_path.glob("task-*")).unlink()
    assert_same_numbers(first, sample(family, particles=2000, checkpoint=tmp_path))
    assert_same_numbers(first, sample(family, particles=2000))
    mi.compute_log_likelihood(first, family, **QUIET)
    exact = stats.norm.logpdf(1, first["posterior"]["x"], 0.5)
    np.testing.assert_allclose(first["log_likelihood"]["y"], exact, atol=0.1)
    with pytest.raises(mi.CheckpointError):
        sample(mi.ModelFamily(lambda n: conjugate(n, 2.0), 0), particles=2000, checkpoint=tmp_path)


def test_deep_members_are_built_only_when_drawn_and_never_inside_another_model():
    built = []
    with pm.Model() as other:
        family = mi.ModelFamily(lambda level: built.append(level) or series(level), 0)
        idata = sample(family, particles=4000, var_names=["total", "xi"])
    assert_agrees(idata, "total", Series().exact()["total"], coarse=Series().exact(0)["total"])
    assert_agrees(idata, "xi", Series().exact()["first"], largest_error=0.05)
    assert len(built) == len(set(built)) and max(built) < idata.attrs["highest_index"][0] - 3
    assert not other.named_vars


@pytest.mark.slow
def test_the_rest_of_a_growing_variable_is_drawn_given_the_data():
    def build(level):
        with pm.Model() as model:
            xi = pm.Laplace("xi", 0, 1, shape=2**level)
            pm.Normal("y", (xi / np.arange(1, 2**level + 1)).sum(), 0.5, observed=3.0)
        return model

    family, rng = mi.ModelFamily(build, 0, finest=2), np.random.default_rng(0)
    idata = mi.sample_posterior_predictive(
        sample(family, particles=20_000), family, random_seed=1, **QUIET
    )
    totals = rng.laplace(size=(10**6, 4)) @ (1 / np.arange(1, 5))
    exact = np.average(totals, weights=stats.norm.pdf(3.0, totals, 0.5))
    assert float(idata["posterior_predictive"]["y"].mean()) == pytest.approx(exact, abs=0.05)


def test_the_target_foresees_sizes_in_each_direction_and_its_copies_solve_apart():
    def build(index):
        with pm.Model() as model:
            shape = (2 ** index[0] + 1, 3 * index[1])
            z = pm.Normal("z", 0, pm.HalfNormal("scale"), shape=shape)
            total = wrap_py(itypes=[pt.dmatrix], otypes=[pt.dscalar])(lambda z: np.array(z.sum()))
            pm.Normal("y", total(z), observed=0.0)
        return model

    target = make_target(resolve_model(mi.ModelFamily(build, (0, 1))))
    assert target.grows() and target.dimension((30, 40)) == 1 + (2**30 + 1) * 120
    rng, coarse, fine = np.random.default_rng(0), (0, 1), (4, 5)
    head = target.draw_prior(rng, coarse, 5)
    whole = target.draw_prior(rng, fine, 5, (coarse, head))
    np.testing.assert_array_equal(target.restrict(whole, fine, coarse), head)
    values = target.values(fine, whole)
    np.testing.assert_allclose(values["z"][:, :2, :3], target.values(coarse, head)["z"])
    np.testing.assert_allclose(target.place(fine, 0 * whole, values), whole)

    class Failing(Dispatcher):
        def solve(self, box, arguments, count):
            assert box.name.endswith("at index (0, 1)")
            return replace(box(arguments, count), outputs=None)

    failing = copy.copy(target)
    failing.dispatcher = Failing()
    assert np.isinf(failing.evaluate(coarse, head).log_likelihood).all()
    assert np.isfinite(target.evaluate(coarse, head).log_likelihood).all()


def with_prior(prior):
    def build(level):
        with pm.Model() as model:
            pm.Normal("y", prior(level).sum() + 4.0**-level, observed=1.0)
        return model

    return build


SHARED = conjugate(0)
MISMATCHES = {
    "'x1' is a free variable|'x0' is a free": with_prior(lambda n: pm.Normal(f"x{n}")),
    "'late' is a free": with_prior(lambda n: pm.Normal("x") + (pm.Normal("late") if n > 2 else 0)),
    "'x'.*prior or its transform": with_prior(lambda n: pm.Normal("x", 0, 1 + n)),
    "'g'.*prior or its transform": with_prior(lambda n: pm.Gamma("g", 2 + (n > 1), 1)),
    "'s'.*shape goes": with_prior(lambda n: pm.Normal("s", shape=max(3 - n, 1))),
    "'w'.*not independent": with_prior(lambda n: pm.Dirichlet("w", np.ones(2 + n))),
    "has the Resolution 'alpha'": lambda n: Conjugate().model(),
    "must return the pm.Model": lambda n: None,
    "one model for two indices": lambda n: SHARED,
}


@pytest.mark.parametrize("message", MISMATCHES)
def test_members_that_do_not_match_are_refused(message):
    with pytest.raises(mi.ModelError, match=message):
        sample(mi.ModelFamily(MISMATCHES[message], 0), particles=100)


def test_a_quantity_or_a_size_that_breaks_the_pattern_is_named():
    with pytest.raises(mi.ModelError, match="shape of 'terms' changes"):
        sample(mi.ModelFamily(series, 0), var_names=["terms"])
    capped = with_prior(lambda n: pm.Normal("c", shape=min(2**n, 8)))
    with pytest.raises(mi.ModelError, match=r"'c' has shape \(8,\) at index 4"):
        sample(mi.ModelFamily(capped, 0), start_index=4)
    idata = sample(mi.ModelFamily(capped, 0, finest=5), start_index=3, particles=2000)
    assert_agrees(idata, "log_z", stats.norm.logpdf(1, 4.0**-5, 3), largest_error=0.02)
