"""Reads a checkpoint of format 1, 2 or 3 as a state of the loop.

Its rounds shared their findings, and become one. If its pilot had not ended, the points that its
emulator went through join the table of solves.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.limits import Limits
from pymc_mismc._core.target import Quantity
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.table import Solves
from pymc_mismc._execution.files import read_record
from pymc_mismc._execution.records import from_fields
from pymc_mismc._pilot.state import State
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.rounds import Round, finished_part
from pymc_mismc._smc.increment import Task


@dataclass(frozen=True)
class Draft:
    """An emulator in training, which missed by so many nats. `starts` are good positions."""

    emulator: Emulator
    quantities: tuple[Quantity, ...]
    miss: float
    starts: np.ndarray

    @staticmethod
    def of(state: State) -> "Draft | None":
        if (training := state.training) is None:
            return None
        miss = training.trial.miss if training.trial else np.inf
        return Draft(training.emulator, training.quantities, miss, training.chains[0].positions[:8])


@dataclass(frozen=True)
class Stored:
    """The tasks of the last round rest on this `start` and `centre`.

    Rounds with a kernel of the user's have None for their findings.
    """

    state: State
    start: Index | None
    centre: np.ndarray | None
    draft: Draft | None = None


def migrated(folder: Path) -> Stored | None:
    pilot, parts = read_record(folder / "pilot.npz"), list[Any]()
    while part := read_record(folder / f"round-{len(parts)}.npz"):
        parts.append(part)
    if not pilot and not parts:
        return _from_draft(read_record(folder / "draft.npz"))
    findings, rounds = pilot and from_fields(Findings, pilot), list[Round]()
    start, centre = (parts[0]["start"], parts[0]["centre"]) if parts else (None, findings.centre)
    if old := [part["round"] for part in parts]:
        quotas, goals = (tuple(entry[name] for entry in old) for name in ("quotas", "goal"))
        tasks = tuple(task for entry in old for task in entry["tasks"])
        rounds.append(Round(findings, quotas, tasks, Limits(), goals))
    state = State(findings=findings, rounds=tuple(rounds), running=bool(rounds))
    if pilot:
        spent = pilot["tally"].work, pilot["tally"].calls
        state = replace(state, tally=pilot["tally"], spent=spent, seconds=pilot["seconds"])
    if findings and isinstance(findings.path.screen, dict):
        state = _closed(state, findings, folder)
    return Stored(state, start, centre)


def _closed(state: State, findings: Any, folder: Path) -> State:
    """No task can be added on this path, so the finished ones are a whole round, if they can be."""
    screen, path = findings.path.screen, findings.path
    reference = replace(path.reference, anchor=screen["start"])
    findings = replace(findings, path=replace(path, reference=reference, screen=None))
    rounds = []
    for entry in state.rounds:
        done = [task for task in entry.tasks if read_record(task_file(folder, task))]
        if {task.index for task in done} >= {t.index for t in entry.tasks if not t.seed[2]}:
            rounds.append(finished_part(replace(entry, findings=findings), done))
    return replace(state, findings=None, rounds=tuple(rounds), running=bool(rounds))


def task_file(folder: Path, task: Task) -> Path:
    return folder / "task-{}-{}.npz".format(*task.seed[-2:])


def _from_draft(fields: dict[str, Any] | None) -> Stored | None:
    if fields is None:
        return None
    draft, table = from_fields(Draft, fields), []
    for site in draft.emulator.sites:
        basis = site.features
        # A fit that bends along only some directions has not kept its points.
        if (turn := basis.whitening @ basis.metric).shape[0] == turn.shape[1]:
            inputs = basis.centre + basis.knots @ np.linalg.pinv(turn)
            inputs[:, basis.floors > 0] = np.exp(inputs[:, basis.floors > 0])
            outputs, failed = (
                site.unlogged(basis.predict(inputs, site.base)),
                np.zeros(len(inputs), bool),
            )
            table.append(
                Solves(site.name, draft.emulator.start, inputs, outputs, failed, site.shapes)
            )
    return Stored(State(inherited=tuple(table)), None, None, draft)
