"""The paper's algorithms."""

from torchquant.strategies.base import Strategy
from torchquant.strategies.greedy import Greedy
from torchquant.strategies.herding import Herding
from torchquant.strategies.kernel_thinning import KernelThinning
from torchquant.strategies.mini_batch import MiniBatch
from torchquant.strategies.non_myopic import NonMyopic, Simultaneous
from torchquant.strategies.regularised import Regularised

__all__ = ["Greedy", "Herding", "KernelThinning", "MiniBatch", "NonMyopic", "Regularised", "Simultaneous", "Strategy"]
