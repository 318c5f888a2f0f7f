"""Randomized multi-index sequential Monte Carlo for PyMC."""

from pymc_mismc._api.samplers import sample_mismc, sample_rmismc
from pymc_mismc._core.errors import (
    BiasWarning,
    CheckpointError,
    CollapseWarning,
    ConvergenceWarning,
    CostRateWarning,
    EvidenceWarning,
    HeavyTailWarning,
    IndexSetWarning,
    LimitError,
    MISMCWarning,
    ModelError,
    ParallelWarning,
    PrecisionWarning,
    RareIndexWarning,
    ServerError,
    SolverFailure,
    SolverFailureWarning,
    ToleranceWarning,
    WorkerError,
)
from pymc_mismc._core.index_sets import IndexSet, TensorProduct, TotalDegree
from pymc_mismc._core.limits import Limits
from pymc_mismc._core.version import __version__
from pymc_mismc._model.fields import MaternSpectrum, ProductSpectrum, SpectralField
from pymc_mismc._model.ops import ResolutionOp, resolution_op
from pymc_mismc._model.resolution import Resolution
from pymc_mismc._planning.plan import Plan
from pymc_mismc._results.reading import expectation, summary, unnormalized_integral
from pymc_mismc._smc.density import Kernel, MoveInfo, TemperedDensity
from pymc_mismc._smc.gaussian_kernels import CrankNicolson
from pymc_mismc._smc.kernels import Independence, RandomWalk
from pymc_mismc._smc.particles import Particles
