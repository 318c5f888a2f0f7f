"""An emulated run gives the solver's own answer, whatever the model and however poor the fit."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_mismc as mi
from pymc_mismc._smc.latent_kernels import Rotation
from pymc_mismc._smc.sampler import Stage
from tests.emulation.problems import DATA, TIMES, Counted, build, curve, exact, is_emulated, op
from tests.support import assert_agrees, estimate, sample


def check(idata, truth, coarse):
    assert is_emulated(idata), idata.attrs["emulator"]
    for name in ("x", "last"):
        largest = 0.03 * idata["estimates"][name].values[2]
        assert_agrees(idata, name, truth[name], largest_error=largest)
    assert_agrees(idata, "x", truth["x"], coarse=coarse["x"])
    assert_agrees(idata, "log_z", truth["log_z"], largest_error=0.03)


def test_the_limit_takes_few_solves_which_the_result_counts():
    idata = sample(build(op(solver := Counted())))
    check(idata, exact(), exact(0))
    counted = idata.attrs["pilot_solver_calls"] + int(idata["increments"]["solver_calls"].sum())
    assert counted <= solver.solves <= min(counted + 10, 2000)
    assert idata["increments"]["solver_calls"][0] == 0 < idata["increments"]["particles"][0]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
@pytest.mark.parametrize("moves", [False, True])
def test_the_evidence_is_unbiased_with_an_emulator_that_is_wrong_on_purpose(moves):

    model = build(op(), finest=2)
    plan = sample(model, particles=3000, dry_run=True)
    path, (site,) = plan._findings.path, plan._findings.path.screen.level.sites
    base = site.base.copy()
    base[0] += 0.07 * np.array([-1, 1, -1, 1])
    steps = tuple(tuple(0.9 * change for change in axis) for axis in site.steps)
    level = replace(path.screen.level, sites=(replace(site, base=base, steps=steps),))
    path = replace(path, screen=replace(path.screen, level=level, log_z=path.screen.log_z + 0.5))
    if moves:
        path = replace(path, stages=(Stage(0.5, (Rotation(),)), Stage(1.0)))
    plan = replace(plan, _findings=replace(plan._findings, path=path))
    options = {"plan": plan, "draws": 1, "log_z_min": -np.inf}
    runs = [sample(model, random_seed=seed, **options) for seed in range(60)]
    truth = exact(2)["log_z"]
    ratios = np.array(
        [int(r["evidence"]["sign"]) * np.exp(estimate(r, "log_z")[0] - truth) for r in runs]
    )
    error = ratios.std() / np.sqrt(len(runs))
    assert abs(ratios.mean() - 1) < 4 * error
    emulated_alone = np.mean(ratios * [float(r["increments"]["mean"][0]) for r in runs])
    assert all(map(is_emulated, runs)) and abs(emulated_alone - 1) > 5 * error


def test_counts():
    counts = np.array([70, 58, 27, 20])
    model = build(op(), likelihood=lambda u: pm.Poisson("y", 50 * u, observed=counts))

    def fit(outputs):
        return stats.poisson.logpmf(counts, 50 * outputs).sum(1)

    check(sample(model), exact(np.inf, fit), exact(0, fit))


def test_an_unknown_noise_outside_the_op():
    model = build(
        op(),
        likelihood=lambda u: pm.Normal("y", u, pm.InverseGamma("v", 4, 0.02) ** 0.5, observed=DATA),
    )

    def fit(outputs):
        constant = (
            special.gammaln(6) - special.gammaln(4) + 4 * np.log(0.02) - 2 * np.log(2 * np.pi)
        )
        return constant - 6 * np.log(0.02 + np.sum((DATA - outputs) ** 2, axis=1) / 2)

    check(sample(model), exact(np.inf, fit), exact(0, fit))


@pytest.mark.parametrize("finest", [None, (2, 1)])
def test_two_directions(finest):
    idata = sample(build(op(), (0, 0), finest=finest))
    check(idata, exact(finest or np.inf), exact((0, 0)))
    if finest:
        assert_agrees(idata, "x", exact(finest)["x"], coarse=exact()["x"])


def test_three_directions_whose_errors_multiply():
    def multiplied(index, x):
        return curve(np.inf, x) * np.prod(1 + 0.3 * 4.0 ** -np.asarray(index, float))

    idata = sample(build(op(multiplied), (0, 0, 0)))
    check(idata, exact(), exact((0, 0, 0), None, multiplied))


@pytest.mark.parametrize("finest", [None, (1, 1), (0, 2)])
def test_a_mixed_step_is_corrected_too(finest):
    def crossed(index, x):
        return curve(index, x) * (1 + 0.2 * (max(index) < 1))

    idata = sample(build(op(solver := Counted(crossed)), (0, 0), finest=finest))
    check(idata, exact(finest or (np.inf, np.inf), function=crossed), exact((0, 0), None, crossed))
    assert solver.work < 20_000


def test_a_mixed_step_that_the_first_ones_do_not_foretell_is_met():
    def late(index, x):
        error = 0.1 * np.sum(4.0 ** -np.array(index)) + 0.01 * (np.min(index) < 2)
        return curve(np.inf, x) * (1 + error)

    check(sample(build(op(late), (0, 0))), exact(), exact((1, 1), None, late))


@pytest.mark.parametrize("index_set", [mi.TensorProduct(2), mi.TotalDegree(1)])
def test_a_fixed_set_gives_its_own_target(index_set):
    idata = sample(
        build(op()), mi.sample_mismc, index_set=index_set, start_index=2, particles=50_000
    )
    top = 2 if isinstance(index_set, mi.TensorProduct) else 3
    check(idata, exact(top), exact())


def test_a_corner_above_the_start_is_the_target_of_the_corrections():
    idata = sample(build(op()), mi.sample_mismc, index_set=mi.TensorProduct(1), start_index=0)
    check(idata, exact(1), exact())


@pytest.mark.parametrize("form", ["chained", "called twice", "broadcast", "vectorised"])
def test_several_ops_and_calls(form):
    def solver(alpha, x):
        if form == "chained":
            rates = mi.resolution_op(lambda i, x: np.exp(x - [0, 0.7]), signature="(2)->(2)")(
                alpha, x
            )
            return op(lambda i, r: curve(i, np.log(r * np.exp([0, 0.7]))))(alpha, rates)
        if form == "vectorised":
            return op(vectorized=True, emulate=True)(alpha, x)
        if form == "broadcast":
            return mi.resolution_op(lambda i, x, t: curve(i, x, t)[0], signature="(2),()->()")(
                alpha, x, TIMES
            )
        timed = mi.resolution_op(curve, signature="(2),(n)->(n)")
        return pm.math.concatenate([timed(alpha, x, TIMES[:2]), timed(alpha, x, TIMES[2:])])

    check(sample(build(solver)), exact(), exact(0))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["jacobian", "vjp"])
def test_derivatives_replace_differences_where_they_take_fewer_solves(kind):
    matrix, data = np.random.default_rng(0).normal(size=(2, 96)), np.array([5.0, -10.0])
    solver = Counted(lambda i, x: matrix @ x * (1 + 4.0**-i))
    derivative = Counted(
        lambda i, x, *pulls: (pulls[0] @ matrix if pulls else matrix) * (1 + 4.0**-i)
    )

    def run(**options):
        with pm.Model() as model:
            solve = mi.resolution_op(solver, signature="(d)->(n)", **options)
            pm.Normal(
                "y", solve(mi.Resolution("alpha", 0), pm.Normal("x", shape=96)), 0.3, observed=data
            )
        solver.calls.clear()
        return sample(model), solver.solves + derivative.solves

    plain, (idata, solves) = run()[1], run(**{kind: derivative})
    mean = matrix.T @ np.linalg.solve(matrix @ matrix.T + 0.09 * np.eye(2), data)
    assert_agrees(idata, "x", mean, coarse=mean / 2)
    assert is_emulated(idata) and derivative.solves and solves < plain
