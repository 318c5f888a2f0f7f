"""What the report shows beyond the result's own groups."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_mismc._results.groups import read_group
from pymc_mismc._results.identifiability import Comparison
from pymc_mismc._results.reading import summary

# An index with fewer batches has too rough a mean to show.
_FEWEST_BATCHES = 4


@dataclass(frozen=True)
class Predictions:
    """For each observed variable, its flat data and rows of simulated ones."""

    pairs: dict[str, tuple[np.ndarray, np.ndarray]]
    source: str


@dataclass(frozen=True)
class MeshBias:
    """By mesh and entry, in posterior sds. The emulator's `shifts` have no `errors`."""

    meshes: list[Any]
    labels: list[str]
    shifts: np.ndarray
    errors: np.ndarray | None


@dataclass(frozen=True)
class Failures:
    """The share of the prior where the solver fails, and whether some entries are high there."""

    share: float
    high: dict[str, bool]


@dataclass(frozen=True)
class Contents:
    draws: Comparison
    identified: pd.DataFrame
    predictions: Predictions | None
    bias: MeshBias | None
    failures: Failures | None


def measured_bias(idata: Any) -> MeshBias | None:
    """From the run's partial sums. None if corrections hide the solver's own levels."""
    run, increments = read_group(idata, "estimates").attrs, read_group(idata, "increments")
    table, start = summary(idata), np.atleast_1d(run["start_index"])
    levels = np.max(increments["index"].values - start, axis=1)
    if "corrected mesh" in run.get("emulator", "") or (levels < 0).any() or table.empty:
        return None
    means, variances = (increments[name].values for name in ("entry_mean", "entry_variance"))
    judged = levels[increments["batches"].values >= _FEWEST_BATCHES]
    if not (count := judged.max(initial=0)):
        return None
    beyond = levels > np.arange(count)[:, None]
    # The entries' means are centred on the estimate, so they add up to zero over all indices.
    scale = np.outer(~beyond @ means[:, 0], table["sd"].to_numpy()) + 1e-300
    indices = np.minimum(start + np.arange(count)[:, None], np.atleast_1d(run["highest_index"]))
    return MeshBias(
        [tuple(index) if len(index) > 1 else index[0] for index in indices.tolist()],
        list(table.index),
        np.nan_to_num(-(beyond @ means[:, 1:]) / scale),
        np.nan_to_num(np.sqrt(beyond @ variances[:, 1:]) / np.abs(scale)),
    )
