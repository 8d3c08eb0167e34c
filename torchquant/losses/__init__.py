"""The squared MMD as a module. `sets` checks and cleans its input, and `gathering` joins the sets of several ranks."""

from torchquant.losses.module import MMDLoss

__all__ = ["MMDLoss"]
