"""Frozen dataclasses as ``.npz`` bytes: a JSON tree beside its arrays, and no pickles.

The names of the listed classes and of their fields are the checkpoint format. To change
one, raise `FORMAT_VERSION` and convert the older form in `_decode`.
"""

import dataclasses
import io
import json
import zipfile
from typing import Any

import numpy as np

from pymc_mismc._core.diagnostic import Diagnostic
from pymc_mismc._core.errors import CheckpointError
from pymc_mismc._core.lattice import Lattice
from pymc_mismc._core.limits import Limits
from pymc_mismc._core.target import Quantity
from pymc_mismc._emulation.basis import Basis, Features
from pymc_mismc._emulation.boundary import Boundary
from pymc_mismc._emulation.delayed_acceptance import DelayedAcceptance
from pymc_mismc._emulation.emulator import Emulator, Site
from pymc_mismc._emulation.focus import Focus
from pymc_mismc._emulation.kriging import Settings
from pymc_mismc._emulation.sites import Ops
from pymc_mismc._emulation.table import Solves
from pymc_mismc._pilot.state import Chains, Convergence, State, Training, Trial
from pymc_mismc._planning.findings import Findings, Forecast
from pymc_mismc._planning.rounds import Quotas, Round
from pymc_mismc._search.peaks import Peak, PeakTable
from pymc_mismc._smc.checks import RunCheck
from pymc_mismc._smc.conditional import Conditional, Series
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.increment import Increment, Task
from pymc_mismc._smc.kernels import CrankNicolson, FineModeRefresh, Independence, RandomWalk
from pymc_mismc._smc.latent_kernels import Hamiltonian, Rotation
from pymc_mismc._smc.mixture import Ellipsoid
from pymc_mismc._smc.proposal import Blend, LowRankGaussian
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Path, Screen, Stage

FORMAT_VERSION = 4

_CLASSES: dict[str, type] = {
    kind.__name__: kind
    for kind in (
        CrankNicolson, Diagnostic, Ellipsoid, Findings, FineModeRefresh, Forecast, Hamiltonian,
        Increment, Independence, Lattice, LowRankGaussian, Path, Quantity, Quotas,
        RandomWalk, Reference, Round, Stage, Tally, Task,
        # Since version 2, which also adds fields with defaults to those above.
        Blend, Conditional, Emulator, Features, Rotation, RunCheck, Screen, Series, Site,
        # Since version 3, likewise.
        Basis, Boundary,
        # Since version 4.
        Chains, Convergence, DelayedAcceptance, Focus, Limits, Ops, Peak, PeakTable, Settings,
        Solves, State, Training, Trial,
    )
}  # fmt: skip
# Before version 4, these are read as plain fields, which `migration` makes sense of.
_MIGRATED = ("Alignment", "Draft", "Findings", "Round")
# Fields that have another name in the files.
_STORED_AS = {"check_points": "witnesses", "last_index": "top"}
_READ_AS = {stored: name for name, stored in _STORED_AS.items()}


class Unstorable(TypeError):
    """The value holds an object of the user's, such as their own kernel."""


class Damaged(ValueError):
    """The bytes are torn or corrupt."""


def dumps(value: Any) -> bytes:
    arrays: dict[str, Any] = {}
    tree = json.dumps({"version": FORMAT_VERSION, "value": _encode(value, arrays, {})})
    buffer = io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(tree.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def loads(data: bytes) -> Any:
    try:
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            arrays = dict(archive)
        tree = json.loads(arrays["tree"].tobytes())
    except (zipfile.BadZipFile, ValueError, KeyError, EOFError, OSError) as error:
        raise Damaged from error
    if tree["version"] > FORMAT_VERSION:
        raise CheckpointError(
            f"The checkpoint has format {tree['version']}, and this pymc_mismc reads up to "
            f"{FORMAT_VERSION}. Upgrade pymc_mismc."
        )
    return _decode(tree["value"], arrays, tree["version"])


def _encode(value: Any, arrays: dict[str, Any], names: dict[int, str]) -> Any:
    if isinstance(value, np.ndarray):
        name = names.setdefault(id(value), f"array{len(names)}")
        arrays[name] = value
        return {"array": name}
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, tuple | list):
        return [_encode(item, arrays, names) for item in value]
    if isinstance(value, dict):
        return {"fields": {key: _encode(item, arrays, names) for key, item in value.items()}}
    if not dataclasses.is_dataclass(value) or type(value) not in _CLASSES.values():
        raise Unstorable(type(value).__name__)
    names_here = [field.name for field in dataclasses.fields(value)]
    fields = {_STORED_AS.get(name, name): getattr(value, name) for name in names_here}
    return {"class": type(value).__name__, **_encode(fields, arrays, names)}


def _decode(tree: Any, arrays: dict[str, np.ndarray], version: int) -> Any:
    if isinstance(tree, list):
        return tuple(_decode(item, arrays, version) for item in tree)
    if not isinstance(tree, dict):
        return tree
    if "array" in tree:
        return arrays[tree["array"]]
    fields = {key: _decode(item, arrays, version) for key, item in tree["fields"].items()}
    # So is a screen whose sum began above its anchor, a path that no later version can take.
    raised = tree.get("class") == "Screen" and fields.get("start") is not None
    if "class" not in tree or raised or (version < 4 and tree["class"] in _MIGRATED):
        return fields
    if tree["class"] == "Mixture":
        # It kept one tail for all its components.
        parts = [dataclasses.replace(own, tail=fields["tail"]) for own in fields["components"]]
        return Blend(fields["shares"], tuple(parts))
    if tree["class"] == "Hamiltonian" and fields.get("shape"):
        # It had a frame of its own. Any kernel leaves a round's estimate as it is, in expectation.
        return Rotation(fields["step_size"], fields["shape"])
    return from_fields(_CLASSES[tree["class"]], fields)


def from_fields(kind: type, fields: dict[str, Any]) -> Any:
    """Fields that only older versions had are left out."""
    named = {_READ_AS.get(key, key): value for key, value in fields.items()}
    return kind(**{f.name: named[f.name] for f in dataclasses.fields(kind) if f.name in named})
