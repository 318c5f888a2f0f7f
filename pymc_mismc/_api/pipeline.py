"""The pipeline of both samplers: compile, pilot, run rounds of tasks, build the result."""

import math
import sys
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import asdict, replace
from functools import partial
from typing import Any

from pymc_mismc._api.findings import obtain_findings
from pymc_mismc._api.initvals import fitted_to
from pymc_mismc._api.models import make_target
from pymc_mismc._api.request import Request, identity
from pymc_mismc._api.result import make_result
from pymc_mismc._archive.holdings import Holdings
from pymc_mismc._core.diagnostic import emit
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
from pymc_mismc._model.extraction.labels import model_labels
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.plan import Arguments, Plan, describe_saving, parts_of, rate_diagnostics
from pymc_mismc._planning.rounds import Round, draw_tasks, expected_by
from pymc_mismc._planning.settings import wanted_errors
from pymc_mismc._planning.sizing import Sizer, choose_min_particles, within_budget
from pymc_mismc._planning.stopping import Stopping, size_of_check
from pymc_mismc._results.outcome import Outcome, gather, measured
from pymc_mismc._results.trust import judge_run
from pymc_mismc._search.context import Budget
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.increment import Increment, seeded
from pymc_mismc._smc.run_check import RunCheck, check_run

# A budget keeps this share for each kind of solve that no plan counts.
_SPARE_SHARE = 0.01
# And this many solves more.
_SPARE_SOLVES = 3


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
            goal, work = request.goal, _usable_work(request, target, dispatcher)
            checks = _open_archives(target, holdings, store, progress, work)
            budget = Budget(began, goal.max_seconds or math.inf, work - checks.work)
            findings = obtain_findings(request, target, store, progress, budget, holdings)
            if request.plan is None or parts_of(request.plan)[1].goal == goal:
                budget = replace(budget, work=budget.work - findings.tally.work)
            if probed := request.checkpoint is not None:
                budget = replace(
                    budget,
                    work=budget.work - POSTERIOR_POINTS * target.lattice.solve_cost(findings.start),
                )
            smallest = choose_min_particles(findings, goal, request.tuning.min_particles)
            scheme = within_budget(request.scheme, findings, smallest, budget)
            stopping = Stopping(
                Sizer(target, findings, scheme, goal, smallest, probed), findings, goal, budget
            )
            diagnostics = [*findings.diagnostics, *rate_diagnostics(findings, scheme)]
            # What the pilot found may be a reason not to wait for the run.
            emit(diagnostics, stacklevel=3)
            emitted = len(diagnostics)
            if request.dry_run:
                arguments = Arguments(goal, request.tuning, request.scheme, request.var_names)
                return Plan(findings, arguments, smallest, stopping.planned())
            outcome, rounds = _run_rounds(
                request, target, findings, stopping, store, dispatcher, progress
            )
            diagnostics += stopping.diagnostics(rounds, measured(outcome))
            check = store.remembered(
                f"check-{len(rounds)}", partial(_check, target, outcome, store.entropy, progress)
            )
            store.end_round()
            checks.add(check.tally)
            trust = judge_run(outcome, check, planned=request.plan is not None)
            diagnostics += trust.diagnostics
            attributes = {
                **trust.attributes,
                "emulator": findings.emulation,
                "pilot_solver_calls": findings.tally.calls + checks.calls,
                "check_solver_calls": checks.calls,
                "pilot_work": findings.tally.work + checks.work,
                "allocation": scheme.allocation,
                "min_particles": smallest,
                "rounds": len(rounds),
                **{f"limit_{name}": float(limit) for name, limit in asdict(scheme.limits).items()},
            }
            request = replace(request, scheme=scheme, entropy=store.entropy)
            result = make_result(
                request, dispatcher, outcome, labels, diagnostics, attributes, began
            )
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {store.what_is_saved()}", file=sys.stderr)
        interrupt.add_note(store.what_is_saved())
        raise
    emit(diagnostics[emitted:], stacklevel=3)
    return result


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


def _check(target: Target, outcome: Outcome, entropy: int, progress: Progress) -> RunCheck:
    progress.phase("Checking the run")
    findings, rng = outcome.findings, seeded((entropy, 4))
    size = size_of_check(findings, outcome.tally().work)
    return check_run(rng, target, findings.path, outcome.increments, *size)


def _run_rounds(
    request: Request,
    target: Target,
    findings: Findings,
    stopping: Stopping,
    store: NoCheckpoint,
    dispatcher: RunDispatcher,
    progress: Progress,
) -> tuple[Outcome, list[Round]]:
    rounds: list[Round] = []
    increments: list[Increment] = []
    outcome = None
    while True:
        entry = store.load_round(len(rounds), findings)
        if entry is None:
            quotas = stopping.following(rounds, measured(outcome)) if outcome else stopping.first()
            if quotas is None:
                assert outcome is not None
                return outcome, rounds
            tasks = draw_tasks(target, findings, quotas, store.entropy, len(rounds))
            stopping.check_drawn(tasks, outcome.tally().work if outcome else 0.0)
            entry = Round(quotas, tasks, stopping.label)
            store.save_round(len(rounds), findings, entry)
        rounds.append(entry)
        began = time.perf_counter()
        done = {task: store.load_increment(task) for task in entry.tasks}
        missing = [task for task, increment in done.items() if increment is None]
        if findings.path.emulator is None:
            # Corrections alone are no answer to look at, so one task of the start goes first.
            first = next((task for task in missing if task.index == findings.base), None)
            missing.sort(key=lambda task: task is not first)
        cost, start = findings.lattice.increment_cost, findings.start
        work = [task.batches * task.size * cost(task.index, start) for task in missing]
        if missing:
            progress.note(describe_saving(findings, expected_by(rounds).particles))
            progress.phase("Sampling" + f", round {len(rounds)}" * (len(rounds) > 1), sum(work))
            with closing(dispatcher.run_tasks(findings, missing)) as ended:
                for number, increment in ended:
                    store.save_increment(missing[number], increment)
                    done[missing[number]] = increment
                    progress.advance(work[number])
            store.end_round()
        added = list(filter(None, done.values()))
        increments += added
        outcome = gather(
            findings, expected_by(rounds), increments, request.log_z_min, request.scheme.randomized
        )
        if len(missing) == len(entry.tasks):
            stopping.timed(entry.quotas, added, time.perf_counter() - began)
