"""Chooses what each section of the report shows, and fills in the template."""

import math
import warnings
from importlib.resources import files
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import rankdata

from pymc_mismc._core.extras import require
from pymc_mismc._core.version import __version__
from pymc_mismc._results.groups import read_group
from pymc_mismc._results.peaks import has_peaks, peaks
from pymc_mismc._results.reading import read_diagnostics, summary
from pymc_mismc._results.report import figures
from pymc_mismc._results.report.contents import Contents, MeshBias, Predictions
from pymc_mismc._results.report.verdict import HARMLESS, SERIOUS, Fit, judge

# Each row of estimates adds about 200 bytes to the page.
_MOST_ROWS = 3000
# More histograms would not fit on a screen.
_MOST_MARGINALS = 12
# Nor would more pairs.
_MOST_PAIRS = 6
# Each observed variable's picture adds up to 300 kB.
_MOST_FITS = 6
# The page lists this many combinations of each kind, and counts the rest.
_MOST_COMBINATIONS = 8
# And this many peaks, besides any lower ones that hold mass.
_MOST_PEAKS = 8
# Pairs are sought among the best determined entries, at a cost of this squared.
_PAIRED_ENTRIES = 1500
# A weaker rank correlation is hard to see.
_LEAST_CORRELATION = 0.3


def render(idata: Any, contents: Contents) -> str:
    run, table = read_group(idata, "estimates").attrs, summary(idata, ci_prob=0.95)
    diagnostics = read_diagnostics(idata)
    identified, bias = contents.identified, contents.bias
    order = np.argsort(-identified["contraction"].to_numpy(), kind="stable").tolist()
    # With many entries, the best determined and a few of the worst.
    shown = order if len(order) <= _MOST_MARGINALS else order[: _MOST_MARGINALS - 4] + order[-4:]
    pairs = _strongest_pairs(contents.draws.posterior, np.array(order[:_PAIRED_ENTRIES]))
    reached = peaks(idata) if has_peaks(idata) else None
    # A name may have letters that the font lacks, and the page's text still has them.
    with figures.style(), warnings.catch_warnings(action="ignore", category=UserWarning):
        fits = _fits(contents.predictions)
        pictures = {
            "marginals": figures.marginals(contents.draws, shown),
            "pairs": pairs and figures.pairs(contents.draws, pairs),
            "fits": [(fit.name, picture) for fit, picture in fits if picture],
            "bias": bias and figures.mesh_bias(bias, run["resolution"]),
            "search": reached is not None and _waterfall(reached),
        }
    jinja = require("jinja2", "report")
    template = jinja.Environment(autoescape=True, undefined=jinja.StrictUndefined).from_string(
        files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    )
    return template.render(
        verdict=judge(diagnostics, table, identified, [fit for fit, _ in fits]),
        warnings=[
            (found, (HARMLESS | SERIOUS).get(found.category, ""), found.category not in HARMLESS)
            for found in sorted(diagnostics, key=lambda found: found.category in HARMLESS)
        ],
        unfinished=any(found.category == "UnfinishedWarning" for found in diagnostics),
        log_z=_with_error(table.attrs["log_z"], table.attrs["log_z_mcse"]),
        rows=_estimate_rows(table, identified),
        entries=len(table),
        parameters=len(order),
        shown=len(shown),
        combinations={kind: list(identified.attrs[kind].items()) for kind in ("fixed", "free")},
        most_combinations=_MOST_COMBINATIONS,
        pictures=pictures,
        contents=contents,
        bias_rows=_bias_rows(bias) if bias else [],
        solves=_solve_rows(idata),
        search=reached is not None and _search(reached),
        run=run,
        version=__version__,
    )


def _estimate_rows(table: pd.DataFrame, identified: pd.DataFrame) -> list[dict[str, Any]]:
    """Free variables come first, so that a long Deterministic does not crowd them out."""
    learnt = dict(
        zip(identified.index, identified[["contraction", "at_bound"]].values, strict=True)
    )
    rows = []
    for label, row in table.iloc[
        np.argsort(~table.index.isin(learnt), kind="stable")[:_MOST_ROWS]
    ].iterrows():
        share, piled = learnt.get(label, (math.nan, False))
        # The ends of an interval have about three times the mean's error.
        ends = (_rounded(row[end], 3 * row["mcse"]) for end in ("2.5%", "97.5%"))
        rows.append({
            "label": label,
            "mean": _with_error(row["mean"], row["mcse"]),
            "sd": f"{row['sd']:.3g}",
            "interval": " to ".join(ends),
            "contraction": None if math.isnan(share) else round(100 * max(share, 0)),
            "at_bound": piled,
        })  # fmt: skip
    return rows


def _rounded(value: float, error: float) -> str:
    """To the digit of the error's first."""
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.4g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    return f"{value:#.{min(max(digits, 2), 12)}g}".replace(".e", "e").removesuffix(".")


def _with_error(value: float, error: float) -> str:
    return f"{_rounded(value, error / 3)} ± {error:.2g}"


def _strongest_pairs(posterior: np.ndarray, columns: np.ndarray) -> list[tuple[int, int, float]]:
    ranks = rankdata(posterior[:, columns], axis=0)
    ranks = (ranks - ranks.mean(axis=0)) / (ranks.std(axis=0) + 1e-300)
    table = np.triu(ranks.T @ ranks / len(ranks), 1)
    strongest = np.unravel_index(np.argsort(-np.abs(table), axis=None)[:_MOST_PAIRS], table.shape)
    return [
        (int(columns[first]), int(columns[second]), float(table[first, second]))
        for first, second in zip(*strongest, strict=True)
        if abs(table[first, second]) >= _LEAST_CORRELATION
    ]


def _fits(predictions: Predictions | None) -> list[tuple[Fit, str]]:
    """Every observed variable is judged, and the first few have a picture."""
    fits: list[tuple[Fit, str]] = []
    for name, (data, simulated) in predictions.pairs.items() if predictions else ():
        known = np.isfinite(data)
        data, simulated = data[known], simulated[np.isfinite(simulated).all(axis=1)][:, known]
        if simulated.size:
            bands = np.quantile(simulated, [0.025, 0.5, 0.975], axis=0)
            residuals = (data - simulated.mean(axis=0)) / np.maximum(simulated.std(axis=0), 1e-100)
            covered = float(np.mean((bands[0] <= data) & (data <= bands[2])))
            picture = figures.fit(name, data, bands, residuals) if len(fits) < _MOST_FITS else ""
            fits.append((Fit(name, residuals, covered), picture))
    return fits


def _bias_rows(bias: MeshBias) -> list[tuple[Any, str, str]]:
    rows = []
    for row, column in enumerate(np.abs(bias.shifts).argmax(axis=1)):
        error = "" if bias.errors is None else f" ± {bias.errors[row, column]:.1g}"
        rows.append(
            (bias.meshes[row], f"{bias.shifts[row, column]:+.2g}{error}", bias.labels[column])
        )
    return rows


def _waterfall(table: pd.DataFrame) -> str:
    """Empty if no climb ended."""
    numbers, heights = table.index.repeat(table["climbs"]).to_numpy(), table["height"].to_numpy()
    return figures.waterfall(heights[0] - heights[numbers], numbers) if len(numbers) else ""


def _search(table: pd.DataFrame) -> dict[str, Any]:
    rows = table.assign(percent=(100 * table["share"]).round().astype(int))
    rows = rows[(rows.index < _MOST_PEAKS) | (rows["percent"] > 0)]
    return {"rows": list(rows.itertuples()), "peaks": len(table), "climbs": table["climbs"].sum()}


def _solve_rows(idata: Any) -> list[dict[str, Any]]:
    run, increments = read_group(idata, "estimates").attrs, read_group(idata, "increments")
    rows = [("Pilot and checks", run["pilot_solver_calls"], None, run["pilot_work"])]
    columns = (increments[name].values for name in ("index", "solver_calls", "failures", "work"))
    for index, calls, failures, work in zip(*columns, strict=True):
        if calls:
            rows.append(
                (f"{run['resolution']} = {', '.join(map(str, index))}", calls, failures, work)
            )
    total = sum(row[-1] for row in rows) or 1
    return [
        {
            "part": part,
            "calls": int(calls),
            "failures": failures,
            "share": round(100 * work / total),
        }
        for part, calls, failures, work in rows
    ]
