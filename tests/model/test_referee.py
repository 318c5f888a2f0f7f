"""Rules that are broken on purpose: the comparison finds them, and PyTensor takes over."""

import logging

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert
from scipy import stats

import pymc_mismc as mi
from pymc_mismc._core.errors import GraphWarning
from pymc_mismc._model.batching import lowering
from pymc_mismc._model.evaluation.target import ModelTarget
from tests.support import Conjugate, assert_same_numbers, discretisation_error, sample, shifted

POINTS = np.linspace(-1.5, 1.5, 7)[:, None]


def wrong_axis(x):
    return np.cumsum(x, axis=0)


def no_particle_axis(x):
    return np.cumsum(x[0])


def raising(x):
    raise IndexError


@pytest.fixture
def break_cumsum(monkeypatch):
    def install(function=wrong_axis):
        monkeypatch.setitem(lowering.RULES, "CumOp", lambda op, node, batched: function)

    return install


def identity_by_cumsum(x):
    return pt.cumsum(x * np.array([0.25, 0.75]))[-1]


def in_a_loop(x):
    return pytensor.scan(identity_by_cumsum, outputs_info=x, n_steps=2, return_updates=False)[-1]


def in_a_branch(x):
    return pytensor.ifelse(x < 9, identity_by_cumsum(x), x + 1)


def assert_is_conjugate(target):
    x = POINTS[:, 0]
    found = target.evaluate((1,), POINTS).log_likelihood
    np.testing.assert_allclose(found, stats.norm.logpdf(1, x + 0.25, 0.5))


@pytest.mark.parametrize(
    ("fault", "identity"),
    [
        (wrong_axis, identity_by_cumsum),
        (no_particle_axis, identity_by_cumsum),
        (raising, identity_by_cumsum),
        (wrong_axis, in_a_loop),
        (wrong_axis, in_a_branch),
    ],
)
def test_a_broken_rule_is_overruled_here_and_on_workers(break_cumsum, fault, identity):
    break_cumsum(fault)
    model = Conjugate().model(lambda alpha, x: identity(x) + discretisation_error(alpha))
    with pytest.warns(GraphWarning, match="(?i)cum"):
        target = ModelTarget(model)
    assert_is_conjugate(cloudpickle.loads(cloudpickle.dumps(target)))
    assert_is_conjugate(target)


def test_priors_quantities_and_gradients_are_compared(break_cumsum):
    break_cumsum()
    with Conjugate().model(lambda a, x: identity_by_cumsum(x) + discretisation_error(a)) as model:
        pm.Laplace("v", identity_by_cumsum(2 * model["x"]), 1)
        pm.Deterministic("triple", identity_by_cumsum(3 * model["x"]))
    points = np.hstack([POINTS, POINTS + 0.1])
    x, v = points.T
    with pytest.warns(GraphWarning):
        target = ModelTarget(model, ["triple"])
    prior = stats.norm.logpdf(x) + stats.laplace.logpdf(v, 2 * x)
    np.testing.assert_allclose(target.log_prior((1,), points), prior)
    np.testing.assert_allclose(target.complete((1,), points, np.empty((7, 0)))[0][:, 0], 3 * x)
    with pytest.warns(GraphWarning):
        assert target.differentiable()
    side = np.sign(v - 2 * x)
    slopes = np.stack([4 * (0.75 - x) - x + 2 * side, -side], axis=1)
    np.testing.assert_allclose(target.gradient((1,), points)[1], slopes)


def test_the_fallback_gives_the_right_posterior_on_any_cores_and_on_every_call(break_cumsum):
    break_cumsum()
    model = Conjugate().model(lambda a, x: identity_by_cumsum(x) + discretisation_error(a))
    results = []
    for cores in (1, 1, 2):
        with pytest.warns(GraphWarning):
            results.append(sample(model, particles=1500, cores=cores))
        assert_same_numbers(results[0], results[-1])
    Conjugate().check(results[0])


def test_each_call_is_compared_on_its_own_data(break_cumsum):
    break_cumsum(lambda x: abs(np.cumsum(x, axis=1)))
    with Conjugate().model() as model:
        pm.Deterministic("sums", pt.cumsum(model["x"] ** 2 * pm.Data("weights", np.ones(2))))
    ModelTarget(model)
    pm.set_data({"weights": -np.ones(2)}, model=model)
    with pytest.warns(GraphWarning):
        target = ModelTarget(model, ["sums"])
    found, _ = target.complete((0,), POINTS, np.empty((7, 0)))
    np.testing.assert_allclose(found, POINTS**2 * [-1, -2])


@pytest.mark.parametrize("guessable", [True, False])
def test_what_follows_a_solver_is_compared_without_a_solve(break_cumsum, guessable):
    break_cumsum()
    calls = []

    @mi.resolution_op(signature="()->(n)")
    def solve(index, x):
        calls.append(x)
        return np.full(8, shifted(index, x) / 8)

    def mean(alpha, x):
        parts = solve(alpha, x)
        return pt.cumsum(parts if guessable else parts.reshape((2, 4)).sum(0))[-1]

    with pytest.warns(GraphWarning) as caught:
        target = ModelTarget(Conjugate().model(mean))
        # Where no stand-in fits the graph, the first real outputs serve.
        assert not calls and len(caught) == guessable
        assert_is_conjugate(target)
    assert len(calls) == len(POINTS)


def test_a_solver_after_a_mask_gets_each_particles_own_entries():
    @mi.resolution_op(signature="(n)->()")
    def solve(index, entries):
        if not len(entries):
            raise mi.SolverFailure
        return float(len(entries))

    def mean(alpha, x):
        entries = x + np.arange(-1.0, 2)
        return solve(alpha, entries[entries > 0])

    found = ModelTarget(Conjugate().model(mean)).evaluate((0,), POINTS).log_likelihood
    np.testing.assert_allclose(found, stats.norm.logpdf(1, [-np.inf] * 2 + [1, 1, 2, 2, 3], 0.5))


def test_only_the_branch_taken_runs_in_values_and_in_gradients():
    def mean(alpha, x):
        root = pt.sqrt(Assert("the wrong branch ran")(x, x > 0))
        return pytensor.ifelse(x > 0, root, x) + discretisation_error(alpha)

    target, x = ModelTarget(Conjugate().model(mean)), POINTS[:, 0]
    root = np.sqrt(np.where(x > 0, x, 1))
    value, slope = np.where(x > 0, root, x) + 1, np.where(x > 0, 0.5 / root, 1)
    found = target.evaluate((0,), POINTS).log_likelihood
    np.testing.assert_allclose(found, stats.norm.logpdf(1, value, 0.5))
    gradient = target.gradient((0,), POINTS)[1][:, 0]
    np.testing.assert_allclose(gradient, 4 * (1 - value) * slope - x, atol=1e-12)


def test_two_choices_on_one_condition_share_their_solve():
    calls = []
    solve = mi.resolution_op(lambda index, x: calls.append(x) or x, signature="()->()")

    def mean(alpha, x):
        solved, right = solve(alpha, x), x > 0
        return pytensor.ifelse(right, solved, x) + pytensor.ifelse(right, solved**2, x)

    target = ModelTarget(Conjugate().model(mean))
    target.evaluate((0,), POINTS)
    assert calls == [0.5, 1.0, 1.5] and not target.differentiable()


def test_a_slow_op_is_named_and_a_gaussian_process_has_none(caplog):
    with Conjugate().model() as model:
        kernel = pm.gp.cov.ExpQuad(1, pm.Gamma("scale", 4, 4))
        pm.Normal("z", pm.gp.Latent(cov_func=kernel).prior("f", POINTS), observed=POINTS[:, 0])
    with caplog.at_level(logging.INFO):
        assert ModelTarget(model).differentiable() and not caplog.text
        with model:
            pm.Deterministic("spectrum", pt.linalg.eigh(kernel(POINTS))[0])
        ModelTarget(model)
    assert "one particle at a time" in caplog.text and "Eigh" in caplog.text
