"""Programs written against a release keep working. Never regenerate the list; add new ones."""

import inspect
import json
import pickle
from pathlib import Path

import pytest

import pymc_mismc as mi
from tests.support import Conjugate, assert_same_numbers, sample

# Each release lists the names that it added or changed.
RELEASED = [
    pytest.param(name, released, id=f"{file.stem}-{name}")
    for file in sorted(Path(__file__).parent.glob("names_*.json"))
    for name, released in json.loads(file.read_text()).items()
]


@pytest.mark.parametrize(("name", "released"), RELEASED)
def test_a_released_name_takes_its_arguments_as_before(name, released):
    present = getattr(mi, name)
    if "bases" in released:
        assert set(released["bases"]) <= {base.__name__ for base in present.__mro__}
        return
    assert all(hasattr(present, member) for member in released.get("members", []))
    parameters = {
        key: value for key, value in inspect.signature(present).parameters.items() if key[0] != "_"
    }
    order = list(parameters)
    for position, (argument, kind, default) in enumerate(released["parameters"]):
        parameter = parameters.pop(argument)
        assert parameter.kind.name == kind
        assert default is None or repr(parameter.default) == default
        if kind == "POSITIONAL_OR_KEYWORD":
            assert order[position] == argument
    assert all(added.default is not added.empty for added in parameters.values())


@pytest.mark.parametrize("path", ["auto", "prior", "fitted"])
def test_a_plan_describes_and_repeats_its_run(path):
    model, arguments = Conjugate().model(), {"particles": 1000, "path": path, "start_index": 1}
    plan = sample(model, dry_run=True, **arguments)
    assert plan.start_index == 1 == plan.table.index[0] and plan.min_particles >= 1
    assert plan.particles == pytest.approx(1000, rel=0.1)
    assert (plan.temperatures[0], plan.temperatures[-1]) == (0, 1)
    assert list(plan.table) == ["probability", "particles", "batches", "solves", "work"]
    planned = sample(model, plan=pickle.loads(pickle.dumps(plan)))
    assert_same_numbers(planned, sample(model, **arguments))
