"""The index sets of `sample_mismc`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from pymc_mismc._core.lattice import Index, as_index, as_rates, at_most


@runtime_checkable
class IndexSet(Protocol):
    """What `sample_mismc` needs of an index set.

    The set must be finite and hold, with each index, all those between it and the start.
    """

    def contains(self, index: Index, start: Index) -> bool:
        """Say whether `index` belongs to the set when the sum begins at `start`."""


@dataclass(frozen=True)
class TensorProduct:
    """Every index from the start up to `finest`; the result is the posterior at `finest`.

    Parameters
    ----------
    finest : int or tuple of int
        The finest corner of the box.
    """

    finest: int | Sequence[int]

    def __post_init__(self) -> None:
        as_index(self.finest, "finest")

    def contains(self, index: Index, start: Index) -> bool:
        """Say whether `index` belongs to the set when the sum begins at `start`."""
        return at_most(index, as_index(self.finest, "finest", len(index)))


@dataclass(frozen=True)
class TotalDegree:
    """The indices with ``sum(weights * (index - start)) <= level``.

    Parameters
    ----------
    level : float
        How far the set reaches.
    weights : float or tuple of float, optional
        One per direction, 1 by default. A heavier direction is refined less.
    """

    level: float
    weights: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.level < float("inf"):
            raise ValueError(f"`level` must be zero or a positive number, not {self.level!r}.")
        if self.weights is not None:
            as_rates(self.weights, "weights")

    def contains(self, index: Index, start: Index) -> bool:
        """Say whether `index` belongs to the set when the sum begins at `start`."""
        weights = as_rates(1 if self.weights is None else self.weights, "weights", len(index))
        degree = sum(w * (a - b) for w, a, b in zip(weights, index, start, strict=True))
        return degree <= self.level + 1e-9
