"""One batch: where its solves go, and what they show of an emulator that has not seen them.

Half of it are plain draws from the emulator's posterior, which test the fit. The others lie where
the fit knows least, among the proposals at each power, a search's tails, and the points just
beyond where the solver is thought to fail. Finer levels solve the first of them too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index, at_most, crossings, step
from pymc_mismc._emulation.focus import centre_and_scales
from pymc_mismc._emulation.kriging import Variance
from pymc_mismc._emulation.sites import answered, calls_by_point
from pymc_mismc._emulation.table import Solves, replaying
from pymc_mismc._pilot.chains import Proposals, density_of, distances, propose
from pymc_mismc._pilot.levels import STEPS
from pymc_mismc._pilot.state import FEWEST_SOLVES, Pilot, Training, Trial
from pymc_mismc._planning.findings import Forecast, remainder_margin
from pymc_mismc._smc.coupling import Tally, finite, solved
from pymc_mismc._smc.sampler import Screen

# A point in a tail counts as this share of a chain. More learns the tails better, for more solves.
_TAIL_WEIGHT = 0.25
# In nats. A tail that a later fit puts further below the typical log-likelihood loses its weight.
_REFUTED = 20.0
# So many copies of the chains look for an edge. More place it closer, and take the library's time.
_EDGE_COPIES = 4
# A round's real increments are noisier than a trial's, by their unscreened share.
_ROUND_NOISE = 1.5
# A batch is this share of the solves that have taught the fit, so that fits grow as their log.
_GROWTH = 0.3
# It takes at most this share of what is left of a budget.
_BUDGET_SHARE = 0.2
# In nats. A log-likelihood that is further below the typical one counts as this far.
_NOTHING = 1000.0
# In nats. An emulator that lies so far below a solve has no mass there.
_OVERLOOKING = math.log(20.0)


@dataclass(frozen=True)
class Design:
    """Each point that is not `plain` stands for its weight's share of half a chain's mass.

    Emulated log-likelihoods below the `floor` count as that.
    """

    points: np.ndarray
    log_weights: np.ndarray
    plain: np.ndarray
    floor: float


def batch_counts(pilot: Pilot, training: Training) -> dict[Index, int]:
    """How many of the points each index solves, the start first. Their sum fills the workers."""
    lattice, start, ready = pilot.target.lattice, training.start, training.ready
    indices = _tried_indices(pilot, training)
    costs = np.array([lattice.solve_cost(index) for index in indices]) / lattice.solve_cost(start)
    squares = 4.0 ** (sum(start) - np.sum(indices, axis=1))
    if trial := training.trial:
        squares = trial.forecast.variance_matrix(indices) @ trial.worst_squares(pilot) + 1e-300
    shares = np.append(1.0, np.minimum(np.sqrt(squares / costs / squares[0]), 0.5)[1:])
    # An emulator that is about to be frozen learns nothing from its batch.
    grown = (
        _GROWTH * training.invested_solves(pilot.budget, lattice.solve_cost(start)) / (1 + ready)
    )
    unit = math.ceil(pilot.tuning.batch_size / training.ops.calls)
    # A batch can span the directions in which a fit bends, which may be few of its inputs.
    bent = max((site.features.metric.shape[1] for site in training.emulator.sites), default=0)
    size = unit * max(round(max(grown, bent, 1.5 * FEWEST_SOLVES) / unit), 1)
    affordable = _BUDGET_SHARE * pilot.affordable(start)
    count = min(size / shares.sum(), affordable / (shares @ costs))
    # Every level is tried before a round, and the cheap ones in every batch.
    least = (2 + ready) * (ready | (costs <= count))
    least = np.minimum(least, np.ceil(affordable / 4 / costs.sum()))
    wanted = np.maximum(np.round(count * shares), least).astype(int).tolist()
    counts = dict(zip(indices, wanted, strict=True))
    for index in sorted(indices, key=sum, reverse=True):
        counts |= {c: max(counts[c], counts[index]) for c in lattice.corners(index, start)[0]}
    finer = list(counts.values())[1:]
    filled = sum(finer) + max(counts[start] / 2, FEWEST_SOLVES)
    filled = max(size, unit * math.ceil(filled / unit))
    counts[start] = max(int(min(filled - sum(finer), affordable)), *finer, FEWEST_SOLVES // 2)
    return {index: count for index, count in counts.items() if count}


def _tried_indices(pilot: Pilot, training: Training) -> list[Index]:
    """The start, the fitted steps and one more along each axis, and the first mixed steps."""
    start, depths, last = training.start, training.depths, training.emulator.last_index
    finer = [step(start, d, n) for d, depth in enumerate(depths) for n in range(1, depth + 2)]
    for corner in crossings(start):
        onward = [step(corner, d) for d, n in enumerate(depths) if n and corner[d] > start[d]]
        # The fit takes the next step of the diagonal for a product, and only a solve can tell.
        finer += [corner, *onward, tuple(2 * a - b for a, b in zip(corner, start, strict=True))]
    kept = [start, *(i for i in finer if pilot.can_solve(i, start) and at_most(i, last or i))]
    return [i for i in kept if set(pilot.target.lattice.corners(i, start)[0]) <= set(kept)]


def design(pilot: Pilot, training: Training, proposals: Sequence[Proposals], count: int) -> Design:
    heights = np.maximum([own.after.log_likelihoods[0] for own in proposals], -1e100)
    size, typical = len(heights[0]), np.median(heights[0])
    groups = [own.after.positions for own in proposals]
    ratios = heights + [own.after.log_prior / 2 for own in proposals]
    logs = [*(ratios - np.median(ratios[0])) * [[1 - own.chains.power] for own in proposals]]
    if (tails := training.tails) is not None:
        # A tail that some hundreds of solves have not taught counts only by its part in an sd.
        early = training.taught(pilot.budget) < 4 * size
        shares = np.log(np.where(early, _TAIL_WEIGHT, 2 / (1 + distances(tails, groups[0]) ** 2)))
        # A later fit may have taken all their mass away.
        now = density_of(pilot, training, 1.0).evaluate(tails).log_likelihoods[0] - typical
        groups, logs = [*groups, tails], [*logs, shares + (now + _REFUTED).clip(-_NOTHING, 0)]
    if failing := len(beyond := _beyond_the_edge(pilot, training)):
        # Ranks that are even in logs bracket the edge at any distance. A last test stays near it.
        ranks = np.geomspace(1, 1 + failing ** (0.5 if training.ready else 1), size, False, int) - 1
        # One that works stands for those that are not tried.
        weight = math.log(failing / _EDGE_COPIES) - _NOTHING
        groups, logs = [*groups, beyond[ranks]], [*logs, np.full(size, weight)]
    plain = min(math.ceil(count / 2), size // 2)
    chosen = _chosen(pilot, training, groups, plain, count)
    points = np.concatenate(groups)[chosen]
    log_weights = np.nan_to_num(np.clip(np.concatenate(logs)[chosen], -_NOTHING, 0))
    # Finer levels solve the first points: by turns a plain one, and one that counts most in an sd.
    parts = (log_weights + 2 * np.log1p(distances(points, groups[0])))[plain:]
    # An edge may be the coarse levels' alone, so they try a point beyond it too.
    parts[np.argmax(chosen[plain:] // size == len(groups) - 1)] += 2 * _NOTHING * bool(failing)
    order = np.argsort(np.r_[:plain, np.argsort(np.argsort(-parts))], kind="stable")
    return Design(points[order], log_weights[order], order < plain, typical - _NOTHING)


def _chosen(
    pilot: Pilot, training: Training, groups: Sequence[np.ndarray], plain: int, count: int
) -> np.ndarray:
    """Rows of all groups. After the plain ones, each group in turn gives its least known."""
    candidates, size = np.concatenate(groups), len(groups[0])
    inputs, margins = inputs_and_margins(pilot, training, candidates)
    variance = None if inputs is None else Variance(training.emulator.sites[0].features, inputs)
    luck, owners = pilot.rng.random(len(candidates)), np.arange(len(candidates)) // size
    chosen, left = pilot.rng.permutation(size)[:plain].tolist(), np.ones(len(candidates), bool)
    for number in range(min(count, len(candidates) - size)):
        if number >= plain:
            # The kriging variance knows nothing of an edge.
            scores = 2 + np.where(margins < 0, 1 + luck, variance.left if variance else luck)
            chosen.append(np.where(left & (owners == -number % len(groups)), scores, left).argmax())
        left &= (candidates != candidates[chosen[number]]).any(axis=1)
        if variance:
            variance.choose(chosen[number])
    return np.array(chosen)


def _beyond_the_edge(pilot: Pilot, training: Training) -> np.ndarray:
    """Where chains would go if the solver never failed, and it is thought to: the nearest first."""
    emulator, chains = training.emulator, training.chains[0]
    if not any(site.boundary for site in emulator.sites):
        return chains.positions[:0]
    sites = tuple(replace(site, boundary=None) for site in emulator.sites)
    unbounded = replace(training, emulator=replace(emulator, sites=sites))
    many = replace(chains, positions=np.tile(chains.positions, (_EDGE_COPIES, 1)))
    points = propose(pilot, unbounded, many).after.positions
    points = points[np.isinf(density_of(pilot, training, 1.0).evaluate(points).log_likelihoods[0])]
    margins = inputs_and_margins(pilot, training, points)[1] if len(points) else np.empty(0)
    return points[np.argsort(-margins)]


def inputs_and_margins(pilot: Pilot, training: Training, points: np.ndarray) -> tuple:
    """The first site's inputs, if a point calls it once. And each point's margin from any edge."""
    emulator, least = training.emulator, np.full(len(points), np.inf)
    view = pilot.target.through(pilot.target.dispatcher, emulator.start)
    calls = calls_by_point(view, emulator.start, points, emulator.predicting())
    for site in emulator.sites:
        if site.boundary and site.name in calls:
            margins = site.boundary.margins(np.concatenate(calls[site.name]))
            least = np.fmin(least, margins.reshape(len(points), -1).min(1) - site.boundary.sure)
    first = calls.get(emulator.sites[0].name) if emulator.sites else None
    return first[:, 0] if first is not None and first.shape[1] == 1 else None, least


def run_trial(pilot: Pilot, training: Training, proposals: Sequence[Proposals]) -> Training:
    """With the new solves and their trial. Failures that differ between levels are retried."""
    counts, table, start = batch_counts(pilot, training), list[Solves](), training.start
    batch = design(pilot, training, proposals, counts[start])
    target, points = pilot.budget.gate(training.emulator.wrap(pilot.target, table)), batch.points
    if target.grows(start, top := tuple(map(max, zip(*counts, strict=True)))):
        points = target.draw_prior(pilot.rng, top, len(points), (start, points))

    def solve(index: Index) -> tuple[np.ndarray, Tally]:
        own, tally = target.restrict(points[: counts[index]], top, index), Tally()
        return solved(target, index, own, tally), tally

    rows, tallies = zip(*target.dispatcher.each(solve, list(counts)), strict=True)
    for tally in tallies:
        pilot.tally.add(tally)
    failed = [np.isinf(own[:, 0]) for own in rows]
    mended = any(np.any(own != failed[0][: len(own)]) for own in failed)
    real, posterior = dict(zip(counts, rows, strict=True)), proposals[0].after.positions
    trial = _measured(pilot, training, batch, real, posterior)
    retries = min(training.retries + (mended and pilot.goal.max_work is None), STEPS)
    table.sort(key=lambda solves: solves.index)
    return replace(training, table=(*training.table, *table), trial=trial, retries=retries)


def _measured(
    pilot: Pilot, training: Training, batch: Design, real: dict, posterior: np.ndarray
) -> Trial:
    """As in a round, a point counts by the largest of its likelihoods, real or emulated.

    `real` has, by index, a row for each point: the log-likelihood, and then the quantities.
    """
    target, free = training.emulator.wrap(pilot.target), training.emulator.index
    every = {free: solved(target, free, batch.points), **real}
    values = finite(solved(target, free, posterior)[:, 1:])
    (centre, scales), guess = centre_and_scales(values), np.maximum(every[free][:, 0], batch.floor)
    means, squares, far, misses, overlooked = [], [], [], [], []
    for index, own in real.items():
        (found, signs), rows = target.lattice.corners(index, training.start), slice(len(own))
        gains = np.maximum([every[c][rows, 0] - guess[rows] for c in found], -1e100)
        columns = [np.insert(finite(every[c][rows, 1:] - centre), 0, 1.0, axis=1) for c in found]
        envelope, plain = np.maximum(gains.max(axis=0), 0), batch.plain[rows]
        samples = np.einsum("cn,cnq->nq", signs[:, None] * np.exp(gains - envelope), columns)
        weights = np.exp(np.minimum(batch.log_weights[rows] + envelope, _OVERLOOKING))
        weights /= np.where(plain, plain.sum(), 2 * len(posterior))
        means.append(weights * plain @ samples)
        squares.append(_ROUND_NOISE * weights @ samples**2)
        far.append(_ROUND_NOISE * weights * ~plain @ samples**2)
        overlooked.append(np.column_stack([weights, own[:, 0], batch.points[rows]]))
        misses.append(float(np.quantile(np.abs(signs @ gains)[plain], 0.68)))
    # As much mass as lies on the doubtful side of an edge may lie beyond it, where few draws go.
    doubtful, rates = inputs_and_margins(pilot, training, posterior)[1] < 0, training.convergence
    rare = doubtful @ np.insert(values - centre, 0, 1.0, axis=1) ** 2
    # A round may meet neither that nor a flaw in a tail, which this batch went looking for.
    rare = np.maximum(rare / len(values) / Screen.unscreened, finite(far[0]))
    squares[0] = np.maximum(squares[0], rare)
    moments = remainder_margin(rates.bias_rate) * finite(np.array(means)), finite(np.array(squares))
    forecast = Forecast(tuple(real), *moments, rates.variance_rate, rates.bias_rate, True, rare)
    best = max(real[training.start][:, 0].max(), training.trial.best if training.trial else -np.inf)
    shown = _shown(pilot, training, overlooked[0], batch.floor + _NOTHING)
    miss, step_miss = min(max(misses), 1e6), max(misses[1:], default=0.0)
    return Trial(forecast, centre, scales, miss, float(best), shown, step_miss)


def _shown(pilot: Pilot, training: Training, rows: np.ndarray, typical: float) -> np.ndarray:
    """Those of a batch's `rows` where the emulator has next to no mass, as a `Trial` holds them.

    Mass that the last trial showed must be there now, or a lucky batch would pass.
    """
    emulator, start = training.emulator, training.start
    if training.trial and training.trial.miss < 1 and len(old := training.trial.shown.copy()):
        # Its solves stand, but their corrections may have been far off.
        replay = answered(pilot.target, replaying(training.table, start), start)
        old[:, 1] = solved(emulator.wrap(replay), start, old[:, 2:])[:, 0]
        rows = np.vstack([rows, old])
    emulated = solved(emulator.wrap(pilot.target), emulator.index, rows[:, 2:])[:, 0]
    return rows[rows[:, 1] - _OVERLOOKING > emulated.clip(typical - 4 * _OVERLOOKING)]
