"""The report: what it says, that it solves nothing, and how a browser shows it."""

import html
import re
import shutil
import sys

import numpy as np
import pymc as pm
import pytest

import pymc_mismc as mi
from pymc_mismc._results.report.verdict import HARMLESS, SERIOUS, judge
from tests.emulation.problems import Counted
from tests.support import Conjugate, Series, sample

HOSTILE = "<img src=x onerror='document.title=1'>$\\bad{$"
TIMES = np.linspace(0.1, 3, 20)
SECTIONS = ["verdict", "estimates", "marginals", "pairs", "fit", "search", "bias", "solves"]


def section(path, name):
    text = re.search(f'<section id="{name}">(.*?)</section>', path.read_text("utf-8"), re.DOTALL)
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", text[1])).split())


def biases(path):
    """The largest at each mesh."""
    return [float(found) for found in re.findall(r"\d ([+-][\d.e-]+)", section(path, "bias"))]


def decay(index, x):
    if x[1] > 2.5:
        raise mi.SolverFailure
    return x[0] * np.exp(-x[1] * TIMES) * (1 + 0.01 * 4.0**-index)


@pytest.fixture(scope="module")
def calibrated():
    counter = Counted(decay)
    y = np.random.default_rng(0).normal(decay(np.inf, [2, 0.8]), 0.03)
    with pm.Model(coords={"kind": [HOSTILE, "rate"]}) as model:
        x, alpha = pm.LogNormal("x", dims="kind"), mi.Resolution("alpha", 0)
        pm.Normal("y", mi.resolution_op(counter, signature="(2)->(20)")(alpha, x), 0.03, observed=y)
    with pytest.warns(mi.SolverFailureWarning):
        return sample(model), model, counter


def test_a_report_takes_no_solve_and_labels_what_rests_on_the_emulator(calibrated, tmp_path):
    idata, model, counter = calibrated
    solves, path = counter.solves, mi.report(idata, model, str(tmp_path / "report.html"))
    assert counter.solves == solves
    verdict = section(path, "verdict")
    assert verdict.startswith("The run passed its checks.") and "determine 2 of 2" in verdict
    assert "SolverFailureWarning" in verdict and "Remedy: None if" in verdict
    assert "mostly where x[rate] is high" in section(path, "solves")
    share = float(re.search(r"about ([\d.]+)% of the prior", section(path, "solves"))[1])
    assert share == pytest.approx(18, abs=5)
    assert all("Rests on the emulator" in section(path, name) for name in ("fit", "bias", "solves"))
    # A mesh multiplies the outputs by a known factor, which the size has to make up for.
    mean, _, sd = idata["estimates"]["x"].values[:, 0]
    levels = idata["estimates"].attrs["start_index"][0] + np.arange(5)
    np.testing.assert_allclose(biases(path), -0.01 * 4.0**-levels * mean / sd, rtol=0.15)


def test_a_run_without_an_emulator_shows_its_partial_sums_and_asks_for_predictions(tmp_path):
    problem, path = Conjugate(size=0.3), tmp_path / "report.html"
    idata = sample(model := problem.model(), start_index=0, particles=200_000)
    mi.report(idata, model, path)
    exact = [(problem.exact(index)["x"] - 0.8) / 0.2**0.5 for index in (0, 1)]
    np.testing.assert_allclose(biases(path)[:2], exact, rtol=0.1)
    assert "Call sample_posterior_predictive(idata, model)" in section(path, "fit")
    mi.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
    mi.report(idata, model, path)
    assert "95% bands" in section(path, "fit") and "Rests on" not in path.read_text("utf-8")


def test_a_model_that_does_not_fit_is_called_so(tmp_path):
    with pm.Model() as model:
        slope = pm.Normal("slope") * (1 + 0.01 * 4.0 ** -mi.Resolution("alpha", 0))
        pm.Normal("y", pm.Deterministic("line", slope * TIMES), 0.05, observed=np.sin(TIMES))
    verdict = section(mi.report(sample(model), model, tmp_path / "report.html"), "verdict")
    assert "may not fit the data" in verdict and "neighbours err alike" in verdict


def test_data_that_scatter_too_widely_are_called_so(tmp_path):
    with pm.Model() as model:
        level = pm.Normal("level") + 0.01 * 4.0 ** -mi.Resolution("alpha", 0)
        pm.Normal("y", pm.Deterministic("mean", level), 0.1, observed=np.tile([-0.3, 0.3], 10))
    verdict = section(mi.report(sample(model), model, tmp_path / "report.html"), "verdict")
    assert "Only 0% of the data y lie in their 95% bands" in verdict and "alike" not in verdict


def test_a_short_run_is_called_imprecise(calibrated):
    with pytest.warns(mi.SolverFailureWarning):
        table = mi.identifiability(*calibrated[:2])
    assert judge([], table, table, []).tone == "good"
    assert "too short" in judge([], table.assign(mcse=table["sd"] / 5), table, []).headline


def test_a_serious_warning_leads(tmp_path):
    model = Conjugate().model()
    with pytest.warns(mi.BiasWarning):
        idata = sample(model, limits=mi.Limits(levels=1), particles=20_000)
    verdict = section(mi.report(idata, model, tmp_path / "report.html"), "verdict")
    assert verdict.startswith("Do not rely") and "Remedy: Raise limits" in verdict


def test_every_warning_has_a_remedy():
    names = {name for name in mi.__all__ if name.endswith("Warning")} - {"MISMCWarning"}
    assert names == set(HARMLESS) | set(SERIOUS)


def test_a_variable_that_grows(tmp_path):
    idata = sample(model := Series(decay=2.5).model(), var_names=["xi", "total"])
    assert "xi[0]" in section(mi.report(idata, model, tmp_path / "report.html"), "estimates")


def test_mistakes_are_named_and_leave_the_file_alone(tmp_path, monkeypatch):
    idata, path = sample(model := Conjugate().model(), particles=2000), tmp_path / "report.html"
    path.write_text("earlier")
    with pytest.raises(ValueError, match="folder that exists"):
        mi.report(idata, model, tmp_path / "absent" / "report.html")
    with pytest.raises(ValueError, match="not those of the result"):
        mi.report(idata, Conjugate(y=2.0).model(), path)
    monkeypatch.setitem(sys.modules, "jinja2", None)
    with pytest.raises(ImportError, match="extra 'report'"):
        mi.report(idata, model, path)
    assert path.read_text() == "earlier"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    if (program := shutil.which("chromium")) is None:
        pytest.skip("needs Chromium on the path")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


def opened(browser, path, width):
    """The page, once it has been seen to load whole from its one file, and to fit the window."""
    page, requests = browser.new_page(viewport={"width": width, "height": 900}, offline=True), []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    assert requests == [path.as_uri()] and page.title() == "Calibration report"
    assert page.eval_on_selector_all("section", "all => all.map(s => s.id)") == SECTIONS
    assert page.eval_on_selector_all("img", "all => all.every(i => i.naturalWidth && i.alt)")
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    page.screenshot(path=path.with_name(f"{width}.png"), full_page=True)
    return page


@pytest.mark.slow
@pytest.mark.parametrize("width", [390, 1100])
def test_a_browser_shows_it_with_no_network_and_names_as_text(calibrated, browser, tmp_path, width):
    page = opened(browser, mi.report(*calibrated[:2], tmp_path / "report.html"), width)
    assert page.locator("#estimates td.name").first.inner_text() == f"x[{HOSTILE}]"
    assert page.locator("img").count() == 5


@pytest.mark.slow
def test_a_thousand_parameters_stay_readable(browser, tmp_path):
    with pm.Model() as model:
        x = pm.Normal("x", shape=1000)
        seen = x[:40:2] + x[1:40:2] + 0.01 * 4.0 ** -mi.Resolution("alpha", 0)
        pm.Normal("y", pm.Deterministic("seen", seen), 0.1, observed=np.linspace(-1, 1, 20))
    idata = sample(model)
    path, table = (
        mi.report(idata, model, tmp_path / "report.html"),
        mi.identifiability(idata, model),
    )
    assert set(table.attrs["fixed"]) == {f"x[{n}] + x[{n + 1}]" for n in range(0, 40, 2)}
    assert section(path, "verdict").startswith("The run passed its checks.")
    page = opened(browser, path, 1100)
    assert page.locator("#estimates tbody tr").count() == 1020 and path.stat().st_size < 2e6
    assert page.evaluate("document.documentElement.scrollHeight") < 6000
