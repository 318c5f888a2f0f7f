"""Chooses the variables of the result, and finds their shapes."""

import logging
import math
from collections.abc import Sequence

import numpy as np

from pymc_mismc._core.errors import ModelError, failure_everywhere
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import Shape
from pymc_mismc._core.target import Quantity
from pymc_mismc._model.batching.program import AllFailed, Run
from pymc_mismc._model.evaluation.prior import Prior
from pymc_mismc._model.evaluation.runner import Runner
from pymc_mismc._model.extraction.blocks import depends_on
from pymc_mismc._model.extraction.graphs import Graphs

# Unless asked for, a growing variable has draws in the result only if it is this small.
LARGEST_UNASKED = 1024
# With so many entries, a variable takes more of the library's time than all the rest.
_LARGE = 10_000

_log = logging.getLogger("pymc.mismc")


def choose_quantities(
    graphs: Graphs, runner: Runner, prior: Prior, var_names: Sequence[str] | None
) -> tuple[Quantity, ...]:
    """A growing free variable stands for its block at the coarsest index."""
    names = list(dict.fromkeys(graphs.variables if var_names is None else var_names))
    if unknown := [name for name in names if name not in graphs.variables]:
        raise ModelError(
            f"`var_names` has {unknown}, but the model's free variables and Deterministics "
            f"are {list(graphs.variables)}."
        )
    coarsest = graphs.lattice.coarsest
    growing = {
        block.name: shape
        for block, shape in zip(graphs.blocks, runner.shapes(coarsest), strict=True)
        if block.shape is not None
    }
    shapes = {name: growing.get(name, graphs.variables[name].type.shape) for name in names}
    unsized = [name for name in names if None in shapes[name]]
    index, found = _probe(graphs, runner, prior, unsized, coarsest)
    shapes.update(found)
    sources = [graphs.resolution, *(b.coordinates for b in graphs.blocks if b.name in growing)]
    varying = [n for n in unsized if any(depends_on([graphs.variables[n]], s) for s in sources)]
    _, finer = _probe(graphs, runner, prior, varying, graphs.lattice.refine(index))
    changing = [name for name in varying if finer[name] != shapes[name]]
    if changing and var_names is not None:
        raise changing_shape(changing[0], shapes[changing[0]], finer[changing[0]])

    quantities = []
    for name in names:
        estimated = var_names is not None or name not in growing
        if name not in changing and (estimated or math.prod(shapes[name]) <= LARGEST_UNASKED):
            quantities.append(Quantity(name, shapes[name], graphs.variables[name].dtype, estimated))
    if var_names is None and (large := [q.name for q in quantities if q.size > _LARGE]):
        _log.info("Estimating every entry of %s is slow. `var_names` leaves it out.", large[0])
    return tuple(quantities)


def changing_shape(name: str, first: Shape, second: Shape) -> ModelError:
    return ModelError(
        f"The shape of {name!r} changes with the index, from {first} to {second}, so it has no "
        "mean at infinite resolution. Leave it out of `var_names`, or evaluate it at fixed points."
    )


def _probe(
    graphs: Graphs, runner: Runner, prior: Prior, names: list[str], index: Index
) -> tuple[Index, dict[str, Shape]]:
    """The shapes at the first index, from `index` on, at which some prior draw solves."""
    if not names:
        return index, {}
    program = graphs.program(("shapes", *names), [graphs.variables[name] for name in names])
    rng = np.random.default_rng(0)
    for levels, count in [(0, 1), (0, 16), (0, 256), *((n, 64) for n in range(1, 7))]:
        finer = graphs.lattice.refine(index, levels)
        positions = prior.draw(rng, finer, count)
        positions = positions[np.isfinite(prior.log_density(finer, positions))]
        try:
            if len(positions):
                pieces = runner.split(finer, positions)
                values = runner.run(program, finer, pieces, Run(len(positions)))
                return finer, {n: v.shape[1:] for n, v in zip(names, values, strict=True)}
        except AllFailed:
            continue
    point = prior.describe(finer, prior.draw(rng, finer, 1)[0])
    raise failure_everywhere(graphs.lattice.label(index), graphs.lattice.label(finer), point)
