"""What the model layer hands on: a model as functions of arrays of particles.

A position is one row of unconstrained float64 coordinates. How many there are may grow
with the index; a coarser index then sees some of the columns of a finer one.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Dispatcher
from pymc_mismc._core.lattice import Index, Lattice


@dataclass(frozen=True)
class Quantity:
    """A variable of the result. One that is not `estimated` appears only as draws."""

    name: str
    shape: tuple[int, ...]
    dtype: str
    estimated: bool = True

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def quantity_columns(quantities: Sequence[Quantity]) -> dict[Quantity, slice]:
    """Where each quantity lies in a flat row of all of them."""
    ends = np.cumsum([quantity.size for quantity in quantities])
    return {q: slice(int(end) - q.size, int(end)) for q, end in zip(quantities, ends, strict=True)}


@dataclass(frozen=True)
class Evaluation:
    """The likelihood of some positions, and the quantities that share its solves."""

    log_likelihood: np.ndarray
    carried: np.ndarray
    solver_seconds: float
    single_precision: bool
    retried: int = 0  # solves at a finer index, of rows that had failed


class Target(Protocol):
    """A prior, and a likelihood and quantities at every index."""

    lattice: Lattice
    quantities: tuple[Quantity, ...]
    carried_size: int
    unusual_priors: list[str]  # variables whose density may not match their draws
    call_overhead: float  # what a call of any size costs, in particles
    boxes: list[BlackBox]
    dispatcher: Dispatcher

    def dimension(self, index: Index) -> int:
        """The number of coordinates; this allocates nothing."""

    def grows(self, coarser: Index | None = None, finer: Index | None = None) -> bool:
        """Whether `finer` has more coordinates; by default, the first step from `coarsest`."""

    def gaussian(self, index: Index) -> np.ndarray:
        """A mask of the coordinates that are independent standard normals a priori."""

    def variable_at(self, index: Index, column: int) -> str:
        """The name of the free variable that a coordinate belongs to."""

    def movable(self, index: Index) -> np.ndarray:
        """A mask of the Gaussian coordinates on which no other coordinate's prior depends."""

    def restrict(self, positions: np.ndarray, index: Index, coarser: Index) -> np.ndarray:
        """The columns that the coarser index sees."""

    def draw_prior(
        self,
        rng: np.random.Generator,
        index: Index,
        count: int,
        given: tuple[Index, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Draw positions, or only the columns that `given` coarser positions lack."""

    def values(self, index: Index, positions: np.ndarray) -> dict[str, np.ndarray]:
        """The free variables as the user knows them, each with a particle axis."""

    def place(
        self, index: Index, positions: np.ndarray, values: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """Move positions to where some free variables have these values; NaN if there is none."""

    def log_prior(self, index: Index, positions: np.ndarray) -> np.ndarray:
        """The normalised log density of `draw_prior`."""

    def evaluate(self, index: Index, positions: np.ndarray) -> Evaluation:
        """Solve at positions inside the prior's support. A failure gives -inf."""

    def complete(
        self, index: Index, positions: np.ndarray, carried: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """All quantities, given the carried ones, and a mask of the rows that failed."""

    def differentiable(self) -> bool:
        """Whether `gradient` works."""

    def gradient(
        self, index: Index, positions: np.ndarray, temperature: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The log of ``prior * likelihood ** temperature``, and its gradient."""

    def through(self, dispatcher: Dispatcher, start: Index | None = None) -> "Target":
        """A view whose solves go there, with gradients as if each emulated op had a `vjp`.

        From then on, the `POSITIONS` of a call have only the columns of any `start`.
        """

    def describe(self, index: Index, position: np.ndarray) -> str:
        """One position in the user's variables, for a message."""
