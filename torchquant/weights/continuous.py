"""min ½wᵀKw − bᵀw over real weights, for matrices that are singular or nearly so."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchquant._support.linear_algebra import column_products, whitened_blocks
from torchquant._support.tiles import tiles
from torchquant.solvers.anchoring import anchor_at

_MAX_NEWTON_STEPS = 100
_CENTRING = 0.1  # how much of the duality gap each interior-point step aims to keep
_FRACTION_TO_BOUNDARY = 0.99  # of the longest step that keeps every weight and slack positive
_SETTLED = 0.002  # share of the weights that may still be changing sign; they are all near zero
_ROUNDING = 1e-11  # of a diagonal entry, which is more than a sum of products can lose
_SHORTEST_STEP = 1e-6
_MAX_CONJUGATE_STEPS = 60
_RESIDUAL = 1e-2  # of the first, at which conjugate gradients stop


def _scales(gram: Tensor) -> Tensor:
    """1 / √diagonal, so that one far outlier does not make every other direction look like rounding."""
    diagonal = gram.diagonal().abs()
    typical = diagonal[diagonal > 0].median() if diagonal.any() else diagonal.new_ones(())
    return diagonal.clamp_min(typical).rsqrt()


def _best_singleton(gram: Tensor, means: Tensor) -> int:
    return int((gram.diagonal() / 2 - means).argmin())


def _on_plane(gram: Tensor, means: Tensor, anchor: int) -> tuple[Tensor, Tensor]:
    """K and b for weights that sum to one, in a form where the anchor's own weight has no effect."""
    gram, linear, _ = anchor_at(gram, -means, total=1, anchor=anchor)
    return gram, linear[anchor] - linear


def minimise_freely(gram: Tensor, means: Tensor) -> Tensor:
    """K⁻¹b, leaving out the directions in which K is no more than rounding."""
    scales = _scales(gram)
    eigenvalues, eigenvectors = torch.linalg.eigh(gram * scales * scales[:, None])
    largest = eigenvalues.abs().max()
    if eigenvalues[0] < -1e-5 * largest:
        raise ValueError(
            "the kernel is not positive definite on these points, so the weights have no optimum; "
            'use constraint="sum_to_one" or "simplex" if it is conditionally so'
        )
    # A negative eigenvalue can only be rounding, so it shows how much there is.
    noise = torch.maximum(8 * torch.finfo(gram.dtype).eps * largest, -2 * eigenvalues[0])
    inverses = torch.where(eigenvalues > noise, 1 / (eigenvalues + noise), 0)
    coefficients = inverses * (eigenvectors.T @ (scales * means))
    return scales * (eigenvectors @ coefficients)


def minimise_on_plane(gram: Tensor, means: Tensor) -> Tensor:
    """The other weights are free, and the anchor's makes the sum up to one."""
    anchor = _best_singleton(gram, means)
    gram, means = _on_plane(gram, means, anchor)
    weights = minimise_freely(gram, means)
    weights[anchor] += 1 - weights.sum()
    return weights


def minimise_on_simplex(gram: Tensor, means: Tensor) -> Tensor:
    """A primal–dual interior-point method, whose barrier keeps every Newton system positive definite."""
    gram, means = _on_plane(gram, means, _best_singleton(gram, means))
    scales = _scales(gram)
    normaliser = scales.max() ** 2  # makes a typical diagonal entry one
    gram = gram * normaliser
    means = means * normaliser

    weights = scales.square() / scales.square().sum()
    slacks = 1 / (len(weights) * weights)
    for _ in range(_MAX_NEWTON_STEPS):
        gradient = gram @ weights - means
        frank_wolfe_gap = weights @ gradient - gradient.min()  # bounds the excess over the minimum
        if frank_wolfe_gap < 64 * torch.finfo(gram.dtype).eps:
            break
        barrier = _CENTRING * (weights @ slacks) / len(weights) / weights
        # The 1 is 11ᵀ, which changes no step along the plane and makes up the rank that anchoring took.
        cholesky, failed = torch.linalg.cholesky_ex(gram + 1 + (slacks / weights).diag())
        if failed:  # the barrier has sunk below the rounding in the matrix
            break

        # Newton's step, less the multiple of the solution for a vector of ones that keeps the weights' sum.
        residual = barrier - (gradient - weights @ gradient)
        right_sides = torch.stack([residual, torch.ones_like(weights)], dim=1)
        free_step, correction = torch.cholesky_solve(right_sides, cholesky).unbind(1)
        step = free_step - correction * free_step.sum() / correction.sum()
        slack_step = barrier - slacks - slacks / weights * step

        fastest_decrease = torch.cat([-step / weights, -slack_step / slacks]).max()
        length = _FRACTION_TO_BOUNDARY / fastest_decrease.clamp_min(_FRACTION_TO_BOUNDARY)  # at most one
        weights = weights + length * step
        slacks = slacks + length * slack_step
    return weights / weights.sum()


def balance(features: Tensor, ridge: Tensor, iterative: bool = False, hessian: Tensor | None = None) -> Tensor:
    """The simplex weights that minimise ‖Fᵀw‖² + Σ ridgeᵢ wᵢ², for `[n, r]` features F.

    Newton's method runs on the dual variables (a, τ), where wᵢ = max(0, τ − Fᵢ·a) / ridgeᵢ. A step takes O(nr²) time,
    or O(nr) if it is `iterative`, which needs a ridge large enough to keep the problem well conditioned.
    The first step uses `hessian`, if the caller already has the `dual_hessian` with every weight positive.
    """
    tau_axis = features.new_zeros(features.shape[1] + 1)
    tau_axis[-1] = 1

    def loss(dual: Tensor) -> Tensor:
        hinge = (_margins(features, dual).relu().square() / ridge).sum()
        return (dual[:-1].square().sum() + hinge) / 2 - dual[-1]

    dual = tau_axis / ridge.reciprocal().sum()
    for _ in range(_MAX_NEWTON_STEPS):
        # While the same weights stay positive the loss is quadratic, so one solve gives its minimum.
        active = _margins(features, dual) > 0
        if iterative:
            step = _iterative_step(features, active / ridge, tau_axis, dual)
        else:
            hessian = dual_hessian(features, active / ridge) if hessian is None else hessian
            step, hessian = torch.linalg.solve(hessian, tau_axis) - dual, None
        next_active = _margins(features, dual + step) > 0
        changed = int((next_active != active).sum())
        if changed <= _SETTLED * int(active.sum()):
            dual = dual + step
            break

        length = 1.0
        current_loss = loss(dual)
        while length > _SHORTEST_STEP and loss(dual + length * step) > current_loss:
            length /= 2
        dual = dual + length * step
    weights = _margins(features, dual).relu() / ridge
    return weights / weights.sum()


def _margins(features: Tensor, dual: Tensor) -> Tensor:
    return dual[-1] - features @ dual[:-1]


def dual_hessian(features: Tensor, curvatures: Tensor) -> Tensor:
    """Of `balance`'s loss in (a, τ). A curvature is 1 / ridgeᵢ where the weight is positive, and zero elsewhere."""
    hessian = torch.nn.functional.pad(features.new_ones(features.shape[1]), (0, 1)).diag()
    for tile in tiles(*features.shape):
        design = torch.nn.functional.pad(features[tile], (0, 1), value=-1).mul_(curvatures[tile, None].sqrt())
        hessian += column_products(design)
    # One huge row would round the identity away, and leave the matrix singular.
    hessian.diagonal().mul_(1 + _ROUNDING)
    return hessian


def leverages(features: Tensor, ridge: Tensor, hessian: Tensor) -> Tensor:
    """The share of each row's fit that is due to that row itself, from the Hessian with every weight positive.

    It is the diagonal of G (GᵀG + I)⁻¹ Gᵀ, where G is the features, centred and divided by the root of the ridge.
    """
    total = hessian[-1, -1]
    mean = -hessian[-1, :-1] / total
    covariance = hessian[:-1, :-1] - total * torch.outer(mean, mean)
    return torch.stack([block.square_().sum(1) for block in whitened_blocks(features, covariance, mean)]).sum(0) / ridge


def _iterative_step(features: Tensor, curvatures: Tensor, tau_axis: Tensor, dual: Tensor) -> Tensor:
    def times_hessian(vector: Tensor) -> Tensor:
        weights = curvatures * _margins(features, vector)
        return torch.cat([vector[:-1] - weights @ features, weights.sum()[None]])

    return _conjugate_gradients(times_hessian, tau_axis - times_hessian(dual))


def _conjugate_gradients(multiply: Callable[[Tensor], Tensor], right_side: Tensor) -> Tensor:
    solution = torch.zeros_like(right_side)
    residual = direction = right_side
    earlier = right_side.new_empty(0, len(right_side))
    for _ in range(_MAX_CONJUGATE_STEPS):
        squared = residual @ residual
        if squared <= _RESIDUAL**2 * (right_side @ right_side):
            break
        earlier = torch.cat([earlier, residual[None] / squared.sqrt()])
        image = multiply(direction)
        length = squared / (direction @ image)
        solution += length * direction
        residual = residual - length * image
        residual -= earlier @ residual @ earlier  # or rounding, which differs with the number of threads, would grow
        direction = residual + residual @ residual / squared * direction
    return solution
