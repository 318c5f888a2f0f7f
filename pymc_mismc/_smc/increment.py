"""One task: independent batches at one index, reduced to what the result needs."""

import time
from dataclasses import dataclass

import numpy as np

from pymc_mismc._core.lattice import Index
from pymc_mismc._core.target import Target
from pymc_mismc._smc.coupling import Coupling, Tally
from pymc_mismc._smc.particles import Population, effective_size, resample, scaled
from pymc_mismc._smc.sampler import Path, run_path, run_screened


@dataclass(frozen=True)
class Task:
    """`seed` is the run's entropy followed by what tells this task from all others."""

    index: Index
    batches: int
    size: int
    kept: int  # how many positions of each batch the result stores
    seed: tuple[int, ...]
    check_points: int = 0  # how many equally weighted positions it hands to the run's check


@dataclass(frozen=True)
class Increment:
    """Estimates of a mixed difference, one for each batch.

    Row b of `sums`, times ``exp(log_scales[b])``, estimates the difference of the
    unnormalised integrals of 1, of each quantity less its centre, and of that squared.
    The kept rows are a particle at one corner each, with signed weights on the same scale.
    """

    index: Index
    size: int
    log_scales: np.ndarray
    sums: np.ndarray
    kept_values: np.ndarray
    kept_weights: np.ndarray
    kept_batches: np.ndarray
    kept_finest: np.ndarray
    effective_size: float
    acceptance: float
    seconds: float
    tally: Tally
    check_points: np.ndarray | None = None


def seeded(seed: tuple[int, ...]) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed[0], spawn_key=seed[1:]))


def run_task(target: Target, path: Path, centre: np.ndarray, task: Task) -> Increment:
    began, rng = time.perf_counter(), seeded(task.seed)
    target = path.wrap(target)
    found, signs = target.lattice.corners(task.index, path.start)
    coupling = Coupling(target, task.index, found, path.reference)
    if path.screen and task.index != path.reference.anchor:
        population, acceptance = run_screened(rng, coupling, path, task.batches, task.size), np.nan
    else:
        population, acceptance = run_path(rng, coupling, path, task.batches, task.size)
    weights, log_scales = scaled(population.log_weights)
    envelope = population.particles.log_likelihoods.max(axis=0)
    envelope[envelope == -np.inf] = 0.0

    shape, size = weights.shape, weights.shape[1]
    kept = _kept_rows(rng, task, size)
    sums = np.zeros((task.batches, 1 + 2 * len(centre)))
    kept_values, kept_weights = [], []
    for number, sign in enumerate(signs):
        log_likelihood, values = coupling.quantities(population.particles, number)
        signed = sign / size * weights * np.exp(log_likelihood - envelope).reshape(shape)
        kept_values.append(values[kept])
        kept_weights.append(signed.ravel()[kept] * (size / task.kept))
        values -= centre
        values[signed.ravel() == 0] = 0.0
        batched = values.reshape(*shape, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            moments = [(signed[:, None] @ power)[:, 0] for power in (batched, batched**2)]
            sums += np.column_stack([signed.sum(axis=1), *moments])
    all_weights = np.concatenate(kept_weights)
    rows = all_weights != 0
    return Increment(
        index=task.index,
        size=task.size,
        log_scales=log_scales,
        sums=sums,
        kept_values=np.concatenate(kept_values)[rows],
        kept_weights=all_weights[rows],
        kept_batches=np.tile(kept // size, len(signs))[rows],
        kept_finest=(np.arange(len(rows)) < len(kept))[rows],
        effective_size=effective_size(population.weights),
        acceptance=acceptance,
        seconds=time.perf_counter() - began,
        tally=coupling.tally,
        check_points=_checked(rng, population, task.check_points) if task.check_points else None,
    )


def _kept_rows(rng: np.random.Generator, task: Task, size: int) -> np.ndarray:
    """A uniform subset of each batch, which keeps antithetic pairs together."""
    rows = np.arange(task.batches * size)
    unit = 1 if size % 2 or task.kept % 2 else 2
    firsts = rng.permuted(rows[::unit].reshape(task.batches, -1), axis=1)[:, : task.kept // unit]
    return (firsts[..., None] + np.arange(unit)).ravel()


def _checked(rng: np.random.Generator, population: Population, count: int) -> np.ndarray:
    # Shuffled, since a regular comb would resonate with the order of Sobol points.
    order = rng.permutation(population.log_weights.size)
    rows = resample(rng, population.weights[None, order], count)
    return population.particles.positions[order[rows]]
