"""Seeded random graphs, over dtypes and broadcasting: values and gradients against PyTensor."""

import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile import Mode
from pytensor.link.vm import VMLinker

from pymc_mismc._model.batching.branches import with_lazy_branches
from pymc_mismc._model.batching.lowering import Lowerer
from pymc_mismc._model.batching.program import Program, Run, spread
from pymc_mismc._model.batching.referee import Comparison, Referee
from pymc_mismc._model.extraction.graphs import simplify

PYTHON = Mode(VMLinker(use_cloop=False, c_thunks=False), None)
DTYPES = ["float64", "float64", "float32", "int64", "int32", "int8", "bool"]
SHAPES = [(), (1,), (3,), (1, 3), (3, 1), (3, 3), (2, 1, 3), (2, 3, 3)]


def real(x):
    return x if x.dtype.startswith("float") else x.astype("float64")


def number(x):
    """PyTensor's backends disagree on some arithmetic with bools and small integers."""
    return x.astype("int64") if x.dtype in ("bool", "int8") else x


def vector(x):
    flat = pt.concatenate([x.ravel()] * 3)
    return pt.specify_shape(flat[:3], 3)


def matrix(x):
    return pt.specify_shape(pt.concatenate([x.ravel()] * 9)[:9].reshape((3, 3)), (3, 3))


def definite(x):
    root = pt.tanh(matrix(x).astype("float64"))
    return root @ root.T + np.eye(3)


def position(x):
    return pt.argmax(vector(number(x)))


# Each takes two tensors whose shapes broadcast, and an axis that is 0 or -1.
OPS = [
    lambda a, b, axis: a + b,
    lambda a, b, axis: a * b,
    lambda a, b, axis: number(a) - b,
    lambda a, b, axis: a / (1 + real(b) ** 2),
    lambda a, b, axis: number(a) // 2 + number(b) % 3,
    lambda a, b, axis: pt.maximum(a, b),
    lambda a, b, axis: pt.clip(real(a), real(b), 0.25),
    lambda a, b, axis: pt.switch(a > 0.1, a, b),
    lambda a, b, axis: (a > 0.1) ^ (b < 0.1),
    lambda a, b, axis: pt.softplus(real(a)) + pt.sigmoid(real(b)),
    lambda a, b, axis: pt.gammaln(2 + pt.sin(real(a))) * pt.erfc(real(b)),
    lambda a, b, axis: pt.log1mexp(-0.1 - abs(real(a))),
    lambda a, b, axis: (real(a) * 2.3).astype("int32"),
    lambda a, b, axis: pt.atleast_1d(a).sum(axis, keepdims=True),
    lambda a, b, axis: pt.atleast_1d(pt.cos(real(a)) + 2).prod(axis, keepdims=True),
    lambda a, b, axis: a.max() + real(b).mean(),
    lambda a, b, axis: pt.atleast_1d(a > 0.1).any(axis, keepdims=True),
    lambda a, b, axis: pt.cumsum(pt.atleast_1d(a.astype("float64")), axis),
    lambda a, b, axis: pt.special.softmax(pt.atleast_1d(real(a)), axis=axis),
    lambda a, b, axis: pt.logsumexp(pt.atleast_1d(real(a)), axis=axis, keepdims=True),
    lambda a, b, axis: pt.sort(matrix(real(a)), axis),
    lambda a, b, axis: pt.argmax(matrix(number(a)), axis),
    lambda a, b, axis: matrix(a).T[::-1],
    lambda a, b, axis: matrix(a)[[2, 0, 0]][:, [1, 1, axis]],
    lambda a, b, axis: matrix(a)[position(b)],
    lambda a, b, axis: vector(a)[pt.argmax(matrix(number(b)), axis)],
    lambda a, b, axis: matrix(real(a))[1:, axis].set(b.max()),
    lambda a, b, axis: matrix(real(a))[[0, 0, 2]].inc(vector(b)),
    lambda a, b, axis: matrix(real(a))[position(a), 1:].inc(b.sum()),
    lambda a, b, axis: pt.stack([vector(a), vector(b), vector(a)], axis),
    lambda a, b, axis: matrix(real(a)) @ vector(real(b)),
    lambda a, b, axis: pt.stack([matrix(real(a)), matrix(real(b))]) @ matrix(real(b)),
    lambda a, b, axis: pt.diag(vector(real(a))) + pt.diag(matrix(b)),
    lambda a, b, axis: pt.linalg.cholesky(definite(a), lower=bool(axis)),
    lambda a, b, axis: pt.linalg.solve(definite(a), matrix(real(b)), assume_a=["gen", "pos"][axis]),
    lambda a, b, axis: pt.linalg.solve_triangular(definite(a), vector(real(b)), lower=bool(axis)),
    lambda a, b, axis: pt.linalg.inv(definite(a)) * pt.linalg.det(definite(b)),
    lambda a, b, axis: vector(real(a))[vector(b) > 0.1].sum(),
    lambda a, b, axis: pytensor.ifelse(b.sum() > 0.1, pt.sin(real(a)), pt.cos(real(a))),
    lambda a, b, axis: pytensor.scan(
        lambda row, state: pt.tanh(state + row),
        sequences=matrix(a).astype("float64"),
        outputs_info=vector(b).astype("float64"),
        go_backwards=bool(axis),
        return_updates=False,
        mode=PYTHON,
    ),
]


def random_problem(seed, count):
    """Inputs, whether each is batched, their values, and graphs that are built on them."""
    rng = np.random.default_rng(seed)
    batched, values = {}, []
    for n in range(4):
        shape = SHAPES[rng.integers(len(SHAPES))]
        dtype = DTYPES[rng.integers(len(DTYPES))] if n else "float64"
        static = [None if size > 1 and rng.random() < 0.3 else size for size in shape]
        flag = not n or rng.random() < 0.6
        batched[pt.tensor(dtype=dtype, shape=static)] = flag
        drawn = 2 * rng.normal(size=(count,) * flag + shape)
        values.append(np.asarray(drawn > 0 if dtype == "bool" else drawn, dtype))
    pool = list(batched)
    # Seeds take the ops in turn for their first node, so that none is left out.
    for choice in [seed % len(OPS), *rng.integers(len(OPS), size=3)]:
        a, b = (pool[n] for n in rng.integers(len(pool), size=2))
        pool.append(OPS[choice](pool[0] if len(pool) == 4 else a, b, -int(rng.integers(2))))
    return batched, values, pool[4:]


def gradients(graphs, inputs):
    cost = sum(pt.sin(graph.astype("float64")).sum() for graph in graphs)
    real_inputs = [variable for variable in inputs if variable.dtype.startswith("float")]
    return pt.grad(cost, real_inputs, disconnected_inputs="ignore")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(OPS)))
def test_values_and_gradients_equal_those_of_pytensor(seed):
    count = 3  # as long as most axes, so that a misplaced particle axis raises no error
    batched, values, graphs = random_problem(seed, count)
    theirs = [*graphs, *gradients(graphs, batched)]
    with pytensor.config.change_flags(cxx=""):
        single = pytensor.function(
            list(batched), theirs, mode=PYTHON, on_unused_input="ignore", accept_inplace=True
        )
        points = zip(*spread(values, tuple(batched.values()), count), strict=True)
        expected = list(zip(*(single(*map(np.array, point)) for point in points), strict=True))
    lazy = with_lazy_branches(graphs)
    ours = [*lazy, *gradients(lazy, batched)]
    rough = any(variable.dtype == "float32" for variable in (*batched, *graphs))
    tolerance = 1e-3 if rough else 1e-7
    program = Program(batched, ours, Lowerer({"mode": PYTHON}))
    simplified = Program(batched, with_lazy_branches(simplify(graphs)), Lowerer({"mode": PYTHON}))
    comparison = Comparison(Referee())
    for candidate, supervisor in [
        (program, None),
        (simplified, None),
        (program, comparison),
    ]:
        with np.errstate(all="ignore"):
            outputs = candidate(Run(count, supervisor=supervisor), values)
        found = spread(outputs, candidate.batched, count)
        for batch, rows, graph in zip(found, expected, theirs, strict=False):
            assert batch.shape == np.shape(rows) and batch.dtype == graph.dtype
            np.testing.assert_allclose(batch, rows, tolerance, tolerance)
    assert not comparison.referee.overruled and not comparison.unanswered
