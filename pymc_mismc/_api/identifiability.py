"""Compares a result with its model's prior."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_mismc._api.models import make_target, resolve_model
from pymc_mismc._core.layout import as_rows
from pymc_mismc._core.target import Target
from pymc_mismc._model.families.members import ModelFamily
from pymc_mismc._results.added_groups import read_draws
from pymc_mismc._results.groups import read_group
from pymc_mismc._results.identifiability import (
    Comparison,
    at_bound,
    combinations,
    contraction,
    normal_scores,
)
from pymc_mismc._results.labelling import entry_labels
from pymc_mismc._results.reading import select_names, summary

# The prior's draws hold about this many numbers. More give better scores.
_PRIOR_NUMBERS = 2**23
# With fewer draws, the outer quantiles would rest on a handful.
_FEWEST_DRAWS = 4000
# More would add little but time.
_MOST_DRAWS = 2**16
# Coordinates this far out have reached any bound to which a transform leads.
_FAR = 1e4


def identifiability(idata: Any, model: pm.Model | ModelFamily | None = None) -> pd.DataFrame:
    """Say which parameters the data determined, and which combinations of them, without solving.

    It compares the posterior's draws with the prior's on normal scores: each value is replaced by
    the standard normal quantile of its place in its own prior. For a log-normal prior that is the
    standardised log, so there a sum stands for a product.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of `sample_rmismc` or `sample_mismc`.
    model : pymc.Model or ModelFamily, optional
        The one that was sampled. By default, the one in context.

    Returns
    -------
    pandas.DataFrame
        The rows and columns of `summary` for the free variables. `contraction` is the share of
        the prior's variance that the data removed: near 1 if they determine the entry, and near 0
        if they do not. `at_bound` says whether the posterior piles up at a fixed end of a
        continuous prior's support. ``attrs["fixed"]`` and ``attrs["free"]`` map the names of
        combinations, such as "a + 0.5 b", to their contractions. The data remove over nine
        tenths of a fixed one's variance, and under half of a free one's.
    """
    target = make_target(resolve_model(model), [])
    return tabulate(idata, *compare(idata, target))


def tabulate(idata: Any, names: list[str], draws: Comparison) -> pd.DataFrame:
    scores = normal_scores(draws)
    frame = summary(idata, names).assign(contraction=contraction(*scores), at_bound=at_bound(draws))
    frame.attrs["fixed"], frame.attrs["free"] = combinations(draws.labels, *scores)
    return frame


def compare(idata: Any, target: Target) -> tuple[list[str], Comparison]:
    """The names of the free variables that the result estimates, and their draws."""
    index, estimates = target.lattice.coarsest, read_group(idata, "estimates")
    count = int(np.clip(_PRIOR_NUMBERS // target.dimension(index), _FEWEST_DRAWS, _MOST_DRAWS))
    points = target.draw_prior(np.random.default_rng(0), index, count)
    points = points[np.isfinite(target.log_prior(index, points))]
    prior, posterior = target.values(index, points), read_draws(idata).values
    names = [name for name in select_names(idata, None) if name in prior and name in posterior]
    if not names:
        raise ValueError(
            f"The result estimates none of this model's free variables, {list(prior)}. Pass the "
            "model that was sampled, or sample again with them in `var_names`."
        )
    if others := [name for name in names if prior[name].shape[1:] != posterior[name].shape[1:]]:
        raise ValueError(
            f"{others} have other shapes in the result. Pass the model that was sampled."
        )
    labels = [label for name in names for label in entry_labels(estimates[name], 1)]
    before, after = (
        as_rows([own[name] for name in names]).astype(float) for own in (prior, posterior)
    )
    ends = _support(target, points, {name: prior[name] for name in names})
    return names, Comparison(labels, before, after, ends)


def _support(target: Target, points: np.ndarray, prior: dict[str, np.ndarray]) -> np.ndarray:
    """A bound is where a variable goes as its coordinates grow, whatever the others are."""
    index, ends = target.lattice.coarsest, []
    owners = np.array([target.variable_at(index, column) for column in range(points.shape[1])])
    continuous = [name for name in prior if prior[name].dtype.kind == "f"]
    far = np.tile(points[[0, 1, 0, 1]], (len(continuous), 1, 1))
    for rows, name in zip(far, continuous, strict=True):
        rows[:, owners == name] = _FAR * np.array([[-1], [-2], [1], [2]])
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        reached = target.values(index, np.concatenate(far)) if continuous else {}
        for name, draws in prior.items():
            draws = draws.reshape(len(draws), -1)
            found = np.tile([[-np.inf], [np.inf]], draws.shape[1])
            if name in continuous:
                own = reached[name].reshape(len(continuous), 2, 2, -1)[continuous.index(name)]
                for first, second in own:
                    fixed = np.isfinite(first) & np.isclose(first, second, 1e-9, 1e-300)
                    found[0] = np.where(fixed & (first <= draws.min(axis=0)), first, found[0])
                    found[1] = np.where(fixed & (first >= draws.max(axis=0)), first, found[1])
            ends.append(found)
    return np.hstack(ends)
