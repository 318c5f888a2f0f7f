"""Solvers that keep state, where several threads are at work."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client, LocalCluster

import pymc_mismc as mi
from tests.support import Conjugate, assert_same_numbers, sample, shifted, solved_by


def with_scratch_space():
    scratch = [None]

    def solve(index, x):
        scratch[0] = shifted(index, x)
        time.sleep(1e-5)  # another thread gets its turn
        return scratch[0]

    return solve


def test_a_thread_pool_notices_a_solver_that_is_not_thread_safe():
    with ThreadPoolExecutor(4) as pool, pytest.raises(mi.WorkerError, match="not thread-safe"):
        sample(solved_by(with_scratch_space()), particles=500, executor=pool, cores=None)


def test_each_thread_of_a_dask_worker_has_its_own_solver():
    options = {"threads_per_worker": 3, "processes": False, "dashboard_address": None}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        idata = sample(solved_by(with_scratch_space()), particles=500, executor=client, cores=None)
    assert_same_numbers(idata, sample(solved_by(shifted), particles=500))


def test_a_vectorised_solver_after_a_per_particle_one_is_never_called_twice_at_once():
    first = mi.resolution_op(lambda index, x: np.float64(x), signature="()->()")
    second = mi.resolution_op(with_scratch_space(), signature="()->()", vectorized=True)
    model = Conjugate().model(lambda alpha, x: second(alpha, first(alpha, x)))
    assert_same_numbers(sample(model, particles=3000, cores=2), sample(model, particles=3000))
