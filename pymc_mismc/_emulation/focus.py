"""Which outputs a fit has to get right, in which scale, and near which values.

All three come from the model itself, under any likelihood: an op's outputs are nudged at some
posterior points, and the log-likelihood and the estimated quantities are seen to respond.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from pymc_mismc._core.dispatch import Rows
from pymc_mismc._core.lattice import Index
from pymc_mismc._core.layout import as_arrays, as_rows, shapes_of
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.basis import in_logs
from pymc_mismc._emulation.sites import Answer, Call, answered, by_site
from pymc_mismc._smc.coupling import Coupling, finite
from pymc_mismc._smc.reference import Reference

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
        used = self.units > 0
        with np.errstate(all="ignore"):
            gaps = (in_logs(outputs, self.floors) - self.centre)[:, used] * self.units[used]
            return np.sum(gaps**2, axis=1) / self.radius**2


def log_likelihood_and_values(target: Target, index: Index, points: np.ndarray) -> np.ndarray:
    """A row for each point. Nothing is counted, so the target should take no solves."""
    coupling = Coupling(target, index, (index,), Reference(index))
    return np.column_stack(coupling.quantities(coupling.evaluate(points), 0))


def centre_and_scales(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scales are 1 for the log-likelihood, and then each quantity's sd, or its rounding."""
    centre, sds = finite(values).mean(axis=0), finite(values).std(axis=0)
    return centre, np.append(1.0, np.maximum(sds, 1e-9 * np.abs(centre) + 1e-100))


def needing_logs(
    target: Target, answer: Answer, index: Index, points: np.ndarray, ops: Collection[str]
) -> tuple[str, ...]:
    """The ops whose outputs the likelihood needs to be positive, as for counts."""

    def is_lost(op: str) -> bool:
        flipped = _changed(answer, lambda call, _, outputs: -outputs if call.op == op else outputs)
        try:
            return bool(
                np.isinf(answered(target, flipped).evaluate(index, points).log_likelihood).all()
            )
        except ValueError:  # the likelihood's own code refuses them
            return True

    return tuple(filter(is_lost, ops))


def focus_on(
    target: Target,
    answer: Answer,
    index: Index,
    points: np.ndarray,
    conditions: Mapping[str, np.ndarray],
    positive: Collection[str],
) -> dict[str, Focus]:
    """By site. `answer` takes no solves, and the ops in `positive` need logs."""
    seen: dict[str, list[np.ndarray]] = {}

    def respond(offsets: Mapping[str, np.ndarray]) -> np.ndarray:
        def nudge(call: Call, inputs: np.ndarray, outputs: np.ndarray) -> np.ndarray:
            for name, rows, _ in by_site(call.op, inputs, conditions.get(call.op)):
                if not offsets:
                    seen.setdefault(name, []).append(outputs[rows])
                elif name in offsets:
                    sizes = np.where(foci[name].floors > 0, outputs[rows], 1.0)
                    outputs[rows] += sizes * offsets[name]
            return outputs

        return log_likelihood_and_values(answered(target, _changed(answer, nudge)), index, points)

    before, foci, nudges = respond({}), dict[str, Focus](), dict[str, np.ndarray]()
    outputs = {name: np.concatenate(parts) for name, parts in seen.items()}
    for name, own in outputs.items():
        floors = _FLOOR * np.fmax(own.min(axis=0), 0) * (name.partition("@")[0] in positive)
        outputs[name] = values = finite(in_logs(own, floors))
        sds = np.maximum(values.std(axis=0), 1e-7 * np.abs(values).max()) + 1e-12 * (
            not values.any()
        )
        nudges[name] = _NUDGE * sds * (-1.0) ** np.arange(len(sds)) * np.isfinite(own).all(axis=0)
        foci[name] = Focus(floors, np.median(values, axis=0), np.zeros(len(sds)), 1.0)
    quantities = target.quantities
    columns = np.repeat(
        [True, *(q.estimated for q in quantities)], [1, *(q.size for q in quantities)]
    )
    scales = centre_and_scales(before[:, 1:])[1]
    entries = [(name, column) for name in foci for column in np.flatnonzero(nudges[name])]
    for group in np.array_split(np.arange(len(entries)), min(len(entries), _MOST_GROUPS) or 1):
        offsets = {entries[n][0]: np.zeros(len(nudges[entries[n][0]])) for n in group}
        for name, column in (entries[n] for n in group):
            offsets[name][column] = nudges[name][column]
        with np.errstate(invalid="ignore"):
            changes = (finite(respond(offsets) - before) / scales)[:, columns]
        response = np.sqrt(np.mean(changes**2, axis=0).max() / max(len(group), 1))
        for name, column in (entries[n] for n in group):
            foci[name].units[column] = response / abs(nudges[name][column])
    return {name: _with_radius(focus, outputs[name]) for name, focus in foci.items()}


def _with_radius(focus: Focus, values: np.ndarray) -> Focus:
    squares = np.sum(((values - focus.centre) * focus.units) ** 2, axis=1)
    return replace(focus, radius=max(float(np.sqrt(squares.mean())), 1.0))


def _changed(
    answer: Answer, change: Callable[[Call, np.ndarray, np.ndarray], np.ndarray]
) -> Answer:
    """`change` takes the call, and the inputs and outputs of its rows that worked."""

    def changed(call: Call) -> Rows:
        if (rows := answer(call)).outputs is None:
            return rows
        outputs = change(call, call.inputs[~rows.failed], as_rows(rows.outputs))
        return replace(rows, outputs=as_arrays(outputs, shapes_of(rows.outputs)))

    return changed
