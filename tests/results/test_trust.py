"""Each check of a run fires on a proposal that is wrong on purpose, and seldom otherwise."""

import warnings
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest

import pymc_mismc as mi
from pymc_mismc._search import posterior
from pymc_mismc._search.temper import temper
from pymc_mismc._smc.proposal import LowRankGaussian
from tests.support import assert_agrees, sample

SIZE, NOISE = 8, 0.05


def sharp_model():
    with pm.Model() as model:
        mean = pm.Normal("x", shape=SIZE) + 0.01 * 4.0 ** -mi.Resolution("alpha", 0)
        pm.Normal("y", mean, NOISE, observed=pm.Data("data", np.ones(SIZE)))
    return model


def gaussian(shift, width):
    mean, scale = np.full(SIZE, 1 + shift * NOISE), np.full(SIZE, width * NOISE)
    return LowRankGaussian(mean, scale, np.empty((0, SIZE)), np.empty(0))


def with_proposal(plan, fitted):
    findings = plan._findings
    path = replace(findings.path, reference=replace(findings.path.reference, fitted=fitted))
    return replace(plan, _findings=replace(findings, path=path))


def warnings_of(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return sample(model, draws=1, **options).attrs["diagnostics"]


@pytest.fixture(scope="module")
def planned():
    model = sharp_model()
    return model, sample(model, particles=3000, dry_run=True)


@pytest.mark.parametrize(
    ("shift", "width", "drifts"), [(0, 0.05, True), (5, 1, True), (0, 0.4, False), (1, 1, False)]
)
def test_the_checks_fire_on_a_wrong_proposal(planned, shift, width, drifts):
    """Where the weights make up for a proposal, its particles do not drift, but are still few."""
    plan = with_proposal(planned[1], gaussian(shift, width))
    found = [warnings_of(planned[0], plan=plan, random_seed=seed) for seed in range(30)]
    assert sum("HeavyWeightWarning" in text for text in found) >= 27
    # Where one or two particles hold all the weight, their drift cannot be told from luck.
    assert sum("MissedMassWarning" in text for text in found) >= 24 or not drifts
    assert "[]" not in found or not drifts


@pytest.mark.slow
def test_healthy_runs_are_left_in_peace(planned):
    found = [warnings_of(planned[0], plan=planned[1], random_seed=seed) for seed in range(100)]
    assert sum(text != "[]" for text in found) <= 1


def test_a_plan_for_other_data_is_right_or_says_that_it_does_not_fit():
    model = sharp_model()
    plan = sample(model, particles=3000, dry_run=True)
    pm.set_data({"data": np.full(SIZE, 1.01)}, model)
    assert_agrees(sample(model, plan=plan), "x", 1.01 / (1 + NOISE**2), largest_error=0.002)
    pm.set_data({"data": np.full(SIZE, -1.0)}, model)
    with pytest.warns(mi.MISMCWarning) as caught:
        idata = sample(model, plan=plan)
    (message,) = [str(w.message) for w in caught if w.category is mi.MissedMassWarning]
    assert "does not fit: make a new one" in message and idata.attrs["drift"] > 4


def test_a_search_that_cannot_mend_its_proposal_says_so(monkeypatch):
    def stunted(rng, coupling, counts, kernels, pace):
        reference = replace(coupling.reference, fitted=gaussian(0, 0.2))
        coupling = replace(coupling, reference=reference)
        return temper(rng, coupling, counts, [], replace(pace, final_moves=False, temperatures=[1]))

    monkeypatch.setattr(posterior, "temper", stunted)
    with pytest.warns(mi.SearchWarning, match="may not have found the whole posterior"):
        sample(sharp_model(), dry_run=True)


def test_a_path_by_hand_that_misses_the_posterior_is_noticed():
    options = {"temperatures": [0, 1], "moves": 1, "particles": 2000, "min_particles": 20}
    assert "MissedMassWarning" in warnings_of(sharp_model(), **options)
