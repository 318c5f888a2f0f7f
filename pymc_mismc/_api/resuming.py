"""Where the loop begins: at a checkpoint's state, at the user's plan, or at nothing."""

from dataclasses import replace

from pymc_mismc._api.request import Request
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._execution.checkpoint import NoCheckpoint
from pymc_mismc._execution.migration import Stored
from pymc_mismc._pilot.loop import until_frozen
from pymc_mismc._pilot.state import Pilot, State
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.plan import check_fits, parts_of
from pymc_mismc._planning.sizing import Sizer


def first_state(request: Request, pilot: Pilot, sizer: Sizer, store: NoCheckpoint) -> State:
    """What it has spent already goes on the budget."""
    state = _planned(request, pilot.target)
    if stored := store.load(state.findings):
        state = (
            stored.state
            if stored.state.findings or not state.findings
            else replace(state, rounds=stored.state.rounds)
        )
        if state.rounds and state.rounds[-1].findings is None:
            state = _with_own_kernel(state, stored, pilot, sizer)
    pilot.budget.work, pilot.budget.solves = state.spent
    if state.training:
        pilot.budget.subjects = state.training.ops.calls
    elif state.findings:
        pilot.budget.subjects = state.findings.subjects
    return state


def _planned(request: Request, target: Target) -> State:
    """Its pilot counts against a budget that it was made for."""
    if request.plan is None:
        return State()
    findings, arguments, tally = parts_of(request.plan)
    check_fits(findings, target)
    if not _emulator_fits(findings, target):
        return State()
    spent = (tally.work, float(tally.calls)) if arguments.goal == request.goal else (0.0, 0.0)
    # The data may have changed since its search.
    return State(tally=tally, spent=spent, findings=replace(findings, peaks=None))


def _emulator_fits(findings: Findings, target: Target) -> bool:
    """An emulator knows nothing of an op that now gets other data, and is then trained anew."""
    emulator = findings.path.emulator
    if not isinstance(emulator, Emulator):
        return True
    return emulator.digest(target, findings.probes[0]) == emulator.data_digest


def _with_own_kernel(state: State, stored: Stored, pilot: Pilot, sizer: Sizer) -> State:
    """A user's kernel is not stored, so its pilot runs again, perhaps in another release.

    The finished tasks stay valid along any path, given their start and centre.
    """
    fresh = until_frozen(pilot, replace(state, rounds=()), sizer, lambda state: None)
    if fresh.findings and fresh.findings.start != stored.start:
        pilot = replace(pilot, tuning=replace(pilot.tuning, start=stored.start))
        fresh = until_frozen(pilot, State(), sizer, lambda state: None)
    assert fresh.findings is not None and stored.centre is not None
    findings = replace(fresh.findings, centre=stored.centre)
    rounds = tuple(replace(entry, findings=findings) for entry in state.rounds)
    return replace(fresh, findings=findings, rounds=rounds, running=True)
