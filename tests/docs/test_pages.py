"""The code in the README and the manual runs, and gives right answers."""

import runpy

import numpy as np
import pytest
from scipy import integrate, stats

import pymc_mismc as mi
from tests.docs.readme_model import check_readme, run_page
from tests.support import ROOT, Conjugate, assert_agrees, sample


def test_readme():
    check_readme()


@pytest.mark.filterwarnings("ignore:Numba will use object mode")
def test_tutorial(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = run_page("docs/tutorial.md", __name__="tutorial")
    a, b = (np.mgrid[:400, :400].reshape(2, -1) + 0.5) / 400 * [[0.6], [0.05]]
    path = integrate.solve_ivp(
        lambda t, x: -a * (x - 1) - b * (x**4 - 1), (0, 5), 2 + 0 * a, t_eval=range(1, 6), rtol=1e-8
    ).y
    weights = stats.norm.pdf(names["readings"], path, 0.01).prod(axis=1)
    exact = np.average(a + 15 * b, weights=weights)
    assert_agrees(names["idata"], "first_drop", exact, largest_error=1e-4)
    assert {file.name for file in tmp_path.iterdir()} == {
        p.name for p in ROOT.glob("docs/images/tut*")
    }


def test_the_field_model_of_the_manual():
    idata = sample(run_page("docs/models.md")["cox"], particles=2000)
    assert abs(float(idata["estimates"]["expected"][0]) - 30) < 2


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
