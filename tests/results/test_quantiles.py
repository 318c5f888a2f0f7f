import runpy

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_mismc as mi
from pymc_mismc._results.quantiles import distribution
from tests.support import ROOT, Conjugate, discretisation_error, sample

ENDS = [0.025, 0.5, 0.975]


@pytest.fixture(scope="module")
def idata():
    with pm.Model(coords={"site": ["a", "b"]}) as model:
        alpha, x = mi.Resolution("alpha", 0), pm.Normal("x", dims="site")
        pm.Poisson("count", 3.0)
        pm.Normal("y", x + discretisation_error(alpha), 0.5, observed=[1.0, -1.0], dims="site")
    return sample(model, particles=40_000, start_index=1)


def test_quantiles_of_a_skewed_posterior_are_accurate_and_their_errors_cover(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    monkeypatch.setattr("logging.disable", lambda level: None)
    calibrate = runpy.run_path(ROOT / "examples" / "benchmarks" / "quantiles.py")["calibrate"]
    rows = calibrate(10, particles=16_000)
    assert all(row["coarse bias"] > 0.2 and row["RMSE"] < 0.08 for row in rows)
    assert all(row["stated error"] < 0.08 and row["RMSE of draws"] < 0.15 for row in rows)
    assert np.mean([row["cover"] for row in rows]) >= 0.85


def test_quantiles_keep_the_labels_and_a_discrete_variables_values(idata):
    found = mi.quantile(idata, ENDS)
    assert found["x"].dims == ("quantile", "statistic", "site") and list(found.site) == ["a", "b"]
    value, mcse = found["x"].sel(statistic=["value", "mcse"]).values.swapaxes(0, 1)
    exact = stats.norm.ppf(np.c_[ENDS], [0.8, -0.8], 0.2**0.5)
    assert np.all(np.abs(value - exact) < 4 * mcse) and mcse.max() < 0.03
    counts = mi.quantile(idata, [0.1, 0.5, 0.9], var_names="count")["count"].sel(statistic="value")
    np.testing.assert_array_equal(counts, stats.poisson.ppf([0.1, 0.5, 0.9], 3))


def test_summary_adds_an_interval_only_when_asked(idata):
    plain, table = mi.summary(idata), mi.summary(idata, ci_prob=0.95)
    assert list(plain) == ["mean", "mcse", "sd", "bias"] and table.attrs == plain.attrs
    assert list(table) == [*plain, "2.5%", "97.5%", "mcse_2.5%", "mcse_97.5%"]
    upper = mi.quantile(idata, 0.975)["x"].sel(site="b").values[0]
    np.testing.assert_allclose(table.loc["x[b]", ["97.5%", "mcse_97.5%"]], upper)


@pytest.mark.parametrize("bad", [0, 1, 95, np.nan, "0.5", [], [[0.5]]])
def test_a_probability_is_checked(idata, bad):
    with pytest.raises(ValueError, match="`q`"):
        mi.quantile(idata, bad)
    with pytest.raises(ValueError, match="`ci_prob`"):
        mi.summary(idata, ci_prob=bad)


def test_a_distribution_function_that_falls_back_is_rearranged():
    found = distribution(np.array([0.0, 1, 3, 7]), np.array([0.6, -0.3, 0.4, 0.3]))
    assert [found.invert(q) for q in (0.2, 0.5, 0.65, 0.9)] == [0, 2, 3, 7]
    assert found.invert_many(np.array([0.2, 0.5, 0.65, 0.9])).tolist() == [0, 2, 3, 7]


def test_a_version_1_result_has_quantiles_or_says_what_it_lacks():
    stored = az.from_netcdf(ROOT / "tests" / "stored" / "result_v1.nc")
    value, mcse = mi.quantile(stored, 0.5)["x"].values[0]
    assert abs(value - Conjugate().exact()["x"]) < 4 * mcse < 0.3
    with pytest.raises(ValueError, match="lacks its `particles`"):
        mi.quantile({name: stored[name] for name in ("estimates", "increments")}, 0.5)
