"""The report's pictures, as PNG in base64. Each has a bounded number of panels."""

import base64
import io
import textwrap
from typing import Any

import numpy as np

from pymc_mismc._core.extras import require
from pymc_mismc._results.identifiability import Comparison
from pymc_mismc._results.report.contents import MeshBias

_BLUE = "#1f6fb2"
_GREY = "#9aa3ad"
_RED = "#c0392b"
# More make a picture slower to draw and larger, and no clearer.
_MOST_POINTS = 1500
# A prior is drawn whole unless that would leave the posterior under this share of the axis.
_NARROWEST = 1 / 12


def marginals(draws: Comparison, columns: list[int]) -> str:
    figure, panels = _panels(len(columns), 4, 2.0)
    for panel, column in zip(panels, columns, strict=True):
        prior, posterior = draws.prior[:, column], draws.posterior[:, column]
        edges = _bin_edges(prior, posterior)
        for values, colour in [(prior, _GREY), (posterior, _BLUE)]:
            counts = np.histogram(values, edges)[0]
            panel.stairs(counts / counts.max(initial=1), edges, fill=True, alpha=0.6, color=colour)
        panel.set(yticks=[], title=_short(draws.labels[column]))
        panel.locator_params(axis="x", nbins=4)
        panel.spines["left"].set_visible(False)
    return _encoded(figure)


def _bin_edges(prior: np.ndarray, posterior: np.ndarray) -> np.ndarray:
    low, high = np.quantile(posterior, [0.002, 0.998])
    if (posterior == np.round(posterior)).all() and high - low < 40:
        return np.arange(low - 1.5, high + 2)
    room = (high - low) / _NARROWEST / 2
    ends = np.clip(np.quantile(prior, [0.01, 0.99]), low - room, high + room)
    return np.histogram_bin_edges([min(low, ends[0]), max(high, ends[1])], 70)


def pairs(draws: Comparison, chosen: list[tuple[int, int, float]]) -> str:
    figure, panels = _panels(len(chosen), 3, 2.9)
    points = draws.posterior[:: -(-len(draws.posterior) // _MOST_POINTS)]
    for panel, (first, second, correlation) in zip(panels, chosen, strict=True):
        panel.plot(points[:, first], points[:, second], ".", ms=2.5, alpha=0.4, color=_BLUE)
        panel.set(xlabel=_short(draws.labels[first]), ylabel=_short(draws.labels[second]))
        panel.set(title=f"correlation {correlation:+.2f}")
        panel.locator_params(nbins=4)
    return _encoded(figure)


def fit(name: str, data: np.ndarray, bands: np.ndarray, residuals: np.ndarray) -> str:
    """`bands` has the 2.5%, 50% and 97.5% quantiles of the predictions."""
    figure, (left, right) = _panels(2, 2, 3.0)
    rows = np.arange(len(data))[:: -(-len(data) // _MOST_POINTS)]
    width = float(np.clip(200 / len(rows), 0.5, 5))
    left.vlines(rows, bands[0, rows], bands[2, rows], color=_BLUE, alpha=0.35, lw=width)
    left.plot(rows, bands[1, rows], "_", color=_BLUE, ms=width + 1)
    left.plot(rows, data[rows], ".", color="black", ms=4)
    left.set(title=_short(name), xlabel="observation")
    outside = ((data < bands[0]) | (data > bands[2]))[rows]
    right.axhspan(-2, 2, color=_GREY, alpha=0.2, lw=0)
    right.scatter(rows, residuals[rows], 10, np.where(outside, _RED, "black"))
    right.set(title="residuals, in predictive sds", xlabel="observation")
    for panel in (left, right):
        panel.locator_params(axis="x", integer=True)
    return _encoded(figure)


def mesh_bias(bias: MeshBias, resolution: str) -> str:
    figure, (panel,) = _panels(1, 1, 3.0)
    steps = np.arange(len(bias.meshes))
    for column in np.argsort(-np.abs(bias.shifts[0]))[:5]:
        errors = None if bias.errors is None else 2 * bias.errors[:, column]
        # A leading space keeps a name that starts with an underscore in the legend.
        label = " " + _short(bias.labels[column], 60)
        panel.errorbar(
            steps, bias.shifts[:, column], errors, fmt="o-", ms=4, capsize=3, label=label
        )
    panel.axhline(0, color=_GREY, lw=1)
    panel.set_xticks(steps, [str(mesh) for mesh in bias.meshes])
    panel.set(xlabel=_short(resolution), ylabel="bias of the mean, in posterior sds")
    figure.legend(loc="outside right upper", frameon=False)
    return _encoded(figure)


def waterfall(gaps: np.ndarray, numbers: np.ndarray) -> str:
    """For each climb, best first: how far below the highest peak it ended, and its peak's row."""
    figure, (panel,) = _panels(1, 1, 3.0)
    climbs = np.arange(len(gaps))[:: -(-len(gaps) // _MOST_POINTS)]
    colours = np.where(numbers == 0, _RED, np.where(numbers % 2, _BLUE, _GREY))
    panel.plot(climbs + 1, gaps[climbs], color=_GREY, lw=0.7, zorder=1)
    panel.scatter(climbs + 1, gaps[climbs], 22, colours[climbs], clip_on=False)
    panel.set_yscale("symlog", linthresh=1)
    panel.yaxis.set_major_formatter("{x:g}")
    panel.set(ylim=(-0.2, max(2 * gaps[-1], 10)), xlabel="climb, best first")
    panel.set(ylabel="log posterior below the highest peak")
    panel.locator_params(axis="x", integer=True)
    return _encoded(figure)


def style() -> Any:
    """A context in which names are drawn as they are, and never as mathematics."""
    settings: dict[str, Any] = {
        "text.parse_math": False,
        "text.usetex": False,
        "font.size": 9,
        "axes.titlesize": 9,
    }
    settings |= {"axes.spines.top": False, "axes.spines.right": False}
    settings |= {"axes.formatter.use_mathtext": False, "axes.formatter.limits": (-3, 5)}
    return require("matplotlib", "report").rc_context(settings)


def _panels(count: int, columns: int, height: float) -> tuple[Any, list[Any]]:
    """Without pyplot, so that no window opens and no figure stays behind."""
    rows = -(-count // columns)
    figure = require("matplotlib.figure", "report").Figure(
        (9.6, height * rows), layout="constrained"
    )
    return figure, [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _short(label: str, width: int = 30) -> str:
    return "\n".join(textwrap.wrap(label, width, max_lines=2, placeholder="…"))


def _encoded(figure: Any) -> str:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=140, metadata={"Software": None})
    return base64.b64encode(file.getvalue()).decode()
