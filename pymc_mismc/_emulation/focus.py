"""Which outputs a fit has to get right, in which scale, and near which values.

All three come from the model itself, under any likelihood: an op's outputs are nudged at some
posterior points, and the log-likelihood and the estimated quantities are seen to respond.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.dispatch import Rows
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import as_arrays, as_rows, shapes_of
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.basis import in_logs
from pymc_mismc._emulation.sites import Answer, Call, Ops, answered, by_site
from pymc_mismc._smc.coupling import finite, solved

# Outputs are nudged in so many groups. More tell them apart better, and each takes a pass.
_MOST_GROUPS = 48
# In each output's sd. A longer nudge is less local, and a shorter one meets rounding.
_NUDGE = 1e-2
# Logs are cut off at this share of the posterior's least output, so that a zero bends no fit.
_FLOOR = 1e-4


@dataclass(frozen=True)
class Focus:
    """Outputs with a positive floor are taken in logs.

    In that scale, `units` are the nats that a unit of each output is worth. `radius` is in nats.
    """

    floors: np.ndarray
    centre: np.ndarray
    units: np.ndarray
    radius: float

    def remoteness(self, outputs: np.ndarray) -> np.ndarray:
        """The squared distance in radii, which is NaN if an output that matters is."""
        return self.distances(in_logs(outputs, self.floors))

    def distances(self, values: np.ndarray) -> np.ndarray:
        """The same, for outputs that are in the focus's scale."""
        with np.errstate(all="ignore"):
            gaps = ((values - self.centre) * self.units)[:, self.units > 0]
            return np.sum(gaps**2, axis=1) / self.radius**2


def centre_and_scales(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scales are 1 for the log-likelihood, and then each quantity's sd, or its rounding."""
    centre, sds = finite(values).mean(axis=0), finite(values).std(axis=0)
    return centre, np.append(1.0, np.maximum(sds, 1e-9 * np.abs(centre) + 1e-100))


def needs_logs(target: Target, answer: Answer, index: Index, points: np.ndarray, op: str) -> bool:
    """Whether the likelihood needs this op's outputs to be positive, as for counts."""
    view = answered(target, _changed(answer, lambda call, _, own: -own if call.op == op else own))
    try:
        return not np.isfinite(view.evaluate(index, points).log_likelihood).any()
    except ValueError:  # the likelihood's own code refuses them
        return True


def focus_on(
    target: Target, answer: Answer, index: Index, points: np.ndarray, ops: Ops
) -> dict[str, Focus]:
    """By site. `answer` takes no solves."""
    seen: dict[str, list[np.ndarray]] = {}

    def respond(offsets: Mapping[str, np.ndarray]) -> np.ndarray:
        def nudge(call: Call, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
            for name, rows, _ in by_site(call.op, inputs, ops.conditions.get(call.op)):
                if not offsets:
                    seen.setdefault(name, []).append(outputs[rows])
                elif name in offsets:
                    sizes = np.where(foci[name].floors > 0, outputs[rows], 1.0)
                    outputs[rows] += sizes * offsets[name]
            return outputs

        return solved(answered(target, _changed(answer, nudge)), index, points)

    before, foci, nudges = respond({}), dict[str, Focus](), dict[str, np.ndarray]()
    outputs = {name: np.concatenate(parts) for name, parts in seen.items()}
    for name, own in outputs.items():
        floors = _FLOOR * np.fmax(own.min(axis=0), 0) * (name.partition("@")[0] in ops.positive)
        outputs[name] = values = finite(in_logs(own, floors))
        sds = np.maximum(values.std(axis=0), 1e-7 * np.abs(values).max() or 1e-12)
        nudges[name] = _NUDGE * sds * (-1.0) ** np.arange(len(sds)) * np.isfinite(own).all(axis=0)
        foci[name] = Focus(floors, np.median(values, axis=0), np.zeros(len(sds)), 1.0)
    estimated = [True, *(q.estimated for q in target.quantities for _ in range(q.size))]
    scales = np.where(estimated, centre_and_scales(before[:, 1:])[1], np.inf)
    entries = [(name, column) for name in foci for column in np.flatnonzero(nudges[name])]
    for group in np.array_split(np.arange(len(entries)), min(len(entries), _MOST_GROUPS) or 1):
        offsets = {entries[n][0]: np.zeros(len(nudges[entries[n][0]])) for n in group}
        for name, column in (entries[n] for n in group):
            offsets[name][column] = nudges[name][column]
        with np.errstate(invalid="ignore"):
            changes = finite(respond(offsets) - before) / scales
        response = np.sqrt(np.mean(changes**2, axis=0).max() / max(len(group), 1))
        for name, column in (entries[n] for n in group):
            foci[name].units[column] = response / abs(nudges[name][column])
    for name, focus in foci.items():
        foci[name] = replace(focus, radius=max(focus.distances(outputs[name]).mean() ** 0.5, 1.0))
    return foci


def _changed(answer: Answer, change: Callable[..., np.ndarray]) -> Answer:
    """`change` takes the call, and the inputs and outputs of its rows that worked."""

    def changed(call: Call) -> Rows:
        if (rows := answer(call)).outputs is None:
            return rows
        outputs = change(call, call.inputs[~rows.failed], as_rows(rows.outputs))
        return replace(rows, outputs=as_arrays(outputs, shapes_of(rows.outputs)))

    return changed
