"""The table of peaks and the best fit, against a posterior whose two modes are known exactly."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mismc as mi
from tests.emulation.problems import Counted
from tests.results.test_report import section
from tests.support import Conjugate, Series, sample

DATA, NOISE, WIDTH = np.array([4.0, 0.4]), np.array([0.2, 0.5]), 2.0
GRID = np.linspace(-4, 4, 80_001)


def folded(index, rate, error=0.02):
    """The first output cannot tell a rate from its inverse, and the second barely can."""
    log = np.log(rate)
    return np.stack([log**2 * (1 + error * 4.0**-index), 0.2 * log], axis=-1)


def build(solver=folded, **options):
    with pm.Model() as model:
        op = mi.resolution_op(solver, signature="()->(2)", **options)
        # The name is one that the result's own dims must not take.
        outputs = op(mi.Resolution("alpha", 0), pm.LogNormal("peak", 0, WIDTH))
        pm.Normal("y", outputs, NOISE, observed=DATA)
    return model


def exact():
    """By peak: the log of the rate, the log-likelihood, and the share of the mass."""
    fits = stats.norm.logpdf(DATA, folded(np.inf, np.exp(GRID)), NOISE).sum(axis=1)
    density, sides = np.exp(fits) * stats.norm.pdf(GRID, 0, WIDTH), np.array([GRID > 0, GRID < 0])
    rows = (density * sides).argmax(axis=1)
    return GRID[rows], fits[rows], sides @ density / density.sum()


@pytest.fixture(scope="module", params=["emulated", "vectorised"])
def calibrated(request):
    model = build(vectorized=request.param == "vectorised")
    return sample(model), model


def test_each_peak_has_its_place_its_fit_and_its_share(calibrated):
    (idata, _), (logs, fits, shares) = calibrated, exact()
    table = mi.peaks(idata)
    assert len(table) == 2 and table["height"].is_monotonic_decreasing
    np.testing.assert_allclose(table["log_likelihood"], fits, atol=0.1)
    np.testing.assert_allclose(table["share"], shares, atol=0.05)
    found = [np.log(mi.best_fit(idata, peak)["peak"]) for peak in table.index]
    np.testing.assert_allclose(found, logs, atol=0.02)
    assert (table["climbs"] > 0).all()


def test_the_best_fit_survives_a_file_and_serves_as_initvals(calibrated, tmp_path):
    idata, model = calibrated
    idata.to_netcdf(tmp_path / "run.nc")
    stored = az.from_netcdf(tmp_path / "run.nc")
    assert mi.peaks(stored).equals(mi.peaks(idata))
    again = sample(model, initvals=mi.best_fit(stored), random_seed=2)
    assert np.log(mi.best_fit(again)["peak"]) == pytest.approx(exact()[0][0], abs=0.02)


def test_the_report_draws_the_climbs_and_lists_the_peaks(calibrated, tmp_path):
    idata, model = calibrated
    table, path = mi.peaks(idata), mi.report(idata, model, tmp_path / "report.html")
    assert 'alt="The heights that the climbs reached"' in path.read_text("utf-8")
    text = section(path, "search")
    assert f"one of {table['climbs'].sum():,} climbs" in text
    assert all(f"{row.log_likelihood:.1f} {row.climbs:,}" in text for row in table.itertuples())


def test_only_real_climbs_count_and_a_higher_start_keeps_them():
    plain = mi.peaks(sample(build(solver := Counted(folded))))["climbs"].sum()
    # Each takes a first solve, a difference and a step at least.
    assert 4 <= plain <= solver.calls[0] / 3
    idata = sample(build(lambda index, rate: folded(index, rate, error=30.0)))
    assert idata["estimates"].attrs["start_index"][0] > 0
    assert mi.peaks(idata)["climbs"].sum() >= 4
    np.testing.assert_allclose(mi.peaks(idata)["share"][:2], exact()[2], atol=0.05)


def test_a_variable_that_grows_has_its_coarsest_block():
    model = Series().model(coarsest=1)
    fit = mi.best_fit(sample(model, particles=2000))
    assert fit["xi"].shape == (2,) and fit["xi"][0] == pytest.approx(Series().exact()["first"], 0.1)
    assert mi.best_fit(sample(model, particles=2000, initvals=fit))["xi"].shape == (2,)


def test_a_run_from_a_plan_has_no_search_of_its_own(tmp_path):
    model = Conjugate().model()
    idata = sample(model, plan=sample(model, dry_run=True))
    with pytest.raises(ValueError, match=r"no record of its search.*without `plan`"):
        mi.best_fit(idata)
    assert "no record" in section(mi.report(idata, model, tmp_path / "report.html"), "search")


@pytest.mark.parametrize("peak", [-1, 2, 0.5, "best"])
def test_a_row_that_is_not_there_is_refused(calibrated, peak):
    with pytest.raises(ValueError, match="from 0 to 1"):
        mi.best_fit(calibrated[0], peak)
