import numpy as np
import pymc as pm
import pytest

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._planning.decay import FASTEST_RATE, fit_decay


def decay_of(squares, **resolution):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x") + 0.5 ** mi.Resolution("a", 0, **resolution), observed=0)
    return fit_decay(ModelTarget(model).lattice, 0, np.array(squares), 3, 1e-7, noisy=False)


def test_a_geometric_decay_is_regular():
    found = decay_of(16.0 ** -np.arange(4))
    assert found.rate == pytest.approx(4) and found.regular and not found.fading


def test_a_decay_that_belies_the_declared_rate():
    found = decay_of(4.0 ** -np.arange(4), variance_rate=4)
    assert not found.as_declared and not found.regular


def test_one_large_early_step_does_not_hide_a_stall():
    assert not decay_of([1e3, 1e-3, 1e-3]).regular


def test_a_power_of_the_index_is_fading():
    assert decay_of(np.arange(1, 8) ** -4.0).fading


def test_steps_within_rounding_have_converged():
    found = decay_of([1.0, 1e-20, 1e-18])
    assert found.regular and found.rate == FASTEST_RATE
