"""Gathers what the report shows, and writes it."""

import os
import warnings
from pathlib import Path
from typing import Any

import pymc as pm

from pymc_mismc._api.identifiability import compare, tabulate
from pymc_mismc._api.models import make_target, resolve_model
from pymc_mismc._api.stored_emulator import stored_emulator
from pymc_mismc._api.unsolved import emulated_bias, emulated_failures, predictions
from pymc_mismc._core.errors import MISMCWarning
from pymc_mismc._core.extras import require
from pymc_mismc._model.extraction.labels import model_labels
from pymc_mismc._model.families.members import ModelFamily
from pymc_mismc._results.added_groups import changed_data, read_draws
from pymc_mismc._results.report.contents import Contents, measured_bias
from pymc_mismc._results.report.page import render


def report(idata: Any, model: pm.Model | ModelFamily | None, path: str | os.PathLike[str]) -> Path:
    """Write one HTML page that says what a run found, and that opens with no network.

    It has the verdict and any warnings, the estimates, prior against posterior, the strongest
    pairs, data against fit, the search, the bias that each mesh would have left, and where the
    solves went. No solver is called: a panel that would need one names the call that supplies it.
    It needs the extra `report`.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`.
    model : pymc.Model or ModelFamily or None
        The one that was sampled, with the same data. None means the one in context.
    path : str or path
        The file to write. One that exists is replaced.

    Returns
    -------
    pathlib.Path
    """
    for module in ("jinja2", "matplotlib"):
        require(module, "report")
    path, draws, source = Path(path), read_draws(idata), resolve_model(model)
    if path.is_dir() or not path.absolute().parent.is_dir():
        raise ValueError(f"`path` must name a file in a folder that exists, not {str(path)!r}.")
    target = make_target(source, [])
    if changed := changed_data(idata, model_labels(source)) - {target.lattice.name}:
        raise ValueError(
            f"The model's data {sorted(changed)} are not those of the result. Pass the model that "
            "was sampled, or set its data back with `pm.set_data`."
        )
    emulator, (names, compared) = stored_emulator(idata), compare(idata, target)
    # The page itself shows the run's warnings.
    with warnings.catch_warnings(action="ignore", category=MISMCWarning):
        contents = Contents(
            compared,
            tabulate(idata, names, compared),
            predictions(idata, source, target, draws, emulator),
            emulated_bias(target, draws, emulator, names, compared.labels)
            if emulator
            else measured_bias(idata),
            emulated_failures(target, emulator, names, compared.labels) if emulator else None,
        )
        page = render(idata, contents)
    path.write_text(page, encoding="utf-8")
    return path
