"""The answer so far, from a checkpoint that a run may still be writing to."""

import os
import time
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_mismc._api.models import lattice_of, resolve_model
from pymc_mismc._api.request import model_identity
from pymc_mismc._api.result import lay_out
from pymc_mismc._core.diagnostic import Diagnostic, diagnostic, emit
from pymc_mismc._core.errors import CheckpointError, UnfinishedWarning
from pymc_mismc._core.limits import Limits
from pymc_mismc._execution.checkpoint import Finished, read_finished
from pymc_mismc._execution.migration import Draft
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._model.extraction.labels import model_labels
from pymc_mismc._model.families.members import ModelFamily
from pymc_mismc._pilot.freezing import on_emulator, search_emulator
from pymc_mismc._pilot.state import Convergence, Pilot, State, Trial
from pymc_mismc._planning.allocation import BASE_BATCHES
from pymc_mismc._planning.findings import Findings, Forecast
from pymc_mismc._planning.rounds import Quotas, Round, draw_tasks, finished_part
from pymc_mismc._planning.settings import check_count
from pymc_mismc._results.diagnostics import diagnose
from pymc_mismc._results.outcome import Outcome, gather, kept_rows
from pymc_mismc._search.budget import Budget
from pymc_mismc._smc.coupling import Tally, finite
from pymc_mismc._smc.increment import Increment, Task, run_task, seeded

# The evaluations of an emulator that has no finished task. More are slower to look at.
_EMULATED_PASSES = 2**15


def peek(
    model: pm.Model | ModelFamily | None,
    checkpoint: str | os.PathLike[str],
    *,
    draws: int = 1000,
    chains: int = 4,
) -> Any:
    """The result of the work that a checkpoint holds so far. It calls no solver.

    It works after an interruption, and from another process while the run goes on, and writes
    nothing. Until a real solve has corrected the emulator, it gives the emulator's posterior, with
    an `UnfinishedWarning`. Before there is any answer it raises `CheckpointError`.

    Parameters
    ----------
    model : pymc.Model or ModelFamily
        The run's model, with the same data. None means the one in context.
    checkpoint : path
        The folder that the run was given.
    draws, chains : int, default 1000 and 4
        The shape of the `posterior` group.

    Returns
    -------
    InferenceData or DataTree
        As from `sample_rmismc`.
    """
    began, source = time.perf_counter(), resolve_model(model)
    check_count(draws, "draws")
    check_count(chains, "chains")
    labels = model_labels(source)
    stored = read_finished(checkpoint, model_identity(lattice_of(source), labels))
    state, increments = stored.stored.state if stored.stored else State(), dict(stored.increments)
    whole = [e for e in state.rounds if all(t in increments for t in e.tasks)]
    # A round that is under way counts only if no other has ended.
    entry = whole[-1] if whole else _unfinished_round(stored, source, increments)
    if entry is None:
        raise _nothing_yet(checkpoint)
    randomized = stored.settings["allocation"] != "fixed"
    outcome = gather(entry, increments, None, randomized)
    kept, diagnostics = kept_rows(outcome), list(outcome.findings.diagnostics)
    unfinished = [] if whole else _unfinished(state, outcome)
    diagnostics += unfinished or diagnose(outcome, kept, None, state.tally, Tally())
    attributes = {
        "rounds": sum(len(entry.quotas) for entry in state.rounds),
        "pilot_solver_calls": state.tally.calls,
        "pilot_work": state.tally.work,
        "pilot_time": state.seconds,
        "sampling_time": time.perf_counter() - began,
    }
    shape = int(chains), int(draws)
    result = lay_out(outcome, kept, labels, diagnostics, attributes, stored.entropy, shape)
    emit(diagnostics, stacklevel=2)
    return result


def _unfinished_round(stored: Finished, model: Any, increments: dict[Task, Increment]) -> Any:
    """What has finished of the last round. A missing emulated level is sampled here."""
    if stored.stored is None:
        return None
    state, entropy = stored.stored.state, stored.entropy
    last = (
        state.rounds[-1] if state.rounds and state.rounds[-1].findings is state.findings else None
    )
    entry = finished_part(last, increments) if last and last.findings else None
    if entry and any(task.index == entry.findings.base for task in entry.tasks):
        return entry
    findings, draft = state.findings, stored.stored.draft or Draft.of(state)
    if findings is None and draft:
        findings = _findings_of(draft, ModelTarget(model, quantities=draft.quantities), entropy)
    if findings is None or not findings.path.emulator:
        return None
    target = ModelTarget(model, quantities=findings.quantities)
    size = max(int(_EMULATED_PASSES / BASE_BATCHES / findings.path.passes), 16)
    quotas = Quotas.at(findings.base, size, BASE_BATCHES)
    # Its seeds are not those of any of the run's tasks.
    tasks = draw_tasks(target, findings, quotas, entropy + 1, 0)
    increments |= {task: run_task(target, findings.path, findings.centre, task) for task in tasks}
    entry = entry or Round(findings, (), (), Limits(), ())
    return replace(entry, quotas=(*entry.quotas, quotas), tasks=entry.tasks + tasks)


def _findings_of(draft: Draft, target: ModelTarget, entropy: int) -> Findings | None:
    """A miss of so many nats may move each mean by as many sds."""
    pilot = Pilot(target, Budget(began=time.perf_counter()), seeded((entropy, 5)))
    if (posterior := search_emulator(pilot, draft.emulator, [*draft.starts], ())) is None:
        return None
    run, start = posterior.run, draft.emulator.start
    values = finite(run.coupling.quantities(run.subsample(pilot.rng, 256), 0)[1])
    scales, ones = np.append(1.0, values.std(axis=0) + 1e-100), (1.0,) * len(start)
    variances = (min(draft.miss, 3.0) * scales[None]) ** 2
    forecast = Forecast((start,), 0 * variances, variances, (2.0,) * len(start), ones, True)
    trial = Trial(forecast, values.mean(axis=0), scales, draft.miss, run.log_z)
    rates = Convergence(forecast.variance_rate, ones)
    found = on_emulator(pilot, draft.emulator, posterior, trial, rates)
    text = f"is in training, and misses the log-likelihood by about {draft.miss:.1g}"
    return replace(found, emulation=text, diagnostics=())


def _unfinished(state: State, outcome: Outcome) -> list[Diagnostic]:
    findings = outcome.findings
    planned = {
        task.index for entry in state.rounds[-1:] for task in entry.tasks if not task.seed[2]
    }
    if findings.path.emulator and findings.start not in outcome.indices:
        message = (
            f"This is the emulator's posterior, which real solves have not corrected yet. The "
            f"emulator {findings.emulation}. The errors are a guess from that, and a mode may "
            "still be missing. Look again later, or resume the run."
        )
    elif not findings.path.emulator and (absent := sorted(planned - set(outcome.indices))):
        message = (
            f"No task has finished at index {findings.lattice.label(absent[0])}, so the estimates "
            "lack a correction that their errors leave out. Look again later, or resume the run."
        )
    else:
        return []
    return [diagnostic(UnfinishedWarning, message)]


def _nothing_yet(checkpoint: str | os.PathLike[str]) -> CheckpointError:
    return CheckpointError(
        f"The checkpoint {checkpoint} holds no answer yet: it has neither an emulator nor a "
        "finished task at the start index. Look again later, or resume the run. A run with a "
        "kernel of your own cannot be looked at."
    )
