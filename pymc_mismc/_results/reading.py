"""Reading a result: its table, quantiles, new expectations, and unnormalised integrals."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_mismc._core.diagnostic import Diagnostic, emit
from pymc_mismc._results.groups import read_group
from pymc_mismc._results.labelling import STATISTICS, entry_labels
from pymc_mismc._results.quantiles import quantiles_with_errors
from pymc_mismc._results.ratio import ratio_estimate
from pymc_mismc._results.replicates import Replicates, group_sums


def summary(
    idata: Any, var_names: str | Sequence[str] | None = None, *, ci_prob: float | None = None
) -> pd.DataFrame:
    """Tabulate the posterior means with their standard errors, and repeat the run's warnings.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`.
    var_names : str or list of str, optional
        By default, everything that was estimated.
    ci_prob : float, optional
        The mass of an equal-tailed interval to add. For 0.95 the new columns are `2.5%`,
        `97.5%`, `mcse_2.5%` and `mcse_97.5%`, from `quantile`.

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
    names = select_names(idata, var_names)
    for name in names:
        table = np.vstack([estimates[name].values.reshape(3, -1), bias[name].values.reshape(1, -1)])
        labels += entry_labels(estimates[name], 1)
        rows += list(table.T)
    frame = pd.DataFrame(rows, labels, [*STATISTICS, "bias"])
    if ci_prob is not None:
        frame = frame.assign(**_interval_columns(idata, names, ci_prob))
    stored = read_diagnostics(idata)
    frame.attrs = {name: float(evidence[name]) for name in ("log_z", "log_z_mcse")}
    frame.attrs["diagnostics"] = [f"{found.category}: {found.message}" for found in stored]
    emit(stored, stacklevel=2)
    return frame


def read_diagnostics(idata: Any) -> list[Diagnostic]:
    stored = json.loads(read_group(idata, "estimates").attrs["diagnostics"])
    return [Diagnostic(**found) for found in stored]


def _interval_columns(idata: Any, names: list[str], ci_prob: float) -> dict[str, np.ndarray]:
    if np.ndim(ci_prob):
        raise ValueError(f"`ci_prob` is one number, not {ci_prob!r}. For more, use `quantile`.")
    (mass,) = _probabilities(ci_prob, "ci_prob")
    ends = [(1 - mass) / 2, (1 + mass) / 2]
    found = quantile(idata, ends, var_names=names)
    table = np.dstack([np.empty((2, 2, 0)), *(found[n].values.reshape(2, 2, -1) for n in names)])
    return {
        f"{prefix}{100 * end:.10g}%": table[side, statistic]
        for statistic, prefix in enumerate(["", "mcse_"])
        for side, end in enumerate(ends)
    }


def quantile(
    idata: Any, q: float | Sequence[float], *, var_names: str | Sequence[str] | None = None
) -> xr.Dataset:
    """Estimate posterior quantiles with their standard errors, without solving.

    They invert the estimator's own distribution function, and so are as free of
    discretisation bias as the means.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`.
    q : float or list of float
        Probabilities between 0 and 1.
    var_names : str or list of str, optional
        By default, everything that was estimated.

    Returns
    -------
    xarray.Dataset
        Each variable with the dims ``quantile`` and ``statistic`` (`value`, `mcse`), and then
        its own. An entry that is not finite somewhere has NaN.
    """
    probabilities, names = _probabilities(q, "q"), select_names(idata, var_names)
    particles, stored = read_group(idata, "particles"), read_group(idata, "weights")
    if "quantile" in names:
        raise ValueError("The dim 'quantile' has a variable's name. Leave that out of `var_names`.")
    measure = _replicates(stored), stored["particle_batch"].values, stored["weight"].values
    arrays = {}
    for name in names:
        array = particles[name]
        columns = array.values.reshape(len(array), math.prod(array.shape[1:]))
        table = quantiles_with_errors(*measure, columns, probabilities)
        dims = ("quantile", "statistic", *array.dims[1:])
        arrays[name] = xr.DataArray(table.reshape(*table.shape[:2], *array.shape[1:]), dims=dims)
        arrays[name] = arrays[name].assign_coords(array.coords)
    return xr.Dataset(arrays, {"quantile": probabilities, "statistic": ["value", "mcse"]})


def _probabilities(given: Any, argument: str) -> np.ndarray:
    array = np.atleast_1d(given)
    numbers = array.dtype.kind in "iuf" and array.ndim == 1 and array.size
    if not numbers or not np.all((array > 0) & (array < 1)):
        raise ValueError(
            f"`{argument}` must lie strictly between 0 and 1, as 0.95 does, not be {given!r}."
        )
    return array.astype(float)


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
    replicates = _replicates(stored)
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
    (name,) = select_names(idata, var_name)
    log_z, sign, floor = (float(evidence[key]) for key in ("log_z", "sign", "log_z_min"))
    if floor > -np.inf and (sign <= 0 or log_z < floor):
        log_z, sign = floor, 1.0
    return estimates[name].sel(statistic="mean", drop=True) * sign * np.exp(log_z - log_scale)


def _replicates(stored: xr.Dataset) -> Replicates:
    return Replicates(
        stored["batch_increment"].values,
        stored["batch_size"].values,
        stored["expected_particles"].values,
        stored["count_variance"].values,
        stored["undrawn"].values,
        int(stored["iid_draws"]),
    )


def select_names(idata: Any, var_names: str | Sequence[str] | None) -> list[str]:
    # Zarr loses the order of variables, but the entries of `increments` keep it.
    entries = read_group(idata, "increments")["entry"].values.tolist()[1:]

    def place(name: str) -> int:
        own = (n for n, e in enumerate(entries) if e == name or e.startswith(f"{name}["))
        return next(own, len(entries))

    known = sorted(map(str, read_group(idata, "estimates").data_vars), key=place)
    names = known if var_names is None else [var_names] if isinstance(var_names, str) else var_names
    if unknown := [name for name in names if name not in known]:
        raise ValueError(f"The result has no estimate of {unknown}; it has {known}.")
    return list(names)
