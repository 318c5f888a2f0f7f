"""How the solver's own levels converge, which corrections hide from the increments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index, step
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._planning.assessment import Assessment
from pymc_mismc._planning.decay import LEAST_LEAD, expected_rate, fit_decay
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._smc.coupling import finite

# In nats. Less jitter does the rare fine levels no harm, and does not end them.
_SLIGHT_JITTER = 1e-3
# In nats. More could bias the answer, and does not end them either.
_HARMLESS_JITTER = 0.3
# In nats. Sensors between a grid's nodes make its rate wander, which does no harm below this.
_SLIGHT_STEP = 0.05
# Noise that falls by this factor in a step is the scheme's own, as an adaptive integrator's is.
_SHRINKING = 1.7
# Fewer solves at a level cannot tell jitter from divergence, and each further level costs more.
_ENOUGH_POINTS = 6
_ROUNDING = 1e-7
# Points so far below the best one have larger steps than the posterior has.
_NEAR_NATS = 8.0
# The last steps that are judged. Earlier ones may not show the rate yet.
_STEPS = 3
# The latest points that judge them. Older ones lie further from the posterior.
_POINTS = 8
# Richardson's rule is taken to leave at least this share of a step.
_LEFT_BY_RICHARDSON = 0.07


@dataclass(frozen=True)
class Convergence:
    """Of the solver's own variance along one direction.

    `jitter` is the size, in nats, of last steps that seem to be noise. A `flat` axis never changed,
    which may be a false calm. `next_step` is the size of the first step that is not fitted.
    A `slight` one is too small to matter whatever the trend of the rate is.
    """

    rate: float
    regular: bool
    jitter: float = 0.0
    flat: bool = False
    next_step: float = 0.0
    slight: bool = False

    @property
    def ended(self) -> bool:
        """Whether finer levels would add nothing. Irregular jitter awaits more solves."""
        return self.regular and self.jitter > 0


def judge_convergence(known: Knowledge, direction: int, test: Assessment) -> Convergence:
    """From the table's uncorrected solves, along the axis from the start."""
    lattice, tested = (
        known.pilot.target.lattice,
        step(known.start, direction, known.depths[direction] + 1),
    )
    # New modes are noise, so only a long stretch shows their rate. But the sum needs them all.
    noisy = known.grows(tested)
    axis, squares, of_ops = _last_steps(known, direction, test, _STEPS * (1 + noisy))
    fit = fit_decay(lattice, direction, squares, len(squares), _ROUNDING, noisy)
    rate = max(fit.rate, LEAST_LEAD)
    if not len(squares) or squares[-1] <= _ROUNDING**2:
        return Convergence(rate, fit.regular, flat=fit.regular and squares.max() <= _ROUNDING**2)
    size = float(np.sqrt(squares[-1] / 2 ** (rate * (axis[-1] != tested))))
    summable = len(squares) > 1 and fit.as_declared and rate > lattice.cost_rate[direction]
    found = Convergence(rate, fit.regular, next_step=size, slight=summable and size < _SLIGHT_STEP)
    if len(squares) > 1 and not noisy:
        left, at_start = (
            np.sqrt(test.squares.get(i, [np.inf])[0]) for i in (axis[-1], known.start)
        )
        if jitter := _jitter(of_ops, left, at_start):
            return Convergence(max(rate, expected_rate(lattice, direction)), True, jitter)
        if not fit.regular and known.solves_at(axis[-1]) < _ENOUGH_POINTS:
            return replace(found, jitter=_jitter(of_ops, left, at_start, leniency=2.5))
    declared = fit.regular and lattice.variance_rate
    return replace(found, rate=declared[direction]) if declared else found


def _last_steps(
    known: Knowledge, direction: int, test: Assessment, count: int
) -> tuple[list[Index], np.ndarray, list[np.ndarray]]:
    """The indices of up to `count` steps, their mean squares, and each op's own steps."""
    points = np.concatenate([batch[:_POINTS] for batch in known.batches[-4:]])
    axis = [step(known.start, direction, n) for n in range(known.depths[direction] + 2)]
    rows = [known.recall(index, points) for index in axis if index in known.seconds]
    last = slice(-1 - count, None)
    while rows[1:] and not np.isfinite([own[:, 0] for own in rows[last]]).all(axis=0).any():
        rows.pop()
    axis, rows = axis[: len(rows)][last], rows[last]
    if len(axis) < 2:
        return axis, np.empty(0), []
    whole = np.isfinite([own[:, 0] for own in rows]).all(axis=0)
    whole &= rows[-1][:, 0] >= rows[-1][whole, 0].max() - _NEAR_NATS
    # The model's steps show what changes outside the ops, and the ops' are the less noisy.
    steps = np.diff([finite(own[whole]) / test.scales for own in rows], axis=0)
    of_ops, squares = output_steps(known, axis), np.mean(steps**2, axis=1).max(axis=1)
    return axis, squares + sum(np.mean(np.sum(own**2, axis=2), axis=1) for own in of_ops), of_ops


def with_unfitted_steps(
    test: Assessment, known: Knowledge, emulator: Emulator, convergence: Sequence[Convergence]
) -> Assessment:
    """Floors for what no fit removes, since its few tests could be small by luck."""
    squares = {
        index: np.maximum(own, (known.jitter * test.scales) ** 2 / (1 + (index == known.start)))
        for index, own in test.squares.items()
    }
    for direction, found in enumerate(convergence):
        extrapolated = any(site.ratios[direction] for site in emulator.sites)
        for below in range(known.depths[direction] + 1):
            index = step(known.start, direction, known.depths[direction] + 1 - below)
            unfitted = known.pilot.target.grows(step(index, direction, -1), index) or not below
            if unfitted and known.pilot.target.lattice.allows(index) and known.corrects:
                share = _LEFT_BY_RICHARDSON if extrapolated else 0.5
                least = found.next_step * 2 ** (found.rate * below / 2) * share * test.scales
                squares[index] = np.maximum(squares.get(index, 0.0), least**2)
    return replace(test, squares=squares)


def output_steps(known: Knowledge, axis: list[Index]) -> list[np.ndarray]:
    """For each op, in nats, by step, point and output, at the last index's newest points."""
    found = []
    for name, focus in known.foci.items():
        solves = [own for index in axis if (own := known.table[name].get(index))]
        if len(solves) < len(axis) or len({own.shapes for own in solves}) > 1:
            continue
        outputs = np.array([own.outputs_at(list(solves[-1].outputs)[-_POINTS:]) for own in solves])
        if outputs.shape[2] == len(focus.units):
            steps = np.diff((outputs * focus.units)[..., focus.units > 0], axis=0)
            near = focus.remoteness(outputs[-1]) < 100
            if (whole := near & (np.abs(steps) < 1e100).all(axis=(0, 2))).any():
                found.append(steps[:, whole])
    return found


def _jitter(steps: list[np.ndarray], left: float, at_start: float, leniency: float = 1.0) -> float:
    """The size of what Richardson's rule leaves of the last step if that is jitter, or else 0.

    A scheme's error is much the same all over the posterior, and shrinks. Jitter does neither. It
    must also explain what the corrections have `left`, and what the fit misses `at_start`.
    """
    if not (steps := [own for own in steps if own.shape[1] > 1]):
        return 0.0
    earlier = np.sqrt(sum(_remainder(*own[:2])[1] for own in steps))
    shared, size = np.sqrt(np.sum([_remainder(*own[-2:]) for own in steps], axis=0))
    noisy = max(shared, earlier / _SHRINKING, left / 4) < leniency * size
    harmless = _SLIGHT_JITTER < size < min(leniency * _HARMLESS_JITTER, 10 * at_start)
    return float(size) if noisy and harmless else 0.0


def _remainder(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """The squared mean and the variance, over points, of what Richardson's rule leaves."""
    rest = second - first * np.clip(np.sum(first * second) / (np.sum(first**2) + 1e-300), 0, 0.5)
    variance = np.sum(rest.var(axis=0, ddof=1))
    return max(np.sum(rest.mean(axis=0) ** 2) - variance / len(rest), 0.0), variance
