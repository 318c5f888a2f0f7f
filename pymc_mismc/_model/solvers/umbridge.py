"""A solver behind a UM-Bridge server, as an op."""

import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any, Literal

import numpy as np

from pymc_mismc._archive.archive import Archive
from pymc_mismc._core.errors import ModelError, ServerError
from pymc_mismc._core.extras import require
from pymc_mismc._model.solvers.ops import ResolutionOp, checked_emulate
from pymc_mismc._model.solvers.signature import parse_signature
from pymc_mismc._model.solvers.umbridge_http import NotFinite, Server

_FIRST_PAUSE = 0.5


def umbridge_op(
    url: str,
    name: str,
    config: Callable[[Any], Mapping[str, Any]],
    *,
    signature: str = "(d)->(n)",
    max_requests: int = 4,
    timeout: float = 600.0,
    retries: int = 6,
    nonfinite: Literal["error", "failure"] = "error",
    emulate: bool | Literal["auto"] = "auto",
    archive: Archive | str | os.PathLike[str] | None = None,
) -> ResolutionOp:
    """Wrap a model on a UM-Bridge server. Needs the extra ``umbridge``.

    The op has derivatives if the server supports Gradient or ApplyJacobian. A fault of the
    network or the server is retried and then raised as `ServerError`; it never counts as zero
    likelihood.

    Parameters
    ----------
    url : str
        Such as ``"http://localhost:4242"``.
    name : str
        The model's name on the server.
    config : callable
        Turns an index into the request's `config`: ``lambda index: {"level": index}``.
    signature : str, default "(d)->(n)"
        One entry for each of the model's input and output vectors; ``()`` stands for a vector
        of one number. The sizes are asked of the server for each config.
    max_requests : int, default 4
        The most requests under way at once from one process.
    timeout : float, default 600
        The seconds that one answer should take. An overdue request is never sent again while its
        connection is open, since the server may be at work on it. It gets `retries` further
        spans of `timeout` instead, 70 minutes in all by default, and then the run stops.
    retries : int, default 6
        Further attempts after a fault. The pauses between them double from half a second, and by
        default add up to about half a minute.
    nonfinite : {"error", "failure"}, default "error"
        Whether NaN, an infinity or ``null`` in an output is a fault, or is the solver's way
        to give the point zero likelihood. That includes an error in which a load balancer says
        that it could not pass on such a value.
    emulate : bool or "auto", default "auto"
        Whether a fitted stand-in may take over most calls, as in `resolution_op`. ``"auto"``
        means yes.
    archive : Archive or path, optional
        A file that keeps the solves for later runs, as in `resolution_op`.

    Returns
    -------
    ResolutionOp
    """
    require("requests", "umbridge")
    checked_emulate(emulate)
    if not callable(config):
        raise TypeError("`config` must be a function of the index: lambda index: {'level': index}.")
    if max_requests < 1 or timeout <= 0 or retries < 0 or nonfinite not in ("error", "failure"):
        raise ValueError(
            "`max_requests` and `timeout` must be positive, `retries` at least 0, and "
            "`nonfinite` 'error' or 'failure'."
        )
    if not url.startswith(("http://", "https://")):
        raise ValueError(f"`url` must begin with http:// or https://, unlike {url!r}.")
    server = Server(url.rstrip("/"), max_requests, timeout, retries, _FIRST_PAUSE)
    info = server.ask("Info", None, lambda r: (float(r["protocolVersion"]), list(r["models"])))
    if info[0] != 1.0:
        raise ServerError(f"{url} speaks version {info[0]} of UM-Bridge, and this client 1.0.")
    if name not in info[1]:
        raise ServerError(f"{url} has no model {name!r}. Use one of {info[1]}.")
    support = server.ask("ModelInfo", {"name": name}, lambda reply: dict(reply["support"]))
    if not support.get("Evaluate"):
        raise ServerError(f"The model {name!r} at {url} does not support Evaluate.")
    remote = _RemoteModel(server, name, config, signature, nonfinite == "failure")
    has_gradient = bool(support.get("Gradient"))
    op = ResolutionOp(
        remote,
        signature=signature,
        vjp=remote.vjp if has_gradient else None,
        jacobian=partial(remote.jacobian, max_requests) if support.get("ApplyJacobian") else None,
        emulate=emulate,
        archive=archive,
    )
    op._threads, op._by_columns = max_requests, True
    return op


class _RemoteModel:
    def __init__(
        self, server: Server, name: str, config: Callable[..., Any], signature: str, may_fail: bool
    ) -> None:
        self.__name__, self._server, self._config = name, server, config
        self._signature, self._may_fail = parse_signature(signature), may_fail
        self._sizes: dict[Any, tuple[list[int], list[int]]] = {}

    def __call__(self, index: Any, *arrays: np.ndarray) -> Any:
        body, (_, sizes) = self._request(index, arrays), self._sizes[index]

        def read(reply: Any) -> list[np.ndarray]:
            return [self._vector(v, n) for v, n in zip(reply["output"], sizes, strict=True)]

        vectors = self._server.ask("Evaluate", body, read, self._may_fail)
        outputs = [
            vector[0] if not core and len(vector) == 1 else vector
            for vector, core in zip(vectors, self._signature.outputs, strict=True)
        ]
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    def vjp(self, index: Any, *arguments: np.ndarray) -> Any:
        count = len(self._signature.inputs)
        body, gradients = self._request(index, arguments[:count]), []
        for number, array in enumerate(arguments[:count]):
            gradient = np.zeros(np.size(array))
            for output, cotangent in enumerate(arguments[count:]):
                extra = {"inWrt": number, "outWrt": output, "sens": np.ravel(cotangent)}
                gradient += self._derivative("Gradient", body | extra, len(gradient))
            gradients.append(gradient.reshape(np.shape(array)))
        return tuple(gradients) if count > 1 else gradients[0]

    def jacobian(self, max_requests: int, index: Any, *arrays: np.ndarray) -> Any:
        body, (_, sizes) = self._request(index, arrays), self._sizes[index]

        def block(output: int, number: int) -> np.ndarray:
            """A request for each column, side by side."""
            rows, columns = sizes[output], np.size(arrays[number])
            which, context = body | {"outWrt": output, "inWrt": number}, copy_context()

            def column(step: np.ndarray) -> np.ndarray:
                request = which | {"vec": step}
                return context.copy().run(self._derivative, "ApplyJacobian", request, rows)

            with ThreadPoolExecutor(max_requests) as pool:
                matrix = np.array(list(pool.map(column, np.eye(columns)))).T
            scalar = not self._signature.outputs[output] and rows == 1
            return matrix.reshape((() if scalar else (rows,)) + np.shape(arrays[number]))

        return tuple(tuple(block(o, n) for n in range(len(arrays))) for o in range(len(sizes)))

    def _derivative(self, endpoint: str, body: dict[str, Any], size: int) -> np.ndarray:
        def read(reply: Any) -> np.ndarray:
            return self._vector(reply["output"], size)

        return self._server.ask(endpoint, body, read, self._may_fail)

    def _request(self, index: Any, arrays: Sequence[np.ndarray]) -> dict[str, Any]:
        body = {"name": self.__name__, "config": dict(self._config(index))}
        if index not in self._sizes:
            self._sizes[index] = (
                self._server.ask("InputSizes", body, lambda reply: list(reply["inputSizes"])),
                self._server.ask("OutputSizes", body, lambda reply: list(reply["outputSizes"])),
            )
        inputs, outputs = self._sizes[index]
        sizes = [np.size(array) for array in arrays]
        if sizes != inputs or len(outputs) != len(self._signature.outputs):
            raise ModelError(
                f"With the config {body['config']}, {self.__name__!r} at {self._server.url} takes "
                f"vectors of sizes {inputs} and returns {outputs}, but it got {sizes} and the "
                f"signature is {self._signature.text}. Make the model and the signature match."
            )
        return body | {"input": [np.ravel(array).astype(float) for array in arrays]}

    def _vector(self, values: Any, size: int) -> np.ndarray:
        vector = np.array(values, float)  # null becomes NaN
        if vector.shape != (size,) or any(isinstance(value, bool) for value in values):
            raise ValueError(f"the output {values!r:.200} is not a vector of {size} numbers")
        if not np.isfinite(vector).all():
            raise NotFinite(f"the output {values!r:.200} is not finite")
        return vector
