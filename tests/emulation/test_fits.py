"""The regression and the classifier, apart from any model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from pymc_mismc._emulation.boundary import fit_boundary
from pymc_mismc._emulation.fitting import Levels, fit_site
from pymc_mismc._emulation.focus import Focus
from pymc_mismc._emulation.kriging import Data, Variance, _Tuning, basis_for, krige, tune
from pymc_mismc._emulation.table import Solves


def waves(x):
    return np.column_stack([np.sin(x[:, 0] + x[:, 1]), np.exp(x[:, 1] / 2) - x[:, 2], x[:, 0] ** 2])


def make_data(count=150, size=3, noise=0.0):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(count, size))
    outputs = waves(inputs) + noise * rng.normal(size=(count, 3))
    return Data(inputs, outputs, np.ones(3), np.sum(inputs**2, axis=1))


def nuggets(data, settings):
    return np.exp(settings.log_nuggets) @ data.nugget_terms


def fit(data):
    settings = tune(data, tune(data, None))
    basis = basis_for(data, settings)[0]
    rows = np.arange(len(data.inputs))
    return basis, krige(basis, rows, data, nuggets(data, settings))


@pytest.mark.parametrize(("noise", "largest_miss"), [(0, 1e-3), (0.05, 0.04)])
def test_a_smooth_function_is_learnt_and_its_jitter_is_not(noise, largest_miss):
    basis, coefficients = fit(make_data(noise=noise))
    fresh = 0.7 * np.random.default_rng(1).normal(size=(200, 3))
    assert np.std(basis.predict(fresh, coefficients) - waves(fresh)) < largest_miss


def test_a_curve_that_is_fitted_to_rounding_is_not_taken_for_a_plane():
    inputs, settings = np.linspace(-1, 1, 200)[:, None], None
    data = Data(inputs, np.sin(inputs), np.ones(1), np.zeros(len(inputs)))
    for _ in range(6):
        settings = tune(data, settings)
        basis = basis_for(data, settings)[0]
        coefficients = krige(basis, np.arange(len(inputs)), data, nuggets(data, settings))
        np.testing.assert_allclose(basis.predict(inputs, coefficients), data.outputs, atol=1e-5)


def test_the_fit_has_the_gradient_of_its_predictions():
    (basis, coefficients), pulls = fit(make_data(noise=0.05)), np.array([[1.0, -2.0, 0.5]])
    point = np.array([0.3, -0.2, 0.8])
    # Wide bumps have huge coefficients, whose rounding would swamp a shorter step.
    ahead, behind = (basis.predict(point + h * np.eye(3), coefficients) for h in (0.02, -0.02))
    slope = (ahead - behind) @ pulls[0] / 0.04
    np.testing.assert_allclose(
        basis.pull_back(point[None], coefficients, pulls, np.zeros(pulls.shape[1], bool))[0],
        slope,
        atol=1e-3,
    )


@pytest.mark.slow
@pytest.mark.parametrize("size", [3, 14])
def test_tuning_follows_the_gradient_of_its_objective(size):
    data = make_data(size=size, noise=0.05)
    problem = _Tuning(data, tune(data, None))
    point = np.append([-6.0, -6.0], np.full(len(problem._first) - 2, 0.1))
    slope = approx_fprime(point, lambda x: problem._objective(x)[0], 1e-6)
    np.testing.assert_allclose(problem._objective(point)[1], slope, atol=1e-3)


def test_a_chosen_point_lowers_the_variance_beside_it():
    data = make_data(count=30, noise=0.05)
    candidates = np.array([[3, 3, 3], [3, 3, 3.01], [-3, 3, -3]]) / 1.5
    variance = Variance(fit(data)[0], candidates)
    before = variance.left.copy()
    variance.choose(0)
    assert variance.left[1] < 0.05 * before[1] and variance.left[2] > 0.3 * before[2]


def test_an_edge_is_learnt_and_scattered_failures_are_not():
    data, rng = make_data(), np.random.default_rng(2)
    basis, fresh = fit(data)[0], rng.normal(size=(2000, 3))
    edge = fit_boundary(basis, data.inputs, data.inputs @ [1, 1, 0] > 0.5)
    assert np.mean(edge.fails(fresh) != (fresh @ [1, 1, 0] > 0.5)) < 0.04
    scattered = fit_boundary(basis, data.inputs, rng.random(150) < 0.05)
    assert scattered is None or scattered.fails(fresh).mean() < 0.01


@pytest.mark.parametrize("placeholder", [False, True])
def test_outputs_that_repeat_are_a_failure_only_if_they_are_a_placeholder(placeholder):
    inputs = np.random.default_rng(0).normal(size=(120, 3))
    inputs[:20, :2] = 5.0  # the solver ignores the third input
    outputs = inputs[:, :2] @ [[1.0, 2.0], [1.0, -1.0]]
    outputs[:20] = 9.0 if placeholder else outputs[:20]
    table = [Solves("op", (0,), inputs, outputs, np.zeros(120, bool), ((2,),))]
    focus = Focus(np.zeros(2), np.zeros(2), np.ones(2), 1.0)
    site = fit_site("op", table, Levels((0,), (0,), None, None), focus, None)[0]
    assert bool(site.boundary and site.boundary.fails(inputs[:20]).any()) == placeholder


def test_tuning_leaves_a_fit_whose_bumps_have_become_a_plane():
    data = make_data(noise=0.3)
    flat = replace(tune(data, None), metric=1e-4 * np.eye(3), log_nuggets=np.array([-14.0, 5.0]))
    settings = tune(data, flat)
    basis, fresh = (
        basis_for(data, settings)[0],
        0.7 * np.random.default_rng(1).normal(size=(200, 3)),
    )
    coefficients = krige(basis, np.arange(150), data, nuggets(data, settings))
    assert np.std(basis.predict(fresh, coefficients) - waves(fresh)) < 0.2


def test_the_gradient_of_outputs_that_are_fitted_in_logs():
    basis, coefficients = fit(make_data())
    logs, point, cotangent = np.array([True, False, True]), np.array([0.3, -0.2, 0.5]), np.ones(3)

    def total(x):
        values = basis.predict(x[None], coefficients)[0]
        return np.where(logs, np.exp(values), values) @ cotangent

    gradient = basis.pull_back(point[None], coefficients, cotangent[None], logs)[0]
    np.testing.assert_allclose(gradient, approx_fprime(point, total, 1e-4), atol=2e-3)


@pytest.mark.slow
def test_a_ridge_function_of_many_inputs_is_learnt_along_its_directions():
    rng = np.random.default_rng(0)
    mixing = np.linalg.qr(rng.normal(size=(40, 2)))[0]
    inputs, fresh = rng.normal(size=(2, 400, 40))
    outputs, truth = (x @ mixing + 0.3 * np.sin(2 * x @ mixing) for x in (inputs, fresh))
    data = Data(inputs, outputs, np.ones(2), np.zeros(400))
    plain, informed = (
        np.std(basis.predict(fresh, coefficients) - truth)
        for basis, coefficients in map(fit, (data, replace(data, slopes=mixing)))
    )
    assert informed < 0.05 * plain
