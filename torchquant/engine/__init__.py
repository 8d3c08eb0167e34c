"""Kernel sums and argmins."""

from torchquant.engine.objective import Objective
from torchquant.engine.pool import Pool
from torchquant.engine.problem import Problem

__all__ = ["Objective", "Pool", "Problem"]
