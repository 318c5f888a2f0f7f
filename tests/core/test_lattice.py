import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_mismc as mi
from pymc_mismc._core.lattice import box, corners, extrapolation, horizon


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(-2, 3), st.integers(0, 3)), min_size=1, max_size=4))
def test_mixed_differences_telescope(sides):
    start = tuple(low for low, _ in sides)
    finest = tuple(low + length for low, length in sides)
    indices = box(start, finest)
    values = dict(zip(indices, np.random.default_rng(0).normal(size=len(indices)), strict=True))
    differences = (corners(index, start) for index in indices)
    total = sum(signs @ [values[corner] for corner in found] for found, signs in differences)
    assert total == pytest.approx(values[finest])


def test_extrapolation_sums_a_geometric_tail():
    start, rates = (0, 0), (2.0, 1.0)
    known = box(start, (1, 1))
    beyond = [index for index in horizon(start, None, rates) if index not in known]
    values = np.array([2.0 ** -np.dot(index, rates) for index in known])
    tail = extrapolation(known, beyond, start, rates).sum(axis=0) @ values
    assert tail == pytest.approx(4 / 3 * 2 - values.sum())


def test_index_sets_hold_what_they_say():
    def members(index_set):
        return {index for index in box((1, 1), (6, 6)) if index_set.contains(index, (1, 1))}

    assert members(mi.TensorProduct((2, 3))) == set(box((1, 1), (2, 3)))
    assert members(mi.TotalDegree(1)) == {(1, 1), (2, 1), (1, 2)}
    assert members(mi.TotalDegree(2, (1, 2))) == {(1, 1), (2, 1), (3, 1), (1, 2)}


@pytest.mark.parametrize(
    "make",
    [lambda: mi.TotalDegree(-1), lambda: mi.TotalDegree(2, (1, 0)), lambda: mi.Limits(work=0)],
)
def test_bad_records_are_refused(make):
    with pytest.raises(ValueError, match="must be"):
        make()
