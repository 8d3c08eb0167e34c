"""What similarity means."""

from torchquant.kernels.base import Kernel
from torchquant.kernels.linear import LinearKernel
from torchquant.kernels.radial import EnergyKernel, GaussianKernel, IMQKernel, MaternKernel, RadialKernel
from torchquant.kernels.stein.gradient_free import GradientFreeSteinKernel
from torchquant.kernels.stein.kernel import SteinKernel

__all__ = [
    "EnergyKernel",
    "GaussianKernel",
    "GradientFreeSteinKernel",
    "IMQKernel",
    "Kernel",
    "LinearKernel",
    "MaternKernel",
    "RadialKernel",
    "SteinKernel",
]
