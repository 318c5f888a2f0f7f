"""The code in the README and the manual runs, and gives right answers."""

import runpy
from contextlib import nullcontext

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pytest
from checks.answers import ANSWERS, LYNX_HARE_SD
from scipy import stats

import pymc_mismc as mi
from tests.docs.readme_model import check_readme, run_page
from tests.support import ROOT, Conjugate, assert_agrees, sample


def test_readme():
    check_readme()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("docs/tutorial.md", __name__="tutorial")
    idata, exact = names["idata"], ANSWERS["lynx_hare"]
    rates = [exact[name] for name in "abgd"]
    assert_agrees(idata, "rates", rates, largest_error=[LYNX_HARE_SD[n] / 40 for n in "abgd"])
    assert_agrees(idata, "log_z", exact["log_z"], largest_error=0.06)
    low, _, high = names["bands"].values
    assert 0.8 < np.mean((low < names["pelts"]) & (names["pelts"] < high)) < 1
    assert list(names["comparison"].index) == ["additive", "proportional"]
    # The figure that the page quotes.
    assert_agrees(names["rival"], "log_z", -141.1, largest_error=0.06, truth_error=0.05)
    (getattr(az, "plot_ppc_dist", None) or az.plot_ppc)(idata)
    plt.close("all")
    assert {file.name for file in tmp_path.iterdir()} == {
        p.name for p in ROOT.glob("docs/images/tut*")
    }


@pytest.mark.slow
def test_the_models_of_the_manual():
    names = run_page("docs/models.md")
    assert "f_hsgp_coeffs" in names["build"](3).named_vars
    idata = sample(names["cox"], particles=8000)
    assert abs(float(idata["estimates"]["expected"][0]) - 30) < 1


def test_the_citation_and_the_changelog_are_of_this_version():
    assert f"\nversion: {mi.__version__}\n" in (ROOT / "docs" / "CITATION.cff").read_text("utf-8")
    assert f"\n## {mi.__version__}\n" in (ROOT / "docs" / "CHANGELOG.md").read_text("utf-8")


def test_the_extensions_of_the_manual():
    Conjugate().check(
        run_page("docs/architecture.md", model=Conjugate().model(), __name__=__name__)["idata"]
    )


def test_the_api_reference_is_current_and_the_public_names_are_documented():
    render = runpy.run_path(ROOT / "docs" / "write_api.py")["render"]
    assert (ROOT / "docs" / "api.md").read_text(encoding="utf-8") == render()
    assert {name for name in vars(mi) if not name.startswith("_")} == set(mi.__all__) - {
        "__version__"
    }


def test_calibrating_again(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = run_page("docs/again.md")
    assert "came from the archive" in capsys.readouterr().out
    size, rate = np.meshgrid(np.linspace(2.5, 3.5, 300), np.linspace(0.5, 0.9, 300), sparse=True)
    curves = size[..., None] * np.exp(-rate[..., None] * names["times"])
    weights = np.exp(-np.sum((curves - names["readings"]) ** 2, axis=2) / 2 / 0.05**2)
    exact = [np.sum(weights * axis) / weights.sum() for axis in (size, rate)]
    assert_agrees(names["so_far"], "x", exact, largest_error=[0.003, 0.001])


@pytest.mark.parametrize("name", ["by_tolerance", "one_level", "missing", "several", "failing"])
def test_a_recipe(name):
    names, rates = run_page("docs/recipes.md"), np.linspace(0.07, 0.13, 4001)
    data = [(90.0, names["with_gap" if name == "missing" else "degrees"])]
    data += [names["experiments"]["warm"]] * (name == "several")
    decays, weights = (
        np.exp(-np.outer(rates, names["minutes"])),
        stats.lognorm.pdf(rates, 1, 0, np.exp(-2)),
    )
    for start, y in data:
        weights *= np.nanprod(stats.norm.pdf(y, 20 + (start - 20) * decays, 0.5), axis=1)
    with pytest.warns(mi.SolverFailureWarning) if name == "failing" else nullcontext():
        idata = sample(names[name])
    assert_agrees(idata, "rate", np.average(rates, weights=weights), largest_error=5e-5)
    assert_agrees(idata, "log_z", np.log(np.trapezoid(weights, rates)), largest_error=0.05)
    assert idata["estimates"].attrs["emulator"].startswith("misses")
