"""`max_work` is never passed, as the solver itself counts it, and what it buys is right."""

import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pymc as pm
import pytest

import pymc_mismc as mi
from pymc_mismc._emulation.basis import Basis
from pymc_mismc._smc.latent_kernels import Hamiltonian
from tests.emulation import tank
from tests.emulation.problems import Counted, build, curve, exact, op
from tests.emulation.tank import FLAWS, assert_right, clean
from tests.support import assert_agrees, sample

pytestmark = pytest.mark.filterwarnings("ignore::pymc_mismc.ToleranceWarning")
ROUGHLY = {"largest_error": 0.15, "largest_log_z_error": 0.15}


@pytest.mark.parametrize("budget", [100, 200, 400])
def test_a_small_budget_gives_honest_errors_or_a_warning(budget):
    model, counter, truth = clean()
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always" if budget < 400 else "error", mi.MISMCWarning)
        warnings.simplefilter("ignore", mi.ToleranceWarning)
        idata = sample(model, max_work=budget)
    assert counter.work <= budget
    if not {warning.category for warning in warned} & {mi.SearchWarning, mi.EvidenceWarning}:
        assert_right(idata, truth, **ROUGHLY if budget >= 400 else dict.fromkeys(ROUGHLY, 0.5))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["digits", "log_likelihood"])
def test_a_flawed_solver_is_right_within_its_budget(name):
    model, counter, truth = FLAWS[name]()
    idata = sample(model, max_work=3000)
    assert counter.work <= 3000
    # No fit removes rounding, and this budget then buys 0.01 to 0.035 sd, depending on the seed.
    assert_right(idata, truth, largest_error=0.05 if name == "digits" else 0.03)


def test_a_budget_too_small_for_any_answer_is_refused_unspent():
    model, counter, _ = clean()
    with pytest.raises(mi.LimitError):
        sample(model, max_work=10)
    assert counter.solves == 0


def test_the_path_from_the_prior_keeps_its_budget_or_stops():
    model, counter, truth = clean()
    try:
        idata = sample(model, path="prior", max_work=20_000)
    except mi.LimitError:
        pass
    else:
        assert_right(idata, truth, **ROUGHLY)
    assert counter.work <= 20_000


@pytest.mark.parametrize("emulate", [True, False])
def test_the_solves_that_check_workers_and_checkpoints_count_too(emulate, tmp_path):
    def logged(index, x):
        with (tmp_path / "calls").open("a") as file:
            print(2**index, file=file)
        return curve(index, x)

    budget = 8 * (200 if emulate else 2500)
    model = build(op(logged, emulate=emulate), 3)
    with ThreadPoolExecutor(2) as threads:
        idata = sample(
            model, max_work=budget / 8, executor=threads, cores=2, checkpoint=tmp_path / "c"
        )
    assert sum(map(int, (tmp_path / "calls").read_text().split())) <= budget
    assert_agrees(idata, "x", exact()["x"], largest_error=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
@pytest.mark.parametrize("budget", [400, 3000])
@pytest.mark.parametrize("options", [{}, {"allocation": "iid"}, {"particles": 10**6}])
def test_no_setting_passes_a_budget(budget, options):
    for emulate, coarsest in [(True, 0), (False, 0), (True, (0, 0))]:
        model = build(op(solver := Counted(), emulate=emulate), coarsest)
        with suppress(mi.LimitError):
            sample(model, max_work=budget, draws=1, **options)
        assert solver.work <= budget


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_a_default_run_keeps_its_limit_of_calls_with_its_check(monkeypatch):
    monkeypatch.setattr("pymc_mismc._api.pipeline.DEFAULT_LIMITS", (1e6, 4000))
    # An aim that cannot be met makes round follow round until the limit.
    monkeypatch.setattr("pymc_mismc._planning.settings.DEFAULT_RELATIVE_ERROR", 1e-4)
    sample(build(op(solver := Counted(), emulate=False)))
    assert 3600 < solver.solves <= 4000


def test_a_budget_that_affords_few_moved_particles_still_gives_an_answer():
    idata = sample(build(op(solver := Counted(), emulate=False)), path="prior", max_work=100_000)
    assert solver.work <= 100_000
    assert_agrees(idata, "x", exact()["x"], coarse=exact(0)["x"])


def test_a_checkpoint_from_a_small_budget_is_extended_for_no_more_than_a_fresh_run(tmp_path):
    (model, counter), (other, afresh) = tank.build(), tank.build()
    sample(model, max_work=600, checkpoint=tmp_path)
    before = counter.solves
    tank.assert_right(sample(model, tolerance=2e-4, checkpoint=tmp_path), tank.exact())
    sample(other, tolerance=2e-4)
    assert counter.solves - before <= afresh.solves


@pytest.mark.parametrize("seconds_per_solve", [1e-4, 1e-2])
def test_a_budget_of_time_counts_what_the_emulator_takes(monkeypatch, seconds_per_solve):
    solver, predict, predicted = Counted(), Basis.predict, [0]

    def counted(basis, inputs, coefficients):
        predicted[0] += len(inputs)
        return predict(basis, inputs, coefficients)

    # The clock counts solves and predictions, so the machine's speed plays no part.
    def clock():
        return seconds_per_solve * solver.work + 2e-5 * predicted[0]

    monkeypatch.setattr(Basis, "predict", counted)
    monkeypatch.setattr(time, "perf_counter", clock)
    idata = sample(build(op(solver)), max_seconds=60)
    assert 30 < clock() < 66
    assert_agrees(idata, "x", exact()["x"], coarse=exact(0)["x"])


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_a_gradient_is_counted_as_its_solve_and_its_vjp():
    solver = Counted(lambda index, x: x * (1 + 0.01 * 4.0**-index))
    vjp = Counted(lambda index, x, cotangent: cotangent * (1 + 0.01 * 4.0**-index))
    with pm.Model() as model:
        scaled = mi.resolution_op(solver, signature="(n)->(n)", vjp=vjp, emulate=False)
        outputs = scaled(mi.Resolution("alpha", 0), pm.Normal("x", shape=6))
        pm.Normal("y", outputs, 0.3, observed=[1.0] * 6)
    moves = {"path": "fitted", "kernel": Hamiltonian(), "temperatures": [0.5, 1], "moves": 2}
    plan = sample(model, particles=256, dry_run=True, **moves)
    before = solver.solves + vjp.solves, vjp.solves
    idata = sample(model, plan=plan)
    assert vjp.solves - before[1] > 500
    stated = idata["increments"]["solver_calls"].sum() + idata.attrs["check_solver_calls"]
    assert solver.solves + vjp.solves - before[0] == pytest.approx(int(stated), rel=0.05)
