"""A family of ordinary PyMC models, one for each index, and the members built from it."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import Index, Lattice
from pymc_mismc._model.extraction.blocks import depends_on
from pymc_mismc._model.extraction.graphs import simplify
from pymc_mismc._model.extraction.named_dims import without_dims
from pymc_mismc._model.resolutions.resolution import (
    adopt_member,
    declare_lattice,
    find_resolution,
    is_model,
)


class ModelFamily:
    """Models that take their resolution as a Python number. Pass it where a model would go.

    Parameters
    ----------
    build : callable
        ``build(index)`` returns a new `pymc.Model` without a `Resolution`. `index` is an int or
        a tuple of ints, like `coarsest`. All members have the same free variables with the same
        priors. A variable may grow, if its entries are independent and keep their law.
    coarsest, finest, variance_rate, bias_rate, cost_rate
        As for `Resolution`.
    """

    def __init__(
        self,
        build: Callable[[Any], pm.Model],
        coarsest: int | Sequence[int],
        *,
        finest: int | Sequence[int] | None = None,
        variance_rate: float | Sequence[float] | None = None,
        bias_rate: float | Sequence[float] | None = None,
        cost_rate: float | Sequence[float] = 1,
    ) -> None:
        if not callable(build) or is_model(build):
            raise TypeError(f"`build` must be a function from an index to a model, not {build!r}.")
        self._build = build
        self._lattice = declare_lattice(
            "index", coarsest, finest, variance_rate, bias_rate, cost_rate
        )


class Members:
    """The members that one call has needed. The next call builds anew, and so sees new data."""

    def __init__(self, family: ModelFamily) -> None:
        self.lattice, self._family = family._lattice, family
        self._models: dict[Index, pm.Model] = {}
        self._may_grow: frozenset[str] | None = None
        self.lock = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_models": {}, "lock": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, lock=threading.RLock())

    def model(self, index: Index) -> pm.Model:
        with self.lock:
            if self._may_grow is None:
                coarsest = self.lattice.coarsest
                first, later = self._built(coarsest), self._built(self.lattice.refine(coarsest))
                self._may_grow = frozenset(
                    rv.name
                    for rv in first.free_RVs
                    if None in rv.type.shape or rv.type.shape != later[rv.name].type.shape
                )
            model = self._built(index)
            adopt_member(model, replace(self.lattice, coarsest=index, finest=index), self._may_grow)
            return model

    def _built(self, index: Index) -> pm.Model:
        if index not in self._models:
            model = self._call_build(index)
            if any(model is other for other in self._models.values()):
                raise ModelError("`build` returned one model for two indices. Make one for each.")
            for known, other in list(self._models.items())[:1]:
                self._check_names(index, model, known, other)
            self._models[index] = model
        return self._models[index]

    def _call_build(self, index: Index) -> pm.Model:
        label, build = self.lattice.label(index), self._family._build
        try:
            if pm.Model.get_context(error_if_none=False) is None:
                model = build(label)
            else:
                # It would nest in the model that is in context, which a new thread does not see.
                with ThreadPoolExecutor(1) as pool:
                    model = pool.submit(build, label).result()
        except Exception as error:
            error.add_note(
                f"Raised by the ModelFamily's `build` at index {label}. If the family ends "
                "before that index, give `finest`."
            )
            raise
        if not is_model(model):
            raise ModelError(f"`build({label})` returned {model!r}. It must return the pm.Model.")
        return model.root

    def _check_names(self, index: Index, model: pm.Model, known: Index, other: pm.Model) -> None:
        ours, theirs = self.lattice.label(index), self.lattice.label(known)
        for kind, attribute in [("free", "free_RVs"), ("observed", "observed_RVs")]:
            here, there = ([rv.name for rv in getattr(m, attribute)] for m in (model, other))
            for name in sorted(set(here) ^ set(there)):
                present, absent = (ours, theirs) if name in here else (theirs, ours)
                raise ModelError(
                    f"{name!r} is a{'n' * (kind == 'observed')} {kind} variable of the member at "
                    f"index {present}, but not at index {absent}. All members need the same "
                    "ones. To add entries, let one variable grow."
                )
            if kind == "free" and here != there:
                name = next(a for a, b in zip(here, there, strict=True) if a != b)
                raise ModelError(
                    f"{name!r} has another place among the free variables at index {ours} than "
                    f"at index {theirs}. Declare them in one order."
                )


def model_at(source: pm.Model | Members, index: Index | None = None) -> pm.Model:
    """The model that runs at an index, by default the coarsest."""
    if isinstance(source, Members):
        return source.model(index or source.lattice.coarsest)
    return source


def lattice_of(source: pm.Model | Members) -> Lattice:
    return source.lattice if isinstance(source, Members) else find_resolution(source)[1]


def present_index(source: pm.Model | Members) -> Index:
    """Where `pm.set_data` has left the resolution."""
    return tuple(np.ravel(find_resolution(model_at(source))[0].get_value()).tolist())


def may_grow(source: pm.Model | Members) -> frozenset[str]:
    """The free variables whose shape may change with the index."""
    resolution = find_resolution(model_at(source))[0]
    if isinstance(source, Members):
        return resolution.tag.mismc_growing
    return frozenset(
        rv.name
        for rv in source.free_RVs
        if depends_on([rv], resolution)
        and not rv.name.endswith("_unobserved")
        and depends_on(simplify([without_dims(rv).shape]), resolution)
    )
