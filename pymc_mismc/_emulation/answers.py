"""Answers an op's calls: with a fit in the solver's place, or with a fitted correction added."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Dispatcher, Rows
from pymc_mismc._core.layout import as_arrays, as_rows, shapes_of
from pymc_mismc._emulation.site_fit import Site
from pymc_mismc._emulation.sites import Relay, SiteNames, input_rows

Fits = Mapping[str, tuple[Site, np.ndarray]]


class Correcting(Relay):
    """`fits` has coefficients by site. A `vjp` is left as it is, since corrections are flat."""

    def __init__(self, inner: Dispatcher, names: SiteNames, fits: Fits) -> None:
        super().__init__(inner, names)
        self._fits = fits

    def fit_for(
        self, box: BlackBox, arguments: Sequence[Any]
    ) -> tuple[Site, np.ndarray, np.ndarray] | None:
        """The site, its coefficients and its inputs. None if no fit applies to this call."""
        if (plain := self.names.of(box, arguments)) is None:
            return None
        arrays = len(arguments) - len(self._fits[plain][0].shapes) if plain in self._fits else 0
        name, inputs = (
            (plain, input_rows(box.batched, arguments[: arrays if box.role == "vjp" else None]))
            if arrays
            else self.names.with_inputs(box, arguments)
        )
        if name not in self._fits or inputs.shape[1] != len(self._fits[name][0].features.centre):
            return None
        return *self._fits[name], inputs

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        rows = self.inner.solve(box, arguments, count)
        fit = self.fit_for(box, arguments) if box.role == "solve" else None
        if fit is None or rows.outputs is None or shapes_of(rows.outputs) != fit[0].shapes:
            return rows
        site, coefficients, inputs = fit
        change = site.unlogged(site.features.predict(inputs[~rows.failed], coefficients))
        outputs = as_rows(rows.outputs)
        outputs = np.where(site.floors > 0, outputs * change, outputs + change)
        return replace(rows, outputs=as_arrays(outputs, site.shapes))


class Emulating(Correcting):
    """Calls no emulated solver. A call of which it has seen no solve fails."""

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        if self.names.of(box, arguments) is None:
            return self.inner.solve(box, arguments, count)
        if (fit := self.fit_for(box, arguments)) is None:
            return Rows(None, np.ones(count, bool), 0.0)
        site, coefficients, inputs = fit
        if box.role == "vjp":
            return _pulled_back(site, coefficients, inputs, box.batched, arguments)
        failed = site.boundary.fails(inputs) if site.boundary else np.zeros(count, bool)
        if failed.all():
            return Rows(None, failed, 0.0)
        outputs = site.unlogged(site.features.predict(inputs[~failed], coefficients))
        return Rows(as_arrays(outputs, site.shapes), failed, 0.0)


def _pulled_back(
    site: Site,
    coefficients: np.ndarray,
    inputs: np.ndarray,
    batched: Sequence[bool],
    arguments: Sequence[Any],
) -> Rows:
    arrays, count = len(arguments) - len(site.shapes), len(inputs)
    own, flags = arguments[1:arrays], batched[1:arrays]
    cotangents = as_rows([
        value if flag else np.broadcast_to(value, (count, *np.shape(value)))
        for value, flag in zip(arguments[arrays:], batched[arrays:], strict=True)
    ])  # fmt: skip
    gradients = site.features.pull_back(inputs, coefficients, cotangents, site.floors > 0)
    parts = iter(
        as_arrays(gradients, [a.shape[1:] for a, flag in zip(own, flags, strict=True) if flag])
    )
    outputs = [
        next(parts) if flag else np.zeros((count, *np.shape(a)))
        for a, flag in zip(own, flags, strict=True)
    ]
    return Rows(outputs, np.zeros(count, bool), 0.0)
