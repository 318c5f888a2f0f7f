import importlib
import sys
from types import SimpleNamespace

import pytest

from tests.support import ROOT


@pytest.fixture
def benchmark_module(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples" / "benchmarks")
    # The real one changes the logging and the environment of the whole process.
    common = SimpleNamespace(show=None, timed=None, EXAMPLES=ROOT / "examples")
    monkeypatch.setitem(sys.modules, "common", common)
    return importlib.import_module
