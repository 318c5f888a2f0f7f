"""Which levels an emulator uses: its start, and how many steps above it are fitted."""

from dataclasses import replace

import numpy as np

from pymc_mismc._core.lattice import Index, step
from pymc_mismc._emulation.table import Recorded, Solves
from pymc_mismc._pilot import levels
from pymc_mismc._pilot.state import Pilot, Training
from pymc_mismc._smc.reference import Reference

# The points that are solved at finer levels. More judge the rates better, at the dearest levels.
SURVEYED = 6
# In nats. A larger step raises the start, unless the steps shrink regularly and so can be fitted.
_CORRECTED_GAP = 10.0
# The same where they cannot be. What is left then takes about as many solves as a fit does.
_ROUGH_GAP = 0.1


def surveyed(
    pilot: Pilot, training: Training, points: np.ndarray, depth: int, rough: bool
) -> Training:
    """With a higher start, or else with the rates and so many fitted steps along each direction.

    Steps that are `rough` cannot be fitted, and nor can new modes. Then the start has to be finer.
    """
    pilot.announce("trying finer levels")
    target, start, solves = pilot.target, training.start, list[Solves]()
    search, rough = pilot.search(Recorded(target, solves, start)), rough or target.grows(start)
    survey = levels.Survey(pilot, search, Reference(start), start, points, depth + 1)
    gap = levels.GAP if target.grows(start) else _ROUGH_GAP if rough else _CORRECTED_GAP
    higher = levels.better_start(pilot, survey, start, gap, corrected=not rough)
    if (
        higher != start
        and pilot.may_start_at(higher)
        and not (training.trial and target.grows(start))
    ):
        training = raised(training, higher)
    else:
        found = levels.convergence(pilot, survey, gap)
        timing = levels.check_cost_rate(target.lattice, start, survey.seconds)
        training = replace(
            training, convergence=replace(found, diagnostics=(*found.diagnostics, *timing))
        )
    depths = tuple(
        _depth(pilot, training.start, direction, depth) for direction in range(len(start))
    )
    # Corners are solved side by side, and end in any order.
    table = (*training.table, *sorted(solves, key=lambda own: own.index))
    return replace(training, table=table, depths=depths, history=())


def raised(training: Training, start: Index) -> Training:
    """Any level at which the sum was to end may now lie below the start."""
    rates = replace(training.convergence, deepest=None)
    return replace(training, start=start, convergence=rates, trial=None, history=())


def _depth(pilot: Pilot, start: Index, direction: int, most: int) -> int:
    """One more step is left as a test, unless the levels end before it."""
    line = [step(start, direction, number) for number in range(1, most + 2)]
    known = sum(pilot.can_solve(index, start) for index in line)
    return (
        max(known - (known > most or pilot.target.lattice.allows(line[known])), 0) * pilot.corrects
    )
