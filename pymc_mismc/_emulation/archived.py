"""Moves an archive's solves into the table, as far as a fit has use for them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_mismc._archive.holdings import Holdings
from pymc_mismc._archive.solves import Series, joined
from pymc_mismc._core.dispatch import BlackBox, Rows
from pymc_mismc._core.lattice import Index, at_most
from pymc_mismc._core.layout import as_arrays
from pymc_mismc._core.target import Target
from pymc_mismc._emulation.fitting import most_knots
from pymc_mismc._emulation.focus import Focus, log_likelihood_and_values
from pymc_mismc._emulation.kriging import NEAR
from pymc_mismc._emulation.sites import Relay, SiteNames
from pymc_mismc._emulation.table import Solves, Table, keys_of, replaying

# More solves in the first fit cover more of the prior, and every fit takes time as their cube.
_FIRST_SOLVES = 1000
# They are spread over so many of the archive's, which lie in no particular order.
_CANDIDATES = 10_000
# Each later fit takes up to so many more, of those that it counts in full.
_LATER_SOLVES = 100
# Archived solves leave the rest of a fit's knots to fresh ones.
_SHARE_OF_KNOTS = 0.7


def archived_at(
    target: Target, holdings: Holdings, table: Table, index: Index, points: np.ndarray
) -> dict[str, list[Series]]:
    """By site. The model is run without solves, to see what it would pass to each op."""
    relay = _Matching(replaying(target, table, index, index).dispatcher, SiteNames(target.boxes))
    relay.holdings, relay.found = holdings, {}
    log_likelihood_and_values(target.through(relay), index, points)
    return relay.found


class _Matching(Relay):
    holdings: Holdings
    found: dict[str, list[Series]]

    def solve(self, box: BlackBox, arguments: Sequence[Any], count: int) -> Rows:
        # Chained ops are fitted to the particles' positions, which an archive does not know.
        name = None if box.link else self.names.of(box, arguments)
        if name is None or not (matching := self.holdings.matching(box, arguments)):
            return self.inner.solve(box, arguments, count)
        self.found[name] = matching
        for series in matching:
            if not series.failed.all():
                # Any outputs will do, for the model to go on to its other ops.
                rows = series.outputs[np.full(count, series.failed.argmin())]
                return Rows(as_arrays(rows, series.kind.output_shapes), np.zeros(count, bool), 0.0)
        return Rows(None, np.ones(count, bool), 0.0)


@dataclass
class Pool:
    """One site's archived solves by index, and the rows of those that no fit has had yet."""

    series: dict[Index, Series] = field(default_factory=dict)
    unused: dict[Index, dict[bytes, int]] = field(default_factory=dict)
    points_used: int = 0

    def add(self, index: Index, parts: Sequence[Series]) -> None:
        self.series[index] = series = joined(parts)
        self.unused[index] = {key: row for row, key in enumerate(keys_of(series.inputs))}

    def move(self, solves: dict[Index, Solves], start: Index, focus: Focus | None) -> int:
        """First some that cover the inputs evenly, and later those near the focus; their number.

        Finer solves come with the same point's at the start, without which they show no step.
        """
        moved = 0
        for index in sorted((i for i in self.series if at_most(i, start)), reverse=True):
            series, keys = self.series[index], list(self.unused[index])
            rows = np.fromiter(self.unused[index].values(), int)
            room = int(_SHARE_OF_KNOTS * most_knots(series.inputs.shape[1])) - self.points_used
            if not keys or room <= 0:
                continue
            if not self.points_used or (moved and index != start):
                chosen = _spread(
                    series.inputs[rows[:_CANDIDATES]], min(_FIRST_SOLVES, 3 * room // 4)
                )
            elif focus is not None and len(focus.centre) == series.outputs.shape[1]:
                near = _remoteness(focus, series.outputs)[rows] < NEAR
                chosen = np.flatnonzero(near)[: min(_LATER_SOLVES, room)]
            else:
                continue
            self.points_used += len(chosen)
            moved += self._move_points(solves, [keys[number] for number in chosen])
        return moved

    def _move_points(self, solves: dict[Index, Solves], keys: list[bytes]) -> int:
        moved = 0
        for index, series in self.series.items():
            if rows := [self.unused[index].pop(key) for key in keys if key in self.unused[index]]:
                own, shapes = series.take(rows), series.kind.output_shapes
                solves.setdefault(index, Solves()).add(
                    own.inputs, own.outputs[~own.failed], own.failed, shapes
                )
                moved += len(rows)
        return moved


def move_all(
    pools: Mapping[str, Pool], table: Table, start: Index, foci: Mapping[str, Focus]
) -> int:
    return sum(
        pool.move(table.setdefault(name, {}), start, foci.get(name)) for name, pool in pools.items()
    )


def _spread(inputs: np.ndarray, count: int) -> np.ndarray:
    """Each row is the farthest from those before, so clusters are thinned and lone points kept."""
    ranks = inputs.argsort(axis=0, kind="stable").argsort(axis=0) * (np.ptp(inputs, axis=0) > 0)
    values = inputs / (np.abs(inputs).max(axis=0) + 1e-300)
    # Ranks alone would hide the clusters, and values alone all but a vague prior's largest scale.
    points = ranks / len(ranks) / 4 + values / (np.ptp(values, axis=0) + 1e-300)
    chosen, distances = [0], np.full(len(points), np.inf)
    while len(chosen) < min(count, len(points)):
        distances = np.minimum(distances, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        chosen.append(int(distances.argmax()))
    return np.array(list(dict.fromkeys(chosen)))


def _remoteness(focus: Focus, outputs: np.ndarray) -> np.ndarray:
    """In pieces, since the outputs may fill much of the memory."""
    pieces = np.split(outputs, range(_CANDIDATES, len(outputs), _CANDIDATES))
    return np.concatenate([focus.remoteness(piece) for piece in pieces])
