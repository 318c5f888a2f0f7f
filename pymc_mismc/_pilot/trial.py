"""Solves one batch, and measures on it an emulator that has not seen it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._emulation.focus import centre_and_scales, log_likelihood_and_values
from pymc_mismc._emulation.table import Solves
from pymc_mismc._pilot.chains import Proposals
from pymc_mismc._pilot.design import OVERLOOKING, Design, batch_counts, design, inputs_and_margins
from pymc_mismc._pilot.state import Pilot, Training, Trial
from pymc_mismc._planning.forecast import Forecast, remainder_margin
from pymc_mismc._smc.coupling import Coupling, Tally, finite
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Screen

# A round's real increments are noisier than a trial's, by their unscreened share.
_ROUND_NOISE = 1.5

# By index, a row for each point: the log-likelihood, and then the quantities.
Solved = dict[Index, np.ndarray]


def run_trial(pilot: Pilot, training: Training, proposals: Sequence[Proposals]) -> Training:
    """With the new solves and their trial. Failures that differ between levels are retried."""
    counts, table, start = batch_counts(pilot, training), list[Solves](), training.start
    batch = design(pilot, training, proposals, counts[start])
    target, points = pilot.budget.gate(training.fitted.wrap(pilot.target, table)), batch.points
    if target.grows(start, top := tuple(map(max, zip(*counts, strict=True)))):
        points = target.draw_prior(pilot.rng, top, len(points), (start, points))

    def solve(index: Index) -> tuple[np.ndarray, Tally]:
        coupling = Coupling(target, index, (index,), Reference(index))
        particles = coupling.evaluate(target.restrict(points[: counts[index]], top, index))
        return np.column_stack(coupling.quantities(particles, 0)), coupling.tally

    rows, tallies = zip(*target.dispatcher.each(solve, list(counts)), strict=True)
    for tally in tallies:
        pilot.tally.add(tally)
    failed = [np.isinf(own[:, 0]) for own in rows]
    mended = any(np.any(own != failed[0][: len(own)]) for own in failed)
    solved = dict(zip(counts, rows, strict=True))
    return replace(
        training,
        table=(*training.table, *sorted(table, key=lambda solves: solves.index)),
        trial=_measured(pilot, training, batch, solved, proposals[0].after.positions),
        retries=training.retries or (mended and pilot.goal.max_work is None),
    )


def _measured(
    pilot: Pilot, training: Training, batch: Design, solved: Solved, posterior: np.ndarray
) -> Trial:
    """As in a round, a point counts by the largest of its likelihoods, real or emulated."""
    target, free = training.fitted.wrap(pilot.target), training.fitted.index
    every = {free: log_likelihood_and_values(target, free, batch.points), **solved}
    values = finite(log_likelihood_and_values(target, free, posterior)[:, 1:])
    (centre, scales), guess = centre_and_scales(values), np.maximum(every[free][:, 0], batch.floor)
    means, squares, misses, overlooked = [], [], [], []
    for index, own in solved.items():
        (found, signs), rows = target.lattice.corners(index, training.start), slice(len(own))
        gains = np.maximum([every[c][rows, 0] - guess[rows] for c in found], -1e100)
        columns = [np.insert(finite(every[c][rows, 1:] - centre), 0, 1.0, axis=1) for c in found]
        envelope, plain = np.maximum(gains.max(axis=0), 0), batch.plain[rows]
        samples = np.einsum("cn,cnq->nq", signs[:, None] * np.exp(gains - envelope), columns)
        weights = np.exp(np.minimum(batch.log_weights[rows] + envelope, OVERLOOKING))
        weights /= np.where(plain, plain.sum(), 2 * len(posterior))
        means.append(weights * plain @ samples)
        squares.append(_ROUND_NOISE * weights @ samples**2)
        overlooked.append(weights @ (envelope > OVERLOOKING))
        misses.append(float(np.quantile(np.abs(signs @ gains)[plain], 0.68)))
    # As much mass as lies on the doubtful side of an edge may lie beyond it, where few draws go.
    doubtful, rates = inputs_and_margins(pilot, training, posterior)[1] < 0, training.convergence
    rare = doubtful @ np.insert(values - centre, 0, 1.0, axis=1) ** 2
    squares[0] = np.maximum(squares[0], rare := rare / len(values) / Screen.unscreened)
    moments = remainder_margin(rates.bias_rate) * finite(np.array(means)), finite(np.array(squares))
    forecast = Forecast(tuple(solved), *moments, rates.variance_rate, rates.bias_rate, True, rare)
    best = float(solved[training.start][:, 0].max())
    return Trial(forecast, centre, scales, min(max(misses), 1e6), best, overlooked[0])
