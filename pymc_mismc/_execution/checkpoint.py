"""A run's folder: its identity, the loop's state, and each finished task."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from pymc_mismc._core.errors import CheckpointError
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._execution.dispatcher import Done
from pymc_mismc._execution.files import make_folder, read_record, write_record, writing
from pymc_mismc._execution.identity import (
    POSTERIOR_POINTS,
    changed_behaviour,
    differences,
    finer_probes,
    make_probe,
    prior_probe,
)
from pymc_mismc._execution.journal import Journal
from pymc_mismc._execution.migration import Stored, migrated, task_file
from pymc_mismc._execution.records import Unstorable
from pymc_mismc._pilot.state import State
from pymc_mismc._planning.findings import Findings
from pymc_mismc._smc.increment import Increment, Task

# The forked workers of a killed run hold its lock for a moment longer.
_LOCK_WAIT_SECONDS = 2.0


class NoCheckpoint:
    """Keeps nothing, and defines what a checkpoint does."""

    journal: Journal | None = None

    def __init__(self, entropy: int) -> None:
        self.entropy = entropy

    def __enter__(self) -> "NoCheckpoint":
        return self

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        pass

    def load(self, planned: Findings | None) -> Stored | None:
        """`planned` are the findings of a plan that the user passed."""
        return None

    def save(self, state: State) -> None:
        pass

    def load_task(self, task: Task, centre: np.ndarray) -> Done | None:
        return None

    def save_task(self, task: Task, centre: np.ndarray, done: Done) -> None:
        pass

    def remembered(self, name: str, compute: Callable[[], Any]) -> Any:
        """The stored record of this name; if there is none, it is computed and stored."""
        return compute()

    def forget_solves(self) -> None:
        pass

    def what_is_saved(self) -> str:
        return "Nothing is saved. Pass `checkpoint=` a path to resume a run, or to `peek` at it."


class Checkpoint(NoCheckpoint):
    """Entering it checks that the folder is this run's, and locks it.

    `settings` must match the stored ones. Without a seed of the user's, the stored one is used.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        target: Target,
        settings: Mapping[str, str],
        entropy: int,
        seeded: bool,
    ) -> None:
        super().__init__(entropy)
        self._folder, self._target = Path(path).expanduser().absolute(), target
        self._settings, self._seeded = dict(settings), seeded
        self._lock = filelock.FileLock(self._folder / "lock", timeout=_LOCK_WAIT_SECONDS)

    def __enter__(self) -> "Checkpoint":
        # Checking comes first, since even the lock would touch another run's folder.
        known = self._check()
        with writing(self._folder):
            make_folder(self._folder)
            try:
                self._lock.acquire()
            except filelock.Timeout:
                raise CheckpointError(
                    f"Another run is using the checkpoint {self._folder}. Wait for it to end, or "
                    "choose another path."
                ) from None
        try:
            write_record(self._folder / "writable.npz", None)
            (self._folder / "writable.npz").unlink()
            if not known and not self._check():
                run = {"settings": self._settings, "entropy": self.entropy}
                write_record(self._folder / "run.npz", run | prior_probe(self._target))
            self.journal = Journal(self._folder / "solves.log", self._target.boxes)
        except BaseException:
            self._lock.release()
            raise
        return self

    def __exit__(self, kind: Any, error: Any, trace: Any) -> None:
        self._lock.release()

    def load(self, planned: Findings | None) -> Stored | None:
        stored = _read_state(self._folder)
        if (
            stored
            and planned
            and stored.centre is not None
            and not np.array_equal(stored.centre, planned.centre)
        ):
            raise _refusal(self._folder, ["it has another plan"])
        return stored

    def save(self, state: State) -> None:
        """The log of solves is cleared, since the state holds what they gave."""
        stored: dict[str, Any] = {"state": state, "start": None, "centre": None}
        if findings := state.findings:
            self._probe(
                findings, (task.index for entry in state.rounds[-1:] for task in entry.tasks)
            )
            stored |= {"start": findings.start, "centre": findings.centre}
        try:
            write_record(self._folder / "state.npz", stored)
        except Unstorable:
            # A user's kernel cannot be stored, so a resumed run replays the pilot to rebuild it.
            rounds = tuple(replace(entry, findings=None) for entry in state.rounds)  # type: ignore[arg-type]
            bare = State(rounds=rounds, running=True)
            write_record(self._folder / "state.npz", stored | {"state": bare})
        else:
            # A round that is running may be one that is being resumed, and then needs the log.
            if not state.running:
                self.forget_solves()

    def load_task(self, task: Task, centre: np.ndarray) -> Done | None:
        return _read_task(self._folder, task, centre)

    def save_task(self, task: Task, centre: np.ndarray, done: Done) -> None:
        stored = {"task": task, "centre": centre, "increment": done[0], "solves": done[1]}
        write_record(task_file(self._folder, task), stored)

    def remembered(self, name: str, compute: Callable[[], Any]) -> Any:
        if (stored := read_record(self._folder / f"{name}.npz")) is None:
            write_record(self._folder / f"{name}.npz", stored := compute())
        return stored

    def forget_solves(self) -> None:
        if self.journal is not None:
            self.journal.clear()

    def what_is_saved(self) -> str:
        stored = _read_state(self._folder)
        plan = "" if not stored else "the plan, " if stored.state.findings else "the emulator, "
        tasks = len(list(self._folder.glob("task-*.npz")))
        return (
            f"Saved in {self._folder}: {plan}{tasks} finished task(s) and every slow solve. "
            "The same call goes on from there, and `pymc_mismc.peek(model, checkpoint)` gives the "
            "answer so far."
        )

    def _probe(self, findings: Findings, indices: Iterable[Index]) -> None:
        """Record how the model behaves at each index, before any work there is stored."""
        path, start = self._folder / "finer-probes.npz", findings.start
        if read_record(self._folder / "probe.npz") is None:
            probe = make_probe(self._target, findings.probes[:POSTERIOR_POINTS], start)
            write_record(self._folder / "probe.npz", probe)
        probes, indices = (
            list(read_record(path) or []),
            {*indices, self._target.lattice.refine(start)},
        )
        new = indices - {findings.base, start, *(probe["index"] for probe in probes)}
        if new:
            # Points beyond the first few have not been probed at the start.
            points = findings.probes[::-1]
            write_record(path, probes + finer_probes(self._target, points, start, sorted(new)))

    def _check(self) -> bool:
        """Refuse a folder that is not this run's, and say whether it has begun."""
        run = read_record(self._folder / "run.npz")
        if run is None:
            ours = {"lock", "run.npz", "run.partial", "writable.npz", "writable.partial"}
            others = self._folder.is_dir() and {p.name for p in self._folder.iterdir()} - ours
            if others or self._folder.is_file():
                raise CheckpointError(
                    f"{self._folder} exists and is not a checkpoint, or its run.npz is damaged. "
                    "Choose a path that is new, or an empty folder."
                )
            return False
        changes = differences(run["settings"], self._settings)
        if self._seeded and run["entropy"] != self.entropy:
            changes.append("random_seed differs")
        finer = read_record(self._folder / "finer-probes.npz") or []
        for probe in filter(None, [run, read_record(self._folder / "probe.npz"), *finer]):
            changes = changes or changed_behaviour(self._target, probe)
        if changes:
            raise _refusal(self._folder, changes)
        self.entropy = run["entropy"]
        return True


@dataclass(frozen=True)
class Finished:
    """What a checkpoint holds, with the `increments` of the tasks that have ended."""

    settings: Mapping[str, str]
    entropy: int
    stored: Stored | None
    increments: dict[Task, Increment]


def read_finished(path: str | os.PathLike[str], model: Mapping[str, str]) -> Finished:
    """It takes no lock, since each file appears whole. `model` has the settings that must match."""
    folder = Path(path).expanduser().absolute()
    if (run := read_record(folder / "run.npz")) is None:
        raise CheckpointError(
            f"There is no checkpoint at {folder}. Give the folder that the run has as `checkpoint`."
        )
    kinds = ("the Resolution's ", "the variable ", "the data ")
    stored = {key: value for key, value in run["settings"].items() if key.startswith(kinds)}
    if changes := differences(stored, model):
        raise _refusal(folder, changes)
    found, increments = _read_state(folder), {}
    for entry in found.state.rounds if found else ():
        for task in entry.tasks if entry.findings else ():
            if done := _read_task(folder, task, entry.findings.centre):
                increments[task] = done[0]
    return Finished(run["settings"], run["entropy"], found, increments)


def _read_state(folder: Path) -> Stored | None:
    if (stored := read_record(folder / "state.npz")) is None:
        return migrated(folder)
    state = stored["state"]
    # The findings that the last round ran on are known by their identity, which a file loses.
    if (
        state.findings
        and state.rounds
        and state.rounds[-1].findings.centre is state.findings.centre
    ):
        state = replace(state, findings=state.rounds[-1].findings)
    return Stored(state, stored["start"], stored["centre"])


def _read_task(folder: Path, task: Task, centre: np.ndarray) -> Done | None:
    """If the state was lost, the file may be that of a like task on other findings."""
    stored = read_record(task_file(folder, task))
    if stored and stored["task"] == task and np.array_equal(stored.get("centre", centre), centre):
        return stored["increment"], stored.get("solves", ())
    return None


def _refusal(folder: Path, changes: list[str]) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {folder} belongs to another run: {'; '.join(changes)}. It is left as it "
        "was. Undo the change, or choose another path."
    )
