"""Moves on one mesh and weights on a finer one leave the finer mesh's integrals unbiased."""

import numpy as np
import pytest

from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._search.temper import Pace, paper_kernels, temper
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.increment import Task, run_task
from pymc_mismc._smc.proposal import LowRankGaussian
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Path, Screen, Stage, run_screened
from tests.emulation.problems import build, exact, op


def test_the_integrals_are_unbiased_with_a_wrong_guess_of_the_evidence():
    target, reference = ModelTarget(build(op(vectorized=True))), Reference((1,))
    coupling = Coupling(target, (1,), ((1,),), reference)
    kernels = paper_kernels(coupling)
    run = temper(np.random.default_rng(0), coupling, (500, 500), kernels, Pace(moves=3))
    path, truth = (
        Path(reference, run.path.stages, Screen(None, run.log_z + 1.5, 1, 1, 0.25)),
        exact(2),
    )
    centre = np.zeros(sum(quantity.size for quantity in target.quantities))
    found = [run_task(target, path, centre, Task((n,), 4000, 16, 2, (n,))) for n in (1, 2)]

    scales = [np.exp(own.log_scales - truth["log_z"]) for own in found]
    integrals = sum(own.sums[:, :3] * s[:, None] for own, s in zip(found, scales, strict=True))
    errors = integrals.std(axis=0) / np.sqrt(len(integrals))
    assert np.all(np.abs(integrals.mean(axis=0) - np.append(1, truth["x"])) < 4 * errors)
    assert np.any(np.abs(exact(1)["x"] - truth["x"]) > 8 * errors[1:])


def test_the_priors_draws_are_spread_over_all_batches():
    target = ModelTarget(build(op(vectorized=True)))
    narrow = LowRankGaussian(np.array([0.6, 0.1]), np.full(2, 0.01), np.empty((0, 2)), np.empty(0))
    path = Path(Reference((1,), narrow), (Stage(1.0),), Screen(None, 0.0, 1, 1, 1.0))
    coupling = Coupling(target, (2,), ((2,), (1,)), path.reference)
    positions = run_screened(np.random.default_rng(0), coupling, path, 900, 8).particles.positions
    from_prior = np.abs(positions - narrow.mean).max(axis=1) > 0.1
    # Each third of the batches has a ninth of its 2,400 particles from the prior.
    assert from_prior.reshape(3, -1).mean(axis=1) == pytest.approx(1 / 9, abs=4 * 0.0065)
