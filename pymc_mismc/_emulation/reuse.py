"""Uses an emulator outside the call that trained it, where the model's data may have changed."""

import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Dispatcher, Rows
from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.sites import Relay, SiteNames, fixed_arguments


class _Digesting(Relay):
    digest: Any

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        if self.names.of(box, arguments) is not None:
            self.digest.update(fixed_arguments(box.batched, arguments))
        return self.inner.solve(box, arguments, count)


def data_digest(emulator: Emulator, target: Target, point: np.ndarray) -> str:
    """A checksum of the data that the emulated ops get. It is empty if the fits do not apply."""
    free = emulator.view(target, emulator.index)
    relay = _Digesting(free.dispatcher, SiteNames(target.boxes))
    relay.digest, view = hashlib.sha256(), target.through(relay)
    try:
        found = view.evaluate(emulator.start, point[None])
        view.complete(emulator.start, point[None], found.carried)
    except (ModelError, IndexError):
        return ""
    return str(relay.digest.hexdigest()) * bool(np.isfinite(found.log_likelihood[0]))


class StandIn(Relay):
    """Answers with the fit of the limit where it has one, and solves elsewhere."""

    def __init__(self, emulator: Emulator, boxes: Sequence[BlackBox], inner: Dispatcher) -> None:
        super().__init__(inner, SiteNames(boxes))
        self._free = emulator.relay(inner, self.names, emulator.index)

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        fitted = self._free.fit_for(box, arguments) is not None
        return (self._free if fitted else self.inner).solve(box, arguments, count)
