"""Which indices a run may visit: all within the limits, the user's set, or one grown by profit."""

import heapq
from collections.abc import Sequence

import numpy as np

from pymc_mismc._core.errors import LimitError
from pymc_mismc._core.index_sets import IndexSet
from pymc_mismc._core.lattice import (
    MAX_INDICES,
    Index,
    at_most,
    corners,
    horizon,
    ranked_indices,
    step,
)
from pymc_mismc._core.limits import Limits, particles_that_fit
from pymc_mismc._core.target import Target
from pymc_mismc._planning.findings import Findings
from pymc_mismc._search.context import FEWEST_PARTICLES


def broken_limit(
    target: Target, start: Index, smallest: int, limits: Limits, index: Index
) -> str | None:
    lattice = target.lattice
    if max(a - b for a, b in zip(index, lattice.coarsest, strict=True)) > limits.levels:
        return "levels"
    if lattice.solve_cost(index) > limits.work * lattice.solve_cost(start) * (1 + 1e-9):
        return "work"
    return "memory" if particles_that_fit(limits, target.dimension(index)) < smallest else None


def check_memory(target: Target, start: Index, limits: Limits) -> None:
    if particles_that_fit(limits, target.dimension(start)) < FEWEST_PARTICLES:
        raise LimitError(
            f"A particle has {target.dimension(start)} coordinates at index "
            f"{target.lattice.label(start)}, too many for the memory limit. Start lower, or raise "
            "Limits(memory=...)."
        )


def indices_within(
    target: Target, findings: Findings, smallest: int, limits: Limits, index_set: IndexSet | None
) -> list[Index]:
    """The indices within the limits, likeliest first. A user's set must lie wholly within."""
    lattice, start = findings.lattice, findings.start

    def allowed(index: Index) -> bool:
        if not index_set and not at_most(index, findings.deepest or index):
            return False
        if not lattice.allows(index) or (index_set and not index_set.contains(index, start)):
            return False
        broken = broken_limit(target, start, smallest, limits, index)
        if broken and (index_set or index == start):
            raise LimitError(
                f"Index {lattice.label(index)} passes the {broken} limit of "
                f"{getattr(limits, broken):g}. Use a smaller index set or `min_particles`, or "
                f"raise Limits({broken}=...)."
            )
        return not broken

    allowed(start)
    found = ranked_indices(
        start, np.add(findings.forecast.variance_rate, lattice.cost_rate), allowed
    )
    if index_set and len(found) == MAX_INDICES:
        raise LimitError(f"An index set holds fewer than {MAX_INDICES} indices. Use a smaller one.")
    return found


def grow_by_profit(
    findings: Findings,
    candidates: Sequence[Index],
    chosen: Sequence[Index],
    allowed_bias: np.ndarray,
    seen_bias: np.ndarray | float = 0.0,
) -> list[Index]:
    """Add the index that removes most bias for its work, until little enough is left.

    If a run has `seen` more bias with the chosen ones than the forecast has, that is scaled up.
    """
    start, lattice, forecast = findings.start, findings.lattice, findings.forecast
    reach = list(dict.fromkeys([*candidates, *horizon(start, lattice.finest, forecast.bias_rate)]))
    row = {index: number for number, index in enumerate(reach)}
    matrix = forecast.mean_matrix(reach)
    sizes = np.abs(forecast.means) / allowed_bias
    noise = forecast.variance_matrix(reach) @ (forecast.variances / allowed_bias**2).max(axis=1)
    cost = np.array([lattice.increment_cost(index, start) for index in reach])
    # An index takes its share of the particles, and never fewer than a few batches.
    work = (
        np.sqrt(noise * cost) * np.sqrt(noise[0] * cost[0]) / 3 + 8 * findings.min_particles * cost
    )
    profit = matrix @ sizes.max(axis=1) / work

    members, permitted = dict.fromkeys(chosen or [start]), set(candidates)
    left = np.delete(matrix, [row[index] for index in members], axis=0).sum(axis=0)
    forecast_bias = np.maximum(left @ sizes, 1e-12)
    sizes = sizes * np.fmax(np.abs(seen_bias) / allowed_bias / forecast_bias, 1.0)
    queue: list[tuple[float, Index]] = []

    def offer_neighbours(index: Index) -> None:
        for direction in range(lattice.directions):
            finer = step(index, direction)
            if finer in permitted and all(c in members for c in corners(finer, start)[0][1:]):
                heapq.heappush(queue, (-profit[row[finer]], finer))

    for index in members:
        offer_neighbours(index)
    while queue and (left @ sizes).max() > 1:
        index = heapq.heappop(queue)[1]
        if index not in members:
            members[index] = None
            left = left - matrix[row[index]]
            offer_neighbours(index)
    return list(members)
