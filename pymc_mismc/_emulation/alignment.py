"""Aligns a coarse mesh with the next one on the posterior, by a ridge regression of their gap.

The coarse outputs say much of the gap that the inputs alone do not, since both hold the same
non-linear solution. An aligned mesh is no level of the sum, and only carries the moves.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Dispatcher, Rows
from pymc_mismc._core.layout import Shape, as_arrays, as_rows, shapes_of
from pymc_mismc._emulation.sites import Relay, SiteNames, answer_vjp, input_rows, with_slopes

# More principal components fit better, and each costs a product with all inputs and outputs.
_MOST_COMPONENTS = 300


@dataclass(frozen=True)
class Alignment:
    """Outputs gain ``offset + (inputs and outputs - centre) @ components @ coefficients``."""

    name: str
    shapes: tuple[Shape, ...]
    centre: np.ndarray
    components: np.ndarray
    coefficients: np.ndarray
    offset: np.ndarray


def fit_alignment(
    name: str, shapes: tuple[Shape, ...], inputs: np.ndarray, coarse: np.ndarray, fine: np.ndarray
) -> Alignment:
    """The ridge is the one that best predicts a point that is left out."""
    features, gaps = np.hstack([inputs, coarse]), fine - coarse
    centre, offset = features.mean(axis=0), gaps.mean(axis=0)
    scale = np.maximum(features.std(axis=0), 1e-9 * np.abs(centre)) + 1e-100
    left, lengths, right = np.linalg.svd((features - centre) / scale, full_matrices=False)
    count = min(_MOST_COMPONENTS, len(features) // 2)
    left, lengths, right = left[:, :count], lengths[:count], right[:count]
    scores = left.T @ (gaps - offset)

    def error(ridge: float) -> float:
        kept = lengths**2 / (lengths**2 + ridge)
        leverages = left**2 @ kept + 1 / len(left)
        return float(np.sum(((gaps - offset - left * kept @ scores).T / (1 - leverages)) ** 2))

    ridge = min(len(features) * np.geomspace(1e-6, 1e3, 19), key=error)
    coefficients = (lengths / (lengths**2 + ridge))[:, None] * scores
    return Alignment(name, shapes, centre, right.T / scale[:, None], coefficients, offset)


class Aligning(Relay):
    def __init__(self, inner: Dispatcher, names: SiteNames, fits: Sequence[Alignment]) -> None:
        super().__init__(inner, names)
        self._fits = {fit.name: fit for fit in fits}

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        fit = self._fits.get(self.names.of(box, arguments) or "")
        if fit is not None and box.role == "vjp":
            return self._pulled_back(fit, box, arguments, count)
        rows = self.inner.solve(box, arguments, count)
        if fit is None or box.role != "solve" or shapes_of(rows.outputs or []) != fit.shapes:
            return rows
        outputs = as_rows(rows.outputs or [])
        features = np.hstack([input_rows(box.batched, arguments)[~rows.failed], outputs])
        gaps = fit.offset + (features - fit.centre) @ fit.components @ fit.coefficients
        return replace(rows, outputs=as_arrays(outputs + gaps, fit.shapes))

    def _pulled_back(
        self, fit: Alignment, box: BlackBox, arguments: Sequence[Any], count: int
    ) -> Rows:
        arrays, cotangents = arguments[: -len(fit.shapes)], as_rows(arguments[-len(fit.shapes) :])
        pulls = cotangents @ fit.coefficients.T @ fit.components.T
        direct, through_outputs = np.split(pulls, [-cotangents.shape[1]], axis=1)
        changed = as_arrays(cotangents + through_outputs, fit.shapes)
        rows = self.inner.solve(box, [*arrays, *changed], count)
        return with_slopes(
            rows, answer_vjp(box.batched, arguments, len(changed), lambda *_: direct)
        )
