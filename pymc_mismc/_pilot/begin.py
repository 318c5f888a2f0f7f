"""The loop's first solves: an archive's, a batch from the prior, climbs, and a survey."""

import math
from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from pymc_mismc._core.diagnostic import diagnostic
from pymc_mismc._core.dispatch import Rows
from pymc_mismc._core.errors import LimitError, SearchWarning
from pymc_mismc._core.lattice import Index, ranked_indices
from pymc_mismc._core.studies import IN_STUDY
from pymc_mismc._emulation.delayed_acceptance import DelayedAcceptance
from pymc_mismc._emulation.fitting import MOST_KNOTS
from pymc_mismc._emulation.focus import focus_on, needs_logs
from pymc_mismc._emulation.sites import Answer, Call, Ops, answered, calls_by_point, is_emulated
from pymc_mismc._emulation.table import Solves, Table, replaying
from pymc_mismc._pilot.climbs import FIRST_BATCH, Climbs
from pymc_mismc._pilot.fit import SURVEYED, refitted, surveyed
from pymc_mismc._pilot.levels import STEPS, lifting_level
from pymc_mismc._pilot.state import DEAREST_LOOK, MOST_PEAKS, Chains, Convergence, Pilot, Training
from pymc_mismc._planning.rounds import CHAINS
from pymc_mismc._search.climb import given_starts, peaks_in, shrunk_draws, swarm, weigh
from pymc_mismc._search.peaks import Peak, is_relevant, with_lesser
from pymc_mismc._smc.coupling import solved

# Where hardly any point works, so many are tried.
_MOST_FIRST_BATCHES = 7
# Climbs end once this share of them has reached the best peak.
_AGREEMENT = 0.8
# Or else after so many climbs,
_MANY_CLIMBS = 16
# of which so many have reached it.
_CONFIRMATIONS = 3
# No further wave begins after this share of a budget, and the fit's wave takes at most as much.
_CLIMBING_SHARE = 0.25
# Chains have the powers 1 / (1 + this / sqrt(dimension)): for the posterior, its tails, and beyond.
_REACHES = (0.0, 4.0, 22.0)
# With a first batch of archived solves, and so many for each input, a fit alone starts the climbs.
_STOCK_PER_INPUT = 6
# Runs made elsewhere raise the start up to this cost. Above it, beginning afresh is less work.
_DEAREST_ADDED = 4.0


def can_emulate(pilot: Pilot) -> bool:
    """Not with the paper's settings, nor where an emulator could not spare the solves."""
    target, tuning, scheme = pilot.target, pilot.tuning, pilot.scheme
    papers = tuning.from_prior or tuning.by_hand or scheme.allocation == "iid"
    papers |= scheme.index_probabilities == "rates" or IN_STUDY.get()
    others = any(box.per_particle and any(box.batched) and not box.emulate for box in target.boxes)
    return not papers and not others and any(map(is_emulated, target.boxes))


def first_training(pilot: Pilot, inherited: Table) -> Training | None:
    """None if nothing can be fitted, as where no point works."""
    start, table = _archived_solves(pilot, pilot.tuning.start or pilot.target.lattice.coarsest)
    archived = sum(len(solves.failed) for solves in table)
    training = begun_at(pilot, start, [*table, *inherited], None)
    return training and replace(training, archived=archived)


def begun_at(pilot: Pilot, start: Index, table: list, lower: Training | None) -> Training | None:
    """At this start or a higher one. The peaks of any `lower` one are climbed again."""
    while True:
        ops = _ops(pilot, start, Call.fail, pilot.target.draw_prior(pilot.rng, start, FIRST_BATCH))
        if ops is None or ops.inputs > MOST_KNOTS / 2:
            return None
        pilot.budget.subjects = ops.calls
        if not pilot.tally.calls and pilot.affordable(start) < (least := 4 * ops.inputs + 50):
            raise LimitError(
                f"The budget is too small for any answer: this model needs {1.25 * least:,.0f} "
                "solves or more. Raise `max_work` or `max_seconds`, or fix some variables."
            )
        higher, training = _at_start(Climbs(pilot, start, ops, table), lower)
        if higher == start:
            return training and refitted(pilot, training)
        table = list(training.table) if training else table
        if pilot.target.grows(start, higher):
            table, training = [], None
        start, lower = higher, training


def _at_start(climbs: Climbs, lower: Training | None) -> tuple[Index, Training | None]:
    """With a higher start, if this one is too coarse."""
    pilot, target, start, ops = climbs.pilot, climbs.pilot.target, climbs.start, climbs.ops
    held = sum(len(solves.failed) for solves in climbs.table if solves.index == start) / ops.calls
    stock = held >= FIRST_BATCH + _STOCK_PER_INPUT * ops.inputs
    earlier = lower.best_peaks if lower else ()
    points, solves, heights = _first_batch(climbs, earlier, stock)
    alive = np.isfinite(heights)
    # The first solves tell a fit which outputs are absurd, so they must be the prior's.
    climbs.table.sort(key=lambda own: not (earlier or any(own is new for new in solves)))
    if not earlier and not (stock and alive.all()):
        lifted = lifting_level(pilot, climbs.search, points, heights)
        lifted = lifted if alive.any() or lifted != start else target.lattice.refine(start)
        if lifted != start and not target.grows(start):
            # An emulator of a start that has to stay would hide what finer levels show.
            may = pilot.may_start_at(lifted) and pilot.can_solve(lifted, target.lattice.coarsest)
            return lifted if may else start, None
    if not alive.any():
        return start, None
    replay = replaying(solves, start)
    best = points[np.argsort(-heights)[: min(alive.sum(), _MANY_CLIMBS)]]
    ops = _ops(pilot, start, replay, np.vstack([best[:1], points])) or ops
    logs = filter(partial(needs_logs, target, replay, start, best), sorted({s.op for s in solves}))
    climbs.ops = ops = replace(ops, positive=tuple(logs))
    foci, depths = focus_on(target, replay, start, best, ops), (0,) * len(start)
    rates = replace(lower.convergence, deepest=None) if lower else Convergence()
    training = Training(start, depths, tuple(climbs.table), ops, foci, rates, target.quantities)
    if stock and not earlier:
        _climb_by_the_fit(climbs, training, best)
    if not climbs.peaks:
        training = replace(training, doubts=_climb(climbs, points, solves, earlier))
        if not earlier and not ops.nested:
            _climb_by_the_fit(climbs, training, best)
    peaks = tuple(with_lesser(climbs.peaks, lower.peaks if lower else (), len(earlier)))
    training = replace(training, table=(*climbs.table,), slopes=climbs.slopes, peaks=peaks)
    return (training := _around_peaks(pilot, replace(training, ready=stock))).start, training


def _first_batch(climbs: Climbs, peaks: tuple[Peak, ...], stock: bool) -> tuple:
    """Earlier peaks or `initvals` first, then draws from the prior. More while hardly any work.

    Returns the points, their solves, and their log posteriors.
    """
    pilot, start, search, solves = climbs.pilot, climbs.start, climbs.search, list[Solves]()
    pilot.announce("solving at draws from the prior")
    size = FIRST_BATCH / climbs.ops.calls**0.5 / (2 if stock or peaks or pilot.initvals else 1)
    size = math.ceil(min(size, pilot.affordable(start) / 8))
    new = np.array([p.mode.mean for p in peaks]) if peaks else given_starts(search, pilot.initvals)
    points = new[:0]
    for _ in range(_MOST_FIRST_BATCHES):
        drawn = search.draw_prior(max(size - len(new), 4))
        drawn[::4] = shrunk_draws(search, drawn[::4])
        new = np.vstack([new, drawn])
        new = new[np.isfinite(pilot.target.log_prior(start, new))]
        points, solves, new = np.vstack([points, new]), solves + climbs.solve(new), new[:0]
        heights = climbs.free(replaying(solves, start)).log_posteriors(points)
        if np.isfinite(heights).sum() >= min(4, size) or pilot.affordable(start) < 4 * size:
            break
    return points, solves, heights


def _ops(pilot: Pilot, start: Index, answer: Answer, points: np.ndarray) -> Ops | None:
    """From the ops' inputs at some points, and as each coordinate of the first changes."""
    target, size = pilot.target, points.shape[1]
    points = points[np.isfinite(target.log_prior(start, points))]
    if not len(points) or size > MOST_KNOTS:
        return None
    changed = np.vstack([np.where(np.eye(size), f(points, 0), points[0]) for f in (np.min, np.max)])
    possible = np.isfinite(target.log_prior(start, changed))
    every = np.vstack([np.where(possible[:, None], changed, points[0]), points])
    idle, conditions, calls, inputs = possible.copy(), {}, 1, 0
    for op, rows in calls_by_point(target, start, every, answer).items():
        same = np.isclose(rows, rows[2 * size], 1e-12, 0, equal_nan=True)
        idle &= same[: 2 * size].all(axis=(1, 2))
        fixed = same.all(axis=(0, 1))
        if (own := fixed & (np.ptp(rows[0], axis=0) > 0)).any():
            conditions[op] = own
        calls, inputs = max(calls, rows.shape[1]), max(inputs, int(np.sum(~fixed)))
    idle = idle.reshape(2, size).all(axis=0) & bool(inputs)
    return Ops(conditions, (), idle, calls, min(inputs or size, int(np.sum(~idle))))


def _climb(climbs: Climbs, points: np.ndarray, solves: list[Solves], earlier: tuple) -> tuple:
    """In waves, until the best peak is confirmed. One is enough from `initvals` or from peaks.

    Returns any doubt about that.
    """
    pilot, ops = climbs.pilot, climbs.ops
    pilot.announce("climbing to the posterior")
    given, (points, heights) = len(earlier or pilot.initvals), climbs.profile(points, solves, 8)
    counts = np.array([*(peak.climbs for peak in earlier), *[1] * len(points)])
    order = np.argsort(-np.where(np.arange(len(points)) < given, np.inf, heights), kind="stable")
    order = order[np.isfinite(heights[order])]
    # Four climbs would all miss one of two like basins in one run of eight.
    size = FIRST_BATCH // (1 + bool(given)) // ops.calls // (ops.inputs + 1)
    size = len(earlier) or max(int(np.clip(size, 2 - ops.nested, MOST_PEAKS)), given)
    for begin in range(0, len(order), size):
        climbs.climb(
            points[rows := order[begin : begin + size]], heights[rows], solves, counts[rows]
        )
        reached = climbs.confirmations
        # Where climbs often end elsewhere, one more basin may well be the best.
        agreed = reached >= _AGREEMENT * len(climbs.ends) or begin + size >= _MANY_CLIMBS
        confirmed, flat = agreed and reached >= min(_CONFIRMATIONS, size), begin and not climbs.ends
        if given or ops.nested or confirmed or flat or pilot.budget.used > _CLIMBING_SHARE:
            return ()
    message = (
        f"Only one of {len(order)} climbs reached the best fit, so a better one may be "
        "missing. Give `initvals` near the best fit that you know, or narrow the priors."
    )
    return (diagnostic(SearchWarning, message),) * bool(reached == 1)


def _climb_by_the_fit(climbs: Climbs, training: Training, starts: np.ndarray) -> None:
    """From the highest other peaks of a fit to the solves so far.

    Far from the solves its heights mean little, but its peaks lie in the solver's basins. So a few
    short climbs from there find what many from the prior may all miss.
    """
    pilot, training = climbs.pilot, replace(training, table=(*climbs.table,), slopes=climbs.slopes)
    known = [own for own in climbs.peaks if is_relevant(own.height, climbs.best, 0)]
    with pilot.budget.optional(_CLIMBING_SHARE):
        search = pilot.emulated(refitted(pilot, training).emulator)
        swarm(search, starts, found := [weigh(search, own.mode, own) for own in known])
        others = sorted(found[len(known) :], key=lambda own: -own.log_posteriors.max())
        if len(points := np.array([own.mode.mean for own in peaks_in(others)[: MOST_PEAKS // 2]])):
            points, heights = climbs.profile(points, solves := climbs.solve(points))
            climbs.climb(points, heights, solves)


def _around_peaks(pilot: Pilot, training: Training) -> Training:
    """Start the chains, and solve near the best peak for the levels and the first focus."""
    target, start, mode = pilot.target, training.start, training.peaks[0].mode
    most = SURVEYED * (1 + target.grows(start)) // training.ops.calls
    count = int(max(min(pilot.affordable(start) / 100, most), 3))
    # Laplace's Gaussian leaves a curved ridge, and so is drawn in.
    normals = 0.5 * pilot.rng.standard_normal((count - 1, mode.dimension))
    points = np.vstack([mode.mean, mode.transform(normals)])
    # Of the steps that give a rate, the last is not fitted, and so is left as a test.
    if (training := surveyed(pilot, training, points, STEPS - 1, rough=False)).start != start:
        return training
    foci = focus_on(target, replaying(training.table, start), start, points, training.ops)
    means = np.resize([peak.mode.mean for peak in training.best_peaks], (CHAINS, mode.dimension))
    powers = 1 / (1 + np.divide(_REACHES, math.sqrt(mode.dimension)))
    chains = tuple(Chains(float(power), means, DelayedAcceptance()) for power in powers)
    solves, work = pilot.budget.solves, pilot.budget.work
    return replace(training, foci=foci, chains=chains, climbed=solves, climbed_work=work)


def _archived_solves(pilot: Pilot, start: Index) -> tuple[Index, list[Solves]]:
    """With the start at which the archive has most.

    An op may get any function of the index. So the model is run without solves at each of its
    indices, to see what it would pass to each op.
    """
    target, table, counts = pilot.target, list[Solves](), Counter({start: 0})
    unseen = {series.kind.index for own in pilot.holdings.series.values() for series in own}
    lattice = target.lattice

    def look_up(call: Call) -> Rows:
        # Chained ops are fitted to the particles' positions, which an archive does not know.
        for series in [] if call.box.link else pilot.holdings.matching(call.box, call.arguments):
            arrays = series.inputs, series.outputs, series.failed
            table.append(Solves(call.op, index, *arrays, series.kind.output_shapes))
            unseen.discard(series.kind.index)
            if not series.kind.added or lattice.solve_cost(index) <= _DEAREST_ADDED:
                counts[index] += len(series.failed) * (index == start or pilot.may_start_at(index))
        # Any outputs will do, for the model to go on to its other ops.
        worked = [own.take(own.failed.argmin()[None]) for own in table if not own.failed.all()]
        return replaying(worked, index)(call)

    def allowed(index: Index) -> bool:
        return lattice.allows(index) and lattice.solve_cost(index) <= 4 * DEAREST_LOOK

    for index in ranked_indices(lattice.coarsest, lattice.cost_rate, allowed):
        if unseen:
            solved(answered(target, look_up), index, target.draw_prior(pilot.rng, index, 8))
    return counts.most_common(1)[0][0], table
