"""The result of quantisation."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from torchquant.kernels import Kernel


@dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The m chosen points.

    Attributes:
        indices: `[m]` int64 indices into the flattened input, in order of choice.
        points: those candidates, in the input's dtype and structure.
        weights: `[m]` weights that sum to one.
        history: `[m]` values, the discrepancy after each point.
        optimal: whether every block was proved optimal, given the blocks before it.
        kernel: the kernel that was used, with every `"median"` resolved.

    >>> tq.Quantiser(tq.EnergyKernel())([0.0, 1.0, 5.0], 2)
    Selection(2 points, 2 distinct, discrepancy=0.6667, optimal=True)
    """

    indices: Tensor
    points: Any
    weights: Tensor
    history: Tensor
    optimal: bool
    kernel: Kernel

    @property
    def discrepancy(self) -> float:
        """The MMD or KSD of all the points (not its square)."""
        return float(self.history[-1])

    def __len__(self) -> int:
        return len(self.indices)

    def __repr__(self) -> str:
        return (
            f"Selection({len(self)} points, {len(self.indices.unique())} distinct, "
            f"discrepancy={self.discrepancy:.4g}, optimal={self.optimal})"
        )
