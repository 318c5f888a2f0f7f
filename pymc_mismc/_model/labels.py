"""What the result and a checkpoint need to know about a model, as plain data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_constants, find_observations


@dataclass(frozen=True)
class Labels:
    coords: dict[str, Any]
    dims: dict[str, list[Any]]
    observed_data: dict[str, np.ndarray]
    constant_data: dict[str, np.ndarray]
    variables: dict[str, str]  # the distribution of each random variable, and the Potentials


def model_labels(model: pm.Model) -> Labels:
    coords, dims = coords_and_dims_for_inferencedata(model)
    variables = {rv.name: type(rv.owner.op).__name__ for rv in model.basic_RVs}
    variables |= {potential.name: "Potential" for potential in model.potentials}
    return Labels(coords, dims, find_observations(model), find_constants(model), variables)
