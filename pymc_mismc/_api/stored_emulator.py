"""Keeps a run's emulator in its result, where it can spare predictions their solves."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pymc_mismc._api.models import make_target
from pymc_mismc._core.dispatch import Dispatcher
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._execution import records
from pymc_mismc._planning.findings import Findings
from pymc_mismc._results.added_groups import add_record, read_record

_GROUP = "emulator"


def store_emulator(result: Any, findings: Findings) -> None:
    if findings.path.emulator is not None:
        add_record(result, _GROUP, records.dumps(findings.path.emulator))


def stored_emulator(idata: Any) -> Emulator | None:
    return None if (record := read_record(idata, _GROUP)) is None else records.loads(record)


def stored_stand_in(idata: Any, source: Any) -> Callable[[Dispatcher], Dispatcher] | None:
    """It is checked against real solves before it is used."""
    if (emulator := stored_emulator(idata)) is None:
        return None
    return partial(emulator.stand_in, make_target(source, []).boxes)
