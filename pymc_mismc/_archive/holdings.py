"""One run's use of its ops' archives: what they held when it began, and what it adds."""

import threading
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from pymc_mismc._archive import storage
from pymc_mismc._archive.solves import Kind, Series, op_index, series_of
from pymc_mismc._core.dispatch import BlackBox, Call, Rows
from pymc_mismc._core.layout import as_rows, width


class Holdings:
    """An op is known by its function's name, and namesakes in one model by their order.

    Solves wait until `accept`, so that a solver that has changed leaves the file as it was.
    `series` has each op's archived solves, by `solver_id`, once they have been `read`.
    """

    def __init__(self, boxes: Sequence[BlackBox] = (), earlier: Sequence[Call] = ()) -> None:
        self.boxes = {box.solver_id: box for box in boxes if box.archive and box.role == "solve"}
        self.series: dict[str, list[Series]] = {}
        self._names, seen = dict[str, str](), list[tuple[Path | None, str]]()
        for solver, box in self.boxes.items():
            seen.append((box.archive, box.name))
            number = seen.count(seen[-1])
            self._names[solver] = f"{box.name}#{number}" if number > 1 else box.name
        self._waiting: list[tuple[Path, Series]] | None = []
        self._lock = threading.Lock()
        for call in earlier:
            self.keep(*call)

    @property
    def size(self) -> int:
        return sum(len(series.failed) for own in self.series.values() for series in own)

    def counts(self) -> dict[str, int]:
        """The solves in each file by now."""
        paths = {box.archive for box in self.boxes.values() if box.archive is not None}
        return {str(path): storage.count(path) for path in paths}

    def read(self, counts: dict[str, int]) -> None:
        """The first so many solves of each file. Another run may be adding to it."""
        for path in dict.fromkeys(box.archive for box in self.boxes.values() if box.archive):
            boxes = {s: box for s, box in self.boxes.items() if box.archive == path}
            kinds = [kind for kind in storage.read_kinds(path) if kind.role == "solve"]
            owners = {kind: self._owners(kind, boxes) for kind in kinds}
            found = storage.read(
                path, [kind for kind in kinds if owners[kind]], counts.get(str(path), 0)
            )
            for series in sorted(found, key=lambda series: repr(series.kind)):
                for solver in self._owners(series.kind, boxes):
                    self.series.setdefault(solver, []).append(series)

    def matching(self, box: BlackBox, arguments: Sequence[Any]) -> list[Series]:
        """The solves that could be rows of this call, with only the inputs that vary in it."""
        flags, found = box.batched[1:], []
        shapes = tuple(np.shape(a)[flag:] for a, flag in zip(arguments[1:], flags, strict=True))
        varies = np.repeat(flags, [width([shape]) for shape in shapes])
        fixed = [
            np.asarray(a)[None] for a, flag in zip(arguments[1:], flags, strict=True) if not flag
        ]
        for series in self.series.get(box.solver_id, []):
            kind = series.kind
            if (kind.index, kind.input_shapes) == (op_index(arguments), shapes):
                if fixed:
                    # Runs made elsewhere may have rounded them.
                    same = np.isclose(series.inputs[:, ~varies], as_rows(fixed), 1e-9, 0, True)
                    own = series.take(same.all(axis=1))
                    series = Series(kind, own.inputs[:, varies], own.outputs, own.failed)
                found += [series] * bool(len(series.failed))
        return found

    def forget_failures(self, solver: str) -> None:
        kept = (series.take(~series.failed) for series in self.series[solver])
        self.series[solver] = [series for series in kept if len(series.failed)]

    def keep(self, box: BlackBox, arguments: Sequence[Any], rows: Rows) -> None:
        if box.archive is None:
            return
        series = series_of(self._names.get(box.solver_id, box.name), box, arguments, rows)
        with self._lock:
            if self._waiting is None:
                storage.append(box.archive, [series])
            else:
                self._waiting.append((box.archive, series))

    def accept(self) -> None:
        """Write what has waited, and from now on each batch as it comes."""
        with self._lock:
            waiting, self._waiting = self._waiting or [], None
            for path in dict.fromkeys(path for path, _ in waiting):
                storage.append(path, [series for own, series in waiting if own == path])

    def _owners(self, kind: Kind, boxes: dict[str, BlackBox]) -> list[str]:
        """Runs that were added without a name belong to any op whose signature they fit."""
        faults = {
            solver: box.mismatch(kind.index, kind.input_shapes, kind.output_shapes)
            for solver, box in boxes.items()
            if kind.op in ("", self._names[solver])
        }
        if not faults:
            return []
        found, box = [s for s in faults if not faults[s]], boxes[next(iter(faults))]
        if not found:
            raise ValueError(
                f"The archive {box.archive} holds solves that do not fit {box.name}: "
                f"{faults[box.solver_id]}. Use a new file for a solver that has changed, or for "
                "runs that were added in the wrong shape."
            )
        if len(found) > 1:
            raise ValueError(
                f"The runs that were added to the archive {box.archive} could be those of any of "
                f"{[self._names[solver] for solver in found]}. Add them to a new file, with `op`."
            )
        return found
