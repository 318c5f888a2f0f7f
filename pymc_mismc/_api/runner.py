"""Runs the loop's rounds on the workers, keeps its state, and shows how far it has come."""

import time
from contextlib import closing

import numpy as np

from pymc_mismc._api.request import Request
from pymc_mismc._emulation.fitting import MOST_KNOTS
from pymc_mismc._emulation.table import Solves, Table
from pymc_mismc._execution.checkpoint import NoCheckpoint
from pymc_mismc._execution.dispatcher import RunDispatcher
from pymc_mismc._execution.progress import Progress
from pymc_mismc._pilot.learning import ROUND_SHARE
from pymc_mismc._pilot.state import Pilot, State
from pymc_mismc._planning.rounds import Round, planned_solves, planned_work
from pymc_mismc._planning.sizing import Measured
from pymc_mismc._results.measured import measured
from pymc_mismc._results.outcome import Outcome, gather
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.increment import Increment, Task


class RoundRunner:
    """The loop's `Runner`."""

    def __init__(
        self,
        request: Request,
        pilot: Pilot,
        store: NoCheckpoint,
        dispatcher: RunDispatcher,
        progress: Progress,
    ) -> None:
        self._request, self._pilot = request, pilot
        self.store, self.dispatcher, self.progress = store, dispatcher, progress
        self._increments: dict[Task, Increment] = {}
        self._seconds_per_work, self._error = 0.0, np.nan

    def keep(self, state: State) -> None:
        self.store.save(state)
        self.progress.note(self._outlook(state))

    def run(self, state: State) -> tuple[Tally, Table]:
        tally, solves = Tally(), dict[Task, Table]()
        for entry in state.rounds:
            solves = self._finish(entry, state.training is not None)
            for task in entry.tasks:
                tally.add(self._increments[task].tally)
        # Those of the round's earlier parts have joined the table already.
        tasks = state.rounds[-1].tasks
        newest = [task for task in tasks if task.seed[2] == tasks[-1].seed[2]]
        return tally, tuple[Solves, ...](own for task in newest for own in solves.get(task, ()))

    def outcome(self, entry: Round) -> Outcome:
        self._finish(entry, False)
        request = self._request
        return gather(entry, self._increments, request.log_z_min, request.scheme.randomized)

    def measure(self, entry: Round) -> Measured:
        outcome = self.outcome(entry)
        found = measured(entry, outcome, self._seconds_per_work or entry.findings.seconds_per_work)
        with np.errstate(all="ignore"):
            self._error = np.max(
                np.nan_to_num(found.errors / found.scales, posinf=0.0)[1:], initial=0
            )
        return found

    def _finish(self, entry: Round, trains: bool) -> dict[Task, Table]:
        """Read or run the tasks that are not at hand, and return their solves."""
        findings, began = entry.findings, time.perf_counter()
        absent = [task for task in entry.tasks if task not in self._increments]
        done = {task: self.store.load_task(task, findings.centre) for task in absent}
        if missing := [task for task in absent if done[task] is None]:
            if findings.path.reference.recentred or findings.path.gradient_solves:
                # Workers get programs, not graphs, so the gradient's has to be built here.
                findings.path.wrap(self._pilot.target).differentiable()
            if findings.path.emulator is None:
                # Corrections alone are no answer to look at, so one task of the start goes first.
                first = next((task for task in missing if task.index == findings.base), None)
                missing.sort(key=lambda task: task is not first)
            cost, start, quotas = findings.lattice.increment_cost, findings.start, entry.quotas[-1]
            work = [task.batches * task.size * cost(task.index, start) for task in missing]
            number = entry.tasks[-1].seed[2] + 1
            self.progress.phase("Sampling" + f", round {number}" * (number > 1), sum(work))
            # No fit has room for more.
            trains &= (
                bool(findings.path.emulator)
                and planned_solves(findings, quotas).sum() < 2 * MOST_KNOTS
            )
            with closing(self.dispatcher.run_tasks(findings, missing, trains)) as ended:
                for place, result in ended:
                    self.store.save_task(missing[place], findings.centre, result)
                    done[missing[place]] = result
                    self.progress.advance(work[place])
            if len(missing) == len(absent):
                seconds = time.perf_counter() - began
                self._seconds_per_work = seconds / planned_work(findings, quotas).sum()
        self._increments |= {task: result[0] for task, result in done.items() if result}
        return {task: result[1] for task, result in done.items() if result}

    def _outlook(self, state: State) -> str:
        """The best log-likelihood, the error reached, and a guess at the solves to come."""
        parts, training, budget = [], state.training, self._pilot.budget
        if training and training.trial:
            parts.append(f"best log-likelihood {training.trial.best:.1f}")
        if self._error > 0:
            parts.append(f"error {self._error:.2g} sd")
        elif training and training.trial and not state.running:
            parts.append(f"the emulator misses by {training.trial.miss:.1g}")
        if state.running:
            findings, quotas = state.rounds[-1].findings, state.rounds[-1].quotas[-1]
            solves = budget.subjects * planned_solves(findings, quotas).sum()
            parts.append(f"about {_rounded(solves)} solves in this round")
            if findings.path.emulator:
                spared = quotas.particles[0] * findings.path.passes
                parts.append(f"the emulator stands in for {spared:,.0f} solves")
        elif training and training.history:
            # If the miss falls in proportion to the solves, a round's cost falls as their square.
            spent, needed = training.invested_work(budget), training.history[-1][1]
            growth = max((needed / ROUND_SHARE / spent) ** (1 / 3), 1)
            more = budget.solves * (growth - 1 + min(needed / spent, ROUND_SHARE * growth))
            more = min(more, self._pilot.affordable(training.start))
            parts.append(f"about {_rounded(budget.subjects * more + 1)} solves to come")
        return ", ".join(parts)


def _rounded(count: float) -> str:
    return f"{float(f'{count:.2g}'):,.0f}"
