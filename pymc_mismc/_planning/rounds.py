"""A round is one frozen allocation, drawn and cut into seeded tasks.

Most runs are one round. One that has to meet a tolerance, fill a time budget or extend a
checkpoint adds more. An index's batches from all rounds are divided by the particles that
all rounds together *expected* there, never by those that were drawn.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._planning.allocation import START_BATCHES, Batching, task_rows
from pymc_mismc._planning.findings import Findings
from pymc_mismc._smc.coupling import setup_passes
from pymc_mismc._smc.increment import Task, seeded

# The most Markov chains of the check inside a run.
CHAINS = 128
_TASKS = 64
_SMALLEST_TASK = 512
# A look at the emulator's posterior takes so many evaluations.
_EMULATED_PASSES = 2**15
# A result keeps about this many numbers of its particles. More give better quantiles.
_KEPT_NUMBERS = 2**22
# But at least this many particles.
_FEWEST_KEPT = 2**12
# And at most this many.
_MOST_KEPT = 2**18


@dataclass(frozen=True)
class Quotas:
    """The expected number of batches at each index, and their size.

    With `draws`, that many batches take iid indices. Without, each fractional count is
    rounded up or down by its own coin.
    """

    indices: tuple[Index, ...]
    sizes: np.ndarray
    batches: np.ndarray
    draws: int = 0

    @property
    def particles(self) -> np.ndarray:
        return self.sizes * self.batches

    @property
    def count_variance(self) -> np.ndarray:
        """The variance of the particles at each index; for iid draws, before their covariance."""
        fraction = self.batches % 1
        return self.sizes**2.0 * (self.batches if self.draws else fraction * (1 - fraction))


@dataclass(frozen=True)
class Round:
    """`goal` describes what the round was meant to reach."""

    quotas: Quotas
    tasks: tuple[Task, ...]
    goal: str


def planned_passes(findings: Findings, quotas: Quotas) -> np.ndarray:
    """How often each index is expected to solve at its corners."""
    visits = np.minimum(quotas.batches, 1) * setup_passes(findings.path.reference)
    return quotas.particles * [findings.passes(index) for index in quotas.indices] + visits


def planned_work(findings: Findings, quotas: Quotas) -> np.ndarray:
    costs = [findings.lattice.increment_cost(index, findings.start) for index in quotas.indices]
    return planned_passes(findings, quotas) * costs


def most_work(findings: Findings, quotas: Quotas, probed: bool) -> float:
    """The real work if every coin falls the dear way. A `probed` index takes a solve more."""
    lattice, batches = findings.lattice, quotas.batches
    real = np.array([index != lattice.emulated for index in quotas.indices])
    whole = replace(quotas, batches=real * (batches if quotas.draws else np.ceil(batches)))
    probes = (whole.batches > 0) @ np.array([lattice.solve_cost(index) for index in quotas.indices])
    return float(planned_work(findings, whole).sum() + probed * probes)


def make_quotas(
    batching: Batching, particles: np.ndarray, allocation: str, least_sizes: np.ndarray | int = 1
) -> Quotas:
    sizes = np.maximum(batching.sizes(particles), least_sizes)
    if allocation == "iid":
        draws = max(round(particles.sum() / batching.smallest), 1)
        return Quotas(batching.indices, sizes, draws * particles / particles.sum(), draws)
    batches = particles / sizes
    # A coin at a large increment would be the largest noise of all, so those counts are whole.
    whole = (batches >= 1) | (sizes > batching.smallest) | (allocation == "fixed")
    return Quotas(batching.indices, sizes, np.where(whole, np.round(batches), batches))


def draw_counts(rng: np.random.Generator, quotas: Quotas) -> np.ndarray:
    if quotas.draws:
        return rng.multinomial(quotas.draws, quotas.batches / quotas.batches.sum())
    coins = rng.random(len(quotas.sizes)) < quotas.batches % 1
    return np.floor(quotas.batches).astype(int) + coins


def draw_tasks(
    target: Target, findings: Findings, quotas: Quotas, entropy: int, number: int
) -> tuple[Task, ...]:
    """Draw the counts of round `number`, and cut them into tasks, the costliest first.

    The cut depends on neither the clock nor the workers, so a seed fixes every task.
    """
    lattice, start, entropy = findings.lattice, findings.start, entropy + findings.seed_offset
    counts = draw_counts(seeded((entropy, 1, number)), quotas)
    drawn = [
        (index, int(size), int(count), lattice.increment_cost(index, start))
        for index, size, count in zip(quotas.indices, quotas.sizes, counts, strict=True)
        if count
    ]
    work = sum(size * count * cost for _, size, count, cost in drawn)
    task_work = max(work / _TASKS, _SMALLEST_TASK * lattice.solve_cost(start))
    states = {index: findings.path.at(index).states for index, *_ in drawn}
    kept_each = _kept_per_index(findings, [states[i] * size * count for i, size, count, _ in drawn])
    tasks: list[Task] = []
    for index, size, count, cost in drawn:
        rows = max(task_work / cost, target.call_overhead)
        rows = min(task_rows(target, index, start, states[index]), rows)
        most = max(int(rows // size), 1)
        kept = min(states[index] * size, 2 * math.ceil(kept_each / count / 2))
        for begin in range(0, count, most):
            seed = (entropy, 2, number, len(tasks))
            batches = min(most, count - begin)
            check_points = math.ceil(CHAINS * batches / count) * (index == findings.base)
            tasks.append(Task(index, batches, size, kept, seed, min(check_points, batches * size)))
    return tuple(sorted(tasks, key=lambda task: -lattice.increment_cost(task.index, start)))


def emulated_round(target: Target, findings: Findings, entropy: int) -> Round:
    """A round that takes no solves, with other seeds than any of a run's."""
    size = max(int(_EMULATED_PASSES / START_BATCHES / findings.passes(findings.base)), 16)
    quotas = Quotas((findings.base,), np.array([size]), np.array([float(START_BATCHES)]))
    return Round(quotas, draw_tasks(target, findings, quotas, entropy + 1, 0), "")


def finished_part(entry: Round, finished: Collection[Task]) -> Round:
    """Where some tasks of an index are missing, those that are not count as all that were due."""
    quotas, tasks = entry.quotas, tuple(task for task in entry.tasks if task in finished)
    if len(tasks) == len(entry.tasks):
        return entry
    open_indices = {task.index for task in entry.tasks if task not in finished}
    done = [sum(task.batches for task in tasks if task.index == i) for i in quotas.indices]
    batches = np.where([i in open_indices for i in quotas.indices], done, quotas.batches)
    indices = tuple(compress(quotas.indices, due := batches > 0))
    return Round(Quotas(indices, quotas.sizes[due], batches[due]), tasks, entry.goal)


def _kept_per_index(findings: Findings, particles: Sequence[int]) -> float:
    """The cap on each index's stored particles that keeps their total within bounds."""
    budget = float(np.clip(_KEPT_NUMBERS // max(len(findings.centre), 1), _FEWEST_KEPT, _MOST_KEPT))
    ordered = sorted(particles)
    for number, count in enumerate(ordered):
        if count * (len(ordered) - number) > budget:
            return budget / (len(ordered) - number)
        budget -= count
    return float(max(ordered, default=1))


@dataclass(frozen=True)
class Expected:
    """All rounds together: the particles expected at each index, and their variance."""

    particles: dict[Index, float]
    count_variance: dict[Index, float]
    sizes: dict[Index, int]
    draws: int


def expected_by(rounds: Sequence[Round]) -> Expected:
    particles: dict[Index, float] = {}
    variance: dict[Index, float] = {}
    sizes: dict[Index, int] = {}
    for quotas in (entry.quotas for entry in rounds):
        columns = (quotas.indices, quotas.particles, quotas.count_variance, quotas.sizes)
        for index, count, spread, size in zip(*columns, strict=True):
            particles[index] = particles.get(index, 0.0) + float(count)
            variance[index] = variance.get(index, 0.0) + float(spread)
            sizes[index] = max(sizes.get(index, 1), int(size))
    return Expected(particles, variance, sizes, sum(entry.quotas.draws for entry in rounds))
