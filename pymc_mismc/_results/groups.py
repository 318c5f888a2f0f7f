"""Lays an outcome out as the groups of an ArviZ result."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any, Protocol

import numpy as np
import xarray as xr

from pymc_mismc._compat import group, inference_data
from pymc_mismc._core.diagnostic import Diagnostic
from pymc_mismc._core.version import __version__
from pymc_mismc._planning.plan import describe_path
from pymc_mismc._results.diagnostics import column_names
from pymc_mismc._results.labelling import STATISTICS, Names, dataset, entry_labels, labelled
from pymc_mismc._results.outcome import Kept, Outcome
from pymc_mismc._search.peaks import PeakTable

FORMAT_VERSION = 1
# A model may well have a variable or a dim that is called "peak".
PEAK_DIM = "peak_number"

_ABOUT_DRAWS = (
    "Resampled particles, weighted to match the estimated means, variances and tails. They "
    "approximate the posterior; take errors from `estimates` and from `quantile`."
)


class ModelData(Names, Protocol):
    @property
    def observed_data(self) -> Mapping[str, np.ndarray]: ...

    @property
    def constant_data(self) -> Mapping[str, np.ndarray]: ...


def build_result(
    outcome: Outcome,
    kept: Kept,
    draws: np.ndarray,
    data: ModelData,
    diagnostics: Sequence[Diagnostic],
    attributes: Mapping[str, Any],
) -> Any:
    """`draws` has the axes chain, draw and column."""
    quantities, ratio = outcome.findings.quantities, outcome.ratio
    bias = outcome.bias
    statistics = np.array([ratio.mean, ratio.errors[1:], ratio.sd])
    chain, draw = (np.arange(size) for size in draws.shape[:2])
    estimates = dataset(quantities, statistics, {"statistic": STATISTICS}, data, draws=False)
    evidence = {
        "log_z": ratio.log_z,
        "sign": ratio.sign,
        "log_z_mcse": ratio.errors[0],
        "log_z_bias": bias[0],
        "log_z_min": outcome.log_z_min,
    }
    per_chain = {"log_marginal_likelihood": ("chain", _chain_evidence(outcome, len(chain)))}
    groups = {
        "posterior": dataset(quantities, draws, {"chain": chain, "draw": draw}, data, draws=True),
        "estimates": estimates,
        "bias": dataset(quantities, bias[1:], {}, data, draws=False),
        "evidence": xr.Dataset(evidence),
        "increments": _increments(outcome, estimates),
        "particles": dataset(quantities, kept.values, {"particle": None}, data, draws=True),
        "weights": _weights(outcome, kept),
        "sample_stats": xr.Dataset(per_chain, {"chain": chain}),
    }
    if outcome.findings.peaks is not None:
        groups |= _search_groups(outcome.findings.peaks, data)
    observed = {key: np.atleast_1d(value) for key, value in data.observed_data.items()}
    for name, arrays in [("observed_data", observed), ("constant_data", data.constant_data)]:
        if contents := data_group(arrays, data):
            groups[name] = contents

    common = origin()
    for contents in groups.values():
        contents.attrs.update(common)
    run = {**_run_attributes(outcome, diagnostics), **attributes}
    estimates.attrs.update(run)
    groups["posterior"].attrs.update(description=_ABOUT_DRAWS, sampling_time=run["sampling_time"])
    result = inference_data(groups)
    result.attrs = {**common, **run}
    return result


def _search_groups(table: PeakTable, names: Names) -> dict[str, xr.Dataset]:
    columns = {
        "height": table.heights,
        "log_likelihood": table.log_likelihoods,
        "share": table.shares,
        "climbs": table.climbs,
    }
    rows = {PEAK_DIM: np.arange(len(table.heights))}
    values = {name: labelled(name, own, [PEAK_DIM], names) for name, own in table.values.items()}
    search = xr.Dataset({name: (PEAK_DIM, own) for name, own in columns.items()}, rows)
    return {"search": search, "peaks": xr.Dataset(values, rows)}


def data_group(arrays: Mapping[str, Any], names: Names) -> xr.Dataset:
    """Sparse matrices are left out."""
    dense = {key: np.asarray(value) for key, value in arrays.items() if not hasattr(value, "nnz")}
    return xr.Dataset({key: labelled(key, value, [], names) for key, value in dense.items()})


def origin() -> dict[str, str]:
    return {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pymc_mismc",
        "inference_library_version": __version__,
    }


def read_group(idata: Any, name: str) -> xr.Dataset:
    """A group of one of our results, whose format this version can read."""
    try:
        run = group(idata, "estimates").attrs if "estimates" in idata else idata.attrs
        version = run["format_version"]
    except (KeyError, TypeError, AttributeError):
        raise ValueError(
            "This is not a result of `sample_rmismc` or `sample_mismc`: it has no `estimates`."
        ) from None
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The result has format {version}, and this pymc_mismc reads up to {FORMAT_VERSION}. "
            "Upgrade pymc_mismc."
        )
    if name in ("estimates", "bias") and "estimates" not in idata:
        # InferenceData drops empty groups, as these are if every variable grows.
        return xr.Dataset(attrs=run)
    try:
        return group(idata, name)
    except KeyError:
        raise ValueError(
            f"The result lacks its `{name}` group. Save and load it whole, or sample again."
        ) from None


def _run_attributes(outcome: Outcome, diagnostics: Sequence[Diagnostic]) -> dict[str, Any]:
    findings, tally = outcome.findings, outcome.tally()
    return {
        "format_version": FORMAT_VERSION,
        "resolution": findings.lattice.name,
        "start_index": list(findings.start),
        "highest_index": np.max(outcome.possible, axis=0).tolist(),
        "variance_rate": list(findings.forecast.variance_rate),
        "bias_rate": list(findings.forecast.bias_rate),
        "cost_rate": list(findings.lattice.cost_rate),
        "path": describe_path(findings),
        "temperatures": [0.0, *(stage.temperature for stage in findings.path.stages)],
        "work": tally.work,
        "solver_time": tally.solver_seconds,
        "emulator": findings.emulation,
        "archived_solves": findings.archived,
        "diagnostics": json.dumps([asdict(found) for found in diagnostics]),
    }


def _chain_evidence(outcome: Outcome, chains: int) -> np.ndarray:
    """Deal each index's batches out to the chains; an index with too few is shared by all."""
    replicates, evidence = outcome.replicates, np.zeros(chains)
    for row in range(len(outcome.indices)):
        own = replicates.batch_rows == row
        weights, values = replicates.weights[own], outcome.sums[own, 0]
        if len(values) < chains:
            evidence += weights @ values
        else:
            chain = np.arange(len(values)) % chains
            evidence += (
                weights.sum() * np.bincount(chain, weights * values) / np.bincount(chain, weights)
            )
    with np.errstate(divide="ignore"):
        return np.log(np.abs(evidence)) + outcome.log_scale


def _increments(outcome: Outcome, estimates: xr.Dataset) -> xr.Dataset:
    replicates, totals = outcome.replicates, outcome.ratio.totals
    tallies = [outcome.tally(index) for index in outcome.indices]
    parts = [[i for i in outcome.increments if i.index == index] for index in outcome.indices]
    means, variance = totals.contributions, totals.scatter + totals.chance
    by_row = {
        "particles": replicates.particles.astype(int),
        "expected_particles": replicates.expected,
        "batches": replicates.batches,
        "solver_calls": [tally.calls for tally in tallies],
        "failures": [tally.failures for tally in tallies],
        "work": [tally.work for tally in tallies],
        "seconds": [sum(increment.seconds for increment in part) for part in parts],
        "mean": means[:, 0],
        "variance": variance[:, 0],
        "ess": [sum(increment.effective_size for increment in part) for part in parts],
        "acceptance": [np.mean([increment.acceptance for increment in part]) for part in parts],
    }
    columns = list(column_names(outcome))
    by_entry = {"entry_mean": means, "entry_variance": variance}
    entries = [label for array in estimates.values() for label in entry_labels(array, 1)]
    return xr.Dataset(
        {
            "index": (("increment", "direction"), np.array(outcome.indices)),
            **{name: ("increment", np.asarray(values)) for name, values in by_row.items()},
            **{
                name: (("increment", "entry"), table[:, columns])
                for name, table in by_entry.items()
            },
        },
        {"increment": np.arange(len(outcome.indices)), "entry": ["log_z", *entries]},
    )


def _weights(outcome: Outcome, kept: Kept) -> xr.Dataset:
    replicates = outcome.replicates
    return xr.Dataset(
        {
            "weight": ("particle", kept.weights),
            "particle_batch": ("particle", kept.batches),
            "batch_increment": ("batch", replicates.batch_rows),
            "batch_size": ("batch", replicates.batch_sizes),
            "expected_particles": ("increment", replicates.expected),
            "count_variance": ("increment", replicates.count_variance),
            "undrawn": ("increment", replicates.undrawn),
            "iid_draws": replicates.draws,
            "log_scale": outcome.log_scale,
        }
    )
