"""Randomized multi-index sequential Monte Carlo for PyMC."""

from pymc_mismc._api.identifiability import identifiability
from pymc_mismc._api.peek import peek
from pymc_mismc._api.predictive import compute_log_likelihood, sample_posterior_predictive
from pymc_mismc._api.rates import estimate_rates
from pymc_mismc._api.report import report
from pymc_mismc._api.samplers import sample_mismc, sample_rmismc
from pymc_mismc._archive.archive import Archive
from pymc_mismc._core.errors import (
    BiasWarning,
    CheckpointError,
    CollapseWarning,
    ConvergenceWarning,
    CostRateWarning,
    EvidenceWarning,
    GraphWarning,
    HeavyTailWarning,
    HeavyWeightWarning,
    IndexSetWarning,
    LimitError,
    MISMCWarning,
    MissedMassWarning,
    ModelError,
    ParallelWarning,
    PrecisionWarning,
    RareIndexWarning,
    ResolutionWarning,
    SearchWarning,
    ServerError,
    SolverFailure,
    SolverFailureWarning,
    ToleranceWarning,
    UnfinishedWarning,
    WorkerError,
)
from pymc_mismc._core.index_sets import IndexSet, TensorProduct, TotalDegree
from pymc_mismc._core.limits import Limits
from pymc_mismc._core.version import __version__
from pymc_mismc._model.families.members import ModelFamily
from pymc_mismc._model.resolutions.brownian import brownian_increments
from pymc_mismc._model.resolutions.fields import MaternSpectrum, ProductSpectrum, SpectralField
from pymc_mismc._model.resolutions.resolution import Resolution
from pymc_mismc._model.solvers.ops import ResolutionOp, resolution_op
from pymc_mismc._model.solvers.umbridge import umbridge_op
from pymc_mismc._planning.plan import Plan
from pymc_mismc._results.complexity import Complexity, complexity_study
from pymc_mismc._results.peaks import best_fit, peaks
from pymc_mismc._results.plots import plot_complexity, plot_increments, plot_rates
from pymc_mismc._results.rates import Rates
from pymc_mismc._results.reading import expectation, quantile, summary, unnormalized_integral
from pymc_mismc._smc.density import Kernel, MoveInfo, TemperedDensity
from pymc_mismc._smc.kernels import CrankNicolson, Independence, RandomWalk
from pymc_mismc._smc.particles import Particles

__all__ = [
    "Archive",
    "BiasWarning",
    "CheckpointError",
    "CollapseWarning",
    "Complexity",
    "ConvergenceWarning",
    "CostRateWarning",
    "CrankNicolson",
    "EvidenceWarning",
    "GraphWarning",
    "HeavyTailWarning",
    "HeavyWeightWarning",
    "Independence",
    "IndexSet",
    "IndexSetWarning",
    "Kernel",
    "LimitError",
    "Limits",
    "MISMCWarning",
    "MaternSpectrum",
    "MissedMassWarning",
    "ModelError",
    "ModelFamily",
    "MoveInfo",
    "ParallelWarning",
    "Particles",
    "Plan",
    "PrecisionWarning",
    "ProductSpectrum",
    "RandomWalk",
    "RareIndexWarning",
    "Rates",
    "Resolution",
    "ResolutionOp",
    "ResolutionWarning",
    "SearchWarning",
    "ServerError",
    "SolverFailure",
    "SolverFailureWarning",
    "SpectralField",
    "TemperedDensity",
    "TensorProduct",
    "ToleranceWarning",
    "TotalDegree",
    "UnfinishedWarning",
    "WorkerError",
    "__version__",
    "best_fit",
    "brownian_increments",
    "complexity_study",
    "compute_log_likelihood",
    "estimate_rates",
    "expectation",
    "identifiability",
    "peaks",
    "peek",
    "plot_complexity",
    "plot_increments",
    "plot_rates",
    "quantile",
    "report",
    "resolution_op",
    "sample_mismc",
    "sample_posterior_predictive",
    "sample_rmismc",
    "summary",
    "umbridge_op",
    "unnormalized_integral",
]
