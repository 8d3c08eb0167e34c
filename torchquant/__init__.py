"""Replace a distribution, or a million samples of it, with the few points that represent it best."""

from torchquant.candidates import Candidates
from torchquant.discrepancy import ksd, mmd
from torchquant.kernels import EnergyKernel, GaussianKernel, IMQKernel, Kernel, LinearKernel, MaternKernel, SteinKernel
from torchquant.quantiser import Quantiser
from torchquant.selection import Selection
from torchquant.strategies import Greedy
from torchquant.targets import Empirical, register_kernel_mean

__version__ = "0.1.0"

__all__ = [
    "Candidates",
    "Empirical",
    "EnergyKernel",
    "GaussianKernel",
    "Greedy",
    "IMQKernel",
    "Kernel",
    "LinearKernel",
    "MaternKernel",
    "Quantiser",
    "Selection",
    "SteinKernel",
    "ksd",
    "mmd",
    "register_kernel_mean",
]
