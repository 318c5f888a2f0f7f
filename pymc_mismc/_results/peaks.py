"""What a result says of its search: the peaks that the climbs reached, and the best fit."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_mismc._results.groups import PEAK_DIM, read_group


def peaks(idata: Any) -> pd.DataFrame:
    """Tabulate the peaks of the posterior that the search reached, the highest first.

    A search is believable if several climbs reached the highest peak, and every peak with mass. A
    low row may be a climb that was dropped once it had fallen behind.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`.

    Returns
    -------
    pandas.DataFrame
        A row for each peak. `height` is the log posterior in the sampler's unbounded coordinates,
        and `log_likelihood` is the part of it that comes from the data. `share` is the rough
        share of the posterior that lies nearest to the peak, and `climbs` is how many reached it.
    """
    return _group(idata, "search").to_dataframe().rename_axis("peak")


def best_fit(idata: Any, peak: int = 0) -> dict[str, np.ndarray]:
    """Give the free variables at the highest peak, on their own scales, for use as `initvals`.

    It is a peak of the density in the sampler's unbounded coordinates, and so never lies on a
    prior's bound. A variable that grows has its coarsest block.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`.
    peak : int, default 0
        Another row of `peaks`, in place of the highest.

    Returns
    -------
    dict of str to ndarray
    """
    found = _group(idata, "peaks")
    if peak not in range(count := found.sizes[PEAK_DIM]):
        raise ValueError(f"`peak` must be a row of `peaks`, from 0 to {count - 1}, not {peak!r}.")
    return {str(name): array.values[int(peak)] for name, array in found.items()}


def has_peaks(idata: Any) -> bool:
    return "search" in idata


def _group(idata: Any, name: str) -> xr.Dataset:
    read_group(idata, "estimates")
    if not has_peaks(idata):
        raise ValueError(
            "This result has no record of its search. It was made from a `plan`, by version 0.3.0 "
            "or earlier, or before its pilot ended. Sample again without `plan` to get one."
        )
    return read_group(idata, name)
