"""Replace a distribution, or a million samples of it, with the few points that represent it best."""

from torchquant import _moved, adapters, plotting
from torchquant._support.notices import (
    AccuracyWarning,
    ConvergenceWarning,
    CorrectionWarning,
    InputWarning,
    PerformanceWarning,
    TorchquantWarning,
)
from torchquant.candidates import Candidates
from torchquant.discrepancy import ksd, mmd
from torchquant.ensembles import Ensemble, EnsembleCallback, compress_ensemble
from torchquant.kernels import (
    EnergyKernel,
    GaussianKernel,
    GradientFreeSteinKernel,
    IMQKernel,
    Kernel,
    LinearKernel,
    MaternKernel,
    RadialKernel,
    SteinKernel,
)
from torchquant.losses import MMDLoss
from torchquant.quantiser import Quantiser
from torchquant.repairing import repair
from torchquant.selection import Selection
from torchquant.significance import Significance, ksd_test, mmd_test
from torchquant.solvers import BranchAndBound, Gurobi, LocalSearch, SemidefiniteRelaxation, Solution, Solver
from torchquant.strategies import Greedy, Herding, KernelThinning, MiniBatch, NonMyopic, Regularised, Simultaneous
from torchquant.strategies.weighted import PivotedCholesky, Recombination
from torchquant.streaming import StreamingQuantiser
from torchquant.targets import Empirical, register_kernel_mean
from torchquant.thinning import thin
from torchquant.weights import cubature, optimal_weights

__version__ = "0.1.0"

_moved.forward_moved_names()

__all__ = [
    "AccuracyWarning",
    "BranchAndBound",
    "Candidates",
    "ConvergenceWarning",
    "CorrectionWarning",
    "Empirical",
    "EnergyKernel",
    "Ensemble",
    "EnsembleCallback",
    "GaussianKernel",
    "GradientFreeSteinKernel",
    "Greedy",
    "Gurobi",
    "Herding",
    "IMQKernel",
    "InputWarning",
    "Kernel",
    "KernelThinning",
    "LinearKernel",
    "LocalSearch",
    "MMDLoss",
    "MaternKernel",
    "MiniBatch",
    "NonMyopic",
    "PerformanceWarning",
    "PivotedCholesky",
    "Quantiser",
    "RadialKernel",
    "Recombination",
    "Regularised",
    "Selection",
    "SemidefiniteRelaxation",
    "Significance",
    "Simultaneous",
    "Solution",
    "Solver",
    "SteinKernel",
    "StreamingQuantiser",
    "TorchquantWarning",
    "adapters",
    "compress_ensemble",
    "cubature",
    "ksd",
    "ksd_test",
    "mmd",
    "mmd_test",
    "optimal_weights",
    "plotting",
    "register_kernel_mean",
    "repair",
    "thin",
]
