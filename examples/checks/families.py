"""Families of ordinary models whose posteriors are hard to find, with their exact answers.

Each function draws a `Case` from a generator. The models get a resolution by multiplying their
mean by 1 + 0.02 / 4**alpha, and the answers are those at infinite resolution. With `black_box`
that is done by an op without a `vjp`, so the sampler has no gradients.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_mismc as mi
from checks.exact_cases import LOG_2PI, Case, discretised, log_uniform, mix, scale_grid
from checks.more_families import counts, modes, product, tails
from checks.solver_family import solver

# Vague regressions


def regression(rng, *, black_box=False, size=None):
    """y ~ Normal(x b, sigma) under priors of scale 1 to 1000, with `size` columns."""
    columns = size or int(rng.integers(2, 21))
    rows = round(log_uniform(rng, 10, 200) * max(1, columns / 20))
    correlation = rng.choice([0, 0, 0.5, 0.9, 0.99])
    x = np.sqrt(1 - correlation) * rng.normal(size=(rows, columns))
    x += np.sqrt(correlation) * rng.normal(size=(rows, 1))
    spread = rng.choice([1, 1, 10, 100])
    x *= log_uniform(rng, 1 / spread, spread, columns)
    y = x @ rng.normal(size=columns) + log_uniform(rng, 0.3, 3) * rng.normal(size=rows)
    scale = log_uniform(rng, 1, 1000)
    design = f", correlation {correlation:g}, scales within {spread}x"
    return _regression_case(x, y, scale, black_box, design)


def fixed_regression(rows, columns, *, black_box=False):
    """Independent columns, slopes of one, and priors of scale 1000."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, columns))
    return _regression_case(x, x.sum(1) + rng.normal(size=rows), 1000.0, black_box)


def _regression_case(x, y, scale, black_box, design=""):
    rows, columns = x.shape
    with pm.Model() as model:
        b = pm.Normal("b", 0, scale, shape=columns)
        sigma = pm.HalfNormal("sigma", scale)
        pm.Normal("y", discretised(pt.dot(x, b), black_box), sigma, observed=y)

    sigmas, log_weights = scale_grid(1e-14 * scale, 100 * scale, 8000)
    log_masses, means, variances = _linear_gaussian(x, y, scale, sigmas[:, None])
    log_masses += log_weights + stats.halfnorm.logpdf(sigmas, scale=scale)
    exact = mix(log_masses, b=(means, variances), sigma=(sigmas, 0))
    return Case(f"regression {rows} x {columns}, prior {scale:.3g}{design}", model, exact)


def _linear_gaussian(x, y, scale, noise):
    """log p(y), and b's means and variances, for b ~ Normal(0, scale), y ~ Normal(x b, noise).

    One of `scale` and `noise` is a column of values, and each result has a row for each.
    """
    rows, columns = x.shape
    left, singular, right = np.linalg.svd(x, full_matrices=columns > rows)
    seen = left.T @ y
    unseen = np.sum((y - left @ seen) ** 2) if rows > columns else 0.0
    total = (scale * singular) ** 2 + noise**2
    deviance = np.sum(np.log(total) + seen**2 / total, axis=1, keepdims=True)
    deviance += (rows - len(singular)) * np.log(noise**2) + unseen / noise**2 + rows * LOG_2PI
    means = (scale**2 * singular * seen / total) @ right[: len(singular)]
    padded = np.pad(singular, (0, columns - len(singular)))
    variances = (1 / (scale**-2.0 + (padded / noise) ** 2)) @ right**2
    return -deviance[:, 0] / 2, means, variances


# Plateaus


@dataclass(frozen=True)
class _Prior:
    """A vague prior: Uniform, HalfNormal or Exponential above zero, or Normal."""

    kind: str
    scale: float

    def __str__(self):
        return f"{self.kind}({self.scale:.0e})"

    @property
    def positive(self):
        return self.kind != "Normal"

    def variable(self, name):
        arguments = {
            "Uniform": {"lower": 0, "upper": self.scale},
            "Exponential": {"lam": 1 / self.scale},
        }
        return getattr(pm, self.kind)(name, **arguments.get(self.kind, {"sigma": self.scale}))

    def logpdf(self, x):
        laws = {"Uniform": stats.uniform, "HalfNormal": stats.halfnorm, "Exponential": stats.expon}
        return laws.get(self.kind, stats.norm).logpdf(x, scale=self.scale)

    def grid(self, centre, width, nodes):
        """Nodes over the whole prior, `width` apart or less near `centre`, and log masses."""
        top = self.scale * (1 if self.kind == "Uniform" else 50)
        ends = np.log([1e-12 / centre, top / centre]) if self.positive else np.array([-top, top])
        edges, step = np.linspace(*np.arcsinh(ends / width), nodes + 1, retstep=True)
        middles = edges[1:] - step / 2
        offsets, log_weights = width * np.sinh(middles), np.log(step * width * np.cosh(middles))
        x = centre * np.exp(offsets) if self.positive else centre + offsets
        return x, log_weights + (np.log(x) if self.positive else 0) + self.logpdf(x)

    def integrate(self, precision, pull):
        """The log integral of prior(a) exp(pull a - precision a²/2), and a's mean and variance."""
        log_height = self.logpdf(0.0)
        if self.kind == "Exponential":
            pull = pull - 1 / self.scale
        elif self.kind != "Uniform":
            precision = precision + self.scale**-2.0
        # A curve that is flat over the whole prior gets a curvature too slight to matter.
        precision = np.maximum(precision, (1e3 * self.scale) ** -2.0)
        mean, sd = pull / precision, precision**-0.5
        log_mass = log_height + np.log(sd) + LOG_2PI / 2 + (mean / sd) ** 2 / 2
        if not self.positive:
            return log_mass, mean, sd**2
        low = -mean / sd
        high = low + (self.scale / sd if self.kind == "Uniform" else 1e6 + np.abs(low))
        # The normal's mass between the bounds, taken in the tail in which it does not cancel.
        near, far = np.where(low > 0, [-low, -high], [high, low])
        log_near = special.log_ndtr(near)
        log_inside = log_near + np.log(-np.expm1(special.log_ndtr(far) - log_near))
        at_low, at_high = (np.exp(stats.norm.logpdf(end) - log_inside) for end in (low, high))
        shift = at_low - at_high
        spread = np.maximum(1 + low * at_low - high * at_high - shift**2, 0)
        return log_mass + log_inside, mean + sd * shift, sd**2 * spread


@dataclass(frozen=True)
class _Curve:
    """A curve that saturates. `shape` takes a namespace of functions, times and parameters."""

    shape: Callable
    ranges: dict  # of the parameters' true values
    signed: tuple = ()  # parameters that may be negative


@dataclass(frozen=True)
class _Functions:
    exp: Callable
    log: Callable
    expit: Callable


_NUMPY = _Functions(np.exp, np.log, special.expit)
_PYTENSOR = _Functions(pt.exp, pt.log, pt.sigmoid)
_CURVES = {
    "decay": _Curve(lambda f, t, rate: f.exp(-rate * t), {"rate": (0.3, 1.5)}),
    "uptake": _Curve(lambda f, t, rate: 1 - f.exp(-rate * t), {"rate": (0.3, 1.5)}),
    "Michaelis-Menten": _Curve(lambda f, t, half: t / (half + t), {"half": (0.5, 2)}),
    "logistic": _Curve(
        lambda f, t, rate, middle: f.expit(rate * (t - middle)),
        {"rate": (0.8, 2), "middle": (2, 4)},
        signed=("rate", "middle"),
    ),
    "Hill": _Curve(
        lambda f, t, half, power: f.expit(power * f.log(t / half)),
        {"half": (1, 3), "power": (1.5, 3)},
        signed=("power",),
    ),
}
# The noise is halved until no variable's sd is above this share of its true value. That leaves
# the plateau too little mass to matter to a mean or an sd, even at 1e9.
_WIDEST_POSTERIOR = 0.25
# And until the posterior's fourth moment is this near a Gaussian's 3, for the same reason.
_LARGEST_KURTOSIS = 10


def plateau(rng, *, black_box=False, size=None):
    """A saturating curve with `size` unknowns, one to three, under priors of scale 100 to 1e9."""
    count = size or int(rng.integers(1, 4))
    if count > 3:
        raise ValueError(f"A plateau has one to three parameters, not {count}.")
    name = str(rng.choice([n for n, curve in _CURVES.items() if len(curve.ranges) + 1 >= count]))
    curve = _CURVES[name]
    truth = {key: log_uniform(rng, *ends) for key, ends in curve.ranges.items()}
    unknown = [*rng.permutation(list(truth)).tolist(), "height"]
    if count == 2 and rng.random() < 0.5:
        unknown = [unknown[0], "height"]
    truth["height"] = log_uniform(rng, 0.3, 30)
    priors = {}
    for key in unknown[:count]:
        kinds = ["Uniform", "HalfNormal", "Exponential"]
        kinds += ["Normal"] * (key in (*curve.signed, "height"))
        priors[key] = _Prior(str(rng.choice(kinds)), 10.0 ** rng.integers(2, 10))

    times = np.linspace(0.4, 7, rng.integers(6, 16))
    noise, errors = truth["height"] * log_uniform(rng, 0.01, 0.05), rng.normal(size=len(times))
    while True:
        y = _mean_curve(curve, _NUMPY, times, truth) + noise * errors
        exact, kurtosis = _plateau_answers(curve, times, y, noise, priors, truth)
        widest = max(exact[key][1] / truth[key] for key in priors)
        if widest < _WIDEST_POSTERIOR and kurtosis < _LARGEST_KURTOSIS:
            break
        noise /= 2

    with pm.Model() as model:
        values = truth | {key: prior.variable(key) for key, prior in priors.items()}
        mean = _mean_curve(curve, _PYTENSOR, pt.as_tensor(times), values)
        pm.Normal("y", discretised(mean, black_box), noise, observed=y)
    listed = ", ".join(f"{key} ~ {prior}" for key, prior in priors.items())
    return Case(f"plateau {name}, {listed}", model, exact)


def _mean_curve(curve, functions, times, values):
    shape = curve.shape(functions, times, **{key: values[key] for key in curve.ranges})
    return values["height"] * shape


def _plateau_answers(curve, times, y, noise, priors, truth):
    """Quadrature over the whole prior, but for the height, which integrates out exactly.

    It also returns the largest kurtosis of the variables on the grid.
    """
    gridded = [key for key in priors if key != "height"]
    nodes = 4000 if len(gridded) == 1 else 300
    width = 3 * noise / truth["height"]
    grids = [priors[key].grid(truth[key], width, nodes) for key in gridded]
    points = dict(zip(gridded, np.meshgrid(*[x for x, _ in grids], indexing="ij"), strict=True))
    log_masses = sum(np.meshgrid(*[log_mass for _, log_mass in grids], indexing="ij"))
    log_masses -= len(y) * (np.log(noise) + LOG_2PI / 2)
    conditionals = {key: (x, 0) for key, x in points.items()}
    values = truth | {key: x[..., None] for key, x in points.items()}
    if "height" in priors:
        shape = _mean_curve(curve, _NUMPY, times, values | {"height": 1 / noise})
        log_mass, *moments = priors["height"].integrate(np.sum(shape**2, -1), shape @ y / noise)
        log_masses += log_mass - y @ y / noise**2 / 2
        conditionals["height"] = moments
    else:
        log_masses -= (
            np.sum((_mean_curve(curve, _NUMPY, times, values) - y) ** 2, -1) / noise**2 / 2
        )
    exact = mix(log_masses, **conditionals)
    weights = np.exp(log_masses - exact["log_z"])
    scores = [(x - exact[key][0]) / exact[key][1] for key, x in points.items()]
    return exact, max(np.sum(weights * np.square(score**2)) for score in scores)


def _backward_euler(index, k):
    return (1 + k[..., None] * _DECAY_TIMES / 2.0**index) ** -(2.0**index)


_DECAY_TIMES = np.array([0.5, 1, 2, 4])
_backward_euler_in_a_box = mi.resolution_op(_backward_euler, signature="()->(4)", vectorized=True)


def fixed_plateau(kind, scale, *, black_box=False):
    """Decay at rate k by backward Euler, under a prior such as ("Uniform", 1e9)."""
    y, noise, prior = np.array([0.66, 0.39, 0.18, 0.02]), 0.03, _Prior(kind, scale)
    with pm.Model() as model:
        solver = _backward_euler_in_a_box if black_box else _backward_euler
        pm.Normal("y", solver(mi.Resolution("alpha", 0), prior.variable("k")), noise, observed=y)
    truth = {"rate": 0.9, "height": 1.0}
    exact, _ = _plateau_answers(_CURVES["decay"], _DECAY_TIMES, y, noise, {"rate": prior}, truth)
    return Case(f"plateau decay, k ~ {prior}", model, {"k": exact["rate"], "log_z": exact["log_z"]})


# Funnels and curved ridges


def funnel(rng, *, black_box=False, size=None):
    """A centred hierarchical model of `size` groups, which differ little beside their errors."""
    groups = size or int(rng.integers(8, 21))
    scale, unit = log_uniform(rng, 1, 30), log_uniform(rng, 0.3, 10)
    errors, spread = unit * rng.uniform(0.6, 1.6, groups), log_uniform(rng, 0.1, 2)
    y = rng.normal(rng.normal(0, scale), np.hypot(spread * unit, errors))
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, scale)
        tau = pm.HalfCauchy("tau", scale)
        theta = pm.Normal("theta", mu, tau, shape=groups)
        pm.Normal("y", discretised(theta, black_box), errors, observed=y)

    taus, log_masses = scale_grid(1e-13 * min(scale, unit), 1e6 * max(scale, unit), 4000)
    weights = 1 / (errors**2 + taus[:, None] ** 2)
    precision = weights.sum(1) + scale**-2
    centre = weights @ y / precision
    deviance = np.sum(weights * (y - centre[:, None]) ** 2 - np.log(weights) + LOG_2PI, axis=1)
    deviance += (centre / scale) ** 2 + np.log(precision * scale**2)
    log_masses += stats.halfcauchy.logpdf(taus, scale=scale) - deviance / 2
    shrinkage = errors**2 * weights
    means = y + shrinkage * (centre[:, None] - y)
    variances = shrinkage * taus[:, None] ** 2 + shrinkage**2 / precision[:, None]
    exact = mix(log_masses, mu=(centre, 1 / precision), tau=(taus, 0), theta=(means, variances))
    description = f"funnel of {groups}, prior {scale:.3g}, errors {unit:.3g}, spread {spread:.2g}x"
    return Case(description, model, exact)


def ridge(rng, *, black_box=False, size=None):
    """A non-centred Gaussian process at `size` points, with noise of 1 to 10% of its size."""
    points = size or int(rng.integers(8, 13))
    places = np.arange(points) + rng.uniform(-0.3, 0.3, points)
    half_squares, jitter = (places[:, None] - places) ** 2 / 2, 1e-8 * np.eye(points)
    shape = log_uniform(rng, 5, 25)
    rate = shape / rng.uniform(1, 3)
    length_prior, size_scale = stats.gamma(shape, scale=1 / rate), log_uniform(rng, 0.5, 5)

    def factor(length):
        return np.linalg.cholesky(np.exp(-half_squares / length**2) + jitter)

    true_size, share = size_scale * rng.uniform(0.3, 1.5), log_uniform(rng, 0.01, 0.1)
    noise = share * true_size
    y = rng.normal(true_size * factor(rng.gamma(shape, 1 / rate)) @ rng.normal(size=points), noise)
    with pm.Model() as model:
        length = pm.Gamma("length", shape, rate)
        amplitude = pm.HalfNormal("size", size_scale)
        z = pm.Normal("z", shape=points)
        f = amplitude * pt.dot(pt.linalg.cholesky(pt.exp(-half_squares / length**2) + jitter), z)
        pm.Normal("y", discretised(f, black_box), noise, observed=y)

    lengths, by_length = scale_grid(length_prior.ppf(1e-9), length_prior.isf(1e-12), 300)
    sizes, by_size = scale_grid(1e-4 * size_scale, 10 * size_scale, 250)
    rows = [_linear_gaussian(factor(value), y, sizes[:, None], noise) for value in lengths]
    log_masses, means, variances = map(np.array, zip(*rows, strict=True))
    log_masses += (by_length + length_prior.logpdf(lengths))[:, None]
    log_masses += by_size + stats.halfnorm.logpdf(sizes, scale=size_scale)
    lengths, sizes = np.meshgrid(lengths, sizes, indexing="ij")
    z_moments = means / sizes[..., None], variances / sizes[..., None] ** 2
    exact = mix(log_masses, length=(lengths, 0), size=(sizes, 0), z=z_moments)
    description = f"ridge at {points} points, length {length_prior.mean():.2g}, noise {share:.1%}"
    return Case(description, model, exact)


FAMILIES = {
    "regression": regression,
    "plateau": plateau,
    "funnel": funnel,
    "ridge": ridge,
    "modes": modes,
    "product": product,
    "counts": counts,
    "tails": tails,
    "solver": solver,
}
FIXED = {
    "regression_10_7": lambda **options: fixed_regression(10, 7, **options),
    "regression_100_10": lambda **options: fixed_regression(100, 10, **options),
    "plateau_uniform": lambda **options: fixed_plateau("Uniform", 1e9, **options),
    "plateau_half_normal": lambda **options: fixed_plateau("HalfNormal", 1e6, **options),
}


def draw(family, seed, number, **options):
    """Case `number` of a family, which is the same whichever other cases are drawn."""
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), number])
    return FAMILIES[family](rng, **options)
