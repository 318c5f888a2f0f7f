"""Freezes a path and its forecast: for a model that is searched itself, or for a searched emulator."""

import math
import time
from dataclasses import replace

import numpy as np

from pymc_mismc._core import errors
from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.lattice import Index, box
from pymc_mismc._pilot import levels
from pymc_mismc._pilot.levels import Survey
from pymc_mismc._pilot.prior_check import check_prior_edges
from pymc_mismc._pilot.state import DEAREST_LOOK, Convergence, Pilot
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.forecast import Forecast
from pymc_mismc._search.check import STUCK
from pymc_mismc._search.context import FEWEST_PARTICLES, Search, is_costly
from pymc_mismc._search.cover import blend_of
from pymc_mismc._search.posterior import MIXTURES_UP_TO, Exploration, Posterior, bridge, explore, fit_to, settle
from pymc_mismc._search.temper import LOW_DIMENSION, Pace, Tempered, latent_kernels, paper_kernels, temper
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.proposal import blend
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Path, Screen

# The points of a survey where they are cheap. More see a rarer tail that the next level changes.
_SURVEYED = 256


def searched_findings(pilot: Pilot) -> Findings:
    """For a model without an emulator: raise the level until the next ones change it little."""
    search, lattice, fixed = pilot.search(pilot.target), pilot.target.lattice, pilot.tuning.start
    index, found, fits, final = fixed or lattice.coarsest, None, list[Tempered](), False
    while True:
        if not final:
            pilot.announce(f"finding the posterior at index {lattice.label(index)}")
            index, found, run = _first_bridge(pilot, search, index, found, fits)
            fits.append(run)
        start, many = fixed or index, pilot.target.dimension(index) > LOW_DIMENSION
        # Pairs cancel most of many new modes, whereas each mode of the start has to be searched.
        gap = levels.GAP * (3 if many and pilot.target.grows(index) else 1)
        if final:
            assert found is not None
            posterior = _final_path(pilot, search, found, fits if fixed else fits[-1:], start)
            run = posterior.run
        points = run.subsample(pilot.rng, int(np.clip(pilot.affordable(index) / 200, FEWEST_PARTICLES / 2, search.size(_SURVEYED, run.coupling.index)))).positions
        survey = Survey(pilot, search, Reference(start), run.coupling.index, points)
        higher = levels.better_start(pilot, survey, index, gap)
        # A start that the user has fixed stays, but the path must cover the limit's posterior too.
        covering = fixed and not pilot.target.grows(index, higher)
        if higher != index and (covering or pilot.may_start_at(higher)) and len(fits) < 8 and pilot.budget.used < 0.3 and pilot.affordable(higher) > 4 * _SURVEYED:
            found = None if pilot.target.grows(index, higher) else found
            index, final = higher, False
        elif final:
            return _mesh_findings(pilot, search, posterior, survey, gap)
        else:
            final = True


def _first_bridge(
    pilot: Pilot, search: Search, index: Index, earlier: Exploration | None, fits: list[Tempered]
) -> tuple[Index, Exploration, Tempered]:
    """At the first level from this one up that works, and that hides no region from finer ones."""
    lattice, first = pilot.target.lattice, index
    if earlier is None and pilot.tuning.start is None:
        drawn = search.coupling(Reference(index), index).draw(pilot.rng, 1, search.size(_SURVEYED, index))[0]
        lifted = levels.lifting_level(pilot, search, index, drawn.positions, drawn.log_likelihoods[0])
        index = lifted if pilot.may_start_at(lifted) and not pilot.target.grows(index) else index
    while True:
        found = (earlier and explore(search, index, [fit_to(search, fits[-1])], earlier)) or explore(search, index)
        if found and (run := bridge(search, blend_of(found.candidates), (index,))):
            return index, found, run
        finer = lattice.refine(index)
        dear = lattice.solve_cost(finer) > DEAREST_LOOK * lattice.solve_cost(first)
        if finer == index or dear or not pilot.can_solve(finer, first) or finer[0] > first[0] + 6:
            point = pilot.target.describe(index, pilot.target.draw_prior(pilot.rng, index, 1)[0])
            raise errors.failure_everywhere(lattice.label(first), lattice.label(index), point)
        index = finer


def _final_path(
    pilot: Pilot, search: Search, found: Exploration, fits: list[Tempered], start: Index
) -> Posterior:
    """To the envelope of the start's posterior and the last fit's, by the user's settings if any."""
    pilot.announce("fitting the posterior")
    tuning, run = pilot.tuning, fits[-1]
    corners, reference = tuple(dict.fromkeys([run.coupling.index, start])), Reference(start)
    proposals = [p for fit in fits if (p := fit.coupling.reference.fitted)]
    if not tuning.from_prior and not pilot.target.grows(start, corners[0]):
        if len(corners) > 1:
            run = bridge(search, blend([1.0] * len(proposals), proposals), corners) or run
        posterior = settle(search, found, run)
        if not tuning.by_hand:
            return posterior if len(corners) == 1 else replace(posterior, bound=-math.inf)
        reference = posterior.run.coupling.reference
    coupling = search.coupling(reference, *corners)
    # The paper's kernels learn a covariance in few dimensions, and need few particles in many.
    count = 64 * pilot.target.dimension(coupling.index)
    count = search.size(count if _SURVEYED < count <= 12 * _SURVEYED else _SURVEYED, coupling.index)
    own = latent_kernels(search.target, reference, False) if reference.fitted else None
    kernels = tuning.kernels or own or paper_kernels(search.target, reference)
    pace = Pace(direct=0.5 + bool(tuning.from_prior), final_moves=tuning.from_prior)
    run = temper(pilot.rng, coupling, (count, count), kernels, pace, tuning.temperatures, tuning.moves) or run
    flaw = "tempering did not reach the posterior" * run.gave_up
    return Posterior(run, found.bound if len(corners) == 1 else -math.inf, flaw)


def _mesh_findings(
    pilot: Pilot, search: Search, posterior: Posterior, survey: Survey, gap: float
) -> Findings:
    pilot.announce("measuring the increments")
    path, survey = _with_cancellation(pilot, search, posterior.run, survey)
    rates = levels.convergence(pilot, survey, gap)
    found = list(levels.check_cost_rate(pilot.target.lattice, survey.start, survey.seconds))
    findings = on_mesh(pilot, posterior, path, survey, rates)
    sizes = np.sqrt((findings.forecast.variances + findings.forecast.means**2)[1:] @ survey.scales**-2.0)
    if pilot.tally.single_precision and len(sizes) and sizes.max() < 3 * survey.rounding:
        message = (
            "The model or its solver works in float32, whose rounding swamps the increments between "
            "resolutions. Use float64 for the solver's output and for `pytensor.config.floatX`."
        )
        found.append(diagnostic(errors.PrecisionWarning, message))
    if posterior.run.correlation > STUCK and not posterior.flaw and pilot.tuning.moves is None:
        message = (
            "The kernel hardly moved the pilot's particles, so they may have collapsed. Give the "
            "solver a `vjp`, use standard normal priors, or pass another `kernel`."
        )
        found.append(diagnostic(errors.CollapseWarning, message))
    return replace(findings, diagnostics=(*findings.diagnostics, *found))


def _with_cancellation(
    pilot: Pilot, search: Search, run: Tempered, survey: Survey
) -> tuple[Path, Survey]:
    """Pairs cancel new Gaussian modes. Recentring costs a gradient at each corner, and so is tried."""
    target, reference = search.target, run.coupling.reference
    start, finer = reference.anchor, target.lattice.refine(reference.anchor)
    if run.coupling.index != start or not pilot.can_solve(finer, start):
        return run.path, survey
    paired = not run.path.moves and target.gaussian(finer).sum() > target.gaussian(start).sum()
    movable = isinstance(reference.fitted, LowRankGaussian) and target.movable(finer).any()
    points, options = run.subsample(pilot.rng, 2 * FEWEST_PARTICLES).positions, []
    for recentred in [False, True][: 1 + bool(movable and target.differentiable())]:
        own = replace(reference, antithetic=bool(paired), recentred=recentred)
        tried = Survey(pilot, search, own, start, points) if paired or recentred else survey
        axes = [tried.axis(direction, math.inf)[:2] for direction in range(len(start))]
        variance = sum(np.var(finite(tried.increments(a[-1])) / tried.scales, 0).sum() for a in axes if a)
        options.append((variance * (1 + recentred), replace(run.path, reference=own), tried))
    return min(options, key=lambda option: option[0])[1:]


def on_mesh(pilot: Pilot, posterior: Posterior, path: Path, survey: Survey, rates: Convergence) -> Findings:
    """With the increments near the start as the survey measures them."""
    run, start, lattice = posterior.run, survey.start, pilot.target.lattice
    near = box(start, lattice.refine(run.coupling.index))
    near = near if len(near) <= 40 else box(start, lattice.refine(start))
    near += [i for direction in range(len(start)) for i in survey.axis(direction, math.inf)]
    indices = [i for i in dict.fromkeys(near) if i == start or pilot.can_solve(i, start)]
    samples = [finite(survey.increments(index)) for index in indices]
    # The survey's weights are relative to an envelope, whose evidence is not the limit's.
    evidence = np.clip(sum(sample[:, 0].mean() for sample in samples), 0.01, 1.0)
    samples = [sample / evidence for sample in samples]
    means = np.array([sample.mean(axis=0) for sample in samples])
    variances = np.array([sample.var(axis=0) for sample in samples])
    variances[1:] *= 1 + path.reference.antithetic
    # Every stage adds noise to the evidence, and moves leave copies alike.
    variances = variances * (1.2 if path.moves else 1 / run.efficiency) + run.roughness * means**2
    forecast = Forecast(tuple(indices), means, finite(variances), rates.variance_rate, rates.bias_rate)
    # A quantity that is nearly constant at each index still varies between them.
    scales = np.append(1.0, np.sqrt(survey.scales**2 + np.sum(means[1:] ** 2, axis=0))[1:])
    # A batch much smaller than the path's roughness has a wildly skewed evidence. Where a call has
    # a cost of its own, rare indices are drawn more rarely, in larger batches.
    smallest = max(FEWEST_PARTICLES, math.ceil(4 * run.roughness)) if path.moves else 1 + path.reference.antithetic
    smallest = max(smallest, int(min(pilot.target.call_overhead / 8, pilot.affordable(start) / 100)))
    ours = not (pilot.tuning.by_hand or pilot.tuning.from_prior or path.reference.recentred)
    if ours and path.moves and run.coupling.index == start and is_costly(pilot.target, start) and not pilot.target.grows(start):
        # A costly solver's moves stay at the start, and finer levels only reweight.
        path = replace(path, screen=Screen(None, run.log_z, 1, 1, 1 / 16))
    sobol = path.reference.fitted and not path.moves and pilot.target.dimension(start) <= MIXTURES_UP_TO
    path = replace(path, reference=replace(path.reference, sobol=bool(sobol)))
    found = frozen(pilot, posterior, path, forecast, rates, survey.centre, scales)
    return replace(found, min_particles=smallest)


def frozen(
    pilot: Pilot,
    posterior: Posterior,
    path: Path,
    forecast: Forecast,
    rates: Convergence,
    centre: np.ndarray,
    scales: np.ndarray,
) -> Findings:
    run, target = posterior.run, path.wrap(pilot.target)
    points = run.subsample(np.random.default_rng(0), 64).positions
    points = target.restrict(points, run.coupling.index, path.reference.anchor)
    extremes = [*points[:, :3].argmin(axis=0), *points[:, :3].argmax(axis=0)]
    found = [*rates.diagnostics, *check_prior_edges(target, run), *_doubts(pilot, posterior, forecast)]
    return Findings(
        lattice=target.lattice,
        quantities=target.quantities,
        dimension=target.dimension(path.start),
        path=path,
        min_particles=1,
        centre=centre,
        scales=scales,
        log_z=run.log_z,
        forecast=forecast,
        diagnostics=tuple(found),
        seconds_per_work=(time.perf_counter() - pilot.budget.began) / max(pilot.budget.work, 1),
        probes=points[np.unique([0, 1, 2, *extremes])],
        log_z_bound=posterior.bound,
        deepest=rates.deepest,
    )


def _doubts(pilot: Pilot, posterior: Posterior, forecast: Forecast) -> list[Diagnostic]:
    found = []
    if posterior.flaw:
        remedy = (
            "Give `initvals` near the posterior, narrow vague priors, write a hierarchy in its other "
            "form (centred or not), or give the solver a `vjp`"
        )
        message = (
            "The pilot may not have found the whole posterior, so the estimates may be wrong by far "
            f"more than their errors. In its last trial, {posterior.flaw}. "
            f"{'Raise the budget' if pilot.budget.used > 0.4 else remedy}."
        )
        found.append(diagnostic(errors.SearchWarning, message))
    if pilot.scheme.index_set is None and forecast.is_blind(pilot.target.lattice):
        message = (
            f"{pilot.scheme.limits}, or the budget, allow no finer index than the start in some "
            "direction, so the bias of stopping there is unknown. Raise them, or set `finest` if "
            "that is the aim."
        )
        found.append(diagnostic(errors.BiasWarning, message))
    return found
