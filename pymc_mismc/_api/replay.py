"""Runs a model at a result's draws, at a resolution that is fine enough and no finer.

A few draws are solved at ever finer indices, until what the next step changes is small beside
the spread between draws. The same solves then judge the stand-ins that need no solver: the
result's own Deterministics, and the run's emulator. Only if none passes are all draws solved.
"""

import math
import weakref
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm

from pymc_mismc._api.models import make_target
from pymc_mismc._core import errors
from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.dispatch import Dispatcher
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.limits import Limits, particles_that_fit
from pymc_mismc._core.target import Target
from pymc_mismc._execution.progress import Progress
from pymc_mismc._execution.recall import Recalling, Solved
from pymc_mismc._model.evaluation.pointwise import Answer, Pointwise, Question
from pymc_mismc._model.families.members import (
    Members,
    lattice_of,
    may_grow,
    model_at,
    present_index,
)
from pymc_mismc._results.added_groups import Draws
from pymc_mismc._smc.completion import complete_draws

_PROBES = 32
# The bias that may be left: a root mean square over draws, in sds, of the worst entry.
_SMALL_BIAS = 0.02
# Omitted modes and stand-ins err in random directions, and so may err by this.
_SMALL_SCATTER = 0.05
# A larger bias gives a warning.
_WORTH_A_WARNING = 0.1
# No index is chosen whose solves cost more than this many at the run's start.
_DEAREST = 2.0**10
_SLOWEST_RATE = 0.5
# Rows in one pass. Fewer show more progress, and more keep workers busy.
_MOST_ROWS = 512
# The numbers in one pass, for memory.
_MOST_NUMBERS = 2**22

# Each model's latest solves, since predictions and log-likelihoods need the same ones.
_LATEST: "weakref.WeakKeyDictionary[Any, Solved]" = weakref.WeakKeyDictionary()


@dataclass
class Replayed:
    """`attributes` record the `index`, the `source` of the numbers and their `remaining_bias`."""

    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    attributes: dict[str, Any] = field(default_factory=dict)
    diagnostics: list[Diagnostic] = field(default_factory=list)


class Replay:
    """One question about some draws. Like a `Target`, it has `boxes` and a `dispatcher`.

    `emulating` wraps a dispatcher in one that answers with the run's fitted stand-in.
    """

    def __init__(
        self,
        source: pm.Model | Members,
        question: Question,
        draws: Draws,
        emulating: Callable[[Dispatcher], Dispatcher] | None = None,
    ) -> None:
        self.dispatcher, self.lattice = Dispatcher(), lattice_of(source)
        self._source, self._question, self._draws = source, question, draws
        self._emulating, self._replayed = emulating, Replayed()
        self._programs: dict[tuple[pm.Model, bool], Pointwise] = {}
        self._start = self._run_index("start_index")
        self._rows = np.unique(np.linspace(0, draws.count - 1, _PROBES).astype(int))
        # With a growing variable, the stored Deterministics know more than its stored block.
        self._reuse, self._growing = False, self._growth(reuse=False)
        # No solve can check them, so other observations, a sign of another model, rule them out.
        same = question.changed.isdisjoint(rv.name for rv in model_at(source).observed_RVs)
        if self._growing and same and not self._growth(reuse=True):
            self._reuse, self._growing = True, []
        self._target: Target | None = None
        self._positions = self.lattice.coarsest, np.empty((draws.count, 0))
        first = self._at(self._start, self._reuse)
        self._require(first.lacks)
        self.boxes = list(first.boxes)
        if self._growing:
            self._prepare_completion()

    def run(self, index: Index | None, seed: int, progress: Progress) -> Replayed:
        """`index` is the user's choice, if they made one."""
        recalling = Recalling(self.dispatcher, _LATEST.get(self._source, {}))
        solving: Dispatcher = recalling
        self._complete(self._start if index is None else _lower(index, self._start), progress)
        progress.phase("Choosing a resolution")
        source, reuse, dispatcher = "posterior" if self._reuse else "solver", self._reuse, solving
        if index is None:
            index, bias, reference = self._choose_index(solving)
            for name, stored, stand_in in self._stand_ins(index, solving):
                error = _distance(self._probe(index, stand_in, stored), reference)
                if error <= _SMALL_SCATTER:
                    source, reuse, dispatcher, bias = name, stored, stand_in, error
                    break
        else:
            bias = math.nan
        self._complete(index, progress)
        self._evaluate(index, reuse, dispatcher, np.random.default_rng(seed), progress)
        _LATEST[self._source] = recalling.solved
        self._replayed.attributes = {"index": list(index), "source": source, "remaining_bias": bias}
        return self._replayed

    def _run_index(self, attribute: str) -> Index:
        index = tuple(np.atleast_1d(self._draws.run[attribute]).tolist())
        if len(index) != self.lattice.directions:
            raise ValueError("The result has other directions than this model. Pass its own model.")
        return tuple(map(max, self.lattice.coarsest, _lower(index, self.lattice.finest or index)))

    def _at(self, index: Index, reuse: bool) -> Pointwise:
        key = model_at(self._source, index), reuse
        if key not in self._programs:
            self._programs[key] = Pointwise(key[0], self._question, self._draws.values, reuse)
        return self._programs[key]

    def _growth(self, reuse: bool) -> list[str]:
        program, growing = (
            self._at(self._start, reuse),
            may_grow(self._source),
        )
        return [name for name in (*program.needs, *program.lacks) if name in growing]

    def _require(self, absent: list[str]) -> None:
        if absent:
            raise ValueError(
                f"The result has no draws of {absent}. Pass the model that was sampled, or sample "
                "again with them in `var_names`."
            )

    def _prepare_completion(self) -> None:
        names = [rv.name for rv in model_at(self._source).free_RVs]
        target = make_target(self._source, [], self._question.compile_kwargs)
        coarsest, values = self.lattice.coarsest, self._draws.values
        if not target.grows(coarsest, self.lattice.refine(self._start)):
            self._growing = []
            return
        if self._question.changed:
            raise ValueError(
                f"The draws hold only the coarsest block of {self._growing}, and the rest depends "
                f"on the run's data, but {sorted(self._question.changed)} changed since. Put "
                "what you want to predict in a Deterministic before sampling."
            )
        self._require([name for name in names if name not in values])
        drawn = target.draw_prior(np.random.default_rng(0), coarsest, self._draws.count)
        self._positions = coarsest, target.place(coarsest, drawn, values)
        self._target, self.boxes = target, [*self.boxes, *target.boxes]

    def _complete(self, index: Index, progress: Progress) -> None:
        """Extend the growing variables to `index`, alike for every question about these draws."""
        if self._target is None or index == self._positions[0]:
            return
        progress.phase("Completing the variables that grow")
        self._target.dispatcher, rng = self.dispatcher, np.random.default_rng(np.abs(index))
        ends, settled = complete_draws(rng, self._target, index, self._positions, progress.tick)
        self._positions = index, ends
        if not settled:
            self._warn(
                errors.CollapseWarning,
                f"The draws hold only the coarsest block of {self._growing}, and the chains that "
                "draw the rest did not settle. Put the mean of the data in a Deterministic, or "
                "raise `coarsest`, and sample again.",
            )

    def _values(self, index: Index, rows: Any) -> Mapping[str, np.ndarray]:
        values = {name: array[rows] for name, array in self._draws.values.items()}
        if self._target is None:
            return values
        level, positions = self._positions[0], self._positions[1][rows]
        # Level by level, so that the probes of two indices share their leading blocks.
        while level != index:
            finer = _lower(self.lattice.refine(level), index)
            rng = np.random.default_rng([*np.abs(finer), 1])
            positions = self._target.draw_prior(rng, finer, len(positions), (level, positions))
            level = finer
        grown = self._target.values(index, positions)
        return values | {name: grown[name] for name in self._growing}

    def _probe(self, index: Index, dispatcher: Dispatcher, reuse: bool) -> Answer:
        run = len(self._rows), dispatcher, np.random.default_rng(0)
        return self._at(index, reuse)(index, self._values(index, self._rows), run, watched=True)

    def _choose_index(self, dispatcher: Dispatcher) -> tuple[Index, float, Answer]:
        """The index, its error, and the probes at the finest index that was tried."""
        lattice, run, highest = self.lattice, self._draws.run, self._run_index("highest_index")
        rates = np.minimum(run["bias_rate"], np.divide(run["variance_rate"], 2))
        decay = 2.0 ** -max(float(np.min(rates)), _SLOWEST_RATE)
        index, bias = tuple(map(max, self._start, present_index(self._source))), math.nan
        here = self._probe(index, dispatcher, self._reuse)
        while True:
            finer = tuple(map(max, index, _lower(lattice.refine(index), highest)))
            if finer == index or not self._affordable(finer):
                break
            there = self._probe(finer, dispatcher, self._reuse)
            bias = _distance(here, there) / (1 if finer == lattice.finest else 1 - decay)
            if bias <= (_SMALL_SCATTER if self._growing else _SMALL_BIAS):
                return index, bias, there
            index, here, bias = finer, there, bias * decay
        if index == lattice.finest:
            return index, 0.0, here
        # At the top of an index set, the draws themselves stop, and the result states that bias.
        if bias > _WORTH_A_WARNING and not (run["allocation"] == "fixed" and finer == index):
            self._warn(
                errors.BiasWarning,
                f"At index {lattice.label(index)}, the finest that is affordable for every draw, "
                f"{self._question.kind} may still be off by {bias:.2g} posterior sds. Check that "
                "the solver converges, or give a finer `index` and thin the draws.",
            )
        return index, bias, here

    def _affordable(self, index: Index) -> bool:
        if self.lattice.solve_cost(index) > _DEAREST * self.lattice.solve_cost(self._start):
            return False
        limits = Limits(memory=float(self._draws.run["limit_memory"]))
        dimension = self._target.dimension(index) if self._target else 1
        return particles_that_fit(limits, dimension) >= self._draws.count

    def _stand_ins(
        self, index: Index, solving: Dispatcher
    ) -> Iterator[tuple[str, bool, Dispatcher]]:
        """Each one's name, whether it reuses Deterministics, and its dispatcher."""
        if self._reuse or self._growing or not self._at(index, False).boxes:
            return
        if self._at(index, True).reuses and not self._at(index, True).boxes:
            yield "posterior", True, solving
        if self._emulating is not None:
            yield "emulator", False, self._emulating(solving)

    def _evaluate(
        self,
        index: Index,
        reuse: bool,
        dispatcher: Dispatcher,
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        kind, count, program = self._question.kind, self._draws.count, self._at(index, reuse)
        progress.phase(f"Computing {kind} at index {self.lattice.label(index)}", count)
        answers, begin, size = [], 0, _PROBES
        while begin < count:
            rows = np.arange(begin, min(begin + size, count))
            answer = program(index, self._values(index, rows), (len(rows), dispatcher, rng))
            answers.append(answer)
            progress.advance(len(rows))
            begin += len(rows)
            size = int(np.clip(_MOST_NUMBERS * len(rows) // answer.widest, 1, _MOST_ROWS))
        failed = np.concatenate([answer.failed for answer in answers])
        if failed.all():
            raise errors.ModelError(
                f"The solver failed at every draw at index {self.lattice.label(index)}. Check it "
                "there, or give another `index`."
            )
        solved = ([array[~a.failed] for array in a.arrays] for a in answers if a.arrays)
        fill = np.nan if kind == "posterior_predictive" else -np.inf
        for name, parts in zip(self._question.names, zip(*solved, strict=True), strict=True):
            values = np.concatenate(parts)
            if failed.any():
                values, rest = np.full((count, *values.shape[1:]), fill), values
                values[~failed] = rest
            self._replayed.arrays[name] = values
        if failed.any():
            self._warn(
                errors.SolverFailureWarning,
                f"The solver failed at {failed.sum():,} of {count:,} draws at index "
                f"{self.lattice.label(index)}, where {kind} is {fill}. Leave those draws out, or "
                "make the solver cope there.",
            )

    def _warn(self, category: type[errors.MISMCWarning], message: str) -> None:
        if (found := diagnostic(category, message)) not in self._replayed.diagnostics:
            self._replayed.diagnostics.append(found)


def _lower(first: Index, second: Index) -> Index:
    return tuple(map(min, first, second))


def _distance(answer: Answer, reference: Answer) -> float:
    """The error of the worst entry, in its sds over the draws."""
    if answer.arrays is None or reference.arrays is None:
        return math.inf
    both = ~(answer.failed | reference.failed)
    if (answer.failed & ~reference.failed).any() or not both.any():
        return math.inf
    worst = 0.0
    for ours, theirs in zip(answer.arrays, reference.arrays, strict=False):
        if ours.shape != theirs.shape or not ours.size:
            continue
        finite = np.isfinite(ours[both]) & np.isfinite(theirs[both])
        ours, theirs = (np.where(finite, array[both], 0.0) for array in (ours, theirs))
        spread = np.atleast_1d(theirs.std(axis=0))
        # An entry that hardly varies is judged by its neighbours, or else by its own size.
        spread = np.maximum(spread, 0.01 * np.sqrt(np.mean(spread**2)))
        size = np.abs(theirs).max(axis=0)
        spread = np.where(spread > 1e-12 * size, spread, 0.05 * size + 1e-300)
        worst = max(worst, float(np.max(np.sqrt(np.mean((ours - theirs) ** 2, axis=0)) / spread)))
    return worst
