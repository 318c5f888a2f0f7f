"""The examples on other people's simulators agree with their references, in few solves."""

import importlib
import json
import shutil

import numpy as np
import pytest
from checks.judging import judge

from tests.support import ROOT, sample

REFERENCES = json.loads((ROOT / "examples/benchmarks/simulator_references.json").read_text())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "module", "program"),
    [
        ("scipy_kinetics", "scipy", None),
        ("cantera_ignition", "cantera", None),
        ("pybamm_battery", "pybamm", None),
        ("modflow_wells", "flopy", "mf6"),
    ],
)
def test_an_example_is_right_at_default_settings(name, module, program):
    if not importlib.util.find_spec(module) or (program and not shutil.which(program)):
        pytest.skip(f"needs {module}" + f" and {program}" * bool(program))
    reference = REFERENCES[name]
    idata = sample(importlib.import_module(name).build_model(np.array(reference["y"])))
    verdict = judge(idata, reference["exact"], sd_tolerance=0.15, **reference["errors"])
    assert verdict.right and max(verdict.error.values()) < 0.03, str(verdict)
    solves = (
        idata["estimates"].attrs["pilot_solver_calls"] + idata["increments"]["solver_calls"].sum()
    )
    assert solves < 3000
