"""Compute everyday_references.json, the answers for everyday.py, without pymc_mismc or PyMC.

Tempered SMC finds each posterior, in the standard normal scores of the priors. A mixture of Student
laws is fitted to it and refitted to its own weighted draws, and fresh draws give the answers by
importance sampling. SMC can lose a mode, and do so with every seed, so the mixture also keeps the
peaks that an optimiser finds from many starts. All this is done twice, independently, and the
answers are the average.

Nothing is stored unless both runs are large enough and agree, and more effort in the exact forward
model leaves the answers where they are.
"""

import argparse
import json
import sys
from dataclasses import dataclass
from pathlib import Path

from common import timed

# isort: split
import numpy as np
from everyday_systems import SYSTEMS
from scipy import optimize, special

STORE = Path(__file__).with_suffix(".json")
SMC_PARTICLES, SMC_MOVES, STARTS = 1500, 8, 200
COMPONENTS, FREEDOM, REFITS, BATCH = 16, 6, 3, 20_000
MOST_REFITS, GOOD_SHARE, CAPPED = 30, 0.1, 300
EFFECTIVE_SIZE, MOST_BATCHES = 40_000, 100  # of each of the two runs
LARGER_SIZES = {"glucose": 250_000}  # where seeds scatter by more than their errors at that size
LARGEST_DISAGREEMENT = 4  # in standard errors
LARGEST_BIAS = 5e-4  # in posterior sds, and in log Z


@dataclass(frozen=True)
class Mixture:
    """Student laws, with the Cholesky factors of their scale matrices."""

    shares: np.ndarray
    centres: np.ndarray
    factors: np.ndarray

    def draw(self, count, rng):
        which = rng.choice(len(self.shares), count, p=self.shares)
        steps = rng.standard_normal((count, self.centres.shape[1]))
        steps *= np.sqrt(FREEDOM / rng.chisquare(FREEDOM, (count, 1)))
        return self.centres[which] + np.einsum("nij,nj->ni", self.factors[which], steps)

    def log_terms(self, points):
        """Each component's share times its density, in a row for each component."""
        size = points.shape[1]
        constant = special.gammaln((FREEDOM + size) / 2) - special.gammaln(FREEDOM / 2)
        constant -= size / 2 * np.log(FREEDOM * np.pi)
        rows = []
        for share, centre, factor in zip(self.shares, self.centres, self.factors, strict=True):
            white = (points - centre) @ np.linalg.inv(factor).T
            tail = (FREEDOM + size) / 2 * np.log1p(np.einsum("ni,ni->n", white, white) / FREEDOM)
            rows.append(constant + np.log(share) - np.log(factor.diagonal()).sum() - tail)
        return np.array(rows)

    def log_density(self, points):
        return np.logaddexp.reduce(self.log_terms(points))

    def guarded(self):
        """With wider copies, and a component as wide as the prior, which bounds the weights."""
        size = self.centres.shape[1]
        return Mixture(
            np.r_[0.85 * self.shares, 0.13 * self.shares, 0.02],
            np.r_[self.centres, self.centres, np.zeros((1, size))],
            np.r_[self.factors, 2 * self.factors, np.eye(size)[None]],
        )

    def joined(self, other, share):
        return Mixture(
            np.r_[(1 - share) * self.shares, share * other.shares],
            np.r_[self.centres, other.centres],
            np.r_[self.factors, other.factors],
        )


def fit_mixture(points, weights, components, rng, sweeps=15):
    """By weighted EM. Scale matrices are set to covariances, so the fit errs on the wide side."""
    size, effective = points.shape[1], 1 / np.sum(weights**2)
    overall = np.cov(points.T, aweights=weights)
    centres = points[rng.choice(len(points), components, p=weights)]
    factors = np.tile(np.linalg.cholesky(overall) / 2, (components, 1, 1))
    mixture = Mixture(np.full(components, 1 / components), centres, factors)
    for _ in range(sweeps):
        claims = special.softmax(mixture.log_terms(points), axis=0) * weights
        claims = claims[claims.sum(axis=1) * effective > size]
        shares = claims.sum(axis=1)
        centres = claims @ points / shares[:, None]
        scales = [
            (claim * (points - centre).T) @ (points - centre) / share + 1e-5 * overall
            for claim, centre, share in zip(claims, centres, shares, strict=True)
        ]
        mixture = Mixture(shares / shares.sum(), centres, np.linalg.cholesky(scales))
    return mixture


def free_variables(system, scores):
    return np.column_stack([p.free(x) for p, x in zip(system.priors, scores.T, strict=True)])


def log_likelihood(system, scores, effort=1):
    # The Student tails reach scores at which a lognormal overflows, and the prior is nil.
    return system.log_likelihood(free_variables(system, scores.clip(-12, 12)), effort)


def log_prior(scores):
    return -0.5 * (scores**2 + np.log(2 * np.pi)).sum(axis=1)


def effective_size(log_weights):
    return 1 / np.sum(special.softmax(log_weights) ** 2)


def next_temperature(temperature, fits):
    def surplus(step):
        return effective_size(step * fits) - 0.75 * len(fits)

    if surplus(1 - temperature) >= 0:
        return 1.0
    return temperature + optimize.brentq(surplus, 0, 1 - temperature, xtol=1e-14)


def temper(system, rng):
    """Rough draws of the posterior. Moves alternate between a mixture and differences of pairs."""
    scores = rng.standard_normal((5 * SMC_PARTICLES, len(system.priors)))
    fits, temperature = log_likelihood(system, scores), 0.0
    scores, fits = scores[fits > -1e12], fits[fits > -1e12]
    while temperature < 1:
        previous, temperature = temperature, next_temperature(temperature, fits)
        weights = special.softmax((temperature - previous) * fits)
        mixture = fit_mixture(scores, weights, COMPONENTS // 2, rng, sweeps=8).guarded()
        kept = rng.choice(len(scores), SMC_PARTICLES, p=weights)
        scores, fits = scores[kept], fits[kept]
        for move in range(SMC_MOVES):
            if move % 2:
                reach = 10 ** rng.uniform(-1.5, 0, (SMC_PARTICLES, 1))
                trials = scores + reach * (rng.permutation(scores) - rng.permutation(scores))
                odds = 0
            else:
                trials = mixture.draw(SMC_PARTICLES, rng)
                odds = mixture.log_density(scores) - mixture.log_density(trials)
            trial_fits = log_likelihood(system, trials)
            odds += temperature * (trial_fits - fits) + log_prior(trials) - log_prior(scores)
            taken = -rng.exponential(size=SMC_PARTICLES) < odds
            scores[taken], fits[taken] = trials[taken], trial_fits[taken]
    return scores


def find_peaks(system, draws, known, rng, step=1e-3, depth=15):
    """Laplace's approximations, in equal shares, at the optima within `depth` of the best.

    Half of the starts keep some entries of these posterior `draws`, since modes often share them.
    The `known` fits are starts too.
    """
    size = len(system.priors)
    stencil = step * np.r_[np.zeros((1, size)), np.eye(size), -np.eye(size)]

    def misfit(centre):
        points = centre + stencil
        values = -np.maximum(log_likelihood(system, points), -1e12) - log_prior(points)
        return values[0], (values[1 : size + 1] - values[size + 1 :]) / (2 * step)

    starts = rng.standard_normal((STARTS, size))
    kept = rng.random(starts.shape) < 0.6 * (np.arange(STARTS) % 2)[:, None]
    starts = [*np.where(kept, rng.choice(draws, STARTS), starts), *known]
    optima = [optimize.minimize(misfit, start, jac=True, method="L-BFGS-B") for start in starts]
    optima.sort(key=lambda optimum: optimum.fun)
    centres, factors = [], []
    for optimum in optima:
        known = zip(centres, factors, strict=True)
        distances = [np.linalg.norm(np.linalg.solve(f, optimum.x - c)) for c, f in known]
        if optimum.fun > optima[0].fun + depth or min(distances, default=np.inf) < 3:
            continue
        ahead, behind = np.split(np.array([misfit(optimum.x + d)[1] for d in stencil[1:]]), 2)
        curvatures, axes = np.linalg.eigh((ahead - behind) / (2 * step))
        centres.append(optimum.x)
        factors.append(np.linalg.cholesky(axes / curvatures.clip(1, 1e8) @ axes.T))
    return Mixture(np.full(len(centres), 1 / len(centres)), np.array(centres), np.array(factors))


def weighted_batch(system, proposal, rng):
    scores = proposal.draw(BATCH, rng)
    return scores, log_likelihood(system, scores) + log_prior(scores) - proposal.log_density(scores)


def explore(system, known, rng):
    """A proposal for the posterior."""
    scores = temper(system, rng)
    peaks, weights = find_peaks(system, scores, known, rng), np.full(len(scores), 1 / len(scores))
    proposal = fit_mixture(scores, weights, COMPONENTS, rng).joined(peaks, 0.3).guarded()
    for refit in range(MOST_REFITS):
        scores, log_weights = weighted_batch(system, proposal, rng)
        if refit >= REFITS and effective_size(log_weights) > GOOD_SHARE * BATCH:
            break
        # A few heavy weights would draw the whole fit to themselves.
        weights = special.softmax(np.minimum(log_weights, np.sort(log_weights)[-CAPPED]))
        kept = weights > 1e-3 / BATCH
        weights = weights[kept] / weights[kept].sum()
        proposal = fit_mixture(scores[kept], weights, COMPONENTS, rng).joined(peaks, 0.05).guarded()
    return proposal


def importance_sample(system, size, rng, rough, known):
    """Scores and their log weights, all from one proposal that was fixed beforehand."""
    proposal, batches = explore(rough, known, rng), []
    for _ in range(MOST_BATCHES):
        batches.append(weighted_batch(system, proposal, rng))
        scores, log_weights = map(np.concatenate, zip(*batches, strict=True))
        if effective_size(log_weights) >= size:
            break
    return scores, log_weights


def estimate(system, scores, log_weights):
    """The means with log Z last, their standard errors, and the sds."""
    weights, free = special.softmax(log_weights), free_variables(system, scores.clip(-12, 12))
    mean = weights @ free
    squares = (free - mean) ** 2
    log_z = special.logsumexp(log_weights) - np.log(len(weights))
    variances = np.r_[weights**2 @ squares, weights @ weights - 1 / len(weights)]
    return np.r_[mean, log_z], np.sqrt(variances), np.sqrt(weights @ squares)


def remaining_bias(system, scores, log_weights, rng):
    """The largest shift, of a mean in sds or of log Z, from four times the effort in `limit`."""
    draws = scores[rng.choice(len(scores), 3000, p=special.softmax(log_weights))]
    change = log_likelihood(system, draws, effort=4) - log_likelihood(system, draws)
    before, _, sd = estimate(system, draws, np.zeros(len(draws)))
    return np.max(np.abs(estimate(system, draws, change)[0] - before) / np.r_[sd, 1])


def reference(system, size, seed, rough=None, known=()):
    """`rough` is a cheaper version of the system, on which to find the posterior.

    `known` holds good fits, as scores.
    """
    rngs = np.random.default_rng(seed).spawn(2)
    samples = [importance_sample(system, size, rng, rough or system, known) for rng in rngs]
    runs = [estimate(system, *sample) for sample in samples]
    values, errors, sds = map(np.array, zip(*runs, strict=True))
    value, error, sd = values.mean(axis=0), np.hypot(*errors) / 2, sds.mean(axis=0)
    return {
        "variables": {
            prior.variable: {"mean": value[i], "sd": sd[i], "error": error[i]}
            for i, prior in enumerate(system.priors)
        },
        "log_z": value[-1],
        "log_z_error": error[-1],
        "effective_sizes": [round(effective_size(log_weights)) for _, log_weights in samples],
        "disagreement": np.max(np.abs(values[0] - values[1]) / np.hypot(*errors)),
        "bias": remaining_bias(system, *samples[0], rngs[0]),
        "data_sum": float(system.data.sum()),
    }


def is_sound(answers, size, largest_bias=LARGEST_BIAS):
    return (
        min(answers["effective_sizes"]) >= size
        and answers["disagreement"] <= LARGEST_DISAGREEMENT
        and answers["bias"] <= largest_bias
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("systems", nargs="*", help=f"any of {', '.join(SYSTEMS)}; by default all")
    parser.add_argument("--seed", type=int, default=0, help="fixes both runs, but not the data")
    arguments = parser.parse_args()
    if unknown := set(arguments.systems) - set(SYSTEMS):
        parser.error(f"no system is called {unknown.pop()}; choose from {', '.join(SYSTEMS)}")
    stored, refused = json.loads(STORE.read_text()) if STORE.exists() else {}, []
    for name in arguments.systems or SYSTEMS:
        size = LARGER_SIZES.get(name, EFFECTIVE_SIZE)
        answers, seconds = timed(
            reference, SYSTEMS[name], size, [arguments.seed, SYSTEMS[name].data_seed]
        )
        print(
            f"{name}: effective sizes {answers['effective_sizes']}, the runs "
            f"{answers['disagreement']:.1f} errors apart, bias {answers['bias']:.0e}, "
            f"{seconds:.0f} s",
            flush=True,
        )
        if is_sound(answers, size):
            stored[name] = answers
            ordered = {key: stored[key] for key in SYSTEMS if key in stored}
            STORE.write_text(json.dumps(ordered, indent=2) + "\n")
        else:
            refused.append(name)
    if refused:
        sys.exit(f"Not stored, since a check failed: {', '.join(refused)}")
