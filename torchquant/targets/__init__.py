"""What is being approximated: ∫k(x, ·)dμ and ∬k dμ dμ."""

from torchquant.targets import gaussian as gaussian  # each of these registers its closed forms
from torchquant.targets import marginals as marginals
from torchquant.targets import products as products
from torchquant.targets.empirical import Empirical
from torchquant.targets.registry import closed_form, register_kernel_mean

__all__ = ["Empirical", "closed_form", "register_kernel_mean"]
