"""The findings of a model that is cheap enough to be searched itself, or has no emulator."""

import math
from dataclasses import replace

import numpy as np

from pymc_mismc._core import errors
from pymc_mismc._core.diagnostic import diagnostic
from pymc_mismc._core.lattice import Index
from pymc_mismc._pilot import levels
from pymc_mismc._pilot.freezing import on_mesh
from pymc_mismc._pilot.levels import Survey
from pymc_mismc._pilot.state import DEAREST_LOOK, Pilot
from pymc_mismc._planning.findings import Findings
from pymc_mismc._search.check import STUCK
from pymc_mismc._search.context import FEWEST_PARTICLES, Search
from pymc_mismc._search.cover import blend_of
from pymc_mismc._search.posterior import (
    Exploration,
    Posterior,
    bridge,
    explore,
    fit_to,
    settle,
)
from pymc_mismc._search.temper import (
    LOW_DIMENSION,
    Pace,
    Tempered,
    latent_kernels,
    paper_kernels,
    temper,
)
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.gaussian import LowRankGaussian
from pymc_mismc._smc.proposal import Proposal, blend
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Path

# The points of a survey where they are cheap. More see a rarer tail that the next level changes.
_SURVEYED = 256
# After this share of a budget the start stays, since each level takes a search of its own.
_RAISING_SHARE = 0.3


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
            fits[-1] = run if run.coupling.reference.fitted and start == index else fits[-1]
        count = min(pilot.affordable(index) / 200, search.size(_SURVEYED, run.coupling.index))
        points = run.subsample(pilot.rng, int(max(count, FEWEST_PARTICLES / 2))).positions
        survey = Survey(pilot, search, Reference(start), run.coupling.index, points)
        higher = levels.better_start(pilot, survey, index, gap)
        while higher != index and pilot.affordable(higher) <= 4 * _SURVEYED:
            higher = tuple(max(own - 1, low) for own, low in zip(higher, index, strict=True))
        # A start that the user has fixed stays, but the path must cover the limit's posterior too.
        covering = fixed and not pilot.target.grows(index, higher)
        room = pilot.budget.used < _RAISING_SHARE
        if higher != index and (covering or pilot.may_start_at(higher)) and room and len(fits) < 8:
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
        prior = search.coupling(Reference(index), index)
        drawn = prior.draw(pilot.rng, 1, search.size(_SURVEYED, index))[0]
        lifted = levels.lifting_level(pilot, search, index, drawn.positions, *drawn.log_likelihoods)
        index = lifted if pilot.may_start_at(lifted) and not pilot.target.grows(index) else index
    known = [fit_to(search, fits[-1]), *_proposals(fits[-1:])] if earlier else []
    while True:
        found = explore(search, index, known, earlier) if earlier else None
        found = found or explore(search, index)
        if found and (run := bridge(search, blend_of(found.candidates), (index,))):
            return index, found, run
        finer = lattice.refine(index)
        dear = lattice.solve_cost(finer) > DEAREST_LOOK * lattice.solve_cost(first)
        if finer == index or dear or not pilot.can_solve(finer, first) or finer[0] > first[0] + 6:
            point = pilot.target.describe(index, pilot.target.draw_prior(pilot.rng, index, 1)[0])
            raise errors.failure_everywhere(lattice.label(first), lattice.label(index), point)
        index = finer


def _proposals(runs: list[Tempered]) -> list[Proposal]:
    return [fitted for run in runs if (fitted := run.coupling.reference.fitted)]


def _final_path(
    pilot: Pilot, search: Search, found: Exploration, fits: list[Tempered], start: Index
) -> Posterior:
    """To the envelope of the start's posterior and the last fit's, by any settings given."""
    pilot.announce("fitting the posterior")
    tuning, run = pilot.tuning, fits[-1]
    corners, reference = tuple(dict.fromkeys([run.coupling.index, start])), Reference(start)
    proposals = _proposals(fits)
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
    by_hand = tuning.temperatures, tuning.moves
    run = temper(pilot.rng, coupling, (count, count), kernels, pace, *by_hand) or run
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
    squares = findings.forecast.variances + findings.forecast.means**2
    sizes = np.sqrt(squares[1:] @ survey.scales**-2.0)
    if pilot.tally.single_precision and len(sizes) and sizes.max() < 3 * survey.rounding:
        message = (
            "The model or its solver works in float32, whose rounding swamps the increments "
            "between resolutions. Use float64 for the solver's output and for "
            "`pytensor.config.floatX`."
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
    """Pairs cancel new Gaussian modes. Recentring costs a gradient a corner, and so is tried."""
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
        variance = sum(
            np.var(finite(tried.increments(a[-1])) / tried.scales, 0).sum() for a in axes if a
        )
        options.append((variance * (1 + recentred), replace(run.path, reference=own), tried))
    return min(options, key=lambda option: option[0])[1:]
