"""The paper's algorithms."""

from torchquant.strategies.base import Strategy
from torchquant.strategies.greedy import Greedy
from torchquant.strategies.mini_batch import MiniBatch
from torchquant.strategies.non_myopic import NonMyopic, Simultaneous

__all__ = ["Greedy", "MiniBatch", "NonMyopic", "Simultaneous", "Strategy"]
