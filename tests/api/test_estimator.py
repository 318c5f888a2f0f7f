import time

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_mismc as mi
from tests.support import Conjugate, assert_agrees, estimate, sample, shifted, solved_by


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
@pytest.mark.parametrize("path", ["prior", "fitted"])
@pytest.mark.parametrize("allocation", ["stratified", "iid"])
def test_tiny_runs_are_unbiased(allocation, path):
    problem = Conjugate(size=-1.5)
    model, exact = problem.model(), problem.exact()
    options = {"particles": 24, "min_particles": 2, "start_index": 0, "allocation": allocation}
    plan = sample(model, path=path, dry_run=True, **options)
    runs = [sample(model, plan=plan, random_seed=seed, draws=2, chains=1) for seed in range(300)]
    evidence = [float(r["evidence"]["sign"] * np.exp(r["evidence"]["log_z"])) for r in runs]
    integral = [float(mi.unnormalized_integral(r, "x")) for r in runs]
    z, coarse = np.exp(exact["log_z"]), problem.exact(0)
    for values, truth, wrong in [
        (evidence, z, np.exp(coarse["log_z"])),
        (integral, z * exact["x"], np.exp(coarse["log_z"]) * coarse["x"]),
    ]:
        assert abs(np.mean(values) - truth) < 4 * stats.sem(values) < abs(wrong - truth) / 2


@pytest.mark.parametrize("path", ["auto", "prior"])
@pytest.mark.parametrize("allocation", ["stratified", "iid"])
def test_three_directions_with_unequal_rates(allocation, path):
    problem = Conjugate(size=-0.3, orders=(1, 2, 3))
    model = problem.model(cost_rate=(1, 1, 2))
    idata = sample(model, particles=10_000, allocation=allocation, path=path)
    problem.check(idata)
    assert (np.diff(idata.attrs["variance_rate"]) > 1).all()


@pytest.mark.parametrize("finest", [(1, 2), (0, 1), (3, 3)])
def test_finest_is_the_target(finest):
    problem = Conjugate(size=0.5, orders=(1, 1))
    idata = sample(problem.model(finest=finest), particles=20_000, start_index=(0, 0))
    problem.check(idata, np.array(finest))
    assert_agrees(idata, "x", problem.exact(np.array(finest))["x"], coarse=0.8)
    assert (idata["increments"]["index"] <= finest).all() and idata["bias"]["x"] == 0


@pytest.mark.parametrize("start_index", [(0, 0), (2, 1), None])
def test_a_tensor_product_set_gives_the_posterior_of_its_corner(start_index):
    problem, corner = Conjugate(size=0.5, orders=(2, 2)), np.array([2, 1])
    options = {"index_set": mi.TensorProduct((2, 1)), "start_index": start_index}
    idata = sample(problem.model(), mi.sample_mismc, particles=20_000, **options)
    problem.check(idata, corner)
    assert_agrees(idata, "x", problem.exact(corner)["x"], coarse=0.8)
    assert float(idata["bias"]["x"]) == pytest.approx(problem.exact(corner)["x"] - 0.8, rel=0.4)
    assert start_index != (2, 1) or idata["increments"].sizes["increment"] == 1


def test_a_total_degree_set_shares_particles_by_variance_and_cost():
    problem, index_set = Conjugate(size=0.2, orders=(2, 2)), mi.TotalDegree(5)
    options = {"index_set": index_set, "start_index": (0, 0), "path": "prior"}
    idata = sample(problem.model(), mi.sample_mismc, particles=20_000, **options)
    problem.check(idata)
    assert idata["increments"].sizes["increment"] == 21
    # The first steps are not yet asymptotic, and small counts are rounded.
    plan = sample(problem.model(), mi.sample_mismc, particles=2e6, dry_run=True, **options)
    particles = plan.table["particles"]
    assert particles[2, 0] / particles[3, 0] == pytest.approx(2**2.5, rel=0.3)


def test_a_costly_tensor_product_set_is_warned_of():
    model = Conjugate(size=0.1, orders=(0.8, 0.8)).model(bias_rate=0.8)
    with pytest.warns(mi.IndexSetWarning, match="TotalDegree"):
        sample(model, mi.sample_mismc, index_set=mi.TensorProduct(3), start_index=0, particles=2000)


@pytest.mark.parametrize("size", [{"tolerance": 3e-3}, {"particles": 5000}, {}])
def test_an_index_set_grows_until_its_bias_is_small(size):
    problem = Conjugate(size=0.5, orders=(1, 2))
    idata = sample(problem.model(), mi.sample_mismc, **size)
    (mean, mcse), bias = estimate(idata, "x"), float(idata["bias"]["x"])
    assert abs(mean - bias - 0.8) < 4 * mcse and np.hypot(mcse, bias) < size.get("tolerance", 0.01)
    reach = idata["increments"]["index"].values.max(axis=0)
    assert reach[0] > reach[1]


@pytest.mark.slow
@pytest.mark.parametrize("path", ["auto", "prior"])
def test_intervals_cover_and_the_tolerance_is_met(path):
    model, exact = Conjugate().model(), Conjugate().exact()
    runs = [
        sample(model, tolerance=0.01, path=path, random_seed=seed, draws=2) for seed in range(60)
    ]
    for name, truth in exact.items():
        means, errors = np.array([estimate(idata, name) for idata in runs]).T
        # A true coverage of 93% falls below this once in a thousand.
        assert np.mean(np.abs(means - truth) < 1.96 * errors) >= 0.81
        if name == "x":
            assert np.sqrt(np.mean((means - truth) ** 2)) < 0.012 and errors.max() <= 0.01


def test_tolerances_by_name():
    idata = sample(Conjugate().model(), tolerance={"log_z": 1e-3})
    assert_agrees(idata, "log_z", Conjugate().exact()["log_z"], largest_error=1e-3)


def test_a_time_budget_says_when_it_misses_the_tolerance():
    def slow(index, x):
        time.sleep(1e-4 * len(x))
        return shifted(index, x)

    with pytest.warns(mi.ToleranceWarning, match="max_seconds"):
        idata = sample(solved_by(slow, vectorized=True), tolerance=1e-7, max_seconds=2)
    assert 1e-7 < estimate(idata, "x")[1] < 0.2


@pytest.mark.slow
@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    dimension=st.integers(1, 6),
    orders=st.lists(st.sampled_from([1.0, 1.5, 2.0, 4.0]), min_size=1, max_size=3),
    scale=st.sampled_from([1e-6, 1.0, 1e6]),
    noise=st.sampled_from([0.05, 0.5, 2.0]),
    prior=st.sampled_from(["normal", "uniform", "exponential"]),
    sampler=st.sampled_from([mi.sample_rmismc, mi.sample_mismc]),
)
def test_drawn_models_have_their_exact_answers(dimension, orders, scale, noise, prior, sampler):
    make, law = {
        "normal": (lambda: pm.Normal("x", 0, scale, shape=dimension), stats.norm),
        "uniform": (lambda: pm.Uniform("x", 0, 2 * scale, shape=dimension), stats.uniform(0, 2)),
        "exponential": (lambda: pm.Exponential("x", 1 / scale, shape=dimension), stats.expon),
    }[prior]
    data, problem = np.linspace(0.2, 1.5, dimension), Conjugate(size=noise, orders=tuple(orders))
    with pm.Model() as model:
        shift = problem.shift(mi.Resolution("alpha", (0,) * len(orders)))
        pm.Normal("y", make() / scale + shift, noise, observed=data)
    grid = law.ppf((np.arange(200_000) + 0.5) / 200_000)[:, None]
    weights = stats.norm.pdf(data, grid, noise)
    means = (weights * grid).sum(axis=0) / weights.sum(axis=0)
    tolerance = 0.015 * min(noise, 1.0)
    idata = sample(model, sampler, tolerance={"x": tolerance * scale, "log_z": 0.02})
    x_bias, z_bias = idata["bias"]["x"].values, float(idata["evidence"]["log_z_bias"])
    assert_agrees(idata, "x", means * scale, largest_error=tolerance * scale, truth_error=x_bias)
    assert_agrees(
        idata, "log_z", np.log(weights.mean(axis=0)).sum(), largest_error=0.02, truth_error=z_bias
    )
