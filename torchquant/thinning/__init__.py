"""One call that summarises a posterior."""

from torchquant.thinning.api import thin

__all__ = ["thin"]
