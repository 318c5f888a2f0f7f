"""The examples agree with their exact answers, and raise no warning."""

import subprocess
import sys

import elliptic_2d
import lynx_hare
import numpy as np
import pines_cox
import pines_data
import pines_density
import pines_forest
import pines_grid
import pytest
import robbins_monro
import toy_1d
from checks.answers import ANSWERS, LYNX_HARE_SD
from scipy import stats

import pymc_mismc as mi
from tests.support import PINES, ROOT, assert_agrees, estimate, sample

pytestmark = pytest.mark.slow

both_paths = pytest.mark.parametrize("path", ["auto", "prior"])


@pytest.fixture
def pines():
    if not PINES.exists():
        pytest.skip("the pines are not part of the project")
    return pines_data.to_unit_square(pines_data.read(PINES))


def at_coarsest(model, coarsest):
    options = {"index_set": mi.TensorProduct(coarsest), "start_index": coarsest}
    return sample(model, mi.sample_mismc, particles=20_000, **options)


@both_paths
def test_toy(path):
    model = toy_1d.build_model()
    idata, coarse = sample(model, particles=1_000_000, path=path), at_coarsest(model, 1)
    for name, truth in ANSWERS["toy"].items():
        assert_agrees(idata, name, truth, coarse=estimate(coarse, name)[0])


def test_the_elliptic_solver():
    expected = {(3, 2): [1.5499610, 1.5900118, 1.6588337, 1.7125437]}
    expected[2, 5] = [1.5388012, 1.5788272, 1.6481557, 1.700964]
    for index, values in expected.items():
        np.testing.assert_allclose(elliptic_2d.solve.fn(index, [0.4, -0.3]), values, atol=2e-7)


@both_paths
@pytest.mark.parametrize(
    ("problem", "noise", "coarse"),
    [
        ("elliptic", 0.5, {"phi": 0.6266251, "x": [-0.045145, -0.128992], "log_z": -1.3360739}),
        ("elliptic_sharp", 0.05, {"phi": 0.11639, "x": [0.270818, 0.055403], "log_z": 3.530912}),
    ],
)
def test_elliptic(problem, noise, coarse, path):
    particles = 40_000 if problem == "elliptic" else 3000
    idata = sample(elliptic_2d.build_model(noise), particles=particles, path=path)
    for name, truth in ANSWERS[problem].items():
        assert_agrees(idata, name, truth, coarse=coarse[name])


def test_elliptic_with_tiny_noise_needs_only_a_tolerance():
    data = elliptic_2d.DATA[0.05]
    # The solution is smooth in x and second order in the mesh, so interpolate and extrapolate.
    nodes = np.polynomial.chebyshev.chebpts1(8)
    points = np.array([(a, b) for a in nodes for b in nodes])
    fine, finer = ([elliptic_2d.solve.fn((i, i), x) for x in points] for i in (5, 6))
    basis = np.polynomial.chebyshev.chebvander2d
    fit = np.linalg.solve(basis(*points.T, (7, 7)), (4 * np.array(finer) - fine) / 3)
    x = (np.mgrid[:300, :300].reshape(2, -1) + 0.5) / 150 - 1
    weights = stats.norm.pdf(data, basis(*x, (7, 7)) @ fit, 0.01).prod(axis=1)
    idata = sample(elliptic_2d.build_model(0.01, data), tolerance=1e-3)
    assert_agrees(idata, "phi", np.average((x**2).sum(axis=0), weights=weights), largest_error=1e-3)
    assert_agrees(idata, "log_z", np.log(weights.mean()), largest_error=0.05)


def test_lynx_hare():
    model = lynx_hare.build_model()
    idata, coarse = sample(model, particles=100_000), at_coarsest(model, 0)
    for name, truth in ANSWERS["lynx_hare"].items():
        sd = np.array(LYNX_HARE_SD.get(name, 0.8))
        assert_agrees(idata, name, truth, truth_error=0.0013 * sd, largest_error=sd / 100)
    for name in ("a", "g", "start", "log_z"):
        mean, mcse = estimate(idata, name)
        assert np.any(np.abs(mean - estimate(coarse, name)[0]) > 6 * mcse)


@pytest.mark.parametrize(
    ("example", "particles", "coarse", "errors"),
    [
        (pines_cox, 15_000, {"phi": 1.002856, "log_z": -0.68523}, (2e-6, 2e-5)),
        (pines_density, 50_000, {"phi": 1.01322, "log_z": 1.163}, (2e-5, 0.004)),
    ],
)
def test_pines(example, particles, coarse, errors, pines):
    """The answers at index (5, 5) come from importance sampling."""
    idata = sample(example.build_model(pines), particles=particles)
    for (name, truth), error in zip(ANSWERS[example.__name__].items(), errors, strict=True):
        assert_agrees(idata, name, truth, truth_error=error, coarse=coarse[name])


def test_pines_grid(pines):
    idata = sample(pines_grid.build_model(pines), tolerance={"log_z": 0.06}, var_names=["trees"])
    assert_agrees(idata, "log_z", 497.621, largest_error=0.06)


def test_the_forest_is_fitted_and_drawn(tmp_path):
    points = pines_data.simulate()
    idata = sample(pines_forest.build_model(points, finest=5), particles=1500)
    pines_forest.plot(idata, points, tmp_path / "map.png")
    # Stein's identity for the mean: its score, n - trees - (mean - log n) / 0.25, averages zero.
    score = mi.expectation(idata, lambda v: 126 - v["trees"] - (v["mean"] - np.log(126)) / 0.25)
    assert abs(score[0]) < 4 * score[1] < 4 and (tmp_path / "map.png").exists()


def test_robbins_monro_finds_the_exact_maximum():
    found = [robbins_monro.search(steps=100, seed=seed) for seed in range(8)]
    coarse = robbins_monro.exact_maximum(np.minimum(toy_1d.SENSORS, 1 - toy_1d.SENSORS) / 4)
    exact = robbins_monro.exact_maximum()
    assert abs(np.mean(found) - exact) < 4 * stats.sem(found) < abs(coarse - exact)


@pytest.mark.parametrize(
    "command", [["lynx_hare.py"], ["toy_1d.py"], ["elliptic_2d.py"], ["pines_cox.py", "--simulate"]]
)
def test_scripts_run_without_warnings(command, tmp_path):
    script = [sys.executable, ROOT / "examples" / command[0], *command[1:]]
    ended = subprocess.run(script, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert ended.returncode == 0, ended.stderr
    assert (
        "mcse" in ended.stdout
        and "pymc_mismc" not in ended.stderr
        and command[0] not in ended.stderr
    )
    assert (tmp_path / "lynx_hare.png").exists() == (command[0] == "lynx_hare.py")
