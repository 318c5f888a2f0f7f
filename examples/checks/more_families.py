"""Further families with exact answers: several modes, thin branches, counts and heavy tails."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from checks.exact_cases import LOG_2PI, Case, discretised, log_uniform, mix, scale_grid


def modes(rng, *, black_box=False, size=None):
    """A likelihood with two to six Gaussian peaks, of unequal widths and masses."""
    size, count, scale = size or int(rng.integers(1, 11)), rng.integers(2, 7), 10.0
    centres = rng.normal(0, 0.7 * scale, (count, size))
    widths = log_uniform(rng, 0.1, 0.6, (count, 1)) * log_uniform(rng, 0.7, 1.4, (count, size))
    seen = stats.norm.logpdf(centres, scale=np.hypot(scale, widths)).sum(axis=1)
    log_masses = np.log(rng.dirichlet(np.full(count, 2.0)))
    with pm.Model() as model:
        x = discretised(pm.Normal("x", 0, scale, shape=size), black_box)
        each = pm.logp(pm.Normal.dist(centres, widths), x).sum(axis=1)
        pm.Potential("peaks", pt.logsumexp(each + log_masses - seen))
    shrinkage = scale**2 / (scale**2 + widths**2)
    exact = mix(log_masses, x=(shrinkage * centres, shrinkage * widths**2))
    return Case(f"{count} modes in {size} dimensions", model, exact)


def product(rng, *, black_box=False, size=None):
    """Only a gain times each source is seen, which leaves two thin hyperbolic branches."""
    size, noise = size or int(rng.integers(1, 9)), log_uniform(rng, 0.01, 0.5)
    centre, scale = rng.uniform(0, 1.5), log_uniform(rng, 1, 30)
    y = rng.normal(rng.normal(centre) * rng.normal(0, 2, size), noise)
    with pm.Model() as model:
        gain, sources = pm.Normal("gain", centre), pm.Normal("sources", 0, scale, shape=size)
        pm.Normal("y", discretised(gain * sources, black_box), noise, observed=y)
    sizes, log_weights = scale_grid(1e-9, 12, 4000)
    gains, log_masses = np.append(sizes, -sizes), np.tile(log_weights, 2)
    totals = (gains[:, None] * scale) ** 2 + noise**2
    log_masses += stats.norm.logpdf(gains, centre) + stats.norm.logpdf(y, 0, totals**0.5).sum(1)
    given = gains[:, None] * scale**2 * y / totals, scale**2 * noise**2 / totals + 0 * y
    exact = mix(log_masses, gain=(gains, 0), sources=given)
    return Case(f"product with {size} sources, prior {scale:.3g}, noise {noise:.2g}", model, exact)


def counts(rng, *, black_box=False, size=None):
    """Poisson counts, many of them zero, whose rates share a gamma law."""
    size, true_shape = size or int(rng.integers(5, 31)), log_uniform(rng, 0.5, 20)
    exposures = log_uniform(rng, 0.3, 10, size)
    y = rng.poisson(exposures * rng.gamma(true_shape, log_uniform(rng, 0.3, 10) / true_shape, size))
    with pm.Model() as model:
        shape, mean = pm.LogNormal("shape", 1, 1), pm.Exponential("mean", 0.01)
        rates = pm.Gamma("rates", shape, shape / mean, shape=size)
        pm.Poisson("y", discretised(rates * exposures, black_box), observed=y)
    (shapes, by_shape), (means, by_mean) = scale_grid(3e-3, 3e3, 160), scale_grid(1e-3, 2e3, 500)
    log_masses = (by_shape + stats.lognorm.logpdf(shapes, 1, scale=np.e))[:, None]
    log_masses = log_masses + by_mean + stats.expon.logpdf(means, scale=100)
    shapes, means = np.meshgrid(shapes, means, indexing="ij")
    first, inverse = shapes[..., None], (shapes / means)[..., None]
    log_masses += stats.nbinom.logpmf(y, first, inverse / (inverse + exposures)).sum(axis=2)
    given = (first + y) / (inverse + exposures)
    exact = mix(
        log_masses, shape=(shapes, 0), mean=(means, 0), rates=(given, given / (inverse + exposures))
    )
    return Case(f"{size} counts, {np.sum(y == 0)} zero, shape {true_shape:.2g}", model, exact)


def tails(rng, *, black_box=False, size=None):
    """A multivariate Student-t likelihood with few degrees of freedom, under a wide prior."""
    size, freedom = size or int(rng.integers(1, 13)), rng.uniform(3, 6)
    scale, widths = log_uniform(rng, 10, 1000), log_uniform(rng, 0.03, 1, size)
    y = rng.normal(0, 3, size)
    constant = special.gammaln((freedom + size) / 2) - special.gammaln(freedom / 2)
    constant -= size / 2 * np.log(freedom * np.pi) + np.log(widths).sum()
    with pm.Model() as model:
        x = discretised(pm.Normal("x", 0, scale, shape=size), black_box)
        distance = pt.sum(((x - y) / widths) ** 2)
        pm.Potential("y", constant - (freedom + size) / 2 * pt.log1p(distance / freedom))
    precisions, log_masses = scale_grid(1e-14, 50, 3000)
    noise = widths**2 / precisions[:, None]
    log_masses += stats.gamma.logpdf(precisions, freedom / 2, scale=2 / freedom)
    log_masses -= np.sum(y**2 / (scale**2 + noise) + np.log(scale**2 + noise) + LOG_2PI, 1) / 2
    shrinkage = scale**2 / (scale**2 + noise)
    exact = mix(log_masses, x=(shrinkage * y, shrinkage * noise))
    return Case(f"Student-t in {size} dimensions, {freedom:.2g} degrees", model, exact)
