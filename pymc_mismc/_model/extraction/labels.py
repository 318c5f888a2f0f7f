"""What the result and a checkpoint need to know about a model, as plain data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations

from pymc_mismc._model.extraction.blocks import depends_on
from pymc_mismc._model.families.members import Members, model_at
from pymc_mismc._model.resolutions.resolution import find_resolution


@dataclass(frozen=True)
class Labels:
    coords: dict[str, Any]
    dims: dict[str, list[Any]]
    observed_data: dict[str, np.ndarray]
    constant_data: dict[str, np.ndarray]
    variables: dict[str, str]  # the distribution of each random variable, and the Potentials
    refined: frozenset[str]  # the Deterministics that may change with the index


def model_labels(source: pm.Model | Members) -> Labels:
    """A family has the labels of its coarsest member."""
    model = model_at(source)
    coords, dims = coords_and_dims_for_inferencedata(model)
    variables = {rv.name: type(rv.owner.op).__name__ for rv in model.basic_RVs}
    variables |= {potential.name: "Potential" for potential in model.potentials}
    resolution = find_resolution(model)[0]
    refined = frozenset(
        deterministic.name
        for deterministic in model.deterministics
        if isinstance(source, Members) or depends_on([deterministic], resolution)
    )
    return Labels(coords, dims, find_observations(model), find_constants(model), variables, refined)
