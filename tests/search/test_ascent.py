"""The optimiser reaches the top of a curved ridge, however it knows the curvature."""

import numpy as np
import pymc as pm
import pytest

import pymc_mismc as mi
from pymc_mismc._emulation.sites import Ops
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._pilot.climbs import Climbs
from pymc_mismc._pilot.state import Pilot
from pymc_mismc._search.ascent import ascend
from pymc_mismc._search.budget import Budget
from pymc_mismc._search.context import Search

STARTS = np.array([[-1.5, 1.0], [2.0, -2.0]])


def by_secants(search):
    return ascend(search, STARTS, [search.prior], 100)[1]


def by_tangents(search):
    pilot = Pilot(search.target, Budget(), search.rng)
    climbs = Climbs(pilot, (0,), Ops({}, (), np.zeros(2, bool), 1, 2), [])
    climbs.climb(STARTS, search.log_posteriors(STARTS), climbs.solve(STARTS))
    return climbs.ends


@pytest.mark.parametrize("climb", [by_secants, by_tangents])
def test_every_start_reaches_the_peak(climb):
    valley = mi.resolution_op(
        lambda i, x: np.array([x[0], 3 * (x[1] - x[0] ** 2)]), signature="(2)->(2)"
    )
    with pm.Model() as model:
        outputs = valley(mi.Resolution("alpha", 0), pm.Normal("x", shape=2))
        pm.Normal("y", outputs, 0.2, observed=[0, 0])
    search = Search(np.random.default_rng(0), ModelTarget(model), (0,))
    top = search.log_posteriors(np.zeros((1, 2)))[0]
    assert search.log_posteriors(STARTS).max() < top - 100
    assert len(log_posteriors := climb(search)) and np.allclose(log_posteriors, top, atol=0.3)
