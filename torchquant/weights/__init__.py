"""Real weights on given points."""

from torchquant.weights.optimal import cubature, optimal_weights

__all__ = ["cubature", "optimal_weights"]
