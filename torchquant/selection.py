"""The result of quantisation."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchquant.kernels import Kernel
from torchquant.targets.empirical import Target


class Selection:
    """The m chosen points.

    Attributes:
        indices: `[m]` int64 indices into the flattened input, in order of choice, or heaviest first if weights differ.
        points: those candidates, in the input's dtype and structure.
        weights: `[m]` non-negative weights that sum to one. `Recombination` and `PivotedCholesky` make them unequal.
        optimal: whether every block was proved optimal, given the blocks before it.
        kernel: the kernel that was used, with every `"median"` resolved.
        target: what the points approximate, with `None` as in `Quantiser`. From `thin` it is the weighted draws.
        report: from `thin`, what it did and what the points are worth; otherwise `None`.

    >>> tq.Quantiser(tq.EnergyKernel())([0.0, 1.0, 5.0], 2)
    Selection(2 points, 2 distinct, discrepancy=0.6667, optimal=True)
    """

    report: Any = None

    def __init__(
        self,
        indices: Tensor,
        points: Any,
        weights: Tensor,
        history: Tensor | Callable[[], Tensor],
        optimal: bool,
        kernel: Kernel,
        target: Target = None,
    ) -> None:
        self.indices = indices
        self.points = points
        self.weights = weights
        self._history = history
        self.optimal = optimal
        self.kernel = kernel
        self.target = target

    @property
    def history(self) -> Tensor:
        """`[m]` values, the discrepancy of the first one, two, … points, with their weights scaled to sum to one.

        Against N target points this takes N² kernel values. If N is large and the strategy did not need them, they are
        computed when first asked for, so leave the target's points unchanged until then.
        """
        if not isinstance(self._history, Tensor):
            self._history = self._history()
        return self._history

    @property
    def discrepancy(self) -> float:
        """The MMD or KSD of all the points, with their weights (not its square)."""
        return float(self.history[-1])

    def __len__(self) -> int:
        return len(self.indices)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_history": self.history}

    def __repr__(self) -> str:
        if self.report is not None:
            return f"Selection({len(self)} points, {self.report:line})"
        discrepancy = f"{self.discrepancy:.4g}" if isinstance(self._history, Tensor) else "<computed on access>"
        distinct = len(self.indices.unique())
        count = f"{len(self)} points" if unequal_weights(self) is None else f"{len(self)} weighted points"
        return f"Selection({count}, {distinct} distinct, discrepancy={discrepancy}, optimal={self.optimal})"


def unequal_weights(selection: Selection) -> Tensor | None:
    """A selection's weights, unless they are all the same."""
    weights = selection.weights
    return None if (weights == weights[0]).all() else weights
