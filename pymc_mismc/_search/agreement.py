"""Tries, checks and refits a proposal until all the evidence agrees and no fit does better."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._search.branches import nested_branches
from pymc_mismc._search.candidates import as_ellipsoid, covering
from pymc_mismc._search.context import Search, is_costly
from pymc_mismc._search.curvature import fit_by_curvature
from pymc_mismc._search.exploration import Exploration
from pymc_mismc._search.fitting import Hints, fit_proposal
from pymc_mismc._search.surface import Surface
from pymc_mismc._search.tempering import Tempered
from pymc_mismc._search.trials import Pace, Trial, examine, try_proposal
from pymc_mismc._search.widening import widened_fit
from pymc_mismc._smc.mixture import Mixture
from pymc_mismc._smc.proposal import Proposal, blend
from pymc_mismc._smc.reference import Reference

# The most trials of a rough search.
_ROUGH_ROUNDS = 2
# The most while a fit is being learnt.
_LEARNING_ROUNDS = 10
# The most of the dear kinds that follow.
_CAREFUL_ROUNDS = 2
# In solves for each effective particle: a cost that no refit is worth beating.
_GOOD_COST = 1.9
# One that is fair enough to stop at, once a refit fails.
_FAIR_COST = 3.0
# A refit fails unless it lowers the cost by this factor.
_WORTHWHILE = 0.8
# What a heavy-tailed fit costs on a Gaussian posterior, and a little more.
_GAUSSIAN_COST = 1.5
# At a higher cost, so many refits in a row must fail.
_PATIENCE = 3
# In more dimensions, refits are too slow to wait for.
_PATIENT_UP_TO = 48
# In more, a fit to particles learns too little to try.
_LEARNABLE_UP_TO = 200
_REMEMBERED_TRIALS = 4
# Beyond that, so many draws give a fit by their curvature.
_CURVED_DRAWS = 128
# A cheap density in up to so many dimensions ends with a widened fit.
WIDENED_UP_TO = 16
_OUTDATED = "its proposal was fitted at another level"
_THIN = "its proposal lacks tails"
# The nested fit knows tails that a refit's particles never reach, and keeps this share.
_BROAD_SHARE = 0.2
# After this share of a budget the search stops improving a sound fit.
_IMPROVING_SHARE = 0.45
# After this it stops nesting.
_NESTING_SHARE = 0.7
# After this it stops altogether.
_LAST_SHARE = 0.8


@dataclass(frozen=True)
class Posterior:
    """A run that reached the posterior, and the evidence. `warning` is empty if all agrees."""

    run: Tempered
    exploration: Exploration
    trials: tuple[Trial, ...]
    bound: float
    warning: str
    driven: bool = False  # whether drivers were found, here or at a level below

    @property
    def index(self) -> Index:
        return self.run.coupling.index

    @property
    def proposal(self) -> Proposal | None:
        return self.run.coupling.reference.fitted


def agree(
    search: Search,
    found: Exploration,
    proposal: Proposal,
    corners: tuple[Index, ...],
    *,
    rough: bool = False,
    earlier: Sequence[Trial] = (),
    driven: bool = False,
) -> Posterior | None:
    """The proposal covers the last corner. A `rough` search stops at the first sound trial.

    It goes on from `earlier` trials at these corners. If a coarser level had a funnel (`driven`),
    nested Laplace is fitted first, as the neck moves. None if no particle had any weight.
    """
    trials, dimension = list(earlier), proposal.dimension
    nested = len(corners) > 1 or not search.smooth
    learnable = dimension <= _LEARNABLE_UP_TO
    emulated = corners[0] == search.target.lattice.emulated
    # A wide emulator's careful path makes up for what further refits would gain.
    patient_up_to = WIDENED_UP_TO if emulated else _PATIENT_UP_TO
    dear = is_costly(search.target, corners[0]) or dimension > patient_up_to
    grows = search.target.grows(corners[-1], corners[0])
    widens = dimension <= WIDENED_UP_TO and not (dear or rough or grows)
    hints, refitted = _hints(found) if learnable else Hints(), False
    # Curvature costs many gradients for each dimension, which a solver's own would not repay.
    curved = not (grows or is_costly(search.target, corners[0]))

    def attempt(pace: Pace) -> bool:
        """With the best new proposal that can be had. False if there is no trial to be made."""
        nonlocal proposal, hints, nested, refitted
        guess, refitted = None, False
        if not nested and trials and (driven or min(_costs(found, trials)) > _FAIR_COST):
            surface, nested = Surface(search, corners[0]), True
            guess = nested_branches(surface, found, trials[-1].samples[0], _NESTING_SHARE)
        if guess is not None:
            proposal, hints = covering(guess[0], found.peaks.found, found.log_mass), guess[1]
            hints = replace(hints, broad=guess[0])
            trials[:] = [
                replace(t, warning=t.warning or _OUTDATED) if driven else t for t in trials
            ]
        elif trials and learnable:
            proposal, refitted = _refit(found, trials, hints, proposal), True
        elif trials and curved and (surface := Surface(search, corners[0])).has_gradient:
            refitted, last = True, trials[-1].run
            fitted = fit_by_curvature(surface, last.subsample(search.rng, _CURVED_DRAWS).positions)
            proposal = covering(fitted, found.peaks.found, last.log_z)
        elif trials and pace is not Pace.CAREFUL:
            return False
        coupling = search.coupling(Reference(corners[-1], proposal), *corners)
        if (run := try_proposal(search, coupling, pace, _LAST_SHARE)) is not None:
            trials.append(examine(search, run, pace, _IMPROVING_SHARE))
        return run is not None

    pace = Pace.STEADY if not learnable else Pace.ROUGH if rough else Pace.LEARNING
    for _ in range(_ROUGH_ROUNDS if rough else _LEARNING_ROUNDS):
        costs = _costs(found, trials)
        sound, owed = min(costs, default=np.inf) < np.inf, driven and not nested
        if trials and search.used > (_IMPROVING_SHARE if sound and not owed else _LAST_SHARE):
            break
        settled = _is_settled(costs, 1 if dear else _PATIENCE, refitted)
        if ((sound if rough else settled) and not owed) or not attempt(pace):
            break
    unconfirmed = ""
    for _ in range(_CAREFUL_ROUNDS if widens and trials else 0):
        if (trial := _widened(search, trials, _bound(found, trials))) is None:
            break
        trials.append(trial)
        if not (unconfirmed := trial.warning_given(_bound(found, trials))):
            # Small trials seldom meet the tails that they lack, so their costs are no match.
            trials[:-1] = [replace(each, warning=each.warning or _THIN) for each in trials[:-1]]
            break
    for _ in range(_CAREFUL_ROUNDS if trials and not rough else 0):
        if min(_costs(found, trials)) < np.inf or search.used > _IMPROVING_SHARE:
            break
        attempt(Pace.CAREFUL)
    if not trials:
        return None
    bound = _bound(found, trials)
    best = trials[-1 - int(np.argmin(_costs(found, trials)[::-1]))]
    if emulated and not rough:
        best = _for_screening(search, trials, best, bound)
    warning = best.warning_given(bound) or _OUTDATED * (driven and not nested)
    # Of many small bridges one passes by luck, so the verdict on the larger ones stands.
    warning = warning or unconfirmed * (len(best.run.stages) > 1)
    return Posterior(best.run, found, tuple(trials), bound, warning, driven or bool(hints.drivers))


def _for_screening(search: Search, trials: list[Trial], best: Trial, bound: float) -> Trial:
    """Each batch of real solves repeats the emulator's path, and inherits its weights.

    So a path that failed is not worth thousands of moves. But where no fit is widened, a careful
    path is worth its time: long steps leave a fit's missing tails to a few large weights, which
    most runs never meet and so leave out of their errors.
    """
    if best.warning_given(bound):
        return min(trials[-2 * _CAREFUL_ROUNDS :], key=lambda trial: trial.cost)
    coupling, careful = best.run.coupling, best.run.stages[-1].kernels
    covered = len(coupling.head) <= WIDENED_UP_TO or best.cost < _GOOD_COST
    if covered or careful or search.used > _IMPROVING_SHARE:
        return best
    run = try_proposal(search, coupling, Pace.CAREFUL, _LAST_SHARE)
    trial = examine(search, run, Pace.CAREFUL) if run else best
    return best if trial.warning_given(bound) else trial


def _widened(search: Search, trials: list[Trial], bound: float) -> Trial | None:
    """A trial of a fit that covers the tails. None if there is no need, or no budget."""
    best = min(trials, key=lambda trial: (bool(trial.warning_given(bound)), trial.cost))
    coupling, reference = best.run.coupling, best.run.coupling.reference
    # A nearly Gaussian posterior has no ridge, and in two dimensions draws find any tail.
    single = isinstance(reference.fitted, Mixture) and len(reference.fitted.components) == 1
    enough = _FAIR_COST if len(coupling.head) <= 2 else _GAUSSIAN_COST * single
    if (best.cost < enough and not best.warning_given(bound)) or search.used > _IMPROVING_SHARE:
        return None
    reference = replace(reference, fitted=widened_fit(search, best.run, _IMPROVING_SHARE))
    coupling = search.coupling(reference, *coupling.corners)
    larger = replace(search, effort=2 * search.effort)
    run = try_proposal(larger, coupling, Pace.LEARNING, _LAST_SHARE)
    return examine(search, run, Pace.STEADY) if run else None


def confirmed(search: Search, posterior: Posterior, run: Tempered) -> Posterior:
    """The same posterior by another path, which has to pass the same checks."""
    trial = examine(search, run, Pace.CAREFUL)
    return replace(posterior, run=run, warning=trial.warning_given(posterior.bound))


def _bound(found: Exploration, trials: Sequence[Trial]) -> float:
    return max([found.bound, *(trial.bound for trial in trials)])


def _costs(found: Exploration, trials: Sequence[Trial]) -> list[float]:
    """Infinite for a trial in doubt, as is any that a later one has shown to miss mass."""
    bound = _bound(found, trials)
    return [np.inf if trial.warning_given(bound) else trial.cost for trial in trials]


def _is_settled(costs: list[float], patience: int, refitted: bool) -> bool:
    best = min(costs, default=np.inf)
    waited = 1 if best < _FAIR_COST else patience
    stale = np.inf > best > _WORTHWHILE * min(costs[:-waited], default=np.inf)
    return best < _GOOD_COST or (stale and refitted)


def _hints(found: Exploration) -> Hints:
    main = max(found.peaks.found, key=lambda peak: peak.log_mass, default=None)
    return Hints((), as_ellipsoid(main.mode).inverse) if main and main.mode else Hints()


def _refit(
    found: Exploration, trials: Sequence[Trial], hints: Hints, present: Proposal
) -> Proposal:
    bound, last = _bound(found, trials), trials[-1]
    # A trial that missed mass, or whose particles are mostly copies, would only spoil the fit.
    recent = [
        trial
        for trial in trials[-_REMEMBERED_TRIALS:-1]
        if trial.run.log_z + trial.slack >= bound and trial.cost < _FAIR_COST * last.cost
    ]
    samples = [sample for trial in (*recent, last) for sample in trial.samples]
    fitted = fit_proposal(samples, hints, present)
    if hints.broad is not None and fitted is not present:
        fitted = blend([1 - _BROAD_SHARE, _BROAD_SHARE], [fitted, hints.broad])
    return covering(fitted, found.peaks.found, max(last.run.log_z, bound))
