"""Batched programs against PyTensor's own evaluation, one particle at a time."""

import numpy as np
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pytensor.tensor import fft

from pymc_mismc._model.batching.branches import with_lazy_branches
from pymc_mismc._model.batching.lowering import Lowerer
from pymc_mismc._model.batching.program import Program, Run, spread
from pymc_mismc._model.batching.referee import Comparison, Referee
from pymc_mismc._model.extraction.graphs import simplify

MATRIX = np.random.default_rng(0).normal(size=(3, 3))
LOWER = np.tril(MATRIX) + 4 * np.eye(3)
SPARSE = pytensor.sparse.as_sparse_variable(scipy.sparse.csr_matrix(LOWER))


def scan(step, **arguments):
    return pytensor.scan(step, return_updates=False, **arguments)


def recurrence(v, m):
    return scan(
        lambda row, a, c: pt.tanh(a * c + row), sequences=m, outputs_info=v, non_sequences=v[0]
    )


GRAPHS = {
    "elementwise": lambda v, m: pt.switch(v > 0, pt.softplus(m), pt.clip(v, -0.5, 0)) + pt.erf(m),
    "bools": lambda v, m: pt.log((v > 0) + pt.as_tensor(np.int8(2))) + (v > 0).sum(),
    "reductions": lambda v, m: (
        m.sum(0) + m.prod(1) + m.max() + m.min(-1) + m.var() + (m > 0).all(0)
    ),
    "transpose": lambda v, m: (m.T[None] * v[:, None, None])[:, :1].squeeze(1),
    "slices": lambda v, m: m[::-1, 1:][0] + v[-1] + m[1, :2],
    "fancy": lambda v, m: m[[0, 2, 2], [1, 1, 0]] + v[[2, 0, 0]] + m[:, [0]].T,
    "mask": lambda v, m: m[MATRIX > 0],
    "random index": lambda v, m: m[pt.argmax(v)] + pt.sort(v),
    "set": lambda v, m: m[1:, 0].set(v[0])[0].inc(v) + pt.zeros((3, 3))[1].set(v),
    "repeated increments": lambda v, m: m[[0, 0, 2]].inc(v) + v[[1, 1]].inc(m[0, :2]),
    "join": lambda v, m: pt.concatenate([m, v[None], MATRIX], 0) * pt.stack([v[0], 1.0, m[1, 1]]),
    "split": lambda v, m: pt.split(m, [1, 2], n_splits=2, axis=1)[1],
    "reshape": lambda v, m: m.T.reshape((-1,))[2:8].reshape((2, 3)) + pt.full((2, 3), v[0]),
    "products": lambda v, m: (
        m @ v + MATRIX @ v + v @ MATRIX + v @ v + (m @ m.T)[0] + (MATRIX @ m)[1]
    ),
    "stacked products": lambda v, m: pt.stack([m, m.T]) @ MATRIX + MATRIX @ pt.stack([m, 2 * m]),
    "softmax": lambda v, m: pt.special.softmax(m, axis=0) + pt.logsumexp(m, axis=1) + m.cumsum(1),
    "cholesky": lambda v, m: (
        pt.linalg.cholesky(m @ m.T + pt.eye(3)) * pt.linalg.det(m) + pt.diag(m)
    ),
    "fixed triangle": lambda v, m: (
        pt.linalg.solve_triangular(LOWER, m, lower=True) + pt.linalg.solve_triangular(LOWER.T, v)
    ),
    "random triangle": lambda v, m: (
        pt.linalg.solve_triangular(m + 9 * pt.eye(3), v, lower=True)
        + pt.linalg.solve_triangular(m + 9 * pt.eye(3), MATRIX)
    ),
    "solve": lambda v, m: pt.linalg.solve(m + 9 * pt.eye(3), v),
    "einsum": lambda v, m: pt.einsum("ij,j,kj->ik", m, v, m),
    "ifelse": lambda v, m: pytensor.ifelse(v[0] > 0, m, -m),
    "scan": recurrence,
    "scan gradient": lambda v, m: pt.grad(recurrence(v, m).sum(), m),
    "scan with taps": lambda v, m: scan(
        lambda a, b: a - b * m[0, 0], outputs_info={"initial": v[:2], "taps": [-2, -1]}, n_steps=5
    ),
    "map": lambda v, m: scan(lambda row: row @ v, sequences=m),
    "fixed scan": lambda v, m: (
        v * scan(lambda a: a * 1.5, outputs_info=pt.ones((), "float64"), n_steps=3)
    ),
    "crossed clip": lambda v, m: pt.clip(m, v, v[::-1]),
    "bitwise reduction": lambda v, m: pt.all((9 * m).astype("int64"), axis=0),
    "interp": lambda v, m: pt.interp(v, np.arange(-1.0, 2), m[0]) + pt.interp(v, m[0].sort(), m[1]),
    "search with ties": lambda v, m: sum(
        pt.searchsorted(pt.sort(pt.round(v)), pt.round(m), side) for side in ("left", "right")
    ),
    "other solves": lambda v, m: (
        pt.linalg.solve(m + m.T, v, assume_a="sym")
        + pt.linalg.solve(m @ m.T + pt.eye(3), MATRIX, assume_a="pos")
        + pt.linalg.solve(MATRIX, m)
        + pt.linalg.cho_solve((m + 9 * pt.eye(3), True), v)
    ),
    "fourier": lambda v, m: fft.irfft(fft.rfft(pt.concatenate([m, m**2], 1)) ** 2),
    "sort": lambda v, m: pt.sort(m, 0) + pt.argsort(m) + pt.sort(m, None)[:3],
    "sparse products": lambda v, m: (
        pytensor.sparse.structured_dot(SPARSE, m) + pytensor.sparse.dot(m, SPARSE)
    ),
    "stacked diagonals": lambda v, m: pt.vectorize(pt.diag, "(n)->(n,n)")(m),
}
# These have a shape that depends on the values, or an op without a rule.
SLOW_GRAPHS = {
    "masked sum": lambda v, m: m[m > 0].sum() + pt.exp(m[v > 0]).sum(0),
    "masked mean": lambda v, m: m[m > m.min()][m[m > m.min()] >= m[m > m.min()].mean()].var(),
    "masked count": lambda v, m: m[m > 0].shape[0],
    "random slice": lambda v, m: pt.cumsum(v[: pt.argmax(v) + 1])[-1],
    "random range": lambda v, m: (v[0] ** pt.arange((m > 0).sum())).sum(),
    "unique": lambda v, m: pt.unique(pt.round(m)).sum(),
    "unequal branches": lambda v, m: pytensor.ifelse(v[0] > 0, m[m > 0], v[:1]).sum(),
    "mask in a loop": lambda v, m: scan(lambda row: row[row > 0].sum(), sequences=m),
    "eigenvalues": lambda v, m: pt.linalg.eigh(m + m.T)[0],
}
LOWERER = Lowerer({"mode": "FAST_COMPILE"})


def batch(graph, inputs, values):
    """The graph's values, which the comparison with PyTensor must find no fault with."""
    program = Program(dict.fromkeys(inputs, True), with_lazy_branches([graph]), LOWERER)
    referee, count = Referee(), len(values[0])
    comparison = Comparison(referee)
    program(Run(count, supervisor=comparison), values)
    assert not [str(step.node.op) for step in referee.overruled | comparison.unanswered]
    return spread(program(Run(count), values), program.batched, count)[0], program


@pytest.mark.parametrize("name", GRAPHS | SLOW_GRAPHS)
def test_a_batch_equals_its_particles(name):
    v, m = pt.dvector("v"), pt.dmatrix("m")
    rng = np.random.default_rng(1)
    vs, ms = rng.normal(size=(5, 3)), rng.normal(size=(5, 3, 3))
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        graph = (GRAPHS | SLOW_GRAPHS)[name](v, m)
        single = pytensor.function([v, m], graph, on_unused_input="ignore")
        expected = [single(*point) for point in zip(vs, ms, strict=True)]
    for version in (graph, *simplify([graph])):
        found, program = batch(version, [v, m], [vs, ms])
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-12)
    assert name in SLOW_GRAPHS or not program.slow_ops


def test_where_the_backends_disagree_the_default_one_counts():
    m = pt.dmatrix("m")
    graphs = [pt.cumsum(m[0] > 0) * 1.5, pt.cumsum(m > 0, axis=1)]
    ms = np.random.default_rng(1).normal(size=(8, 3, 3))
    expected = zip(*map(pytensor.function([m], graphs), ms), strict=True)
    for graph, rows in zip(graphs, expected, strict=True):
        np.testing.assert_array_equal(batch(graph, [m], [ms])[0], rows)


@pytest.mark.parametrize(
    "function", [pt.linalg.inv, pt.linalg.cholesky, lambda m: pt.linalg.solve(m, MATRIX)]
)
def test_a_singular_matrix_spoils_only_its_own_particle(function):
    m = pt.dmatrix("m")
    ms = np.stack([np.eye(3), np.eye(3), np.zeros((3, 3)), np.eye(3), np.eye(3)])
    program = Program({m: True}, [function(m)], LOWERER)
    (found,) = program(Run(5), [ms])
    assert np.isfinite(found).all(axis=(1, 2)).tolist() == [True, True, False, True, True]


def test_rounding_in_an_ill_conditioned_problem_is_no_disagreement():
    scale, grid = pt.dscalar("scale"), np.linspace(0, 1, 12)
    covariance = pt.exp(-(np.subtract.outer(grid, grid) ** 2) / scale) + 1e-13 * np.eye(12)
    factor = pt.linalg.cholesky(covariance)
    graph = pt.linalg.solve_triangular(factor, grid**0.5, lower=True)
    graph += pt.linalg.solve(covariance, grid**0.5)
    assert np.isfinite(batch(graph, [scale], [np.array([0.5, 1, 2, 9])])[0]).all()
