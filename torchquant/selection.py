"""The result of quantisation."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from torchquant.kernels import Kernel
from torchquant.targets.empirical import Empirical, Target


class Estimate(NamedTuple):
    mean: Any
    error: Any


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
    _estimator: Any = None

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

    def estimate(self, values: Any, *, nan_policy: str = "raise") -> Estimate:
        """The target's mean of some function, with its standard error, from the function's values at the points.

        The mean is Σ weightᵢ valueᵢ. Its error comes from a Gaussian process fitted to the values, so it is small for a
        smooth function and large for a rough or noisy one. It includes the input's own Monte Carlo error, and any bias
        that `thin` found. The selection must come from `thin`, and have at least five points.

        Args:
            values: a row for each point, in the order of `points`: an `[m, ...]` array, or a dict or frame of such.
            nan_policy: with `"omit"`, a NaN is a run that failed. The process stands in for it, and the error widens.

        Returns:
            A named pair `(mean, error)`, each shaped as one row. They are tensors if `values` is one, and otherwise
            NumPy arrays. A dict gives dicts, a pandas frame gives series, and any other frame gives dicts.

        >>> small = tq.thin(torch.randn(4000, 3), 50)
        >>> mean, error = small.estimate(small.points[:, 0].exp())  # the true mean is 1.649
        >>> bool(abs(mean - 1.649) < 4 * error), bool(error < 0.15)
        (True, True)
        """
        return self._from_thin().estimate(self, values, nan_policy)

    def quantile(self, values: Any, q: Any, *, nan_policy: str = "raise") -> Estimate:
        """The target's quantiles of some function, with their standard errors, from its values at the points.

        The Gaussian process of `estimate` predicts the function at every draw, and the errors that it makes on the
        values are added back. Where it explains nothing, the answer is about the values' own quantile. The error
        includes its doubt, the input's own Monte Carlo error, and the worst bias that `thin` found.

        Args:
            values: as for `estimate`.
            q: a probability strictly between 0 and 1, or a sequence of them.
            nan_policy: as for `estimate`.

        Returns:
            The same named pair as `estimate`, with a leading dimension if `q` is a sequence. A pandas frame then gives
            frames, with a row for each `q`.

        >>> small = tq.thin(torch.randn(4000, 3), 50)
        >>> (low, high), errors = small.quantile(small.points[:, 0].exp(), [0.025, 0.975])  # truly 0.141 and 7.10
        >>> bool(abs(high - 7.10) < 4 * errors[1]), bool(errors[1] < 1)
        (True, True)
        """
        return self._from_thin().quantile(self, values, q, nan_policy)

    def exceedance(self, values: Any, threshold: Any, *, nan_policy: str = "raise") -> Estimate:
        """The target's probability that some function is above `threshold`, with its standard error.

        It works as `quantile` does, so it can give the chance of an event that no point falls in.

        Args:
            values: as for `estimate`. Pass the quantity itself, and not whether it is above the threshold.
            threshold: a number or a sequence of them. Each applies to every column.
            nan_policy: as for `estimate`.

        Returns:
            The same named pair as `quantile`, with a leading dimension if `threshold` is a sequence.

        >>> small = tq.thin(torch.randn(4000, 3), 50)
        >>> chance, error = small.exceedance(small.points.sum(1), 4.03)  # truly 0.01
        >>> bool(abs(chance - 0.01) < 4 * error), bool(error < 0.005)
        (True, True)
        """
        return self._from_thin().exceedance(self, values, threshold, nan_policy)

    def _from_thin(self) -> Any:
        if self._estimator is None:
            raise ValueError(
                "an error bar needs the draws' own Monte Carlo error, which only a selection from this release's thin "
                "records. Choose the points with thin(draws, size), or with thin(draws, size, quantiser=quantiser)"
            )
        return self._estimator

    def __len__(self) -> int:
        return len(self.indices)

    def __getstate__(self) -> dict[str, Any]:
        target = self.target
        if isinstance(target, Empirical) and target.points.untyped_storage().nbytes() > target.points.nbytes:
            target = copy.copy(target)
            target.points = target.points.detach().clone()  # Torch would save all the array that a slice is of.
        return {**vars(self), "_history": self.history, "target": target}

    def __repr__(self) -> str:
        if self.report is not None:
            return f"Selection({len(self)} points, {self.report:line})"
        discrepancy = f"{self.discrepancy:.4g}" if isinstance(self._history, Tensor) else "<computed on access>"
        distinct = len(self.indices.unique())
        count = f"{len(self)} points" if unequal_weights(self) is None else f"{len(self)} weighted points"
        return f"Selection({count}, {distinct} distinct, discrepancy={discrepancy}, optimal={self.optimal})"


def attach(selection: Selection, report: Any, estimator: Any) -> None:
    """Give a selection what `thin` knows of its accuracy."""
    vars(selection).update(report=report, _estimator=estimator)


def unequal_weights(selection: Selection) -> Tensor | None:
    """A selection's weights, unless they are all the same."""
    weights = selection.weights
    return None if (weights == weights[0]).all() else weights
