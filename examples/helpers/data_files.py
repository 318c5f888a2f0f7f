"""Reads the JSON files of data and reference answers that the examples can be given."""

import gzip
import json
import zlib
from pathlib import Path

import numpy as np


def read_json(path):
    """The object in a JSON file, which may be gzipped."""
    try:
        content = Path(path).read_bytes()
        found = json.loads(gzip.decompress(content) if content[:2] == b"\x1f\x8b" else content)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise SystemExit(f"Cannot read {path} as JSON: {error}") from error
    if not isinstance(found, dict):
        raise SystemExit(f'{path} must hold a JSON object, such as {{"y": [0.1, 0.2]}}.')
    return found


def read_arrays(path, **shapes):
    """The named items of a JSON file as finite arrays, each of the shape given for it."""
    found, arrays = read_json(path), {}
    for name, shape in shapes.items():
        try:
            arrays[name] = np.array(found[name], dtype=float)
            usable = arrays[name].shape == shape and np.isfinite(arrays[name]).all()
        except (KeyError, TypeError, ValueError):
            usable = False
        if not usable:
            wanted = f"a list of {shape[0]} finite numbers" if shape else "a finite number"
            raise SystemExit(f'{path} must have an item "{name}" that is {wanted}.')
    return arrays
