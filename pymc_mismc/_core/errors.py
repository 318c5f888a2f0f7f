"""The exceptions and warnings of the package."""


class SolverFailure(Exception):
    """Raise this in a solver to give the current point zero likelihood."""


class ModelError(ValueError):
    """The model cannot be sampled as it is written."""


class LimitError(ValueError):
    """The run would pass one of its `Limits`."""


class CheckpointError(RuntimeError):
    """A checkpoint cannot be used: it is another run's, in use, or not writable."""


class WorkerError(RuntimeError):
    """A solver crashed or timed out, or work could not be sent to the workers."""


class ServerError(RuntimeError):
    """A UM-Bridge server refused a request or gave no usable answer."""


class MISMCWarning(UserWarning):
    """The base class of every warning of this package."""


class EvidenceWarning(MISMCWarning):
    """The evidence estimate, which divides every mean, is near zero or on its floor."""


class ConvergenceWarning(MISMCWarning):
    """The increments do not shrink fast enough as the resolution grows."""


class CollapseWarning(MISMCWarning):
    """So few particles carry the estimate that its errors cannot be trusted."""


class SearchWarning(MISMCWarning):
    """The pilot could not confirm that it found the whole posterior."""


class MissedMassWarning(MISMCWarning):
    """The run's particles do not stay put under the posterior's own Markov moves."""


class HeavyWeightWarning(MISMCWarning):
    """A few particles have such large weights that the errors may be too small."""


class GraphWarning(MISMCWarning):
    """A batched op differed from PyTensor, whose slower code runs in its place."""


class ResolutionWarning(MISMCWarning):
    """A solver runs at `coarsest` outside the samplers, since no resolution was chosen."""


class RareIndexWarning(MISMCWarning):
    """One rarely drawn index dominates an estimate."""


class HeavyTailWarning(MISMCWarning):
    """A quantity's mean or variance may not exist, or it is not finite somewhere."""


class SolverFailureWarning(MISMCWarning):
    """Some points had zero likelihood."""


class BiasWarning(MISMCWarning):
    """The indices beyond the limits may matter more than the standard error."""


class ToleranceWarning(MISMCWarning):
    """The run ended without reaching its tolerance, or overran its time."""


class UnfinishedWarning(MISMCWarning):
    """The answer of `peek` rests on the emulator alone, or lacks corrections that are planned."""


class IndexSetWarning(MISMCWarning):
    """The index set cannot reach the canonical complexity at these rates."""


class CostRateWarning(MISMCWarning):
    """The solver's timed cost grows at another rate than `cost_rate` says."""


class PrecisionWarning(MISMCWarning):
    """Single-precision rounding is as large as the differences between resolutions."""


class ParallelWarning(MISMCWarning):
    """The run stays on one core although more would pay."""


def failure_everywhere(first: object, last: object, point: str) -> ModelError:
    return ModelError(
        "The likelihood is zero everywhere: the solver failed, or gave NaN or -inf, at every "
        f"point tried from index {first} to index {last}, such as {point}. Check the solver at "
        "that point, narrow the prior, or raise `coarsest`."
    )
