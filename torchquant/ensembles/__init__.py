"""A few networks that predict like many."""

from torchquant.ensembles.callback import EnsembleCallback
from torchquant.ensembles.compress import compress_ensemble
from torchquant.ensembles.ensemble import Ensemble

__all__ = ["Ensemble", "EnsembleCallback", "compress_ensemble"]
