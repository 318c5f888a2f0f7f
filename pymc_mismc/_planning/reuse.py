"""What an archive spares the pilot's loop: the search for a start, and batches that it has."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np

from pymc_mismc._archive.solves import Series
from pymc_mismc._core.lattice import Index, ranked_indices, step
from pymc_mismc._emulation.archived import Pool, archived_at
from pymc_mismc._emulation.basis import bumps
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.focus import inputs_of
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._planning.levels import can_solve, may_start_at
from pymc_mismc._planning.populations import Population

# Runs made elsewhere raise the start up to this cost. Above it, beginning afresh is less work.
_DEAREST_ADDED = 4.0
# Archived solves are sought at indices up to this cost.
_DEAREST_SOUGHT = 2.0**10
# A run solves its last tested level at least so often.
_TESTED_POINTS = 5
# A population is covered if the solves lie as densely in it as so many of its own draws would.
_COVERING_DRAWS = 32


def begin_from_archive(known: Knowledge) -> None:
    """Start where the archive has most, and with other random numbers than the runs that filled it.

    The same seed would otherwise draw the very points that the emulator has been fitted to.
    """
    pilot = known.pilot
    if not pilot.holdings.size:
        return
    rng = np.random.default_rng([int(pilot.rng.integers(2**63)), pilot.holdings.size])
    known.pilot, counts = replace(pilot, rng=rng), Counter[Index]()
    for index, _, parts in _archived(known, pilot.target.draw_prior(rng, known.start, 8)):
        cheap = pilot.target.lattice.solve_cost(index) <= _DEAREST_ADDED
        if index == known.start or may_start_at(known, index):
            counts[index] += sum(len(s.failed) for s in parts if cheap or not s.kind.added)
    known.start, known.stock = max(counts.items(), key=lambda e: e[1], default=(known.start, 0))


def open_pools(known: Knowledge) -> None:
    """After the first batch, whose solves lead past any op that has no archive.

    Steps are fitted as far up as the runs behind the archive came to fit them.
    """
    for index, name, parts in _archived(known, known.batches[0]):
        known.pools.setdefault(name, Pool()).add(index, parts)
    for pool, direction in product(known.pools.values(), range(len(known.start))):
        # The deepest step that earlier runs solved often is the one that they left as a test.
        while True:
            test = step(known.start, direction, known.depths[direction] + 2)
            if len(pool.unused.get(test, ())) < _TESTED_POINTS or not can_solve(known, test):
                break
            known.depths[direction] += 1


def is_covered(known: Knowledge, emulator: Emulator, population: Population) -> bool:
    """Whether archived solves make a batch from this population needless."""
    if not known.archived or len(population.positions) < 4 * _COVERING_DRAWS:
        return False
    free = emulator.view(known.pilot.target, emulator.index)
    inputs = inputs_of(free, emulator.start, population.positions[: 8 * _COVERING_DRAWS])
    for site in emulator.sites:
        if site.name not in inputs:
            return False
        basis, calls = site.features, inputs[site.name]
        own, others = (
            basis.place(basis.whiten(part.reshape(-1, calls.shape[2])))
            for part in np.split(calls, [_COVERING_DRAWS])
        )
        to_solves, to_own = (bumps(others, knots).max(axis=1) for knots in (basis.knots, own))
        if np.quantile(to_solves, 0.1) < np.quantile(to_own, 0.1):
            return False
    return True


def _archived(known: Knowledge, points: np.ndarray) -> Iterator[tuple[Index, str, list[Series]]]:
    """An op may get any function of the index, so the model's indices are tried, cheapest first."""
    pilot, lattice = known.pilot, known.pilot.target.lattice
    unseen = {series.kind.index for own in pilot.holdings.series.values() for series in own}

    def allowed(index: Index) -> bool:
        return lattice.solve_cost(index) <= _DEAREST_SOUGHT and pilot.can_afford(index)

    for index in ranked_indices(lattice.coarsest, lattice.cost_rate, allowed) if unseen else ():
        found = archived_at(pilot.target, pilot.holdings, known.table, index, points)
        for name, parts in found.items():
            unseen.discard(parts[0].kind.index)
            yield index, name, parts
        if not unseen:
            break
