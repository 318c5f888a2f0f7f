"""Emulators behind variables that grow, in hierarchies, and in several directions."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_mismc as mi
from pymc_mismc._core.lattice import box, corners
from pymc_mismc._emulation.emulator import Site
from pymc_mismc._pilot import freezing, learning
from tests.emulation.problems import Counted, curve, exact, is_emulated, normal_likelihood
from tests.support import Series, assert_agrees, assert_same_numbers, estimate, sample


def series_behind_an_op(series, **resolution):
    counter = Counted(lambda i, xi: xi @ np.arange(1.0, len(xi) + 1) ** -series.decay)
    with pm.Model() as model:
        alpha = mi.Resolution("alpha", 0, **resolution)
        xi = pm.Normal("xi", shape=2**alpha)
        total = pm.Deterministic("total", mi.resolution_op(counter, signature="(d)->()")(alpha, xi))
        pm.Deterministic("first", xi[0])
        pm.Normal("y", total, series.noise, observed=series.y)
    return model, counter


def test_the_increments_carry_the_modes_that_the_emulator_lacks():
    model, counter = series_behind_an_op(series := Series(decay=2.0))
    idata = sample(model)
    for name in ("first", "log_z"):
        assert_agrees(idata, name, series.exact()[name], coarse=series.exact(0)[name])
    assert is_emulated(idata) and counter.solves < 4000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_the_evidence_is_unbiased_when_the_emulator_lacks_modes_that_matter():
    model = series_behind_an_op(series := Series(decay=2.5), finest=3)[0]
    plan = sample(model, particles=6000, start_index=0, dry_run=True)
    options = {"plan": plan, "draws": 1, "log_z_min": -np.inf}
    runs = [sample(model, random_seed=seed, **options) for seed in range(30)]
    ratios = np.exp([estimate(run, "log_z")[0] - series.exact(3)["log_z"] for run in runs])
    error = ratios.std() / np.sqrt(len(runs))
    coarse = np.exp(series.exact(0)["log_z"] - series.exact(3)["log_z"])
    assert all(map(is_emulated, runs)) and abs(ratios.mean() - 1) < 4 * error < abs(coarse - 1) / 2


def test_a_run_with_a_growing_variable_is_stored_resumed_and_used_for_predictions(tmp_path):
    model, counter = series_behind_an_op(Series(decay=2.0))
    idata, solves = sample(model, checkpoint=tmp_path), counter.solves
    assert_same_numbers(sample(model, checkpoint=tmp_path), idata)
    assert is_emulated(idata) and counter.solves < solves + 30
    mean, error = estimate(idata, "first")
    assert_agrees(mi.peek(model, tmp_path), "first", mean, largest_error=2 * error)
    assert_same_numbers(sample(model, cores=2), sample(model))
    drawn = mi.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
    assert abs(drawn["posterior_predictive"]["y"].mean() - estimate(idata, "total")[0]) < 0.1


def test_a_brownian_path_behind_an_op():
    """The op integrates the path, whose integral over a unit of time has the variance 1/3."""

    def area(index, increments):
        return np.mean(np.cumsum(increments) - increments / 2) + 0.5 * 4.0**-index

    with pm.Model() as model:
        alpha = mi.Resolution("alpha", 0)
        solve = mi.resolution_op(area, signature="(n)->()")
        path = mi.brownian_increments("w", alpha, duration=1.0)
        pm.Normal("y", pm.Deterministic("area", solve(alpha, path)), 0.3, observed=1.2)
    idata, variance = sample(model), 1 / 3 + 0.09
    assert is_emulated(idata)
    assert_agrees(idata, "area", 1.2 / 3 / variance, largest_error=0.008)
    assert_agrees(idata, "log_z", stats.norm.logpdf(1.2, 0, variance**0.5), largest_error=0.05)


@pytest.mark.slow
def test_a_spectral_field_behind_an_op_agrees_with_the_same_sum_in_the_graph():
    def run(hidden):
        with pm.Model() as model:
            alpha = mi.Resolution("alpha", 2)
            values = mi.SpectralField("xi", alpha, mi.MaternSpectrum(1.0, 0.3, 2.5)).grid
            solve = mi.resolution_op(lambda i, u: np.exp(u).mean(), signature="(n)->()")
            mass = solve(alpha, values) if hidden else pm.math.exp(values).mean()
            pm.Normal("y", pm.Deterministic("mass", mass), 0.5, observed=2.0)
        return sample(model)

    idata, (mean, error) = run(True), estimate(run(False), "mass")
    assert is_emulated(idata)
    assert_agrees(idata, "mass", mean, truth_error=error, largest_error=0.015)


TIMES, NOISE = np.array([0.5, 1.0, 2.0]), 0.05


def decay(index, log_rate):
    return np.exp(-np.exp(log_rate)[..., None] * TIMES * (1 + 0.3 * 4.0**-index))


def hierarchy_by_quadrature(y, index):
    logs, step = np.linspace(-5, 5, 1500, retstep=True)
    typical, spread = np.linspace(-2, 2, 80), np.linspace(-3.5, 1.5, 80)
    fits = stats.norm.pdf(y[:, None], decay(index, logs), NOISE).prod(axis=2)
    laws = stats.norm.pdf(logs, typical[:, None, None], np.exp(spread)[:, None])
    with np.errstate(divide="ignore"):
        log_masses = np.log(laws @ fits.T * step).sum(axis=2)
    log_masses += stats.norm.logpdf(typical)[:, None] + stats.norm.logpdf(spread, -1, 0.5)
    log_z = special.logsumexp(log_masses) + np.log(np.diff(typical)[0] * np.diff(spread)[0])
    return {"typical": special.softmax(log_masses).sum(axis=1) @ typical, "log_z": log_z}


@pytest.mark.slow
@pytest.mark.parametrize("centred", [False, True])
def test_all_subjects_of_a_hierarchy_train_one_emulator(centred):
    rng, counter = np.random.default_rng(0), Counted(decay)
    y = rng.normal(decay(np.inf, rng.normal(0, 0.4, 12)), NOISE)
    with pm.Model() as model:
        typical, spread = pm.Normal("typical"), pm.LogNormal("spread", -1, 0.5)
        if centred:
            logs = pm.Normal("logs", typical, spread, shape=12)
        else:
            logs = typical + spread * pm.Normal("offsets", shape=12)
        solve = mi.resolution_op(counter, signature="()->(t)")
        pm.Normal("y", solve(mi.Resolution("alpha", 0), logs), NOISE, observed=y)
    idata, truth = sample(model), hierarchy_by_quadrature(y, np.inf)
    assert_agrees(
        idata, "typical", truth["typical"], coarse=hierarchy_by_quadrature(y, 0)["typical"]
    )
    assert_agrees(idata, "log_z", truth["log_z"], largest_error=0.05)
    assert is_emulated(idata) and counter.solves < 3000


@pytest.mark.parametrize("top", [None, (4, 2, 3)])
def test_corrections_remove_every_mixed_step_of_errors_that_multiply(top):
    ratios, start = (0.25, 0.5, 0.25), (0, 0, 0)

    def solver(index):
        return np.prod(1 + np.power(ratios, index))

    def difference(index):
        found, signs = corners(index, start)
        return np.array([[signs @ [solver(corner) for corner in found]]])

    axes = tuple((difference(tuple(unit)),) for unit in np.eye(3, dtype=int))
    crossed = tuple((c, difference(c)) for c in box(start, (1, 1, 1)) if sum(c) > 1)
    sizes = (tuple((ratio,) for ratio in ratios),) * len(crossed)
    site = Site("", (), None, np.zeros(1), None, axes, ratios, crossed, None, sizes)
    for index in box(start, (3, 2, 2)):
        corrected = solver(index) + site.correction(index, start, top).item()
        assert corrected == pytest.approx(solver(top or [np.inf] * 3))
    assert site.correction((4, 2, 3), start, (4, 2, 3)) is None
    # A stored fit without sizes keeps the corrections that its increments were made with.
    assert replace(site, steps=((),) * 3, sizes=()).correction((1, 1, 1), start, top) is None


def ridge_model(size, **options):
    """The two inputs of `curve` are orthogonal combinations of many, so its answers hold."""
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(size, 2)))[0]
    counter = Counted(lambda index, z: curve(index, z @ mixing))
    with pm.Model() as model:
        z = pm.Normal("z", shape=size)
        pm.Deterministic("x", z @ mixing)
        solve = mi.resolution_op(counter, signature="(d)->(n)", **options)
        normal_likelihood(solve(mi.Resolution("alpha", 0), z))
    return model, counter


def test_a_fit_bends_along_the_few_directions_that_the_data_inform():
    model, counter = ridge_model(48)
    idata = sample(model)
    assert_agrees(idata, "x", exact()["x"], coarse=exact(0)["x"])
    assert_agrees(idata, "log_z", exact()["log_z"], largest_error=0.02)
    assert is_emulated(idata) and counter.solves < 2500


def test_with_a_vjp_the_solves_do_not_grow_with_the_inputs():
    mixing = np.linalg.qr(np.random.default_rng(0).normal(size=(400, 2)))[0]

    def vjp(index, z, cotangent):
        return mixing @ (curve(index, z @ mixing + 1e-20j * np.eye(2)).imag @ cotangent * 1e20)

    model, counter = ridge_model(400, vjp=(adjoint := Counted(vjp)))
    assert_agrees(sample(model), "x", exact()["x"], coarse=exact(0)["x"])
    assert counter.solves + adjoint.solves < 1200


def sheared_pairs(pairs=17, bend=0.25, noise=0.25):
    """Each datum sees ``x + bend * z**2`` of one pair, so the posterior is a product of bananas."""

    def scale(index):
        return 1 + 0.4 * 4.0**-index

    def solve(index, v):
        return scale(index) * (v[:pairs] + bend * v[pairs:] ** 2)

    def vjp(index, v, cotangent):
        by_z = 2 * scale(index) * bend * v[pairs:]
        return np.concatenate([scale(index) * cotangent, by_z * cotangent])

    def exact(index):
        z, step = np.linspace(-7, 7, 2001, retstep=True)
        mean, variance = scale(index) * bend * z**2, scale(index) ** 2 + noise**2
        masses = stats.norm.pdf(z) * stats.norm.pdf(0.5, mean, variance**0.5)
        x = masses @ (scale(index) * (0.5 - mean) / variance) / masses.sum()
        return {"mean_x": x, "log_z": pairs * np.log(masses.sum() * step)}

    counter = Counted(solve)
    with pm.Model() as model:
        v = pm.Normal("v", shape=2 * pairs)
        pm.Deterministic("mean_x", v[:pairs].mean())
        solver = mi.resolution_op(counter, signature="(d)->(n)", vjp=vjp)
        pm.Normal("y", solver(mi.Resolution("alpha", 0), v), noise, observed=np.full(pairs, 0.5))
    return model, counter, exact


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_a_default_run_that_cannot_afford_its_moves_returns_and_warns(monkeypatch):
    monkeypatch.setattr("pymc_mismc._api.pipeline.DEFAULT_LIMITS", (1e9, 60_000))
    monkeypatch.setattr("pymc_mismc._pilot.loop.can_emulate", lambda pilot: False)
    monkeypatch.setattr("pymc_mismc._pilot.freezing.BASE_BATCHES", 10**6)  # nothing fits
    model, counter, _ = sheared_pairs()
    with pytest.warns(mi.SearchWarning, match="more moves than the budget affords"):
        sample(model)
    assert counter.solves <= 60_000


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_a_plan_counts_the_moves_that_bring_finer_particles_to_the_posterior(monkeypatch):
    monkeypatch.setattr("pymc_mismc._pilot.loop.can_emulate", lambda pilot: False)
    model, _, _ = sheared_pairs()
    plan = sample(model, particles=600, dry_run=True)
    made = sample(model, plan=plan)["increments"]["solver_calls"].values
    assert "move(s)" in repr(plan)
    np.testing.assert_allclose(made[:2], plan.table["solves"][:2], rtol=0.05)


@pytest.mark.slow
def test_moves_stay_on_a_corrected_mesh_where_no_emulator_serves(tmp_path, monkeypatch):
    monkeypatch.setattr(freezing, "flaw_in", lambda trial: "it is ruled out")
    monkeypatch.setattr(learning, "is_exhausted", lambda pilot, training: len(training.history) > 3)
    model, counter, exact = sheared_pairs(pairs=4)
    idata = sample(model, particles=3000, checkpoint=tmp_path)
    assert idata.attrs["emulator"].startswith("a corrected mesh is the base")
    assert_agrees(idata, "log_z", exact(np.inf)["log_z"], coarse=exact(0)["log_z"])
    assert_agrees(idata, "mean_x", exact(np.inf)["mean_x"], largest_error=0.01)
    assert counter.calls[idata.attrs["start_index"][0]] > counter.solves / 2
    assert_same_numbers(sample(model, particles=3000, checkpoint=tmp_path), idata)
