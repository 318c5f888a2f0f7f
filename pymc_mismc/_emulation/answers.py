"""Answers an op's calls: with a fit in the solver's place, or with a fitted correction added."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_mismc._core.dispatch import BlackBox, Dispatcher, Rows
from pymc_mismc._core.layout import as_arrays, as_rows, shapes_of
from pymc_mismc._emulation.site_fit import Site
from pymc_mismc._emulation.sites import Relay, SiteNames, answer_vjp, input_rows, with_slopes

Fits = Mapping[str, tuple[Site, np.ndarray]]


class Correcting(Relay):
    """`fits` has coefficients by site. A `vjp` gains the slope of corrections that are added."""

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
        fit = self.fit_for(box, arguments) if box.role != "jacobian" else None
        if fit is None or rows.outputs is None:
            return rows
        site, coefficients, inputs = fit
        if box.role == "vjp" and not site.floors.any() and not site.by_positions:
            return with_slopes(rows, _pulled_back(site, coefficients, box, arguments))
        if box.role == "vjp" or shapes_of(rows.outputs) != site.shapes:
            return rows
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
            return Rows(
                _pulled_back(site, coefficients, box, arguments), np.zeros(count, bool), 0.0
            )
        failed = site.boundary.fails(inputs) if site.boundary else np.zeros(count, bool)
        if failed.all():
            return Rows(None, failed, 0.0)
        outputs = site.unlogged(site.features.predict(inputs[~failed], coefficients))
        return Rows(as_arrays(outputs, site.shapes), failed, 0.0)


def _pulled_back(
    site: Site, coefficients: np.ndarray, box: BlackBox, arguments: Sequence[Any]
) -> list[np.ndarray]:
    def pull_back(inputs: np.ndarray, cotangents: np.ndarray) -> np.ndarray:
        return site.features.pull_back(inputs, coefficients, cotangents, site.floors > 0)

    return answer_vjp(box.batched, arguments, len(site.shapes), pull_back)
