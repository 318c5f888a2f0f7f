"""Keeps an `ifelse` lazy, so that a solver runs only for the particles that take its branch."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors, toposort

from pymc_mismc._core.dispatch import take_rows
from pymc_mismc._model.batching.program import (
    AllFailed,
    Call,
    Flags,
    Lowering,
    Program,
    Run,
    spread,
)


class Branches(Op):
    """Takes a condition and `inputs`, and computes one of two lists of graphs from them."""

    def __init__(self, inputs: list[Variable], graphs: tuple[list[Variable], ...]) -> None:
        self.inputs, self.graphs = inputs, graphs

    def make_node(self, *inputs: Variable) -> Apply:
        return Apply(self, inputs, [graph.type() for graph in self.graphs[0]])

    def perform(self, node: Apply, inputs: Any, output_storage: Any) -> None:
        raise NotImplementedError("Only `lower_branches` runs this op.")


def with_lazy_branches(outputs: Sequence[Any], costly: Callable[[Apply], bool]) -> list[Any]:
    """Fold each `ifelse` that guards a costly node, with all that only it needs, into one op."""
    outputs = list(outputs)
    for node in toposort(outputs):
        if type(node.op).__name__ != "IfElse":
            continue
        condition, *values = node.inputs
        shared = set(ancestors([*outputs, condition], blockers=node.outputs))
        reached = list(ancestors(values, blockers=shared))
        if not any(v.owner and v not in shared and costly(v.owner) for v in reached):
            continue
        inputs = [v for v in reached if v in shared or not (v.owner or isinstance(v, Constant))]
        halves = (values[: len(values) // 2], values[len(values) // 2 :])
        lazy = Branches(inputs, halves).make_node(condition, *inputs)
        pairs = dict(zip(node.outputs, lazy.outputs, strict=True))
        replaced = graph_replace(outputs, pairs, strict=False)
        return with_lazy_branches(
            [pairs.get(old, new) for old, new in zip(outputs, replaced, strict=True)], costly
        )
    return outputs


def lower_branches(op: Branches, batched: Flags, lower: Lowering) -> Call:
    inputs = dict(zip(op.inputs, batched[1:], strict=True))
    programs = [Program(inputs, graphs, lower) for graphs in op.graphs]
    boxes, wide = tuple(box for program in programs for box in program.boxes), any(batched)

    def for_all(run: Run, condition: Any, *values: Any) -> list[Any]:
        program = programs[not condition]
        outputs = program(run, values)
        return spread(outputs, program.batched, run.count) if wide else outputs

    def for_each(run: Run, condition: Any, *values: Any) -> list[Any]:
        failed = np.zeros(run.count, bool) if run.failed is None else run.failed.copy()
        taken, parts = condition.astype(bool), []
        for program, mask in zip(programs, (taken & ~failed, ~taken & ~failed), strict=True):
            if not mask.any():
                continue
            part = replace(run, count=int(mask.sum()), failed=None, solver_seconds=0.0)
            own = take_rows(batched[1:], values, mask)
            try:
                parts.append((mask, spread(program(part, own), program.batched, part.count)))
                failed[mask] = False if part.failed is None else part.failed
            except AllFailed:
                failed[mask] = True
            run.solver_seconds += part.solver_seconds
        if not parts:
            raise AllFailed
        run.failed = failed if failed.any() else None
        outputs = [np.repeat(first[:1], run.count, axis=0) for first in parts[0][1]]
        for mask, results in parts:
            for output, result in zip(outputs, results, strict=True):
                output[mask] = result
        return outputs

    return Call(for_each if batched[0] else for_all, (wide,) * len(op.graphs[0]), boxes)
