"""Three ordinary models, converted as the manual says and checked against independent answers."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from scipy import linalg, stats

import pymc_mismc as mi
from tests.support import assert_agrees, sample


def check(model, exact, coarse):
    idata = sample(model)
    for name in exact:
        assert_agrees(idata, name, exact[name], coarse=coarse[name])


def posterior(mass, **values):
    """The means and log evidence, from quadrature weights times prior times likelihood."""
    means = {name: np.average(value, weights=mass) for name, value in values.items()}
    return {**means, "log_z": np.log(mass.sum())}


def test_ornstein_uhlenbeck_path_matches_the_kalman_filter():
    times, y = np.arange(1, 5), np.array([1.2, 0.5, 0.6, -0.1])
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", 2)
        steps, theta = 2**alpha, pm.LogNormal("theta", -0.5, 0.4)
        path = pytensor.scan(
            lambda dw, x, pull: x - pull * x + 0.5 * dw,
            sequences=mi.brownian_increments("dw", alpha, duration=4),
            outputs_info=np.float64(2),
            non_sequences=theta * 4 / steps,
            return_updates=False,
        )
        pm.Deterministic("last", path[-1])
        pm.Normal("y", path[times * steps // 4 - 1], 0.2, observed=y)

    nodes, weights = np.polynomial.hermite_e.hermegauss(80)
    rate = np.exp(-0.5 + 0.4 * nodes)

    def kalman(decay, noise):
        mean, variance, mass = 2.0, 0.0, weights / weights.sum()
        for value in y:
            mean, variance = decay * mean, decay**2 * variance + noise
            total = variance + 0.2**2
            mass = mass * stats.norm.pdf(value, mean, np.sqrt(total))
            mean, variance = mean + variance / total * (value - mean), variance * 0.2**2 / total
        return posterior(mass, theta=rate, last=mean)

    exact = kalman(np.exp(-rate), -0.25 * np.expm1(-2 * rate) / (2 * rate))
    check(model, exact, kalman(1 - rate, 0.25))


def test_heat_equation_in_space_and_time_matches_the_closed_form():
    sensors, y, duration = np.array([0.25, 0.5, 0.7]), np.array([0.42, 0.62, 0.49]), 0.5

    def implicit_euler(index, kappa):
        cells, steps = 2 ** index[0], 2 ** index[1]
        x, r = np.linspace(0, 1, cells + 1), kappa * duration / steps * cells**2
        u, bands = np.sin(np.pi * x[1:-1]), np.outer([-r, 1 + 2 * r, -r], np.ones(cells - 1))
        for _ in range(steps):
            u = linalg.solve_banded((1, 1), bands, u)
        return np.interp(sensors, x, np.pad(u, 1))

    heat = mi.resolution_op(implicit_euler, signature="()->(n)")
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", (2, 1))
        pm.Normal("y", heat(alpha, pm.Uniform("kappa", 0.02, 0.3)), 0.02, observed=y)

    nodes, weights = np.polynomial.legendre.leggauss(200)
    kappa = 0.16 + 0.14 * nodes

    def answer(readings):
        return posterior(weights / 2 * stats.norm.pdf(y, readings, 0.02).prod(1), kappa=kappa)

    exact = answer(np.outer(np.exp(-kappa * np.pi**2 * duration), np.sin(np.pi * sensors)))
    check(model, exact, answer([implicit_euler((2, 1), value) for value in kappa]))


def test_poisson_process_with_a_trapezoid_integral_matches_the_closed_form():
    events, end = np.array([0.4, 1.1, 1.5, 1.9, 2.2, 2.4, 2.55, 2.7, 2.8, 2.95]), 3.0
    with pm.Model() as model:
        cells = 2 ** mi.Resolution("alpha", 1)
        a, b = pm.Normal("a"), pm.Normal("b", 0, 0.5)
        intensity = pt.exp(a + b * pt.linspace(0, end, cells + 1))
        integral = (intensity[1:] + intensity[:-1]).sum() * end / cells / 2
        pm.Potential("events", (a + b * events).sum() - integral)

    a, b = np.meshgrid(np.arange(-6, 6, 0.02), np.arange(-2.995, 3, 0.01))
    prior = stats.norm.pdf(a) * stats.norm.pdf(b, 0, 0.5) * 0.02 * 0.01

    def answer(area):
        log_likelihood = len(events) * a + b * events.sum() - np.exp(a) * area
        return posterior(prior * np.exp(log_likelihood), a=a, b=b)

    two_cells = end / 4 * (1 + np.exp(b * end / 2)) ** 2
    check(model, answer(np.expm1(b * end) / b), answer(two_cells))
