"""Weights that make a pool of draws stand for the target."""

import math

import torch
from torch import Tensor

from torchquant._support.precision import widen
from torchquant.engine import Pool, Problem
from torchquant.kernels import IMQKernel, SteinKernel
from torchquant.thinning.whitening import Whitening
from torchquant.weights.continuous import balance

RIDGE = 0.3  # times the median of the Stein kernel's diagonal. Without it, KSD is blind to the weights of far modes
LANDMARKS = 256  # and two for each dimension, up to the next constant: the ridge hides the rest of the spectrum
MAX_LANDMARKS = 768


def effective_size(weights: Tensor) -> float:
    """Kish's: how many equally weighted draws would have the same variance."""
    return float(1 / weights.square().sum())


def stein_weights(draws: Tensor, scores: Tensor, whitening: Whitening, prior: Tensor, ridge: float = RIDGE) -> Tensor:
    """Simplex weights that minimise KSD² + λ Σ wᵢ² / (n priorᵢ), through a Nyström approximation."""
    kernel = SteinKernel(IMQKernel())
    problem = Problem(kernel, Pool(kernel, whitening.whiten(widen(draws)), whitening.whiten_scores(scores)), None)
    rows = problem.pool.rows(slice(None))
    evaluator = problem.evaluator
    count = min(len(rows), LANDMARKS + 2 * whitening.rank, MAX_LANDMARKS)
    landmarks = rows[torch.arange(count) * len(rows) // count]
    scales = evaluator.diag(landmarks).rsqrt()
    spectrum, axes = torch.linalg.eigh(evaluator.matrix(landmarks, landmarks) * scales * scales[:, None])
    real = spectrum > torch.finfo(rows.dtype).eps ** 0.5 * spectrum[-1]
    features = evaluator.matrix(rows, landmarks) @ (scales[:, None] * axes[:, real] * spectrum[real].rsqrt())
    typical = evaluator.diag(rows).median()
    if whitening.rank == whitening.varying.sum():
        features = torch.cat([features, typical.sqrt() * _radial_identities(*rows.chunk(2, dim=1))], dim=1)
    return balance(features, ridge * typical / (len(rows) * prior).clamp_min(1e-6))


def _radial_identities(white: Tensor, white_scores: Tensor) -> Tensor:
    """Two standardised features whose means are zero under the target: the Stein operator on z, and on g(‖z‖²) z.

    Each draw's meeting with itself and its neighbours in time favours short scores, which in many dimensions shrinks
    the whole posterior. These hold the radius's mean and spread in place.
    """
    rank = white.shape[1]
    squared = white.square().sum(1)
    excess = (squared - rank) / math.sqrt(2 * rank)
    virial = (white * white_scores).sum(1) + rank
    slope = (1 + excess.square()).rsqrt() / math.sqrt(2 * rank)  # of g = asinh(excess)
    identities = torch.stack([virial, excess.asinh() * virial + 2 * squared * slope], dim=1)
    spreads = identities.std(0, correction=0)
    return torch.where(spreads > 0, identities / spreads, 0)
