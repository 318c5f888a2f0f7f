"""One batch of solves: where it goes, and what it shows of an emulator that has not seen it.

Half of it are plain draws from the emulator's posterior, which test the fit. The others lie where the
fit knows least, at each of the chains' powers. The first few are solved at the finer levels too.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_mismc._core.lattice import Index, at_most, crossings, step
from pymc_mismc._emulation.focus import centre_and_scales, log_likelihood_and_values
from pymc_mismc._emulation.kriging import Variance
from pymc_mismc._emulation.sites import calls_by_point
from pymc_mismc._emulation.table import Solves
from pymc_mismc._pilot.chains import Proposals
from pymc_mismc._pilot.state import Pilot, Training, Trial
from pymc_mismc._planning.forecast import Forecast, remainder_margin
from pymc_mismc._planning.settings import wanted_errors
from pymc_mismc._search.context import Search
from pymc_mismc._smc.coupling import Tally, finite
from pymc_mismc._smc.particles import scaled
from pymc_mismc._smc.proposal import blend, draw
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Screen

# A batch is this share of all solves so far, so that the number of fits grows as their log.
# A frozen emulator learns nothing from its last one, which is half as large.
_GROWTH = 0.3
# It takes at most this share of what is left of a budget.
_BUDGET_SHARE = 0.2
# With fewer points at the start it would test nothing.
_FEWEST = 8
# A round's real increments are noisier than a trial's, by their unscreened share.
_ROUND_NOISE = 1.5
# A point that shows mass which the emulator lacks counts up to this many times.
_LARGEST_WEIGHT = 20.0
# In nats. A log-likelihood that is further below the typical one counts as this far.
_NOTHING = 1000.0
# A point in a tail counts as this share of a chain. More learns the tails better, for more solves.
_TAIL_WEIGHT = 0.25
# Tails that so many solves have not taught are left to the rounds.
_TAIL_SOLVES = 700


def batch_counts(pilot: Pilot, training: Training) -> dict[Index, int]:
    """How many of the points each index solves, the start first. Their sum fills the workers."""
    lattice, start, depths = pilot.target.lattice, training.start, training.depths
    finer = [step(start, d, n) for d, depth in enumerate(depths) for n in range(1, depth + 2)]
    finer += [step(c, d, n) for c in crossings(start) for d in range(len(start)) for n in range(1 + (c[d] > start[d]) * (depths[d] > 0))]
    last = training.fitted.last_index
    indices = [start, *(i for i in dict.fromkeys(finer) if pilot.can_solve(i, start) and at_most(i, last or i))]
    indices = [i for i in indices if set(lattice.corners(i, start)[0]) <= set(indices)]
    costs = np.array([lattice.solve_cost(index) for index in indices]) / lattice.solve_cost(start)
    squares = 4.0 ** (sum(start) - np.sum(indices, axis=1))
    if trial := training.trial:
        squares = trial.forecast.variance_matrix(indices) @ worst_squares(pilot, trial) + 1e-300
    shares = np.append(1.0, np.minimum(np.sqrt(squares / costs / squares[0]), 0.5)[1:])
    unit = math.ceil(pilot.tuning.batch_size / training.ops.calls)
    size = unit * max(round(max(_GROWTH * pilot.budget.solves * training.share_of(pilot.budget) / (1 + training.ready), training.ops.inputs, 1.5 * _FEWEST) / unit), 1)
    affordable = _BUDGET_SHARE * pilot.affordable(start)
    count = min(size / shares.sum(), affordable / (shares @ costs))
    # Every level is tried before a round, and the cheap ones in every batch.
    least = np.minimum((2 + training.ready) * (training.ready | (costs <= count)), np.ceil(affordable / 4 / costs.sum()))
    counts = dict(zip(indices, np.maximum(np.round(count * shares), least).astype(int).tolist(), strict=True))
    for index in sorted(indices, key=sum, reverse=True):
        counts |= {c: max(counts[c], counts[index]) for c in lattice.corners(index, start)[0]}
    others = sum(counts.values()) - counts[start]
    filled = unit * math.ceil((others + max(counts[start] / 2, _FEWEST)) / unit)
    counts[start] = max(int(min(max(size, filled) - others, affordable)), *list(counts.values())[1:], _FEWEST // 2)
    return {index: count for index, count in counts.items() if count}


def worst_squares(pilot: Pilot, trial: Trial) -> np.ndarray:
    """Each index's mean square, in the tolerances of its worst column."""
    wanted = wanted_errors(pilot.goal, pilot.target.quantities, trial.scales)
    return np.max(trial.forecast.variances / wanted**2, axis=1)


def run_trial(pilot: Pilot, training: Training, proposals: Sequence[Proposals]) -> tuple[Trial, list[Solves], bool]:
    """With the new solves, and whether the next level works where the start has failed."""
    emulator, counts, table = training.fitted, batch_counts(pilot, training), list[Solves]()
    start, free, search = training.start, emulator.index, pilot.search(emulator.wrap(pilot.target, table))
    target, population = search.target, proposals[0].after.positions
    typical = np.median(proposals[0].after.log_likelihoods)
    groups = [(p.after.positions, (1 - p.chains.power) * (np.maximum(p.after.log_likelihoods[0], -1e100) - typical)) for p in proposals]
    if training.tails is not None and pilot.budget.solves - training.climbed < _TAIL_SOLVES / training.ops.calls:
        groups.append((training.tails, np.full(len(population), np.log(_TAIL_WEIGHT))))
    points, log_weights, plain = _design(pilot, training, groups, counts[start])
    floor = typical - _NOTHING
    if training.ready:
        others, shares = _against_the_climbs(pilot, training, search, floor, len(points) // 8)
        points[len(points) - len(others) :], plain[len(points) - len(others) :] = others, False
        log_weights[len(points) - len(others) :] = shares + np.log(2 * len(population))
    counts = {index: min(count, len(points)) for index, count in counts.items()}
    top = tuple(map(max, zip(*counts, strict=True)))
    grown = target.draw_prior(pilot.rng, top, len(points), (start, points)) if target.grows(start, top) else points

    def solve(index: Index) -> tuple[np.ndarray, Tally]:
        coupling = replace(search.coupling(Reference(index), index), tally=Tally())
        particles = coupling.evaluate(target.restrict(grown[: counts[index]], top, index))
        return np.column_stack(coupling.quantities(particles, 0)), coupling.tally

    solved = {free: log_likelihood_and_values(target, free, points)}
    for index, (rows, tally) in zip(counts, target.dispatcher.each(solve, list(counts)), strict=True):
        solved[index] = rows
        pilot.tally.add(tally)
    values = finite(log_likelihood_and_values(target, free, population)[:, 1:])
    (centre, scales), guess = centre_and_scales(values), np.maximum(solved[free][:, 0], floor)
    means, squares, misses, overlooked = [], [], [], []
    for index, count in counts.items():
        found, signs = target.lattice.corners(index, start)
        gains = np.maximum([solved[c][:count, 0] - guess[:count] for c in found], -1e100)
        columns = [np.insert(finite(solved[c][:count, 1:] - centre), 0, 1.0, axis=1) for c in found]
        # As in a round, a point counts by the largest of its likelihoods, real or emulated.
        envelope, drawn = np.maximum(gains.max(axis=0), 0), plain[:count]
        samples = np.einsum("cn,cnq->nq", signs[:, None] * np.exp(gains - envelope), columns)
        weights = np.exp(np.minimum(log_weights[:count] + envelope, np.log(_LARGEST_WEIGHT)))
        weights /= np.where(drawn, drawn.sum(), 2 * len(population))
        means.append(weights * drawn @ samples)
        squares.append(_ROUND_NOISE * weights @ samples**2)
        overlooked.append(weights @ (envelope > np.log(_LARGEST_WEIGHT)))
        misses.append(float(np.quantile(np.abs(signs @ gains)[drawn], 0.68)))
    # As much mass as lies on the doubtful side of an edge may lie beyond it, where few particles go.
    doubtful = _inputs_and_doubts(pilot, training, population)[1]
    rare = doubtful @ np.insert(values - centre, 0, 1.0, axis=1) ** 2 / len(values) / Screen.unscreened
    squares[0], rates = np.maximum(squares[0], rare), training.convergence
    margin = remainder_margin(rates.bias_rate)
    forecast = Forecast(tuple(counts), margin * finite(np.array(means)), finite(np.array(squares)), rates.variance_rate, rates.bias_rate, True, rare)
    trial = Trial(forecast, centre, scales, min(max(misses), 1e6), float(solved[start][:, 0].max()), overlooked[0])
    mended = any(
        np.any(np.isinf(solved[start][:count, 0]) != np.isinf(solved[index][:count, 0]))
        for index, count in counts.items()
    )
    return trial, sorted(table, key=lambda solves: solves.index), mended


def _design(pilot: Pilot, training: Training, groups: Sequence[tuple[np.ndarray, np.ndarray]], count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points, their log weights towards the posterior, and a mask of the plain draws."""
    candidates, log_weights = map(np.concatenate, zip(*groups, strict=True))
    size = len(groups[0][0])
    inputs, doubtful = _inputs_and_doubts(pilot, training, candidates)
    variance = None if inputs is None else Variance(training.fitted.sites[0].features, inputs)
    plain, scores = min(math.ceil(count / 2), size // 2), pilot.rng.random(len(candidates))
    chosen, open_ = pilot.rng.permutation(size)[:plain].tolist(), np.ones(len(candidates), bool)
    for number in range(min(count, len(candidates) - size)):
        if number >= plain:
            own = open_ & (np.arange(len(candidates)) // size == -number % len(groups))
            chosen.append(int(np.argmax(np.where(own, 2 + doubtful + (variance.left if variance else scores), open_))))
        open_[chosen[number]] = False
        if variance:
            variance.choose(chosen[number])
    # Finer levels solve the first points. While they are learnt, they need both kinds.
    order = np.argsort(np.r_[:plain, : len(chosen) - plain] + training.ready * np.arange(len(chosen)) * 1e3, kind="stable")
    rows = np.array(chosen)[order]
    return candidates[rows], np.nan_to_num(np.clip(log_weights[rows], -_NOTHING, 0)), order < plain


def _against_the_climbs(pilot: Pilot, training: Training, search: Search, floor: float, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Draws from the real climbs' Gaussians where the emulator has far less, and their log shares."""
    peaks, free = training.peaks, training.fitted.index
    masses = scaled(np.array([peak.height + peak.mode.log_volume for peak in peaks]))[0]
    # Corrections have moved the posterior from the start's own peaks, and each follows its chains.
    points = training.chains[0].positions
    owners = np.argmax([peak.mode.log_density(points) for peak in peaks], axis=0)
    means = [np.mean([peak.mode.mean, *points[owners == n]], axis=0) for n, peak in enumerate(peaks)]
    laplace = blend(masses + 1e-9, [replace(peak.mode, mean=mean) for peak, mean in zip(peaks, means, strict=True)])
    drawn = search.coupling(Reference(free), free).evaluate(draw(pilot.rng, laplace, 4 * _FEWEST**2))
    heights = np.maximum(drawn.log_likelihoods[0], floor)
    ratios = np.where(np.isfinite(drawn.log_prior), heights + drawn.log_prior - laplace.log_density(drawn.positions), np.nan)
    rows = np.flatnonzero(ratios < np.nanquantile(np.append(ratios, -np.inf), 0.75, method="higher") - 2 * np.log(_LARGEST_WEIGHT))
    share = np.log(len(rows) / len(ratios) / max(min(len(rows), most), 1) + 1e-300)
    return drawn.positions[rows[:most]], np.minimum(heights[rows[:most]] - floor - _NOTHING, 0) + share


def _inputs_and_doubts(pilot: Pilot, training: Training, points: np.ndarray) -> tuple[np.ndarray | None, np.ndarray]:
    """The first site's inputs, if a point has one call of it. And a mask of the points near an edge."""
    emulator, doubtful = training.fitted, np.zeros(len(points), bool)
    calls = calls_by_point(pilot.target.through(pilot.target.dispatcher, emulator.start), emulator.start, points, emulator.predicting())
    for site in emulator.sites:
        if site.boundary and site.name in calls:
            margins = site.boundary.margins(np.concatenate(calls[site.name]))
            doubtful |= (margins < site.boundary.sure).reshape(len(points), -1).any(axis=1)
    first = calls.get(emulator.sites[0].name)
    return first[:, 0] if first is not None and first.shape[1] == 1 else None, doubtful
