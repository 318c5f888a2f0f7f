"""An archive's solves, as rows of the table."""

from collections import Counter

import numpy as np

from pymc_mismc._core.dispatch import Rows
from pymc_mismc._core.lattice import Index, ranked_indices
from pymc_mismc._emulation.focus import log_likelihood_and_values
from pymc_mismc._emulation.sites import Call, answered
from pymc_mismc._emulation.table import Solves, replaying
from pymc_mismc._pilot.state import Pilot

# Runs made elsewhere raise the start up to this cost. Above it, beginning afresh is less work.
_DEAREST_ADDED = 4.0
# Archived solves are sought at indices up to this cost.
_DEAREST_SOUGHT = 2.0**10


def archived_solves(pilot: Pilot, start: Index) -> tuple[Index, list[Solves]]:
    """With the start at which the archive has most.

    An op may get any function of the index. So the model is run without solves at each of its
    indices, to see what it would pass to each op.
    """
    target, table, counts = pilot.target, list[Solves](), Counter({start: 0})
    lattice, unseen = (
        target.lattice,
        {s.kind.index for o in pilot.holdings.series.values() for s in o},
    )

    def look_up(call: Call) -> Rows:
        # Chained ops are fitted to the particles' positions, which an archive does not know.
        for series in [] if call.box.link else pilot.holdings.matching(call.box, call.arguments):
            shapes = series.kind.output_shapes
            table.append(
                Solves(call.op, index, series.inputs, series.outputs, series.failed, shapes)
            )
            unseen.discard(series.kind.index)
            if not series.kind.added or lattice.solve_cost(index) <= _DEAREST_ADDED:
                counts[index] += len(series.failed) * (index == start or pilot.may_start_at(index))
        # Any outputs will do, for the model to go on to its other ops.
        return replaying(
            [
                solves.take(np.flatnonzero(~solves.failed)[:1])
                for solves in table
                if not solves.failed.all()
            ],
            index,
        )(call)

    def allowed(index: Index) -> bool:
        return lattice.allows(index) and lattice.solve_cost(index) <= _DEAREST_SOUGHT

    for index in ranked_indices(lattice.coarsest, lattice.cost_rate, allowed):
        if unseen:
            log_likelihood_and_values(
                answered(target, look_up), index, target.draw_prior(pilot.rng, index, 8)
            )
    return counts.most_common(1)[0][0], table
