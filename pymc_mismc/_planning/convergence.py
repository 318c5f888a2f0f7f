"""How the solver's own levels converge, which corrections hide from the increments."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.lattice import Index, step
from pymc_mismc._emulation.emulator import Emulator
from pymc_mismc._planning.assessment import Assessment
from pymc_mismc._planning.knowledge import Knowledge
from pymc_mismc._planning.rates import LEAST_LEAD, is_as_declared, is_slowing
from pymc_mismc._planning.survey import FASTEST_RATE, decay
from pymc_mismc._smc.coupling import finite

# In nats. Jitter between these ends the levels. Less does the rare fine ones no harm.
_SLIGHT_JITTER, _HARMLESS_JITTER = 1e-3, 0.15
_ROUNDING = 1e-7
# Points so far below the best one have larger steps than the posterior has.
_NEAR_NATS = 8.0
# The last so many steps are judged, at up to so many of the latest points that have them all.
_STEPS, _POINTS = 3, 8
# Richardson's rule is taken to leave at least this share of a step.
_LEFT_BY_RICHARDSON = 0.07


@dataclass(frozen=True)
class Convergence:
    """Of the solver's own variance along one direction.

    If it has `ended`, the last steps were jitter or rounding, and finer levels would add nothing.
    A `flat` axis never changed, which may be a false calm. `next_step` is the size, in nats, of the
    first step that is not fitted.
    """

    rate: float
    regular: bool
    ended: bool = False
    flat: bool = False
    next_step: float = 0.0


def judge_convergence(known: Knowledge, direction: int, test: Assessment) -> Convergence:
    """From the table's uncorrected solves, along the axis from the start."""
    lattice = known.pilot.target.lattice
    cost, declared = lattice.cost_rate[direction], lattice.variance_rate
    points = np.concatenate([batch[:_POINTS] for batch in known.batches[-4:]])
    axis = [step(known.start, direction, n) for n in range(known.depths[direction] + 2)]
    rows = [known.recall(index, points) for index in axis if index in known.seconds]
    while (
        not (whole := np.isfinite([own[:, 0] for own in rows[-1 - _STEPS :]]).all(axis=0)).any()
        and rows[1:]
    ):
        rows.pop()
    axis, usual = axis[: len(rows)][-1 - _STEPS :], cost + 3 * LEAST_LEAD
    if len(axis) < 2:
        return Convergence(declared[direction] if declared else usual, False)
    whole &= rows[-1][:, 0] >= rows[-1][whole, 0].max() - _NEAR_NATS
    # The model's steps show what changes outside the ops, and the ops' are the less noisy.
    steps = np.diff([finite(own[whole]) / test.scales for own in rows[-len(axis) :]], axis=0)
    of_ops = _output_steps(known, axis)
    squares = np.mean(steps**2, axis=1).max(axis=1)
    squares += sum(np.mean(np.sum(own**2, axis=2), axis=1) for own in of_ops)
    untested = len(rows) < known.depths[direction] + 2
    if len(axis) < 3:
        rate = declared[direction] if declared else usual
        return Convergence(
            rate, False, next_step=float(np.sqrt(squares[-1] / 2 ** (rate * untested)))
        )
    if squares[-1] < _ROUNDING**2:
        return Convergence(FASTEST_RATE, True, flat=bool(squares.max() < _ROUNDING**2))
    squares = np.maximum(squares, _ROUNDING**2)
    rate = float(np.clip(min(decay(squares), decay(squares[-2:]) + 1), LEAST_LEAD, FASTEST_RATE))
    # Jitter must also explain what the corrections leave, and what the fit at the start misses.
    jitter = np.sqrt(sum(_jitter(*own[-2:]) for own in of_ops))
    if len(axis) > 3 and sum(_jitter(*own[:2]) for own in of_ops) > (2.5 * jitter) ** 2:
        jitter = 0.0  # it shrinks with the level, as an adaptive integrator's does
    left, at_start = (np.sqrt(test.squares.get(i, [np.inf])[0]) for i in (axis[-1], known.start))
    if _SLIGHT_JITTER < jitter < _HARMLESS_JITTER and left < 4 * jitter < 40 * at_start:
        return Convergence(max(rate, usual), True, ended=True)
    regular = rate >= cost + LEAST_LEAD and not is_slowing(-np.diff(np.log2(squares)))
    regular &= not declared or is_as_declared(rate, declared[direction])
    next_step = float(np.sqrt(squares[-1] / 2 ** (rate * untested)))
    rate = declared[direction] if regular and declared else rate
    return Convergence(rate, bool(regular), next_step=next_step)


def with_unfitted_steps(
    test: Assessment, known: Knowledge, emulator: Emulator, convergence: Sequence[Convergence]
) -> Assessment:
    """A floor for the first step beyond the fits, whose few tests could be small by luck."""
    squares = dict(test.squares)
    for direction, found in enumerate(convergence):
        index = step(known.start, direction, known.depths[direction] + 1)
        if known.pilot.target.lattice.allows(index) and known.corrects:
            extrapolated = any(site.ratios[direction] for site in emulator.sites)
            least = found.next_step * (_LEFT_BY_RICHARDSON if extrapolated else 0.5) * test.scales
            squares[index] = np.maximum(squares.get(index, 0.0), least**2)
    return replace(test, squares=squares)


def _output_steps(known: Knowledge, axis: list[Index]) -> list[np.ndarray]:
    """For each op, in nats, by step, point and output."""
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


def _jitter(first: np.ndarray, second: np.ndarray) -> float:
    """The mean square that Richardson's rule leaves of the second step, if that is noise.

    A scheme's error is much the same all over the posterior, and jitter is not.
    """
    rest = second - first * np.clip(np.sum(first * second) / (np.sum(first**2) + 1e-300), 0, 0.5)
    total, count = np.sum(rest**2), len(rest)
    shared = np.sum(rest.sum(axis=0) ** 2) - total
    return total / count * (count > 1 and shared < 0.5 * (count - 1) * total)
