"""The archive as a file: what goes in comes out, and no fault changes it."""

import resource
import shutil
import signal
import sqlite3
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

import pymc_mismc as mi

INPUTS = np.random.default_rng(0).normal(size=(200, 3))
OUTPUTS = np.sin(INPUTS @ np.ones((3, 12)))


@pytest.fixture
def archive(tmp_path):
    archive = mi.Archive(tmp_path / "a folder?" / "solves #1.db")
    archive.add(2, INPUTS, OUTPUTS)
    return archive


def test_runs_come_back_in_their_order_with_their_failures(archive):
    outputs = OUTPUTS[:3].copy()
    outputs[1], outputs[2, 0] = np.nan, np.nan
    archive.add(2, pd.DataFrame(INPUTS[:3]), outputs.tolist())
    archive.add(3, INPUTS[:1], np.ma.masked_all((1, 24)))
    again = mi.Archive(str(archive.path))
    held = again.to_dataset(2)
    np.testing.assert_array_equal(held["inputs"], np.vstack([INPUTS, INPUTS[:3]]))
    np.testing.assert_array_equal(held["outputs"], np.vstack([OUTPUTS, outputs]))
    assert np.flatnonzero(held["failed"]).tolist() == [201]
    assert len(again) == 204 and again.to_dataset(3)["failed"].all()
    assert again.to_dataset(4).sizes == {"solve": 0}
    assert [file.name for file in archive.path.parent.iterdir()] == [archive.path.name]


def test_several_arrays_directions_and_ops(tmp_path):
    archive, counts = mi.Archive(tmp_path / "solves.db"), np.arange(200)
    archive.add((1, 2), (INPUTS, counts), (OUTPUTS.reshape(-1, 3, 4), OUTPUTS[:, 0]), op="first")
    archive.add((1, 2), INPUTS[:5, 0], OUTPUTS[:5], op="second")
    held = archive.to_dataset((1, 2), op="first")
    assert held["outputs_0"].shape == (200, 3, 4) and held["inputs_1"].dtype == counts.dtype
    assert archive.to_dataset([1, 2], op="second")["inputs"].shape == (5,)
    with pytest.raises(ValueError, match=r"\['first', 'second'\].*`op`"):
        archive.to_dataset((1, 2))
    with pytest.raises(ValueError, match="no op 'third'"):
        archive.to_dataset((1, 2), op="third")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((2, INPUTS, OUTPUTS[:-1]), r"\[200\] row.*\[199\]"),
        ((2, INPUTS.T, OUTPUTS), "begin with the number of runs"),
        ((3, INPUTS[:, :2], OUTPUTS), r"inputs of the shapes \(\(2,\),\).*\(\(3,\),\)"),
        ((2, INPUTS, OUTPUTS[:, :5]), "outputs of the shapes"),
        (((2, 2), INPUTS, OUTPUTS), "index of the length 2"),
        ((2, INPUTS * [1, np.nan, 1], OUTPUTS), "Row 0 of `inputs`"),
        ((2, INPUTS, [["a"]] * 200), "real numbers"),
        ((2, INPUTS, OUTPUTS * 1j), "real numbers"),
        ((2, [[1, 2, 3], [1, 2]], OUTPUTS[:2]), "real numbers"),
        ((2, 1.0, 1.0), "number of runs"),
    ],
)
def test_runs_of_a_wrong_shape_are_refused(archive, arguments, message):
    before = archive.path.read_bytes()
    with pytest.raises(ValueError, match=message):
        archive.add(*arguments)
    assert archive.path.read_bytes() == before


def execute(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as file:
        file.execute(statement)


def other_database(path):
    path.unlink()
    execute(path, "CREATE TABLE notes (text)")


def one_number_changed(path):
    path.write_bytes(path.read_bytes().replace(OUTPUTS[7, 3].tobytes(), bytes(8)))


def one_page_lost(path):
    content = path.read_bytes()
    path.write_bytes(content[: 5 * 4096] + bytes(4096) + content[6 * 4096 :])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("k,head\n1,2\n" * 50), "not an archive"),
        (lambda path: path.write_text("k"), "not an archive"),
        (other_database, "not an archive"),
        (lambda path: execute(path, "PRAGMA user_version = 2"), "format 2.*Upgrade"),
        (lambda path: path.write_bytes(path.read_bytes()[:20_000]), "damaged"),
        (lambda path: execute(path, "DROP TABLE kinds"), "damaged"),
        (one_page_lost, "damaged"),
        (one_number_changed, "damaged"),
    ],
)
def test_a_file_that_cannot_be_read_is_named_and_left_alone(archive, spoil, message):
    spoil(archive.path)
    before = archive.path.read_bytes()
    with pytest.raises(ValueError, match=message) as caught:
        mi.Archive(archive.path).to_dataset(2)
    assert str(archive.path) in str(caught.value) and archive.path.read_bytes() == before


def test_what_is_no_file_is_refused(tmp_path):
    with pytest.raises(ValueError, match="is a folder"):
        mi.Archive(tmp_path)
    with pytest.raises(TypeError, match="path of its file"):
        mi.resolution_op(abs, signature="()->()", archive=True)


def test_a_full_disk_leaves_what_was_held(archive):
    before, limits = archive.path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + 4096, limits[1]))
    try:
        with pytest.raises(OSError, match="disk is not full") as caught:
            archive.add(2, INPUTS, OUTPUTS)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert str(archive.path) in str(caught.value)
    assert len(archive) == 200 and archive.path.read_bytes() == before


def test_writers_share_a_new_file(tmp_path):
    def write(number):
        for _ in range(10):
            mi.Archive(tmp_path / "solves.db").add(number, INPUTS, OUTPUTS)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(write, range(4)))
    assert len(mi.Archive(tmp_path / "solves.db")) == 4 * 10 * 200


def test_a_writer_that_is_killed_within_a_batch_leaves_the_earlier_ones(archive, tmp_path):
    program = (
        "import os, sqlite3, sys; file = sqlite3.connect(sys.argv[1]);"
        "file.execute('PRAGMA cache_size = 1');"
        "file.execute('UPDATE solves SET outputs = zeroblob(9999)'); os.kill(os.getpid(), 9)"
    )
    copy = shutil.copy(archive.path, tmp_path / "copy.db")
    assert subprocess.run([sys.executable, "-c", program, copy], check=False).returncode
    np.testing.assert_array_equal(mi.Archive(copy).to_dataset(2)["outputs"], OUTPUTS)
