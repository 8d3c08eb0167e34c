"""min ½wᵀKw − bᵀw over real weights, for matrices that are singular or nearly so."""

import torch
from torch import Tensor

from torchquant.solvers.anchoring import anchor_at

_MAX_NEWTON_STEPS = 100
_CENTRING = 0.1  # how much of the duality gap each interior-point step aims to keep
_FRACTION_TO_BOUNDARY = 0.99  # of the longest step that keeps every weight and slack positive
_SETTLED = 0.002  # share of the weights that may still be changing sign; they are all near zero
_SHORTEST_STEP = 1e-6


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


def balance(features: Tensor, ridge: Tensor) -> Tensor:
    """The simplex weights that minimise ‖Fᵀw‖² + Σ ridgeᵢ wᵢ², for tall `[n, r]` features F, in O(nr²) time.

    Newton's method runs on the dual variables (a, τ), where wᵢ = max(0, τ − Fᵢ·a) / ridgeᵢ.
    """
    design = torch.cat([-features, torch.ones_like(ridge)[:, None]], dim=1)
    tau_axis = torch.zeros_like(design[0])
    tau_axis[-1] = 1

    def loss(dual: Tensor) -> Tensor:
        hinge = ((design @ dual).relu().square() / ridge).sum()
        return (dual[:-1].square().sum() + hinge) / 2 - dual[-1]

    dual = tau_axis / ridge.reciprocal().sum()
    for _ in range(_MAX_NEWTON_STEPS):
        # While the same weights stay positive the loss is quadratic, so one solve gives its minimum.
        active = design @ dual > 0
        scaled = design[active] * ridge[active, None].rsqrt()
        hessian = scaled.T @ scaled + (1 - tau_axis).diag()
        step = torch.linalg.solve(hessian, tau_axis) - dual
        next_active = design @ (dual + step) > 0
        changed = int((next_active != active).sum())
        if changed <= _SETTLED * len(scaled):
            dual = dual + step
            break

        length = 1.0
        current_loss = loss(dual)
        while length > _SHORTEST_STEP and loss(dual + length * step) > current_loss:
            length /= 2
        dual = dual + length * step
    weights = (design @ dual).relu() / ridge
    return weights / weights.sum()
