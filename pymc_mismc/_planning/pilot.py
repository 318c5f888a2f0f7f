"""The pilot: everything that adapts to the model happens here, and is then frozen.

Adapting to the particles that make the estimate would bias it, so the pilot's never enter it.
"""

import time

from pymc_mismc._planning.checks import check_reach, check_search
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.corrected_base import corrected_base
from pymc_mismc._planning.emulated_base import (
    can_emulate,
    deepest_index,
    describe,
    emulated_base,
    emulator_pays,
)
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.mesh_base import mesh_base
from pymc_mismc._planning.metering import for_mesh
from pymc_mismc._planning.paths import typical_points
from pymc_mismc._planning.prior_check import check_prior, check_prior_edges
from pymc_mismc._planning.training import train


def run_pilot(pilot: Pilot) -> Findings:
    """Learn a costly solver, choose the base level, and measure the increments above it."""
    began, edges = time.perf_counter(), check_prior(pilot.target)
    trained = train(pilot) if can_emulate(pilot) else None
    if trained is None:
        base = mesh_base(for_mesh(pilot), pilot.target.lattice.coarsest)
    elif emulator_pays(trained):
        base = emulated_base(trained)
    else:
        base = corrected_base(trained)
    route, target = base.route, base.route.path.wrap(pilot.target)
    diagnostics = base.diagnostics + check_search(pilot, route)
    diagnostics += check_prior_edges(target, edges, route.trial) + check_reach(pilot, base.forecast)
    return Findings(
        lattice=target.lattice,
        quantities=target.quantities,
        dimension=target.dimension(route.path.start),
        path=route.path,
        min_particles=base.min_particles,
        centre=base.centre,
        scales=base.scales,
        log_z=base.log_z,
        forecast=base.forecast,
        diagnostics=tuple(diagnostics),
        tally=pilot.tally,
        seconds=time.perf_counter() - began,
        seconds_per_work=base.seconds_per_work,
        probes=typical_points(target, route),
        log_z_bound=route.bound,
        emulation=describe(trained, route.path) if trained else "",
        deepest=deepest_index(trained) if trained and route.path.fitted_levels else None,
        archived=trained.known.archived if trained else 0,
        seed_offset=pilot.holdings.size if trained else 0,
        subjects=trained.known.subjects if trained else 1,
    )
