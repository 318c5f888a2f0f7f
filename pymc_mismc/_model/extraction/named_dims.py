"""Passes between plain tensors and those of `pymc.dims`, whose axes have names."""

from typing import Any

import pytensor.tensor as pt


def with_dims_of(like: Any, tensor: Any) -> Any:
    if not hasattr(like.type, "dims"):
        return tensor
    # Importing it warns that it is experimental, so only models that use it do.
    from pytensor.xtensor import as_xtensor

    return as_xtensor(tensor, dims=like.type.dims)


def without_dims(graph: Any, like: Any = None) -> Any:
    """The axes come in the order of `like`, if that is given."""
    if not hasattr(graph.type, "dims"):
        return pt.as_tensor(graph)
    return (graph if like is None else graph.transpose(*like.type.dims)).values
