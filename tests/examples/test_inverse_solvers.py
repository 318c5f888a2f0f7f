"""The inverse problems' solvers give the known values, and their exact answers are right."""

import aquifer
import epidemic
import gravity
import membrane
import numpy as np
import pytest
from checks import aquifer_reference
from helpers import square_grid
from helpers.data_files import read_arrays
from scipy import integrate, special, stats

import pymc_mismc as mi
from tests.support import ROOT

DATA = ROOT.parent / "shared" / "data"


def test_the_membrane_gives_the_benchmark_values():
    found = membrane.deflections(5, np.sin(np.arange(64)))[[0, 1, 13, 84]]
    np.testing.assert_allclose(found, [0.05029053, 0.07343679, 0.07228865, 0.70419351], atol=1e-8)


def test_a_uniform_aquifer_has_the_head_of_the_series_solution():
    odd = np.arange(1, 400, 2)
    sines = np.sin(np.pi * np.outer(aquifer.WELLS, odd)) / odd
    series = sines @ (160 / np.pi**4 / (odd[:, None] ** 2 + odd**2)) @ sines.T
    xi = np.eye(9)[0] * np.log(2)
    np.testing.assert_allclose(aquifer_reference.limit(xi), series.ravel() / 2, atol=5e-6)


@pytest.mark.parametrize(
    ("solver", "vjp", "size"),
    [
        (aquifer.heads, aquifer.heads_vjp, 25),
        (membrane.deflections, membrane.deflections_vjp, 64),
        (gravity.pull, gravity.pull_vjp, 16),
    ],
)
@pytest.mark.parametrize("index", [3, 5])
def test_the_vjp_matches_finite_differences(solver, vjp, size, index):
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    cotangent = rng.normal(size=len(solver(index, x)))
    steps = [solver(index, x + step) - solver(index, x - step) for step in 1e-5 * np.eye(size)]
    np.testing.assert_allclose(vjp(index, x, cotangent), steps @ cotangent / 2e-5, atol=1e-6)


@pytest.mark.parametrize("solver", [aquifer.heads, membrane.deflections])
def test_the_sparse_factor_agrees_with_the_band(solver, monkeypatch):
    x = np.random.default_rng(0).normal(size=64)
    banded = solver(4, x)
    monkeypatch.setattr(square_grid, "_WIDEST_BAND", 0)
    np.testing.assert_allclose(solver(4, x), banded, rtol=1e-10)


def test_an_indefinite_stencil_is_a_solver_failure():
    with pytest.raises(mi.SolverFailure):
        square_grid.factorise(np.ones((3, 3)), {(1, 0): np.full((3, 3), -2.0)})


def test_the_midpoint_rule_converges_to_the_exact_pull_at_second_order():
    errors = [np.abs(gravity.forward_matrix(64, i) - gravity.forward_matrix(64)) for i in (9, 10)]
    assert errors[0].max() / errors[1].max() == pytest.approx(4, rel=0.02)


def test_the_exact_gravity_answer_matches_quadrature():
    y = gravity.simulate(1)[1]
    exact, xi = gravity.exact(y, 1), np.linspace(-4, 4, 8001)
    logs = stats.norm.logpdf(y, np.outer(xi, gravity.pull(12, [1.0])), gravity.NOISE).sum(1)
    logs += stats.norm.logpdf(xi) + np.log(xi[1] - xi[0])
    mean = special.softmax(logs) @ xi
    found = [mean, np.sqrt(special.softmax(logs) @ (xi - mean) ** 2), special.logsumexp(logs)]
    np.testing.assert_allclose(found, [*np.ravel(exact["xi"]), exact["log_z"]], rtol=1e-5)


def test_the_epidemic_solves_its_ode():
    def slopes(time, state):
        infections = 1.7 * state[0] * state[1] / epidemic.POPULATION
        return -infections, infections - 0.45 * state[1]

    days, start = np.arange(1, epidemic.DAYS + 1), [epidemic.POPULATION, 2]
    path = integrate.solve_ivp(slopes, (0, days[-1]), start, t_eval=days, rtol=1e-10, atol=1e-10)
    np.testing.assert_allclose(epidemic.sick(8, 1.7, 0.45, 2.0), path.y[1], rtol=1e-5)


def test_the_epidemics_quadrature_has_converged():
    counts = epidemic.simulate()
    usual, finer = epidemic.exact(counts), epidemic.exact(counts, nodes=28)
    for name in usual:
        np.testing.assert_allclose(usual[name], finer[name], rtol=1e-5)


@pytest.mark.slow
def test_importance_sampling_finds_the_aquifers_reference():
    if not DATA.exists():
        pytest.skip("the reference answers are not part of the project")
    known = read_arrays(DATA / "aquifer_16.json", y=(25,), mean=(16,), sd=(16,), log_z=())
    found = aquifer_reference.importance_sample(known["y"], 4, draws=20_000)
    assert found.error < 0.06 and found.log_z_error < 0.04
    assert np.all(np.abs(found.exact["xi"][0] - known["mean"]) < 4 * found.error * known["sd"])
    assert abs(found.exact["log_z"] - known["log_z"]) < 4 * found.log_z_error


@pytest.mark.parametrize(
    "content", ["", "[1, 2]", '{"x": [1, 2]}', '{"y": [1]}', '{"y": [1, null]}', '{"y": [1, "a"]}']
)
def test_a_bad_data_file_is_named(content, tmp_path):
    (tmp_path / "data.json").write_text(content)
    with pytest.raises(SystemExit, match=r"data\.json"):
        read_arrays(tmp_path / "data.json", y=(2,))


def test_the_membrane_converges_to_the_published_data():
    if not DATA.exists():
        pytest.skip("the published data are not part of the project")
    y, patches, _, _ = membrane.read_published(DATA / "membrane.json")
    assert len(patches) == 26
    np.testing.assert_allclose(membrane.deflections(7, membrane.simulate()[0]), y, atol=1e-3)
