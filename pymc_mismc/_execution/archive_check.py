"""Solves a few archived points again, to see that the solver is still the one that they came from.

A change that is too small to notice does no harm, since fresh solves correct the emulator.
"""

import copy
from dataclasses import dataclass

import numpy as np

from pymc_mismc._archive.holdings import Holdings
from pymc_mismc._archive.solves import Series, series_of
from pymc_mismc._core.dispatch import BlackBox
from pymc_mismc._core.errors import ServerError, WorkerError
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._execution.closeness import NOISE_MARGIN, NOISE_REPEATS
from pymc_mismc._isolation.children import Abandoned
from pymc_mismc._smc.coupling import Tally

# Points of the largest series that are solved again. More cost solves.
_POINTS = 3
# Further series, each of which gets one.
_FURTHER_SERIES = 3
# Of an output's size: what two machines may differ by.
_ROUNDING = 1e-4
# And what printing it may have cost.
_PRINTING = 1e-3
# An output that cancels to zero has the rounding of the largest, times this.
_CANCELLED = 1e-4
# Of a budget of work, the first solves take at most this share.
_BUDGET_SHARE = 0.04


@dataclass(frozen=True)
class _Probe:
    box: BlackBox
    archived: Series


def check_archives(target: Target, holdings: Holdings, work: float) -> Tally:
    """Raise if a solver has changed. Archived failures are forgotten if one of them now works."""
    tally, probes = Tally(), _choose(target, holdings, _BUDGET_SHARE * work)

    def solve_all(chosen: list[_Probe]) -> list[Series]:
        found = target.dispatcher.each(lambda probe: _solve(target, probe), chosen)
        for series in found:
            count = len(series.failed)
            tally.add(
                Tally(count, int(series.failed.sum()), count * _cost(target, series.kind.index))
            )
        return found

    disputed = []
    for probe, fresh in zip(probes, solve_all(probes), strict=True):
        if probe.archived.failed.all():
            if not fresh.failed.all():
                holdings.forget_failures(probe.box.solver_id)
        elif _differs(probe.archived, [fresh]):
            disputed.append((probe, fresh))
    again = solve_all([probe for probe, _ in disputed] * NOISE_REPEATS)
    for number, (probe, fresh) in enumerate(disputed):
        if difference := _differs(probe.archived, [fresh, *again[number :: len(disputed)]]):
            raise _changed(probe, difference)
    return tally


def _choose(target: Target, holdings: Holdings, work: float) -> list[_Probe]:
    probes = []
    for solver, own in holdings.series.items():
        box = copy.copy(holdings.boxes[solver])
        box.batched, box.link = (False, *[True] * (len(box.batched) - 1)), ""
        # The series that has most for its cost is the one that a fit relies on.
        ranked = sorted(own, key=lambda s: -np.sum(~s.failed) / _cost(target, s.kind.index))
        parts = [
            series.take(np.flatnonzero(~series.failed)[: 1 if number else _POINTS])
            for number, series in enumerate(ranked[: 1 + _FURTHER_SERIES])
        ]
        # A failure may be a time-out, which is slow to repeat.
        if box.confinement is None or box.confinement.timeout == np.inf:
            parts += [s.take([s.failed.argmax()]) for s in ranked if s.failed.any()][:1]
        for part in parts:
            if 0 < (cost := len(part.failed) * _cost(target, part.kind.index)) <= work:
                probes.append(_Probe(box, part))
                work -= cost
    return probes


def _solve(target: Target, probe: _Probe) -> Series:
    index, count = probe.archived.kind.index, len(probe.archived.failed)
    arguments = [np.reshape(index, (-1,) * probe.box.index_axes), *probe.archived.input_arrays()]
    try:
        rows = target.dispatcher.solve(probe.box, arguments, count)
    except (Abandoned, ServerError, WorkerError):
        raise
    except Exception as error:
        raise _changed(probe, f"raises {error!r:.200}") from error
    return series_of("", probe.box, arguments, rows)


def _differs(archived: Series, repeats: list[Series]) -> str:
    """How the solver's answers differ from the archive's by far more than from each other."""
    worked = [series for series in repeats if not series.failed.all()]
    if not worked:
        return "fails where it worked"
    if (shapes := worked[0].kind.output_shapes) != archived.kind.output_shapes:
        return f"returns the shapes {shapes}, and not {archived.kind.output_shapes}"
    fresh = np.ma.masked_invalid([series.outputs for series in worked])
    old = np.ma.masked_invalid(archived.outputs)
    sizes = np.abs(old.filled(0)).max(axis=0)
    share = _PRINTING if archived.kind.added else _ROUNDING
    allowed = share * (sizes + _CANCELLED * sizes.max(initial=0))
    allowed += NOISE_MARGIN * fresh.ptp(axis=0).max(axis=0).filled(0)
    gaps = np.abs(fresh - old).min(axis=0).filled(0)
    if (gaps <= allowed).all():
        return ""
    row, column = np.unravel_index(np.argmax(gaps > allowed), gaps.shape)
    return (
        f"gives {fresh[:, row, column].mean():.6g} where it gave {old[row, column]:.6g}, for the "
        f"inputs {np.array2string(archived.inputs[row], threshold=12)}"
    )


def _cost(target: Target, index: Index) -> float:
    lattice = target.lattice
    return max(lattice.solve_cost(index), 1.0) if len(index) == lattice.directions else 1.0


def _changed(probe: _Probe, how: str) -> ValueError:
    index = probe.archived.kind.index
    return ValueError(
        f"{probe.box.name} has changed since the archive {probe.box.archive} was filled: at index "
        f"{index if probe.box.index_axes else index[0]} it {how}. The file is left as it was. "
        "Give this solver a new file, or undo the change."
    )
