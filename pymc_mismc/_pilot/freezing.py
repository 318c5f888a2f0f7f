"""Freezes a path, with its forecast and with any doubts about it."""

import math
import time
from dataclasses import replace

import numpy as np

from pymc_mismc._core import errors
from pymc_mismc._core.diagnostic import Diagnostic, diagnostic
from pymc_mismc._core.lattice import box
from pymc_mismc._pilot.levels import Survey
from pymc_mismc._pilot.prior_check import check_prior_edges
from pymc_mismc._pilot.state import Convergence, Pilot
from pymc_mismc._planning.findings import Findings
from pymc_mismc._planning.forecast import Forecast
from pymc_mismc._search.context import FEWEST_PARTICLES, is_costly
from pymc_mismc._search.posterior import (
    MIXTURES_UP_TO,
    Posterior,
)
from pymc_mismc._smc.coupling import finite
from pymc_mismc._smc.sampler import Path, Screen


def on_mesh(
    pilot: Pilot, posterior: Posterior, path: Path, survey: Survey, rates: Convergence
) -> Findings:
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
    forecast = Forecast(
        tuple(indices), means, finite(variances), rates.variance_rate, rates.bias_rate
    )
    # A quantity that is nearly constant at each index still varies between them.
    scales = np.append(1.0, np.sqrt(survey.scales**2 + np.sum(means[1:] ** 2, axis=0))[1:])
    # A batch much smaller than the path's roughness has a wildly skewed evidence. Where a call has
    # a cost of its own, rare indices are drawn more rarely, in larger batches.
    target, smallest = pilot.target, 1 + path.reference.antithetic
    smallest = max(FEWEST_PARTICLES, math.ceil(4 * run.roughness)) if path.moves else smallest
    smallest = max(smallest, int(min(target.call_overhead / 8, pilot.affordable(start) / 100)))
    ours = not (pilot.tuning.by_hand or pilot.tuning.from_prior or path.reference.recentred)
    costly = is_costly(target, start) and not target.grows(start)
    if ours and costly and path.moves and run.coupling.index == start:
        # A costly solver's moves stay at the start, and finer levels only reweight.
        path = replace(path, screen=Screen(None, run.log_z, 1, 1, 1 / 16))
    sobol = path.reference.fitted and not path.moves and target.dimension(start) <= MIXTURES_UP_TO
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
    found = [
        *rates.diagnostics,
        *check_prior_edges(target, run),
        *_doubts(pilot, posterior, forecast),
    ]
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
            "Give `initvals` near the posterior, narrow vague priors, write a hierarchy in its "
            "other form (centred or not), or give the solver a `vjp`"
        )
        message = (
            "The pilot may not have found the whole posterior, so the estimates may be wrong by "
            f"far more than their errors. In its last trial, {posterior.flaw}. "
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
