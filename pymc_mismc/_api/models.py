"""What the entry points need from whatever the user passes as the model."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm

from pymc_mismc._core.target import Target
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._model.families.family_target import FamilyTarget
from pymc_mismc._model.families.members import Members, ModelFamily, lattice_of
from pymc_mismc._model.resolutions.resolution import is_model

__all__ = ["lattice_of", "make_target", "resolve_model"]


def resolve_model(model: Any) -> pm.Model | Members:
    if isinstance(model, ModelFamily):
        return Members(model)
    if model is not None and not is_model(model):
        advice = "Name the other arguments, as in `particles=1000`."
        if callable(model):
            advice = "For a function that builds models, pass `ModelFamily(build, coarsest)`."
        raise TypeError(f"`model` is a PyMC model or a ModelFamily, not {model!r}. {advice}")
    return pm.modelcontext(model).root


def make_target(
    model: pm.Model | Members,
    var_names: Sequence[str] | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
) -> Target:
    kind = FamilyTarget if isinstance(model, Members) else ModelTarget
    return kind(model, var_names, compile_kwargs)
