import functools
import hashlib
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pines_data
import pytest

from tests.support import PINES


@pytest.mark.parametrize(
    "content",
    [
        b"x,y\n-1.5,0.25\n2,-7\n",
        b"# x y\n-1.5 0.25\n2 -7\n",
        b'"x" "y"\n"1" -1.5 0.25\n"2" 2 -7\n',
        b"Pines with x and y in metres\nx,y\n-1.5,0.25\n2,-7\n",
        b'"","x","y","height"\r\n"1",-1.5,0.25,3\r\n"2",2,-7,4\r\n',
        "\ufeffKiefern\n\nY (m);X (m)\n0,25;\u22121,5\n-7;2\n;\n".encode(),
        "x\ty\n-1.5\t0.25\n2\t-7".encode("utf-16"),
        "# Männyt\n x   y\n-1.5  .25\n 2   -7e0\n".encode("cp1252"),
    ],
)
def test_tables_as_people_save_them(content, tmp_path):
    (tmp_path / "pines.csv").write_bytes(content)
    points = pines_data.to_unit_square(pines_data.read(tmp_path / "pines.csv"))
    np.testing.assert_allclose(points, [[0.35, 0.825], [0.7, 0.1]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3,4\n", "no header"),
        ("x,y\n1,-2\n3,NA\n", "Line 3"),
        ("x,y\n1,5,-2,5\n", "Line 2"),
        ("x,y\n1,-2\n#N/A,3\n", "Line 3"),
        ("x,y\n", "no points"),
        ("x,y\n150,-20\n", "--window"),
        ("x,y\n0.5,0.5\n", "already scaled"),
    ],
)
def test_unclear_tables_are_refused(content, message, tmp_path):
    (tmp_path / "pines.csv").write_text(content)
    with pytest.raises(pines_data.DataError, match=message):
        pines_data.to_unit_square(pines_data.read(tmp_path / "pines.csv"))


@pytest.mark.skipif(not PINES.exists(), reason="the pines are not part of the project")
def test_the_r_file_and_the_table_agree():
    assert hashlib.sha256(PINES.read_bytes()).hexdigest() == pines_data.SHA256
    table = pines_data.read(PINES.with_suffix(".csv"))
    np.testing.assert_allclose(pines_data.read(PINES), table, atol=1e-6)
    assert table.shape == (126, 2)


def test_a_download_is_checked_cached_and_explained_when_offline(tmp_path):
    (tmp_path / "served.rda").write_bytes(b"trees")
    checksum, cache = hashlib.sha256(b"trees").hexdigest(), tmp_path / "cache"
    handler = functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/served.rda"
        with pytest.raises(pines_data.DataError, match="wrong checksum"):
            pines_data.download(url, "0" * 64, cache)
        assert not cache.exists()
        pines_data.download(url, checksum, cache)
        server.shutdown()
    assert pines_data.download(url, checksum, cache).read_bytes() == b"trees"
    with pytest.raises(pines_data.DataError, match="--data FILE, or use --simulate"):
        pines_data.download(url, checksum, tmp_path / "empty")
