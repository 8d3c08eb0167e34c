"""Quantisation of endless streams in bounded memory."""

from torchquant.streaming.quantiser import StreamingQuantiser

__all__ = ["StreamingQuantiser"]
