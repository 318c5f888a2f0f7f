"""The tensor of a `Resolution`, which speaks up where it would be misused in silence.

PyMC's functions run a model at the tensor's present value, which is `coarsest` unless the user
set it. Every backend fetches that value's container, so the tensor warns from there, without
any change to PyMC.
"""

import sys
import warnings
from collections.abc import Callable
from types import FrameType
from typing import Any, NoReturn

import numpy as np
from pytensor.tensor import TensorType, TensorVariable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_mismc._core.errors import ResolutionWarning

_REPLACED = ("sample_posterior_predictive", "compute_log_likelihood")
_ARITHMETIC = "add radd sub rsub mul rmul truediv rtruediv floordiv rfloordiv pow rpow neg getitem"
_WARNED = "_warned_of_resolution"


class _NotANumber:
    """Says what to do when the Resolution, or arithmetic on it, is used as a Python number."""

    def _refuse(self, *arguments: Any) -> NoReturn:
        raise TypeError(
            "This needs a Python number, but got a tensor made from the model's Resolution. For "
            "a size or a tolerance that must be a number, as in pm.gp.HSGP or pm.ode, write a "
            "function that builds the model at one index, and sample "
            "`ModelFamily(build, coarsest)`."
        )

    __int__ = __index__ = __float__ = _refuse


def _keeping_the_advice(name: str) -> Callable[..., Any]:
    def operate(self: Any, *others: Any) -> Any:
        result = getattr(TensorVariable, name)(self, *others)
        if type(result) is TensorVariable and result.ndim <= self.ndim:
            result.__class__ = _Derived
        return result

    return operate


for _name in _ARITHMETIC.split():
    setattr(_NotANumber, f"__{_name}__", _keeping_the_advice(f"__{_name}__"))


class _Derived(_NotANumber, TensorVariable):
    pass


class ResolutionTensor(_NotANumber, TensorSharedVariable):
    """Its state is in `tag`, which PyMC's copies of a model take along."""

    @property
    def container(self) -> Any:
        if getattr(self.tag, "mismc_unset", False):
            _warn_inside_pymc(self.name)
        return self._container

    @container.setter
    def container(self, container: Any) -> None:
        self._container = container

    def set_value(self, new_value: Any, borrow: bool = False) -> None:
        super().set_value(new_value, borrow)
        self.tag.mismc_unset = False


def resolution_tensor(name: str, index: Any) -> Any:
    value = np.array(index, dtype="int64")
    # `pm.set_data` turns a tuple of ints into floats, which must be cast back.
    tensor = ResolutionTensor(
        TensorType("int64", value.shape), value, strict=False, allow_downcast=True, name=name
    )
    tensor.tag.mismc_unset = True
    return tensor


def _warn_inside_pymc(name: str) -> None:
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and not _is_replaced(frame):
        frame, depth = frame.f_back, depth + 1
    if frame is None or _WARNED in frame.f_locals or _has_other_draws(frame):
        return
    function = frame.f_code.co_name
    warnings.warn(
        f"pm.{function} runs the model at its coarsest resolution, since {name!r} was never set, "
        f"so its numbers have that solver's bias. Use pymc_mismc.{function}, or choose a "
        f"resolution with pm.set_data({{{name!r}: ...}}).",
        ResolutionWarning,
        stacklevel=depth + 1,
    )
    # One call fetches the container many times.
    frame.f_locals[_WARNED] = True


def _is_replaced(frame: FrameType) -> bool:
    module = frame.f_globals.get("__name__", "")
    return frame.f_code.co_name in _REPLACED and module.startswith("pymc.")


def _has_other_draws(frame: FrameType) -> bool:
    """Another sampler drew at the present resolution too, so PyMC's numbers go with its draws."""
    draws = frame.f_locals.get(frame.f_code.co_varnames[0])
    attributes = getattr(getattr(draws, "posterior", draws), "attrs", {})
    return attributes.get("inference_library", "pymc_mismc") != "pymc_mismc"
