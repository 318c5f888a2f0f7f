"""The two samplers. They differ only in how particles are shared among the indices."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pymc as pm

from pymc_mismc._api.pipeline import run
from pymc_mismc._api.request import read_request
from pymc_mismc._core.index_sets import IndexSet
from pymc_mismc._core.limits import Limits
from pymc_mismc._execution.resources import Resources
from pymc_mismc._model.families.members import ModelFamily
from pymc_mismc._planning.plan import Plan
from pymc_mismc._planning.settings import Goal, Scheme, check_choice
from pymc_mismc._smc.density import Kernel


def sample_rmismc(
    model: pm.Model | ModelFamily | None = None,
    *,
    particles: int | None = None,
    tolerance: float | Mapping[str, float] | None = None,
    max_seconds: float | None = None,
    max_work: float | None = None,
    var_names: Sequence[str] | None = None,
    initvals: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
    start_index: int | Sequence[int] | None = None,
    min_particles: int | None = None,
    path: Literal["auto", "prior", "fitted"] = "auto",
    temperatures: Sequence[float] | None = None,
    kernel: Kernel | Sequence[Kernel] | None = None,
    moves: int | None = None,
    log_z_min: float | None = None,
    limits: Limits | None = None,
    plan: Plan | None = None,
    dry_run: bool = False,
    draws: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    executor: Any = None,
    batch_size: int | None = None,
    mp_ctx: Any = None,
    blas_threads: int | None = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
    allocation: Literal["stratified", "iid"] = "stratified",
    index_probabilities: Literal["pilot", "rates"] = "pilot",
) -> Any:
    """Estimate posterior means and the evidence at infinite resolution.

    A pilot finds the posterior with the cheapest solver and freezes a plan. The run then
    draws resolutions at random, the fine ones rarely, and sums their corrections.

    Parameters
    ----------
    model : pymc.Model or ModelFamily, optional
        A model with a `Resolution`. By default, the one in context.
    particles : int, optional
        The expected number of particles in the whole run, without the pilot's, to within
        whole batches. The evidence of such a run is exactly unbiased.
    tolerance : float or dict, optional
        Instead of `particles`: the root mean square error wanted for every mean, or for some,
        as in ``{"phi": 1e-3, "log_z": 0.01}``. With neither, and no budget, the run
        aims at a fiftieth of each posterior sd and 0.05 for log Z. With a per-particle solver
        it settles for a twentieth after 5,000 solves, and ends at 100,000.
    max_seconds : float, optional
        A time budget, the pilot's included. The run is sized to fit it, and warns if its other
        goal is then missed.
    max_work : float, optional
        A budget in solves at `coarsest`, the pilot's included. A finer solve counts by the
        Resolution's `cost_rate`, and a `vjp` call as a solve. It is never exceeded, and the
        run warns if its tolerance is then missed. A budget too small for any answer raises
        `LimitError`. The seed still fixes the result.
    var_names : list of str, optional
        What to estimate. By default, every free variable and Deterministic of fixed shape.
    initvals : dict or list of dict, optional
        Values of free variables, as in PyMC, from which the pilot also searches. They never
        enter the estimate.
    start_index : int or tuple of int, optional
        Where the sum of corrections starts. By default the pilot chooses.
    min_particles : int, optional
        The smallest batch of particles at any index. By default the pilot chooses.
    path : {"auto", "prior", "fitted"}, default "auto"
        Whether particles are tempered from the prior, as in the paper, or start from a
        distribution fitted in the pilot. "auto" means "fitted", unless `temperatures`,
        `kernel` or `moves` is given.
    temperatures : list of float, optional
        Rising from 0 to 1. By default each step halves the pilot's effective sample size.
    kernel : Kernel or list of Kernel, optional
        The mutation; a list is applied in turn. By default it suits the model's dimension.
    moves : int, optional
        How often the kernels are applied at each temperature. By default, until the pilot's
        particles have forgotten where they were.
    log_z_min : float, optional
        A floor on the evidence that divides the means, or ``-inf`` for none. By default a
        thousandth of the pilot's evidence.
    limits : Limits, optional
        Bounds on the indices that may be drawn, and on the size of the run.
    plan : Plan, optional
        Skip the pilot and use this plan. Arguments left at their defaults come from it. Without
        a tolerance or a budget the run is one round, and its evidence is exactly unbiased.
    dry_run : bool, default False
        Stop after the pilot, and return the `Plan`.
    draws, chains : int, default 1000 and 4
        The shape of the `posterior` group. They do not affect the estimates.
    cores : int, optional
        Worker processes. By default, all cores once the run is long enough for them to pay.
        With `executor`, how many calls it can run at once, if it does not say.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Run the solves there.
    batch_size : int, default 32
        The pilot of an emulated solver asks for a multiple of so many solves at a time. Raise it
        to your number of workers, to trade solves for time. Unlike that number, it changes the
        result's digits.
    mp_ctx : str or multiprocessing context, optional
        How to start workers: "fork", "forkserver" or "spawn". By default, the fastest safe way.
    blas_threads : int or None, default 1
        The BLAS and OpenMP threads of each process during the run; None leaves them alone.
    checkpoint : path, optional
        A folder for finished work. The same call goes on from it, and a call with a tighter
        `tolerance` or more `particles` extends it.
    random_seed : int, list of int or numpy.random.Generator, optional
        It fixes the result, whatever the cores or the executor, unless `max_seconds` is set.
    progressbar : bool, default True
    idata_kwargs : dict, optional
        Any of `coords`, `dims`, `log_likelihood` and `log_prior`, as in PyMC.
    compile_kwargs : dict, optional
        For `pytensor.function`. Most graphs run as NumPy calls and need no compiling; this
        reaches the few ops that do, such as one written only in C.
    allocation : {"stratified", "iid"}, default "stratified"
        Round each index's expected count by its own coin, or draw indices independently as
        the paper does.
    index_probabilities : {"pilot", "rates"}, default "pilot"
        Fit the distribution of indices to the pilot's variances, or take the paper's
        geometric one.

    Returns
    -------
    InferenceData or DataTree
        The type that `pm.sample` returns; read it with `summary`. A `Plan` if `dry_run`.
    """
    check_choice(allocation, "allocation", ["stratified", "iid"])
    scheme = Scheme(allocation, index_probabilities, None, limits or Limits())
    request = read_request(
        model, Goal(particles, tolerance, max_seconds, max_work), scheme,
        Resources(cores, executor, mp_ctx, blas_threads),
        var_names=var_names, initvals=initvals, start_index=start_index,
        min_particles=min_particles, path=path, temperatures=temperatures, kernel=kernel,
        moves=moves, batch_size=batch_size, log_z_min=log_z_min, plan=plan, dry_run=dry_run,
        draws=draws, chains=chains,
        checkpoint=checkpoint, random_seed=random_seed, progressbar=progressbar,
        idata_kwargs=idata_kwargs, compile_kwargs=compile_kwargs,
    )  # fmt: skip
    return run(request)


def sample_mismc(
    model: pm.Model | ModelFamily | None = None,
    *,
    index_set: IndexSet | None = None,
    particles: int | None = None,
    tolerance: float | Mapping[str, float] | None = None,
    max_seconds: float | None = None,
    max_work: float | None = None,
    var_names: Sequence[str] | None = None,
    initvals: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
    start_index: int | Sequence[int] | None = None,
    min_particles: int | None = None,
    path: Literal["auto", "prior", "fitted"] = "auto",
    temperatures: Sequence[float] | None = None,
    kernel: Kernel | Sequence[Kernel] | None = None,
    moves: int | None = None,
    log_z_min: float | None = None,
    limits: Limits | None = None,
    plan: Plan | None = None,
    dry_run: bool = False,
    draws: int = 1000,
    chains: int = 4,
    cores: int | None = None,
    executor: Any = None,
    batch_size: int | None = None,
    mp_ctx: Any = None,
    blas_threads: int | None = 1,
    checkpoint: str | os.PathLike[str] | None = None,
    random_seed: Any = None,
    progressbar: bool = True,
    idata_kwargs: Mapping[str, Any] | None = None,
    compile_kwargs: Mapping[str, Any] | None = None,
) -> Any:
    """Estimate posterior means and the evidence from a fixed set of resolutions.

    Unlike `sample_rmismc` it leaves a bias, which the result estimates. In return its cost
    is not random, and it works when corrections shrink more slowly than their cost grows.
    All parameters but the following are those of `sample_rmismc`.

    Parameters
    ----------
    index_set : TensorProduct, TotalDegree or IndexSet, optional
        The indices to sum over, within the Resolution's `finest`. By default a set is grown
        until its bias and the standard error together meet the tolerance.
        ``TensorProduct(a)`` with ``start_index=a`` is plain SMC at index `a`.

    Returns
    -------
    InferenceData or DataTree
        The type that `pm.sample` returns; read it with `summary`. A `Plan` if `dry_run`.
    """
    scheme = Scheme("fixed", "pilot", index_set, limits or Limits())
    request = read_request(
        model, Goal(particles, tolerance, max_seconds, max_work), scheme,
        Resources(cores, executor, mp_ctx, blas_threads),
        var_names=var_names, initvals=initvals, start_index=start_index,
        min_particles=min_particles, path=path, temperatures=temperatures, kernel=kernel,
        moves=moves, batch_size=batch_size, log_z_min=log_z_min, plan=plan, dry_run=dry_run,
        draws=draws, chains=chains,
        checkpoint=checkpoint, random_seed=random_seed, progressbar=progressbar,
        idata_kwargs=idata_kwargs, compile_kwargs=compile_kwargs,
    )  # fmt: skip
    return run(request)
