"""Pictures of rates, increments and complexity. They need the extra ``plot``."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymc_mismc._core.extras import require
from pymc_mismc._results.complexity import Complexity
from pymc_mismc._results.groups import read_group
from pymc_mismc._results.rates import Rates


def plot_rates(rates: Rates, *, axes: Any = None) -> Any:
    """Plot the increments' mean and variance, and the time of a solve, against the index.

    Parameters
    ----------
    rates : Rates
        From `estimate_rates`.
    axes : three matplotlib Axes, optional

    Returns
    -------
    array of Axes
    """
    axes = _panels(3) if axes is None else axes
    panels = [
        ("mean", "|mean| of the increment", "s", [*rates.bias, rates.mixed_bias]),
        ("variance", "variance per particle", "β", [*rates.variance, rates.mixed_variance]),
        ("seconds", "seconds per solve", "γ", [*rates.cost, np.nan]),
    ]
    for panel, (column, title, symbol, slopes) in zip(axes, panels, strict=True):
        for (name, line), slope in zip(
            rates.table.groupby("line", sort=False), slopes, strict=False
        ):
            label = name if np.isnan(slope) else f"{name}: {symbol} = {slope:.2f}"
            marker = {"direction 0": "o-", "direction 1": "x--"}.get(str(name), "s-")
            panel.semilogy([np.sum(i) for i in line["index"]], line[column], marker, label=label)
        panel.set(title=title, xlabel="sum of the index")
        panel.xaxis.get_major_locator().set_params(integer=True)
        panel.legend(frameon=False, fontsize="small")
    return axes


def plot_increments(idata: Any, entry: str | None = None, *, axes: Any = None) -> Any:
    """Show on the lattice of indices where the work went, and where the variance is.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`.
    entry : str, optional
        Whose variance: a row label of `summary`, such as "x[0]". By default "log_z".
    axes : two matplotlib Axes, optional

    Returns
    -------
    array of Axes
        Directions after the second are summed over.
    """
    increments, entry = read_group(idata, "increments"), entry or "log_z"
    entries = increments["entry"].values.tolist()
    if entry not in entries:
        raise ValueError(f"The result has no entry {entry!r}. It has {entries[:10]}.")
    axes = _panels(2) if axes is None else axes
    indices, name = (
        increments["index"].values[:, :2],
        read_group(idata, "estimates").attrs["resolution"],
    )
    columns = {
        "share of the work": increments["work"].values,
        f"share of the variance of {entry}": increments["entry_variance"].sel(entry=entry).values,
    }
    for panel, (title, values) in zip(axes, columns.items(), strict=True):
        shares = values / max(values.sum(), 1e-300)
        if indices.shape[1] == 1:
            panel.bar(indices[:, 0], shares)
            panel.set(xlabel=name)
        else:
            _lattice(panel, indices, shares)
            panel.set(xlabel=f"{name}[0]", ylabel=f"{name}[1]")
        panel.set(title=title)
        panel.xaxis.get_major_locator().set_params(integer=True)
    return axes


def plot_complexity(studies: Complexity | Mapping[str, Complexity], *, axes: Any = None) -> Any:
    """Plot mean square error against cost, with each study's slope and its interval.

    Parameters
    ----------
    studies : Complexity, or dict of them by label
        From `complexity_study`.
    axes : matplotlib Axes, optional

    Returns
    -------
    Axes
    """
    axes = _panels(1, (5.5, 4))[0] if axes is None else axes
    for name, study in (studies if isinstance(studies, Mapping) else {"slope": studies}).items():
        table, (low, high) = study.table, study.interval
        label = f"{name}: {study.slope:.2f} ({low:.2f} to {high:.2f})"
        axes.errorbar(table["cost"], table["mse"], table["mse_error"], fmt="o-", ms=4, label=label)
    axes.set(xscale="log", yscale="log", ylabel="mean square error")
    axes.set(xlabel="cost, in solves at the coarsest index")
    axes.legend(frameon=False, fontsize="small")
    return axes


def _panels(count: int, size: tuple[float, float] = (4, 3.4)) -> Any:
    pyplot = require("matplotlib.pyplot", "plot")
    figsize = (count * size[0], size[1])
    return pyplot.subplots(1, count, figsize=figsize, layout="constrained", squeeze=False)[1][0]


def _lattice(panel: Any, indices: np.ndarray, shares: np.ndarray) -> None:
    low, high = indices.min(axis=0), indices.max(axis=0)
    grid, visited = np.zeros(high - low + 1), np.zeros(high - low + 1, bool)
    np.add.at(grid, tuple((indices - low).T), shares)
    visited[tuple((indices - low).T)] = True
    extent = (low[0] - 0.5, high[0] + 0.5, low[1] - 0.5, high[1] + 0.5)
    shown = np.where(visited, np.maximum(grid, 1e-3), np.nan).T
    panel.imshow(shown, origin="lower", extent=extent, cmap="Blues", norm="log", vmin=3e-4, vmax=1)
    for cell in np.argwhere(grid >= 0.005):
        share = grid[tuple(cell)]
        colour = "white" if share > 0.05 else "black"
        panel.text(*(cell + low), f"{share:.0%}", ha="center", va="center", color=colour, size=8)
    panel.yaxis.get_major_locator().set_params(integer=True)
