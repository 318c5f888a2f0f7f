"""The pipeline of both samplers: compile, pilot, run rounds of tasks, build the result."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_mismc._api.initvals import fitted_to
from pymc_mismc._api.models import make_target
from pymc_mismc._api.request import Request, identity
from pymc_mismc._api.result import make_result
from pymc_mismc._api.resuming import first_state
from pymc_mismc._api.runner import RoundRunner
from pymc_mismc._archive.holdings import Holdings
from pymc_mismc._core.diagnostic import Diagnostic, emit
from pymc_mismc._core.dispatch import EARLY_CALLS, Call
from pymc_mismc._core.target import Target
from pymc_mismc._execution.archive_check import check_archives
from pymc_mismc._execution.checkpoint import Checkpoint, NoCheckpoint
from pymc_mismc._execution.dispatcher import RunDispatcher
from pymc_mismc._execution.identity import POSTERIOR_POINTS
from pymc_mismc._execution.progress import Progress
from pymc_mismc._execution.resources import Resources
from pymc_mismc._isolation.parcels import thread_controller
from pymc_mismc._model.evaluation.pointwise import check_pointwise_densities
from pymc_mismc._model.extraction.labels import Labels, model_labels
from pymc_mismc._pilot.loop import calibrate, until_frozen
from pymc_mismc._pilot.state import Pilot, State
from pymc_mismc._planning.plan import Arguments, Plan, rate_diagnostics
from pymc_mismc._planning.rounds import CHAINS
from pymc_mismc._planning.settings import DEFAULT_LIMITS, Goal, wanted_errors
from pymc_mismc._planning.sizing import CHECK_SHARE, Sizer, too_small
from pymc_mismc._results.outcome import Outcome
from pymc_mismc._results.trust import judge_run
from pymc_mismc._search.budget import Budget
from pymc_mismc._search.context import is_costly
from pymc_mismc._smc.checks import RunCheck, check_points, drift
from pymc_mismc._smc.coupling import Coupling, Tally
from pymc_mismc._smc.increment import seeded

# A budget keeps this share for each kind of solve that no plan counts.
_SPARE_SHARE = 0.01
# And this many solves more.
_SPARE_SOLVES = 3
# The run's check makes so many moves. Fewer would show nothing, and more would add little.
_CHECK_MOVES = 5, 20
# A budget of time keeps this share for the check and the result.
_SPARE_TIME = 0.1


@contextmanager
def running(
    target: Target, resources: Resources, visible: bool, holdings: Holdings | None = None
) -> Iterator[tuple[RunDispatcher, Progress]]:
    # BLAS is limited here as in the workers, since its thread count can change last digits.
    with (
        thread_controller(len(sys.modules)).limit(limits=resources.blas_threads),
        Progress(visible) as progress,
        RunDispatcher(target, resources, progress, holdings) as dispatcher,
    ):
        yield dispatcher, progress


def run(request: Request) -> Any:
    began = time.perf_counter()
    target, early_calls = _compiled(request)
    holdings = Holdings(target.boxes, early_calls)
    wanted_errors(request.goal, target.quantities)
    request = replace(request, initvals=fitted_to(target, request.initvals))
    check_pointwise_densities(request.model, target, request.idata_kwargs)
    labels, store = model_labels(request.model), NoCheckpoint(request.entropy)
    if request.checkpoint is not None:
        settings = identity(request, target, labels)
        store = Checkpoint(request.checkpoint, target, settings, request.entropy, request.seeded)
    try:
        with (
            running(target, request.resources, request.progressbar, holdings) as (
                dispatcher,
                progress,
            ),
            store,
        ):
            dispatcher.journal = store.journal
            for box, _, rows in early_calls:
                dispatcher.count(box, rows)
            work = _usable_work(request, target, dispatcher)
            checks = _open_archives(target, holdings, store, progress, work)
            goal, budget = request.goal, _budget(request.goal, target, began, work - checks.work)
            request = replace(request, entropy=store.entropy)
            asked = goal, request.tuning, request.scheme, request.initvals, holdings
            pilot = Pilot(target, budget, seeded((store.entropy, 0)), *asked, progress.pilot_phase)
            runner = RoundRunner(request, pilot, store, dispatcher, progress)
            probed = request.checkpoint is not None
            sizer = Sizer(
                target,
                goal,
                request.scheme,
                request.tuning.min_particles,
                budget,
                store.entropy,
                probed,
            )
            state = until_frozen(
                pilot, first_state(request, pilot, sizer, store), sizer, runner.keep
            )
            findings = state.findings
            assert findings is not None
            if probed:
                budget.limits[0] -= POSTERIOR_POINTS * target.lattice.solve_cost(findings.start)
            # What the pilot found may be a reason not to wait for the run.
            emit(
                early := [*findings.diagnostics, *rate_diagnostics(findings, request.scheme)],
                stacklevel=3,
            )
            if request.dry_run:
                if not (planned := sizer.next_round(findings, None, 0, whole=True)):
                    raise too_small(goal)
                arguments = Arguments(goal, request.tuning, request.scheme, request.var_names)
                return Plan(
                    findings, arguments, sizer.smallest(findings), planned.quotas[0], state.tally
                )
            state = calibrate(
                pilot, state, sizer, runner, request.plan is not None and goal == Goal()
            )
            result, diagnostics = _finish(request, state, sizer, runner, labels, checks, began)
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {store.what_is_saved()}", file=sys.stderr)
        interrupt.add_note(store.what_is_saved())
        raise
    emit([found for found in diagnostics if found not in early], stacklevel=3)
    return result


def _finish(
    request: Request,
    state: State,
    sizer: Sizer,
    runner: RoundRunner,
    labels: Labels,
    checks: Tally,
    began: float,
) -> tuple[Any, list[Diagnostic]]:
    """Check the last round, and build its result."""
    last, count = state.rounds[-1], sum(len(entry.quotas) for entry in state.rounds)
    outcome, findings = runner.outcome(last), last.findings
    diagnostics = [*findings.diagnostics, *rate_diagnostics(findings, request.scheme)]
    diagnostics += sizer.diagnostics(runner.measure(last))
    runner.progress.phase("Checking the run")
    check = runner.store.remembered(f"check-{count}", partial(_check, sizer, outcome))
    runner.store.forget_solves()
    checks.add(check.tally)
    trust = judge_run(outcome, check, planned=request.plan is not None)
    # The solves of earlier rounds have only taught.
    pilot, kept = replace(state.tally), outcome.tally()
    pilot.add(Tally(state.sampled.calls - kept.calls, work=max(state.sampled.work - kept.work, 0)))
    attributes = {
        **trust.attributes,
        "solver_time": state.tally.solver_seconds + state.sampled.solver_seconds,
        "pilot_solver_calls": pilot.calls + checks.calls,
        "check_solver_calls": checks.calls,
        "pilot_work": pilot.work + checks.work,
        "pilot_time": state.seconds,
        "allocation": request.scheme.allocation,
        "min_particles": sizer.smallest(findings),
        "rounds": count,
        **{f"limit_{name}": float(limit) for name, limit in asdict(last.limits).items()},
    }
    request, diagnostics = (
        replace(request, scheme=replace(request.scheme, limits=last.limits)),
        diagnostics + trust.diagnostics,
    )
    result = make_result(
        request, runner.dispatcher, outcome, pilot, labels, diagnostics, attributes, began
    )
    return result, diagnostics


def _budget(goal: Goal, target: Target, began: float, work: float) -> Budget:
    if goal == Goal() and is_costly(target, target.lattice.coarsest):
        return Budget((*DEFAULT_LIMITS, math.inf), began)
    return Budget((work, math.inf, (1 - _SPARE_TIME) * (goal.max_seconds or math.inf)), began)


def _compiled(request: Request) -> tuple[Target, list[Call]]:
    """With the solves that compiling took."""
    token = EARLY_CALLS.set(calls := list[Call]())
    try:
        target = make_target(request.model, request.var_names, request.compile_kwargs)
    finally:
        EARLY_CALLS.reset(token)
    return target, calls


def _open_archives(
    target: Target, holdings: Holdings, store: NoCheckpoint, progress: Progress, work: float
) -> Tally:
    """A resumed run reads what the first call did, and so asks for the same points again."""
    tally = Tally()
    if holdings.boxes:
        progress.phase("Checking the archive")
        holdings.read(store.remembered("archives", holdings.counts))
        tally = check_archives(target, holdings, work)
    holdings.accept()
    return tally


def _usable_work(request: Request, target: Target, dispatcher: RunDispatcher) -> float:
    """`max_work`, less the solves that check workers, measure arrays and identify a checkpoint."""
    if (work := request.goal.max_work) is None:
        return math.inf
    lattice = target.lattice
    unit = lattice.solve_cost(request.tuning.start or lattice.coarsest)
    dispatcher.limit_repeats(repeats := _SPARE_SHARE * work + _SPARE_SOLVES * unit)
    probes = (
        0.0
        if request.checkpoint is None
        else 4 * (1 + lattice.solve_cost(lattice.refine(lattice.coarsest)))
    )
    return max((1 - _SPARE_SHARE) * work - repeats - probes, 1e-9)


def _check(sizer: Sizer, outcome: Outcome) -> RunCheck:
    lattice, path, base = outcome.findings.lattice, outcome.findings.path, outcome.findings.base
    cost = lattice.solve_cost(base) * (1 + path.gradient_solves / max(path.moves, 1))
    solves = CHECK_SHARE * outcome.tally().work / cost if cost else math.inf
    if cost and not sizer.goal.max_seconds:
        # Later rounds may have spent some of what earlier ones kept for this.
        left = sizer.budget.affordable(base, lattice) * lattice.solve_cost(base)
        solves = min(solves, left / cost)
    chains = int(min(CHAINS, solves / (1 + _CHECK_MOVES[0])))
    moves = int(np.clip(solves / CHAINS - 1, *_CHECK_MOVES))
    rng = seeded((sizer.entropy, 4))
    coupling = Coupling(path.wrap(sizer.target), base, (base,), path.reference)
    before = check_points(rng, coupling, outcome.increments, chains)
    found = drift(rng, coupling, path, before, moves)[0] if before else math.nan
    return RunCheck(found, coupling.tally)
