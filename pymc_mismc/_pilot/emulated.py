"""Searches an emulator's posterior, and freezes it: as the base level, or to bridge from."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_mismc._emulation.delayed_acceptance import DelayedAcceptance
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._emulation.reuse import data_digest
from pymc_mismc._pilot.freezing import frozen, on_mesh
from pymc_mismc._pilot.levels import Survey
from pymc_mismc._pilot.state import Convergence, Peak, Pilot, Training, Trial
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.settings import DEFAULT_RELATIVE_ERROR, wanted_errors
from pymc_mismc._search.check import flaw_of
from pymc_mismc._search.climb import weigh
from pymc_mismc._search.context import FEWEST_PARTICLES
from pymc_mismc._search.cover import blend_of
from pymc_mismc._search.curvature import with_tails
from pymc_mismc._search.posterior import (
    CAREFUL,
    MIXTURES_UP_TO,
    Exploration,
    Posterior,
    bridge,
    explore,
    settle,
)
from pymc_mismc._search.surface import Surface
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.mixture import fit_mixture
from pymc_mismc._smc.proposal import Proposal, blend
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Screen

# In nats. With a larger miss, real solves cannot correct the emulator by weights alone.
_LARGEST_MISS = 1.2
# Nor can they if it lacks more than this share of the posterior.
_OVERLOOKED = 0.01
# A bridge on the solver itself takes at least so many solves. A smaller budget does without.
_BRIDGE_SOLVES = 8000
# The emulated level draws so many particles for each real one, for each unit of its roughness.
_SCREENED = 4
# An emulator with more coefficients than this is slow, and is searched with less effort.
_QUICK_TERMS = 30_000
# A search begins from so many of the real climbs' peaks.
_PEAKS = 8


def search_emulator(
    pilot: Pilot,
    emulator: Emulator,
    starts: np.ndarray,
    peaks: Sequence[Peak] = (),
    earlier: Proposal | None = None,
) -> Posterior | None:
    """Where a search is slow, an `earlier` one's proposal is kept if it still passes its check."""
    pilot.announce("searching the emulator's posterior")
    index, known = emulator.index, [with_tails(None, peak.mode) for peak in peaks[:_PEAKS]]
    starts = np.vstack([*(peak.mode.mean for peak in peaks[:_PEAKS]), starts])
    search = replace(pilot.search(emulator.wrap(pilot.target), starts), effort=_effort(emulator))
    slow = search.effort < 1 or starts.shape[1] > MIXTURES_UP_TO
    if earlier and slow and (found := explore(search, index, [earlier, *known], thorough=False)):
        run = bridge(search, blend_of(found.candidates, earlier), (index,), CAREFUL)
        if run and not flaw_of(search, run, found.bound):
            return Posterior(run, found.bound, "")
    if not (found := explore(search, index, [*known, earlier] if earlier else known)):
        return None
    run = bridge(search, blend_of(found.candidates), (index,))
    return settle(search, found, run) if run else None


def _effort(emulator: Emulator) -> float:
    terms = 1 + sum(site.base.size for site in emulator.sites)
    return float(np.clip(_QUICK_TERMS / terms, 1 / 8, 1))


def flaw_in(trial: Trial) -> str:
    """Why real solves could not be trusted to correct the emulator by weights alone, if so."""
    if trial.miss > _LARGEST_MISS:
        return f"the emulator misses the log-likelihood by about {trial.miss:.2g}"
    return "real solves show mass where the emulator has none" * bool(
        trial.overlooked > _OVERLOOKED
    )


def emulated_findings(pilot: Pilot, training: Training, posterior: Posterior) -> Findings:
    digest = data_digest(training.fitted, pilot.target, training.chains[0].positions[0])
    emulator = replace(training.fitted, retries=training.retries, data_digest=digest)
    flaw, found = flaw_in(trial := training.tried), None
    if flaw and pilot.affordable(training.start) > _BRIDGE_SOLVES:
        found = _bridged(pilot, training, replace(emulator, free=False))
    text = f"a corrected mesh is the base, since {flaw}"
    if found is None:
        posterior = replace(posterior, flaw=flaw or posterior.flaw)
        found = on_emulator(pilot, emulator, posterior, trial, training.convergence)
        text = f"misses the log-likelihood by about {trial.miss:.1g}"
    found = replace(found, emulation=text, diagnostics=training.doubts + found.diagnostics)
    found = replace(found, archived=training.archived, seed_offset=pilot.holdings.size)
    return replace(found, subjects=training.ops.calls)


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
    base = finite((trial.scales**2 - evidence) / run.efficiency + run.roughness * evidence)
    means, variances = np.vstack([real.means, evidence]), np.vstack([real.variances, base])
    indices = (*real.indices, emulator.index)
    forecast = replace(real, indices=indices, means=means, variances=variances)
    found = frozen(pilot, posterior, path, forecast, rates, trial.centre, trial.scales)
    return replace(found, effort=_effort(emulator) ** 0.5)


def _bridged(pilot: Pilot, training: Training, emulator: Emulator) -> Findings | None:
    """Delayed acceptance takes the particles from a poor emulator's posterior to the solver's."""
    pilot.announce("bridging from the emulator to the solver")
    pilot, start = replace(pilot, target=emulator.wrap(pilot.target)), emulator.start
    surface = Surface(search := pilot.search(pilot.target), start)
    with pilot.budget.optional(0.4):
        peaks = [weigh(surface, with_tails(None, peak.mode)) for peak in training.peaks[:_PEAKS]]
        # The emulator's own search lacks what it overlooks, so the warmer chains' spread is added.
        warm = fit_mixture(points := training.chains[1].positions, np.ones(len(points)))
        proposal = blend([2, 1], [blend_of(peaks, training.proposal), warm])
        if run := bridge(search, proposal, (start,), CAREFUL, [DelayedAcceptance()]):
            found = Exploration(tuple(peaks))
            if flaw := flaw_of(search, run, found.bound):
                run, flaw = (settled := settle(search, found, run)).run, settled.flaw
            points = run.subsample(pilot.rng, FEWEST_PARTICLES).positions
            survey = Survey(pilot, search, Reference(start), start, points)
            path, rates = replace(run.path, corrections=emulator), training.convergence
            return on_mesh(pilot, Posterior(run, -math.inf, flaw), path, survey, rates)
    return None
