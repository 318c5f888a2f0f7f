"""Uses an emulator outside the call that trained it, where the model's data may have changed."""

import hashlib
from collections.abc import Sequence

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Dispatcher, Rows
from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.sites import Call, Seam, answered


def data_digest(emulator: Emulator, target: Target, point: np.ndarray) -> str:
    """A checksum of the data that the emulated ops get. It is empty if the fits do not apply."""
    digest, predict = hashlib.sha256(), emulator.predicting()

    def answer(call: Call) -> Rows:
        digest.update(call.data)
        return predict(call)

    view = answered(target, answer, emulator.start)
    try:
        found = view.evaluate(emulator.start, point[None])
        view.complete(emulator.start, point[None], found.carried)
    except (ModelError, IndexError):
        return ""
    return digest.hexdigest() if np.isfinite(found.log_likelihood[0]) else ""


def stand_in(emulator: Emulator, boxes: Sequence[BlackBox], inner: Dispatcher) -> Dispatcher:
    """Answers with the fit of the limit where it has one, and solves elsewhere."""
    return Seam(inner, boxes, emulator.predicting(Call.solve))
