"""Fits the emulator to the table, and chooses its levels: the start, and the fitted steps above."""

from dataclasses import replace

import numpy as np

from pymc_mismc._core.index_sets import TensorProduct
from pymc_mismc._core.lattice import Index, step
from pymc_mismc._emulation.emulator import Emulator, recorded
from pymc_mismc._emulation.fitting import Levels, fit_site
from pymc_mismc._emulation.focus import focus_on
from pymc_mismc._emulation.sites import by_site
from pymc_mismc._emulation.table import Solves
from pymc_mismc._pilot import levels
from pymc_mismc._pilot.state import Pilot, Training

# The chains at which the model is asked which outputs matter. More take the library's time.
_FOCUSED = 24
# The points that are solved at finer levels. More judge the rates better, at the dearest levels.
SURVEYED = 6
# In nats. A larger step raises the start, unless the steps shrink regularly and so can be fitted.
_CORRECTED_GAP = 10.0
# The same where they cannot be. What is left then takes about as many solves as a fit does.
_ROUGH_GAP = 0.1
# About the work of a run at a new start, in solves there. Several directions have more corners.
_FRESH_SOLVES = 1000


def refitted(pilot: Pilot, training: Training, points: np.ndarray | None = None) -> Training:
    """Any `points` are draws from the last emulator's posterior, on which the focus moves."""
    target, start, ops, foci = pilot.target, training.start, training.ops, training.foci
    if points is not None:
        answer = training.emulator.predicting()
        foci = foci | focus_on(target, answer, start, points[:_FOCUSED], ops)
    tables: dict[str, list[Solves]] = {}
    for solves in training.table:
        for name, rows, inputs in by_site(solves.op, solves.inputs, ops.conditions.get(solves.op)):
            own = solves if name == solves.op else replace(solves.take(rows), inputs=inputs)
            tables.setdefault(name, []).append(own)
    steps = Levels(start, training.depths, target.lattice.bias_rate, training.slopes)
    sites, settings = [], dict(training.settings)
    for name, table in tables.items():
        if name in foci and (fit := fit_site(name, table, steps, foci[name], settings.get(name))):
            site, settings[name] = fit
            sites.append(site)
    last = _last_index(pilot, training)
    emulator = Emulator(tuple(sites), start, last, "", training.retries, True, ops.conditions)
    return replace(training, emulator=emulator, settings=settings, foci=foci)


def surveyed(
    pilot: Pilot, training: Training, points: np.ndarray, depth: int, rough: bool
) -> Training:
    """With a higher start, or else with the rates and so many fitted steps along each direction.

    Steps that are `rough` cannot be fitted, and nor can new modes. Then the start has to be finer.
    """
    pilot.announce("trying finer levels")
    start, solves, grows = training.start, list[Solves](), pilot.target.grows(training.start)
    search = pilot.search(start, recorded(pilot.target, start, solves))
    gap = levels.GAP if grows else _ROUGH_GAP if rough else _CORRECTED_GAP
    survey = levels.Survey(pilot, search, points, gap, steps=depth + 1)
    # A stall may be bad luck, so a new beginning has to cost less than the round that it spares.
    spared = np.median([work for _, work in training.history]) if rough else 0.0

    def pays(index: Index) -> bool:
        room = min(spared / pilot.target.lattice.solve_cost(index), pilot.affordable(index))
        return pilot.may_start_at(index) and (not rough or room > _FRESH_SOLVES * len(start) ** 2)

    higher = levels.better_start(survey, pays, corrected=not (rough or grows))
    if (higher := start if training.trial and grows else higher) == start:
        training = replace(training, convergence=levels.convergence(survey, training.convergence))
    depths = tuple(_depth(pilot, start, own, depth) for own in range(len(start)))
    # Corners are solved side by side, and end in any order.
    table = (*training.table, *sorted(solves, key=lambda own: own.index))
    return replace(training, start=higher, table=table, depths=depths)


def _depth(pilot: Pilot, start: Index, direction: int, most: int) -> int:
    """One more step is left as a test, unless the levels end before it."""
    line = [step(start, direction, number) for number in range(1, most + 2)]
    known = sum(pilot.can_solve(index, start) for index in line)
    tested = known > most or pilot.target.lattice.allows(line[known])
    return max(known - tested, 0) * pilot.corrects


def _last_index(pilot: Pilot, training: Training) -> Index | None:
    """Where the sum ends, and so the corrections."""
    ends = list(filter(None, [pilot.target.lattice.finest, training.convergence.deepest]))
    if isinstance(index_set := pilot.scheme.index_set, TensorProduct):
        ends.append(tuple(np.broadcast_to(index_set.finest, len(training.start))))
    return tuple(np.min(ends, axis=0).tolist()) if ends else None
