"""The loop: learn until a round is cheap, run one, and learn from its solves if more are needed.

The estimate is the last round alone. One on a poorer emulator has skewed errors, which it would
pass on to any combination.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from pymc_mismc._emulation.table import Table
from pymc_mismc._pilot.begin import can_emulate, first_training
from pymc_mismc._pilot.fit import refitted
from pymc_mismc._pilot.learning import ROUND_SHARE, is_exhausted, learn
from pymc_mismc._pilot.prior_check import check_prior
from pymc_mismc._pilot.searched import searched_findings
from pymc_mismc._pilot.state import Pilot, State, Training
from pymc_mismc._planning.rounds import Round, planned_work
from pymc_mismc._planning.sizing import Measured, Sizer, too_small
from pymc_mismc._search.budget import Spent
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.increment import seeded

# The most emulators that get a round. Each takes another search.
_MOST_EMULATORS = 4


class Runner(Protocol):
    """What the loop needs of the layers above it."""

    def keep(self, state: State) -> None:
        """Store the state, and show the progress."""

    def run(self, state: State) -> tuple[Tally, Table]:
        """Finish the last round. Returns the tally of all rounds, and the solves that are new."""

    def measure(self, entry: Round) -> Measured:
        """The estimate of a finished round."""


def calibrate(pilot: Pilot, state: State, sizer: Sizer, runner: Runner, one_round: bool) -> State:
    """Go on from this state until the goal is met, or the budget spent."""
    while True:
        state = until_frozen(pilot, state, sizer, runner.keep)
        if state.running:
            state = _after_round(pilot, state, *runner.run(state))
            runner.keep(state)
        assert state.findings is not None
        measured = runner.measure(state.rounds[-1]) if state.rounds else None
        if measured and (one_round or sizer.is_met(measured)):
            return state
        number = sum(len(entry.quotas) for entry in state.rounds)
        measured = measured if measured and measured.entry.findings is state.findings else None
        if not (added := sizer.next_round(state.findings, measured, number, one_round)):
            return _ended(pilot, state)
        if measured and state.training and _learning_pays(pilot, state, state.training, added):
            # A round's solves reach further than those that the fit was tuned on.
            afresh = replace(state.training, ready=False, history=(), settings={})
            state = replace(state, training=refitted(pilot, afresh), findings=None)
        else:
            state = _with_round(state, added)
        runner.keep(state)


def until_frozen(pilot: Pilot, state: State, sizer: Sizer, keep: Callable[[State], None]) -> State:
    """Each step has a generator of its own, so a run can go on from any stored state."""
    while state.findings is None:
        began, seed = time.perf_counter(), (sizer.entropy + pilot.holdings.size, 0, state.steps)
        own = replace(pilot, rng=seeded(seed), tally=replace(state.tally))
        try:
            state = _step(own, state)
        except Spent:
            state = _ended(pilot, state)
        spent, seconds = (pilot.budget.work, pilot.budget.solves), time.perf_counter() - began
        state = replace(state, steps=state.steps + 1, seconds=state.seconds + seconds)
        keep(state := replace(state, tally=own.tally, spent=spent))
    return state


def _ended(pilot: Pilot, state: State) -> State:
    """The budget is spent, and the last round stands even if it was to give way."""
    if not state.rounds:
        raise too_small(pilot.goal) from None
    return replace(state, findings=state.findings or state.rounds[-1].findings)


def _step(pilot: Pilot, state: State) -> State:
    if state.training:
        training, findings = learn(pilot, state.training)
        return replace(state, training=training, findings=findings)
    pilot.announce("drawing from the prior")
    check_prior(pilot.target)
    start = pilot.tuning.start or pilot.target.lattice.coarsest
    pilot.allows(start, start, required=True)
    if can_emulate(pilot) and (first := first_training(pilot, state.inherited)):
        return replace(state, training=first, inherited=())
    return replace(state, findings=searched_findings(pilot))


def _with_round(state: State, added: Round) -> State:
    """On the same findings, the last round grows."""
    rounds = state.rounds
    if rounds and (last := rounds[-1]).findings is added.findings:
        names = ("quotas", "tasks", "goals")
        parts = {name: getattr(last, name) + getattr(added, name) for name in names}
        limits = max(last.limits, added.limits, key=lambda own: own.work)
        rounds, added = rounds[:-1], replace(added, limits=limits, **parts)
    return replace(state, rounds=(*rounds, added), running=True)


def _after_round(pilot: Pilot, state: State, sampled: Tally, solves: Table) -> State:
    pilot.budget.add(sampled.work - state.sampled.work, sampled.calls - state.sampled.calls)
    training = state.training and replace(state.training, table=state.training.table + solves)
    spent = pilot.budget.work, pilot.budget.solves
    return replace(state, training=training, sampled=sampled, spent=spent, running=False)


def _learning_pays(pilot: Pilot, state: State, training: Training, added: Round) -> bool:
    """Whether the last round, which would need so much `added`, had better give way to a new one.

    Only an emulator that can still learn gains by that, and only for a goal that is an accuracy.
    What the last round has done is lost, and so counts against it.
    """
    quotas = *state.rounds[-1].quotas, *added.quotas
    *lost, work = (planned_work(added.findings, own)[1:].sum() for own in quotas)
    dear = work - sum(lost) > ROUND_SHARE * pilot.budget.work
    room = len(state.rounds) < _MOST_EMULATORS and not is_exhausted(pilot, training)
    return bool(added.findings.path.emulator) and pilot.goal.has_accuracy and dear and room
