"""Jacobians, the boxes that carry derivatives, and broadcasting over subjects."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._model.solvers.ops import solver_box, with_stand_in_vjp
from tests.support import assert_agrees, sample, shifted

both_kinds = pytest.mark.parametrize("vectorized", [False, True])
TIMES = np.array([0.5, 1.0, 2.0])


def evaluate(inputs, outputs, *values):
    return pytensor.function(inputs, outputs, mode="FAST_COMPILE")(*values)


def decay(index, size, rate):
    return np.asarray(size)[..., None] * np.exp(-np.multiply.outer(rate, TIMES)) + 4.0**-index


def decay_jacobian(index, size, rate):
    curve = np.exp(-np.multiply.outer(rate, TIMES))
    return curve, -np.asarray(size)[..., None] * TIMES * curve


def decay_op(**options):
    return mi.resolution_op(decay, signature="(),()->(n)", **{"jacobian": decay_jacobian} | options)


@both_kinds
def test_a_jacobian_gives_the_gradient_and_a_box_of_blocks(vectorized):
    def jacobian(index, x, s):
        diagonal = 2 * index * x[..., None] * np.eye(2)
        return (diagonal, 0 * x), (np.multiply.outer(s, np.ones(2)), x.sum(axis=-1))

    solve = mi.resolution_op(
        lambda index, x, s: (index * x**2, s * x.sum(axis=-1)),
        signature="(d),()->(d),()",
        vectorized=vectorized,
        jacobian=jacobian,
    )
    x, s = pt.dvector(), pt.dscalar()
    squares, product = solve(2, x, s)
    dx, ds = evaluate([x, s], pt.grad(squares[1] + 10 * product, [x, s]), [1.0, 2.0], 5.0)
    assert dx.tolist() == [50, 58] and ds == 30
    box = cloudpickle.loads(cloudpickle.dumps(solver_box(product.owner, (False, True, False))))
    arguments = [np.array(2), np.array([[1.0, 2.0]] * 3), np.array(5.0)]
    blocks = box.jacobian(arguments, 3).outputs
    assert [block.shape for block in blocks] == [(3, 2, 2), (3, 2), (3, 2), (3,)]
    assert box.vjp([*arguments, np.ones((3, 2)), np.ones(3)], 3).outputs[0][2].tolist() == [9, 13]
    boxes = (box, box.vjp, box.jacobian)
    assert [b.role for b in boxes] == ["solve", "vjp", "jacobian"]
    assert [b.emulate for b in boxes] == [not vectorized, False, False]
    assert len({b.solver_id for b in boxes}) == 1


@pytest.mark.parametrize(
    ("signature", "result", "shapes"),
    [
        ("(d)->(n)", np.ones((3, 1)), [(3, 1)]),
        ("(d)->(n)", ((np.ones((3, 1)),),), [(3, 1)]),
        ("(d)->(n)", [[1.0]], [(1, 1)]),
        ("(d)->()", [1.0], [(1,)]),
        ("(d)->(n),()", (np.ones((3, 1)), np.ones(1)), [(3, 1), (1,)]),
        ("(d)->(n),()", ((np.ones((3, 1)),), (np.ones(1),)), [(3, 1), (1,)]),
        ("(d),(d)->(n)", (np.ones((3, 1)),) * 2, [(3, 1)] * 2),
        ("(d),(d)->(n)", ((np.ones((3, 1)),) * 2,), [(3, 1)] * 2),
        ("(d)->(n)", np.ones((1, 3)), r"shape \(1, 3\).*needs \(n, 1\)"),
        ("(d),(d)->(n)", (np.ones((3, 1)), np.ones((2, 1))), r"array 1.*needs \(3, 1\)"),
        ("(d),(d)->(n),()", (np.ones((3, 1)),) * 4, r"\[output\]\[array\]"),
    ],
)
def test_the_forms_of_a_jacobian(signature, result, shapes):
    op = mi.resolution_op(shifted, signature=signature, jacobian=lambda *arguments: result)
    count = signature.partition("->")[0].count("(")
    box = solver_box(op.make_node(0, *[pt.dvector()] * count), (False, *[True] * count)).jacobian
    arguments = [np.array(0), *[np.ones((2, 1))] * count]
    if isinstance(shapes, str):
        with pytest.raises(mi.ModelError, match=shapes):
            box(arguments, 2)
    else:
        assert [block.shape[1:] for block in box(arguments, 2).outputs] == shapes


def test_a_stand_in_vjp_exists_but_cannot_be_called():
    op, x = mi.resolution_op(shifted, signature="()->()"), pt.dscalar()
    output = with_stand_in_vjp(op)(0, x)
    box, other = (solver_box(y.owner, (False, True)) for y in (output, op(0, x)))
    assert box.solver_id == other.solver_id and box.vjp is None
    with pytest.raises(mi.ModelError, match="no gradient"):
        evaluate([x], pt.grad(output, x), 1.0)
    with pytest.raises(pytensor.gradient.NullTypeGradError):
        pt.grad(op(0, x), x)


def test_emulate_is_checked():
    with pytest.raises(ValueError, match="True, False or 'auto'"):
        decay_op(emulate="yes")


@both_kinds
@pytest.mark.parametrize("shapes", [((5,), ()), ((4, 1), (5,)), ((1,), (5,))])
def test_an_op_broadcasts_like_a_gufunc_with_its_gradient(shapes, vectorized):
    rng = np.random.default_rng(0)
    values = [rng.uniform(size=shape) for shape in shapes]
    size, rate = inputs = [pt.tensor(shape=(None,) * len(shape)) for shape in shapes]
    output = decay_op(vectorized=vectorized)(1, size, rate)
    result, *gradients = evaluate(inputs, [output, *pt.grad((output**2).sum(), inputs)], *values)
    np.testing.assert_allclose(result, decay(1, *values))
    for number, gradient in enumerate(gradients):
        moved = list(values)
        moved[number] = values[number] + (step := 1e-7 * rng.normal(size=shapes[number]))
        change = (decay(1, *moved) ** 2).sum() - (result**2).sum()
        assert gradient.shape == shapes[number]
        assert (gradient * step).sum() == pytest.approx(change, rel=1e-4)


def test_leading_axes_that_do_not_broadcast_are_an_error():
    with pytest.raises(mi.ModelError, match=r"\(4,\), \(5,\).*do not broadcast"):
        decay_op()(0, np.ones(4), np.ones(5))


@both_kinds
def test_a_particle_fails_with_any_subject_and_has_the_gradient_of_pytensor(vectorized):
    def fragile(index, size, rate):
        if np.any(size > 1):
            raise mi.SolverFailure
        return decay(index, size, rate)

    options = {"signature": "(),()->(3)", "vectorized": vectorized, "jacobian": decay_jacobian}
    solve = mi.resolution_op(fragile, **options)
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", 0)
        fixed = solve(alpha, np.zeros(2), 1.0)
        curves = solve(alpha, pm.Normal("size", shape=2), pm.Normal("rate"))
        pm.Normal(
            "y", solve(alpha, 0.0, curves + fixed).sum(axis=-1) + curves, observed=np.eye(2, 3)
        )
    positions = np.random.default_rng(0).normal(size=(12, 3))
    target = ModelTarget(model)
    assert target.differentiable()
    density, gradient = target.gradient((0,), positions)
    failed = (positions[:, :2] > 1).any(axis=1)
    assert failed.any() and np.array_equal(np.isinf(density), failed)
    logp = model.compile_fn([model.logp(), model.dlogp()], mode="FAST_COMPILE")
    for row, position in enumerate(positions):
        value, slope = logp({"size": position[:2], "rate": position[2]})
        if failed[row]:
            assert not np.isfinite(value)
        else:
            np.testing.assert_allclose([density[row], *gradient[row]], [value, *slope])


def test_one_solver_serves_five_subjects():
    solve = mi.resolution_op(
        lambda index, x, slope: shifted(index, x) + slope * np.array([-1.0, 1.0]),
        signature="(),()->(n)",
    )
    data = np.linspace(-1, 1, 5)[:, None] + [-0.3, 0.3]
    with pm.Model(coords={"subject": list("abcde")}) as model:
        curves = solve(
            mi.Resolution("alpha", 1), pm.Normal("x", dims="subject"), pm.Normal("slope")
        )
        pm.Normal("y", curves, observed=data)
    idata = sample(model, particles=1500)
    means = data.sum(axis=1) / 3
    assert_agrees(idata, "x", means, coarse=means - 1 / 6)
    design = np.c_[np.repeat(np.eye(5), 2, axis=0), np.tile([-1.0, 1.0], 5)]
    log_z = stats.multivariate_normal.logpdf(data.ravel(), cov=design @ design.T + np.eye(10))
    assert_agrees(idata, "log_z", log_z, largest_error=0.05)
