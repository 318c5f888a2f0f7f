"""A PyMC model, with its present data, as a `Target`."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm

from pymc_mismc._core.dispatch import Dispatcher
from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Evaluation, Quantity, quantity_columns
from pymc_mismc._model.batching.boxes import link_chains
from pymc_mismc._model.batching.program import AllFailed, Program, Run
from pymc_mismc._model.evaluation.prior import Prior
from pymc_mismc._model.evaluation.runner import Runner, flatten, leading
from pymc_mismc._model.extraction.graphs import Graphs, model_graphs
from pymc_mismc._model.extraction.quantities import changing_shape, choose_quantities

# Batches are cut so that no array in the graph holds many more numbers than this.
_CHUNK_NUMBERS = 2**20
# A batch up to this size is run without measuring its arrays first.
_UNMEASURED_ROWS = 256
# This many points are tried for that measurement, since a solver may fail.
_WIDTH_TRIES = 8
# Plain array work is cut to this many numbers, to stay in the processor's cache.
_CACHED_NUMBERS = 2**16
# With fewer rows, Python's overhead would outweigh that.
_FEWEST_ROWS = 16
# What a call of a graph with a loop costs by itself, in particles.
_SCAN_OVERHEAD = 512.0
# The same for a vectorised solver.
_VECTORISED_OVERHEAD = 32.0

# As a child of PyMC's logger, it prints its notes where PyMC prints its own.
_log = logging.getLogger("pymc.mismc")


class ModelTarget:
    """See `Target` for what the methods do. Given its `quantities`, making one takes no solve."""

    def __init__(
        self,
        model: pm.Model,
        var_names: Sequence[str] | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        quantities: tuple[Quantity, ...] | None = None,
    ) -> None:
        graphs = model_graphs(model, compile_kwargs or {})
        self._graphs: Graphs = graphs
        self._runner = Runner(graphs)
        self._prior = Prior(graphs, self._runner)
        self.lattice = graphs.lattice
        self.dispatcher = Dispatcher()
        if quantities is None:
            quantities = choose_quantities(graphs, self._runner, self._prior, var_names)
        self.quantities = quantities
        self._growing = {block.name for block in graphs.blocks if block.shape is not None}
        # Quantities that share no solve with the likelihood wait for the final particles.
        self._carried = [q for q in self.quantities if graphs.shares_a_solve(q.name)]
        self._late = [q for q in self.quantities if q not in self._carried]
        self.carried_size = sum(quantity.size for quantity in self._carried)
        carried, late = (
            [graphs.variables[q.name] for q in qs] for qs in (self._carried, self._late)
        )
        self._likelihood = graphs.program(
            ("likelihood", *self._carried), [graphs.log_likelihood, *carried]
        )
        self._remainder = graphs.program(("late", *self._late), late)
        self.boxes = [b for b in (*self._likelihood.boxes, *self._remainder.boxes) if b.costly]
        link_chains([*self._likelihood.chains, *self._remainder.chains])
        for box in self.boxes if self._runner.grows else ():
            box.link = box.link or "ends"
        self.unusual_priors = [block.name for block in graphs.blocks if block.unusual]
        self.call_overhead = self._call_overhead()
        self._single = any(block.value.dtype == "float32" for block in graphs.blocks)
        # By whether emulated ops have a stand-in vjp. Views of this target share it.
        self._gradients: dict[bool, list[Program]] = {}
        self._stand_ins = False
        self._start: Index | None = None
        self._widths: dict[tuple[Program, Index], int] = {}
        indices = [self.lattice.coarsest, self.lattice.refine(self.lattice.coarsest)]
        self._trials = {index: self._prior.trial_points(index) for index in indices}
        self.slow_ops: list[str] = []
        self._rehearse([*self._prior.programs, self._likelihood, self._remainder])

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_graphs": None, "dispatcher": Dispatcher()}

    def through(self, dispatcher: Dispatcher, start: Index | None = None) -> "ModelTarget":
        view, start = object.__new__(ModelTarget), start or self._start
        vars(view).update(vars(self), dispatcher=dispatcher, _stand_ins=True, _start=start)
        return view

    def dimension(self, index: Index) -> int:
        return self._prior.dimension(index)

    def grows(self, coarser: Index | None = None, finer: Index | None = None) -> bool:
        coarser = coarser or self.lattice.coarsest
        return self.dimension(finer or self.lattice.refine(coarser)) > self.dimension(coarser)

    def gaussian(self, index: Index) -> np.ndarray:
        return self._prior.gaussian(index)

    def variable_at(self, index: Index, column: int) -> str:
        return self._prior.variable_at(index, column)

    def movable(self, index: Index) -> np.ndarray:
        return self._prior.movable(index)

    def restrict(self, positions: np.ndarray, index: Index, coarser: Index) -> np.ndarray:
        return self._prior.restrict(positions, index, coarser)

    def draw_prior(
        self,
        rng: np.random.Generator,
        index: Index,
        count: int,
        given: tuple[Index, np.ndarray] | None = None,
    ) -> np.ndarray:
        return self._prior.draw(rng, index, count, given)

    def values(self, index: Index, positions: np.ndarray) -> dict[str, np.ndarray]:
        return self._prior.values(index, positions)

    def place(
        self, index: Index, positions: np.ndarray, values: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        return self._prior.place(index, positions, values)

    def log_prior(self, index: Index, positions: np.ndarray) -> np.ndarray:
        return self._prior.log_density(index, positions)

    def describe(self, index: Index, position: np.ndarray) -> str:
        return self._prior.describe(index, position)

    def evaluate(self, index: Index, positions: np.ndarray) -> Evaluation:
        log_likelihood = np.full(len(positions), -np.inf)
        carried = np.zeros((len(positions), self.carried_size))
        seconds, single = 0.0, self._single
        for rows, run, (term, *values) in self._chunks(self._likelihood, index, positions):
            log_likelihood[rows] = term
            carried[rows] = self._flat(self._carried, values, run.count)
            if run.failed is not None:
                log_likelihood[rows][run.failed] = -np.inf
            seconds, single = seconds + run.solver_seconds, single or run.single_precision
        if not np.isfinite(log_likelihood).all():
            if (infinite := log_likelihood == np.inf).any():
                raise ModelError(
                    f"The log-likelihood is +inf at index {self.lattice.label(index)} and "
                    f"{self.describe(index, positions[infinite.argmax()])}, so the posterior is "
                    "not defined. Keep the likelihood bounded, or raise SolverFailure there."
                )
            log_likelihood[np.isnan(log_likelihood)] = -np.inf
        return Evaluation(log_likelihood, carried, seconds, single)

    def complete(
        self, index: Index, positions: np.ndarray, carried: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        late = np.zeros((len(positions), sum(quantity.size for quantity in self._late)))
        failed = np.ones(len(positions), bool)
        for rows, run, values in self._chunks(self._remainder, index, positions):
            late[rows] = self._flat(self._late, values, run.count)
            failed[rows] = False if run.failed is None else run.failed
        if not self._carried:
            return late, failed
        parts = {q: late[:, columns] for q, columns in quantity_columns(self._late).items()}
        parts |= {q: carried[:, columns] for q, columns in quantity_columns(self._carried).items()}
        return flatten([parts[quantity] for quantity in self.quantities], len(positions)), failed

    def differentiable(self) -> bool:
        solved = (box for box in self.boxes if not (self._stand_ins and box.emulate))
        if any(box.by_columns and box.vjp is None for box in solved):
            return False
        if self._stand_ins not in self._gradients:
            programs = self._graphs.gradient_programs(self._stand_ins)
            self._rehearse(programs)
            self._gradients[self._stand_ins] = programs
        return bool(self._gradients[self._stand_ins])

    def gradient(
        self, index: Index, positions: np.ndarray, temperature: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        density, gradient = np.zeros(len(positions)), np.zeros(positions.shape)
        self.differentiable()
        for program, power in zip(
            self._gradients[self._stand_ins], (temperature, 1.0), strict=False
        ):
            terms = np.full(len(positions), -np.inf)
            for rows, run, (term, *parts) in self._chunks(program, index, positions):
                terms[rows] = term if run.failed is None else np.where(run.failed, -np.inf, term)
                with np.errstate(invalid="ignore"):
                    gradient[rows] += power * flatten(parts, run.count)
            with np.errstate(invalid="ignore"):
                density += power * terms
        normals = positions * (gaussian := self.gaussian(index))
        density -= 0.5 * (
            np.einsum("ij,ij->i", normals, normals) + gaussian.sum() * np.log(2 * np.pi)
        )
        gradient -= normals
        broken = ~(np.isfinite(density) & np.isfinite(gradient).all(axis=1))
        density[broken], gradient[broken] = -np.inf, 0.0
        return density, gradient

    def _rehearse(self, programs: Sequence[Program]) -> None:
        """Compare with PyTensor at fixed points, so that the verdict is the same on any cores."""
        for index, points in self._trials.items():
            for program in programs:
                self._runner.rehearse(
                    program, index, self._runner.split(index, points), len(points)
                )
        if slow := sorted({name for p in programs for name in p.slow_ops} - {*self.slow_ops}):
            self.slow_ops = [*self.slow_ops, *slow]
            _log.info("These ops run one particle at a time, which is slow: %s", ", ".join(slow))

    def _call_overhead(self) -> float:
        """A loop over time steps in Python costs as much for one particle as for many."""
        if any(box.per_particle for box in self.boxes):
            return 0.0
        if self._graphs.has_loop():
            return _SCAN_OVERHEAD
        return _VECTORISED_OVERHEAD if self.boxes and not self._runner.grows else 0.0

    def _chunks(
        self, program: Program, index: Index, positions: np.ndarray
    ) -> Iterator[tuple[slice, Run, list[Any]]]:
        """Run a program in pieces of bounded memory, skipping those that fail as a whole."""
        width = self._width(program, index, positions)
        size = max(self.dispatcher.undivided, _CHUNK_NUMBERS // width)
        if not program.boxes and not program.loops:
            size = min(size, max(_FEWEST_ROWS, _CACHED_NUMBERS // width))
        for begin in range(0, len(positions), size):
            chunk = positions[begin : begin + size]
            run = self._run(index, chunk)
            try:
                outputs = self._runner.run(program, index, self._runner.split(index, chunk), run)
            except AllFailed:
                continue
            yield slice(begin, begin + size), run, outputs

    def _run(self, index: Index, positions: np.ndarray) -> Run:
        seen = self.restrict(positions, index, tuple(map(min, index, self._start or index)))
        return Run(len(positions), self.dispatcher, positions=seen)

    def _width(self, program: Program, index: Index, positions: np.ndarray) -> int:
        """The numbers that one particle needs, which a large batch measures by one spare solve."""
        if len(positions) <= (_UNMEASURED_ROWS if program.boxes or program.loops else _FEWEST_ROWS):
            return positions.shape[1]
        if (program, index) not in self._widths:
            if not program.boxes:
                # The width may depend on the point, and must not depend on who measures it.
                drawn = self._prior.draw(np.random.default_rng(0), index, _WIDTH_TRIES)
                positions = np.vstack(
                    [drawn[np.isfinite(self.log_prior(index, drawn))], positions[:1]]
                )
            for row in range(min(_WIDTH_TRIES, len(positions))):
                run = self._run(index, positions[[row]])
                try:
                    self._runner.run(
                        program, index, self._runner.split(index, positions[[row]]), run
                    )
                except AllFailed:
                    continue
                self._widths[program, index] = max(run.widest, positions.shape[1])
                break
        return self._widths.get((program, index)) or positions.shape[1]

    def _flat(self, quantities: list[Quantity], values: list[Any], count: int) -> np.ndarray:
        for number, quantity in enumerate(quantities):
            if quantity.name in self._growing:
                values[number] = leading(values[number], quantity.shape)
            if values[number].shape[1:] != quantity.shape:
                raise changing_shape(quantity.name, quantity.shape, values[number].shape[1:])
        return flatten(values, count)
