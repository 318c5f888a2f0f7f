"""Reads the samplers' arguments into the records of each layer."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_mismc._api.initvals import as_initvals
from pymc_mismc._api.models import lattice_of, resolve_model
from pymc_mismc._core.lattice import Lattice, as_index
from pymc_mismc._core.target import Target
from pymc_mismc._execution.identity import digest
from pymc_mismc._execution.resources import Resources
from pymc_mismc._model.extraction.labels import Labels
from pymc_mismc._planning.plan import Plan, parts_of
from pymc_mismc._planning.settings import (
    Goal,
    Scheme,
    Tuning,
    as_temperatures,
    check_count,
    check_request,
)

_IDATA_KWARGS = ("coords", "dims", "log_likelihood", "log_prior")


@dataclass(frozen=True)
class Request:
    model: pm.Model
    goal: Goal
    tuning: Tuning
    scheme: Scheme
    resources: Resources
    initvals: tuple[dict[str, np.ndarray], ...]
    plan: Plan | None
    var_names: tuple[str, ...] | None
    log_z_min: float | None
    draws: int
    chains: int
    entropy: int
    seeded: bool
    progressbar: bool
    idata_kwargs: Mapping[str, Any]
    compile_kwargs: Mapping[str, Any]
    checkpoint: str | os.PathLike[str] | None
    dry_run: bool


def read_request(
    model: Any,
    goal: Goal,
    scheme: Scheme,
    resources: Resources,
    *,
    var_names: Any,
    initvals: Any,
    start_index: Any,
    min_particles: int | None,
    path: str,
    temperatures: Any,
    kernel: Any,
    moves: int | None,
    batch_size: int | None,
    log_z_min: float | None,
    plan: Plan | None,
    dry_run: bool,
    draws: int,
    chains: int,
    checkpoint: str | os.PathLike[str] | None,
    random_seed: Any,
    progressbar: bool,
    idata_kwargs: Mapping[str, Any] | None,
    compile_kwargs: Mapping[str, Any] | None,
) -> Request:
    model = resolve_model(model)
    lattice, start = lattice_of(model), start_index
    tuning = Tuning(
        start=None if start is None else as_index(start, "start_index", lattice.directions),
        min_particles=min_particles,
        temperatures=None if temperatures is None else as_temperatures(temperatures),
        kernels=None if kernel is None else _as_kernels(kernel),
        moves=moves,
        path=path,
        batch_size=Tuning.batch_size if batch_size is None else batch_size,
    )
    var_names, idata_kwargs = as_names(var_names), idata_kwargs or {}
    if plan is not None:
        if not isinstance(plan, Plan):
            raise TypeError(f"`plan` must come from a call with dry_run=True, not be {plan!r}.")
        goal, tuning, scheme, var_names = _with_plan(plan, goal, tuning, scheme, var_names)
    check_request(lattice, tuning, scheme, goal)
    check_count(draws, "draws")
    check_count(chains, "chains")
    if log_z_min is not None and not float(log_z_min) < np.inf:
        raise ValueError(f"`log_z_min` must be a number, or -inf for no floor, not {log_z_min!r}.")
    if unknown := set(idata_kwargs) - set(_IDATA_KWARGS):
        raise ValueError(f"`idata_kwargs` has {sorted(unknown)}; it takes {list(_IDATA_KWARGS)}.")
    return Request(
        model=model,
        goal=goal,
        tuning=tuning,
        scheme=scheme,
        resources=resources,
        initvals=as_initvals(initvals),
        plan=plan,
        var_names=var_names,
        log_z_min=log_z_min,
        draws=int(draws),
        chains=int(chains),
        entropy=as_entropy(random_seed),
        seeded=random_seed is not None,
        progressbar=bool(progressbar),
        idata_kwargs=idata_kwargs,
        compile_kwargs=compile_kwargs or {},
        checkpoint=checkpoint,
        dry_run=dry_run,
    )


def as_names(var_names: Any) -> tuple[str, ...] | None:
    if var_names is None:
        return None
    return (var_names,) if isinstance(var_names, str) else tuple(var_names)


def _as_kernels(kernel: Any) -> tuple[Any, ...]:
    return tuple(kernel) if isinstance(kernel, Sequence) else (kernel,)


def as_entropy(seed: Any) -> int:
    if isinstance(seed, np.random.Generator | np.random.RandomState):
        return int.from_bytes(seed.bytes(16), "little")
    try:
        sequence = (
            seed if isinstance(seed, np.random.SeedSequence) else np.random.SeedSequence(seed)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`random_seed` must be an int from 0 up, a list of them or a Generator, not {seed!r}."
        ) from error
    return int.from_bytes(sequence.generate_state(4).astype("<u4").tobytes(), "little")


def _with_plan(
    plan: Plan, goal: Goal, tuning: Tuning, scheme: Scheme, var_names: tuple[str, ...] | None
) -> tuple[Goal, Tuning, Scheme, tuple[str, ...] | None]:
    """Whatever the call leaves at its default comes from the plan."""
    findings, planned, _ = parts_of(plan)
    repeated = dataclasses.replace(planned.tuning, start=findings.start)
    for field in dataclasses.fields(Tuning):
        value, fixed = getattr(tuning, field.name), getattr(repeated, field.name)
        if field.name not in ("min_particles", "batch_size") and value not in (
            field.default,
            fixed,
        ):
            raise ValueError(
                "The plan fixes `start_index`, `path`, `temperatures`, `kernel` and `moves`. "
                "Leave them out, or make a new plan."
            )
    tuning = dataclasses.replace(
        repeated, min_particles=tuning.min_particles or repeated.min_particles
    )
    if scheme.randomized == planned.scheme.randomized:
        default = Scheme("stratified" if scheme.randomized else "fixed")
        changed = {k: v for k, v in vars(scheme).items() if v != getattr(default, k)}
        scheme = dataclasses.replace(planned.scheme, **changed)
    return planned.goal if goal == Goal() else goal, tuning, scheme, var_names or planned.var_names


def model_identity(lattice: Lattice, labels: Labels) -> dict[str, str]:
    data = {**labels.constant_data, **labels.observed_data}
    data.pop(lattice.name, None)
    declared = {key: value for key, value in vars(lattice).items() if key != "emulated"}
    settings = {
        **{f"the Resolution's {key}": value for key, value in declared.items()},
        **{f"the variable {name!r}": kind for name, kind in labels.variables.items()},
        **{f"the data {name!r}": digest(values) for name, values in data.items()},
    }
    return {key: str(value) for key, value in settings.items()}


def identity(request: Request, target: Target, labels: Labels) -> dict[str, str]:
    """All that a checkpoint must share with the call that resumes it, by the user's names."""
    tuning, scheme = request.tuning, request.scheme
    # A plan's start is the pilot's choice, and the call that made it names the same run.
    start = parts_of(request.plan)[1].tuning.start if request.plan else tuning.start
    settings: dict[str, Any] = {
        **model_identity(target.lattice, labels),
        "var_names": [(quantity.name, quantity.shape) for quantity in target.quantities],
        "the sampler": "sample_rmismc" if scheme.randomized else "sample_mismc",
        "allocation": scheme.allocation,
        "index_probabilities": scheme.index_probabilities,
        "index_set": _describe(scheme.index_set),
        "limits": [float(limit) for limit in dataclasses.astuple(scheme.limits)],
        "start_index": start,
        "min_particles": tuning.min_particles,
        "temperatures": tuning.temperatures,
        "kernel": tuning.kernels and [_describe(kernel) for kernel in tuning.kernels],
        "moves": tuning.moves,
        "path": tuning.path,
    }
    if initvals := request.initvals:
        settings["initvals"] = [{name: digest(v) for name, v in s.items()} for s in initvals]
    return {key: str(value) for key, value in settings.items()}


def _describe(value: Any) -> str:
    """A repr that holds no memory address."""
    return type(value).__name__ if " at 0x" in repr(value) else repr(value)
