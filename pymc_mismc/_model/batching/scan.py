"""Runs a `scan` one step at a time, with all particles in each step."""

from typing import Any

import numpy as np
from pytensor.graph.basic import Apply

from pymc_mismc._model.batching.program import Call, Flags, Lowering, Program, Run, spread


def lower_scan(node: Apply, batched: Flags, lower: Lowering) -> Call | None:
    """None if the number of steps may differ between particles."""
    op: Any = node.op
    info = op.info
    if info.as_while or batched[0]:
        return None
    # A recurrent state has a buffer over time, which is read and written at fixed offsets.
    reads = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    writes = [*info.mit_mot_out_slices, *[(0,)] * (len(reads) - len(info.mit_mot_out_slices))]
    sequences = slice(1, 1 + info.n_seqs)
    buffers = slice(sequences.stop, sequences.stop + len(reads))
    carried = slice(buffers.stop, buffers.stop + info.n_untraced_sit_sot)
    fixed = slice(carried.stop + info.n_nit_sot, None)
    wide = any(batched)
    states = sum(map(len, reads)) + info.n_untraced_sit_sot
    flags = (*batched[sequences], *[True] * states, *batched[fixed])
    inner = Program(dict(zip(op.inner_inputs, flags, strict=True)), op.inner_outputs, lower)

    def apply(run: Run, *values: Any) -> list[Any]:
        run = run if wide else Run(1, run.dispatcher)
        history = [np.array(b) for b in spread(values[buffers], batched[buffers], run.count)]
        current = spread(values[carried], batched[carried], run.count)
        collected: list[list[np.ndarray]] = [[] for _ in range(info.n_nit_sot)]
        for time in range(int(values[0])):
            now = [
                sequence[:, time] if flag else sequence[time]
                for sequence, flag in zip(values[sequences], batched[sequences], strict=True)
            ]
            past = [
                buffer[:, time + tap - min(taps)].copy()
                for buffer, taps in zip(history, reads, strict=True)
                for tap in taps
            ]
            outputs = inner(run, [*now, *past, *current, *values[fixed]])
            results = iter(spread(outputs, inner.batched, run.count))
            for buffer, taps, offsets in zip(history, reads, writes, strict=True):
                for offset in offsets:
                    buffer[:, time + offset - min(taps)] = next(results)
            for column in collected:
                column.append(next(results))
            current = list(results)
        stacked = [
            np.stack(column, 1) if column else np.zeros((run.count, *[0] * out.ndim), out.dtype)
            for column, out in zip(collected, node.outputs[len(reads) :], strict=False)
        ]
        outputs = [*history, *stacked, *current]
        return outputs if wide else [output[0] for output in outputs]

    return Call(apply, (wide,) * len(node.outputs), tuple(inner.boxes))
