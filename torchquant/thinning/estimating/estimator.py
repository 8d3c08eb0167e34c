"""What `Selection.estimate`, `quantile` and `exceedance` do."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from torchquant._support.columns import mean_and_spread, sort_rows
from torchquant._support.conversion import as_tensor
from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.points import as_weights
from torchquant.kernels import SteinKernel
from torchquant.selection import Estimate, Selection
from torchquant.thinning.estimating.band import EDGE, band
from torchquant.thinning.estimating.curves import SCORES, at, chances_above, curves_of, sampling_errors
from torchquant.thinning.estimating.emulator import Emulation
from torchquant.thinning.estimating.process import MIN_POINTS, Process, components
from torchquant.thinning.estimating.values import read_runs
from torchquant.thinning.recipe import PooledMeasure
from torchquant.thinning.report.writing import ReportedVariables
from torchquant.thinning.whitening import WIDE

MIN_LEVEL = 1e-6  # the rarest quantile, which is just within the curves
STAND_IN_DOUBT = 3.0  # typical residuals by which the failed runs may all be off together, since extremes fail most
UNSEEN = 0.25  # runs' worth of probability that may lie beyond the band, if the emulator explains nothing
UNMOVED = 1.55  # the same if every run has one value. 1.96 such errors make the rule of three, a 95% bound
ROUNDING = 1e-6  # of a step between values: the least error of a quantile, since an atom is known only to rounding

# From the points' weights and `[m, k]` values, which are NaN in the same rows, to `[..., k]` answers and their errors.
Statistic = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Estimator:
    """Each view holds the pool and the chosen draws, as all of their columns or as the focus."""

    _retargeted = False  # in what an earlier release saved

    def __init__(
        self,
        views: list[tuple[Tensor, Tensor]],
        measure: PooledMeasure,
        reported: ReportedVariables,
        retargeted: bool = False,
    ) -> None:
        self._retargeted = retargeted  # whether a user's quantiser aimed at something other than the pool
        self._views = [(pool.cpu(), chosen.cpu()) for pool, chosen in views]
        self._pool_weights = measure.weights
        self._pool_error = reported.pool_error
        # An effective size can be too high, so unchecked draws are allowed twice their Monte Carlo variance.
        self._caution = 1 if measure.verdicts else 2
        self._usual_error = float(reported.wanted_errors.max())
        self._process: Process | None = None  # made when it is first needed, since it compares every pair in the pool

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_process": None}

    def estimate(self, selection: Selection, values: Any, nan_policy: str) -> Estimate:
        return self._answer(self._means, selection, values, nan_policy)

    def quantile(self, selection: Selection, values: Any, q: Any, nan_policy: str) -> Estimate:
        levels = _as_levels(q, "q")
        rarest = float(levels.minimum(1 - levels).min())
        if rarest < MIN_LEVEL:
            raise ValueError(f"q must be a probability from {MIN_LEVEL:g} to 1 − {MIN_LEVEL:g}, as 0.975 is, not {q}")
        if rarest * len(self._pool_weights) < 0.5:
            warn(
                AccuracyWarning,
                f"none of the {len(self._pool_weights):,} draws that were thinned is as rare as {rarest:.2g}, so that "
                "quantile assumes a shape for the tail. Ask for a less extreme one",
            )
        statistic = partial(self._quantiles, selection, levels.reshape(-1))
        return self._answer(statistic, selection, values, nan_policy, levels)

    def exceedance(self, selection: Selection, values: Any, threshold: Any, nan_policy: str) -> Estimate:
        levels = _as_levels(threshold, "threshold")
        statistic = partial(self._exceedances, selection, levels.reshape(-1))
        return self._answer(statistic, selection, values, nan_policy, levels)

    def _answer(
        self, statistic: Statistic, selection: Selection, values: Any, nan_policy: str, levels: Tensor | None = None
    ) -> Estimate:
        if len(selection) < MIN_POINTS:
            raise ValueError(f"an error bar needs at least {MIN_POINTS} points, not {len(selection)}; raise size")
        with torch.no_grad(), torch.device("cpu"):
            runs, restore = read_runs(values, selection, nan_policy, levels)
            weights = selection.weights.cpu().double()
            weights = weights / weights.sum()
            if self._process is None:
                views = ((pool.double(), self._pool_weights, chosen.double()) for pool, chosen in self._views)
                self._process = Process([part for view in views for part in components(*view, weights)], weights)
            shape = () if levels is None else levels.shape
            both = runs.new_empty(2, math.prod(shape), runs.shape[1])
            failures = runs.isnan().unique(dim=1, return_inverse=True)[1]
            for alike in failures.unique():
                for columns in (failures == alike).nonzero()[:, 0].split(WIDE):
                    both[0, :, columns], both[1, :, columns] = statistic(weights, runs[:, columns])
            return Estimate(*map(restore, both.reshape(2, *shape, -1)))

    def _means(self, weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        assert self._process is not None
        failed, doubt = values[:, 0].isnan(), torch.zeros_like(values[0])
        if failed.any():
            emulation = self._emulated(weights, values)[0]
            guesses = emulation.runs[:, failed]
            reach = EDGE * STAND_IN_DOUBT * emulation.typical_miss.hypot(emulation.linked(guesses)[1].sqrt())
            guesses, errors = _with_errors(emulation.unwarped(torch.stack([guesses - reach, guesses, guesses + reach])))
            values, doubt = values.index_put((failed,), guesses), weights[failed] @ errors
        mean, spread = mean_and_spread(values, weights, values[0])
        variances, fitted, at_points = self._process.fit(torch.where(spread > 0, (values - mean) / spread, 0))
        # The posterior variance is an average over functions. The summary may miss the fitted function by more.
        variances = variances.maximum((self._pool_weights @ fitted - weights @ at_points).square())
        linear = _linear_share(self._views[-1][0].double(), fitted) if self._pool_error.spares_means else 0.0
        variances = variances / (~failed).double().mean() + self._own_errors(fitted, linear)
        return mean, doubt.hypot(spread * variances.sqrt())

    def _quantiles(self, selection: Selection, q: Tensor, weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        curves = self._band(selection, weights, values)[0]
        found, errors = _with_errors(torch.stack([at(curve, ndtri(q)) for curve in curves]))
        steps = values.sort(0).values.diff(dim=0)
        return found, errors.maximum(
            ROUNDING * steps.masked_fill(steps == 0, torch.nan).nanmedian(0).values.nan_to_num(0)
        )

    def _exceedances(
        self, selection: Selection, thresholds: Tensor, weights: Tensor, values: Tensor
    ) -> tuple[Tensor, Tensor]:
        curves, unseen = self._band(selection, weights, values)
        chances, errors = _with_errors(torch.stack([chances_above(curve, thresholds) for curve in curves]))
        return chances, errors.hypot(unseen).clamp_max(0.5)

    def _emulated(self, weights: Tensor, values: Tensor) -> tuple[Emulation, Tensor]:
        """Also the weights, with those of a draw's repeats moved to its first run. A repeat would predict itself."""
        assert self._process is not None
        failed, places = values[:, 0].isnan(), torch.arange(len(values))
        draws = torch.cat([failed[:, None], *(chosen for _, chosen in self._views)], dim=1).unique(
            dim=0, return_inverse=True
        )[1]
        firsts = places.scatter_reduce(0, draws, places, "amin", include_self=False)[draws]
        known = (firsts == places) & ~failed
        if (count := int(known[self._process.known].sum())) < MIN_POINTS:
            raise ValueError(
                f"an error bar needs runs at {MIN_POINTS} different draws, but there are {count} that are not NaN; "
                "repair some of the others, or raise size"
            )
        return Emulation(self._process, values, known), torch.bincount(firsts, weights, len(weights))

    def _band(self, selection: Selection, weights: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Also the standard error of the probability of whatever neither the runs nor the pool could show."""
        emulation, weights = self._emulated(weights, values)
        own = self._own_errors(emulation.at_pool.T)
        errors = sampling_errors(self._tail_sizes(emulation.at_pool).minimum(1 / own[:, None]))
        if self._retargeted or isinstance(selection.kernel, SteinKernel):  # a quantiser's correction counts as error
            ours = mean_and_spread(emulation.at_pool.T, self._pool_weights, emulation.at_pool[:, 0])
            theirs = mean_and_spread(emulation.held_out.T, weights, emulation.held_out[:, 0])
            errors = errors.hypot((theirs[0] - ours[0])[:, None] + SCORES * (theirs[1] - ours[1])[:, None])
        curves = band(emulation, values, weights, curves_of(emulation.at_pool, self._pool_weights), errors)
        varies, count = emulation.runs.any(1), emulation.known.sum()
        in_runs = UNSEEN * emulation.typical_miss[:, 0].clamp_max(1) / count
        in_runs = torch.where(varies, in_runs, UNMOVED / count + weights[emulation.failed].sum())
        return curves, in_runs.hypot(own)

    def _own_errors(self, fitted: Tensor, linear: Tensor | float = 0.0) -> Tensor:
        """The pool's squared errors in the means of standardised functions, from their `[n, k]` fitted parts."""
        # The chains show how well the fitted part of the function has mixed. The rest is taken to mix as slowly as any.
        explained = mean_and_spread(fitted, self._pool_weights, fitted[0])[1].square().clamp_max(1)
        # With fewer runs than columns any function can be fitted as linear, so only the explained share counts as that.
        own = self._pool_error.given(self._pool_error.diagnose(fitted).ess, singled_out=True, linear=linear * explained)
        return self._caution * own.clamp_min(self._usual_error).lerp(own, explained)

    def _tail_sizes(self, fitted: Tensor) -> Tensor:
        """The weights' effective size at each quantile of `[k, n]` values, since the heaviest may be in one tail."""
        weights, levels = self._pool_weights[sort_rows(fitted)[1]], ndtr(SCORES).repeat(len(fitted), 1)
        squares = weights.square().cumsum(1)
        below = squares.gather(1, torch.searchsorted(weights.cumsum(1), levels).clamp_max(weights.shape[1] - 1))
        # One draw may be heavier than the whole of a far tail, and then counts only in part.
        below, above = (
            below.minimum(levels * weights.max()),
            (squares[:, -1:] - below).minimum((1 - levels) * weights.max()),
        )
        variances = (1 - levels).square() * below + levels.square() * above
        return levels * (1 - levels) / (self._caution * variances)


def _with_errors(edges: Tensor) -> tuple[Tensor, Tensor]:
    """From a `[3, k, q]` band to `[q, k]` estimates and errors, of which 1.96 reach even an edge on an atom."""
    return edges[1].T, (edges - edges[1]).abs().amax(0).T / 1.95


def _as_levels(levels: Any, name: str) -> Tensor:
    found = as_tensor(levels, name).detach().cpu().double()
    if found.ndim > 1 or found.numel() == 0 or not found.isfinite().all():
        raise ValueError(f"{name} must be a finite number or a sequence of them, not {levels}")
    return found


def _linear_share(pool: Tensor, values: Tensor) -> Tensor | float:
    """The adjusted R² of each column of values, regressed on the pool's columns."""
    if 2 * pool.shape[1] > len(pool):
        return 0.0
    mean, spread = mean_and_spread(pool, as_weights(None, pool), pool[0])
    basis, values = torch.linalg.qr(((pool - mean) / spread)[:, spread > 0]).Q, values - values.mean(0)
    unexplained = 1 - (basis.T @ values).square().sum(0) / values.square().sum(0)
    return (1 - unexplained * len(pool) / (len(pool) - basis.shape[1])).nan_to_num(0).clamp(0, 1)
