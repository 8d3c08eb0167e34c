"""The paper's algorithms."""

from torchquant.strategies.base import Strategy
from torchquant.strategies.greedy import Greedy

__all__ = ["Greedy", "Strategy"]
