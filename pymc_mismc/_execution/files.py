"""Reading and writing a checkpoint's files."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pymc_mismc._core.errors import CheckpointError
from pymc_mismc._execution import records


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise CheckpointError(
            f"Cannot write to the checkpoint {folder} ({error}). What it holds is intact: make "
            "the folder writable or free some space, then call again."
        ) from error


def write_record(path: Path, value: Any) -> None:
    """Write atomically: a reader sees the whole file or none."""
    data, partial = records.dumps(value), path.with_suffix(".partial")
    with writing(path.parent):
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)


def read_record(path: Path) -> Any:
    """None if the file is absent or damaged, so that its work is done again."""
    try:
        return records.loads(path.read_bytes())
    except (FileNotFoundError, NotADirectoryError, records.Damaged):
        return None
