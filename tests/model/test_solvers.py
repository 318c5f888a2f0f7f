import re
import sys

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.compile.ops import wrap_py
from pytensor.graph.op import Op
from scipy import integrate, stats

import pymc_mismc as mi
from pymc_mismc._api.models import make_target
from tests.support import Conjugate, assert_agrees, discretisation_error, sample, shifted, solved_by

both_kinds = pytest.mark.parametrize("vectorized", [False, True])


@both_kinds
def test_several_inputs_and_outputs(vectorized):
    @mi.resolution_op(signature="(d),()->(n),()", vectorized=vectorized)
    def solve(index, x, scale):
        assert type(index) is tuple and type(index[0]) is int
        assert (x.ndim, scale.ndim) == (1 + vectorized, vectorized)
        return x + Conjugate(orders=(2, 2)).shift(np.array(index)), scale * x.sum(axis=-1)

    with pm.Model() as model:
        mean, scaled = solve(mi.Resolution("alpha", (0, 0)), pm.Normal("x", shape=1), 3.0)
        pm.Normal("y", mean, 0.5, observed=[1.0])
        pm.Deterministic("scaled", scaled)
    idata = sample(model, particles=4000)
    Conjugate(orders=(2, 2)).check(idata)
    assert_agrees(idata, "scaled", 2.4, largest_error=0.03)


@pytest.mark.parametrize("path", ["auto", "prior"])
def test_a_solve_is_shared_and_a_separate_one_is_not_repeated(path):
    calls = {"shared": 0, "separate": 0}

    def counting(name):
        def solve(index, x):
            calls[name] += 1
            return shifted(index, x)

        return mi.resolution_op(solve, signature="()->()", emulate=False)

    with pm.Model() as model:
        alpha, x, shared = mi.Resolution("alpha", 0), pm.Normal("x"), counting("shared")
        pm.Deterministic("u", 2 * shared(alpha, x))
        pm.Deterministic("v", counting("separate")(alpha, x))
        pm.Normal("y", shared(alpha, x), 0.5, observed=1.0)
    plan = sample(model, particles=4000, path=path, dry_run=True)
    calls.update(shared=0, separate=0)
    idata = sample(model, plan=plan)
    counted = int(idata["increments"]["solver_calls"].sum()) + idata.attrs["check_solver_calls"]
    assert calls["shared"] == pytest.approx(counted, abs=8)
    assert calls["separate"] < 1.5 * 4000
    assert_agrees(idata, "u", 1.6, coarse=2.0)
    assert_agrees(idata, "v", 0.8, coarse=1.0)


def raise_failure():
    raise mi.SolverFailure


@pytest.mark.parametrize("failure", [raise_failure, lambda: np.nan, lambda: -np.inf])
def test_failure_on_part_of_the_prior_is_zero_likelihood(failure):
    failed = []

    @mi.resolution_op(signature="()->()")
    def log_likelihood(index, x):
        failed.append(x < 0.5)
        return (
            failure() if x < 0.5 else stats.norm._logpdf((1 - shifted(index, x)) / 0.5) + np.log(2)
        )

    with pm.Model() as model:
        x = pm.Normal("x")
        pm.Potential("y", log_likelihood(mi.Resolution("alpha", 0), x))
        pm.Deterministic("root", pt.sqrt(x))
    with pytest.warns(mi.SolverFailureWarning, match=r"such as at index \d+ and x=") as caught:
        idata = sample(model, particles=8000)
    posterior = stats.truncnorm(-0.3 / 0.2**0.5, np.inf, 0.8, 0.2**0.5)
    log_z = Conjugate().exact()["log_z"] + stats.norm.logsf(0.5, 0.8, 0.2**0.5)
    assert sum(issubclass(w.category, mi.MISMCWarning) for w in caught) == 1
    assert any(f"in {sum(failed)} of {len(failed)} calls" in str(w.message) for w in caught)
    assert_agrees(idata, "root", posterior.expect(np.sqrt), largest_error=0.005)
    assert_agrees(idata, "log_z", log_z, largest_error=0.02)


@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")
@both_kinds
@pytest.mark.parametrize("start_index", [None, 0])
@pytest.mark.parametrize("edge", [0.7, -np.inf])
def test_failure_at_coarse_indices_only(edge, start_index, vectorized):
    def solve(index, x):
        return raise_failure() if index < 2 and np.any(x > edge) else shifted(index, x)

    arguments = {"start_index": start_index, "tolerance": 0.02}
    Conjugate().check(sample(solved_by(solve, vectorized=vectorized), **arguments))


def test_each_increment_counts_its_failures():
    def solve(index, x):
        return raise_failure() if index == 1 and x > 0.7 else shifted(index, x)

    with pytest.warns(mi.SolverFailureWarning):
        idata = sample(solved_by(solve, emulate=False), start_index=0, particles=4000)
    index, failures = (idata["increments"][name].values.ravel() for name in ("index", "failures"))
    assert list(index[failures > 0]) == [1, 2]


def test_failure_everywhere_and_infinite_likelihoods_are_errors():
    with pytest.raises(mi.ModelError, match=r"zero everywhere.*index 0.*x="):
        sample(solved_by(lambda index, x: raise_failure()))
    with pm.Model() as model:
        x, alpha = pm.Normal("x"), mi.Resolution("alpha", 3)
        pm.Potential("y", pt.switch(x > 1, np.inf, 0.0) + discretisation_error(alpha))
    with pytest.raises(mi.ModelError, match=r"\+inf at index 3 and x=[123]\."):
        sample(model)


@both_kinds
def test_other_exceptions_reach_the_user_with_index_and_point(vectorized):
    def fragile(index, x):
        if np.any(x > 2):
            raise KeyError("mesh")
        return x

    with pytest.raises(KeyError, match=r"fragile at index \d with the arguments [23]\.") as caught:
        sample(solved_by(fragile, vectorized=vectorized))
    assert caught.traceback[-1].name == "fragile"


@pytest.mark.parametrize(
    ("signature", "output", "message"),
    [
        ("(d)->(n)", lambda x: np.ones(3), r"\(4,\) and \(3,\)|\(3,\).*\(4,\)"),
        ("(d)->(n)", lambda x: np.ones(1), r"\(4,\) and \(1,\)|\(1,\).*\(4,\)"),
        ("(d)->(4)", lambda x: np.ones(3), r"\(3,\).*\(4,\)"),
        ("(d)->(n)", lambda x: np.ones((4, 1)), r"\(4, 1\).*\(n,\)"),
        ("(d)->(n)", lambda x: np.ones(4 + (x[0] > 0)), r"\([45],\).*\([45],\)"),
        ("(d)->(n)", lambda x: None, "returned None"),
    ],
)
def test_wrong_outputs_are_errors_with_both_shapes(signature, output, message):
    solve = mi.resolution_op(lambda index, x: output(x), signature=signature)
    with pm.Model() as model:
        mean = solve(mi.Resolution("alpha", 0), pm.Normal("x", shape=2))
        pm.Normal("y", mean, observed=np.zeros(4))
    with pytest.raises(mi.ModelError, match=message):
        sample(model)


@pytest.mark.parametrize(
    "convert", [list, tuple, np.float32, lambda v: np.rint(v * 1e6).astype(int)]
)
def test_other_output_types_are_converted(convert):
    scale = np.asarray(convert(np.ones(1)))[0]
    solve = mi.resolution_op(lambda index, x: convert(shifted(index, x)), signature="(d)->(d)")
    model = Conjugate().model(lambda alpha, x: solve(alpha, x[None])[0] / scale)
    Conjugate().check(sample(model, particles=2000))


@both_kinds
def test_a_solver_may_change_its_inputs_and_reuse_its_output(vectorized):
    buffer = np.empty(20_000)

    @mi.resolution_op(signature="(d),(d)->(d)", vectorized=vectorized)
    def careless(index, x, zero):
        output = buffer[: x.size].reshape(x.shape)
        output[:] = shifted(index, x) + zero
        x[:], zero[:] = 99, 99
        return output

    model = Conjugate().model(lambda alpha, x: careless(alpha, x[None], np.zeros(1))[0])
    Conjugate().check(sample(model, particles=2000))


class Shift(Op):
    itypes, otypes = [pt.lscalar, pt.dscalar], [pt.dscalar]

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(shifted(*inputs))


@wrap_py(itypes=[pt.lscalar, pt.dscalar], otypes=[pt.dscalar])
def shift_as_op(index, x):
    return np.asarray(shifted(index, x))


@pytest.mark.parametrize("op", [Shift(), shift_as_op])
def test_ordinary_ops_take_the_resolution(op):
    Conjugate().check(sample(Conjugate().model(op), particles=2000))


def test_the_resolution_sets_a_scan_length():
    with pm.Model() as model:
        steps, x = 2 ** mi.Resolution("alpha", 0), pm.Normal("x")
        path = pytensor.scan(
            lambda u: u * (1 - 1 / steps + 0.5 / steps**2), outputs_info=x, n_steps=steps,
            return_updates=False,
        )  # fmt: skip
        pm.Deterministic("path", path)
        pm.Normal("y", path[-1], 0.1, observed=0.5)
    idata = sample(model, particles=2000, limits=mi.Limits(work=2**8))
    assert_agrees(idata, "x", 0.5 / np.e / (np.e**-2 + 0.01), coarse=0.25 / 0.26)
    assert "path" not in idata["estimates"]
    with pytest.raises(mi.ModelError, match="shape of 'path' changes"):
        sample(model, var_names=["path"])


def test_noise_and_number_of_outputs_may_change_with_the_index():
    solve = mi.resolution_op(lambda index, x: np.full(2**index, x), signature="()->(n)")
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", 0)
        noise = 0.5 * (1 + 2 * discretisation_error(alpha))
        pm.Normal("y", solve(alpha, pm.Normal("x")).mean(), noise, observed=1.0)
    assert_agrees(sample(model, particles=2000), "x", 0.8, coarse=1 / 3.25)


@both_kinds
def test_vjp_gives_the_gradient(vectorized):
    @mi.resolution_op(
        signature="(d),()->(d),()",
        vectorized=vectorized,
        vjp=lambda index, x, s, dy, dz: (index * 2 * x * dy, 3 * dz),
    )
    def solve(index, x, s):
        return index * x**2, 3 * s

    x, s = pt.dvector(), pt.dscalar()
    gradients = pt.grad(solve(2, x, s)[0].sum(), [x, s])
    dx, ds = pytensor.function([x, s], gradients, mode="FAST_COMPILE")([1.0, 2.0], 5.0)
    assert dx.tolist() == [4, 8] and ds == 0


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
@pytest.mark.parametrize("sampler", ["nuts", "smc"])
def test_pymc_samples_the_model_at_a_fixed_resolution(sampler):
    def solve(index, x):
        return raise_failure() if x < -2 else shifted(index, x)

    with solved_by(solve, vjp=lambda index, x, cotangent: cotangent):
        pm.set_data({"alpha": 1})
        options = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False}
        options |= {"compile_kwargs": {"mode": "FAST_COMPILE"}, "compute_convergence_checks": False}
        idata = (
            pm.sample(tune=300, **options) if sampler == "nuts" else pm.sample_smc(1000, **options)
        )
    # Four standard errors at an effective size of 250.
    assert float(idata["posterior"]["x"].mean()) == pytest.approx(0.6, abs=4 * (0.2 / 250) ** 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mi.resolution_op(shifted, signature="d->n"), "Cannot read"),
        (
            lambda: mi.resolution_op(shifted, signature="()->()")(pt.dscalar()),
            "takes the Resolution",
        ),
        (lambda: mi.resolution_op(shifted, signature="()->()")(0.5, 1.0), "first argument"),
        (lambda: mi.resolution_op(shifted, signature="(d)->()")(1, 1.0), "0 dimension"),
    ],
)
def test_misuse_of_an_op_is_explained(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_an_error_gives_a_call_that_can_be_pasted():
    seen = []

    def fragile(index, x, weights):
        seen.append((index, x, weights))
        raise KeyError("mesh")

    solve = mi.resolution_op(fragile, signature="(d),(m)->()")
    with pm.Model() as model:
        mean = solve(mi.Resolution("alpha", (1, 2)), pm.Normal("x", shape=50), [np.inf, 1 / 3])
        pm.Normal("y", mean, observed=0.0)
    with pytest.raises(KeyError) as caught:
        sample(model)
    call = re.search(r"call the function with (\(.*\))\.", caught.value.__notes__[0])[1]
    np.testing.assert_equal(eval(call), seen[-1])


@pytest.mark.parametrize("signature", ["()->(n)", "()->(3)"])
def test_an_integrator_that_gives_up_early_is_an_error_with_the_point(signature):
    @mi.resolution_op(signature=signature)
    def growth(index, rate):
        # For a rate over 1 the solution blows up before the last time.
        return integrate.solve_ivp(lambda t, u: rate * u**2, (0, 1), [1], t_eval=[0, 0.2, 1]).y[0]

    with pm.Model() as model:
        mean = growth(mi.Resolution("alpha", 0), pm.Uniform("rate", -2, 2))
        pm.Normal("y", mean, observed=np.ones(3))
    with pytest.raises(mi.ModelError, match=r"\(2,\).*with \(0, 1\.\d+\).*SolverFailure"):
        sample(model)


@both_kinds
def test_sys_exit_is_an_error_with_the_point(vectorized):
    def quitting(index, x):
        return sys.exit(0) if np.any(x < -1.5) else x

    with pytest.raises(mi.WorkerError, match=r"sys.exit\(0\) at index 0 with the arguments -[1-9]"):
        sample(solved_by(quitting, vectorized=vectorized))


def test_a_large_deterministic_is_noted_and_costs_nothing_once_it_is_left_out(caplog):
    calls = []

    @wrap_py(itypes=[pt.dscalar], otypes=[pt.dmatrix])
    def field(x):
        calls.append(x)
        return np.full((200, 200), x)

    with Conjugate().model() as model:
        pm.Deterministic("field", field(model["x"]))
    Conjugate().check(sample(model, var_names=["x"]))
    assert not calls
    with caplog.at_level("INFO", "pymc.mismc"):
        make_target(model)
    assert "`var_names` leaves it out" in caplog.text
