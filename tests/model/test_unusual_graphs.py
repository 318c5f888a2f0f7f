"""Priors and graphs that need their own handling: each is right, or is refused."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.sparse
import pytensor.tensor as pt
import pytest
import scipy.sparse
from pymc.distributions.transforms import ordered
from scipy import stats

import pymc_mismc as mi
from tests.support import Conjugate, assert_agrees, discretisation_error, estimate, sample, shifted

CHAIN = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])


def beside_the_conjugate_model(make):
    """The data say nothing of what `make` adds, so its posterior is its prior."""
    with Conjugate().model() as model:
        make()
    return model


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pm.Censored("v", pm.Normal.dist(), lower=0, upper=None), "point mass"),
        (lambda: pm.HurdleGamma("v", psi=0.5, alpha=2, beta=2), "point mass"),
        (lambda: pm.DiracDelta("v", 70.0), "point mass"),
        (lambda: pm.Dirichlet("v", np.ones(3), default_transform=None), "on a plane"),
        (lambda: pm.MvNormal("v", np.zeros(9), np.eye(9), transform=ordered), "its `transform`"),
    ],
)
def test_a_prior_without_a_usable_density_is_refused(make, message):
    with pytest.raises(mi.ModelError, match=rf"(?s)'v'.*{message}"):
        sample(beside_the_conjugate_model(make))


@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning", "error::RuntimeWarning")
def test_mass_that_rounds_onto_a_bound_warns_only_where_the_posterior_has_some():
    with pytest.warns(mi.PrecisionWarning, match="'v'"):
        sample(beside_the_conjugate_model(lambda: pm.Beta("v", 0.05, 0.05)), particles=2000)
    with Conjugate().model() as model:
        pm.Poisson("count", pm.Gamma("v", 0.001, 0.001), observed=[3, 5])
    assert_agrees(sample(model, particles=4000), "v", 8.001 / 2.001, largest_error=0.03)


@pytest.mark.parametrize("sparse", [False, True])
def test_a_conditional_autoregression(sparse):
    neighbours = scipy.sparse.csr_matrix(CHAIN.astype(float)) if sparse else CHAIN
    model = beside_the_conjugate_model(
        lambda: pm.Deterministic("squares", pm.CAR("v", np.zeros(3), neighbours, 0.8, 2.0) ** 2)
    )
    idata, precision = sample(model, particles=8000), 2 * (np.diag([1, 2, 1]) - 0.8 * CHAIN)
    assert_agrees(idata, "squares", np.diag(np.linalg.inv(precision)), largest_error=0.03)
    Conjugate().check(idata)


@pytest.mark.slow
@pytest.mark.parametrize("logarithmic", [False, True])
def test_many_ordered_entries_with_unequal_priors(logarithmic):
    means, law = np.linspace(-1, 1, 9), pm.LogNormal if logarithmic else pm.Normal

    def make():
        first = law("v", means, 1.0, transform=ordered)[0]
        pm.Deterministic("first", pt.log(first) if logarithmic else first)

    # Integrate over the ordered entries, from the last to the first.
    grid, mass = np.linspace(-7, 7, 14_001), 1.0
    for mean in means[::-1]:
        density = stats.norm.pdf(grid, mean) * mass * 1e-3
        mass = np.cumsum(density[::-1])[::-1] - density / 2
    model = beside_the_conjugate_model(make)
    runs = [sample(model, particles=60_000, random_seed=seed) for seed in (1, 2, 3)]
    log_z = Conjugate().exact()["log_z"] + np.log(density.sum())
    truths = {"first": (np.average(grid, weights=density), 0.02), "log_z": (log_z, 0.05)}
    for name, (truth, largest_error) in truths.items():
        means, errors = np.transpose([estimate(idata, name) for idata in runs])
        assert errors.max() < largest_error
        assert abs(np.sum(means - truth)) < 4 * np.linalg.norm(errors)


def test_a_prior_drawn_by_rejection():
    model = beside_the_conjugate_model(lambda: pm.Truncated("v", pm.Poisson.dist(2), lower=1))
    assert_agrees(sample(model, particles=3000), "v", 2 / (1 - np.exp(-2)), largest_error=0.03)


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_variables_with_named_dims():
    dims = pytest.importorskip("pymc.dims")
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        shift = dims.as_xtensor(discretisation_error(mi.Resolution("alpha", 0)))
        x, _ = dims.Normal("x", 0, 1, dims="site"), dims.HalfNormal("v", 1)
        dims.Normal("y", x + shift, 0.5, observed=dims.Data("data", [1.0, -1.0], dims="site"))
    idata = sample(model, particles=4000)
    assert_agrees(idata, "x", [0.8, -0.8], coarse=[0.0, -1.6])
    assert_agrees(idata, "v", np.sqrt(2 / np.pi), largest_error=0.02)
    assert "x[south]" in mi.summary(idata).index


def test_a_variable_that_grows_with_its_parent():
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", 0)
        x = pm.Normal("x", pm.Normal("m", shape=2**alpha), 1.0)
        total = pm.Deterministic("total", (x * 2.0 ** -pt.arange(2**alpha)).sum())
        pm.Normal("y", total, 1.0, observed=3.0)
    assert_agrees(sample(model, particles=20_000), "total", 3 * 8 / 11, coarse=2.0)


@pytest.mark.parametrize(
    "make",
    [
        lambda alpha: pm.Normal("x", pm.Normal("m", shape=2**alpha).sum()),
        lambda alpha: pm.Laplace("x", 0, pt.switch(alpha > 5, 2, 1)),
    ],
)
def test_a_law_that_changes_through_a_parent_or_late_is_refused(make):
    with pm.Model() as model:
        pm.Normal("y", make(mi.Resolution("alpha", 0)), observed=0.0)
    with pytest.raises(mi.ModelError, match="its law changes"):
        sample(model)


def through_sparse_matrices(alpha, x):
    matrix = pytensor.sparse.as_sparse_variable(scipy.sparse.eye(2, format="csr") / 2)
    product = pytensor.sparse.structured_dot(matrix, pt.stack([x, x])[:, None])
    return (product.sum() + (matrix * x).toarray().sum()) / 2 + discretisation_error(alpha)


def through_a_scan_that_starts_empty(alpha, x):
    terms = pytensor.scan(
        lambda k, x: 0.75 * 4.0**-k + 0 * x, pt.arange(alpha), non_sequences=x, return_updates=False
    )
    return x + 1 - terms.sum()


def through_lazy_branches(alpha, x):
    def only_where(allowed):
        def solve(index, x):
            assert allowed(index, x)
            return shifted(index, x)

        return mi.resolution_op(solve, signature="()->()")(alpha, x)

    right, left = only_where(lambda i, x: i and x > 0), only_where(lambda i, x: i and x <= 0)
    coarse = only_where(lambda i, x: i == 0)
    return pytensor.ifelse(alpha > 0, pytensor.ifelse(x > 0, right, left), coarse)


@pytest.mark.parametrize(
    "mean", [through_sparse_matrices, through_a_scan_that_starts_empty, through_lazy_branches]
)
def test_graphs_that_all_mean_the_conjugate_model(mean):
    Conjugate().check(sample(Conjugate().model(mean), particles=2000))


def test_a_custom_likelihood_that_closes_over_the_resolution():
    with pm.Model() as model:
        shift = discretisation_error(mi.Resolution("alpha", 0))

        def logp(value, x):
            return pm.logp(pm.Normal.dist(x + shift, 0.5), value)

        pm.CustomDist("y", pm.Normal("x"), logp=logp, observed=1.0)
    Conjugate().check(sample(model, particles=2000))


def test_repeated_labels_keep_their_rows_and_a_reserved_name_is_refused():
    with Conjugate().model() as model:
        model.add_coord("site", ["north", "north"])
        pm.Normal("v", dims="site")
    assert len(mi.summary(sample(model, particles=500))) == 3
    with pytest.raises(mi.ModelError, match="Rename"):
        sample(beside_the_conjugate_model(lambda: pm.Normal("statistic")))


def test_a_masked_output_is_a_failure_and_none_names_the_point():
    def solve(index, x):
        return np.ma.masked_array(shifted(index, x), x < -1.3)

    model = Conjugate().model(mi.resolution_op(solve, signature="()->()"))
    with pytest.warns(mi.SolverFailureWarning):
        Conjugate().check(sample(model, particles=2000))
    forgetful = mi.resolution_op(lambda index, x: x if x < 1 else None, signature="()->()")
    with pytest.raises(mi.ModelError, match=r"(?s)returned None.*at index 0"):
        sample(Conjugate().model(forgetful))
