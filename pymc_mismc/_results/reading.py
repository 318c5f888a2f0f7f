"""Reading a result: its table, new expectations, and unnormalised integrals."""

import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_mismc._core.diagnostic import Diagnostic, emit
from pymc_mismc._results.groups import read_group
from pymc_mismc._results.labelling import STATISTICS, entry_labels
from pymc_mismc._results.ratio import ratio_estimate
from pymc_mismc._results.replicates import Replicates, group_sums


def summary(idata: Any, var_names: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Tabulate the posterior means with their standard errors, and repeat the run's warnings.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`.
    var_names : str or list of str, optional
        By default, everything that was estimated.

    Returns
    -------
    pandas.DataFrame
        A row for each entry of each variable, with its `mean`, the Monte Carlo standard error
        of that mean (`mcse`), its posterior `sd`, and an estimate of the `bias` from the indices
        left out. ``attrs`` holds `log_z`, `log_z_mcse` and the `diagnostics`.
    """
    estimates, bias, evidence = (read_group(idata, g) for g in ("estimates", "bias", "evidence"))
    labels: list[str] = []
    rows: list[np.ndarray] = []
    for name in _select(estimates, var_names):
        table = np.vstack([estimates[name].values.reshape(3, -1), bias[name].values.reshape(1, -1)])
        labels += entry_labels(estimates[name], 1)
        rows += list(table.T)
    frame = pd.DataFrame(rows, labels, [*STATISTICS, "bias"])
    stored = json.loads(estimates.attrs["diagnostics"])
    frame.attrs = {name: float(evidence[name]) for name in ("log_z", "log_z_mcse")}
    frame.attrs["diagnostics"] = [f"{found['category']}: {found['message']}" for found in stored]
    emit((Diagnostic(**found) for found in stored), stacklevel=2)
    return frame


def expectation(idata: Any, fn: Callable[[xr.Dataset], Any]) -> xr.DataArray:
    """Estimate the posterior mean of a new function of the variables, without solving.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`.
    fn : callable
        Takes a Dataset of the variables, each with the leading dim ``"particle"``, and returns
        an array with that leading dim: ``lambda v: v["x"][:, 0] > 0``.

    Returns
    -------
    xarray.DataArray
        The `mean`, `mcse` and `sd` along ``statistic``, as in ``idata["estimates"]``. A very
        large run stores only some of its particles, so the error can be larger than there.
    """
    particles, stored = read_group(idata, "particles"), read_group(idata, "weights")
    result, weights = fn(particles), stored["weight"].values
    if not isinstance(result, xr.DataArray) and np.shape(result)[:1] == weights.shape:
        result = xr.DataArray(result).rename(dim_0="particle")
    if not isinstance(result, xr.DataArray) or result.sizes.get("particle") != len(weights):
        raise ValueError(
            f"`fn` returned shape {np.shape(result)}, without the leading dim 'particle' of length "
            f"{len(weights)}. It gets all particles at once: index as in v['x'][:, 0], and sum as "
            "in v['x'].sum(axis=-1)."
        )
    result = result.transpose("particle", ...)
    values = result.values.astype(float).reshape(len(weights), -1)
    centre = np.abs(weights) @ values / np.abs(weights).sum()
    replicates = Replicates(
        stored["batch_increment"].values,
        stored["batch_size"].values,
        stored["expected_particles"].values,
        stored["count_variance"].values,
        stored["undrawn"].values,
        int(stored["iid_draws"]),
    )
    powers = np.column_stack([np.ones(len(values)), values - centre, (values - centre) ** 2])
    sums = group_sums(stored["particle_batch"].values, len(replicates.batch_rows), weights, powers)
    log_z_min = float(read_group(idata, "evidence")["log_z_min"])
    ratio = ratio_estimate(replicates, sums, centre, float(stored["log_scale"]), log_z_min)
    table = np.array([ratio.mean, ratio.errors[1:], ratio.sd]).reshape(3, *result.shape[1:])
    coords = {name: c for name, c in result.coords.items() if "particle" not in c.dims}
    return xr.DataArray(table, {"statistic": STATISTICS, **coords}, ("statistic", *result.dims[1:]))


def unnormalized_integral(idata: Any, var_name: str, *, log_scale: float = 0.0) -> xr.DataArray:
    """The estimate of the integral of a variable times the likelihood and the prior.

    Unlike a posterior mean, which is a ratio, it is exactly unbiased in a run sized by
    `particles`, however small. That suits stochastic approximation.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`.
    var_name : str
    log_scale : float, default 0
        The integral is divided by ``exp(log_scale)``, to keep it within floating point. A scale
        that does not come from this run keeps it unbiased.

    Returns
    -------
    xarray.DataArray
    """
    estimates, evidence = read_group(idata, "estimates"), read_group(idata, "evidence")
    (name,) = _select(estimates, var_name)
    log_z, sign, floor = (float(evidence[key]) for key in ("log_z", "sign", "log_z_min"))
    if floor > -np.inf and (sign <= 0 or log_z < floor):
        log_z, sign = floor, 1.0
    return estimates[name].sel(statistic="mean", drop=True) * sign * np.exp(log_z - log_scale)


def _select(estimates: xr.Dataset, var_names: str | Sequence[str] | None) -> list[str]:
    known = [str(name) for name in estimates.data_vars]
    names = known if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"The result has no estimate of {unknown}; it has {known}.")
    return list(names)
