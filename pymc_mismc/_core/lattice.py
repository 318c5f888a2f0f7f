"""Index arithmetic.

The limit of ``f(index)`` is the sum, over all indices at or above a start, of mixed
differences. A mixed difference takes one backward difference in every direction in
which the index is above the start, so it is a signed sum over the corners of a box:

    f(3, 2) - f(2, 2) - f(3, 1) + f(2, 1).
"""

import heapq
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

Index = tuple[int, ...]
Rates = tuple[float, ...]

MAX_DIRECTIONS = 6
MAX_INDICES = 5000
# What a plan charges for a particle of the emulated level, in solves at the start. A lower cost
# saves real solves, and costs more of the library's own time.
_EMULATED_COST = 1 / 1024


@dataclass(frozen=True)
class Lattice:
    """The indices that a model allows, and the rates that its author declared.

    A wrapped model has one more index, `emulated`, which takes no solves. It lies below the start.
    """

    name: str
    scalar: bool
    coarsest: Index
    finest: Index | None
    variance_rate: Rates | None
    bias_rate: Rates | None
    cost_rate: Rates
    emulated: Index | None = None

    @property
    def directions(self) -> int:
        return len(self.coarsest)

    def allows(self, index: Index) -> bool:
        return at_most(self.coarsest, index) and at_most(index, self.finest or index)

    def refine(self, index: Index, levels: int = 1) -> Index:
        """Step up in every direction, as far as `finest` allows."""
        finer = tuple(level + levels for level in index)
        return tuple(map(min, finer, self.finest or finer))

    def solve_cost(self, index: Index) -> float:
        """The declared cost of one solve, in solves at the coarsest index."""
        if index == self.emulated:
            return 0.0
        exponent = sum(
            rate * (level - base)
            for rate, level, base in zip(self.cost_rate, index, self.coarsest, strict=True)
        )
        return 2.0 ** min(exponent, 900.0)

    def increment_cost(self, index: Index, start: Index) -> float:
        """The declared cost of solving at every corner of a mixed difference."""
        if index == self.emulated:
            return _EMULATED_COST * self.solve_cost(start)
        cost = self.solve_cost(index)
        for rate, level, base in zip(self.cost_rate, index, start, strict=True):
            cost *= 1 + 2.0**-rate * (level > base)
        return cost

    def corners(self, index: Index, start: Index) -> tuple[tuple[Index, ...], np.ndarray]:
        """As the function of this name. The start is differenced against any emulated level."""
        if index == self.emulated:
            return (index,), np.ones(1)
        if index == start and self.emulated is not None:
            return (start, self.emulated), np.array([1.0, -1.0])
        return corners(index, start)

    def label(self, index: Index) -> int | Index:
        """The index as the user writes it."""
        return index[0] if self.scalar else index


def as_index(value: object, argument: str, directions: int | None = None) -> Index:
    """Read an int or a sequence of ints; an int stands for every direction."""
    array = np.asarray(value)
    if array.dtype.kind not in "iu" or array.ndim > 1 or array.size == 0:
        raise TypeError(f"`{argument}` must be an int or a tuple of ints, not {value!r}.")
    return tuple(int(level) for level in _per_direction(array, argument, directions))


def as_rates(value: object, argument: str, directions: int | None = None) -> Rates:
    """Read one positive number, or one per direction."""
    array = np.asarray(value)
    numeric = array.dtype.kind in "iuf" and array.ndim <= 1
    if not numeric or not np.all(np.isfinite(array) & (array > 0)):
        raise ValueError(
            f"`{argument}` must be a positive number, or one per direction, not {value!r}."
        )
    return tuple(float(rate) for rate in _per_direction(array, argument, directions))


def _per_direction(array: np.ndarray, argument: str, directions: int | None) -> np.ndarray:
    if array.ndim == 0:
        return np.repeat(array, directions or 1)
    if directions not in (None, len(array)):
        raise ValueError(
            f"`{argument}` has {len(array)} entries but the resolution has {directions} "
            "direction(s). Give one number, or one per direction."
        )
    return array


def at_most(lower: Index, upper: Index) -> bool:
    return all(a <= b for a, b in zip(lower, upper, strict=True))


def step(index: Index, direction: int, levels: int = 1) -> Index:
    return (*index[:direction], index[direction] + levels, *index[direction + 1 :])


def box(lower: Index, upper: Index) -> list[Index]:
    return list(itertools.product(*(range(a, b + 1) for a, b in zip(lower, upper, strict=True))))


def corners(index: Index, start: Index) -> tuple[tuple[Index, ...], np.ndarray]:
    """The corners of the mixed difference at `index`, finest first, and their signs."""
    lowest = tuple(max(level - 1, base) for level, base in zip(index, start, strict=True))
    found = tuple(reversed(box(lowest, index)))
    return found, np.array([(-1.0) ** (sum(index) - sum(corner)) for corner in found])


def crossings(start: Index) -> list[Index]:
    """The indices one step above the start in each of two or three directions."""
    groups = (g for size in (2, 3) for g in itertools.combinations(range(len(start)), size))
    return [tuple(level + (d in group) for d, level in enumerate(start)) for group in groups]


def ranked_indices(
    start: Index, weights: Iterable[float], allowed: Callable[[Index], bool]
) -> list[Index]:
    """The allowed indices in order of weighted distance from `start`, up to `MAX_INDICES`."""
    weights = list(weights)
    queue, seen, found = [(0.0, start)], {start}, list[Index]()
    while queue and len(found) < MAX_INDICES:
        distance, index = heapq.heappop(queue)
        found.append(index)
        for direction, weight in enumerate(weights):
            neighbour = step(index, direction)
            if neighbour not in seen and allowed(neighbour):
                heapq.heappush(queue, (distance + weight, neighbour))
            seen.add(neighbour)
    return found


def extrapolation(
    known: Sequence[Index], wanted: Sequence[Index], start: Index, rates: Iterable[float]
) -> np.ndarray:
    """The matrix that carries values at `known` indices to `wanted` ones by geometric decay.

    Each row draws on the nearest known index below, by preference one that is differenced
    in the same directions. The start, and any index below it, predict only themselves.
    """
    sources, targets = np.array(known) - start, np.reshape(wanted, (-1, len(start))) - start
    gaps = targets[:, None] - sources[None]
    distance = gaps @ np.array(list(rates))
    alike = ((targets[:, None] > 0) == (sources[None] > 0)).all(axis=2)
    usable = (gaps >= 0).all(axis=2) & (alike | sources.any(axis=1))
    usable &= (targets < 0).any(axis=1)[:, None] == (sources < 0).any(axis=1)
    rows = np.arange(len(targets))
    nearest = np.where(usable, distance + 1e6 * ~alike, np.inf).argmin(axis=1)
    matrix = np.zeros(distance.shape)
    matrix[rows, nearest] = 2.0 ** -np.abs(distance[rows, nearest]) * usable[rows, nearest]
    return matrix


def horizon(start: Index, finest: Index | None, bias_rate: Rates) -> list[Index]:
    """Every index whose increment is within 2**-40 of the first one's, at these rates."""

    def matters(index: Index) -> bool:
        depth = sum(r * (a - b - 1) for r, a, b in zip(bias_rate, index, start, strict=True))
        return depth + sum(bias_rate) <= 40 + max(bias_rate) and at_most(index, finest or index)

    return ranked_indices(start, bias_rate, matters)
