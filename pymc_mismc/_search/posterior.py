"""The search, from the top: climb and temper, cover, bridge, check.

Climbing finds narrow peaks at any scale, and is misled by density. Tempering from the prior finds
mass, and stalls where it has to cross many orders of magnitude. A blend of what both find is
widened until it covers the posterior, and the path from there is the one that a run takes.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from pymc_mismc._search import cover
from pymc_mismc._search.climb import Candidate, Start, climb, scattered_starts, swarm, weigh
from pymc_mismc._search.context import LOW_DIMENSION, MIXTURES_UP_TO, SAMPLE_NUMBERS, Search
from pymc_mismc._search.funnel import averaged_fit, funnel_fit
from pymc_mismc._search.peaks import Peak
from pymc_mismc._search.temper import Pace, Tempered, latent_kernels, refreshing, temper
from pymc_mismc._smc.checks import BEYOND_CHANCE, drift, weight_tail
from pymc_mismc._smc.latent_kernels import Hamiltonian, Rotation
from pymc_mismc._smc.mixture import FULL_COVARIANCE_UP_TO, fit_mixture
from pymc_mismc._smc.particles import log_mean, potential
from pymc_mismc._smc.proposal import Proposal

# Tempering from the prior only says where to look, and a first bridge where the mass is.
_HASTY = Pace(direct=0.015, sweeps=3, stages=40)
# Long steps would leave a fit's missing tails to a few large weights, which most runs never meet.
_CAREFUL = Pace(kept=0.7, direct=0.125, sweeps=10, stages=100)
# A bridge's first draws. More show rarer large weights, and a quarter of them take any moves.
_DRAWS = 1024
# In evaluations for each effective particle: what a heavy-tailed fit costs on a Gaussian posterior.
_GOOD_COST = 1.5
# A dearer path is worth another attempt, of which there are at most so many.
_FAIR_COST = 60.0
_ATTEMPTS = 3
# Each step that improves the search may take this share of what is left of a budget.
_STEP_SHARE = 0.15
# Settling may take this, and its first better fit this of that, as a poor path wastes the rest.
_NEEDED_SHARE = 0.75
# Particles that stay this correlated with their past have hardly moved, and so prove nothing.
STUCK = 0.8
# The moves of a check. More carry particles further, to where a fit may be thin.
_CHECK_MOVES = 8


@dataclass(frozen=True)
class Posterior:
    """A run that reached the posterior, a `bound` below its log Z, and any `flaw` that it has."""

    run: Tempered
    bound: float
    flaw: str = "the budget ended before it was checked"
    peaks: tuple[Peak, ...] = ()


def explore(
    search: Search, starts: Iterable[Start], known: Sequence[Proposal] = (), thorough: bool = True
) -> list[Candidate]:
    """Guesses at the posterior, of which there are none if it was zero wherever it was tried.

    `known` proposals are weighed too. Unless it is `thorough`, only the `starts` are climbed.
    """
    found: list[Candidate] = []
    with search.budget.optional(2 * _STEP_SHARE):
        found += [weigh(search, proposal) for proposal in known or [search.prior]]
        climb(search, [*starts, *(scattered_starts(search) if thorough else [])], found)
    with search.budget.optional(_STEP_SHARE):
        if thorough and (rough := _from_prior(search)):
            points = rough.subsample(search.rng, rough.population.log_weights.size).positions
            found.append(weigh(search, fit_mixture(points)))
            # Climbs run down a large hierarchy's neck, and tempering has too few particles for it.
            large = LOW_DIMENSION < search.dimension < SAMPLE_NUMBERS**0.5 and not search.costly
            if large and search.has_gradient and not any(own.peak for own in found):
                found.append(weigh(search, averaged_fit(search, points)))
            swarm(search, points, found)
    return [candidate for candidate in found if np.isfinite(candidate.log_mass)]


def bridge(
    search: Search, proposal: Proposal, pace: Pace = _HASTY, kernels: Sequence = ()
) -> Tempered | None:
    """A run from the proposal. Where that fits poorly, only gradients get far in few moves."""
    coupling, counts = search.coupling(proposal), (search.size(_DRAWS), search.size(_DRAWS / 4))
    far = search.dimension > 2 * MIXTURES_UP_TO or pace is not _HASTY
    first = Hamiltonian() if far and search.has_gradient else Rotation()
    pace = pace if search.costly else replace(pace, lengthening=3)
    return temper(search.rng, coupling, counts, [*kernels, first, *refreshing(coupling)], pace)


def checked_bridge(
    search: Search, found: list, proposal: Proposal, kernels: Sequence = (), wary: bool = False
) -> Posterior | None:
    """A path that a run may take, with any further `kernels`. A `wary` one is seldom direct."""
    # A fit with heavy tails wastes many of its draws on purpose, and moves do little for it.
    direct = _CAREFUL.direct if search.dimension > LOW_DIMENSION else _HASTY.direct
    pace = replace(_CAREFUL, direct=_CAREFUL.kept if wary else direct)
    run, bound = bridge(search, proposal, pace, kernels), max(own.bound for own in found)
    with search.budget.optional(1.0):
        return Posterior(run, bound, _flaw_of(search, run, bound)) if run else None
    return Posterior(run, bound) if run else None


def settle(search: Search, found: list[Candidate], run: Tempered) -> Posterior:
    """Improve on the proposal of a first bridge, take the final path from it, and check that.

    A path that is flawed or dear has still seen more of the posterior, and so is improved in turn.
    """
    best = Posterior(run, -np.inf)
    with search.budget.optional(_NEEDED_SHARE):
        for left in range(_ATTEMPTS)[::-1]:
            proposals = [*filter(None, [run.path.reference.fitted])]
            with search.budget.optional(_NEEDED_SHARE):
                proposals += islice(better := _better_proposals(search, found, run), 1)
            with search.budget.optional(_STEP_SHARE):
                proposals.extend(better)
            if not (last := checked_bridge(search, found, proposals[-1], wary=not left)):
                break
            run = last.run
            more_mass = run.log_z - _slack(run) > best.run.log_z + _slack(best.run)
            if not best.flaw and (last.flaw or (run.cost > best.run.cost and not more_mass)):
                break
            # In many dimensions, particles are too few to improve a fit, and one attempt must do.
            best, fair = last, run.cost < _FAIR_COST or search.dimension > FULL_COVARIANCE_UP_TO
            if (fair and not best.flaw) or search.budget.used > 2 * _STEP_SHARE:
                break
    return best


def _better_proposals(search: Search, found: list[Candidate], run: Tempered) -> Iterator[Proposal]:
    """Each is better than the last."""
    first, fit = run.path.reference.fitted, None
    # However good a fit looks, a thin tail may lie beside it. In two dimensions, draws find it.
    thin = 2 < search.dimension <= MIXTURES_UP_TO and not search.costly
    if first is None or (run.cost < _GOOD_COST and not thin):
        return
    # A fit that lacks a funnel's neck looks good, but climbs there end far above all its draws.
    own = run.population.particles
    highest = np.max(own.log_prior + own.log_likelihoods[0]) + search.dimension
    if run.cost > 2 * _GOOD_COST or any(peak.log_posteriors.max() > highest for peak in found):
        points = run.subsample(search.rng, _DRAWS // 2).positions
        least = run.log_z + cover.NEGLIGIBLE_LOG_SHARE
        peaks = [own.peak.mode.mean for own in found if own.peak and own.log_mass > least]
        parts = [first, fit] if (fit := funnel_fit(search, points, peaks)) else [first]
        # Particles that have hardly moved flatter the proposal that they came from.
        shared = cover.shared_by(points, parts, [0.3 * (part is fit) for part in parts])
        yield (first := cover.blend_of(found, shared))
    if search.dimension <= MIXTURES_UP_TO * (1 if fit or run.cost < 2 * _GOOD_COST else 8):
        run = run if first is run.path.reference.fitted else bridge(search, first) or run
        yield from (cover.blend_of(found, wide) for wide in cover.widened_fits(search, run))


def _from_prior(search: Search) -> Tempered | None:
    wanted = search.effort * min(128 * (search.dimension + 1), _DRAWS, 2**14 / search.dimension)
    coupling, count = search.coupling(), search.size(max(wanted, 32))
    pace = replace(_HASTY, direct=0.5)
    return temper(search.rng, coupling, (count, count), latent_kernels(coupling), pace)


def _slack(run: Tempered) -> float:
    """How far its log Z may be off. A bridge's noise is larger than its weights show."""
    error = np.sqrt(run.roughness / run.population.log_weights.size)
    return BEYOND_CHANCE * error * (1 + (len(run.path.stages) > 1)) + 0.1


def _flaw_of(search: Search, run: Tempered, bound: float) -> str:
    """What is wrong with the run, by its own weights and by Markov moves. Empty if nothing is."""
    if run.gave_up:
        return "tempering did not reach the posterior"
    if run.log_z + _slack(run) < bound:
        return f"its log Z of {run.log_z:.5g} lies below a proven bound of {bound:.5g}"
    if weight_tail(run.population.weights).heavy:
        return "its weights are heavy-tailed"
    if run.correlation > STUCK:
        return "Markov moves hardly move its particles"
    before = run.subsample(search.rng, search.size(_DRAWS / 4))
    errors, after = drift(search.rng, run.coupling, run.path, before, _CHECK_MOVES)
    if errors > BEYOND_CHANCE:
        return "Markov moves carry its particles elsewhere"
    # Seen from the posterior's side, one reweighting must not prove far rougher than it looked.
    rougher = log_mean(potential(after)) - log_mean(potential(before)) > np.log(cover.THIN)
    return "Markov moves reach mass that its particles miss" * bool(rougher and not run.path.moves)
