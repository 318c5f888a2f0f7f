import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_mismc as mi
from tests.support import Conjugate, assert_agrees, discretisation_error, sample, solved_by

both_paths = pytest.mark.parametrize("path", ["auto", "prior"])


def linear_model(design, data, noise, prior_sd=1.0, error=1.0, black_box=False):
    """A linear Gaussian model, with its exact mean, sd and evidence."""
    design, prior_sd = np.asarray(design, float), prior_sd * np.ones(np.shape(design)[1])
    with pm.Model() as model:
        alpha, x = mi.Resolution("alpha", 0), pm.Normal("x", 0, prior_sd)
        solve = mi.resolution_op(lambda i, x: x @ design.T, signature="(d)->(n)", vectorized=True)
        mean = solve(alpha, x) if black_box else design @ x
        pm.Normal("y", mean + error * noise * discretisation_error(alpha), noise, observed=data)
    stacked = np.vstack([design * prior_sd / noise, np.eye(len(prior_sd))])
    target = np.append(np.divide(data, noise), np.zeros(len(prior_sd)))
    q, r = np.linalg.qr(stacked)
    mean = np.linalg.solve(r, q.T @ target)
    log_z = stats.norm.logpdf(stacked @ mean - target).sum() - np.log(np.abs(np.diag(r))).sum()
    log_z += len(prior_sd) / 2 * np.log(2 * np.pi) - len(data) * np.log(noise)
    return model, mean * prior_sd, np.linalg.norm(np.linalg.inv(r), axis=1) * prior_sd, log_z


TIMES = np.linspace(0, 1, 6)
LINEAR = {
    "scales 1e9 apart": ([[1e5, 0], [0, 1e-4]], [1.0, -1.0], 0.3, np.array([1e-5, 1e4])),
    "collinear": ([[1, 1], [1, 1 + 1e-6]], [1.0, 1.0], 1e-6),
    "noise 1e-9": (np.column_stack([TIMES**0, TIMES]), 0.3 + 0.7 * TIMES, 1e-9),
    "200 sds away": ([[1.0]], [200.0], 0.5, 1.0, 0.001),
    "coarse levels far off": ([[1.0]], [1.0], 0.01, 1.0, 300.0),
}


@pytest.mark.slow
@both_paths
@pytest.mark.parametrize("name", LINEAR)
def test_ill_conditioned_posteriors(name, path):
    model, mean, sd, log_z = linear_model(*LINEAR[name])
    # Over 250 temperatures, the evidence of a smaller batch is too skewed to average.
    long = (name, path) == ("200 sds away", "prior")
    sizes = {"particles": 90_000, "min_particles": 3000} if long else {"particles": 6000}
    idata = sample(model, path=path, **sizes)
    assert_agrees(idata, "x", mean, largest_error=0.05 * sd)
    assert_agrees(idata, "log_z", log_z, largest_error=0.2)


@pytest.mark.parametrize("black_box", [False, True])
def test_more_dimensions_than_particles(black_box):
    design = np.random.default_rng(0).normal(size=(3, 600)) / 25
    model, mean, _, log_z = linear_model(
        design, [1.0, -1.0, 0.5], 0.7, error=0.5, black_box=black_box
    )
    with model:
        pm.Deterministic("fit", design @ model["x"])
    idata = sample(model, particles=500, var_names=["fit"])
    assert_agrees(idata, "fit", design @ mean, largest_error=0.1)
    assert_agrees(idata, "log_z", log_z, largest_error=0.15)


@pytest.mark.parametrize("offset", [1e5, -1e5])
def test_huge_log_likelihoods(offset):
    with Conjugate().model() as model:
        pm.Potential("offset", pt.as_tensor(offset).astype("float64"))
    idata = sample(model, particles=2000)
    assert_agrees(idata, "log_z", Conjugate().exact()["log_z"] + offset, largest_error=0.02)
    assert_agrees(idata, "x", 0.8, coarse=0.0)


@both_paths
def test_a_cauchy_prior(path):
    with pm.Model() as model:
        mean = pm.Cauchy("x", 0, 1) + discretisation_error(mi.Resolution("alpha", 0))
        pm.Normal("y", mean, 1.0, observed=4.0)
    z, first = (
        integrate.quad(lambda x, n=n: x**n * stats.cauchy.pdf(x) * stats.norm.pdf(4 - x), -10, 20)[
            0
        ]
        for n in (0, 1)
    )
    idata = sample(model, particles=6000, path=path)
    assert_agrees(idata, "x", first / z, largest_error=0.04)
    assert_agrees(idata, "log_z", np.log(z), largest_error=0.05)


@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")
@both_paths
@pytest.mark.parametrize("coarse_solver", ["sees both", "misses one", "fails on one"])
def test_two_equal_separate_modes(coarse_solver, path):
    @mi.resolution_op(signature="(d)->()", vectorized=True)
    def solve(index, x):
        value = np.abs(x[:, 0]) + 0.02 * discretisation_error(index)
        if index < 3 and coarse_solver != "sees both":
            value[x[:, 0] < 0] = 0.0 if coarse_solver == "misses one" else np.nan
        return value

    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Normal("y", solve(mi.Resolution("alpha", 0), x), 0.005, observed=1.5)
        pm.Deterministic("left", x[0] < 0)
    idata = sample(model, particles=6000, path=path)
    assert_agrees(idata, "left", 0.5, largest_error=0.02)
    log_z = np.log(2 * stats.norm.pdf(1.5, scale=np.hypot(1, 0.005)))
    assert_agrees(idata, "log_z", log_z, largest_error=0.06)


def test_modes_in_many_dimensions_are_not_left_to_one_gaussian():
    with pm.Model() as model:
        x = pm.Normal("x", shape=60)
        shift = 0.1 * discretisation_error(mi.Resolution("alpha", 0))
        pm.Normal("y", (x[0] - 0.05) ** 2 + shift, 0.3, observed=2.0)
        pm.Deterministic("left", x[0] < 0)
    grid = np.linspace(-4, 4, 8000)
    weights = stats.norm.pdf(grid) * stats.norm.pdf(2, (grid - 0.05) ** 2, 0.3)
    idata = sample(model, particles=3000, var_names=["left"])
    assert_agrees(idata, "left", np.average(grid < 0, weights=weights), largest_error=0.03)


@pytest.mark.parametrize("sampler", [mi.sample_rmismc, mi.sample_mismc])
@pytest.mark.parametrize(
    "error", [lambda i: (-1.0) ** i, lambda i: 0.01 * (-1.0) ** i, lambda i: 0.05 * i, lambda i: i]
)
def test_a_solver_that_never_converges_is_refused(error, sampler):
    model = solved_by(lambda index, x: x + error(index), vectorized=True)
    with pytest.raises(mi.ModelError, match="does not converge"):
        sample(model, sampler, tolerance=0.01)


def test_slow_convergence_is_named_with_its_ways_out():
    problem = Conjugate(size=0.3, orders=(0.4,))
    with pytest.warns(mi.MISMCWarning) as caught:
        sample(problem.model(), particles=2000)
    assert any("`finest`" in str(w.message) and w.category is mi.ConvergenceWarning for w in caught)
    problem.check(sample(problem.model(finest=6), particles=4000), 6)


def test_a_wrongly_declared_rate_is_noticed():
    problem = Conjugate(size=0.3, orders=(0.8,))
    with pytest.warns(mi.ConvergenceWarning, match="correct or omit `variance_rate`"):
        problem.check(sample(problem.model(variance_rate=6), particles=4000))
