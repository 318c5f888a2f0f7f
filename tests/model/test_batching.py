"""Batched programs against PyTensor's own evaluation, one particle at a time."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest

from pymc_mismc._model.batching.lowering import Lowerer
from pymc_mismc._model.batching.program import Program, Run, spread
from pymc_mismc._model.graphs import simplify

MATRIX = np.random.default_rng(0).normal(size=(3, 3))
LOWER = np.tril(MATRIX) + 4 * np.eye(3)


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
}


@pytest.mark.parametrize("name", GRAPHS)
def test_a_batch_equals_its_particles(name):
    v, m = pt.dvector("v"), pt.dmatrix("m")
    graph = GRAPHS[name](v, m)
    rng = np.random.default_rng(1)
    vs, ms = rng.normal(size=(5, 3)), rng.normal(size=(5, 3, 3))
    single = pytensor.function([v, m], graph, mode="FAST_COMPILE", on_unused_input="ignore")
    expected = [single(*point) for point in zip(vs, ms, strict=True)]
    for outputs in ([graph], simplify([graph])):
        program = Program({v: True, m: True}, outputs, Lowerer({"mode": "FAST_COMPILE"}))
        (batch,) = spread(program(Run(5), [vs, ms]), program.batched, 5)
        np.testing.assert_allclose(batch, expected, rtol=1e-6)
