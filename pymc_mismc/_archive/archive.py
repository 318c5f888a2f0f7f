"""The archive as users see it."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pymc_mismc._archive import storage
from pymc_mismc._archive.solves import Kind, Series, joined
from pymc_mismc._core.dispatch import Role
from pymc_mismc._core.lattice import as_index
from pymc_mismc._core.layout import as_arrays, as_rows, shapes_of


class Archive:
    """One SQLite file of a solver's solves: the index, the inputs, and the outputs or a failure.

    Give it, or just its path, to `resolution_op` or `umbridge_op`. Each run adds every call of the
    solver and of its derivatives, and ``len(archive)`` counts them. Later runs train their emulator
    on them, and so need fewer solves. Archived solves never enter an estimate.

    Parameters
    ----------
    path : path
        It is made if it does not exist. A file that is no archive, is damaged or comes from a newer
        version raises `ValueError`, and one that cannot be written `OSError`. Each is left as it
        was.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"An archive is given by the path of its file, not by {path!r}.")
        self._path = Path(path).expanduser().resolve()
        storage.prepare(self._path)

    @property
    def path(self) -> Path:
        """The file."""
        return self._path

    def __len__(self) -> int:
        return storage.count(self._path)

    def __repr__(self) -> str:
        return f"Archive({str(self._path)!r})"

    def add(
        self, index: int | Sequence[int], inputs: Any, outputs: Any, *, op: str | None = None
    ) -> None:
        """Take in runs that were made elsewhere, such as a sweep or an ensemble.

        Parameters
        ----------
        index : int or tuple of int
            Their resolution, as the solver's function gets it.
        inputs, outputs : array, or tuple of arrays
            With a row for each run. A tuple has an array for each of the op's arguments, or for
            each of its results. A row whose outputs are all NaN is a failure.
        op : str, optional
            The name of the solver's function. It is needed only if the file serves several ops
            whose inputs have the same shapes.
        """
        index = as_index(index, "index")
        inputs, outputs = _arrays(inputs, "inputs"), _arrays(outputs, "outputs")
        counts = [[len(array) for array in arrays] for arrays in (inputs, outputs)]
        if len({*counts[0], *counts[1]}) > 1:
            raise ValueError(
                f"`inputs` have {counts[0]} row(s) and `outputs` {counts[1]}, but every array's "
                "shape must begin with the number of runs. Give several arrays as a tuple."
            )
        points, values = as_rows(inputs), as_rows(outputs)
        if not (sound := np.isfinite(points).all(axis=1)).all():
            raise ValueError(
                f"Row {sound.argmin()} of `inputs` is not finite. Leave it out; a failure is "
                "marked by NaN in `outputs`."
            )
        types = tuple(array.dtype.name for array in inputs)
        kind = Kind(op or "", "solve", index, True, shapes_of(inputs), types, shapes_of(outputs))
        self._check_shapes(kind)
        if len(points):
            storage.append(self._path, [Series(kind, points, values, np.isnan(values).all(axis=1))])

    def to_dataset(
        self, index: int | Sequence[int], *, op: str | None = None, role: Role = "solve"
    ) -> xr.Dataset:
        """The solves at one index.

        Parameters
        ----------
        index : int or tuple of int
        op : str, optional
            The name of the solver's function, if the file has several at this index.
        role : {"solve", "vjp", "jacobian"}, default "solve"
            The calls of the function itself, or of a derivative.

        Returns
        -------
        xarray.Dataset
            Along the dimension `solve` it has `inputs`, `outputs` and `failed`. Several arrays are
            numbered, as in `inputs_0`. A failure's outputs are NaN. An op that was called with
            inputs of several shapes has them padded with NaN.
        """
        index, held = as_index(index, "index"), storage.read_kinds(self._path)
        if role not in ("solve", "vjp", "jacobian"):
            raise ValueError(f"`role` must be 'solve', 'vjp' or 'jacobian', not {role!r}.")
        names = sorted({kind.op for kind in held} - {""})
        if op is not None and op not in names:
            raise ValueError(f"The archive {self._path} has no op {op!r}. It has {names}.")
        kinds = [kind for kind in held if (kind.index, kind.role) == (index, role)]
        if op is not None:
            own = {kind.input_shapes for kind in held if kind.op == op}
            kinds = [k for k in kinds if k.op == op or (not k.op and k.input_shapes in own)]
        if len(present := sorted({kind.op for kind in kinds} - {""})) > 1:
            raise ValueError(f"The archive {self._path} has the ops {present}. Choose one by `op`.")
        groups: dict[Any, list[Series]] = {}
        for series in storage.read(self._path, kinds):
            groups.setdefault(series.kind.input_shapes, []).append(series)
        parts = [_dataset(joined(group)) for group in groups.values()]
        if len(parts) > 1:
            parts = [p.assign_coords({d: range(n) for d, n in p.sizes.items()}) for p in parts]
            parts = [xr.concat(parts, "solve", join="outer").drop_vars("solve")]
        found = parts[0] if parts else xr.Dataset({"failed": ("solve", np.zeros(0, bool))})
        return found.assign_attrs(index=list(index))

    def _check_shapes(self, new: Kind) -> None:
        """Runs must fit those that are held. A named op that is new may have any shapes."""
        held = [kind for kind in storage.read_kinds(self._path) if kind.role == "solve"]
        held = [kind for kind in held if new.op in ("", kind.op)]
        alike = [kind for kind in held if kind.input_shapes == new.input_shapes]
        here = [kind.output_shapes for kind in alike if kind.index == new.index]
        comparisons: list[tuple[str, Any, list[Any]]] = [
            ("an index of the length", len(new.index), [len(kind.index) for kind in held]),
            ("inputs of the shapes", new.input_shapes, [kind.input_shapes for kind in held]),
            ("outputs of the shapes", new.output_shapes, list(filter(None, here))),
        ]
        for what, own, others in comparisons:
            if others and own not in others:
                raise ValueError(
                    f"These runs have {what} {own}, where the archive {self._path} has "
                    f"{others[0]}. Give a row for each run, and `op` if they are another solver's. "
                    "Nothing was added."
                )


def as_archive(archive: Any) -> Archive | None:
    return archive if archive is None or isinstance(archive, Archive) else Archive(archive)


def _arrays(value: Any, argument: str) -> list[np.ndarray]:
    """A masked entry has no value, and so becomes NaN."""
    arrays = []
    for part in value if isinstance(value, tuple) and value else [value]:
        try:
            masked = np.ma.isMaskedArray(part)
            array = np.ma.filled(part.astype(float), np.nan) if masked else np.asarray(part)
            array = array.astype(float) if array.dtype == object else array
        except (TypeError, ValueError):
            array = np.array(None)
        if array.dtype.kind not in "biuf" or not array.ndim or 0 in array.shape[1:]:
            raise ValueError(
                f"`{argument}` must be an array of real numbers whose shape begins with the number "
                f"of runs, or a tuple of such arrays, not {part!r:.200}."
            )
        arrays.append(array)
    return arrays


def _dataset(series: Series) -> xr.Dataset:
    shapes, variables = series.kind.output_shapes, {}
    outputs = as_arrays(series.outputs, shapes) if shapes else []
    for side, arrays in [("inputs", series.input_arrays()), ("outputs", outputs)]:
        for number, array in enumerate(arrays):
            name = f"{side}_{number}" if len(arrays) > 1 else side
            variables[name] = ["solve", *(f"{name}_dim_{n}" for n in range(array.ndim - 1))], array
    return xr.Dataset({**variables, "failed": ("solve", series.failed)})
