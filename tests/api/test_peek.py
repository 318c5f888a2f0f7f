"""The answer so far, at each stage of a run."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_mismc as mi
from pymc_mismc._execution.checkpoint import Checkpoint
from tests.emulation import problems, tank
from tests.support import Conjugate, assert_agrees, assert_same_numbers, sample, shifted, solved_by


def look(model, counter, folder):
    """With its warnings. It must neither solve nor write."""
    before = counter.solves, {file: file.read_bytes() for file in folder.iterdir()}
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        idata = mi.peek(model, folder)
    assert before == (counter.solves, {file: file.read_bytes() for file in folder.iterdir()})
    return idata, [w for w in warned if issubclass(w.category, mi.MISMCWarning)]


def test_an_interrupted_pilot_gives_the_emulators_posterior_and_says_so(tmp_path, capsys):
    def solve(index, x):
        if counter.solves == 340:
            raise KeyboardInterrupt
        return tank.level(index, x)

    model, counter = tank.build(solve)
    with model:
        # Its shape is one that only a solve can tell.
        pm.Deterministic("fit", model["y"].owner.inputs[2])
    with pytest.raises(KeyboardInterrupt):
        sample(model, checkpoint=tmp_path)
    assert "pymc_mismc.peek(model, checkpoint)" in capsys.readouterr().err
    idata, (warning,) = look(model, counter, tmp_path)
    assert warning.category is mi.UnfinishedWarning and "emulator's posterior" in str(
        warning.message
    )
    tank.assert_right(idata, tank.exact(), largest_error=1.0, largest_log_z_error=1.0)
    np.testing.assert_allclose(idata["estimates"]["x"].values[2], tank.exact()["x"][1], rtol=0.1)
    assert idata["posterior"]["fit"].shape == (4, 1000, 12)


def test_a_running_job_is_right_after_each_task_and_ends_as_its_result(tmp_path, monkeypatch):
    (model, counter), looks, save = tank.build(), [], Checkpoint.save_task

    def save_and_look(store, *finished):
        save(store, *finished)
        looks.append(look(model, counter, tmp_path))

    monkeypatch.setattr(Checkpoint, "save_task", save_and_look)
    result = sample(model, checkpoint=tmp_path)
    for idata, _ in looks:
        tank.assert_right(idata, tank.exact(), largest_error=0.1, largest_log_z_error=0.1)
    assert looks[0][1][0].category is mi.UnfinishedWarning and not looks[-1][1]
    assert_same_numbers(looks[-1][0], result)


def test_a_run_on_a_mesh_warns_until_it_has_its_corrections(tmp_path):
    counter = problems.Counted(shifted)
    model = solved_by(counter, emulate=False)
    sample(model, particles=6000, checkpoint=tmp_path, start_index=0)
    tasks = sorted(tmp_path.glob("task-*"), key=lambda file: file.stat().st_mtime_ns)
    for file in tasks[-2:]:
        file.unlink()
    idata, warned = look(model, counter, tmp_path)
    Conjugate().check(idata)
    assert not warned
    for file in tasks[1:-2]:
        file.unlink()
    idata, (warning,) = look(model, counter, tmp_path)
    assert "lack a correction" in str(warning.message)
    assert_agrees(idata, "x", Conjugate().exact(0)["x"], largest_error=0.05)
    tasks[0].unlink()
    with pytest.raises(mi.CheckpointError, match="no answer yet"):
        mi.peek(model, tmp_path)


def test_another_model_or_folder_is_refused(tmp_path):
    sample(Conjugate().model(), particles=500, checkpoint=tmp_path / "run")
    with pytest.raises(mi.CheckpointError, match="another run: the data 'y'"):
        mi.peek(Conjugate(y=2.0).model(), tmp_path / "run")
    with pytest.raises(mi.CheckpointError, match="no checkpoint at"):
        mi.peek(Conjugate().model(), tmp_path / "elsewhere")
    assert not (tmp_path / "elsewhere").exists()
