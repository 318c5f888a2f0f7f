import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import pymc_mismc as mi
from tests.support import Conjugate, sample


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_rates_in_each_direction_and_mixed(monkeypatch):
    model = Conjugate(size=0.2, orders=(1, 2)).model()
    rates = mi.estimate_rates(model, start_index=(4, 4), random_seed=1, progressbar=False)
    np.testing.assert_allclose(rates.bias, [1, 2], atol=0.1)
    np.testing.assert_allclose(rates.variance, [2, 4], atol=0.1)
    assert (rates.mixed_bias, rates.mixed_variance) == pytest.approx((1.5, 3), abs=0.1)
    assert (
        (rates.variance_error < 0.05).all() and rates.cost.shape == (2,) and len(rates.table) == 11
    )
    legend = [text.get_text() for text in mi.plot_rates(rates)[1].get_legend().get_texts()]
    assert legend[1] == f"direction 1: β = {rates.variance[1]:.2f}" and "±" in repr(rates)
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\[plot\]"):
        mi.plot_rates(rates)


@pytest.mark.slow
def test_a_complexity_study_finds_the_canonical_slope_and_resumes(tmp_path):
    model, seeds, file = Conjugate().model(), [], tmp_path / "study.jsonl"
    plan = sample(model, particles=500, path="prior", dry_run=True)

    def run(size, seed):
        seeds.append(seed)
        return sample(model, plan=plan, particles=size, random_seed=seed, draws=2)

    options = {"var_name": "x", "truth": 0.8, "checkpoint": file}
    mi.complexity_study(run, [500, 32_000], repetitions=10, **options)
    file.write_text(file.read_text()[:-20])
    study = mi.complexity_study(run, [500, 32_000], repetitions=30, **options)
    assert len(seeds) == 61 and len(set(seeds)) == 60
    width = study.interval[1] - study.interval[0]
    assert abs(study.slope + 1) < width < 0.5
    assert f"{study.slope:.2f}" in mi.plot_complexity(study).get_legend().get_texts()[0].get_text()
    with pytest.raises(mi.CheckpointError, match="another study"):
        mi.complexity_study(run, [1, 2], **{**options, "truth": 0.0})


@pytest.mark.parametrize("orders", [(2,), (2, 2), (2, 2, 2)])
def test_the_lattice_plot_shows_where_the_work_went(orders):
    idata = sample(Conjugate(size=0.2, orders=orders).model(), particles=1000)
    work, _ = mi.plot_increments(idata, "x")
    shown = [bar.get_height() for bar in work.patches] or work.images[0].get_array()
    assert np.nansum(shown) == pytest.approx(1, abs=0.03)
