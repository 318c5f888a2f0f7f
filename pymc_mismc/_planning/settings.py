"""What the user asks of a run, checked before any solve."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_mismc._core.errors import LimitError, ModelError
from pymc_mismc._core.index_sets import IndexSet
from pymc_mismc._core.lattice import Index, Lattice
from pymc_mismc._core.limits import Limits
from pymc_mismc._core.target import Quantity, quantity_columns
from pymc_mismc._smc.density import Kernel

# A default run aims at this share of every posterior sd.
DEFAULT_RELATIVE_ERROR = 0.02
# And at this error of log Z.
_DEFAULT_LOG_Z_ERROR = 0.05
# With a per-particle solver, it settles for errors so many times larger,
SETTLED = 2.5
# once it has made this many calls.
SETTLING_CALLS = 5000
# And it ends at this much work, or this many calls.
DEFAULT_LIMITS = 1e6, 1e5


def check_count(value: Any, argument: str) -> None:
    whole = isinstance(value, numbers.Real) and math.isfinite(value) and value == int(value)  # type: ignore[call-overload]
    if isinstance(value, bool) or not whole or value < 1:
        raise ValueError(f"`{argument}` must be a positive whole number, not {value!r}.")


def check_positive(value: Any, argument: str) -> None:
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not real or not 0 < value < math.inf:
        raise ValueError(f"`{argument}` must be a positive number, not {value!r}.")


def check_choice(value: Any, argument: str, choices: Sequence[str]) -> None:
    if value not in choices:
        raise ValueError(f"`{argument}` must be one of {list(choices)}, not {value!r}.")


@dataclass(frozen=True)
class Goal:
    """How large the run should be."""

    particles: int | None = None
    tolerance: float | Mapping[str, float] | None = None
    max_seconds: float | None = None
    max_work: float | None = None

    def __post_init__(self) -> None:
        if self.particles is not None:
            check_count(self.particles, "particles")
            if self.tolerance is not None:
                raise ValueError("Give `particles` or `tolerance`, not both: each sizes the run.")
        amounts = {name: value for name, value in vars(self).items() if value is not None}
        if isinstance(self.tolerance, Mapping):
            if not amounts.pop("tolerance"):
                raise ValueError("`tolerance` is empty. Name a variable, or leave it out.")
            amounts |= {f"tolerance[{name!r}]": value for name, value in self.tolerance.items()}
        for argument, value in amounts.items():
            check_positive(value, argument)

    @property
    def has_budget(self) -> bool:
        return self.max_seconds is not None or self.max_work is not None

    @property
    def has_accuracy(self) -> bool:
        """Whether an error ends the run: the user's tolerance, or else the default one."""
        return self.tolerance is not None or self == Goal()


def wanted_errors(goal: Goal, quantities: Sequence[Quantity], scales: Any = None) -> np.ndarray:
    """The error allowed for log Z and for each entry of the quantities; inf for no demand."""
    scales = np.ones(1 + sum(own.size for own in quantities)) if scales is None else scales
    wanted = np.full(len(scales), np.inf)
    wanted[0] = _DEFAULT_LOG_Z_ERROR if goal.tolerance is None else np.inf
    unknown = dict(goal.tolerance) if isinstance(goal.tolerance, Mapping) else {}
    for quantity, columns in quantity_columns(quantities).items():
        if not quantity.estimated:
            continue
        if goal.tolerance is None:
            wanted[1:][columns] = DEFAULT_RELATIVE_ERROR * scales[1:][columns]
        elif isinstance(goal.tolerance, Mapping):
            wanted[1:][columns] = unknown.pop(quantity.name, np.inf)
        else:
            wanted[1:][columns] = goal.tolerance
    wanted[0] = unknown.pop("log_z", wanted[0])
    if not unknown and np.isinf(wanted).all():
        # With no mean to estimate, a plain tolerance can only be meant for the evidence.
        wanted[0] = goal.tolerance
    if unknown:
        names = [quantity.name for quantity in quantities if quantity.estimated]
        raise ValueError(f"`tolerance` names {list(unknown)}; it can name 'log_z' and {names}.")
    return wanted


@dataclass(frozen=True)
class Tuning:
    """What the user fixed of the things that the pilot would choose."""

    start: Index | None = None
    min_particles: int | None = None
    temperatures: tuple[float, ...] | None = None
    kernels: tuple[Kernel, ...] | None = None
    moves: int | None = None
    path: str = "auto"
    batch_size: int = 32

    def __post_init__(self) -> None:
        check_choice(self.path, "path", ["auto", "prior", "fitted"])
        for argument in ("min_particles", "moves", "batch_size"):
            if getattr(self, argument) is not None:
                check_count(getattr(self, argument), argument)
        sound = [isinstance(k, Kernel) and not isinstance(k, type) for k in self.kernels or [None]]
        if self.kernels is not None and not all(sound):
            raise TypeError(
                "`kernel` must be an object with a method step(rng, particles, density), such as "
                f"RandomWalk(), or a list of them, not {self.kernels!r}."
            )

    @property
    def by_hand(self) -> bool:
        return (self.temperatures, self.kernels, self.moves) != (None, None, None)

    @property
    def from_prior(self) -> bool:
        """The paper's τ and kernel belong to the paper's path."""
        return self.path == "prior" or (self.path == "auto" and self.by_hand)


def as_temperatures(values: Any) -> tuple[float, ...]:
    """The temperatures after the first, which is 0 and may be left out."""
    array = np.asarray(values, float)
    rising = array[1:] if array.ndim == 1 and len(array) and array[0] == 0 else array
    ends = rising.ndim == 1 and len(rising) and np.isclose(rising[-1], 1, 0, 1e-9)
    if not ends or not np.all(np.diff(rising, prepend=0) > 0):
        raise ValueError(f"`temperatures` must rise from 0 and end at 1, unlike {values!r}.")
    return (*rising[:-1].tolist(), 1.0)


@dataclass(frozen=True)
class Scheme:
    """How particles are shared among the indices. `sample_mismc` has the allocation "fixed"."""

    allocation: str = "stratified"
    index_probabilities: str = "pilot"
    index_set: IndexSet | None = None
    limits: Limits = field(default_factory=Limits)

    def __post_init__(self) -> None:
        check_choice(self.index_probabilities, "index_probabilities", ["pilot", "rates"])
        if self.index_set is not None and not isinstance(self.index_set, IndexSet):
            raise TypeError(
                f"`index_set` must be a TensorProduct or a TotalDegree, not {self.index_set!r}."
            )
        if not isinstance(self.limits, Limits):
            raise TypeError(f"`limits` must be a Limits, not {self.limits!r}.")

    @property
    def randomized(self) -> bool:
        return self.allocation != "fixed"

    @property
    def grows_set(self) -> bool:
        return not self.randomized and self.index_set is None

    def check_size(self, particles: float) -> None:
        if particles > (most := self.limits.particles):
            raise LimitError(
                f"The run needs {particles:.2g} particles, and the limit is {most:.2g}. "
                "Ask for less accuracy, give `max_seconds`, or raise Limits(particles=...)."
            )


def check_request(lattice: Lattice, tuning: Tuning, scheme: Scheme, goal: Goal) -> None:
    if not lattice.allows(start := tuning.start or lattice.coarsest):
        upper = f" and `finest` {lattice.label(lattice.finest)}" if lattice.finest else ""
        raise ValueError(
            f"`start_index` {lattice.label(start)} lies outside what `coarsest` "
            f"{lattice.label(lattice.coarsest)}{upper} allow."
        )
    if scheme.index_set is not None and not scheme.index_set.contains(start, start):
        raise ValueError(
            f"{scheme.index_set} does not hold the start index {lattice.label(start)}. "
            "Enlarge the set, or lower `start_index`."
        )
    scheme.check_size(goal.particles or 0)
    if (goal.particles or math.inf) < (tuning.min_particles or 1):
        raise ValueError("`particles` is below `min_particles`. Raise the one or lower the other.")
    rates = lattice.variance_rate
    unbounded = scheme.randomized and lattice.finest is None
    if unbounded and rates and any(b <= g for b, g in zip(rates, lattice.cost_rate, strict=True)):
        raise ModelError(slow_variance_message(rates, lattice))


def slow_variance_message(rates: Sequence[float], lattice: Lattice) -> str:
    return (
        f"The variance_rate {np.round(rates, 2).tolist()} is not above the cost_rate "
        f"{list(lattice.cost_rate)}, so no distribution of indices has both a finite variance "
        "and a finite cost. Set `finest` on the Resolution, or use `sample_mismc`."
    )
