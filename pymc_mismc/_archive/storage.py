"""The archive's SQLite file.

It keeps SQLite's rollback journal, since the faster write-ahead log needs two more files and
does not work on a network file system. Each operation has a connection of its own, so none is
ever shared between threads, or carried across a fork.
"""

import hashlib
import json
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pymc_mismc._archive.solves import Kind, Series
from pymc_mismc._core.layout import width

FORMAT_VERSION = 1

_APPLICATION_ID = int.from_bytes(b"MISM", "big")
# Another run holds the lock only while it reads the file, or adds a batch.
_LOCK_WAIT_SECONDS = 600.0
_TABLES = (
    """CREATE TABLE kinds (
        id INTEGER PRIMARY KEY, op TEXT NOT NULL, role TEXT NOT NULL, resolution TEXT NOT NULL,
        added INTEGER NOT NULL, input_shapes TEXT NOT NULL, input_types TEXT NOT NULL,
        output_shapes TEXT NOT NULL)""",
    """CREATE TABLE solves (
        id INTEGER PRIMARY KEY, kind INTEGER NOT NULL REFERENCES kinds, checksum INTEGER NOT NULL,
        inputs BLOB NOT NULL, outputs BLOB)""",
    "CREATE INDEX solves_by_kind ON solves (kind)",
    f"PRAGMA application_id = {_APPLICATION_ID}",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)
_SAME_KIND = "(op, role, resolution, added, input_shapes, input_types) = (?, ?, ?, ?, ?, ?)"


def prepare(path: Path) -> None:
    """Make a new archive, or check an existing one without writing to it."""
    if path.is_dir():
        raise ValueError(f"{path} is a folder. An archive is one file, such as solves.db in it.")
    if not path.exists() or not path.stat().st_size:
        path.parent.mkdir(parents=True, exist_ok=True)
        with _connected(path, "rwc") as file:
            file.execute("BEGIN IMMEDIATE")
            # Another run may have been quicker.
            if not file.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
                for statement in _TABLES:
                    file.execute(statement)
            file.execute("COMMIT")
    with _transaction(path) as file:
        if file.execute("PRAGMA quick_check(1)").fetchone()[0] != "ok":
            raise _damaged(path)


def count(path: Path) -> int:
    with _transaction(path) as file:
        return int(file.execute("SELECT count(*) FROM solves").fetchone()[0])


def read_kinds(path: Path) -> list[Kind]:
    with _transaction(path) as file:
        return list(_kinds(path, file).values())


def read(path: Path, kinds: Sequence[Kind], first: int | None = None) -> list[Series]:
    """These kinds' solves in the order of their arrival, or the distinct ones among the `first`.

    The latter are ordered by their checksums, so that no run depends on which worker was quickest.
    """
    wanted = {replace(kind, output_shapes=()) for kind in kinds}
    with _transaction(path) as file:
        found = [
            _read_series(path, file, number, kind, first)
            for number, kind in _kinds(path, file).items()
            if replace(kind, output_shapes=()) in wanted
        ]
    return [series for series in found if len(series.failed)]


def append(path: Path, batch: Sequence[Series]) -> None:
    """All of them or none, and on the disk when it returns."""
    with _transaction(path, "IMMEDIATE") as file:
        for series in batch:
            number = _kind_number(path, file, series.kind)
            file.executemany(
                "INSERT INTO solves (kind, checksum, inputs, outputs) VALUES (?, ?, ?, ?)",
                ((number, _checksum(*blobs), *blobs) for blobs in _blobs(series)),
            )


def _blobs(series: Series) -> Iterator[tuple[bytes, bytes | None]]:
    inputs, outputs = (rows.astype("<f8", copy=False) for rows in (series.inputs, series.outputs))
    for point, values, failed in zip(inputs, outputs, series.failed, strict=True):
        yield point.tobytes(), None if failed else values.tobytes()


def _checksum(inputs: bytes, outputs: bytes | None) -> int:
    """SQLite notices damage to its pages, but not to the numbers in them."""
    digest = hashlib.blake2b(inputs + (outputs or b""), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def _kind_number(path: Path, file: sqlite3.Connection, kind: Kind) -> int:
    lists = kind.index, kind.input_shapes, kind.input_types, kind.output_shapes
    index, inputs, types, outputs = map(json.dumps, lists)
    key = kind.op, kind.role, index, kind.added, inputs, types
    held = file.execute(f"SELECT id, output_shapes FROM kinds WHERE {_SAME_KIND}", key).fetchone()
    if held is None:
        added = file.execute(
            "INSERT INTO kinds VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)", (*key, outputs)
        )
        return added.lastrowid or 0
    if held[1] == "[]":
        file.execute("UPDATE kinds SET output_shapes = ? WHERE id = ?", (outputs, held[0]))
    elif kind.output_shapes and held[1] != outputs:
        raise ValueError(
            f"The archive {path} holds outputs of the shapes {held[1]} at index {index}, and these "
            f"have {outputs}. Use a new file for a solver that has changed."
        )
    return int(held[0])


def _kinds(path: Path, file: sqlite3.Connection) -> dict[int, Kind]:
    def parsed(text: str) -> Any:
        return tuple(tuple(e) if isinstance(e, list) else e for e in json.loads(text))

    try:
        return {
            number: Kind(op, role, parsed(index), bool(added), *map(parsed, lists))
            for number, op, role, index, added, *lists in file.execute("SELECT * FROM kinds")
        }
    except (ValueError, TypeError) as error:
        raise _damaged(path) from error


def _read_series(
    path: Path, file: sqlite3.Connection, number: int, kind: Kind, first: int | None
) -> Series:
    # Solves are only ever appended, so their ids count them.
    chosen = "FROM solves WHERE kind = ? AND id <= ?", (number, 2**62 if first is None else first)
    rows = file.execute(f"SELECT checksum {chosen[0]} ORDER BY id", chosen[1])
    places = np.fromiter((checksum for (checksum,) in rows), np.int64)
    if first is None:
        places = np.arange(len(places))
    places = np.unique(places, return_inverse=True)[1]
    size = int(places.max(initial=-1)) + 1
    inputs, outputs = (np.empty((size, width(s))) for s in (kind.input_shapes, kind.output_shapes))
    failed = np.zeros(size, bool)
    rows = file.execute(f"SELECT checksum, inputs, outputs {chosen[0]} ORDER BY id", chosen[1])
    try:
        for place, (checksum, point, values) in zip(places.tolist(), rows, strict=True):
            if checksum != _checksum(point, values):
                raise ValueError
            inputs[place], failed[place] = np.frombuffer(point, "<f8"), values is None
            outputs[place] = np.nan if values is None else np.frombuffer(values, "<f8")
    except (ValueError, TypeError) as error:
        raise _damaged(path) from error
    return Series(kind, inputs, outputs, failed)


@contextmanager
def _transaction(path: Path, lock: str = "DEFERRED") -> Iterator[sqlite3.Connection]:
    """On an existing archive that this version can read. An error undoes it."""
    with _connected(path, "rw") as file:
        file.execute(f"BEGIN {lock}")
        if file.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise _foreign(path)
        if (version := file.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
            raise ValueError(
                f"The archive {path} has format {version}, from a newer version, and this "
                f"pymc_mismc reads up to {FORMAT_VERSION}. Upgrade pymc_mismc."
            )
        yield file
        file.execute("COMMIT")


@contextmanager
def _connected(path: Path, mode: str) -> Iterator[sqlite3.Connection]:
    address = f"{path.as_uri()}?mode={mode}"
    try:
        with closing(
            sqlite3.connect(address, _LOCK_WAIT_SECONDS, isolation_level=None, uri=True)
        ) as file:
            yield file
    except UnicodeDecodeError as error:
        raise _damaged(path) from error
    except sqlite3.DatabaseError as error:
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) & 0xFF
        if code == sqlite3.SQLITE_NOTADB:
            raise _foreign(path) from error
        if code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_ERROR):
            raise _damaged(path) from error
        raise OSError(
            f"Cannot use the archive {path} ({error}). What it held is intact. Check that it "
            "exists, that it and its folder are writable, and that the disk is not full."
        ) from error


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not an archive of solves, and is left as it was. Choose a path that is new. "
        "To take in runs from a file of your own, read it and call `Archive.add`."
    )


def _damaged(path: Path) -> ValueError:
    return ValueError(
        f"The archive {path} is damaged, and is left as it was. Restore a copy, or use a new file."
    )
