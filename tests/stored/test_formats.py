"""What released versions stored must open whole. Never regenerate these files; add new ones."""

import shutil
from pathlib import Path

import arviz as az
import numpy as np
import pytest

import pymc_mismc as mi
from tests.stored import archived_run, interrupted_runs, runs_v2, runs_v3, runs_v4
from tests.support import Conjugate, Series, assert_agrees, estimate, sample

HERE = Path(__file__).parent
RUNS = {
    "fitted": (Conjugate().model, {"particles": 300}),
    "prior": (Conjugate().model, {"particles": 400, "path": "prior"}),
    "gaussian": (lambda: Series().model(6, finest=7), {"particles": 200, "var_names": ["total"]}),
}
STORED = {
    "fitted": (0.7728856307896703, 0.03284017458915124),
    "prior": (0.7932053850995747, 0.032796488908372244),
    "gaussian": (2.0900665276646695, 0.03412890494470991),
}
LOG_Z_V2 = {
    "emulated": (-0.34995768088372936, 0.014757334096104953),
    "funnel": (-7.405952088978437, 0.011759218385428753),
}
LOG_Z_V3 = (-0.8328328876860205, 0.018625425294359187)


def test_a_version_1_result():
    idata = az.from_netcdf(HERE / "result_v1.nc")
    assert mi.summary(idata).loc["x", ["mean", "mcse"]].tolist() == pytest.approx(STORED["fitted"])
    np.testing.assert_allclose(mi.expectation(idata, lambda v: v["x"])[:2], STORED["fitted"])
    assert idata["posterior"]["x"].shape == (4, 5)


def test_a_version_1_result_with_an_emulator():
    idata = az.from_netcdf(HERE / "result_v1_emulator.nc")
    assert estimate(idata, "log_z") == pytest.approx(LOG_Z_V2["emulated"])
    mi.compute_log_likelihood(idata, runs_v2.emulated(), progressbar=False, cores=1)
    assert idata["log_likelihood"].attrs["source"] == "emulator"


@pytest.mark.parametrize("name", RUNS)
def test_a_version_1_checkpoint_gives_its_result_and_can_be_extended(name, tmp_path):
    shutil.unpack_archive(HERE / "checkpoints_v1.zip", tmp_path)
    make, arguments = RUNS[name]
    variable, arguments = arguments.get("var_names", ["x"])[0], {**arguments}
    arguments["checkpoint"] = tmp_path / name
    assert estimate(sample(make(), **arguments), variable) == pytest.approx(STORED[name])
    extended = sample(make(), **arguments | {"particles": 4000})
    assert estimate(extended, variable)[1] < STORED[name][1]


@pytest.mark.parametrize("name", interrupted_runs.RUNS)
def test_an_interrupted_version_1_checkpoint_keeps_its_finished_tasks(name, tmp_path):
    shutil.unpack_archive(HERE / "interrupted_v1.zip", tmp_path)
    finished = {file: file.read_bytes() for file in (tmp_path / name).glob("task-*")}
    make, arguments = interrupted_runs.RUNS[name]
    idata = sample(make(), **arguments, checkpoint=tmp_path / name)
    assert_agrees(idata, "log_z", interrupted_runs.LOG_Z[name], largest_error=0.1)
    assert len(list((tmp_path / name).glob("task-*"))) == len(finished) + 1
    assert all(file.read_bytes() == content for file, content in finished.items())


@pytest.mark.parametrize("name", runs_v2.RUNS)
def test_a_version_2_checkpoint_gives_its_result_and_can_be_extended(name, tmp_path):
    shutil.unpack_archive(HERE / "checkpoints_v2.zip", tmp_path)
    make, arguments = runs_v2.RUNS[name]
    arguments, stored = arguments | {"checkpoint": tmp_path / name}, LOG_Z_V2[name]
    assert estimate(sample(make(), **arguments), "log_z") == pytest.approx(stored)
    extended = sample(make(), **arguments | {"particles": 12_000})
    assert_agrees(extended, "log_z", stored[0], truth_error=stored[1], largest_error=stored[1])


@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")
def test_a_version_3_checkpoint_gives_its_result_and_can_be_extended(tmp_path):
    shutil.unpack_archive(HERE / "checkpoint_v3.zip", tmp_path)
    arguments = runs_v3.ARGUMENTS | {"checkpoint": tmp_path / "failing"}
    assert estimate(sample(runs_v3.failing(), **arguments), "log_z") == pytest.approx(LOG_Z_V3)
    extended = sample(runs_v3.failing(), **arguments | {"particles": 12_000})
    log_z, error = LOG_Z_V3
    assert_agrees(extended, "log_z", log_z, truth_error=error, largest_error=error)


@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")
def test_a_version_1_result_with_a_version_3_emulator():
    idata = az.from_netcdf(HERE / "result_v1_kriging.nc")
    assert estimate(idata, "log_z") == pytest.approx(LOG_Z_V3)
    mi.compute_log_likelihood(idata, runs_v3.failing(), progressbar=False, cores=1)
    assert idata["log_likelihood"].attrs["source"] == "emulator"


def test_a_version_1_result_with_its_search():
    idata = az.from_netcdf(HERE / "result_v1_search.nc")
    assert mi.peaks(idata)["climbs"].tolist() == [2, 6]
    assert mi.best_fit(idata) == {"peak": pytest.approx(7.379819577929481)}
    with pytest.raises(ValueError, match="no record of its search"):
        mi.peaks(az.from_netcdf(HERE / "result_v1.nc"))


def test_a_version_1_complexity_log(tmp_path):
    file = shutil.copy(HERE / "study_v1.jsonl", tmp_path)
    study = mi.complexity_study(
        None, [300, 600], var_name="x", truth=0.8, repetitions=2, checkpoint=file
    )
    assert study.runs["size"].tolist() == [300, 600, 300, 600] and np.isfinite(study.slope)


@pytest.mark.filterwarnings("ignore::pymc_mismc.SolverFailureWarning")
def test_a_version_1_archive_gives_its_solves_and_serves_a_run(tmp_path):
    archive = mi.Archive(shutil.copy(HERE / "archive_v1.db", tmp_path))
    assert len(archive) == 342
    np.testing.assert_array_equal(archive.to_dataset(9)["inputs_0"], archived_run.SWEEP)
    held = archive.to_dataset(1)
    np.testing.assert_array_equal(held["failed"], held["inputs_0"][:, 1] > 0.5)
    idata, (log_z, error) = (
        sample(archived_run.model(archive)),
        (-0.3357170080141152, 0.004559005540918997),
    )
    assert idata["estimates"].attrs["archived_solves"] > 100
    assert_agrees(idata, "log_z", log_z, truth_error=error, largest_error=0.03)


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
@pytest.mark.parametrize("name", runs_v4.RUNS)
def test_a_version_4_checkpoint_goes_on_or_gives_its_result(name, tmp_path):
    shutil.unpack_archive(HERE / "checkpoints_v4.zip", tmp_path)
    looked = mi.peek(runs_v3.failing(), tmp_path / name)
    idata = sample(runs_v3.failing(), **runs_v4.RUNS[name], checkpoint=tmp_path / name)
    log_z, error = LOG_Z_V3
    assert_agrees(idata, "log_z", log_z, truth_error=error, largest_error=0.05)
    assert name != "finished" or estimate(idata, "log_z") == estimate(looked, "log_z")


@pytest.mark.filterwarnings("ignore::pymc_mismc.MISMCWarning")
def test_a_version_3_checkpoint_of_an_unfinished_pilot_trains_the_new_one(tmp_path):
    shutil.unpack_archive(HERE / "draft_v3.zip", tmp_path)
    folder = tmp_path / "failing"
    log_z, error = LOG_Z_V3
    assert_agrees(
        mi.peek(runs_v3.failing(), folder), "log_z", log_z, truth_error=0.1, largest_error=1
    )
    idata = sample(runs_v3.failing(), var_names=["x"], checkpoint=folder)
    assert_agrees(idata, "log_z", log_z, truth_error=error, largest_error=0.05)
