"""What `Selection.estimate` does."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchquant._support.columns import mean_and_spread
from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.points import as_weights
from torchquant.selection import Estimate, Selection
from torchquant.thinning.estimating.process import Process, components
from torchquant.thinning.estimating.values import estimate_each
from torchquant.thinning.recipe import PooledMeasure
from torchquant.thinning.report.writing import ReportedVariables
from torchquant.thinning.whitening import WIDE

MIN_POINTS = 5  # with fewer, the scale of a function has no finite posterior variance


class Estimator:
    """Each view holds the pool and the chosen draws, as all of their columns or as the focus."""

    def __init__(self, views: list[tuple[Tensor, Tensor]], measure: PooledMeasure, reported: ReportedVariables) -> None:
        self._views = [(pool.cpu(), chosen.cpu()) for pool, chosen in views]
        self._pool_weights = measure.weights
        self._pool_error = reported.pool_error
        # An effective size can be too high, so unchecked draws are allowed twice their Monte Carlo variance.
        self._caution = 1 if measure.verdicts else 2
        self._usual_error = float(reported.wanted_errors.max())
        self._process: Process | None = None  # made when it is first needed, since it compares every pair in the pool

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_process": None}

    def __call__(self, selection: Selection, values: Any) -> Estimate:
        if len(selection) < MIN_POINTS:
            raise ValueError(f"an error bar needs at least {MIN_POINTS} points, not {len(selection)}; raise size")
        weights = selection.weights.cpu().double()
        with torch.no_grad(), torch.device("cpu"):
            return estimate_each(
                values, selection.points, len(selection), partial(self._of_columns, weights / weights.sum())
            )

    def _of_columns(self, weights: Tensor, values: Tensor, name: str) -> tuple[Tensor, Tensor]:
        if not values.any():
            warn(
                AccuracyWarning,
                f"{name} is zero at every point, so its error is given as zero. If it is of a rare event, "
                f"the probability may be as high as {3 / len(values):.2g}; put the event in focus, or raise size",
            )
        mean, spread = mean_and_spread(values, weights, values[0])
        standard = torch.where(spread > 0, (values - mean) / spread, 0)
        variances = [self._variances(weights, some) for some in standard.split(WIDE, dim=1)]
        return mean, spread * torch.cat(variances).sqrt()

    def _variances(self, weights: Tensor, standard: Tensor) -> Tensor:
        """Of the means of `[m, k]` standardised values: the summary's error about the pool, plus the pool's own."""
        if self._process is None:
            views = ((pool.double(), self._pool_weights, chosen.double()) for pool, chosen in self._views)
            self._process = Process([part for view in views for part in components(*view, weights)], weights)
        variances, fitted = self._process.fit(standard)
        # The posterior variance is an average over functions. The summary may miss the fitted function by more.
        fitted, at_points = fitted.split([len(self._pool_weights), len(weights)])
        variances = variances.maximum((self._pool_weights @ fitted - weights @ at_points).square())
        # The chains show how well the fitted part of the function has mixed. The rest is taken to mix as slowly as any.
        explained = mean_and_spread(fitted, self._pool_weights, fitted[0])[1].square().clamp_max(1)
        linear = _linear_share(self._views[-1][0].double(), fitted) if self._pool_error.spares_means else 0.0
        own = self._pool_error.given(self._pool_error.diagnose(fitted).ess, singled_out=True, linear=linear)
        return variances + self._caution * own.clamp_min(self._usual_error).lerp(own, explained)


def _linear_share(pool: Tensor, values: Tensor) -> Tensor | float:
    """The adjusted R² of each column of values, regressed on the pool's columns."""
    if 2 * pool.shape[1] > len(pool):
        return 0.0
    mean, spread = mean_and_spread(pool, as_weights(None, pool), pool[0])
    basis, values = torch.linalg.qr(((pool - mean) / spread)[:, spread > 0]).Q, values - values.mean(0)
    unexplained = 1 - (basis.T @ values).square().sum(0) / values.square().sum(0)
    return (1 - unexplained * len(pool) / (len(pool) - basis.shape[1])).nan_to_num(0).clamp(0, 1)
