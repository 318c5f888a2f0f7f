"""Fits the emulator to the table, with its focus where the chains are."""

from dataclasses import replace

import numpy as np

from pymc_mismc._core.index_sets import TensorProduct
from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.fitting import Levels, fit_site
from pymc_mismc._emulation.focus import focus_on
from pymc_mismc._emulation.sites import by_site
from pymc_mismc._emulation.table import Solves, replaying
from pymc_mismc._pilot.state import Pilot, Training

# The chains at which the model is asked which outputs matter. More take the library's time.
_FOCUSED = 24


def refitted(pilot: Pilot, training: Training, points: np.ndarray | None = None) -> Training:
    """Any `points` are draws from the last emulator's posterior, on which the focus moves."""
    target, start, ops, foci = pilot.target, training.start, training.ops, training.foci
    if points is not None:
        # A higher start may have other outputs than the last emulator.
        raised = training.fitted.start != start
        answer = replaying(training.table, start) if raised else training.fitted.predicting()
        foci = foci | focus_on(
            target, answer, start, points[:_FOCUSED], ops.conditions, ops.positive
        )
    tables: dict[str, list[Solves]] = {}
    for solves in training.table:
        for name, rows, inputs in by_site(solves.op, solves.inputs, ops.conditions.get(solves.op)):
            own = solves if name == solves.op else replace(solves.take(rows), inputs=inputs)
            tables.setdefault(name, []).append(own)
    levels = Levels(start, training.depths, target.lattice.bias_rate)
    fits = {
        name: fit
        for name, table in tables.items()
        if name in foci
        if (
            fit := fit_site(
                name, table, levels, foci[name], training.settings.get(name), training.slopes
            )
        )
    }
    sites, settings = (
        tuple(fit[0] for fit in fits.values()),
        {name: fit[1] for name, fit in fits.items()},
    )
    emulator = Emulator(
        sites, start, _last_index(pilot, training), "", training.retries, True, ops.conditions
    )
    return replace(training, emulator=emulator, settings=settings, foci=foci)


def _last_index(pilot: Pilot, training: Training) -> Index | None:
    """Where the sum ends, and so the corrections."""
    ends, index_set = (
        [pilot.target.lattice.finest, training.convergence.deepest],
        pilot.scheme.index_set,
    )
    if isinstance(index_set, TensorProduct):
        ends.append(tuple(np.broadcast_to(index_set.finest, len(training.start)).tolist()))
    return (
        tuple(map(min, zip(*found, strict=True))) if (found := list(filter(None, ends))) else None
    )
