"""Solvers of min ½vᵀKv + cᵀv subject to 1ᵀv = s, over non-negative integers or binaries."""

from torchquant.solvers.base import Solution, Solver
from torchquant.solvers.branch_and_bound import BranchAndBound
from torchquant.solvers.gurobi import Gurobi
from torchquant.solvers.local_search import LocalSearch
from torchquant.solvers.semidefinite import SemidefiniteRelaxation

__all__ = ["BranchAndBound", "Gurobi", "LocalSearch", "SemidefiniteRelaxation", "Solution", "Solver"]
