"""Predictions and pointwise log-likelihoods are those of the exact solver."""

import warnings
from collections import Counter

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mismc as mi
from pymc_mismc._api.replay import Replay
from pymc_mismc._core.dispatch import Dispatcher, Rows
from pymc_mismc._execution.progress import Progress
from pymc_mismc._model.evaluation.pointwise import Question
from pymc_mismc._results.added_groups import read_draws
from tests.support import ROOT, Conjugate, Series, sample, shifted, solved_by

QUIET = {"progressbar": False, "cores": 1}
TIMES, READINGS, NOISE = np.array([0.5, 1, 2, 4]), np.array([0.66, 0.39, 0.18, 0.02]), 0.03


def quick():
    """PyMC changes the `compile_kwargs` that it is given."""
    return {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}


def decay_model(calls, keep=False, **resolution):
    @mi.resolution_op(signature="(),(n)->(n)", vectorized=True)
    def decay(index, rate, times):
        calls[index] += len(rate)
        return (1 + rate[:, None] * times / 2**index) ** -(2**index)

    with pm.Model(coords={"time": TIMES}) as model:
        alpha, rate = mi.Resolution("alpha", 0, **resolution), pm.Uniform("rate", 0, 3)
        left = decay(alpha, rate, pm.Data("times", TIMES, dims="time"))
        if keep:
            pm.Deterministic("left", left, dims="time")
        pm.Normal("y", left, NOISE, observed=READINGS, dims="time")
    return model


def exact_mean(idata, times=TIMES):
    return np.exp(-idata["posterior"]["rate"].values[..., None] * times)


def assert_close(found, exact, sds):
    errors = np.sqrt(np.mean((np.asarray(found) - exact) ** 2, axis=(0, 1)))
    assert np.all(errors < sds * exact.std(axis=(0, 1))), errors / exact.std(axis=(0, 1))


def assert_simulates(found, mean, noise):
    standard = ((found.values - mean) / noise).reshape(4000, -1)
    assert np.abs(standard.mean(axis=0)).max() < 0.07
    np.testing.assert_allclose(standard.std(axis=0), 1, atol=0.05)


@pytest.fixture(scope="module")
def fitted():
    calls = Counter()
    model = decay_model(calls)
    return model, sample(model, particles=8000), calls


def test_both_groups_are_those_of_the_limit_and_share_their_solves(fitted):
    model, idata, calls = fitted[0], fitted[1].copy(), fitted[2]
    calls.clear()
    assert mi.compute_log_likelihood(idata, model, **QUIET) is idata
    exact = stats.norm.logpdf(READINGS, exact_mean(idata), NOISE)
    assert_close(idata["log_likelihood"]["y"], exact, 0.04)
    (index,) = idata["log_likelihood"].attrs["index"]
    assert calls[index] == len(np.unique(idata["posterior"]["rate"]))
    assert 0 < idata["log_likelihood"].attrs["remaining_bias"] <= 0.02
    calls.clear()
    with model:
        mi.sample_posterior_predictive(idata, random_seed=1, **QUIET)
    assert max(calls.values()) <= 32 and model["alpha"].get_value() == 0
    assert idata["posterior_predictive"]["y"].dims == ("chain", "draw", "time")
    assert_simulates(idata["posterior_predictive"]["y"], exact_mean(idata), NOISE)


def test_idata_kwargs_agree_with_the_function(fitted):
    options = {"log_likelihood": True, "log_prior": True}
    idata = sample(fitted[0], particles=2000, draws=100, idata_kwargs=options)
    asked = idata["log_likelihood"]["y"].values
    mi.compute_log_likelihood(idata, fitted[0], **QUIET)
    np.testing.assert_array_equal(idata["log_likelihood"]["y"], asked)
    np.testing.assert_allclose(idata["log_prior"]["rate"], -np.log(3))


@pytest.mark.parametrize(("start", "source"), [(2, "solver"), (11, "posterior")])
def test_a_stored_deterministic_serves_only_if_it_is_fine_enough(start, source):
    model = decay_model(calls := Counter(), keep=True)
    idata = sample(model, particles=4000, start_index=start)
    calls.clear()
    mi.compute_log_likelihood(idata, model, **QUIET)
    assert idata["log_likelihood"].attrs["source"] == source
    assert (calls.total() < 200) == (source == "posterior")
    exact = stats.norm.logpdf(READINGS, exact_mean(idata), NOISE)
    assert_close(idata["log_likelihood"]["y"], exact, 0.07)


def test_new_data_and_new_variables_are_predicted():
    model, later = decay_model(Counter(), keep=True), np.array([0.25, 0.75, 1.5, 3])
    idata = sample(model, particles=4000, start_index=11)
    with model:
        pm.set_data({"times": later}, coords={"time": later})
        pm.Normal("again", model["left"], 0.1)
        options = {"var_names": ["y", "left", "again"], "predictions": True, "random_seed": 1}
        mi.sample_posterior_predictive(idata, **options, **QUIET)
    assert_close(idata["predictions"]["left"], exact_mean(idata, later), 0.03)
    assert_simulates(idata["predictions"]["y"], exact_mean(idata, later), NOISE)
    assert_simulates(idata["predictions"]["again"], exact_mean(idata, later), 0.1)
    np.testing.assert_array_equal(idata["predictions_constant_data"]["time"], later)


@pytest.mark.parametrize(("error", "source"), [(1e-5, "emulator"), (0.01, "solver")])
def test_an_emulator_serves_only_if_it_agrees_with_the_solver(fitted, error, source):
    class Emulated(Dispatcher):
        def solve(self, box, arguments, count):
            _, rate, times = arguments
            return Rows([np.exp(-rate[:, None] * times) + error], np.zeros(count, bool), 0.0)

    question = Question("log_likelihood", ("y",), frozenset(), {})
    replay = Replay(fitted[0], question, read_draws(fitted[1]), lambda real: Emulated())
    assert replay.run(None, 0, Progress(False)).attributes["source"] == source


@pytest.mark.slow
def test_the_seed_fixes_predictions_on_any_cores_and_thinned_draws_keep_their_labels():
    model = solved_by(shifted)
    idata = sample(model, particles=500).isel(draw=slice(0, None, 10), missing_dims="ignore")
    drawn = [
        mi.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False, cores=cores)[
            "posterior_predictive"
        ]["y"].copy()
        for cores in (2, 1)
    ]
    assert drawn[0].equals(drawn[1]) and drawn[0]["draw"].values.tolist() == [*range(0, 1000, 10)]


def test_a_solver_that_changed_between_calls_is_not_recalled():
    offset = [0.0]
    model = solved_by(lambda index, x: shifted(index, x) + offset[0])
    idata = sample(model, particles=500)
    for offset[0] in (0.0, 1.0):
        mi.compute_log_likelihood(idata, model, index=6, **QUIET)
        exact = stats.norm.logpdf(1, idata["posterior"]["x"] + 4.0**-6 + offset[0], 0.5)
        np.testing.assert_allclose(idata["log_likelihood"]["y"], exact)


def test_failures_and_a_solver_that_does_not_converge_are_reported():
    def fussy(index, x):
        if x > 1.5:
            raise mi.SolverFailure
        return shifted(index, x)

    idata = sample(Conjugate().model(), particles=1000, draws=100)
    with pytest.warns(mi.SolverFailureWarning, match="of 400 draws"):
        mi.sample_posterior_predictive(idata, solved_by(fussy), **QUIET)
    drawn = idata["posterior_predictive"]["y"]
    np.testing.assert_array_equal(np.isnan(drawn), idata["posterior"]["x"] > 1.5)
    with pytest.warns(mi.BiasWarning, match="may still be off"):
        mi.compute_log_likelihood(idata, solved_by(lambda i, x: x + (-1) ** i), **QUIET)


def test_transforms_imputed_data_and_a_likelihood_that_solves_inside_match_pymc():
    def logp(value, x, alpha):
        return pm.logp(pm.Normal.dist(x + 4.0**-alpha), value)

    with pm.Model() as model, warnings.catch_warnings(action="ignore"):
        alpha, x = mi.Resolution("alpha", 0, finest=2), pm.HalfNormal("x")
        pm.Normal("y", x + 4.0**-alpha, observed=[0.5, np.nan, 1.5])
        pm.Poisson("n", x + 4.0**-alpha, observed=[1, 2])
        pm.CustomDist("z", x, alpha, logp=logp, observed=[0.3])
    idata = mi.compute_log_likelihood(sample(model, particles=2000, draws=25), model, **QUIET)
    assert idata["log_likelihood"].attrs["index"] == [2]
    pm.set_data({"alpha": 2}, model=model)
    theirs = pm.compute_log_likelihood(idata, model=model, extend_inferencedata=False, **quick())
    for name in ("y_observed", "n", "z"):
        np.testing.assert_allclose(idata["log_likelihood"][name], theirs[name])
    mi.sample_posterior_predictive(idata, model, var_names=["y", "n"], **QUIET)
    drawn = idata["posterior_predictive"]
    assert drawn["y"].shape == (4, 25, 3) and drawn["n"].dtype.kind == "i"


def modes_model(keep):
    """Sixteen precise readings inform modes far beyond the coarsest block of two."""
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", 1)
        k = pt.arange(1, 2**alpha + 1)
        mean = pt.sin(np.pi * SITES[:, None] * k) / k**2.0 @ pm.Normal("xi", shape=2**alpha)
        pm.Normal("y", pm.Deterministic("mean", mean) if keep else mean, 0.05, observed=HEIGHTS)
    return model


SITES = np.linspace(0.05, 0.95, 16)
DESIGN = np.sin(np.pi * np.outer(SITES, np.arange(1, 4097))) / np.arange(1, 4097) ** 2.0
HEIGHTS = DESIGN[:, :4] @ [1.0, -1, 1.5, -1.5] + np.random.default_rng(0).normal(0, 0.05, 16)


@pytest.mark.parametrize(("keep", "source"), [(True, "posterior"), (False, "solver")])
def test_a_growing_variable_predicts_with_all_its_modes(keep, source):
    model = modes_model(keep)
    idata = sample(model, particles=20_000, start_index=3, idata_kwargs={"log_likelihood": True})
    mi.sample_posterior_predictive(idata, model, random_seed=1, **QUIET)
    assert idata["posterior_predictive"].attrs["source"] == source
    prior = DESIGN @ DESIGN.T
    gain = prior @ np.linalg.inv(prior + 0.05**2 * np.eye(16))
    mean, variance = gain @ HEIGHTS, np.diag(prior - gain @ prior)
    assert_simulates(idata["posterior_predictive"]["y"], mean, np.sqrt(variance + 0.05**2))
    expected = stats.norm.logpdf(HEIGHTS, mean, 0.05) - variance / (2 * 0.05**2)
    found = idata["log_likelihood"]["y"].mean(["chain", "draw"])
    np.testing.assert_allclose(found, expected, atol=0.08)


def test_what_cannot_be_answered_is_refused(fitted):
    model, idata, _ = fitted
    for message, options in [("'rate'", {"var_names": "rate"}), ("between", {"index": -1})]:
        with pytest.raises(ValueError, match=message):
            mi.compute_log_likelihood(idata, model, **options)
    with pytest.raises(ValueError, match=r"no draws of \['x'\]"):
        mi.sample_posterior_predictive(idata, Conjugate().model())
    with pytest.raises(ValueError, match=r"add \['xi'\] to `var_names`"):
        sample(Series().model(), var_names=["first"], idata_kwargs={"log_likelihood": True})
    with pytest.raises(ValueError, match="only the coarsest block"):
        sample(Series().model(), idata_kwargs={"log_prior": True})


def test_a_growing_variable_is_not_completed_from_other_data():
    idata = sample(Series().model(), particles=1000)
    with pytest.raises(ValueError, match=r"\['y'\] changed since"):
        mi.sample_posterior_predictive(idata, Series(y=0.0).model())


def test_a_version_1_result_gains_the_groups():
    idata = az.from_netcdf(ROOT / "tests" / "stored" / "result_v1.nc")
    mi.compute_log_likelihood(idata, Conjugate().model(), **QUIET)
    exact = stats.norm.logpdf(1, idata["posterior"]["x"], 0.5)
    np.testing.assert_allclose(idata["log_likelihood"]["y"], exact, atol=0.05)


@pytest.mark.parametrize("name", ["sample_posterior_predictive", "compute_log_likelihood"])
def test_pymcs_own_function_warns_once_until_the_resolution_is_set(name):
    model, function = solved_by(shifted), getattr(pm, name)
    idata = sample(model, particles=500, draws=5)
    for _ in range(2):
        with pytest.warns(mi.ResolutionWarning, match=f"pymc_mismc.{name}") as caught:
            function(idata.copy(), model=model, **quick())
        assert [w.filename for w in caught if w.category is mi.ResolutionWarning] == [__file__]
    pm.set_data({"alpha": 0}, model=model)
    function(idata.copy(), model=model, **quick())


def test_pymcs_own_draws_get_no_warning():
    with solved_by(shifted):
        options = {"draws": 5, "tune": 5, "chains": 1, "compute_convergence_checks": False}
        trace = pm.sample(**options, **quick(), idata_kwargs={"log_likelihood": True})
        assert "posterior_predictive" in pm.sample_posterior_predictive(trace, **quick())
