"""Where a run's findings come from: its checkpoint, the user's plan, or a new pilot."""

from dataclasses import replace

from pymc_mismc._api.request import Request
from pymc_mismc._archive.holdings import Holdings
from pymc_mismc._core.target import Target
from pymc_mismc._execution.checkpoint import NoCheckpoint
from pymc_mismc._execution.progress import Progress
from pymc_mismc._planning.context import Pilot
from pymc_mismc._planning.emulated_base import emulator_fits
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.pilot import run_pilot
from pymc_mismc._planning.plan import check_fits, parts_of
from pymc_mismc._search.context import Budget
from pymc_mismc._smc.increment import seeded


def obtain_findings(
    request: Request,
    target: Target,
    store: NoCheckpoint,
    progress: Progress,
    budget: Budget,
    holdings: Holdings,
) -> Findings:
    planned = parts_of(request.plan)[0] if request.plan else None
    if planned is not None:
        check_fits(planned, target)
        # An emulator knows nothing of an op that now gets other data, so it is trained anew.
        planned = planned if emulator_fits(planned, target) else None
    findings = store.load_findings(planned)
    if findings is None:
        findings = planned or _run_pilot(request, target, store, progress, budget, holdings)
        store.save_findings(findings)
    if findings.path.needs_gradients:
        # Workers get programs, not graphs, so the gradient's has to be built here.
        findings.path.wrap(target).differentiable()
    return findings


def _run_pilot(
    request: Request,
    target: Target,
    store: NoCheckpoint,
    progress: Progress,
    budget: Budget,
    holdings: Holdings,
) -> Findings:
    progress.pilot_phase("beginning")
    pilot = Pilot(
        rng=seeded((store.entropy, 0)),
        target=target,
        limits=request.scheme.limits,
        announce=progress.pilot_phase,
        budget=budget,
        initvals=request.initvals,
        tuning=request.tuning,
        scheme=request.scheme,
        goal=request.goal,
        holdings=holdings,
        keep_draft=store.save_draft,
    )
    findings, begun = run_pilot(pilot), store.load_first_round()
    if begun is None or request.tuning.kernels is None:
        return findings
    # A user's kernel is not stored, so its pilot runs again, perhaps in another release. The
    # finished tasks stay valid along any path, given their start and centre.
    if begun["start"] != findings.start:
        findings = run_pilot(replace(pilot, tuning=replace(request.tuning, start=begun["start"])))
    return replace(findings, centre=begun["centre"])
