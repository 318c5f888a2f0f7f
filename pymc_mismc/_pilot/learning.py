"""One step of learning a costly solver, and the findings that a good enough emulator gives."""

import math
from dataclasses import replace

import numpy as np

from pymc_mismc._core.lattice import step
from pymc_mismc._emulation.delayed_acceptance import DelayedAcceptance
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.fitting import most_knots
from pymc_mismc._emulation.reuse import data_digest
from pymc_mismc._pilot.chains import accept, propose, with_search
from pymc_mismc._pilot.corrected_levels import SURVEYED, surveyed
from pymc_mismc._pilot.fit import refitted
from pymc_mismc._pilot.freezing import frozen, on_mesh, searched_findings
from pymc_mismc._pilot.levels import Survey
from pymc_mismc._pilot.state import Convergence, Pilot, Training, Trial
from pymc_mismc._pilot.trial import run_trial, worst_squares
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.settings import DEFAULT_RELATIVE_ERROR, SETTLED, SETTLING_CALLS, Goal, wanted_errors
from pymc_mismc._search.check import flaw_of
from pymc_mismc._search.climb import weigh
from pymc_mismc._search.cover import blend_of
from pymc_mismc._search.curvature import with_tails
from pymc_mismc._search.posterior import CAREFUL, MIXTURES_UP_TO, Posterior, bridge, explore, settle
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.proposal import Proposal
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Screen

# Learning pays while a round would cost more than this share of all work so far. That is the best
# trade if the variance of the emulator's miss falls as the power 1 / 0.7 of its solves.
ROUND_SHARE = 0.7
# It ends at this share of a budget. The rest corrects the emulator, and gives the errors.
_BUDGET_SHARE = 0.55
# In nats. With a larger miss, real solves cannot correct the emulator by weights alone.
_LARGEST_MISS = 1.2
# Nor can they if it lacks more than this share of the posterior.
_OVERLOOKED = 0.01
# The solves that a bridge on the solver itself takes at least. A smaller budget keeps a poor emulator.
_BRIDGE_SOLVES = 8000
# The emulated level draws so many particles for each real one, for each unit of its roughness.
_SCREENED = 4
# An emulator with more coefficients than this is slow, and is searched with less effort.
_QUICK_TERMS = 30_000


def learn(pilot: Pilot, training: Training) -> tuple[Training, Findings | None]:
    """Move the chains, solve a batch of their proposals, and fit again.

    An emulator that did well is first searched in full, and frozen if it does well on that too.
    """
    emulator, posterior = training.fitted, None
    if training.ready or is_exhausted(pilot, training):
        known = [with_tails(None, peak.mode) for peak in training.peaks[:8]]
        starts = [*(peak.mode.mean for peak in training.peaks[:8]), *(c.positions[0] for c in training.chains)]
        posterior = search_emulator(pilot, emulator, known, np.array(starts), training.proposal)
        if not posterior:
            # It fails everywhere, as when each index has ops of its own.
            return training, searched_findings(pilot)
    if posterior:
        training = with_search(pilot, training, posterior.run)
    pilot.announce("training the emulator")
    proposals = [propose(pilot, training, chains) for chains in training.chains]
    trial, solves, mended = run_trial(pilot, training, proposals)
    spent, needed = work_so_far(pilot, training), round_work(pilot, training, trial)
    training = replace(
        training,
        table=(*training.table, *solves),
        trial=trial,
        ready=needed < ROUND_SHARE * spent * (1 + training.ready) and not _flaw(trial),
        retries=training.retries or (mended and pilot.goal.max_work is None),
        history=(*training.history, (spent, needed)),
    )
    if posterior and (training.ready or is_exhausted(pilot, training)):
        return training, _findings(pilot, training, posterior, trial)
    points = proposals[0].after.positions
    training = refitted(pilot, _with_better_levels(pilot, training, trial, points), points)
    return replace(training, chains=tuple(accept(pilot, training, own) for own in proposals)), None


def work_so_far(pilot: Pilot, training: Training) -> float:
    return pilot.budget.work * training.share_of(pilot.budget) + training.archived * pilot.target.lattice.solve_cost(training.start) / training.ops.calls


def is_exhausted(pilot: Pilot, training: Training) -> bool:
    """Whether the budget, or the size of a fit, leaves no room to learn."""
    solves = sum(len(own.failed) for own in training.table if own.index == training.start)
    solves = (solves - training.archived) / len(training.fitted.sites)
    full = solves > 2 * most_knots(training.ops.inputs + 1)
    return full or pilot.budget.used > _BUDGET_SHARE


def round_work(pilot: Pilot, training: Training, trial: Trial) -> float:
    """What the best allocation would cost, if the emulated level takes a third of the variance."""
    work, budget = 1.5 * _root_work(pilot, training, trial).sum() ** 2, pilot.budget
    until_settled = (SETTLING_CALLS / budget.subjects - budget.solves) * budget.work / budget.solves
    return min(work, max(work / SETTLED**2, until_settled)) if pilot.goal == Goal() else work


def _root_work(pilot: Pilot, training: Training, trial: Trial) -> np.ndarray:
    costs = [pilot.target.lattice.increment_cost(i, training.start) for i in trial.forecast.indices]
    return np.sqrt(worst_squares(pilot, trial) * costs)


def _with_better_levels(pilot: Pilot, training: Training, trial: Trial, points: np.ndarray) -> Training:
    """Survey again if the finer levels cost most: the unfitted one, or all though learning goes on."""
    roots, (*_, (spent, needed)) = _root_work(pilot, training, trial), training.history
    if training.ready or not pilot.corrects or roots[0] > roots[1:].sum():
        return training
    row, unfitted = roots.argmax(), [step(training.start, d, n + 1) for d, n in enumerate(training.depths)]
    deeper = trial.forecast.indices[row] in unfitted and roots[row] > 3 * roots[row - 1]
    earlier = [work for then, work in training.history if then < spent / 2]
    stalled = len(earlier) > 1 and min(needed, training.history[-2][1]) > min(earlier) / 2
    higher, squares = pilot.target.lattice.refine(training.start), worst_squares(pilot, trial)
    # A solver whose own level fits well is smooth, and only its steps are hard to learn.
    if stalled and not deeper and squares[0] < squares.max() / 100 and pilot.may_start_at(higher) and not pilot.target.grows(training.start):
        return replace(training, start=higher, trial=None, history=())
    with pilot.budget.optional(0.2):
        if stalled or (deeper and pilot.can_solve(pilot.target.lattice.refine(trial.forecast.indices[row]), training.start)):
            return surveyed(pilot, training, points[: SURVEYED * (1 + stalled)], max(training.depths) + bool(deeper), stalled and not deeper)
    return training


def search_emulator(pilot: Pilot, emulator: Emulator, known: list[Proposal], starts: np.ndarray, earlier: Proposal | None = None) -> Posterior | None:
    """Where a search is slow, the proposal of an `earlier` one is kept if it still passes its check."""
    pilot.announce("searching the emulator's posterior")
    search = pilot.search(emulator.wrap(pilot.target), starts)
    search = replace(search, effort=_effort(emulator))
    slow = search.effort < 1 or starts.shape[1] > MIXTURES_UP_TO
    if earlier and slow and (found := explore(search, emulator.index, [earlier, *known], thorough=False)):
        run = bridge(search, blend_of(found.candidates, earlier), (emulator.index,), CAREFUL)
        if run and not flaw_of(search, run, found.bound):
            return Posterior(run, found.bound, "")
    found = explore(search, emulator.index, known + [earlier] if earlier else known)
    run = found and bridge(search, blend_of(found.candidates), (emulator.index,))
    return settle(search, found, run) if found and run else None


def _effort(emulator: Emulator) -> float:
    return float(np.clip(_QUICK_TERMS / (1 + sum(site.base.size for site in emulator.sites)), 1 / 8, 1))


def _flaw(trial: Trial) -> str:
    """Why real solves could not be trusted to correct the emulator by weights alone, if so."""
    if trial.miss > _LARGEST_MISS:
        return f"the emulator misses the log-likelihood by about {trial.miss:.2g}"
    return "real solves show mass where the emulator has none" * bool(trial.overlooked > _OVERLOOKED)


def _findings(pilot: Pilot, training: Training, posterior: Posterior, trial: Trial) -> Findings:
    emulator, start = replace(training.fitted, retries=training.retries), training.start
    emulator = replace(emulator, data_digest=data_digest(emulator, pilot.target, training.chains[0].positions[0]))
    text, findings = f"misses the log-likelihood by about {trial.miss:.1g}", None
    if (flaw := _flaw(trial)) and pilot.affordable(start) > _BRIDGE_SOLVES:
        findings = _bridged(pilot, training, replace(emulator, free=False))
        text = f"a corrected mesh is the base, since {flaw}" if findings else text
    posterior = replace(posterior, flaw=flaw or posterior.flaw)
    findings = findings or on_emulator(pilot, emulator, posterior, trial, training.convergence)
    shared = {"archived": training.archived, "seed_offset": pilot.holdings.size, "subjects": training.ops.calls}
    return replace(findings, emulation=text, diagnostics=training.doubts + findings.diagnostics, **shared)


def on_emulator(pilot: Pilot, emulator: Emulator, posterior: Posterior, trial: Trial, rates: Convergence) -> Findings:
    """The emulator is the base level, and screens the particles of the real ones."""
    run, real, spread = posterior.run, trial.forecast, math.ceil(1 + posterior.run.roughness)
    # Sobol points make the base so precise that the errors would rest on a few real solves.
    wanted = wanted_errors(pilot.goal, pilot.target.quantities, trial.scales) / trial.scales
    tight = min(wanted.min(), (pilot.goal.particles or 1) ** -0.5) < DEFAULT_RELATIVE_ERROR / 8
    sobol = bool(tight and not run.path.moves and run.population.particles.positions.shape[1] <= MIXTURES_UP_TO)
    # A path with moves needs fewer draws, as it has resampled already.
    screen = Screen(emulator, run.log_z, 2 if run.path.moves else _SCREENED * min(spread, 8), 8 * spread)
    path = replace(run.path, screen=screen, reference=replace(run.path.reference, sobol=sobol))
    evidence = np.eye(1, len(trial.scales))
    base = finite((trial.scales**2 - evidence) / run.efficiency + run.roughness * evidence)
    means, variances = np.vstack([real.means, evidence]), np.vstack([real.variances, base])
    forecast = replace(real, indices=(*real.indices, emulator.index), means=means, variances=variances)
    found = frozen(pilot, posterior, path, forecast, rates, trial.centre, trial.scales)
    return replace(found, effort=_effort(emulator) ** 0.5)


def _bridged(pilot: Pilot, training: Training, emulator: Emulator) -> Findings | None:
    """Delayed acceptance takes the particles from a poor emulator's posterior to the solver's."""
    pilot.announce("bridging from the emulator to the solver")
    pilot, start = replace(pilot, target=emulator.wrap(pilot.target)), emulator.start
    surface = Surface(search := pilot.search(pilot.target), start)
    with pilot.budget.optional(0.4):
        peaks = [weigh(surface, with_tails(None, peak.mode)) for peak in training.peaks[:8]]
        proposal = blend_of(peaks, training.proposal)
        if run := bridge(search, proposal, (start,), CAREFUL, [DelayedAcceptance()]):
            posterior = Posterior(run, -math.inf, flaw_of(search, run, max(peak.bound for peak in peaks)))
            survey = Survey(pilot, search, Reference(start), start, run.subsample(pilot.rng, 16).positions)
            return on_mesh(pilot, posterior, replace(run.path, corrections=emulator), survey, training.convergence)
    return None
