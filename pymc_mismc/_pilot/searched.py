"""The findings of a model that is cheap enough to be searched itself, or has no emulator."""

from dataclasses import replace

import numpy as np

from pymc_mismc._core import errors
from pymc_mismc._core.diagnostic import diagnostic
from pymc_mismc._core.lattice import Index
from pymc_mismc._pilot.freezing import on_mesh
from pymc_mismc._pilot.levels import GAP, Survey, better_start, convergence, lifting_level
from pymc_mismc._pilot.state import DEAREST_LOOK, FEWEST_SOLVES, LEARNING_SHARE, Pilot
from pymc_mismc._planning.findings import Findings
from pymc_mismc._search.climb import Candidate, given_starts, peaks_in
from pymc_mismc._search.context import LOW_DIMENSION, Search
from pymc_mismc._search.cover import blend_of
from pymc_mismc._search.peaks import tabulated
from pymc_mismc._search.posterior import STUCK, Posterior, bridge, explore, settle
from pymc_mismc._search.temper import Pace, Tempered, latent_kernels, paper_kernels, temper
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.proposal import LowRankGaussian, blend
from pymc_mismc._smc.sampler import Path

# The points of a survey where they are cheap. More see a rarer tail that the next level changes.
_SURVEYED = 256


def searched_findings(pilot: Pilot) -> Findings:
    """For a model without an emulator: raise the level until the next ones change it little.

    A start that the user has fixed stays, but the path must cover the limit's posterior too.
    """
    index = pilot.tuning.start or _lowest_level(pilot)
    found, runs = list[Candidate](), list[Tempered]()
    while True:
        pilot.announce(f"finding the posterior at index {pilot.target.lattice.label(index)}")
        search, found, run = _first_bridge(pilot, index, found, runs)
        runs.append(run)
        index, survey = _surveyed(pilot, search, runs)
        if index == search.index:
            posterior = _final_path(pilot, search, found, runs)
            runs.append(posterior.run)
            index, survey = _surveyed(pilot, search, runs)
            if index == search.index:
                table = tabulated(pilot.target, index, peaks_in(found), posterior.run.population)
                return replace(_mesh_findings(posterior, survey), peaks=table)


def _lowest_level(pilot: Pilot) -> Index:
    """One that hides no region of the prior from finer ones."""
    search = pilot.search(coarsest := pilot.target.lattice.coarsest)
    points = search.draw_prior(search.size(_SURVEYED))
    lifted = lifting_level(pilot, search, points, search.log_posteriors(points))
    return lifted if pilot.may_start_at(lifted) and not pilot.target.grows() else coarsest


def _first_bridge(
    pilot: Pilot, first: Index, earlier: list[Candidate], runs: list[Tempered]
) -> tuple[Search, list[Candidate], Tempered]:
    """At the first level from this one up that works. A lower level's peaks are climbed again."""
    lattice, search, found = pilot.target.lattice, pilot.search(first), []
    if runs and not pilot.target.grows(runs[-1].coupling.index, first):
        peaks = peaks_in(sorted(earlier, key=lambda own: -own.log_mass))
        known = [fit_mixture(runs[-1].subsample(pilot.rng, 4 * _SURVEYED).positions)]
        found = explore(search, peaks[:64], known + _proposals(runs[-1:]), thorough=False)
    while True:
        found = found or explore(search, given_starts(search, pilot.initvals))
        if found and (run := bridge(search, blend_of(found))):
            return search, found, run
        index, finer = search.index, lattice.refine(search.index)
        dear = lattice.solve_cost(finer) > DEAREST_LOOK * lattice.solve_cost(first)
        if finer == index or dear or not pilot.can_solve(finer, first) or finer[0] > first[0] + 6:
            point = pilot.target.describe(index, search.draw_prior(1)[0])
            raise errors.failure_everywhere(lattice.label(first), lattice.label(index), point)
        search, found = pilot.search(finer), []


def _proposals(runs: list[Tempered]) -> list:
    return [run.path.reference.fitted for run in runs if run.path.reference.fitted]


def _surveyed(pilot: Pilot, search: Search, runs: list[Tempered]) -> tuple[Index, Survey]:
    """A survey of the last run's posterior, and the level to go on at."""
    index, fixed, grows = search.index, pilot.tuning.start, pilot.target.grows
    # Pairs cancel most of many new modes, whereas each mode of the start has to be searched.
    gap = GAP * (3 if search.dimension > LOW_DIMENSION and grows(index) else 1)
    count = int(max(min(pilot.affordable(index) / 200, search.size(_SURVEYED)), FEWEST_SOLVES))
    points = runs[-1].subsample(pilot.rng, count).positions
    survey = Survey(pilot, replace(search, anchor=fixed), points, gap)
    higher = better_start(survey, lambda own: pilot.affordable(own) > 4 * _SURVEYED)
    may = not grows(index, higher) if fixed else pilot.may_start_at(higher)
    room = pilot.budget.used < LEARNING_SHARE and len(runs) < 10
    return higher if may and room else index, survey


def _final_path(pilot: Pilot, search: Search, found: list, runs: list[Tempered]) -> Posterior:
    """To the envelope of the start's posterior and the last run's, by any settings given."""
    pilot.announce("fitting the posterior")
    tuning, run, fitted = pilot.tuning, runs[-1], None
    search = replace(search, anchor=(start := tuning.start or search.index))
    if not tuning.from_prior and not pilot.target.grows(start, search.index):
        run = run if start == search.index else bridge(search, blend(_proposals(runs))) or run
        posterior = settle(search, found, run)
        if not tuning.by_hand:
            return posterior
        fitted = posterior.run.path.reference.fitted
    # The paper's kernels learn a covariance in few dimensions, and need few particles in many.
    count, coupling = 64 * search.dimension, search.coupling(fitted)
    count = search.size(count if _SURVEYED < count <= 12 * _SURVEYED else _SURVEYED)
    kernels = list(tuning.kernels or (latent_kernels if fitted else paper_kernels)(coupling))
    pace = Pace(direct=0.5 + tuning.from_prior, final_moves=tuning.from_prior)
    pace = replace(pace, temperatures=tuning.temperatures, moves=tuning.moves)
    run = temper(pilot.rng, coupling, (count, count), kernels, pace) or run
    flaw = "tempering did not reach the posterior" * run.gave_up
    return Posterior(run, max(own.bound for own in found), flaw)


def _mesh_findings(posterior: Posterior, survey: Survey) -> Findings:
    (pilot := survey.pilot).announce("measuring the increments")
    path, survey = _with_cancellation(posterior.run, survey)
    findings = on_mesh(posterior, path, survey, convergence(survey))
    squares, found = findings.forecast.variances + findings.forecast.means**2, []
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


def _with_cancellation(run: Tempered, survey: Survey) -> tuple[Path, Survey]:
    """Pairs cancel new Gaussian modes, and recentring the linear part of what is left."""
    pilot, target, start, reference = survey.pilot, survey.target, survey.start, run.path.reference
    finer = target.lattice.refine(start)
    if run.coupling.index != start or not pilot.can_solve(finer, start):
        return run.path, survey
    paired = not run.path.moves and target.gaussian(finer).sum() > target.gaussian(start).sum()
    movable = isinstance(reference.fitted, LowRankGaussian) and target.movable(finer).any()
    recentred = bool(movable and target.differentiable())
    own = replace(reference, antithetic=bool(paired), recentred=recentred)
    if paired or recentred:
        points = run.subsample(pilot.rng, 4 * FEWEST_SOLVES).positions
        survey = Survey(pilot, survey.search, points, survey.gap, own)
    return replace(run.path, reference=own), survey
