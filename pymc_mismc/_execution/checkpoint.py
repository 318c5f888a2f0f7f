"""A run's folder: its identity, the pilot's findings, each round and each finished task."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from pymc_mismc._core.errors import CheckpointError
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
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
from pymc_mismc._execution.records import Unstorable
from pymc_mismc._planning.draft import Draft
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.rounds import Round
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

    def load_findings(self, planned: Findings | None) -> Findings | None:
        """`planned` are those of a plan that the user passed."""
        return None

    def save_findings(self, findings: Findings) -> None:
        pass

    def save_draft(self, draft: Draft) -> None:
        pass

    def load_round(self, number: int, findings: Findings) -> Round | None:
        return None

    def save_round(self, number: int, findings: Findings, entry: Round) -> None:
        pass

    def load_increment(self, task: Task) -> Increment | None:
        return None

    def save_increment(self, task: Task, increment: Increment) -> None:
        pass

    def load_first_round(self) -> Mapping[str, Any] | None:
        """The `start` and `centre` that the stored tasks rest on."""
        return None

    def remembered(self, name: str, compute: Callable[[], Any]) -> Any:
        """The stored record of this name; if there is none, it is computed and stored."""
        return compute()

    def end_round(self) -> None:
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

    def load_findings(self, planned: Findings | None) -> Findings | None:
        stored = read_record(self._folder / "pilot.npz")
        if stored and planned and not np.array_equal(stored.centre, planned.centre):
            raise _refusal(self._folder, ["it has another plan"])
        return stored

    def save_findings(self, findings: Findings) -> None:
        start = findings.start
        probe = make_probe(self._target, findings.probes[:POSTERIOR_POINTS], start)
        write_record(self._folder / "probe.npz", probe)
        self._probe_above(findings, [self._target.lattice.refine(start)])
        try:
            write_record(self._folder / "pilot.npz", findings)
        except Unstorable:
            # A user's kernel cannot be stored, so a resumed run replays the pilot to rebuild it.
            return
        self.end_round()

    def save_draft(self, draft: Draft) -> None:
        write_record(self._folder / "draft.npz", draft)

    def load_round(self, number: int, findings: Findings) -> Round | None:
        stored = read_record(self._folder / f"round-{number}.npz")
        if stored is None:
            return None
        if stored["start"] != findings.start or not np.array_equal(
            stored["centre"], findings.centre
        ):
            raise _refusal(self._folder, ["its pilot came out differently"])
        return stored["round"]

    def save_round(self, number: int, findings: Findings, entry: Round) -> None:
        self._probe_above(findings, (task.index for task in entry.tasks))
        stored = {"round": entry, "start": findings.start, "centre": findings.centre}
        write_record(self._folder / f"round-{number}.npz", stored)

    def load_increment(self, task: Task) -> Increment | None:
        return _read_increment(self._folder, task)

    def save_increment(self, task: Task, increment: Increment) -> None:
        write_record(_task_file(self._folder, task), {"task": task, "increment": increment})

    def load_first_round(self) -> Mapping[str, Any] | None:
        return read_record(self._folder / "round-0.npz")

    def remembered(self, name: str, compute: Callable[[], Any]) -> Any:
        if (stored := read_record(self._folder / f"{name}.npz")) is None:
            write_record(self._folder / f"{name}.npz", stored := compute())
        return stored

    def end_round(self) -> None:
        if self.journal is not None and (self._folder / "pilot.npz").exists():
            self.journal.clear()

    def what_is_saved(self) -> str:
        plan = "the plan, " if (self._folder / "pilot.npz").exists() else ""
        tasks = len(list(self._folder.glob("task-*.npz")))
        return (
            f"Saved in {self._folder}: {plan}{tasks} finished task(s) and every slow solve. "
            "The same call goes on from there, and `pymc_mismc.peek(model, checkpoint)` gives the "
            "answer so far."
        )

    def _probe_above(self, findings: Findings, indices: Iterable[Index]) -> None:
        """Record how the model behaves at each index, before any work there is stored."""
        path, start = self._folder / "finer-probes.npz", findings.start
        probes = list(read_record(path) or [])
        new = set(indices) - {findings.base, start, *(probe["index"] for probe in probes)}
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
    """What a checkpoint holds. The `increments` are in the order of their rounds' tasks."""

    settings: Mapping[str, str]
    entropy: int
    draft: Draft | None
    findings: Findings | None
    rounds: list[Round]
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
    findings, rounds = read_record(folder / "pilot.npz"), list[Round]()
    while findings and (entry := read_record(folder / f"round-{len(rounds)}.npz")):
        rounds.append(entry["round"])
    found = {task: _read_increment(folder, task) for entry in rounds for task in entry.tasks}
    increments = {task: increment for task, increment in found.items() if increment}
    draft = None if findings else read_record(folder / "draft.npz")
    return Finished(run["settings"], run["entropy"], draft, findings, rounds, increments)


def _task_file(folder: Path, task: Task) -> Path:
    return folder / "task-{}-{}.npz".format(*task.seed[-2:])


def _read_increment(folder: Path, task: Task) -> Increment | None:
    stored = read_record(_task_file(folder, task))
    return stored["increment"] if stored and stored["task"] == task else None


def _refusal(folder: Path, changes: list[str]) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {folder} belongs to another run: {'; '.join(changes)}. It is left as it "
        "was. Undo the change, or choose another path."
    )
