"""Measuring a model's convergence rates."""

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_mismc._api.models import lattice_of, make_target, resolve_model
from pymc_mismc._api.pipeline import running
from pymc_mismc._api.request import as_entropy, as_names
from pymc_mismc._core.index_sets import TotalDegree
from pymc_mismc._core.lattice import Index, as_index, step
from pymc_mismc._execution.resources import Resources
from pymc_mismc._model.families.members import ModelFamily
from pymc_mismc._pilot.prior_check import check_prior
from pymc_mismc._pilot.searched import searched_findings
from pymc_mismc._pilot.state import Pilot
from pymc_mismc._planning.rounds import task_rows
from pymc_mismc._planning.settings import Goal, Scheme, Tuning, check_count, check_request
from pymc_mismc._results.rates import Rates, fit_rates
from pymc_mismc._search.budget import Budget
from pymc_mismc._smc.increment import Increment, Task, seeded

_MOST_BATCHES = 256


def estimate_rates(
    model: pm.Model | ModelFamily | None = None,
    *,
    levels: int = 4,
    particles: int = 512,
    start_index: int | Sequence[int] | None = None,
    var_names: Sequence[str] | None = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Rates:
    """Measure how fast a model's increments shrink, and its cost grows, with the index.

    The samplers estimate rough rates by themselves. Use this to check a solver's order, or
    to find the rates to declare on the `Resolution`.

    Parameters
    ----------
    model : pymc.Model or ModelFamily, optional
        By default, the one in context.
    levels : int, default 4
        How many steps to take along each axis. The diagonal takes one fewer.
    particles : int, default 512
        At each index.
    start_index, var_names, cores, executor, random_seed, progressbar
        As in `sample_rmismc`.

    Returns
    -------
    Rates
    """
    model, entropy = resolve_model(model), as_entropy(random_seed)
    lattice = lattice_of(model)
    check_count(levels, "levels")
    if levels < 2:
        raise ValueError("A rate needs `levels` of at least 2.")
    start = (
        None if start_index is None else as_index(start_index, "start_index", lattice.directions)
    )
    # With a given index set, a model that does not converge is measured and not refused.
    tuning, scheme = Tuning(start), Scheme("fixed", index_set=TotalDegree(levels))
    check_request(lattice, tuning, scheme, Goal(particles))
    if start is None and lattice.finest is not None:
        tuning = Tuning(
            tuple(max(a, b - levels) for a, b in zip(lattice.coarsest, lattice.finest, strict=True))
        )
    target = make_target(model, as_names(var_names))
    with running(target, Resources(cores, executor), progressbar) as (dispatcher, progress):
        pilot = Pilot(
            target,
            Budget(began=time.perf_counter()),
            seeded((entropy, 0)),
            announce=progress.pilot_phase,
            tuning=tuning,
            scheme=scheme,
        )
        check_prior(target)
        findings = searched_findings(pilot)
        start, steps = findings.start, range(1, levels + 1)
        lines = {
            f"direction {d}": [step(start, d, n) for n in steps] for d in range(lattice.directions)
        }
        if lattice.directions > 1:
            lines["mixed"] = [
                tuple(level + n for level in start) for n in steps[: max(levels - 1, 2)]
            ]
        lines = {name: [i for i in line if pilot.allows(i, start)] for name, line in lines.items()}
        lines = {name: line or [start] for name, line in lines.items()}

        # Rates describe plain increments, without the run's variance reduction.
        plain = replace(findings.path.reference, sobol=False, antithetic=False, recentred=False)
        findings = replace(findings, path=replace(findings.path, reference=plain))
        size = max(findings.min_particles, int(particles) // _MOST_BATCHES)
        count = max(int(particles) // size, 8)
        indices = dict.fromkeys([start, *(index for line in lines.values() for index in line)])
        tasks = []
        for index in indices:
            most = max(min(task_rows(target, index, start) // size, count // 4), 1)
            # Equal seeds give the indices common noise, which cancels in a slope.
            tasks += [
                Task(index, min(most, count - n), size, 1, (entropy, 2, n))
                for n in range(0, count, most)
            ]
        work = [task.batches * lattice.increment_cost(task.index, start) for task in tasks]
        progress.phase("Measuring rates", sum(work))
        ended = {}
        for number, (increment, _) in dispatcher.run_tasks(findings, tasks):
            ended[number] = increment
            progress.advance(work[number])
    increments: dict[Index, list[Increment]] = {index: [] for index in indices}
    for number, task in enumerate(tasks):
        increments[task.index].append(ended[number])
    return fit_rates(seeded((entropy, 3)), findings, lines, increments)
