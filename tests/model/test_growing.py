"""Variables that grow with the index, and spectral fields."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_mismc as mi
from tests.support import Series, assert_agrees, sample


@pytest.mark.parametrize("path", ["auto", "prior"])
def test_conjugate_model_of_growing_dimension(path):
    idata = sample(Series().model(), particles=20_000, path=path)
    for name, truth in Series().exact().items():
        assert_agrees(idata, name, truth, coarse=Series().exact(0)[name], largest_error=0.02)
    assert "xi" not in idata["estimates"] and idata["posterior"]["xi"].shape[2:] == (1,)


@pytest.mark.parametrize("path", ["auto", "prior"])
def test_a_large_block_with_a_random_scale(path):
    with pm.Model() as model:
        alpha, scale = mi.Resolution("alpha", 6), pm.LogNormal("scale", 0, 0.5)
        xi = pm.Normal("xi", 0, scale / pt.arange(1, 2**alpha + 1) ** 1.5, shape=2**alpha)
        pm.Normal("y", xi.sum(), 0.5, observed=2.5)
    grid = stats.lognorm.ppf((np.arange(100_000) + 0.5) / 100_000, 0.5)
    weights = stats.norm.pdf(2.5, scale=np.sqrt(1.2020569 * grid**2 + 0.25))
    plan = sample(model, particles=6000, path=path, dry_run=True)
    idata = sample(model, plan=plan)
    assert_agrees(idata, "scale", np.average(grid, weights=weights), largest_error=0.04)
    assert_agrees(idata, "log_z", np.log(weights.mean()), largest_error=0.05)
    if path == "prior":
        kinds = {type(kernel) for kernel in plan._findings.path.stages[-1].kernels}
        assert kinds == {mi.CrankNicolson, mi.RandomWalk}


@pytest.mark.parametrize("path", ["auto", "prior"])
def test_uniform_coefficients_may_grow(path):
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", 0)
        u = pm.Uniform("u", -1, 1, shape=2**alpha)
        pm.Potential("tilt", (3 * u / pt.arange(1, 2**alpha + 1) ** 2).sum())
    tilts = 3 / np.arange(1, 1000) ** 2
    idata = sample(model, particles=20_000, path=path, var_names=["u"])
    assert_agrees(idata, "u", 1 / np.tanh(3) - 1 / 3, largest_error=0.01)
    assert_agrees(
        idata, "log_z", np.log(np.sinh(tilts) / tilts).sum(), coarse=np.log(np.sinh(3) / 3)
    )


def grid_covariance(index, spectrum, **options):
    """The field is linear in its coefficients, so its covariance is a Gram matrix."""
    with pm.Model():
        field = mi.SpectralField("xi", mi.Resolution("alpha", index), spectrum, **options)
    shape = tuple(field.coefficients.shape.eval(mode="FAST_COMPILE"))
    grid = pytensor.function([field.coefficients], field.grid, mode="FAST_COMPILE")
    columns = np.array([grid(unit.reshape(shape)) for unit in np.eye(np.prod(shape))])
    return np.tensordot(columns, columns, (0, 0))


def test_the_covariance_of_the_product_spectrum_is_the_stated_sum():
    covariance = grid_covariance((3, 2), mi.ProductSpectrum(2.0, 1.5))
    k1, k2 = np.meshgrid(np.arange(-7, 9), np.arange(-3, 5))
    variances = 2 * ((1.5 + k1**2) * (1.5 + k2**2)) ** -1.3 * ((k1 != 0) | (k2 != 0))
    for i, j in [(0, 0), (3, 1), (7, 3)]:
        stated = np.sum(variances * np.cos(np.pi * (k1 * i / 8 + k2 * j / 4)))
        assert covariance[1, 1, 1 + i, 1 + j] == pytest.approx(stated, rel=1e-6)


@pytest.mark.parametrize(("index", "extent"), [(6, 3.0), (4, (3.0, 3.0)), ((2, 2, 2), 3.0)])
def test_the_matern_covariance(index, extent):
    covariance = grid_covariance(index, mi.MaternSpectrum(2.0, 1.2, 2.5), extent=extent)
    axes = covariance.ndim // 2
    line = covariance[(0,) * (2 * axes - 1)]
    r = np.sqrt(5) * np.linspace(0, 3, len(line)) / 1.2
    matern = 4 * (1 + r + r**2 / 3) * np.exp(-r)
    half = len(line) // 2 + 1
    np.testing.assert_allclose(line[:half], matern[:half], atol=0.12 if axes == 3 else 0.04)


def test_a_rotated_spectrum_keeps_its_direction():
    def spectrum(w):
        return pt.exp(-((w[0] + w[1]) ** 2) / 20 - (w[0] - w[1]) ** 2 / 200)

    covariance = grid_covariance((4, 4), spectrum)
    along, across = (covariance[8, 8, 8 + 2, 8 + j] / covariance[8, 8, 8, 8] for j in (2, -2))
    assert (along, across) == pytest.approx((np.exp(-20 / 256), np.exp(-200 / 256)), abs=1e-3)


def test_points_integrals_nesting_and_gradient():
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", (1, 2))
        field = mi.SpectralField("xi", alpha, mi.MaternSpectrum(1.0, 0.5), mean=2.0, extent=(2, 1))
    total = field.at([[2.0, 1.0], [0.5, 0.125]]) @ [1.0, 10.0] + field.integral(pt.exp)
    outputs = [field.grid, total, pt.grad(total, field.coefficients)]
    evaluate = pytensor.function([field.coefficients], outputs, mode="FAST_COMPILE")
    xi, direction = np.random.default_rng(0).normal(size=(2, 4, 8))
    grid, value, gradient = evaluate(xi)
    integral = np.trapezoid(np.trapezoid(np.exp(grid), dx=0.25), dx=1.0)
    assert value == pytest.approx(grid[-1, -1] + 10 * grid[:2, :2].mean() + integral)
    slope = (evaluate(xi + 1e-6 * direction)[1] - value) / 1e-6
    assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-4)
    pm.set_data({"alpha": (2, 3)}, model=model)
    np.testing.assert_allclose(evaluate(np.pad(xi, [(0, 4), (0, 8)]))[0][::2, ::2], grid)
    with pytest.raises(ValueError, match="outside the field's box"):
        field.at([[0.5, 1.5]])


def test_a_field_with_a_random_amplitude():
    points, data = np.array([0.0, 0.25, 0.5, 1.0]), np.array([1.5, 0.2, -1.8, 2.0])
    with pm.Model() as model:
        spectrum = mi.MaternSpectrum(pm.LogNormal("sigma", 0, 0.4), 0.2)
        field = mi.SpectralField("xi", mi.Resolution("alpha", 2), spectrum)
        pm.Normal("y", field.at(points), 0.5, observed=data)
    lags = np.abs(points[:, None] - points + np.array([-2, 0, 2])[:, None, None]) * 3**0.5 / 0.2
    kernel = ((1 + lags) * np.exp(-lags)).sum(axis=0)
    grid = stats.lognorm.ppf((np.arange(2000) + 0.5) / 2000, 0.4)
    weights = [stats.multivariate_normal.pdf(data, cov=s**2 * kernel + np.eye(4) / 4) for s in grid]
    idata = sample(model, particles=20_000)
    assert_agrees(idata, "sigma", np.average(grid, weights=weights), largest_error=0.015)
    assert_agrees(idata, "log_z", np.log(np.mean(weights)), largest_error=0.03)
