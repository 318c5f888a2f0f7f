"""Kinds of model that are common in practice and hard on an emulator, against quadrature."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_mismc as mi
from tests.emulation import tank
from tests.emulation.problems import Counted, is_emulated
from tests.support import Series, assert_agrees, estimate, sample

pytestmark = pytest.mark.slow
TIMES = np.arange(1.0, 13)


def on_grid(log_density, **axes):
    """The mass at each node, and the nodes by name."""
    nodes = dict(zip(axes, np.meshgrid(*axes.values(), indexing="ij"), strict=True))
    return special.softmax(log_density(**{k: v[..., None] for k, v in nodes.items()})), nodes


def assert_means(idata, mass, nodes, largest_error=0.03):
    for name, values in nodes.items():
        mean = np.sum(mass * values)
        sd = np.sqrt(np.sum(mass * (values - mean) ** 2))
        assert_agrees(idata, name, mean, largest_error=largest_error * sd, truth_error=1e-3 * sd)
        assert idata["estimates"][name].values[2] == pytest.approx(sd, rel=0.1)


def test_censored_data_leave_a_thin_tail():
    times, seen = np.array([1.0, 2, 3, 5, 7, 10, 14, 21, 28]), np.array([4.594, 4.112, 3.84, 2.896])

    def load(index, v, f, s):
        # The trapezoidal rule's factor for a step, to the power of the number of steps.
        def decay(rate):
            error = 0 if index == np.inf else (rate * 2.0**-index) ** 2 / 12
            return np.exp(-rate * times / (1 + error / (1 + error)))

        return np.log10(np.exp(v) * (0.99 * decay(np.exp(f)) + 0.01 * decay(np.exp(s))) + 1e-300)

    def log_density(v, f, s):
        fit = load(np.inf, v, f, s)
        prior = -((v - 11) ** 2 / 4 + f**2 + (s + 2) ** 2)[..., 0] / 2
        below = stats.norm.logcdf(2, fit[..., 4:], 0.2).sum(-1)
        return prior + below + stats.norm.logpdf(seen, fit[..., :4], 0.2).sum(-1)

    solver = mi.resolution_op(counter := Counted(load), signature="(),(),()->(9)")
    with pm.Model() as model:
        v, f, s = pm.Normal("v", 11, 2), pm.Normal("f"), pm.Normal("s", -2, 1)
        fit = solver(mi.Resolution("alpha", 2), v, f, s)
        pm.Normal("y", fit[:4], 0.2, observed=seen)
        pm.Potential("below", pm.logcdf(pm.Normal.dist(fit[4:], 0.2), 2).sum())
    axes = {"v": np.linspace(9, 19, 110), "f": np.linspace(-0.98, 4.02, 126)}
    mass, nodes = on_grid(log_density, **axes, s=np.linspace(-3, 2, 80))
    solves, errors = [], []
    for seed in (1, 2, 3):
        before, idata = counter.solves, sample(model, random_seed=seed)
        assert_means(idata, mass, {"f": nodes["f"]})
        found = mi.expectation(idata, lambda values: values["f"] > 1)
        # A run that misses the tail gives 0 ± 0, and fails here.
        assert abs(found[0] - mass[nodes["f"] > 1].sum()) < 4 * found[1]
        solves.append(counter.solves - before)
        errors.append(float(found[1]))
    # A default run bounds the means' errors alone, and one large weight can widen this one.
    assert 4 * np.median(errors) < 0.002 and max(solves) < 3000


def test_an_integer_input_is_emulated():
    def response(index, n, m, g):
        return g * special.gammainc(n, n * TIMES / m * (1 + 0.2 * 4.0**-index))

    y = np.random.default_rng(0).normal(response(np.inf, 5, 5, 1), 0.03)
    solver = mi.resolution_op(counter := Counted(response), signature="(),(),()->(12)")
    with pm.Model() as model:
        given = pm.DiscreteUniform("n", 1, 10), pm.Uniform("m", 1, 10), pm.Uniform("g", 0.5, 1.5)
        pm.Normal("y", solver(mi.Resolution("alpha", 0), *given), 0.03, observed=y)
    mass, nodes = on_grid(
        lambda n, m, g: stats.norm.logpdf(y, response(np.inf, n, m, g), 0.03).sum(-1),
        n=np.arange(1, 11),
        m=np.linspace(4, 6.5, 150),
        g=np.linspace(0.9, 1.15, 150),
    )
    assert_means(idata := sample(model), mass, nodes)
    assert is_emulated(idata) and counter.solves < 3000


@pytest.mark.parametrize("seed", [1, pytest.param(4, marks=pytest.mark.slow)])
def test_a_switch_time_makes_the_outputs_staircases(seed):
    def level(index, q, k, end):
        if index == np.inf:
            on = np.minimum(TIMES, end)
            return q / k * (1 - np.exp(-k * on)) * np.exp(-k * (TIMES - on))
        step, c, found = 2.0**-index, 0.0, []
        for t in np.arange(0, 12, step):
            middle = c + step / 2 * (q * (t < end) - k * c)
            found.append(c := c + step * (q * (t + step / 2 < end) - k * middle))
        return np.array(found[2**index - 1 :: 2**index])

    y = np.random.default_rng(0).normal(level(np.inf, 2, 0.3, 4.3), 0.05)
    solver = mi.resolution_op(counter := Counted(level), signature="(),(),()->(12)")
    with pm.Model() as model:
        given = pm.Uniform("q", 0.5, 5), pm.Uniform("k", 0.05, 1), pm.Uniform("end", 1, 10)
        pm.Normal("y", solver(mi.Resolution("alpha", 0), *given), 0.05, observed=y)
    mass, nodes = on_grid(
        lambda q, k, end: stats.norm.logpdf(y, level(np.inf, q, k, end), 0.05).sum(-1),
        q=np.linspace(1.85, 2.15, 70),
        k=np.linspace(0.27, 0.33, 70),
        end=np.linspace(4.1, 4.5, 70),
    )
    # The stairs need fine levels, so the run may settle for a twentieth of an sd.
    assert_means(sample(model, random_seed=seed), mass, nodes, largest_error=0.05)
    assert counter.solves < 5000


def test_a_correction_never_leaves_the_domain_of_counts():
    def cases(index, size, rate):
        return np.exp(size - np.exp(rate) * TIMES * (1 + 0.5 * 4.0**-index))

    y = np.random.default_rng(0).poisson(cases(np.inf, 5.0, 0.0))
    solver = mi.resolution_op(counter := Counted(cases), signature="(),()->(12)")
    with pm.Model() as model:
        given = pm.Normal("size", 3, 3), pm.Normal("rate")
        pm.Poisson("y", solver(mi.Resolution("alpha", 0), *given), observed=y)
    mass, nodes = on_grid(
        lambda size, rate: (
            stats.poisson.logpmf(y, cases(np.inf, size, rate)).sum(-1)
            - ((size - 3) ** 2 / 9 + rate**2)[..., 0] / 2
        ),
        size=np.linspace(3, 7, 300),
        rate=np.linspace(-1, 1, 300),
    )
    assert_means(idata := sample(model), mass, nodes)
    assert not idata["increments"]["failures"].sum() and counter.solves < 1200


@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")
def test_a_growing_variable_behind_a_solver_that_fails_now_and_then():
    def total(index, xi):
        if tank.hashed(index, xi).random() < 0.03:
            raise mi.SolverFailure
        return xi @ np.arange(1.0, len(xi) + 1) ** -2.0

    with pm.Model() as model:
        alpha, series = mi.Resolution("alpha", 0), Series(decay=2.0)
        xi = pm.Normal("xi", shape=2**alpha)
        pm.Deterministic("first", xi[0])
        solver = mi.resolution_op(total, signature="(d)->()")
        pm.Normal("y", solver(alpha, xi), series.noise, observed=series.y)
    assert_agrees(sample(model), "first", series.exact()["first"], coarse=series.exact(0)["first"])


def implicit_euler(index, x):
    step = tank.INTERVAL / 2**index
    return x[2] + x[0] * np.exp(-tank.TIMES / step * np.log1p(x[1] * step))


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_a_solver_that_converges_too_slowly_for_its_cost_ends_within_the_default_limits():
    model, counter = tank.build(implicit_euler, cost_rate=2)
    idata = sample(model)
    assert counter.work <= 1e6
    mean, error = estimate(idata, "x")
    assert np.all(np.abs(mean - tank.exact()["x"][0]) < 4 * error + np.abs(idata["bias"]["x"]))


@pytest.mark.filterwarnings("ignore::pymc_mismc.BiasWarning")
@pytest.mark.parametrize("seed", range(4))
def test_no_solve_is_over_a_quarter_of_the_run(seed):
    model, counter = tank.build(cost_rate=3)
    tank.assert_right(sample(model, random_seed=seed), tank.exact())
    assert 8.0 ** max(counter.calls) <= counter.work / 4


@pytest.mark.parametrize("budget", [3000, 30_000])
def test_a_budget_does_not_hide_a_solver_that_alternates(budget):
    model = tank.build(lambda index, x: tank.level(np.inf, x) + 0.03 * (-1.0) ** index)[0]
    with pytest.raises(mi.ModelError, match="does not converge"):
        sample(model, max_work=budget)


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_two_steps_that_do_not_shrink_are_a_doubt_and_no_refusal():
    def late(index, x):
        return tank.level(np.inf, x) + 0.003 * (3 - index if index < 2 else 2.0 ** (2 - index))

    with pytest.warns(mi.ConvergenceWarning, match="do not shrink"):
        sample(tank.build(late)[0], start_index=0, limits=mi.Limits(levels=2))


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
@pytest.mark.parametrize(("seconds", "growth"), [(30, 2), (100, 2), (300, 8), (3000, 8)])
def test_max_seconds_holds_whatever_a_level_costs(monkeypatch, seconds, growth):
    model, counter = tank.build()

    def clock():
        return float(sum(count * growth**index for index, count in counter.calls.items()))

    monkeypatch.setattr("time.perf_counter", clock)
    try:
        idata = sample(model, max_seconds=seconds)
    except mi.LimitError:
        assert seconds < 1000
    else:
        assert np.all(np.abs(estimate(idata, "x")[0] - tank.exact()["x"][0]) < 1)
    assert clock() <= 1.2 * seconds + growth ** max(counter.calls, default=0)
