"""Builds what a sampler returns from a finished run."""

import time
from dataclasses import replace
from typing import Any

from pymc_mismc._api.replay import Replay
from pymc_mismc._api.request import Request
from pymc_mismc._api.stored_emulator import store_emulator, stored_stand_in
from pymc_mismc._core.diagnostic import Diagnostic
from pymc_mismc._execution.dispatcher import RunDispatcher
from pymc_mismc._execution.progress import Progress
from pymc_mismc._model.evaluation.pointwise import Question, choose_names, densities_asked
from pymc_mismc._model.extraction.labels import Labels
from pymc_mismc._model.families.members import model_at
from pymc_mismc._results.added_groups import add_group, read_draws
from pymc_mismc._results.diagnostics import diagnose
from pymc_mismc._results.draws import posterior_draws
from pymc_mismc._results.groups import build_result
from pymc_mismc._results.outcome import Kept, Outcome, kept_rows
from pymc_mismc._smc.coupling import Tally
from pymc_mismc._smc.increment import seeded


def make_result(
    request: Request,
    dispatcher: RunDispatcher,
    outcome: Outcome,
    pilot: Tally,
    labels: Labels,
    diagnostics: list[Diagnostic],
    attributes: dict[str, Any],
    began: float,
) -> Any:
    """Adds the result's own diagnostics to the list."""
    kept, options, scheme = kept_rows(outcome), request.idata_kwargs, request.scheme
    limits = scheme.limits if scheme.randomized else None
    diagnostics += diagnose(outcome, kept, limits, pilot, dispatcher.calls)
    labels = replace(
        labels,
        coords={**labels.coords, **options.get("coords", {})},
        dims={**labels.dims, **options.get("dims", {})},
    )
    attributes = {**attributes, "sampling_time": time.perf_counter() - began}
    shape = request.chains, request.draws
    result = lay_out(outcome, kept, labels, diagnostics, attributes, request.entropy, shape)
    for kind, var_names in densities_asked(options).items():
        names = choose_names(model_at(request.model), kind, var_names)
        question = Question(kind, names, frozenset(), request.compile_kwargs)
        replay = Replay(
            request.model, question, read_draws(result), stored_stand_in(result, request.model)
        )
        replay.dispatcher = dispatcher
        replayed = replay.run(None, 0, Progress(False))
        add_group(result, kind, replayed.arrays, labels, replayed.attributes)
        diagnostics += replayed.diagnostics
    return result


def lay_out(
    outcome: Outcome,
    kept: Kept,
    labels: Labels,
    diagnostics: list[Diagnostic],
    attributes: dict[str, Any],
    entropy: int,
    shape: tuple[int, int],
) -> Any:
    """The groups that take no solves. `shape` is that of the chains and their draws."""
    draws = posterior_draws(seeded((entropy, 3)), outcome, kept, shape, labels.refined)
    result = build_result(outcome, kept, draws.reshape(*shape, -1), labels, diagnostics, attributes)
    store_emulator(result, outcome.findings)
    return result
