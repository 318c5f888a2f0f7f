import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_mismc as mi
from pymc_mismc._planning.rounds import draw_counts
from pymc_mismc._smc.latent_kernels import Hamiltonian
from tests.support import Conjugate, Series, assert_same_numbers, sample

MODEL = Conjugate(orders=(2, 1.5)).model(variance_rate=(4, 3))


@pytest.fixture(scope="module")
def plan():
    return sample(MODEL, particles=1000, dry_run=True)


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(200, 10**6), st.sampled_from([1, 5, 16]), st.sampled_from(["stratified", "iid"]))
def test_probabilities_sum_to_one_and_counts_have_their_expectation(plan, total, least, allocation):
    resized = sample(
        MODEL, plan=plan, particles=total, min_particles=least, allocation=allocation, dry_run=True
    )
    table, quotas, rng = resized.table, resized._quotas, np.random.default_rng(0)
    assert table["probability"].sum() == pytest.approx(1) and (table["probability"] > 0).all()
    assert resized.particles == pytest.approx(total, rel=0.02, abs=least)
    assert (quotas.sizes >= least).all()
    counts = np.mean([draw_counts(rng, quotas) for _ in range(1000)], axis=0) * quotas.sizes
    coins = quotas.batches if quotas.draws else quotas.batches % 1 * (1 - quotas.batches % 1)
    error = quotas.sizes * np.sqrt(coins / 1000)
    gap = np.abs(counts - resized.particles * table["probability"])
    assert (gap <= 5 * error + 2e-3 * quotas.sizes).all()


def test_the_papers_probabilities_are_geometric():
    options = {"allocation": "iid", "index_probabilities": "rates", "start_index": (0, 0)}
    shares = sample(MODEL, particles=1000, dry_run=True, **options).table["probability"]
    assert shares[(2, 1)] / shares[(0, 0)] == pytest.approx(2 ** (-2 * 2.5 - 2))


def test_a_plan_prints_its_solves_and_gives_the_run_that_it_describes(plan):
    assert "solves" in str(plan) and str(plan.start_index) in str(plan)
    idata = sample(MODEL, plan=plan)
    assert_same_numbers(idata, sample(MODEL, particles=1000))
    assert idata["increments"]["solver_calls"].sum() == pytest.approx(
        plan.table["solves"].sum(), 0.03
    )
    with pytest.raises(ValueError, match="another Resolution"):
        sample(Conjugate(orders=(2, 1.5)).model(), plan=plan)
    with pytest.raises(ValueError, match="The plan fixes"):
        sample(MODEL, plan=plan, path="prior")


def test_the_work_limit_rules_out_indices_and_the_bias_is_reported():
    problem, limits = Conjugate(size=0.3), mi.Limits(work=4)
    with pytest.warns(mi.BiasWarning, match="Raise `limits`"):
        idata = sample(problem.model(bias_rate=2), particles=20_000, start_index=0, limits=limits)
    problem.check(idata, 2)
    assert idata.attrs["limit_work"] == 4 and list(idata.attrs["highest_index"]) == [2]
    assert float(idata["bias"]["x"]) == pytest.approx(problem.exact(2)["x"] - 0.8, rel=0.25)


def test_the_memory_limit_bounds_the_dimension():
    model, limits = Series().model(), mi.Limits(memory=2**22)
    assert sample(model, particles=1000, limits=limits, dry_run=True).table.index.max() == 14
    with pytest.raises(mi.LimitError, match="memory"):
        sample(model, start_index=30)
    with pytest.raises(mi.LimitError, match="memory limit"):
        sample(model, mi.sample_mismc, index_set=mi.TotalDegree(15), limits=limits)


def test_an_unreachable_tolerance_is_refused():
    with pytest.raises(mi.LimitError, match=r"needs .* particles"):
        sample(MODEL, tolerance=1e-12)


def test_a_plan_counts_the_gradients_of_its_moves():
    with pm.Model() as model:
        x = pm.Normal("x", shape=60)
        mean = x + 0.5 * pm.math.tanh(3 * x) + 0.01 * 4.0 ** -mi.Resolution("alpha", 0)
        pm.Normal("y", mean, observed=np.zeros(60))
    options = {"path": "fitted", "temperatures": [0.3, 0.6, 1], "kernel": Hamiltonian()}
    plan = sample(model, particles=1000, dry_run=True, **options)
    assert plan._findings.path.gradient_solves > plan._findings.path.moves
    work = sample(model, plan=plan).attrs["work"]
    assert plan.table["work"].sum() == pytest.approx(work, rel=0.15)
