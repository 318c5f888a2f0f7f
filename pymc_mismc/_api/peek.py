"""The answer so far, from a checkpoint that a run may still be writing to."""

import os
import time
from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_mismc._api.models import lattice_of, resolve_model
from pymc_mismc._api.request import model_identity
from pymc_mismc._api.result import lay_out
from pymc_mismc._core.diagnostic import Diagnostic, diagnostic, emit
from pymc_mismc._core.errors import CheckpointError, UnfinishedWarning
from pymc_mismc._execution.checkpoint import Finished, read_finished
from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._model.extraction.labels import model_labels
from pymc_mismc._model.families.members import ModelFamily
from pymc_mismc._planning.drafted_base import findings_from
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.rounds import Round, emulated_round, expected_by, finished_part
from pymc_mismc._planning.settings import check_count
from pymc_mismc._results.diagnostics import diagnose
from pymc_mismc._results.outcome import Outcome, gather, kept_rows
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.increment import run_task, seeded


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
    known = stored.findings
    has_base = known is not None and any(task.index == known.base for task in stored.increments)
    whole = stored if has_base else _with_emulated_round(stored, source)
    if whole is None or whole.findings is None:
        raise _nothing_yet(checkpoint)
    findings, rounds, increments = whole.findings, whole.rounds, whole.increments
    randomized = stored.settings["allocation"] != "fixed"
    expected = expected_by([finished_part(entry, increments) for entry in rounds])
    outcome = gather(findings, expected, list(increments.values()), None, randomized)
    kept, diagnostics = kept_rows(outcome), list(findings.diagnostics)
    unfinished = _unfinished(stored, outcome, rounds)
    diagnostics += unfinished or diagnose(outcome, kept, None, Tally())
    attributes = {"emulator": findings.emulation, "rounds": len(stored.rounds)}
    attributes["sampling_time"] = time.perf_counter() - began
    shape = int(chains), int(draws)
    result = lay_out(outcome, kept, labels, diagnostics, attributes, stored.entropy, shape)
    emit(diagnostics, stacklevel=2)
    return result


def _with_emulated_round(stored: Finished, model: Any) -> Finished | None:
    """None if there is no emulator to sample."""
    if stored.draft is not None:
        target = ModelTarget(model, quantities=stored.draft.quantities)
        findings = findings_from(stored.draft, target, seeded((stored.entropy, 5)))
    elif (findings := stored.findings) is not None and findings.path.emulator:
        target = ModelTarget(model, quantities=findings.quantities)
    if findings is None or not findings.path.emulator:
        return None
    added = emulated_round(target, findings, stored.entropy)
    increments = {t: run_task(target, findings.path, findings.centre, t) for t in added.tasks}
    return replace(
        stored,
        findings=findings,
        rounds=[*stored.rounds, added],
        increments=stored.increments | increments,
    )


def _unfinished(stored: Finished, outcome: Outcome, rounds: list[Round]) -> list[Diagnostic]:
    findings: Findings = outcome.findings
    planned = {task.index for entry in rounds[:1] for task in entry.tasks}
    if findings.path.emulator and findings.start not in outcome.indices:
        state = (
            findings.emulation if stored.findings else f"is in training, and {findings.emulation}"
        )
        message = (
            f"This is the emulator's posterior, which real solves have not corrected yet. The "
            f"emulator {state}. The errors are a guess from that, and a mode may still be missing. "
            "Look again later, or resume the run."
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
