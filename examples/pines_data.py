"""The Finnish pines: 126 saplings, mapped to the unit square.

The data are `finpines` of the R package spatstat.data, recorded by S. Kellomäki and prepared
by A. Penttinen. They are under the GPL, so this project does not hold them.
"""

import argparse
import codecs
import csv
import hashlib
import math
import os
import re
import urllib.request
import warnings
from pathlib import Path

import numpy as np

URL = (
    "https://raw.githubusercontent.com/spatstat/spatstat.data/"
    "6a47467b895cc9127555b183aeefccca41f56c12/data/finpines.rda"
)
SHA256 = "0cee040bb5ce22c583d0e7ce65d9c56480a18b3ee8802ba5a0e2c8641b1dbb33"
WINDOW = (-5.0, 5.0, -8.0, 2.0)  # metres: x from, x to, y from, y to


class DataError(Exception):
    pass


def add_arguments(parser):
    source = parser.add_mutually_exclusive_group()
    source.add_argument("--data", metavar="FILE", help="finpines.rda, or a CSV with x and y")
    source.add_argument("--simulate", action="store_true", help="use a simulated forest")
    parser.add_argument(
        "--window", nargs=4, type=float, metavar=("X0", "X1", "Y0", "Y1"),
        help="the surveyed rectangle, if it is not that of the pines",
    )  # fmt: skip


def points_from(arguments):
    """The points that the command line asks for; exits with advice if they cannot be had."""
    try:
        if arguments.simulate:
            return simulate()
        return to_unit_square(read(arguments.data or download()), arguments.window)
    except DataError as error:
        raise SystemExit(str(error)) from None


def simulate(seed=0):
    """126 points in small clumps."""
    rng = np.random.default_rng(seed)
    clumps = rng.random((50, 2))
    return (clumps[rng.integers(50, size=126)] + 0.02 * rng.standard_normal((126, 2))) % 1


def download(url=URL, sha256=SHA256, folder=None):
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pymc_mismc"
    file = Path(folder or cache) / "finpines.rda"
    if file.exists() and hashlib.sha256(file.read_bytes()).hexdigest() == sha256:
        return file
    advice = f"Fetch {url} some other way and pass it as --data FILE, or use --simulate."
    try:
        with urllib.request.urlopen(url, timeout=20) as response:
            content = response.read(2**20)
        if hashlib.sha256(content).hexdigest() != sha256:
            raise DataError(f"The download has the wrong checksum. {advice}")
        file.parent.mkdir(parents=True, exist_ok=True)
        file.with_suffix(".partial").write_bytes(content)
        return file.with_suffix(".partial").replace(file)
    except OSError as error:
        raise DataError(f"Could not download the pines ({error}). {advice}") from error


def read(file):
    """The x and y columns, in the file's own units."""
    try:
        content = Path(file).read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {file} ({error.strerror}). Check the path.") from error
    if Path(file).suffix.lower() in (".rda", ".rdata"):
        return _read_rda(file)
    return _read_table(file, _decode(content).splitlines())


def to_unit_square(points, window=None):
    if window is None and ((points >= 0) & (points <= 1)).all():
        raise DataError("The points look already scaled. If they are, add --window 0 1 0 1.")
    x0, x1, y0, y1 = window or WINDOW
    scaled = (points - (x0, y0)) / (x1 - x0, y1 - y0)
    inside = ((scaled >= 0) & (scaled <= 1)).all(axis=1)
    if not inside.all():
        raise DataError(
            f"The point {points[inside.argmin()].tolist()} lies outside x from {x0:g} to {x1:g} "
            f"and y from {y0:g} to {y1:g}. Give the surveyed rectangle as --window."
        )
    return scaled


def _read_rda(file):
    import rdata

    try:
        with warnings.catch_warnings(action="ignore"):  # about spatstat's own R classes
            (pattern,) = rdata.read_rda(file).values()
        return np.column_stack([pattern["x"], pattern["y"]]).astype(float)
    except Exception as error:
        raise DataError(f"{file} is not an R file with one point pattern ({error}).") from error


def _decode(content):
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16", "replace")
    if b"\0" in content[:2]:
        return content.decode("utf-16-le" if content[0] else "utf-16-be", "replace")
    # Only digits and the header matter, and every common code page agrees on those.
    return content.decode("utf-8-sig", "replace").rstrip("\x1a")


def _cells(line, delimiter):
    line = " ".join(line.split()) if delimiter == " " else line
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip(" \t\xa0\u200b\ufeff'\"") for cell in cells]


def _headers(lines):
    for number, line in enumerate(lines):
        for delimiter in ",;\t| ":
            # NumPy writes its header as a comment, and a unit may follow a name, as in "x (m)".
            cells = _cells(line.removeprefix("# "), delimiter)
            names = [re.sub(r"\s*[(\[].*", "", cell).lower() for cell in cells]
            if names.count("x") == names.count("y") == 1:
                yield number, delimiter, names
                break


def _read_table(file, lines):
    """A title may mention x and y too, so the header is the last such line before the numbers."""
    headers = list(_headers(lines))
    if not headers:
        raise DataError(f"{file} has no header line with one column x and one column y. Add one.")
    numbers = (n for n, line in enumerate(lines) if re.search(r"\d[.,]\d.*\d[.,]\d", line))
    first_row = next((n for n in numbers if n > headers[0][0]), len(lines))
    header, delimiter, names = [found for found in headers if found[0] < first_row][-1]
    points = []
    for number, line in enumerate(lines[header + 1 :], header + 2):
        cells = _cells(line, delimiter)
        if not any(cells) or line.startswith("# ") or line == lines[header]:
            continue
        # R's write.table begins each row with a quoted name, which has no column in the header.
        if len(cells) == len(names) + 1 and re.match(r'"\d+"', line):
            cells = cells[1:]
        try:
            if any(cells[len(names) :]):
                raise ValueError
            points.append([_number(cells[names.index(name)]) for name in "xy"])
        except (ValueError, IndexError):
            raise DataError(
                f"Line {number} of {file}, {line.strip()!r}, does not give one number each for x "
                "and y under the header. Correct or remove it."
            ) from None
    if not points:
        raise DataError(f"{file} has a header but no points.")
    return np.array(points)


def _number(text):
    value = float(text.replace(",", ".").replace("\u2212", "-"))
    if not math.isfinite(value):
        raise ValueError
    return value


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    add_arguments(parser)
    points = points_from(parser.parse_args())
    print(f"{len(points)} points with the centroid {points.mean(axis=0).round(6)}")
