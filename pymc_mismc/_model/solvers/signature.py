"""Signatures in NumPy's gufunc notation, such as ``(d),()->(n),()``."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from pymc_mismc._core.layout import Shape

Core = tuple[str, ...]

_CORE = r"\((?:\w+(?:,\w+)*,?)?\)"
_SIGNATURE = re.compile(rf"((?:{_CORE}(?:,{_CORE})*)?)->({_CORE}(?:,{_CORE})*)")


@dataclass(frozen=True)
class Signature:
    text: str
    inputs: tuple[Core, ...]
    outputs: tuple[Core, ...]

    def mismatch(self, inputs: Sequence[Shape], outputs: Sequence[Shape]) -> str | None:
        """Say which shape, if any, breaks the signature."""
        sizes: dict[str, int] = {}
        for kind, cores, shapes in [
            ("input", self.inputs, inputs),
            ("output", self.outputs, outputs),
        ]:
            for number, (core, shape) in enumerate(zip(cores, shapes, strict=True)):
                wanted = [int(name) if name.isdigit() else sizes.get(name, name) for name in core]
                if len(wanted) != len(shape) or any(
                    isinstance(w, int) and w != n for w, n in zip(wanted, shape, strict=True)
                ):
                    expected = str(tuple(wanted)).replace("'", "")
                    return f"{kind} {number} has shape {shape} where {self.text} needs {expected}"
                sizes.update(zip(core, shape, strict=True))
        return None

    def of_vjp(self) -> "Signature":
        return _joined(self.inputs + self.outputs, self.inputs)

    def of_jacobian(self) -> "Signature":
        """A block for each output and input, output-major."""
        return _joined(self.inputs, tuple(o + i for o in self.outputs for i in self.inputs))


def _joined(inputs: tuple[Core, ...], outputs: tuple[Core, ...]) -> Signature:
    sides = (",".join(f"({','.join(core)})" for core in side) for side in (inputs, outputs))
    return Signature("->".join(sides), inputs, outputs)


def parse_signature(text: str) -> Signature:
    match = _SIGNATURE.fullmatch(text.replace(" ", "")) if isinstance(text, str) else None
    if match is None:
        raise ValueError(
            f"Cannot read the signature {text!r}. Write it like '(d)->(n)' or '(d),()->(),(n)', "
            "with one pair of brackets per array and none for the index."
        )
    inputs, outputs = (
        tuple(tuple(re.findall(r"\w+", core)) for core in re.findall(_CORE, side))
        for side in match.groups()
    )
    return Signature(match.group(), inputs, outputs)
