"""A round is one whole estimate: a frozen allocation on frozen findings, cut into seeded tasks.

An index's batches are divided by the particles that the round *expected* there, never by those that
were drawn. So a round is unbiased given all before it.
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.limits import Limits
from pymc_mismc._core.target import Target
from pymc_mismc._planning.findings import Findings
from pymc_mismc._smc.increment import Task, seeded
from pymc_mismc._smc.reference import SOBOL_UNIT

# Markov chains, as of the check inside a run. More see more, and take the library's time.
CHAINS = 128
# A round is cut into about so many tasks. More balance the workers, and each has a cost of its own.
_TASKS = 64
# A task holds at most so many numbers, and a result keeps as many of its particles.
_NUMBERS = 2**22
# But a result keeps at most so many particles, and at least a sixty-fourth of that.
_MOST_KEPT = 2**18


@dataclass(frozen=True)
class Quotas:
    """The expected number of batches at each index, the base first, and their size.

    With `draws`, that many batches take iid indices. Without, each fractional count is
    rounded up or down by its own coin.
    """

    indices: tuple[Index, ...]
    sizes: np.ndarray
    batches: np.ndarray
    draws: int = 0

    @staticmethod
    def at(index: Index, size: int, batches: float) -> "Quotas":
        return Quotas((index,), np.array([size]), np.array([batches], float))

    @property
    def particles(self) -> np.ndarray:
        return self.sizes * self.batches


@dataclass(frozen=True)
class Round:
    """Its indices are those that the `limits` left.

    As long as the findings stay, a round grows by further `quotas`, each for one of the `goals`.
    """

    findings: Findings
    quotas: tuple[Quotas, ...]
    tasks: tuple[Task, ...]
    limits: Limits
    goals: tuple[str, ...]

    @property
    def expected(self) -> dict[Index, np.ndarray]:
        """By index: the expected particles, their variance, and the expected batches."""
        found: dict[Index, np.ndarray] = {}
        for own in self.quotas:
            # For iid draws, that is before their covariance.
            coins = own.batches if own.draws else own.batches % 1 * (1 - own.batches % 1)
            rows = np.column_stack([own.particles, own.sizes**2.0 * coins, own.batches])
            found |= {i: found.get(i, 0) + row for i, row in zip(own.indices, rows, strict=True)}
        return found


def finished_part(entry: Round, finished: Collection[Task]) -> Round:
    """Where some tasks of an index are missing, those that are not count as all that were due."""
    tasks = tuple(task for task in entry.tasks if task in finished)
    missing = {task.index for task in entry.tasks if task not in finished}
    quotas = [
        replace(own, batches=own.batches * [index not in missing for index in own.indices])
        for own in entry.quotas
    ]
    quotas += [Quotas.at(t.index, t.size, t.batches) for t in tasks if t.index in missing]
    return replace(entry, quotas=tuple(quotas), tasks=tasks)


def task_rows(target: Target, index: Index, start: Index) -> int:
    """How many particles one task may hold at once."""
    index = tuple(map(max, index, start))  # an emulated level has the start's coordinates
    corners = 2 ** sum(a > b for a, b in zip(index, start, strict=True))
    values = sum(quantity.size for quantity in target.quantities)
    numbers = 4 * target.dimension(index) + 3 * values + 3 * corners * target.carried_size
    return max(min(SOBOL_UNIT * 2**11, _NUMBERS // numbers), 1)


def planned_cost(findings: Findings, quotas: Quotas, cost: Callable, probes: int = 0) -> np.ndarray:
    """What each index is expected to take, if one solve at all its corners has this `cost`.

    Visiting an index at all takes so many `probes` more.
    """
    path, indices = findings.path, quotas.indices
    visits = np.minimum(quotas.batches, 1) * (path.setup_passes + probes) * [*map(cost, indices)]
    return quotas.particles * [path.particle_cost(index, cost) for index in indices] + visits


def planned_solves(findings: Findings, quotas: Quotas) -> np.ndarray:
    def solves(index: Index) -> float:
        return 2 ** np.greater(index, findings.start).sum() * (index != findings.lattice.emulated)

    return planned_cost(findings, quotas, solves)


def planned_work(findings: Findings, quotas: Quotas) -> np.ndarray:
    lattice, start = findings.lattice, findings.start
    return planned_cost(findings, quotas, lambda index: lattice.increment_cost(index, start))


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
    costs = np.array([lattice.increment_cost(index, start) for index in quotas.indices])
    particles = counts * quotas.sizes
    # Without a solver, a small task's time goes to the fitted distribution's many calls.
    least = _TASKS * (8 if target.boxes else _TASKS) * lattice.solve_cost(start)
    roomy = max(particles @ costs / _TASKS, least) / costs
    kept_each, tasks = _kept_per_index(findings, particles), list[Task]()
    for row in np.flatnonzero(counts):
        index, size, count = quotas.indices[row], int(quotas.sizes[row]), int(counts[row])
        rows = min(task_rows(target, index, start), max(roomy[row], target.call_overhead))
        most, kept = max(int(rows // size), 1), min(size, 2 * math.ceil(kept_each / count / 2))
        for begin in range(0, count, most):
            seed, batches = (entropy, 2, number, len(tasks)), min(most, count - begin)
            check_points = math.ceil(CHAINS * batches / count) * (index == findings.base)
            tasks.append(Task(index, batches, size, kept, seed, min(check_points, batches * size)))
    return tuple(sorted(tasks, key=lambda task: -lattice.increment_cost(task.index, start)))


def _kept_per_index(findings: Findings, particles: np.ndarray) -> float:
    """The cap on each index's stored particles that keeps their total within bounds."""
    room = np.clip(_NUMBERS // max(len(findings.centre), 1), _MOST_KEPT // 64, _MOST_KEPT)
    caps = np.sort(np.append(particles, 0))
    totals = np.cumsum(caps) + caps * np.arange(len(caps))[::-1]
    return float(np.interp(room, totals, caps))
