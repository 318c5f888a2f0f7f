"""A warning that is kept with a plan or a result."""

import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from pymc_mismc._core import errors


@dataclass(frozen=True)
class Diagnostic:
    category: str
    message: str


def diagnostic(category: type[errors.MISMCWarning], message: str) -> Diagnostic:
    return Diagnostic(category.__name__, message)


def emit(diagnostics: Iterable[Diagnostic], stacklevel: int) -> None:
    """`stacklevel` counts from the caller, as it would in its own call to `warnings.warn`."""
    for found in diagnostics:
        category = getattr(errors, found.category, errors.MISMCWarning)
        warnings.warn(found.message, category, stacklevel=stacklevel + 1)
