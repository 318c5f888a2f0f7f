"""Imports that an optional extra provides."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module.partition('.')[0]}. Install pymc_mismc with the extra '{extra}': "
            f"in a clone, `pip install '.[{extra}]'`."
        ) from error
