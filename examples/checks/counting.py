"""A solver's op that counts its calls."""

import numpy as np

import pymc_mismc as mi


def counted_op(solver, calls, **options):
    """Counts by level in the Counter `calls`. A solve fails if any output is not finite."""

    @mi.resolution_op(signature="(d)->(n)", **options)
    def forward(level, p):
        calls[int(level)] += 1
        outputs = solver(int(level), np.array(p, float))
        if not np.isfinite(outputs).all():
            raise mi.SolverFailure("the solver found no solution")
        return outputs

    return forward
