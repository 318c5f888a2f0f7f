"""Which rows are left out together, and what a fit then misses."""

import numpy as np
import pytest

from pymc_mismc._emulation.basis import bumps
from pymc_mismc._emulation.leaving_out import left_out, points_of

DRAWS = np.random.default_rng(0).normal(size=(12, 2))


@pytest.mark.parametrize("conditions", [[[1], [2]], [[0, 1], [0, 2], [5, 1], [5, 2], [5, 3]]])
def test_calls_that_differ_only_in_conditions_share_a_point(conditions):
    owners = np.arange(len(DRAWS)).repeat(len(conditions))
    points = points_of(np.hstack([DRAWS[owners], np.tile(conditions, (len(DRAWS), 1))]))
    np.testing.assert_array_equal(points[:, None] == points, owners[:, None] == owners)


@pytest.mark.parametrize(
    "inputs",
    [
        DRAWS,
        np.vstack([draw + 0.01 * np.vstack([np.eye(2), -np.eye(2)]) for draw in DRAWS]),
        np.column_stack([DRAWS[:, 0], DRAWS[:3, 1].repeat(4), np.tile([1, 2, 3, 4], 3)]),
        np.column_stack([np.ones(12), np.tile([1, 2, 3, 4], 3)]),
    ],
    ids=["draws", "differences", "subjects with doses", "no parameter varies"],
)
def test_other_calls_stand_alone(inputs):
    assert len(np.unique(points_of(inputs))) == len(inputs)


@pytest.mark.parametrize("calls", [1, 3])
def test_the_misses_are_those_of_fitting_again(calls):
    kernel, points = bumps(DRAWS, DRAWS) + 0.01 * np.eye(12), np.arange(12) // calls
    values = np.sin(DRAWS)
    misses = left_out(np.linalg.inv(kernel), values, points)
    for point in np.unique(points):
        own, rest = points == point, points != point
        fitted = kernel[own][:, rest] @ np.linalg.solve(kernel[rest][:, rest], values[rest])
        np.testing.assert_allclose(misses[own], values[own] - fitted, atol=1e-10)
