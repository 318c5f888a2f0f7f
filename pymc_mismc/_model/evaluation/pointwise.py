"""What a model gives at each draw: predictions, or pointwise log densities, as batched programs."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob import conditional_logp
from pytensor.compile import SharedVariable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from pymc_mismc._core.dispatch import Dispatcher
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._model.batching.lowering import Lowerer
from pymc_mismc._model.batching.program import AllFailed, Run
from pymc_mismc._model.evaluation.runner import Runner
from pymc_mismc._model.extraction.blocks import Block, depends_on
from pymc_mismc._model.extraction.graphs import Graphs, simplify
from pymc_mismc._model.extraction.named_dims import with_dims_of, without_dims
from pymc_mismc._model.families.members import Members, model_at
from pymc_mismc._model.resolutions.resolution import find_resolution

Kind = Literal["posterior_predictive", "log_likelihood", "log_prior"]


@dataclass(frozen=True)
class Question:
    """`changed` names the data and observed variables that are not those of the run."""

    kind: Kind
    names: tuple[str, ...]
    changed: frozenset[str]
    compile_kwargs: Mapping[str, Any]


@dataclass(frozen=True)
class Answer:
    """Arrays with a row for each draw, or None if all failed."""

    arrays: list[np.ndarray] | None
    failed: np.ndarray
    widest: int


def choose_names(model: pm.Model, kind: Kind, var_names: Sequence[str] | None) -> tuple[str, ...]:
    default = model.free_RVs if kind == "log_prior" else model.observed_RVs
    allowed = default
    if kind == "posterior_predictive":
        allowed = [*model.basic_RVs, *model.deterministics]
        # As in PyMC. An imputed variable is a Deterministic of its observed part.
        default = [*default, *(d for d in model.deterministics if _is_predicted(model, d))]
    known = [variable.name for variable in allowed]
    names = [v.name for v in default] if var_names is None else list(dict.fromkeys(var_names))
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"{kind} is asked for {unknown}, but the model has it for {known}.")
    if not names:
        raise ValueError(
            f"There is no variable for {kind}. A Potential has no data to predict or to score "
            "one by one: make it an observed variable, such as a pm.CustomDist."
        )
    return tuple(names)


def densities_asked(options: Mapping[str, Any]) -> dict[Kind, Sequence[str] | None]:
    """The groups that a sampler's `idata_kwargs` ask for, with the variables if it names any."""
    kinds: list[Kind] = ["log_likelihood", "log_prior"]
    asked = {kind: options[kind] for kind in kinds if options.get(kind)}
    return {k: None if v is True else [v] if isinstance(v, str) else v for k, v in asked.items()}


def check_pointwise_densities(
    source: pm.Model | Members, target: Target, options: Mapping[str, Any]
) -> None:
    """Refuse before the run what would fail after it."""
    model, kept = model_at(source), {quantity.name for quantity in target.quantities}
    for kind, var_names in densities_asked(options).items():
        names = choose_names(model, kind, var_names)
        if kind == "log_prior" and target.grows():
            raise ValueError(
                "`idata_kwargs` asks for log_prior, but the draws hold only the coarsest block of "
                "a variable that grows. Put the pointwise `pm.logp` in a Deterministic instead."
            )
        absent = [rv.name for rv in model.free_RVs if rv.name not in kept]
        question = Question(kind, names, frozenset(), {})
        if absent and (not target.grows() or Pointwise(model, question, kept, True).lacks):
            raise ValueError(f"`idata_kwargs` asks for {kind}, so add {absent} to `var_names`.")


class Pointwise:
    """The programs that answer a question for one model, from draws of the variables in `drawn`.

    With `reuse`, Deterministics among those are taken as they are, and not computed. `needs`
    lists what is read from the draws, and `lacks` the fitted variables that should be there too.
    Any other free variable has no bearing on the likelihood, and is drawn from its prior.
    """

    def __init__(
        self, model: pm.Model, question: Question, drawn: Collection[str], reuse: bool = False
    ) -> None:
        fitted = set(ancestors([*model.observed_RVs, *model.potentials]))
        known = [
            rv
            for rv in model.free_RVs
            if rv.name in drawn or rv in fitted or question.kind != "posterior_predictive"
        ]
        stored = _reusable(model, question, drawn, known) if reuse else {}
        named = {**{rv: rv.name for rv in known}, **stored}
        inputs = {
            name: pt.tensor(dtype=variable.dtype, shape=variable.type.shape)
            for variable, name in named.items()
        }
        given = {variable: with_dims_of(variable, inputs[name]) for variable, name in named.items()}
        chosen = [model[name] for name in question.names]
        scored = [rv for rv in model.observed_RVs if depends_on(chosen, rv)]
        if question.kind == "posterior_predictive":
            outputs = _replaced(chosen, given)
            densities = [] if question.changed else _log_densities(model, scored, given)
        else:
            outputs = densities = _log_densities(model, chosen, given)
        watched = [
            *_replaced(_parameters(model, chosen, question.kind), given),
            *(without_dims(density).sum() for density in densities),
        ]
        graphs = simplify([without_dims(graph) for graph in (*outputs, *watched)])
        roots = list(ancestors(graphs))
        used = {name: tensor for name, tensor in inputs.items() if tensor in roots}
        self.needs = [name for name in used if name in drawn]
        self.lacks = [name for name in used if name not in drawn]
        self.reuses = any(name in used for name in stored.values())

        resolution, lattice = find_resolution(model)
        shared = (v for v in roots if isinstance(v, SharedVariable) and v is not resolution)
        own = Graphs(
            lattice=lattice,
            resolution=resolution,
            data=[variable for variable in shared if not isinstance(variable.type, RandomType)],
            blocks=[Block(name, x, x, x, x, (x, x)) for name, x in used.items()],
            log_likelihood=None,
            variables={},
            lower=Lowerer(dict(question.compile_kwargs)),
            observed=[],
        )
        self._inputs, self._runner = used, Runner(own)
        self._outputs = own.program("outputs", graphs[: len(outputs)])
        self._watched = own.program("watched", graphs[len(outputs) :])
        self.boxes = [box for box in (*self._outputs.boxes, *self._watched.boxes) if box.costly]

    def __call__(
        self,
        index: Index,
        draws: Mapping[str, np.ndarray],
        run: tuple[int, Dispatcher, np.random.Generator],
        *,
        watched: bool = False,
    ) -> Answer:
        """The answer, or else the `watched` arrays that it rests on, which hold no noise."""
        pieces = [draws[name].astype(x.dtype, copy=False) for name, x in self._inputs.items()]
        state = Run(*run)
        try:
            arrays = self._runner.run(
                self._watched if watched else self._outputs, index, pieces, state
            )
        except AllFailed:
            return Answer(None, np.ones(state.count, bool), state.widest)
        failed = np.zeros(state.count, bool) if state.failed is None else state.failed
        return Answer(arrays, failed, state.widest)


def _is_predicted(model: pm.Model, variable: Any) -> bool:
    return not set(model.observed_RVs).isdisjoint(ancestors([variable], model.basic_RVs))


def _reusable(
    model: pm.Model, question: Question, drawn: Collection[str], known: list[Any]
) -> dict[Any, str]:
    """The Deterministics that would come out as in the run, under each of their aliases."""
    volatile = {*(model[name] for name in question.changed), *model.basic_RVs} - set(known)
    found = {}
    for variable in model.deterministics:
        if variable.name in drawn and volatile.isdisjoint(ancestors([variable], known)):
            found[variable] = variable.name
            # `pm.Deterministic` returns a named copy, and the model may go on with the original.
            op, parent = variable.owner.op, variable.owner.inputs[0]
            copies = type(getattr(op, "scalar_op", op)).__name__ in ("Identity", "ViewOp")
            if copies and parent.owner and parent not in known:
                found[parent] = variable.name
    return found


def _replaced(graphs: Sequence[Any], given: Mapping[Any, Any]) -> list[Any]:
    rest = [graph for graph in graphs if graph not in given]
    # In PyTensor 2, `graph_replace` refuses one replacement that lies behind another.
    replaced = iter(clone_replace(rest, dict(given)) if rest and given else rest)
    return [given[graph] if graph in given else next(replaced) for graph in graphs]


def _log_densities(model: pm.Model, chosen: list[Any], given: Mapping[Any, Any]) -> list[Any]:
    """Elementwise, and without the Jacobian of any transform."""
    if not chosen:
        return []
    values = {rv: rv.type() for rv in model.basic_RVs}
    stored = {variable: value for variable, value in given.items() if variable not in values}
    terms = conditional_logp(
        dict(zip(_replaced(list(values), stored), values.values(), strict=True))
    )
    actual = {**{rv: model.rvs_to_values[rv] for rv in model.observed_RVs}, **given}
    return _replaced(
        [terms[values[rv]] for rv in chosen],
        {value: actual[rv] for rv, value in values.items() if rv in actual},
    )


def _parameters(model: pm.Model, chosen: list[Any], kind: Kind) -> list[Any]:
    """The last variables on the way to `chosen` that the observations' noise has not reached."""
    noisy, found = set(model.observed_RVs), []
    for node in toposort(chosen, blockers=model.free_RVs):
        if not noisy.isdisjoint([*node.inputs, *node.outputs]):
            found += [v for v in node.inputs if v not in noisy and v.owner]
            noisy.update(node.outputs)
            # The user's own distribution may solve inside, where no parameter shows it.
            if kind == "posterior_predictive" and type(node.op).__name__.startswith("CustomDist"):
                found += node.outputs
    found += [variable for variable in chosen if variable not in noisy]
    return [v for v in dict.fromkeys(found) if getattr(v.type, "dtype", "").startswith("float")]
