"""A small version of the benchmark of trust."""

import time

import pytest
from checks import families
from checks.judging import judge, rms_score, watched_run

import pymc_mismc as mi
from pymc_mismc._model.evaluation.target import ModelTarget

pytestmark = pytest.mark.slow

SEED = 2026


def verdict_on(case, **options):
    idata, warned, _ = watched_run(case.model, random_seed=SEED, **options)
    return judge(idata, case.exact, warned)


@pytest.mark.parametrize("family", ["regression", "plateau", "funnel", "ridge"])
def test_fresh_cases_are_right(family):
    options = [({}, {}), ({"black_box": True}, {}), ({}, {"particles": 10_000})]
    verdicts = [
        verdict_on(families.draw(family, SEED, number, **model), **run)
        for number, (model, run) in enumerate(options)
    ]
    assert all(verdict.right for verdict in verdicts), list(map(str, verdicts))
    assert {name for v in verdicts for name in v.warnings} <= {mi.HeavyTailWarning.__name__}
    assert rms_score(verdicts) < 2


def test_a_short_time_goes_to_the_fit_that_a_funnel_needs(monkeypatch):
    clock, log_prior = [0.0], ModelTarget.log_prior

    def timed(target, index, positions):
        clock[0] += 1e-3 + 1e-5 * len(positions)
        return log_prior(target, index, positions)

    # The clock counts calls of the model, so the machine's speed plays no part.
    monkeypatch.setattr(ModelTarget, "log_prior", timed)
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    verdict = verdict_on(families.draw("regression", 403, 7), max_seconds=2)
    assert verdict.outcome == "right", str(verdict)


@pytest.mark.parametrize("name", families.FIXED)
def test_vague_priors_do_not_hide_the_posterior(name):
    assert (verdict := verdict_on(families.FIXED[name]())).right, str(verdict)


@pytest.mark.parametrize("family", ["regression", "funnel"])
def test_many_dimensions_need_no_gradients(family):
    verdict = verdict_on(families.draw(family, SEED, 0, size=52, black_box=True))
    assert verdict.outcome == "right", str(verdict)


def test_a_slight_branch_is_covered_along_its_length():
    # Its negative gains hold under a hundredth of the mass, and much of the variance.
    verdict = verdict_on(families.draw("product", 11, 9))
    assert verdict.right and abs(verdict.worst_sd_ratio - 1) < 0.1, str(verdict)


def test_rounding_at_the_end_of_a_funnel_is_no_mass():
    # At a shape of 1e15 the gamma density is noise, with spikes of hundreds of nats.
    verdict = verdict_on(families.draw("counts", 7, 0, size=150))
    assert verdict.right, str(verdict)


@pytest.mark.parametrize("seed", range(3))
def test_a_large_hierarchy_without_a_peak_is_found(seed):
    case = families.draw("counts", 7, 0, size=150)
    idata, warned, _ = watched_run(case.model, random_seed=seed, particles=1000)
    assert (verdict := judge(idata, case.exact, warned)).right, str(verdict)
    assert idata["evidence"]["log_z_mcse"] < 0.3
