"""A smooth stand-in for a pool's weights, which can be carried to draws that it was not fitted to.

Stein weights depend on each draw's own score, so they can satisfy Stein's identity by favouring draws whose scores
happen to be noisy in the right way. A tilt depends on position alone, and so keeps only what the weights did to the
distribution of the draws.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchquant._support.columns import mean_and_spread
from torchquant._support.linear_algebra import column_products
from torchquant._support.tiles import tiles
from torchquant.thinning.whitening import leading_axes, projected, whitening_for

AXES = 8  # along which the tilt may be any quadratic. Along the rest it is a function of the radius
NEWTON_STEPS = 16  # and as many halvings of each. Few tilts need half as many
RIDGE = 0.1  # draws for each feature, which keeps the fit finite when the weights rest on few draws
_FURTHEST = 1e4  # a feature's greatest size. Weights on one draw have no spread, and the ridge would round away


class Tilted(NamedTuple):
    """The logarithm u of the tilt at some draws, and its derivatives in whitened coordinates."""

    values: Tensor  # u
    steepness: Tensor  # ‖∇u‖²
    stein: Tensor  # Δu + ∇u · score, whose mean is zero under the target


class Tilt:
    """The weights ∝ prior × exp(u(x)), for a quadratic u, that have the same low moments as the given `weights`."""

    def __init__(self, points: Tensor, prior: Tensor, weights: Tensor) -> None:
        self._whitening = whitening_for(points, prior)
        white = self._whitening.whiten(points)
        radii = torch.einsum("ij,ij->i", white, white)
        self._axes = _most_changed_axes(white, radii, weights - prior)
        along = white @ self._axes
        count = along.shape[1]
        rows, columns = torch.triu_indices(count, count)
        features = torch.cat([along, along[:, rows] * along[:, columns], radii[:, None]], dim=1)
        coefficients = matching_coefficients(features, prior, weights)

        self.fitted = features @ coefficients  # u at the points
        self._linear, self._radial = coefficients[:count], coefficients[-1]
        upper = white.new_zeros(count, count).index_put((rows, columns), coefficients[count:-1])
        self._hessian = upper + upper.T

    def at(self, points: Tensor, scores: Tensor) -> Tilted:
        parts = [self._at(points[tile], scores[tile]) for tile in tiles(*points.shape)]
        return Tilted(*map(torch.cat, zip(*parts, strict=True)))

    def _at(self, points: Tensor, scores: Tensor) -> Tilted:
        white = self._whitening.whiten(points)
        along = white @ self._axes
        curved = along @ self._hessian
        values = along @ self._linear + (along * curved).sum(1) / 2 + self._radial * white.square().sum(1)
        gradients = ((self._linear + curved) @ self._axes.T).add_(white, alpha=2 * float(self._radial))
        laplacian = self._hessian.trace() + 2 * self._radial * self._whitening.rank
        stein = laplacian + torch.linalg.vecdot(gradients, self._whitening.whiten_scores(scores))
        return Tilted(values, gradients.square().sum(1), stein)


def _most_changed_axes(white: Tensor, radii: Tensor, change: Tensor) -> Tensor:
    """Orthonormal columns that span the change in the mean, and the greatest changes in the covariance."""
    rank = white.shape[1]
    overall = change @ radii / rank  # which the squared radii account for

    def multiply(axes: Tensor) -> Tensor:
        return ((change * projected(white, axes).T) @ white).T - overall * axes

    axes = leading_axes(multiply, rank)
    changes, turn = torch.linalg.eigh(axes.T @ multiply(axes))
    sizes, order = changes.abs().sort(descending=True)
    greatest = axes @ turn[:, order[sizes > 2 * rank**0.5 * change.norm()]]  # noise alone reaches about this
    return torch.linalg.qr(torch.cat([(change @ white)[:, None], greatest], dim=1)[:, :AXES]).Q


def matching_coefficients(features: Tensor, prior: Tensor, weights: Tensor) -> Tensor:
    """The θ for which prior × exp(θ · features) has the features' means under `weights`, by damped Newton steps.

    This is entropy balancing (Hainmueller, 2012), with a small ridge.
    """
    mean, spread = mean_and_spread(features, weights, features[0])
    features = features - mean
    scale = torch.where(spread > 0, 1 / spread.maximum(features.abs().amax(0) / _FURTHEST), 0)
    features *= scale
    ridge = torch.eye(features.shape[1], dtype=features.dtype) * RIDGE * features.shape[1] / len(features)

    lengths = 0.5 ** torch.arange(NEWTON_STEPS, dtype=features.dtype)[:, None]
    coefficients, logs = torch.zeros_like(mean), prior.log()
    for _ in range(NEWTON_STEPS):
        tilted = logs.softmax(0)
        gap = tilted @ features
        covariance = column_products((features - gap).mul_(tilted.sqrt()[:, None])) + ridge
        step = torch.linalg.solve(covariance, gap + ridge @ coefficients)
        if step @ covariance @ step < 1 / len(features):  # a change that is below the sampling error
            break
        trials, trial_logs = coefficients - lengths * step, logs - lengths * (features @ step)
        best = (trial_logs.logsumexp(1) + torch.linalg.vecdot(trials, trials @ ridge) / 2).argmin()
        coefficients, logs = trials[best], trial_logs[best]
    return coefficients * scale
