"""The search, from the top: climb and temper, cover, bridge, check.

Climbing finds narrow peaks at any scale, and is misled by density. Tempering from the prior finds
mass, and stalls where it has to cross many orders of magnitude. A blend of what both find is
widened until it covers the posterior, and the path from there is the one that a run takes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._search.check import STUCK, flaw_of, slack
from pymc_mismc._search.climb import Candidate, climb, swarm, weigh
from pymc_mismc._search.context import Search, is_costly
from pymc_mismc._search.cover import (
    NEGLIGIBLE_LOG_SHARE,
    at_all_widths,
    blend_of,
    shared_by,
    widened_fits,
)
from pymc_mismc._search.funnel import funnel_fit
from pymc_mismc._search.starts import given_starts, scattered_starts
from pymc_mismc._search.surface import Surface
from pymc_mismc._search.temper import Pace, Tempered, latent_kernels, temper
from pymc_mismc._smc.density import Kernel
from pymc_mismc._smc.gaussian import fit_to_particles
from pymc_mismc._smc.latent_kernels import Hamiltonian
from pymc_mismc._smc.mixture import Mixture, fit_mixture
from pymc_mismc._smc.proposal import Proposal
from pymc_mismc._smc.reference import Reference

# Tempering from the prior only says where to look, and a first bridge where the mass is.
_HASTY = Pace(direct=0.05, sweeps=3, stages=40)
# Long steps would leave a fit's missing tails to a few large weights, which most runs never meet.
CAREFUL = Pace(kept=0.7, direct=0.125, sweeps=10, stages=100)
# A bridge's first draws. More show rarer large weights, and a quarter of them take any moves.
_DRAWS = 1024
# A mixture can follow a posterior's shape in up to so many dimensions.
MIXTURES_UP_TO = 16
# In evaluations for each effective particle: what a heavy-tailed fit costs on a Gaussian posterior.
_GOOD_COST = 1.5
# A dearer path is worth another attempt, of which there are at most so many.
_FAIR_COST = 60.0
_ATTEMPTS = 3
# Each step that improves the search may take this share of what is left of a budget.
_STEP_SHARE = 0.15


@dataclass(frozen=True)
class Exploration:
    """Guesses at the posterior of one index."""

    candidates: tuple[Candidate, ...]

    @property
    def bound(self) -> float:
        """Log Z is at least this."""
        return max(candidate.bound for candidate in self.candidates)


@dataclass(frozen=True)
class Posterior:
    """A run that reached the posterior, and the `flaw` that its check found, if any."""

    run: Tempered
    bound: float
    flaw: str


def explore(
    search: Search,
    index: Index,
    known: Sequence[Proposal] = (),
    earlier: Exploration | None = None,
    thorough: bool = True,
) -> Exploration | None:
    """None if the likelihood was zero wherever it was tried.

    `known` proposals are weighed too. With the `earlier` exploration of a similar posterior, only
    its peaks are climbed again. Unless it is `thorough`, only the given starts are.
    """
    surface, found, optional = Surface(search, index), list[Candidate](), search.budget.optional
    dimension = search.target.dimension(index)
    with optional(_STEP_SHARE):
        found += [weigh(surface, proposal) for proposal in known or [surface.prior]]
        if earlier:
            peaks = sorted(earlier.candidates, key=lambda peak: -peak.log_mass)
            climb(surface, [peak.mode for peak in peaks if peak.mode][:64], found)
        elif not thorough:
            climb(surface, given_starts(surface)[1:], found)
        else:
            # A climb costs more with each dimension.
            scattered = scattered_starts(surface, int(np.clip(150 // dimension, 3, 18)))
            climb(surface, np.vstack([given_starts(surface), scattered]), found)
    with optional(_STEP_SHARE):
        if thorough and not earlier and (rough := _from_prior(search, index)):
            points = rough.subsample(search.rng, len(rough.weights)).positions
            found.append(weigh(surface, fit_to(search, rough)))
            swarm(surface, points, found)
    found = [candidate for candidate in found if np.isfinite(candidate.log_mass)]
    return Exploration(tuple(found)) if found else None


def bridge(
    search: Search,
    proposal: Proposal,
    corners: tuple[Index, ...],
    pace: Pace = _HASTY,
    kernels: Sequence[Kernel] = (),
) -> Tempered | None:
    """A run from a proposal for the last corner to the envelope of all."""
    coupling = search.coupling(Reference(corners[-1], proposal), *corners)
    gradients = pace is not _HASTY or proposal.dimension > 2 * MIXTURES_UP_TO
    kernels = [*kernels, *latent_kernels(search.target, coupling.reference, gradients)]
    counts = search.size(_DRAWS, coupling.index), search.size(_DRAWS // 4, coupling.index)
    # A widened fit has bounded weights, and wastes many of its draws on purpose. In more
    # dimensions, a large weight on an emulator would pass for a flaw of the fit.
    emulated = search.target.lattice.emulated is not None
    direct = _HASTY.direct if proposal.dimension <= MIXTURES_UP_TO else pace.direct * (1 + emulated)
    pace = replace(pace, direct=direct if pace is CAREFUL else pace.direct)
    return temper(search.rng, coupling, counts, kernels, pace)


def settle(search: Search, found: Exploration, run: Tempered) -> Posterior:
    """Improve on the proposal of a first bridge, take the final path from it, and check that.

    A path that is flawed or dear has still seen more of the posterior, and so is improved in turn.
    """
    best, optional = (
        Posterior(run, found.bound, "the budget ended before it was checked"),
        search.budget.optional,
    )
    # In many dimensions, particles are too few to improve a fit, and one attempt must do.
    many = len(run.coupling.head) > 8 * MIXTURES_UP_TO
    for attempt in range(_ATTEMPTS):
        proposal = run.coupling.reference.fitted
        with optional(_STEP_SHARE):
            for proposal in _better_proposals(search, found, run):  # noqa: B007
                pass
        with optional(2 * _STEP_SHARE):
            assert proposal is not None
            # Where turns have not mixed even on a careful path, gradients may.
            stuck = (attempt or many) and run.correlation > STUCK / 2
            slow = stuck and search.target.differentiable()
            run = (
                bridge(
                    search, proposal, run.coupling.corners, CAREFUL, [Hamiltonian()] * bool(slow)
                )
                or run
            )
            flaw = flaw_of(search, run, found.bound)
            more_mass = run.log_z - slack(run) > best.run.log_z + slack(best.run)
            if best.flaw or (not flaw and (run.cost < best.run.cost or more_mass)):
                best = Posterior(run, found.bound, flaw)
        fair = best.run.cost < _FAIR_COST or many
        spent = search.budget.used > 2 * _STEP_SHARE
        if (fair and not best.flaw) or spent or run is not best.run:
            break
    return best


def _better_proposals(search: Search, found: Exploration, run: Tempered) -> Iterator[Proposal]:
    """Each is better than the last. Laplace's Gaussian at several widths follows heavy tails."""
    corners, proposal = run.coupling.corners, run.coupling.reference.fitted
    assert proposal is not None
    # However good a fit looks, a thin tail may lie beside it. In two dimensions, draws find it.
    thin = 2 < proposal.dimension <= MIXTURES_UP_TO and not is_costly(search.target, corners[0])
    if (run.cost < _GOOD_COST and not thin) or search.target.grows(corners[-1], corners[0]):
        return
    points, fit = run.subsample(search.rng, _DRAWS // 2).positions, None
    if run.cost > 2 * _GOOD_COST:
        least = max(own.log_mass for own in found.candidates) + NEGLIGIBLE_LOG_SHARE
        peaks = [own.mode.mean for own in found.candidates if own.mode and own.log_mass > least]
        fit = funnel_fit(Surface(search, corners[0]), points, peaks[1:] and peaks)
        peak = max(
            found.candidates, key=lambda candidate: (bool(candidate.mode), candidate.log_mass)
        ).proposal
        parts: list[Proposal] = [at_all_widths(peak)] if isinstance(peak, Mixture) else []
        parts += [fit] if fit else []
        proposal = blend_of(
            found.candidates, shared_by(points, [*parts, proposal], [0.0] * len(parts) + [0.05])
        )
        yield proposal
        if not (other := bridge(search, proposal, corners)):
            return
        fit, run = fit if other.cost < run.cost / 2 else None, other
    if proposal.dimension <= (
        MIXTURES_UP_TO if fit or run.cost < 2 * _GOOD_COST else 8 * MIXTURES_UP_TO
    ):
        yield from (blend_of(found.candidates, wide) for wide in widened_fits(search, run))


def _from_prior(search: Search, index: Index) -> Tempered | None:
    dimension, coupling = search.target.dimension(index), search.coupling(Reference(index), index)
    count = search.size(
        max(int(search.effort * min(128 * (dimension + 1), _DRAWS, 2**14 / dimension)), 32), index
    )
    kernels = latent_kernels(search.target, coupling.reference, gradients=False)
    return temper(search.rng, coupling, (count, count), kernels, replace(_HASTY, direct=0.5))


def fit_to(search: Search, run: Tempered) -> Proposal:
    points, index = run.subsample(search.rng, len(run.weights)).positions, run.coupling.index
    if len(np.unique(points.sum(axis=1))) > 3 * points.shape[1]:
        return fit_mixture(points, np.ones(len(points)))
    return fit_to_particles(points, None, search.target.gaussian(index))
