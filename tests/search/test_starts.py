import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._search.climb import weigh
from pymc_mismc._search.context import Search
from pymc_mismc._search.curvature import with_tails
from tests.support import Conjugate, Series, assert_agrees, assert_same_numbers, sample

NEEDLE, WIDTH = np.array([1.3, -0.7, 0.4]), 1e-4


def haystack():
    """Half of the mass is the prior, and half a needle that no slope leads to."""
    with pm.Model() as model:
        x = pm.Normal("x", shape=3)
        moved = x + 1e-5 * 4.0 ** -mi.Resolution("alpha", 0)
        needle = (
            pm.logp(pm.Normal.dist(NEEDLE, WIDTH), moved).sum() - stats.norm.logpdf(NEEDLE).sum()
        )
        pm.Potential("needle", pt.logaddexp(0, needle))
    return model


@pytest.mark.parametrize("form", ["dict", "list", "variable"])
def test_initvals_lead_to_a_mode_that_nothing_else_would_find(form):
    model, near = haystack(), NEEDLE + WIDTH
    initvals = {"dict": {"x": near}, "list": [None, {"x": 0}, {"x": near}]}
    idata = sample(model, initvals=initvals.get(form, {model["x"]: near}), particles=20_000)
    assert_agrees(idata, "log_z", np.log(2), coarse=0.0)
    assert_agrees(idata, "x", NEEDLE / 2, coarse=0.0)


def test_initvals_of_a_growing_variable_are_its_coarsest_block():
    idata = sample(Series().model(1), initvals={"xi": [2.0, 0.5]}, start_index=2, particles=4000)
    assert_agrees(idata, "total", Series().exact()["total"], largest_error=0.03)


def test_no_initvals_are_the_default():
    model = Conjugate().model()
    assert_same_numbers(*(sample(model, particles=500, initvals=v) for v in (None, [{}, None])))


@pytest.mark.parametrize(
    ("initvals", "error", "message"),
    [
        ({"rate": 1}, ValueError, r"\['rate'\], but the free variables are \['half'\]"),
        ({"half": [1, 2]}, ValueError, r"shape \(2,\)"),
        ({"half": -1}, ValueError, "prior is zero at the `initvals` of 'half'"),
        ({"half": "large"}, ValueError, "must hold numbers"),
        (3.0, TypeError, "must be a dict"),
    ],
)
def test_bad_initvals_are_named(initvals, error, message):
    with pm.Model() as model:
        # The name is also that of a dtype, which once broke the graph's inputs.
        pm.Normal("y", pm.HalfNormal("half") + 4.0 ** -mi.Resolution("alpha", 0), observed=1)
    with pytest.raises(error, match=message):
        sample(model, initvals=initvals)


def test_a_candidate_bounds_log_z_from_below_however_poor_it_is():
    target, exact = ModelTarget(Conjugate().model()), Conjugate().exact(0)["log_z"]
    search = Search(np.random.default_rng(0), target, (0,))
    bounds = [weigh(search, with_tails(search.prior)).bound for _ in range(50)]
    assert exact - 7 < min(bounds) and max(bounds) < exact
