"""Freezes a path for a round, with its forecast and with any doubts about it.

Its base is an emulator, whose posterior is searched here, or else a mesh.
"""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_mismc._core import errors
from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.lattice import box
from pymc_mismc._emulation.delayed_acceptance import DelayedAcceptance
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._pilot.levels import Survey
from pymc_mismc._pilot.prior_check import check_prior_edges
from pymc_mismc._pilot.state import Convergence, Pilot, Training, Trial
from pymc_mismc._planning.allocation import BASE_BATCHES
from pymc_mismc._planning.findings import Findings, Forecast
from pymc_mismc._planning.settings import DEFAULT_RELATIVE_ERROR, Goal, wanted_errors
from pymc_mismc._search.climb import given_starts, peaks_in, weigh
from pymc_mismc._search.context import FEWEST_PARTICLES, MIXTURES_UP_TO, is_costly
from pymc_mismc._search.cover import blend_of
from pymc_mismc._search.curvature import with_tails
from pymc_mismc._search.peaks import tabulated, with_lesser
from pymc_mismc._search.posterior import Posterior, bridge, checked_bridge, explore, settle
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.proposal import blend
from pymc_mismc._smc.sampler import Path, Screen, Stage

# In nats. With a larger miss, real solves cannot correct the emulator by weights alone.
_LARGEST_MISS = 1.2
# Nor can they if it lacks more than this share of the posterior.
_OVERLOOKED = 0.01
# A bridge on the solver itself takes at least so many solves. A smaller budget does without.
_BRIDGE_SOLVES = 8000
# The emulated level draws so many particles for each real one, for each unit of its roughness.
_SCREENED = 4


def search_emulator(pilot: Pilot, fit: Emulator, starts: list, peaks: tuple) -> Posterior | None:
    """From some points, the real climbs' `peaks`, and any `initvals`."""
    pilot.announce("searching the emulator's posterior")
    search = pilot.emulated(fit)
    starts = [*peaks, *starts, *given_starts(search, pilot.initvals)]
    found = explore(search, starts, [with_tails(peak.mode) for peak in peaks])
    run = bridge(search, blend_of(found)) if found else None
    return replace(settle(search, found, run), peaks=(*peaks_in(found),)) if run else None


def flaw_in(trial: Trial) -> str:
    """Why real solves could not be trusted to correct the emulator by weights alone, if so."""
    if trial.miss > _LARGEST_MISS:
        return f"the emulator misses the log-likelihood by about {trial.miss:.2g}"
    overlooked = trial.shown[:, 0].sum() > _OVERLOOKED
    return "real solves show mass where the emulator has none" if overlooked else ""


def emulated_findings(pilot: Pilot, training: Training, posterior: Posterior) -> Findings:
    digest = training.emulator.digest(pilot.target, training.chains[0].positions[0])
    emulator = replace(training.emulator, retries=training.retries, data_digest=digest)
    flaw, found = flaw_in(trial := training.tried), None
    if flaw and pilot.affordable(training.start) > _BRIDGE_SOLVES:
        found = _bridged(pilot, training, replace(emulator, free=False))
    text = f"a corrected mesh is the base, since {flaw}"
    if found is None:
        posterior = replace(posterior, flaw=flaw or posterior.flaw)
        found = on_emulator(pilot, emulator, posterior, trial, training.convergence)
        climbed = len(training.best_peaks) * any(peak.climbs for peak in posterior.peaks)
        peaks = with_lesser(posterior.peaks, training.peaks, climbed)
        table = tabulated(pilot.target, training.start, peaks, posterior.run.population)
        found = replace(found, peaks=table)
        text = f"misses the log-likelihood by about {trial.miss:.1g}"
    found = replace(found, emulation=text, diagnostics=training.doubts + found.diagnostics)
    return replace(found, archived=training.archived, subjects=training.ops.calls)


def on_emulator(
    pilot: Pilot, emulator: Emulator, posterior: Posterior, trial: Trial, rates: Convergence
) -> Findings:
    """The emulator is the base level, and screens the particles of the real ones."""
    run, real, spread = posterior.run, trial.forecast, math.ceil(1 + posterior.run.roughness)
    # Sobol points make the base so precise that the errors would rest on a few real solves.
    wanted = wanted_errors(pilot.goal, pilot.target.quantities, trial.scales) / trial.scales
    tight = min(wanted.min(), (pilot.goal.particles or 1) ** -0.5) < DEFAULT_RELATIVE_ERROR / 8
    sobol = tight and not run.path.moves and len(run.coupling.head) <= MIXTURES_UP_TO
    # A path with moves needs fewer draws, as it has resampled already.
    factor = 2 if run.path.moves else _SCREENED * min(spread, 8)
    path = replace(run.path, reference=replace(run.path.reference, sobol=bool(sobol)))
    path = replace(path, screen=Screen(emulator, run.log_z, factor, 8 * spread))
    evidence = np.eye(1, len(trial.scales))
    base = finite(trial.scales[None] ** 2 / run.population.efficiency)
    base[:, 0] = run.roughness
    means, variances = np.vstack([real.means, evidence]), np.vstack([real.variances, base])
    indices = (*real.indices, emulator.index)
    forecast = replace(real, indices=indices, means=means, variances=variances)
    found = frozen(pilot, posterior, path, replace(trial, forecast=forecast), rates)
    return replace(found, effort=emulator.effort**0.5)


def _bridged(pilot: Pilot, training: Training, emulator: Emulator) -> Findings | None:
    """Delayed acceptance takes the particles from a poor emulator's posterior to the solver's."""
    pilot.announce("bridging from the emulator to the solver")
    target, pilot = pilot.target, replace(pilot, target=emulator.wrap(pilot.target))
    search = pilot.search(emulator.start)
    with pilot.budget.optional(0.4):
        found = [weigh(search, with_tails(peak.mode)) for peak in training.best_peaks]
        # The emulator's own search lacks what it overlooks, so the peaks join it, and a fit to the
        # warmer chains and to the solves that showed such mass.
        warm = fit_mixture(np.vstack([training.chains[1].positions, training.tried.shown[:, 2:]]))
        proposal = blend([blend_of(found), warm, *filter(None, [training.proposal])])
        if posterior := checked_bridge(search, found, proposal, [DelayedAcceptance()]):
            posterior = settle(search, found, posterior.run) if posterior.flaw else posterior
            points = posterior.run.subsample(pilot.rng, FEWEST_PARTICLES).positions
            path = replace(posterior.run.path, corrections=emulator)
            mesh = on_mesh(posterior, path, Survey(pilot, search, points), training.convergence)
            table = tabulated(target, emulator.start, training.peaks, posterior.run.population)
            return replace(mesh, peaks=table)
    return None


def on_mesh(posterior: Posterior, path: Path, survey: Survey, rates: Convergence) -> Findings:
    """With the increments near the start as the survey measures them."""
    run, start, pilot, lattice = posterior.run, survey.start, survey.pilot, survey.target.lattice
    near = box(start, lattice.refine(run.coupling.index))
    near = near if len(near) <= 40 else box(start, lattice.refine(start))
    near += [i for direction in range(len(start)) for i in survey.axis(direction)]
    indices = [i for i in dict.fromkeys(near) if i == start or pilot.can_solve(i, start)]
    samples = [finite(survey.increments(index)) for index in indices]
    # The survey's weights are relative to an envelope, whose evidence is not the limit's.
    evidence = np.clip(sum(sample[:, 0].mean() for sample in samples), 0.01, 1.0)
    means = np.array([sample.mean(axis=0) for sample in samples]) / evidence
    variances = np.array([sample.var(axis=0) for sample in samples]) / evidence**2
    variances[1:] *= 1 + path.reference.antithetic
    # Every stage adds noise to the evidence, and moves leave copies alike.
    variances *= 1.2 if path.moves else 1 / run.population.efficiency
    moments = means, finite(variances + run.roughness * means**2)
    forecast = Forecast(tuple(indices), *moments, rates.variance_rate, rates.bias_rate)
    # A quantity that is nearly constant at each index still varies between them.
    scales = np.append(1.0, np.sqrt(survey.scales**2 + np.sum(means[1:] ** 2, axis=0))[1:])
    # A batch much smaller than the path's roughness has a wildly skewed evidence, but a budget must
    # afford enough of them for an error bar.
    room = pilot.affordable(start) / path.passes / BASE_BATCHES
    ours = not (pilot.tuning.by_hand or pilot.tuning.from_prior)
    if ours and path.moves and room < 2 and pilot.goal == Goal():
        # A default run returns what it has.
        path = replace(path, stages=(Stage(1.0),))
        posterior = replace(posterior, flaw="the path needed more moves than the budget affords")
    # A path from the prior is too rough for the very smallest, and is refused instead.
    room = max(room, 2 if ours else FEWEST_PARTICLES / 2)
    rough = int(min(max(FEWEST_PARTICLES, 4 * run.roughness + 1), room))
    target, smallest = pilot.target, rough if path.moves else 1 + path.reference.antithetic
    # Where a call has a cost of its own, rare indices are drawn more rarely, in larger batches.
    smallest = max(smallest, int(min(target.call_overhead / 8, pilot.affordable(start) / 100)))
    screens = is_costly(target, start) and not (target.grows(start) or path.reference.recentred)
    if ours and screens and path.moves and run.coupling.index == start:
        # A costly solver's moves stay at the start, and finer levels only reweight.
        path = replace(path, screen=Screen(None, run.log_z, 1, 1, 1 / 16))
    sobol = path.reference.fitted and not path.moves and target.dimension(start) <= MIXTURES_UP_TO
    path = replace(path, reference=replace(path.reference, sobol=bool(sobol)))
    found = frozen(pilot, posterior, path, Trial(forecast, survey.centre, scales), rates)
    return replace(found, min_particles=smallest)


def frozen(
    pilot: Pilot, posterior: Posterior, path: Path, trial: Trial, rates: Convergence
) -> Findings:
    run, target = posterior.run, path.wrap(pilot.target)
    points = run.subsample(np.random.default_rng(0), 64).positions
    points = target.restrict(points, run.coupling.index, path.reference.anchor)
    extremes = [*points[:, :3].argmin(axis=0), *points[:, :3].argmax(axis=0)]
    found = *rates.diagnostics, *check_prior_edges(target, run), *_doubts(pilot, posterior, trial)
    return Findings(
        lattice=target.lattice,
        quantities=target.quantities,
        dimension=target.dimension(path.start),
        path=path,
        min_particles=1,
        centre=trial.centre,
        scales=trial.scales,
        log_z=run.log_z,
        forecast=trial.forecast,
        diagnostics=found,
        seconds_per_work=(time.perf_counter() - pilot.budget.began) / max(pilot.budget.work, 1),
        probes=points[np.unique([0, 1, 2, *extremes])],
        log_z_bound=posterior.bound if len(run.coupling.corners) == 1 else -math.inf,
        seed_offset=pilot.holdings.size,
        deepest=rates.deepest,
    )


def _doubts(pilot: Pilot, posterior: Posterior, trial: Trial) -> Iterator[Diagnostic]:
    if posterior.flaw:
        message = (
            "The pilot may not have found the whole posterior, so the estimates may be wrong by "
            f"far more than their errors. In its last trial, {posterior.flaw}. Raise any budget, "
            "give `initvals` near the posterior, narrow vague priors, write a hierarchy in its "
            "other form (centred or not), or give the solver a `vjp`."
        )
        yield diagnostic(errors.SearchWarning, message)
    if pilot.scheme.index_set is None and trial.forecast.is_blind(pilot.target.lattice):
        message = (
            f"{pilot.scheme.limits}, or the budget, allow no finer index than the start in some "
            "direction, so the bias of stopping there is unknown. Raise them, or set `finest` if "
            "that is the aim."
        )
        yield diagnostic(errors.BiasWarning, message)
