"""Checks a PyMC model and extracts its graphs, once per model."""

import sys
import weakref
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import discrete_dtypes

from pymc_mismc._core.errors import ModelError
from pymc_mismc._core.lattice import Lattice
from pymc_mismc._model.batching.branches import with_lazy_branches
from pymc_mismc._model.batching.lowering import Lowerer, is_black_box
from pymc_mismc._model.batching.program import Program, Run
from pymc_mismc._model.extraction.blocks import Block, build_blocks, depends_on, substitute, total
from pymc_mismc._model.extraction.named_dims import without_dims
from pymc_mismc._model.resolutions.resolution import find_resolution
from pymc_mismc._model.solvers.ops import ResolutionOp, solver_box, with_stand_in_vjp

_REWRITES = ("ShapeOpt", "canonicalize", "stabilize", "merge")
_CACHE: "weakref.WeakKeyDictionary[pm.Model, tuple[Any, Graphs]]" = weakref.WeakKeyDictionary()


@dataclass
class Graphs:
    """A model's graphs. Every program takes the index, the data, then each block."""

    lattice: Lattice
    resolution: Variable
    data: list[Any]
    blocks: list[Block]
    log_likelihood: Any
    variables: dict[str, Any]
    lower: Lowerer
    observed: list[Any]
    _programs: dict[Any, Any] = field(default_factory=dict)

    def program(self, key: Any, outputs: Sequence[Any]) -> Program:
        """The program for these outputs, which is built once for each key."""
        if key not in self._programs:
            inputs = dict.fromkeys([self.resolution, *self.data], False)
            inputs.update({block.coordinates: True for block in self.blocks})
            lazy = with_lazy_branches(outputs)
            self._programs[key] = Program(inputs, lazy, self.lower)
        return self._programs[key]

    def placing_program(self, number: int) -> Program:
        """From the earlier blocks and a variable's value to that variable's coordinates."""
        if ("place", number) not in self._programs:
            value, coordinates = self.blocks[number].inverse
            inputs = dict.fromkeys([self.resolution, *self.data], False)
            inputs.update({block.coordinates: True for block in self.blocks[:number]})
            self._programs["place", number] = Program(
                inputs | {value: True}, with_lazy_branches([coordinates]), self.lower
            )
        return self._programs["place", number]

    def gradient_programs(self, stand_ins: bool = False) -> list[Program]:
        """For the log-likelihood, and then any prior that is not Gaussian; empty if there are none.

        Each gives a log density, and its gradient for each block. With `stand_ins`, an op without
        a `vjp` gets one that only an emulator can answer.
        """
        if ("gradients", stand_ins) not in self._programs:
            priors = [block.log_density for block in self.blocks if not block.gaussian]
            terms = [self.log_likelihood, *([sum(priors)] if priors else [])]
            terms = _with_stand_ins(terms) if stand_ins else terms
            outputs = [self._with_gradients(term) for term in terms]
            self._programs["gradients", stand_ins] = [
                self.program(("gradient", stand_ins, number), graphs)
                for number, graphs in enumerate(outputs if all(outputs) else [])
            ]
        return self._programs["gradients", stand_ins]

    def _with_gradients(self, density: Any) -> list[Any]:
        if any(block.value.dtype in discrete_dtypes for block in self.blocks):
            return []
        (density,) = with_lazy_branches([density])
        try:
            coordinates = [block.coordinates for block in self.blocks]
            gradients = pt.grad(density, coordinates, disconnected_inputs="ignore")
        except (TypeError, NotImplementedError):  # PyTensor says so in several ways
            return []
        return simplify([density, *gradients])

    def observed_sizes(self) -> list[int]:
        """The lengths of the observations' axes, which a solver's output is likely to share."""
        arrays = [
            v.get_value(borrow=True) if isinstance(v, SharedVariable) else getattr(v, "data", ())
            for v in ancestors(self.observed)
        ]
        return list(dict.fromkeys(n for array in arrays for n in np.shape(array) if n))

    def has_loop(self) -> bool:
        return any(isinstance(node.op, Scan) for node in _costly(self.log_likelihood))

    def shares_a_solve(self, name: str) -> bool:
        return bool(_costly(self.variables[name]) & _costly(self.log_likelihood))


def model_graphs(model: pm.Model, compile_kwargs: Mapping[str, Any]) -> Graphs:
    """The model's graphs, reused for as long as it has the same variables."""
    variables = [*model.named_vars.values(), *model.rvs_to_transforms.values()]
    key = ([id(variable) for variable in variables], repr(compile_kwargs))
    if model not in _CACHE or _CACHE[model][0][0] != key:
        # Holding the variables keeps their ids from being reused.
        _CACHE[model] = ((key, variables), _extract(model, Lowerer(dict(compile_kwargs))))
    return _CACHE[model][1]


def simplify(outputs: Sequence[Any]) -> list[Any]:
    """Apply PyTensor's stabilising rewrites, and merge equal solves."""
    # Rewriting works in place, and constant folding would call the C compiler.
    copies = clone_replace(list(outputs), copy_inputs_over=True)
    # In PyTensor 2, asking for this tag before its module is imported breaks that import.
    named_dims = ["lower_xtensor"] * ("pytensor.xtensor" in sys.modules)
    with pytensor.config.change_flags(cxx=""):
        return list(rewrite_graph(copies, include=(*named_dims, *_REWRITES)))


def _extract(model: pm.Model, lower: Lowerer) -> Graphs:
    resolution, lattice = find_resolution(model)
    _check_structure(model)

    def size_of(shape: Any) -> int:
        data = _shared_data([shape])
        program = Program(dict.fromkeys(data, False), with_lazy_branches([shape]), lower)
        return int(np.prod(program(Run(1), [shared.get_value() for shared in data])[0]))

    def shape_of(rv: Any) -> Any:
        return simplify([without_dims(rv).shape])[0]

    blocks = build_blocks(model, resolution, shape_of, size_of)
    values = {model.rvs_to_values[model[block.name]]: block.value for block in blocks}
    terms = model.logp([*model.observed_RVs, *model.potentials], sum=False)
    corrections = [block.log_correction for block in blocks if block.log_correction is not None]
    log_likelihood = pt.add(*(total(substitute(term, values)) for term in terms), *corrections, 0.0)
    variables = {b.name: without_dims(b.constrained, model[b.name]) for b in blocks}
    derived = model.replace_rvs_by_values(model.deterministics) if model.deterministics else []
    for deterministic, graph in zip(model.deterministics, derived, strict=True):
        variables[deterministic.name] = without_dims(substitute(graph, values))

    densities = [block.log_density for block in blocks if not block.gaussian]
    draws = [block.draw for block in blocks]
    inverses = [block.inverse[1] for block in blocks]
    simplified = iter(
        simplify([log_likelihood, *variables.values(), *densities, *draws, *inverses])
    )
    log_likelihood = next(simplified)
    variables = {name: next(simplified) for name in variables}
    blocks = [b if b.gaussian else replace(b, log_density=next(simplified)) for b in blocks]
    blocks = [replace(block, draw=next(simplified)) for block in blocks]
    blocks = [replace(block, inverse=(block.inverse[0], next(simplified))) for block in blocks]
    for name, graph in {"the likelihood": log_likelihood, **variables}.items():
        if any(isinstance(variable.type, RandomType) for variable in ancestors([graph])):
            raise ModelError(
                f"In this model {name} draws random numbers, as a Simulator, a Minibatch or an "
                "unnamed `.dist()` does. Make every random input a named variable of the model."
            )
    graphs = [log_likelihood, *variables.values(), *densities, *draws, *inverses]
    graphs += [block.law for block in blocks if block.law is not None]
    in_family = hasattr(resolution.tag, "mismc_growing")
    if not in_family and not depends_on([*graphs, *model.free_RVs], resolution):
        raise ModelError(
            f"Nothing in the model uses the Resolution {resolution.name!r}. Pass it to the "
            "solver, use a `ModelFamily` if that takes it as a Python number, or use `pm.sample` "
            "for a model without one."
        )
    data = [shared for shared in _shared_data(graphs) if shared is not resolution]
    observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
    return Graphs(lattice, resolution, data, blocks, log_likelihood, variables, lower, observed)


def _with_stand_ins(graphs: list[Any]) -> list[Any]:
    copies = clone_replace(graphs, copy_inputs_over=True)
    for node in {variable.owner for variable in ancestors(copies) if variable.owner}:
        if (
            isinstance(node.op, ResolutionOp)
            and solver_box(node, (False,) * len(node.inputs)).emulate
        ):
            node.op = with_stand_in_vjp(node.op)
    return copies


def _check_structure(model: pm.Model) -> None:
    if not model.free_RVs:
        raise ModelError("The model has no free variable, so there is nothing to sample.")
    if not model.observed_RVs and not model.potentials:
        raise ModelError("The model has no likelihood. Add an observed variable or a Potential.")
    if reserved := {"statistic", "particle"} & set(model.named_vars):
        raise ModelError(f"The result has a dim named {reserved.pop()!r}. Rename that variable.")


def _shared_data(graphs: Sequence[Any]) -> list[Any]:
    return [
        variable
        for variable in ancestors(graphs)
        if isinstance(variable, SharedVariable) and not isinstance(variable.type, RandomType)
    ]


def _costly(graph: Any) -> set[Any]:
    return {v.owner for v in ancestors([graph]) if v.owner and is_black_box(v.owner)}
