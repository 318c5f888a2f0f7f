"""Turns each free variable into a block of continuous, unconstrained coordinates.

- Most variables use PyMC's own transformed value.
- A normal block is whitened, so that its coordinates are standard normal a priori.
- An integer k owns the interval from k - 1/2 to k + 1/2, so that no kernel need know of it.
- An imputed observation, whose law involves the solver, is drawn from a broad stand-in.
  Its true density, divided by the stand-in's, joins the likelihood.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.custom import CustomDistRV
from pymc.distributions.multivariate import CARRV
from pymc.logprob.transforms import CircularTransform
from pymc.pytensorf import extract_obs_data
from pytensor import sparse
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import MvNormalRV, NormalRV
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.type import discrete_dtypes

from pymc_mismc._compat import log_density_excess
from pymc_mismc._core.errors import ModelError
from pymc_mismc._model.batching.lowering import is_black_box
from pymc_mismc._model.extraction.named_dims import with_dims_of, without_dims
from pymc_mismc._model.extraction.ordering import sorted_draw

# Smaller hierarchical blocks keep the centring that their author chose.
_WHITEN_ABOVE = 48

Substitutions = Mapping[Variable, Variable]


@dataclass(frozen=True)
class Block:
    """The graphs of one free variable, in terms of its own and earlier blocks' coordinates."""

    name: str
    coordinates: Any
    value: Any  # what PyMC's value variable equals
    constrained: Any
    draw: Any
    inverse: tuple[Any, Any]  # an input for `constrained`, and the coordinates that give it
    log_density: Any = None  # None for standard normal coordinates
    log_correction: Any = None  # joins the log-likelihood
    unusual: bool = False  # not a plain univariate law, so its density may not match its draws
    shape: Any = None  # set if the shape depends on the resolution
    law: Any = None  # PyMC's elementwise log density, set if it involves the resolution

    @property
    def gaussian(self) -> bool:
        return self.log_density is None


def depends_on(graphs: list[Any], variable: Variable) -> bool:
    return variable in set(ancestors(graphs))


def substitute(graph: Any, substitutions: Substitutions) -> Any:
    if graph in substitutions:
        return substitutions[graph]
    return graph_replace(graph, substitutions, strict=False) if substitutions else graph


def build_blocks(
    model: pm.Model,
    resolution: Variable,
    shape_of: Callable[[Any], Any],
    size_of: Callable[[Any], int],
) -> list[Block]:
    """`shape_of` gives a shape graph that draws nothing; `size_of` evaluates one."""
    values: dict[Variable, Variable] = {}
    known = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    blocks: list[Block] = []
    for rv in model.free_RVs:
        given = substitute(rv, known)
        sources = [resolution, *(b.coordinates for b in blocks if b.shape is not None)]
        at_resolution = any(depends_on([given], source) for source in sources)
        shape = shape_of(rv) if at_resolution else None
        growing = shape is not None and depends_on([shape], resolution)
        partial = type(rv.owner.op).__name__ == "PartialObservedRV"
        stand_in = _observed_twin(model, rv) is not None and (at_resolution or partial)
        if at_resolution and not stand_in:
            _refuse_solver_in_prior(rv.name, given, resolution)
        if growing and not stand_in and rv.owner.op.ndim_supp:
            raise refusal(rv.name, "its entries are not independent")
        gaussian = not stand_in and _is_gaussian(model, rv)
        hierarchical = any(depends_on([given], block.coordinates) for block in blocks)
        always = growing or not hierarchical or isinstance(rv.owner.op, CARRV)
        always |= rv.name in getattr(resolution.tag, "mismc_growing", ())
        if gaussian and (always or size_of(shape_of(rv)) > _WHITEN_ABOVE):
            block = _whitened(rv, given)
        else:
            block = _transformed(model, rv, given, values, stand_in)
        values[model.rvs_to_values[rv]] = block.value
        known[rv] = block.constrained
        if at_resolution and not stand_in:
            (law,) = model.logp([rv], sum=False, jacobian=False)
            block = replace(block, law=substitute(law, values), shape=shape if growing else None)
        blocks.append(block)
    return blocks


def refusal(name: str, reason: str) -> ModelError:
    return ModelError(
        f"The prior of {name!r} depends on the resolution: {reason}. A variable may only grow "
        "with the index, with independent entries whose law stays the same. Draw standard "
        "normals, and put the rest in a Deterministic: `mean + scale * pm.Normal(name, shape=n)`. "
        "For a Brownian path use `brownian_increments`, and for a Gaussian field `SpectralField`."
    )


def _refuse_solver_in_prior(name: str, given: Any, resolution: Variable) -> None:
    for variable in ancestors(given.owner.inputs):
        node = variable.owner
        if node and is_black_box(node) and depends_on(node.inputs, resolution):
            raise refusal(name, f"it uses {node.op}")


def _observed_twin(model: pm.Model, rv: Any) -> Any:
    stem = rv.name.removesuffix("_unobserved")
    twin = model.named_vars.get(f"{stem}_observed") if stem != rv.name else None
    return twin if twin in model.observed_RVs else None


def _is_gaussian(model: pm.Model, rv: Any) -> bool:
    normal = isinstance(rv.owner.op, NormalRV | MvNormalRV | CARRV)
    return normal and model.rvs_to_transforms[rv] is None


def _whitened(rv: Any, given: Any) -> Block:
    coordinates = pt.tensor(dtype="float64", shape=rv.type.shape)
    op = given.owner.op
    mean, scale, *others = op.dist_params(given.owner)
    wanted = coordinates.type()
    if isinstance(op, CARRV):
        sites, vectors, roots = _autoregressive(scale, *others[:2])
        value = mean + sites * ((coordinates / roots) @ vectors.T)
        placed = ((wanted - mean) / sites) @ vectors * roots
    elif isinstance(op, MvNormalRV):
        factor = pt.linalg.cholesky(scale)
        value = mean + (factor @ coordinates[..., None])[..., 0]
        placed = pt.linalg.solve_triangular(factor, wanted - mean, lower=True, b_ndim=1)
    else:
        value, placed = mean + scale * coordinates, (wanted - mean) / scale
    value = rv.type.filter_variable(value.astype(rv.dtype))
    # Gaussian coordinates are drawn and weighed outside the graph; `draw` gives their shape.
    draw = pt.zeros(given.shape, "float64")
    return Block(rv.name, coordinates, value, value, draw, (wanted, placed))


def _autoregressive(neighbours: Any, strength: Any, precision: Any) -> tuple[Any, Any, Any]:
    """The factors of a CAR field. PyMC's own density omits its constants, and is no use here."""
    if isinstance(neighbours.type, sparse.SparseTensorType):
        neighbours = sparse.dense_from_sparse(neighbours)
    neighbours = pt.squeeze(neighbours, tuple(range(neighbours.ndim - 2))).astype("float64")
    scale = neighbours.sum(axis=0) ** -0.5
    values, vectors = pt.linalg.eigh(scale[:, None] * neighbours * scale)
    return scale, vectors, pt.sqrt(precision * (1 - strength * values))


def _transformed(
    model: pm.Model, rv: Any, given: Any, values: Substitutions, stand_in: bool
) -> Block:
    variable, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
    coordinates = pt.tensor(dtype="float64", shape=variable.type.shape)
    discrete = variable.dtype in discrete_dtypes
    value = (pt.floor(coordinates + 0.5) if discrete else coordinates).astype(variable.dtype)
    value = with_dims_of(variable, value)
    (log_density,) = model.logp([rv], sum=False)
    log_density -= log_density_excess(rv)
    log_density = total(substitute(log_density, {**values, variable: value}))
    parameters = given.owner.inputs
    constrained = value if transform is None else transform.backward(value, *parameters)
    constrained = rv.type.filter_variable(constrained.astype(rv.dtype))

    correction = None
    if stand_in:
        centre, width = _spread_of_observed(model, rv, transform)
        size = pt.shape(_unsolved(given))
        broad = pm.StudentT.dist(3, mu=centre, sigma=width, size=size if rv.ndim else None)
        draw, stand_in_density = broad, total(pm.logp(broad, coordinates))
        # A value outside the variable's support has no weight, but is no failure of the solver.
        correction = pt.maximum(log_density, -1e100) - stand_in_density
        log_density = stand_in_density
    else:
        draw = given
        if ordered := sorted_draw(given, transform, constrained):
            draw, correction = ordered
            log_density -= correction
        if isinstance(transform, CircularTransform):
            log_density = pt.switch(pt.all(abs(coordinates) <= np.pi), log_density, -np.inf)
        elif transform is not None:
            draw = transform.forward(draw, *parameters)
        draw = without_dims(draw, variable)
        if discrete:
            draw = draw + pm.Uniform.dist(-0.5, 0.5, size=draw.shape if rv.ndim else None)
    op = rv.owner.op
    unusual = not isinstance(op, RandomVariable) or isinstance(op, CustomDistRV) or op.ndim_supp > 0
    wanted = pt.tensor(dtype="float64", shape=rv.type.shape)
    placed = wanted
    if transform is not None and not stand_in:
        placed = without_dims(transform.forward(with_dims_of(rv, wanted), *parameters), variable)
    elif transform is not None:
        # Its law's parameters involve the solver, which must not run here.
        placed = pt.log(wanted) if transform.name == "log" else pt.zeros_like(wanted)
    return Block(
        rv.name, coordinates, value, constrained, draw, (wanted, placed), log_density, correction,
        unusual,
    )  # fmt: skip


def total(log_density: Any) -> Any:
    return pt.sum(without_dims(log_density).astype("float64"))


def _unsolved(given: Any) -> Any:
    """Something with the shape of an imputed variable that needs no solve."""
    if isinstance(given.owner.op, RandomVariable):
        return given
    _, mask, *_ = given.owner.inputs
    return pt.zeros(pt.sum(mask))


def _spread_of_observed(model: pm.Model, rv: Any, transform: Any) -> tuple[float, float]:
    data = np.asarray(extract_obs_data(model.rvs_to_values[_observed_twin(model, rv)]), float)
    if transform is not None and transform.name == "log":
        data = np.log(data)
    elif transform is not None or not data.size:
        return 0.0, 2.0
    return float(data.mean()), math.hypot(data.std(), 0.1 * data.mean()) or 1.0
