"""How much of the target's mass lies where a group of draws is, from the values of the log density."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchquant._support.columns import by_columns, mean_and_spread, sorted_columns
from torchquant.diagnostics.effective_size import standard_errors
from torchquant.thinning.whitening import Whitening, whitening_for

NEGLIGIBLE = 6.0  # nats of mass, or 1 part in 400. Half a nat for each dimension is added, as the entropies are rough
WELL_ESTIMATED = 0.3  # nats of error in a log mass, which moves a share by at most 0.075
MIN_DRAWS = 40  # and two for each dimension, to fit an ellipsoid and then test it
_ALL_WHOLE = 2**23  # beyond this size every float32 is a whole number, so being whole is no sign of a count
_SHARES = (0.25, 0.75)  # of a fitted Gaussian's mass, inside the inner and the outer ellipsoid
_SHRINKAGES = (0.0, 0.2, 0.6, 1.0)  # of the fitted correlations towards zero. Wide modes need some, so each is tried


class Group(NamedTuple):
    points: Tensor  # their continuous columns
    log_densities: Tensor


class LogMass(NamedTuple):
    value: float  # up to the density's own constant
    error: float


def continuous_columns(points: Tensor) -> Tensor:
    """A mask of the columns that vary and are not counts or labels. Only such columns have volume."""
    ranges = points.amax(0) - points.amin(0)
    return (ranges > 0) & ((ranges > _ALL_WHOLE) | by_columns(lambda x: (x != x.round()).any(0), points))


def rough_log_mass(group: Group) -> float:
    """log mass = mean log density + entropy. The entropy is taken as the sum of the logs of the columns' ranges."""
    return float(group.log_densities.mean() + _log_ranges(group.points).sum())


def is_negligible(group: Group, main: Group) -> bool:
    """Whether even a generous estimate leaves a group no mass beside the main one. A stuck chain has no volume."""
    deficit = main.log_densities.mean() - group.log_densities.mean()
    if main.points.shape[1] == 0:
        return False
    whitening = whitening_for(main.points)
    entropies = _log_ranges(whitening.whiten(group.points)) - _log_ranges(whitening.whiten(main.points))
    if entropies.sum() - deficit > -NEGLIGIBLE - whitening.rank / 2:
        return False
    # Columns derived from others, or a missing Jacobian, falsify volumes. So a verdict that rests on the volume alone
    # is trusted only if the main group's mass can be estimated well.
    return bool(deficit > NEGLIGIBLE) or log_mass(main).error < WELL_ESTIMATED


def _log_ranges(points: Tensor) -> Tensor:
    ordered = sorted_columns(points).T
    trimmed = len(points) // 20
    return (ordered[-1 - trimmed] - ordered[trimmed]).clamp_min(torch.finfo(points.dtype).tiny).log()


def log_mass(group: Group) -> LogMass:
    """Reciprocal importance sampling (Gelfand and Dey, 1994): 1 / mass is the mean of q / p over the draws.

    q is a Gaussian fitted to the other half of the draws, cut off at an ellipsoid so that its tails are light. It must
    lie within the mode. If it does not, an inner and an outer ellipsoid disagree, and the error says so.
    """
    points = group.points
    unknown = LogMass(rough_log_mass(group), math.inf)
    if len(points) < MIN_DRAWS + 2 * points.shape[1] or Whitening(points).rank < points.shape[1]:
        return unknown
    first = torch.arange(len(points)) * 4 // len(points) % 2 == 0  # quarters, so that neighbours stay together
    fits = [_cross_fitted(points, first, shrinkage) for shrinkage in _SHRINKAGES]
    ratios = [(log_q - group.log_densities, levels) for log_q, levels in filter(None, fits)]
    if not ratios:
        return unknown
    log_ratios, levels = min(ratios, key=lambda fit: float(fit[0].std()))
    inner, outer = (_estimate(log_ratios, levels, share) for share in _SHARES)
    if not math.isfinite(outer.value):
        return unknown
    return LogMass(outer.value, max(outer.error, abs(outer.value - inner.value)))


def _cross_fitted(points: Tensor, first: Tensor, shrinkage: float) -> tuple[Tensor, Tensor] | None:
    """At each point, the log density of the other half's Gaussian, and that Gaussian's mass nearer its centre."""
    log_q = points.new_empty(len(points))
    squared_radii = points.new_empty(len(points))
    for fitted in (first, ~first):
        mean, spread = mean_and_spread(points, fitted.to(points) / fitted.sum(), points[0])
        standard = (points - mean) / spread
        correlation = standard[fitted].T @ standard[fitted] / int(fitted.sum())
        root, failed = torch.linalg.cholesky_ex(correlation.lerp(correlation.diagonal().diag(), shrinkage))
        if failed or not root.isfinite().all():
            return None
        squared_radii[~fitted] = torch.linalg.solve_triangular(root, standard[~fitted].T, upper=False).square().sum(0)
        log_q[~fitted] = -squared_radii[~fitted] / 2 - (root.diagonal() * spread).log().sum()
    return log_q, torch.special.gammainc(points.new_tensor(points.shape[1] / 2), squared_radii / 2)


def _estimate(log_ratios: Tensor, levels: Tensor, share: float) -> LogMass:
    inside = levels < share
    if not inside.any():
        return LogMass(math.inf, math.inf)
    largest = log_ratios[inside].max()
    ratios = torch.where(inside, (log_ratios - largest).exp() / share, 0)
    return LogMass(-float(ratios.mean().log() + largest), float(standard_errors(ratios[:, None]) / ratios.mean()))
