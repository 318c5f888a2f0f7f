"""A `ModelFamily` as one `Target`, whose members are built when they are first used.

Planning asks for the dimension of every index that it might draw, and most never are. So the
first members are surveyed, and the sizes of the others are foreseen from theirs.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import Dispatcher
from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import Index, at_most, box, step
from pymc_mismc._core.layout import Shape
from pymc_mismc._core.target import Evaluation, Quantity, quantity_columns
from pymc_mismc._model.evaluation.runner import flatten, leading
from pymc_mismc._model.extraction.quantities import LARGEST_UNASKED, changing_shape
from pymc_mismc._model.families.member import Member, check_agreement
from pymc_mismc._model.families.members import Members

# A family of no more members than this is built whole, and so may have any sizes.
_FEW_MEMBERS = 8
# Three sizes along a direction fix its law of growth, and the fourth tests it.
_SURVEYED_LEVELS = 3


class FamilyTarget:
    """See `Target` for what the methods do. Shallow copies share their members."""

    def __init__(
        self,
        members: Members,
        var_names: Sequence[str] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self.lattice, self.dispatcher = members.lattice, Dispatcher()
        self._members, self._compile_kwargs = members, dict(compile_kwargs or {})
        self._var_names, self._built = var_names, dict[Index, Member]()
        self._foreseeing = self._gradients = False
        coarsest, finest = self.lattice.coarsest, self.lattice.finest
        few = finest is not None and np.prod(np.subtract(finest, coarsest) + 1.0) <= _FEW_MEMBERS
        indices = box(coarsest, finest) if finest and few else self._surveyed_indices()
        surveyed = [self._member(index) for index in indices]
        self._foreseeing = not few and all(self._foreseen(m.index) == m.shapes for m in surveyed)
        first = surveyed[0]
        self._growing = {n for m in surveyed for n in m.shapes if m.shapes[n] != first.shapes[n]}
        self.quantities = self._choose_quantities(surveyed)
        self.carried_size = max(member.carried_size for member in surveyed)
        self.unusual_priors = first.unusual_priors
        self.call_overhead = max(member.call_overhead for member in surveyed)
        self.boxes = [member.renamed(box) for member in surveyed for box in member.boxes]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "dispatcher": Dispatcher()}

    def through(self, dispatcher: Dispatcher, start: Index | None = None) -> "FamilyTarget":
        view = object.__new__(FamilyTarget)
        vars(view).update(vars(self), dispatcher=dispatcher)
        return view

    def dimension(self, index: Index) -> int:
        shapes = self._foreseen(index) if self._foreseeing else self._member(index).shapes
        return sum(map(math.prod, shapes.values()))

    def grows(self, coarser: Index | None = None, finer: Index | None = None) -> bool:
        coarser = coarser or self.lattice.coarsest
        return self.dimension(finer or self.lattice.refine(coarser)) > self.dimension(coarser)

    def gaussian(self, index: Index) -> np.ndarray:
        return self._member(index).gaussian(index)

    def variable_at(self, index: Index, column: int) -> str:
        return self._member(index).variable_at(index, column)

    def movable(self, index: Index) -> np.ndarray:
        return self._member(index).movable(index)

    def restrict(self, positions: np.ndarray, index: Index, coarser: Index) -> np.ndarray:
        if not self.grows(coarser, index):
            return positions
        return self._member(index).leading_blocks(positions, self._member(coarser).shapes)

    def draw_prior(
        self,
        rng: np.random.Generator,
        index: Index,
        count: int,
        given: tuple[Index, np.ndarray] | None = None,
    ) -> np.ndarray:
        member = self._member(index)
        if given is None:
            return member.draw_prior(rng, index, count)
        return member.draw_beyond(rng, self._member(given[0]), given[1])

    def values(self, index: Index, positions: np.ndarray) -> dict[str, np.ndarray]:
        return self._member(index).values(index, positions)

    def place(
        self, index: Index, positions: np.ndarray, values: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        return self._member(index).place(index, positions, values)

    def log_prior(self, index: Index, positions: np.ndarray) -> np.ndarray:
        return self._member(index).log_prior(index, positions)

    def describe(self, index: Index, position: np.ndarray) -> str:
        return self._member(index).describe(index, position)

    def evaluate(self, index: Index, positions: np.ndarray) -> Evaluation:
        found = self._member(index).through(self.dispatcher).evaluate(index, positions)
        carried = np.zeros((len(positions), self.carried_size))
        # What does not fit is solved for again in `complete`.
        if found.carried.shape[1] <= self.carried_size:
            carried[:, : found.carried.shape[1]] = found.carried
        return replace(found, carried=carried)

    def complete(
        self, index: Index, positions: np.ndarray, carried: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        member = self._member(index).through(self.dispatcher)
        if member.carried_size > self.carried_size:
            carried = member.evaluate(index, positions).carried
        values, failed = member.complete(index, positions, carried[:, : member.carried_size])
        parts = {
            q.name: values[:, columns].reshape(len(values), *q.shape)
            for q, columns in quantity_columns(member.quantities).items()
        }
        for quantity in self.quantities:
            self._check_quantity(quantity, member)
        chosen = [leading(parts[quantity.name], quantity.shape) for quantity in self.quantities]
        return flatten(chosen, len(values)), failed

    def differentiable(self) -> bool:
        with self._members.lock:
            self._gradients = all(member.differentiable() for member in self._built.values())
        return self._gradients

    def gradient(
        self, index: Index, positions: np.ndarray, temperature: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        with self._members.lock:
            member = self._member(index)
            if not member.differentiable():
                raise ModelError(
                    f"The member at index {member.label} has no gradient, unlike the first ones. "
                    "Give all members one, or none."
                )
        return member.through(self.dispatcher).gradient(index, positions, temperature)

    def _member(self, index: Index) -> Member:
        if index not in self._built:
            with self._members.lock:
                if index not in self._built:
                    self._built[index] = self._build(index)
        return self._built[index]

    def _build(self, index: Index) -> Member:
        member = Member(self._members.model(index), self._var_names, self._compile_kwargs)
        if below := [other for other in self._built if at_most(other, index)]:
            check_agreement(self._built[max(below, key=sum)], member)
        for name, shape in self._foreseen(index).items() if self._foreseeing else []:
            if member.shapes[name] != shape:
                raise ModelError(
                    f"{name!r} has shape {member.shapes[name]} at index {member.label}, where the "
                    f"first members foretold {shape}. Let it grow by one rule from `coarsest` on, "
                    f"or give a `finest` that leaves at most {_FEW_MEMBERS} members."
                )
        if self._gradients:
            member.differentiable()
        return member

    def _surveyed_indices(self) -> list[Index]:
        lattice, levels = self.lattice, range(_SURVEYED_LEVELS + 1)
        axes = [step(lattice.coarsest, d, n) for d in range(lattice.directions) for n in levels]
        return list(dict.fromkeys(filter(lattice.allows, [*axes, lattice.refine(axes[0])])))

    def _foreseen(self, index: Index) -> dict[str, Shape]:
        """Each direction multiplies each axis's size by a factor of its own."""
        coarsest, shapes = self.lattice.coarsest, {}
        for name, first in self._built[coarsest].shapes.items():
            sizes = np.array(first, float)
            for direction, levels in enumerate(np.subtract(index, coarsest).tolist()):
                along = [step(coarsest, direction, n) for n in range(min(levels, 2) + 1)]
                known = np.array([self._built[i].shapes[name] for i in along], float)
                sizes *= _continued(known, levels) / np.maximum(first, 1)
            shapes[name] = tuple(round(min(size, 1e18)) for size in sizes.tolist())
        return shapes

    def _choose_quantities(self, surveyed: list[Member]) -> tuple[Quantity, ...]:
        """As for one model, a growing free variable stands for its block at the coarsest index."""
        chosen, asked = [], self._var_names is not None
        for quantity in surveyed[0].quantities:
            if quantity.name in self._growing:
                if asked or quantity.size <= LARGEST_UNASKED:
                    chosen.append(replace(quantity, estimated=asked))
            elif asked or all(quantity in member.quantities for member in surveyed):
                chosen.append(quantity)
                for member in surveyed:
                    self._check_quantity(quantity, member)
        return tuple(chosen)

    def _check_quantity(self, quantity: Quantity, member: Member) -> None:
        shape = {q.name: q.shape for q in member.quantities}.get(quantity.name)
        if shape is None:
            raise ModelError(
                f"The member at index {member.label} has no {quantity.name!r}. Give it one, or "
                "leave that out of `var_names`."
            )
        if shape != quantity.shape and quantity.name not in member.shapes:
            raise changing_shape(quantity.name, quantity.shape, shape)


def _continued(sizes: np.ndarray, levels: int) -> np.ndarray:
    """Continue rows of sizes whose differences grow by one factor, as those of 2**level + 1 do."""
    if levels < len(sizes):
        return sizes[levels]
    first, second = np.diff(sizes, axis=0)
    factor = np.divide(second, first, out=np.ones_like(first), where=first > 0)
    with np.errstate(over="ignore"):
        return sizes[0] + first * (factor ** np.arange(levels)[:, None]).sum(axis=0)
