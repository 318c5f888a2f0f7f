"""One member of a `ModelFamily` as functions of particles, and its agreement with another."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_mismc._core.dispatch import BlackBox, Dispatcher, Rows
from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import Index, at_most
from pymc_mismc._core.layout import Shape
from pymc_mismc._model.evaluation.pointwise import Pointwise, Question
from pymc_mismc._model.evaluation.runner import flatten, leading
from pymc_mismc._model.evaluation.target import ModelTarget

_CHECKED_DRAWS = 8


class Member(ModelTarget):
    """A target with one index. `shapes` are those of each free variable's coordinates."""

    def __init__(
        self, model: pm.Model, var_names: Sequence[str] | None, compile_kwargs: Mapping[str, Any]
    ) -> None:
        super().__init__(model, var_names, compile_kwargs)
        self.index = self.lattice.coarsest
        self.label = self.lattice.label(self.index)
        names = [rv.name for rv in model.free_RVs]
        self.shapes = dict(zip(names, self._runner.shapes(self.index), strict=True))
        self.joint = {rv.name for rv in model.free_RVs if getattr(rv.owner.op, "ndim_supp", 0)}
        # The law of an imputed observation is part of the likelihood, and may well change.
        self._priors = tuple(name for name in names if not name.endswith("_unobserved"))
        question = Question("log_prior", self._priors, frozenset(), compile_kwargs)
        self._laws = Pointwise(model, question, names)
        self._renamed: dict[BlackBox, BlackBox] = {}

    def through(self, dispatcher: Dispatcher, start: Index | None = None) -> "Member":
        """The same member, solving through `dispatcher`."""
        bound = object.__new__(Member)
        vars(bound).update(vars(self), dispatcher=_Renaming(self, dispatcher))
        return bound

    def renamed(self, box: BlackBox) -> BlackBox:
        """Members' ops get the same points and no index, so a checkpoint needs their names."""
        if box not in self._renamed:
            own = copy.copy(box)
            own.name, own.emulate = f"{box.name} at index {self.label}", False
            self._renamed.setdefault(box, own)
        return self._renamed[box]

    def leading_blocks(self, positions: np.ndarray, shapes: Mapping[str, Shape]) -> np.ndarray:
        pieces = self._runner.split(self.index, positions)
        return flatten(list(map(leading, pieces, shapes.values())), len(positions))

    def draw_beyond(
        self, rng: np.random.Generator, coarser: "Member", positions: np.ndarray
    ) -> np.ndarray:
        """Add the coordinates that a coarser member's positions lack, from the prior."""
        known, pieces = coarser._runner.split(coarser.index, positions), list[np.ndarray]()
        count = len(positions)
        gaussian = self._runner.split(self.index, self.gaussian(self.index)[None])
        for part, shape, normal in zip(known, self.shapes.values(), gaussian, strict=True):
            piece = part
            if part.shape[1:] != shape:
                if normal.all():
                    piece = rng.standard_normal((count, *shape))
                else:
                    piece = self._prior._draw_block(rng, self.index, count, pieces)
                leading(piece, part.shape[1:])[...] = part
            pieces.append(piece)
        return flatten(pieces, count)

    def laws(self, positions: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each free variable's values, and their log densities entry by entry."""
        values = self.values(self.index, positions)
        run = len(positions), Dispatcher(), np.random.default_rng(0)
        densities = self._laws(self.index, values, run).arrays or []
        return {n: (values[n], d) for n, d in zip(self._priors, densities, strict=False)}


class _Renaming(Dispatcher):
    def __init__(self, member: Member, inner: Dispatcher) -> None:
        self._member, self._inner = member, inner

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        return self._inner.solve(self._member.renamed(box), arguments, count)


def check_agreement(coarse: Member, fine: Member) -> None:
    """One particle serves both, so the coarse prior must be the fine one's leading block."""
    for name, large in fine.shapes.items():
        small = coarse.shapes[name]
        if len(small) != len(large) or not at_most(small, large):
            raise _mismatch(name, coarse, fine, f"its shape goes from {small} to {large}")
        if small != large and name in coarse.joint | fine.joint:
            raise _mismatch(name, coarse, fine, "it grows, but its entries are not independent")
    positions = fine.draw_prior(np.random.default_rng(0), fine.index, _CHECKED_DRAWS)
    if not len(positions := positions[np.isfinite(fine.log_prior(fine.index, positions))]):
        return
    after = fine.laws(positions)
    for name, before in coarse.laws(fine.leading_blocks(positions, coarse.shapes)).items():
        for old, new in zip(before, after[name], strict=True):
            if not np.allclose(old, leading(new, old.shape[1:]), 1e-5, 0, equal_nan=True):
                raise _mismatch(name, coarse, fine, "its prior or its transform changes")


def _mismatch(name: str, coarse: Member, fine: Member, reason: str) -> ModelError:
    return ModelError(
        f"The members at index {coarse.label} and {fine.label} do not match in {name!r}: {reason}. "
        "A variable may only grow, with independent entries whose law stays the same. Draw "
        "standard normals, and put what depends on the index in a Deterministic."
    )
