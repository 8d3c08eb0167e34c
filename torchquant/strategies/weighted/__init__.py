"""Strategies that choose unequal weights along with their points."""

from torchquant.strategies.weighted.pivoted_cholesky import PivotedCholesky
from torchquant.strategies.weighted.recombination import Recombination

__all__ = ["PivotedCholesky", "Recombination"]
