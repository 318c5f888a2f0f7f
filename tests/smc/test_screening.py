"""Moves on one mesh and weights on a finer one leave the finer mesh's integrals unbiased."""

import numpy as np
import pytest

from pymc_mismc._model.evaluation.target import ModelTarget
from pymc_mismc._search.tempering import paper_kernels, temper
from pymc_mismc._smc.coupling import Coupling
from pymc_mismc._smc.increment import Task, run_task
from pymc_mismc._smc.reference import Reference
from pymc_mismc._smc.sampler import Path, Screen
from tests.emulation.problems import build, exact, op


@pytest.mark.parametrize("states", [1, 4])
@pytest.mark.parametrize(("anchor", "start"), [(1, 2), (2, 2)])
def test_the_integrals_are_unbiased_with_a_wrong_guess_of_the_evidence(anchor, start, states):
    target, reference = ModelTarget(build(op(vectorized=True))), Reference((anchor,))
    coupling = Coupling(target, (anchor,), ((anchor,),), reference)
    kernels = paper_kernels(target, reference)
    run = temper(np.random.default_rng(0), coupling, 500, kernels=kernels, moves=3)
    screen = Screen(None, run.log_z + 1.5, 1, 1, 0.25, (start,))
    path, truth = Path(reference, run.stages, screen, states=states), exact(start)
    centre = np.zeros(sum(quantity.size for quantity in target.quantities))
    found = run_task(target, path, centre, Task((start,), 4000, 16, 2, (1,)))

    scales = np.exp(found.log_scales - truth["log_z"])
    integrals, wanted = found.sums[:, :3] * scales[:, None], np.append(1, truth["x"])
    errors = integrals.std(axis=0) / np.sqrt(len(integrals))
    assert np.all(np.abs(integrals.mean(axis=0) - wanted) < 4 * errors)
    assert np.any(np.abs(exact(1)["x"] - truth["x"]) > 8 * errors[1:])
    # The stored positions stand for all states.
    stored = scales[found.kept_batches] @ found.kept_weights / len(scales)
    assert stored == pytest.approx(1, abs=8 * errors[0])
    if anchor < start:
        assert found.tally.calls == 4000 * 16 * (1 + path.moves + 2 * states)
