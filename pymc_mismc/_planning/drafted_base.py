"""Makes an unfinished pilot's emulator a base level, without a solve."""

from dataclasses import replace

import numpy as np

from pymc_mismc._core.target import Target
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.draft import Draft
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.forecast import Forecast
from pymc_mismc._planning.paths import route_of, typical_points
from pymc_mismc._planning.populations import on_emulator, search_emulator
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.sampler import Screen

# The variance's rate, for the levels that nothing has measured.
_ASSUMED_RATE = 2.0


def findings_from(draft: Draft, target: Target, rng: np.random.Generator) -> Findings | None:
    """A miss of one nat counts as an error of one sd. None if the emulator fails everywhere."""
    emulator = draft.emulator
    free = replace(on_emulator(Pilot(rng, target), emulator), starts=draft.starts)
    if (posterior := search_emulator(free, None, None, rough=False)) is None:
        return None
    route, run = route_of(free, posterior), posterior.run
    values = finite(run.coupling.quantities(run.subsample(rng, 1024), 0)[1])
    scales, rates = (
        np.append(1.0, values.std(axis=0) + 1e-100),
        (_ASSUMED_RATE,) * len(emulator.start),
    )
    variances = np.array([(min(draft.miss, 1e6) * scales) ** 2, scales**2])
    forecast = Forecast(
        (emulator.start, emulator.index), 0 * variances, variances, rates, rates, 1.0, True
    )
    return Findings(
        lattice=free.target.lattice,
        quantities=target.quantities,
        dimension=target.dimension(emulator.start),
        path=replace(route.path, screen=Screen(emulator, run.log_z, 1, 1)),
        min_particles=1,
        centre=values.mean(axis=0),
        scales=scales,
        log_z=run.log_z,
        forecast=forecast,
        diagnostics=(),
        tally=draft.tally,
        seconds=0.0,
        seconds_per_work=0.0,
        probes=typical_points(free.target, route),
        emulation=f"misses the log-likelihood by about {draft.miss:.1g}"
        + f" at its power {draft.power:.1g}" * (draft.power < 1),
    )
