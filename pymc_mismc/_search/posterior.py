"""The search, from the top.

1. `exploration` gathers candidates, by climbing from many starts and by tempering from the
   prior. Each comes with a lower bound on log Z.
2. `agreement` runs from their blend to the posterior, checks the run against the bounds, its
   own weights and Markov moves, and refits the proposal to what it saw, until all agree.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from pymc_mismc._core.errors import failure_everywhere
from pymc_mismc._core.lattice import Index
from pymc_mismc._search.agreement import Posterior, agree
from pymc_mismc._search.context import Search
from pymc_mismc._search.exploration import Exploration, carry_over, explore
from pymc_mismc._search.fitting import Hints, fit_proposal

# The independent points that a rough posterior is taken to be worth.
_ROUGH_SIZE = 150


def find_posterior(search: Search, index: Index) -> Posterior | None:
    """A rough posterior from scratch. None if the likelihood was zero wherever it was tried."""
    search.announce(f"finding the posterior at index {search.target.lattice.label(index)}")
    found = explore(search, index)
    return agree(search, found, found.proposal(), (index,), rough=True) if found else None


def follow(search: Search, coarser: Posterior, index: Index) -> Posterior | None:
    """A rough posterior at a finer index, from the peaks and the fit at a coarser one."""
    if coarser.proposal is None or search.target.grows(coarser.index, index):
        return find_posterior(search, index)
    search.announce(f"following the posterior to index {search.target.lattice.label(index)}")
    found = carry_over(search, index, coarser.exploration, coarser.proposal)
    posterior = agree(search, found, found.proposal(), (index,), rough=True) if found else None
    if not posterior:
        return find_posterior(search, index)
    return replace(posterior, driven=posterior.driven or coarser.driven)


def polish(search: Search, fits: Sequence[Posterior], start: Index) -> Posterior | None:
    """The best proposal that can be had for the envelope of the start and the last fit."""
    search.announce("fitting the posterior")
    alike = [fit for fit in fits if not search.target.grows(start, fit.index)]
    if not alike:
        return None
    found = reduce(Exploration.joined, [fit.exploration for fit in alike])
    proposal = alike[0].proposal
    if proposal is None or len(alike) > 1:
        # Each level counts alike, whatever its evidence: all are corners of some increment.
        samples = [replace(fit.trials[-1].samples[-1], size=_ROUGH_SIZE) for fit in alike]
        proposal = fit_proposal(samples, Hints(), None)
    corners = tuple(dict.fromkeys([fits[-1].index, start]))
    earlier = fits[-1].trials if len(corners) == 1 else ()
    return agree(search, found, proposal, corners, earlier=earlier, driven=fits[-1].driven)


def nothing_found(search: Search, first: Index, last: Index) -> Exception:
    target = search.target
    point = target.describe(last, target.draw_prior(search.rng, last, 1)[0])
    return failure_everywhere(target.lattice.label(first), target.lattice.label(last), point)
