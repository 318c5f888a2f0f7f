"""A draining tank, the flaws that real solvers have, and the exact answers despite them.

`clean` and each function in `FLAWS` return a new model, its solver's counter and the answers,
as ``{"x": (means, sds), "log_z": value}``.
"""

import hashlib
from functools import cache, partial, reduce

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import wrap_py
from scipy import special

import pymc_mismc as mi
from tests.emulation.problems import Counted
from tests.support import assert_agrees

INTERVAL, NOISE = 0.25, 0.03
TIMES = INTERVAL * np.arange(1, 13)
# The parameters are a, k and b, in b + a * exp(-k * t).
TRUTH, BOUNDS = (2.0, 1.1, 0.5), ((0.2, 5.0), (0.1, 4.0), (-1.0, 2.0))


class Metered(Counted):
    """Counts solves, and their work at any cost rate."""

    def __init__(self, function, cost_rate=1):
        super().__init__(function)
        self.cost_rate = cost_rate

    @property
    def work(self):
        return sum(count * 2.0 ** (self.cost_rate * index) for index, count in self.calls.items())


def level(index, x, times=TIMES):
    """Heun's scheme with 2**index steps between readings. The entries of `x` broadcast."""
    a, k, b = x
    if index == np.inf:
        return b + a * np.exp(-k * times)
    step = INTERVAL / 2**index
    # A power of the step's factor would lose digits on fine grids.
    return b + a * np.exp(times / step * np.log1p(-k * step + (k * step) ** 2 / 2))


def readings(truth=TRUTH):
    return level(np.inf, truth) + NOISE * np.random.default_rng(0).normal(size=len(TIMES))


def log_likelihood(outputs, data, noise=NOISE):
    misfit = np.sum((outputs - data) ** 2, axis=-1) / noise**2
    return -(misfit + len(data) * np.log(2 * np.pi * noise**2)) / 2


def quadrature(fit, box, nodes):
    """The means, sds and log integral of exp(fit), by Gauss-Legendre rules that close in on it."""
    roots, weights = special.roots_legendre(nodes)
    for _ in range(3):
        ends = [np.r_[low, low + (high - low) * (roots + 1) / 2, high] for low, high in box]
        grid = np.meshgrid(*(axis[1:-1] for axis in ends), indexing="ij", sparse=True)
        volumes = reduce(np.multiply.outer, [weights * (high - low) / 2 for low, high in box])
        values = fit([axis[..., None] for axis in grid])
        held = np.nonzero(values > values.max() - 25)
        box = [(axis[at.min()], axis[at.max() + 2]) for axis, at in zip(ends, held, strict=True)]
    mass = special.softmax(values + np.log(volumes))
    means = np.array([np.sum(mass * axis) for axis in grid])
    variances = [np.sum(mass * (axis - mean) ** 2) for axis, mean in zip(grid, means, strict=True)]
    return means, np.sqrt(variances), special.logsumexp(values, b=volumes)


def answers(means, sds, log_integral, bounds):
    return {"x": (means, sds), "log_z": log_integral - np.log(np.ptp(bounds, axis=1)).sum()}


@cache
def exact(index=np.inf, truth=TRUTH, largest_rate=BOUNDS[1][1], nodes=80):
    """The tank's answers, if the likelihood is zero for k above `largest_rate`."""
    data, box = readings(truth), (BOUNDS[0], (BOUNDS[1][0], largest_rate), BOUNDS[2])
    return answers(*quadrature(lambda x: log_likelihood(level(index, x), data), box, nodes), BOUNDS)


def assert_right(idata, truth, largest_error=0.03, largest_log_z_error=0.05):
    """The means and log Z agree, and each mean's error is below a share of its sd."""
    means, sds = truth["x"]
    assert_agrees(idata, "x", means, largest_error=largest_error * sds)
    assert_agrees(idata, "log_z", truth["log_z"], largest_error=largest_log_z_error)


def build(function=level, *, after=None, truth=TRUTH, cost_rate=1, finest=None):
    """The model and its counter. `after(alpha, outputs)` turns the op's outputs into readings."""
    counter = Metered(function, cost_rate)
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", 0, cost_rate=cost_rate, finest=finest)
        x = pm.Uniform("x", *np.transpose(BOUNDS))
        outputs = mi.resolution_op(counter, signature="(3)->(n)")(alpha, x)
        pm.Normal("y", after(alpha, outputs) if after else outputs, NOISE, observed=readings(truth))
    return model, counter


def hashed(*arrays):
    """A generator that depends on every bit of the arrays, and on nothing else."""
    digest = hashlib.sha256(np.hstack(arrays).astype("<f8").tobytes()).digest()
    return np.random.default_rng(int.from_bytes(digest[:8], "little"))


def clean():
    return *build(), exact()


# Rounding and jitter move the answers by the square of their size in noise sds, which is far
# below any run's errors. So these three keep the clean answers.
def four_digits():
    def solve(index, x):
        return np.array([float(f"{value:.4g}") for value in level(index, x)])

    return *build(solve), exact()


def jitter():
    """Noise that is the same at every index."""

    def solve(index, x):
        return level(index, x) + 0.003 * NOISE * hashed(x).normal(size=len(TIMES))

    return *build(solve), exact()


def jitter_at_each_level():
    """Noise that is new at each index, so that the increments stop shrinking."""

    def solve(index, x):
        return level(index, x) + 0.001 * NOISE * hashed(index, x).normal(size=len(TIMES))

    return *build(solve), exact()


def beyond_an_edge(placeholder=None):
    """Where k is over 1.4 sds above its mean, the solver fails or returns a placeholder."""
    means, sds = exact()["x"]
    edge = means[1] + 1.4 * sds[1]

    def solve(index, x):
        if x[1] <= edge:
            return level(index, x)
        if placeholder is None:
            raise mi.SolverFailure
        return np.full(len(TIMES), placeholder)

    return *build(solve), exact(largest_rate=edge)


def scattered_failures():
    """Failures at 3% of points, and at other ones for each index."""

    def solve(index, x):
        if hashed(index, x).random() < 0.03:
            raise mi.SolverFailure
        return level(index, x)

    return *build(solve), exact()


def spare_output(value):
    """One more output, which the model does not use."""

    def solve(index, x):
        return np.append(level(index, x), value)

    return *build(solve, after=lambda alpha, outputs: outputs[:-1]), exact()


def two_ops():
    """The first op, which is the one counted, returns every step. The second reads them."""

    def solve(index, x):
        return level(index, x, np.linspace(0, TIMES[-1], len(TIMES) * 2**index + 1))

    @mi.resolution_op(signature="(n)->(m)")
    def read(index, path):
        return path[2**index :: 2**index]

    return *build(solve, after=read), exact()


@wrap_py(itypes=[pt.dvector], otypes=[pt.dvector])
def copied(outputs):
    return outputs.copy()


def python_after_the_op():
    return *build(after=lambda alpha, outputs: copied(outputs)), exact()


def returns_log_likelihood():
    data = readings()
    counter = Metered(lambda index, x: log_likelihood(level(index, x), data))
    with pm.Model() as model:
        alpha, x = mi.Resolution("alpha", 0), pm.Uniform("x", *np.transpose(BOUNDS))
        pm.Potential("fit", mi.resolution_op(counter, signature="(3)->()")(alpha, x))
    return model, counter, exact()


def truth_outside_the_prior():
    """Both a and b are too large, so the posterior is pressed against the bounds."""
    truth = (8.0, 1.1, 3.0)
    return *build(truth=truth), exact(truth=truth)


def coarse_ignores_a_parameter():
    def solve(index, x):
        return level(index, x if index else (x[0], x[1], TRUTH[2]))

    return *build(solve, finest=1), exact(1)


def tolerance_as_resolution():
    """Like an adaptive integrator: the error follows a tolerance, which has a floor."""

    def solve(index, x):
        rtol = 10.0 ** -(2 + index)
        if rtol < 1e-13:
            raise ValueError(f"rtol={rtol:g} is too small")
        return level(np.inf, x) + rtol * x[0] * np.sin(x[1] * TIMES) * np.exp(-x[1] * TIMES)

    return *build(solve, cost_rate=0.3), exact()


# A ray crosses a unit rod with an inclusion, whose centre and extra slowness are unknown.
SENSORS, WIDTH, ROD_NOISE = np.arange(1, 9) / 8, 0.3, 0.05
ROD_TRUTH, ROD_BOUNDS = (0.44, 2.0), ((0.2, 0.8), (0.5, 4.0))


def arrivals(index, x):
    """The time to each sensor, with the slowness sampled at the centres of 32 * 2**index cells."""
    centre, extra = x
    if index == np.inf:
        return SENSORS + extra * np.clip(SENSORS - centre + WIDTH / 2, 0, WIDTH)
    cells = 32 * 2**index
    slowness = 1 + extra * (np.abs((np.arange(cells) + 0.5) / cells - centre) < WIDTH / 2)
    return slowness.reshape(len(SENSORS), -1).sum(axis=1).cumsum() / cells


def rod_readings():
    noise = ROD_NOISE * np.random.default_rng(0).normal(size=len(SENSORS))
    return arrivals(np.inf, ROD_TRUTH) + noise


@cache
def rod_exact(nodes=400):
    def fit(x):
        return log_likelihood(arrivals(np.inf, x), rod_readings(), ROD_NOISE)

    return answers(*quadrature(fit, ROD_BOUNDS, nodes), ROD_BOUNDS)


def staircase(emulate="auto"):
    """At every index the outputs are step functions of the inclusion's centre."""
    counter = Metered(arrivals)
    solver = mi.resolution_op(counter, signature="(2)->(n)", emulate=emulate)
    with pm.Model() as model:
        alpha, x = mi.Resolution("alpha", 0), pm.Uniform("x", *np.transpose(ROD_BOUNDS))
        pm.Normal("y", solver(alpha, x), ROD_NOISE, observed=rod_readings())
    return model, counter, rod_exact()


FLAWS = {
    "digits": four_digits,
    "jitter": jitter,
    "level_jitter": jitter_at_each_level,
    "edge": beyond_an_edge,
    "placeholder": partial(beyond_an_edge, -999.0),
    "scattered": scattered_failures,
    "unused_nan": partial(spare_output, np.nan),
    "two_ops": two_ops,
    "wrap_py": python_after_the_op,
    "log_likelihood": returns_log_likelihood,
    "outside": truth_outside_the_prior,
    "blind_coarse": coarse_ignores_a_parameter,
    "tolerance": tolerance_as_resolution,
    "staircase": staircase,
    "constant": partial(spare_output, 1.0),
}
