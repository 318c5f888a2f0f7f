"""What an emulator could hide is still found, and one that does not pay gives way to a mesh."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mismc as mi
from tests.emulation.problems import Counted, build, curve, exact, is_emulated, op
from tests.support import assert_agrees, sample

failures_are_meant = pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")


@pytest.mark.slow
@failures_are_meant
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("coarse_solver", ["sees both", "misses one", "fails on one"])
def test_a_second_mode(coarse_solver, outputs):
    def solve(index, x):
        value = np.array([abs(x[0]) + 0.02 * 4.0**-index, x[1]])[:outputs]
        if index < 3 and x[0] < 0 and coarse_solver != "sees both":
            value[0] = 0.0 if coarse_solver == "misses one" else np.nan
        return value

    data = np.array([1.5, 0.3])[:outputs]
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Normal("y", op(solve)(mi.Resolution("alpha", 0), x), 0.005, observed=data)
        pm.Deterministic("left", x[0] < 0)
    idata = sample(model)
    assert_agrees(idata, "left", 0.5, largest_error=0.02)
    log_z = np.log(2) + stats.norm.logpdf(data, scale=np.hypot(1, 0.005)).sum()
    assert_agrees(idata, "log_z", log_z, largest_error=0.06)


@pytest.mark.slow
@failures_are_meant
@pytest.mark.parametrize("levels", [2, np.inf], ids=["coarse", "all"])
@pytest.mark.parametrize("edge", [0.6, 0.75])
def test_a_solver_that_fails_inside_the_posterior(edge, levels):
    def solve(index, x):
        broken = (index < levels or levels == np.inf) & (x[..., :1] > edge)
        return np.where(broken, np.nan, curve(index, x))

    idata, truth = sample(build(op(solve))), exact(function=solve)
    assert_agrees(idata, "x", truth["x"], coarse=exact(0, function=solve)["x"])
    assert_agrees(idata, "log_z", truth["log_z"], largest_error=0.05)


@pytest.mark.slow
@failures_are_meant
def test_no_mass_is_lost_just_before_an_edge_of_the_failures():
    def solve(index, x):
        return np.where(x[..., :1] > 0.6, np.nan, curve(index, x))

    truth, model = exact(function=solve)["x"], build(op(solve))
    for seed in range(2, 6):
        assert_agrees(sample(model, random_seed=seed), "x", truth, largest_error=[1e-3, 3e-3])


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.04, 0.12])
def test_a_rough_solver_costs_little_more_than_without_an_emulator(size):
    def rough(index, x):
        return curve(index, x) + size * np.sin(300 * x[..., :1] + 170 * x[..., 1:] + np.arange(4))

    idata = sample(build(op(tried := Counted(rough))))
    # The yardstick may end at a default run's limit, or on heavy weights. Both make it shorter.
    with warnings.catch_warnings(action="ignore", category=mi.MISMCWarning):
        sample(build(op(plain := Counted(rough), emulate=False)))
    assert size < 0.1 or idata.attrs["emulator"].startswith("a corrected mesh is the base")
    assert tried.work < 1.3 * plain.work
    assert_agrees(idata, "x", exact(function=rough)["x"], coarse=exact(0)["x"], truth_error=1e-3)


def test_outputs_whose_number_changes_are_emulated_without_corrections():
    def padded(index, x):
        return np.append(curve(index, x), np.zeros(index))

    idata = sample(build(lambda alpha, x: op(padded)(alpha, x)[:4]))
    assert is_emulated(idata)
    assert_agrees(idata, "x", exact()["x"], coarse=exact(0)["x"])


@pytest.mark.slow
@pytest.mark.parametrize("error", [lambda i: 0.1 * (-1.0) ** i, lambda i: 0.05 * i])
@pytest.mark.parametrize("where", ["op", "graph"])
def test_corrections_do_not_hide_a_solver_that_never_converges(error, where):
    def solver(alpha, x):
        if where == "op":
            return op(lambda i, x: curve(np.inf, x) + error(i))(alpha, x)
        return op()(alpha, x) + error(alpha)

    with pytest.raises(mi.ModelError, match="does not converge"):
        sample(build(solver))


@pytest.mark.parametrize(
    "options", [{"path": "prior"}, {"allocation": "iid"}, {"index_probabilities": "rates"}]
)
def test_the_papers_settings_use_no_emulator(options):
    assert "mulator" not in repr(sample(build(op()), particles=500, dry_run=True, **options))


def test_a_study_uses_no_emulator():
    model, results = build(op()), []

    def run(size, seed):
        results.append(sample(model, particles=size, random_seed=seed))
        return results[-1]

    mi.complexity_study(run, [500, 1000], var_name="x", truth=exact()["x"], repetitions=2)
    assert not any(map(is_emulated, results)) and is_emulated(run(500, 0))
