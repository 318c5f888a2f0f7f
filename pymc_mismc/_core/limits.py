"""The limits that bound a run before it starts."""

from dataclasses import dataclass, fields

# A coordinate is held about this many times over: proposals, corners, work arrays.
_BYTES_PER_COORDINATE = 8 * 12


@dataclass(frozen=True)
class Limits:
    """Bounds on the indices that a run may draw, and on its size.

    The cost of a random index has a heavy tail, so indices past these limits are ruled
    out beforehand. The result reports the bias that this may leave.

    Parameters
    ----------
    work : float, default 2**16
        The most that one solve may cost, in solves at the start index, by `cost_rate`.
    memory : float, default 2**30
        The bytes that the smallest batch of particles may take at one index. The memory
        that a solver uses inside is unknown to the sampler; bound it through `work`.
    levels : int, default 40
        How far above `coarsest` an index may lie in any direction.
    particles : float, default 1e9
        The most particles in one run.
    """

    work: float = 2.0**16
    memory: float = 2.0**30
    levels: int = 40
    particles: float = 1e9

    def __post_init__(self) -> None:
        for field in fields(self):
            if not getattr(self, field.name) >= 1:
                raise ValueError(f"Limits.{field.name} must be at least 1.")


def particles_that_fit(limits: Limits, dimension: int) -> int:
    return int(min(limits.memory / (_BYTES_PER_COORDINATE * dimension), 2**62))
