"""The joint prior of a model's positions: draws and density, at any index."""

import math
from collections.abc import Mapping

import numpy as np

from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import Index, at_most, step
from pymc_mismc._model.batching.program import Program, Run
from pymc_mismc._model.batching.referee import COMPARED_PARTICLES
from pymc_mismc._model.evaluation.runner import Runner, flatten, leading
from pymc_mismc._model.extraction.blocks import depends_on, refusal
from pymc_mismc._model.extraction.graphs import Graphs

# A draw that rounds onto the lower edge of its support is put just inside.
_LOWEST = -700.0
# The same for the upper edge.
_HIGHEST = 36.0
# A prior's law is compared over this many levels.
_CHECKED_LEVELS = 12
# But not beyond this many coordinates, which would be slow.
_CHECKED_SIZE = 2**16
# Half of the trial points have no coordinate beyond this.
_TAME = 2.0
# Loose enough for single precision, and for a simplex that was typed with five digits.
_PLACED_WITHIN = 1e-4
_LOG_2PI = math.log(2 * math.pi)


class Prior:
    def __init__(self, graphs: Graphs, runner: Runner) -> None:
        blocks = graphs.blocks
        self._runner = runner
        self._names = [block.name for block in blocks]
        self._draws = [graphs.program(("draw", b.name), [b.draw]) for b in blocks]
        self._densities = [
            None if b.gaussian else graphs.program(("density", b.name), [b.log_density])
            for b in blocks
        ]
        densities = [block.log_density for block in blocks if not block.gaussian]
        self._movable = [b.gaussian and not depends_on(densities, b.coordinates) for b in blocks]
        self._constrain = graphs.program("constrain", [graphs.variables[b.name] for b in blocks])
        self._place = [graphs.placing_program(number) for number in range(len(blocks))]
        self._find_shapes(graphs.lattice.coarsest)
        for number, block in enumerate(blocks):
            if block.law is not None:
                self._check_law(graphs, number)

    @property
    def programs(self) -> list[Program]:
        """Those that take a whole position."""
        return [*filter(None, self._densities), self._constrain]

    def trial_points(self, index: Index) -> np.ndarray:
        """A few fixed positions: prior draws, and others where a vague prior cannot overflow."""
        points = self.draw(np.random.default_rng(0), index, COMPARED_PARTICLES)
        tame = points.copy()
        tame[::2] = _TAME * np.tanh(points[::2] / _TAME)
        return np.where(np.isfinite(self.log_density(index, tame))[:, None], tame, points)

    def dimension(self, index: Index) -> int:
        return sum(self._sizes(index))

    def gaussian(self, index: Index) -> np.ndarray:
        return np.array([density is None for density in self._densities]).repeat(self._sizes(index))

    def movable(self, index: Index) -> np.ndarray:
        return np.repeat(self._movable, self._sizes(index))

    def variable_at(self, index: Index, column: int) -> str:
        ends = np.cumsum(self._sizes(index))
        return self._names[np.searchsorted(ends, column, side="right")]

    def restrict(self, positions: np.ndarray, index: Index, coarser: Index) -> np.ndarray:
        shapes = self._runner.shapes(coarser)
        if shapes == self._runner.shapes(index):
            return positions
        pieces = map(leading, self._runner.split(index, positions), shapes)
        return flatten(list(pieces), len(positions))

    def draw(
        self,
        rng: np.random.Generator,
        index: Index,
        count: int,
        given: tuple[Index, np.ndarray] | None = None,
    ) -> np.ndarray:
        shapes = self._runner.shapes(index)
        known = self._runner.split(*given) if given else [None] * len(shapes)
        pieces: list[np.ndarray] = []
        for number, (shape, part) in enumerate(zip(shapes, known, strict=True)):
            if part is not None and part.shape[1:] == shape:
                piece = part
            elif self._densities[number] is None:
                piece = rng.standard_normal((count, *shape))
            else:
                piece = self._draw_block(rng, index, count, pieces)
            if part is not None and piece is not part:
                leading(piece, part.shape[1:])[...] = part
            pieces.append(piece)
        return flatten(pieces, count)

    def log_density(self, index: Index, positions: np.ndarray) -> np.ndarray:
        pieces = self._runner.split(index, positions)
        result = np.zeros(len(positions))
        rows: slice | np.ndarray = slice(None)
        for number, density in enumerate(self._densities):
            count = len(pieces[0])
            if density is None:
                flat = flatten([pieces[number]], count)
                term = -0.5 * (np.einsum("ij,ij->i", flat, flat) + flat.shape[1] * _LOG_2PI)
            else:
                (term,) = self._runner.run(density, index, pieces, Run(count))
            result[rows] += term
            # Later blocks may index with this one, so they see only its valid values.
            if not (valid := np.isfinite(term)).all():
                rows = np.arange(len(positions))[rows][valid]
                pieces = [piece[valid] for piece in pieces]
                if not len(rows):
                    break
        return np.where(np.isfinite(result), result, -np.inf)

    def values(self, index: Index, positions: np.ndarray) -> dict[str, np.ndarray]:
        pieces = self._runner.split(index, positions)
        values = self._runner.run(self._constrain, index, pieces, Run(len(positions)))
        return dict(zip(self._names, values, strict=True))

    def place(
        self, index: Index, positions: np.ndarray, values: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        pieces, count = self._runner.split(index, positions), len(positions)
        for number, name in enumerate(self._names):
            if name in values:
                inputs = [*pieces[:number], np.asarray(values[name], float)]
                (pieces[number],) = self._runner.run(self._place[number], index, inputs, Run(count))
        placed = flatten(pieces, count).copy()
        # A transform may take a value from outside its range to somewhere else inside it.
        lost = ~np.isfinite(self.log_density(index, placed))
        if not lost.all():
            kept, found = np.flatnonzero(~lost), self.values(index, placed[~lost])
            for name in found.keys() & values.keys():
                wanted = flatten([np.asarray(values[name])[kept]], len(kept))
                gap = abs(flatten([found[name]], len(kept)) - wanted)
                allowed = _PLACED_WITHIN * (1 + abs(wanted).max(axis=1, keepdims=True, initial=0))
                lost[kept] |= ~(gap <= allowed).all(axis=1)
        placed[lost] = np.nan
        return placed

    def describe(self, index: Index, position: np.ndarray) -> str:
        values = self.values(index, position[None])
        with np.printoptions(threshold=8, edgeitems=2):
            return ", ".join(f"{name}={value[0]}" for name, value in values.items())

    def _sizes(self, index: Index) -> list[int]:
        return [math.prod(shape) for shape in self._runner.shapes(index)]

    def _draw_block(
        self, rng: np.random.Generator, index: Index, count: int, earlier: list[np.ndarray]
    ) -> np.ndarray:
        # A draw outside its transform's range is NaN and has no weight. Children borrow a
        # valid parent, since NumPy's generators refuse NaN.
        usable = np.isfinite(flatten(earlier, count)).all(axis=1)
        if usable.any() and not usable.all():
            source = np.where(usable, np.arange(count), usable.argmax())
            earlier = [piece[source] for piece in earlier]
        program = self._draws[len(earlier)]
        (drawn,) = self._runner.run(program, index, earlier, Run(count, rng=rng))
        return np.nan_to_num(drawn.astype(float), nan=np.nan, neginf=_LOWEST, posinf=_HIGHEST)

    def _find_shapes(self, index: Index) -> None:
        rng, pieces = np.random.default_rng(0), list[np.ndarray]()
        for number, name in enumerate(self._names):
            try:
                pieces.append(self._draw_block(rng, index, 32, pieces))
            except Exception as error:
                raise ModelError(
                    f"Cannot draw from the prior of {name!r} ({error}). SMC needs a proper prior "
                    "that can be drawn from: use a wide Normal for Flat, a wide HalfNormal for "
                    "HalfFlat, and give a CustomDist a `dist` or `random`."
                ) from error
            self._runner.fixed_shapes[number] = pieces[-1].shape[1:]

    def _check_law(self, graphs: Graphs, number: int) -> None:
        """A prior that involves the index must give a leading block the same density."""
        name, lattice = self._names[number], graphs.lattice
        law = graphs.program(("law", name), [graphs.blocks[number].law])
        rng = np.random.default_rng(0)
        for direction in range(lattice.directions):
            for levels in range(_CHECKED_LEVELS):
                coarse = step(lattice.coarsest, direction, levels)
                fine = step(coarse, direction)
                if not lattice.allows(fine) or (levels and self.dimension(fine) > _CHECKED_SIZE):
                    break
                small, large = (self._runner.shapes(index)[number] for index in (coarse, fine))
                if not at_most(small, large):
                    raise refusal(name, f"its shape shrinks from {small} to {large}")
                positions = self.draw(rng, fine, 3)
                before, after = (
                    self._runner.run(law, index, self._runner.split(index, points), Run(3))[0]
                    for index, points in [
                        (coarse, self.restrict(positions, fine, coarse)),
                        (fine, positions),
                    ]
                )
                if not np.allclose(before, leading(after, before.shape[1:]), 1e-5, equal_nan=True):
                    labels = lattice.label(coarse), lattice.label(fine)
                    raise refusal(name, f"its law changes from index {labels[0]} to {labels[1]}")
