"""The object that runs a strategy, with its advice on speed and its input from several ranks."""

from torchquant.quantiser.quantiser import Quantiser

__all__ = ["Quantiser"]
