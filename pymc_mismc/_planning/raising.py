"""The loop that raises a level, and the bounds within which the pilot may choose a start."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from pymc_mismc._core.lattice import Index, at_most
from pymc_mismc._planning.context import Pilot

# No sign of trouble moves a search to a level that is so many times dearer.
DEAREST_MOVE = 2.0**8

Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Higher:
    """The answer of a level that will not do: the one to try next."""

    index: Index


def raise_level(index: Index, attempt: Callable[[Index], Outcome | Higher]) -> Outcome:
    """The outcome at the first level, from this one up, that `attempt` does not object to."""
    while isinstance(outcome := attempt(index), Higher):
        index = outcome.index
    return outcome


def is_within_reach(pilot: Pilot, index: Index) -> bool:
    highest = pilot.tuning.start or highest_start(pilot)
    return pilot.target.lattice.solve_cost(index) <= DEAREST_MOVE and at_most(index, highest)


def highest_start(pilot: Pilot) -> Index:
    """The highest start that the user's index set would still hold."""
    lattice, index_set = pilot.target.lattice, pilot.scheme.index_set
    highest = list(lattice.coarsest)
    for _ in range(pilot.limits.levels):
        for direction in range(lattice.directions):
            highest[direction] += 1
            index = tuple(highest)
            if not lattice.allows(index) or (index_set and not index_set.contains(index, index)):
                highest[direction] -= 1
    return tuple(highest)


def next_start(pilot: Pilot, index: Index) -> Index:
    return tuple(
        map(max, index, map(min, pilot.target.lattice.refine(index), highest_start(pilot)))
    )
