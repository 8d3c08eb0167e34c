"""The linear map under which a target is nearest to a standard normal, fitted to positions x and scores s.

Among all linear maps, the Fisher divergence to a standard normal is least for the covariance Σ that solves
Σ cov(s) Σ = cov(x), the geometric mean of cov(x) and cov(s)⁻¹ (Seyboldt, Carlson and Carpenter, 2026). For a Gaussian
target s = −Σ⁻¹(x − μ), so the fit is exact however wrong the positions are.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._support.columns import mean_and_spread

MAX_AXES = 384  # along which Σ may depart from a diagonal. Beyond this dimension, time and memory are linear in it
NEAR_ONE = 1.1  # a stretch by less than this factor is mostly noise, and is not worth its cost at every step
RIDGE = 1e-10  # of the mean variance. It keeps the covariances invertible when the positions are few
_POWER_ITERATIONS = 2  # are enough when a few axes dominate (Halko, Martinsson and Tropp, 2011)


class Metric(NamedTuple):
    """Σ = LLᵀ, with L = diag(scales) (I + axes diag(stretches − 1) axesᵀ). A column with a scale of zero is held."""

    scales: Tensor  # [d]
    axes: Tensor  # [d, k], orthonormal
    stretches: Tensor  # [k]

    @property
    def deviations(self) -> Tensor:
        """The square roots of the diagonal of Σ."""
        return self.scales * (1 + self.axes.square() @ (self.stretches.square() - 1)).relu().sqrt()

    def velocities(self, momenta: Tensor) -> Tensor:
        """L p, for each row p."""
        return self.scales * self._stretched(momenta)

    def forces(self, scores: Tensor) -> Tensor:
        """Lᵀ s, for each row s."""
        return self._stretched(self.scales * scores)

    def misfit(self, positions: Tensor, scores: Tensor) -> float:
        """The typical length of L⁻¹x + Lᵀs about its median, which is zero for a normal target of covariance Σ."""
        standard = torch.where(self.scales > 0, (positions - positions[0]) / self.scales, 0)
        gaps = self._stretched(standard, power=-1) + self.forces(scores)
        return float((gaps - gaps.median(0).values).norm(dim=1).log1p().mean())

    def _stretched(self, rows: Tensor, power: int = 1) -> Tensor:
        return torch.addmm(rows, rows @ self.axes * (self.stretches**power - 1), self.axes.T)


def rows_for_metric(dimension: int) -> int:
    """How many positions a metric should be fitted to. More would only cost time."""
    return 1024 if dimension <= 128 else 4 * MAX_AXES


def fit_metric(positions: Tensor, scores: Tensor, free: Tensor) -> Metric:
    """From `[n, d]` positions and their scores. Only the columns in the mask `free` may move."""
    equal = positions.new_full((len(positions),), 1 / len(positions))
    (centre, spread), (mean_score, score_spread) = (mean_and_spread(v, equal, v[0]) for v in (positions, scores))
    # Between two walls a density can be flat or linear. Its scores are then all equal, and say nothing of its width.
    curved = free & (spread > 0) & (score_spread > 0)
    scales = torch.where(curved, spread.sqrt() / score_spread.sqrt(), spread * free)
    if not curved.any():
        return Metric(scales, positions[:0].T, scales[:0])
    x = ((positions - centre) / scales)[:, curved]
    s = ((scores - mean_score) * scales)[:, curved]

    if x.shape[1] <= MAX_AXES:
        basis, level = torch.eye(x.shape[1], dtype=x.dtype), 1.0
    else:
        basis = _leading_axes(x + s)  # for a standard normal, x + s is zero
        rest = [(values - values @ basis @ basis.T).norm() for values in (x, s)]
        level = float((rest[0] / rest[1]).sqrt()) if len(x) > 2 * MAX_AXES else 1.0
    variances, turn = torch.linalg.eigh(_geometric_mean(x @ basis, s @ basis))
    stretches = variances.clamp_min(RIDGE).sqrt() / level
    kept = stretches.log().abs() > np.log(NEAR_ONE)
    axes = x.new_zeros(len(scales), int(kept.sum()))
    axes[curved] = basis @ turn[:, kept]
    return Metric(torch.where(curved, level * scales, scales), axes, stretches[kept])


def _geometric_mean(x: Tensor, s: Tensor) -> Tensor:
    """Σ = S^(−1/2) (S^(1/2) X S^(1/2))^(1/2) S^(−1/2), for X = xᵀx and S = sᵀs.

    With X = AᵀA and S = BᵀB, and the singular value decomposition BAᵀ = UDVᵀ, this is AᵀV D⁻¹ VᵀA.
    """
    identity = torch.eye(x.shape[1], dtype=x.dtype)
    first, second = (v.T @ v for v in (x, s))
    ridge = RIDGE * (first + second).diagonal().mean() * identity
    a, b = (torch.linalg.cholesky(covariance + ridge, upper=True) for covariance in (first, second))
    _, singular_values, v_transposed = torch.linalg.svd(b @ a.T)
    root = v_transposed @ a / singular_values.sqrt()[:, None]
    return root.T @ root


def _leading_axes(rows: Tensor) -> Tensor:
    """Orthonormal columns that nearly span the leading principal axes of the rows, by subspace iteration."""
    mixed = torch.from_numpy(np.random.default_rng(0).standard_normal((len(rows), min(len(rows), MAX_AXES))))
    for _ in range(_POWER_ITERATIONS - 1):
        mixed = torch.linalg.qr(rows @ (rows.T @ mixed)).Q
    return torch.linalg.qr(rows.T @ mixed).Q
