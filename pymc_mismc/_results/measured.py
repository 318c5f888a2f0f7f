"""What a finished round says of its errors, and of the increments, which size any more of it."""

from dataclasses import replace

import numpy as np

from pymc_mismc._planning.rounds import Round
from pymc_mismc._planning.sizing import Measured
from pymc_mismc._results.outcome import Outcome, is_reliable
from pymc_mismc._smc.coupling import finite


def measured(entry: Round, outcome: Outcome, pace: float) -> Measured:
    """The round ran at this `pace`, in seconds for a unit of work."""
    replicates, totals, ratio = outcome.replicates, outcome.ratio.totals, outcome.ratio
    reliable = is_reliable(replicates.batch_rows, replicates.batch_sizes)
    own = finite(totals.scatter + totals.chance * ~reliable[:, None])
    # A few particles may be small by luck. But if they are large, only more of them dilute that.
    rows = np.flatnonzero(reliable | np.any(own > totals.variance / 2, axis=1))
    pilot, indices = outcome.findings.forecast, [outcome.indices[row] for row in rows]
    means = np.where(
        reliable[rows, None], totals.means[rows], pilot.mean_matrix(indices) @ pilot.means
    )
    floor = pilot.variance_matrix(indices) @ pilot.variances * ~reliable[rows, None]
    variances = np.maximum(own[rows] * replicates.expected[rows, None], floor)
    forecast = pilot.updated(indices, finite(means), variances)
    findings = replace(outcome.findings, forecast=forecast, seconds_per_work=pace)
    return Measured(entry, ratio.errors, outcome.bias, np.append(1.0, ratio.sd), findings)
