"""`repair`: moving draws to their target, and knowing when that has failed."""

from torchquant.repairing.api import repair

__all__ = ["repair"]
