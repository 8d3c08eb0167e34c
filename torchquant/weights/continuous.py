"""min ½wᵀKw − bᵀw over real weights, for matrices that are singular or nearly so."""

import torch
from torch import Tensor

_MAX_NEWTON_STEPS = 100
_CENTRING = 0.1  # how much of the duality gap each interior-point step aims to keep
_TO_THE_BOUNDARY = 0.99
_SETTLED = 0.002  # share of the weights that may still be changing sign; they are all near zero
_SHORTEST_STEP = 1e-6


def _scales(gram: Tensor) -> Tensor:
    """1 / √diagonal, so that one far outlier does not make every other direction look like rounding."""
    diagonal = gram.diagonal().abs()
    typical = diagonal[diagonal > 0].median() if diagonal.any() else diagonal.new_ones(())
    return diagonal.clamp_min(typical).rsqrt()


def _anchored(gram: Tensor, means: Tensor) -> tuple[Tensor, Tensor, int]:
    """The problem for weights that sum to one, with the best single point as the origin of feature space."""
    anchor = int((gram.diagonal() / 2 - means).argmin())
    column = gram[anchor] - gram[anchor, anchor]
    return gram - column - gram[anchor, :, None], means - means[anchor] - column, anchor


def minimise_freely(gram: Tensor, means: Tensor) -> Tensor:
    scales = _scales(gram)
    spectrum, axes = torch.linalg.eigh(gram * scales * scales[:, None])
    largest = spectrum.abs().max()
    if spectrum[0] < -1e-5 * largest:
        raise ValueError(
            "the kernel is not positive definite on these points, so the weights have no optimum; "
            'use constraint="sum_to_one" or "simplex" if it is conditionally so'
        )
    noise = torch.maximum(8 * torch.finfo(gram.dtype).eps * largest, -2 * spectrum[0])
    inverse = torch.where(spectrum > noise, 1 / (spectrum + noise), 0)
    return scales * (axes @ (inverse * (axes.T @ (scales * means))))


def minimise_on_plane(gram: Tensor, means: Tensor) -> Tensor:
    gram, means, anchor = _anchored(gram, means)
    weights = minimise_freely(gram, means)
    weights[anchor] += 1 - weights.sum()
    return weights


def minimise_on_simplex(gram: Tensor, means: Tensor) -> Tensor:
    """A primal–dual interior-point method, whose barrier keeps every Newton system positive definite."""
    gram, means, _ = _anchored(gram, means)
    scales = _scales(gram)
    gram, means = gram * scales.max() ** 2, means * scales.max() ** 2
    weights = scales.square() / scales.square().sum()
    slacks = 1 / (len(weights) * weights)
    for _ in range(_MAX_NEWTON_STEPS):
        gradient = gram @ weights - means
        if weights @ gradient - gradient.min() < 64 * torch.finfo(gram.dtype).eps:  # a bound on the excess
            break
        barrier = _CENTRING * (weights @ slacks) / len(weights) / weights
        # The 1 is 11ᵀ, which changes no step along the plane and makes up the rank that anchoring took.
        factor, failed = torch.linalg.cholesky_ex(gram + 1 + (slacks / weights).diag())
        if failed:  # the barrier has sunk below the rounding in the matrix
            break
        sides = torch.stack([barrier - (gradient - weights @ gradient), torch.ones_like(weights)], dim=1)
        step, across = torch.cholesky_solve(sides, factor).unbind(1)
        step = step - across * step.sum() / across.sum()
        slack_step = barrier - slacks - slacks / weights * step
        length = _TO_THE_BOUNDARY / torch.cat([-step / weights, -slack_step / slacks]).max().clamp_min(_TO_THE_BOUNDARY)
        weights, slacks = weights + length * step, slacks + length * slack_step
    return weights / weights.sum()


def balance(features: Tensor, ridge: Tensor) -> Tensor:
    """The simplex weights that minimise ‖Fᵀw‖² + Σ ridgeᵢ wᵢ², for tall `[n, r]` features F, in O(nr²) time.

    Newton's method runs on the dual, where wᵢ = max(0, τ − Fᵢ·a) / ridgeᵢ.
    """
    design = torch.cat([-features, torch.ones_like(ridge)[:, None]], dim=1)
    last = torch.zeros_like(design[0])
    last[-1] = 1

    def loss(dual: Tensor) -> Tensor:
        return (dual[:-1].square().sum() + ((design @ dual).relu().square() / ridge).sum()) / 2 - dual[-1]

    dual = last / ridge.reciprocal().sum()
    for _ in range(_MAX_NEWTON_STEPS):
        active = design @ dual > 0
        scaled = design[active] * ridge[active, None].rsqrt()
        step = torch.linalg.solve(scaled.T @ scaled + (1 - last).diag(), last) - dual
        changed = int(((design @ (dual + step) > 0) != active).sum())
        if changed <= _SETTLED * len(scaled):
            dual = dual + step
            break
        length, before = 1.0, loss(dual)
        while length > _SHORTEST_STEP and loss(dual + length * step) > before:
            length /= 2
        dual = dual + length * step
    weights = (design @ dual).relu() / ridge
    return weights / weights.sum()
