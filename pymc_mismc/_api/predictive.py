"""Predictions and pointwise log-likelihoods, free of the coarse solver's bias."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import pymc as pm

from pymc_mismc._api.models import resolve_model
from pymc_mismc._api.pipeline import running
from pymc_mismc._api.replay import Replay
from pymc_mismc._api.request import as_entropy, as_names
from pymc_mismc._api.stored_emulator import stored_stand_in
from pymc_mismc._core.diagnostic import emit
from pymc_mismc._core.lattice import as_index
from pymc_mismc._core.target import Target
from pymc_mismc._execution.resources import Resources
from pymc_mismc._model.evaluation.pointwise import Kind, Question, choose_names
from pymc_mismc._model.extraction.labels import model_labels
from pymc_mismc._model.families.members import ModelFamily, lattice_of, model_at
from pymc_mismc._results.added_groups import add_group, changed_data, observed_labels, read_draws


def sample_posterior_predictive(
    idata: Any,
    model: pm.Model | ModelFamily | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    predictions: bool = False,
    index: int | Sequence[int] | None = None,
    random_seed: Any = None,
    cores: int | None = None,
    executor: Any = None,
    mp_ctx: Any = None,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Add the group `posterior_predictive`: new data simulated at each posterior draw.

    It takes the place of PyMC's function, which would use the coarsest solver. The group's
    attributes record the `index`, the `source` of the solver's outputs, and the `remaining_bias`
    in posterior sds. The model is left as it was.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`. It is changed in place.
    model : pymc.Model or ModelFamily, optional
        By default, the one in context. Its present data are used.
    var_names : str or list of str, optional
        Observed variables, Deterministics, or new variables. By default, the observed ones.
    predictions : bool, default False
        Name the group `predictions`, as PyMC does for new data.
    index : int or tuple of int, optional
        Solve every draw at this index. By default, the first one whose bias is about a fiftieth
        of the posterior sd, and with no solves where a stand-in is nearly as good.
    random_seed, cores, executor, mp_ctx, progressbar, compile_kwargs
        As in `sample_rmismc`.

    Returns
    -------
    InferenceData or DataTree
        `idata` itself.
    """
    group = "predictions" if predictions else "posterior_predictive"
    return _add(
        idata, model, "posterior_predictive", group, var_names=var_names, index=index,
        seed=as_entropy(random_seed), resources=Resources(cores, executor, mp_ctx),
        progressbar=progressbar, compile_kwargs=compile_kwargs or {},
    )  # fmt: skip


def compute_log_likelihood(
    idata: Any,
    model: pm.Model | ModelFamily | None = None,
    *,
    var_names: str | Sequence[str] | None = None,
    index: int | Sequence[int] | None = None,
    cores: int | None = None,
    executor: Any = None,
    mp_ctx: Any = None,
    progressbar: bool = True,
    compile_kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Add the group `log_likelihood`, for `az.loo` and `az.compare`.

    It takes the place of PyMC's function, and chooses and records its resolution as
    `sample_posterior_predictive` does. The parameters are those of that function.

    Parameters
    ----------
    var_names : str or list of str, optional
        By default, all observed variables.

    Returns
    -------
    InferenceData or DataTree
        `idata` itself.
    """
    return _add(
        idata, model, "log_likelihood", "log_likelihood", var_names=var_names, index=index,
        seed=0, resources=Resources(cores, executor, mp_ctx),
        progressbar=progressbar, compile_kwargs=compile_kwargs or {},
    )  # fmt: skip


def _add(
    idata: Any,
    model: Any,
    kind: Kind,
    group: str,
    *,
    var_names: Any,
    index: Any,
    seed: int,
    resources: Resources,
    progressbar: bool,
    compile_kwargs: Mapping[str, Any],
) -> Any:
    draws, source = read_draws(idata), resolve_model(model)
    lattice, labels = lattice_of(source), model_labels(source)
    if index is not None:
        index = as_index(index, "index", lattice.directions)
        if not lattice.allows(index):
            raise ValueError(
                f"`index` {lattice.label(index)} is not between `coarsest` and `finest`."
            )
    names = choose_names(model_at(source), kind, as_names(var_names))
    changed = changed_data(idata, labels) - {lattice.name}
    stand_in = None if changed else stored_stand_in(idata, source)
    replay = Replay(source, Question(kind, names, changed, compile_kwargs), draws, stand_in)
    with running(cast(Target, replay), resources, progressbar) as (_, progress):
        replayed = replay.run(index, seed, progress)
    if not changed:
        # The sampler's `idata_kwargs` may have given the observations labels of their own.
        coords, dims = observed_labels(idata)
        labels = replace(labels, coords=labels.coords | coords, dims=labels.dims | dims)
    add_group(idata, group, replayed.arrays, labels, replayed.attributes)
    emit(replayed.diagnostics, stacklevel=3)
    return idata
