"""Weights that make a pool of draws stand for the target."""

import math

import torch
from torch import Tensor

from torchquant._support.columns import by_rows, joined_columns
from torchquant._support.linear_algebra import whitened_blocks
from torchquant.diagnostics.effective_size import kish_size
from torchquant.engine import Pool, Problem
from torchquant.kernels import IMQKernel, SteinKernel
from torchquant.thinning.checking.statistics import COLUMNS
from torchquant.thinning.cleaning.dispersion import dispersions
from torchquant.thinning.correction.overlap import rebalanced
from torchquant.thinning.whitening import WIDE, Whitening, whitening_for, whitening_for_scores
from torchquant.weights.continuous import balance, dual_hessian, leverages

REWHITEN = 0.8  # effective share below which the weights have changed the covariance enough to matter
RIDGE = 0.3  # times the median of the Stein kernel's diagonal. Without it, KSD is blind to the weights of far modes
LANDMARKS = 256  # for the Nyström approximation, plus two for each dimension. The ridge swamps any finer detail
MOST_FOR_KERNEL = 32  # dimensions. In more, the landmarks miss most variances, and linear features correct better
_JITTER = 1e-6  # of each landmark's kernel with itself, since landmarks may be copies of one another


def corrected_weights(draws: Tensor, scores: Tensor, prior: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Weights for biased draws, milder ones for Monte Carlo error alone, and ones that only balance overlapping modes.

    A draw with an extreme score, as in the neck of a funnel, always loses weight, even among exact draws. Its leverage
    is near one, and that of an ordinary draw is near zero, so the milder weights use that to give the weight back.
    """
    whitening = whitening_for_scores(draws, prior)
    white, white_scores = whitening.whiten(draws), whitening.whiten_scores(scores)
    weights, leverage = stein_weights(draws, scores, whitening, white, white_scores, prior)
    # Strong weights change the covariance, so whiten again. The leading axes of wide draws hardly change.
    if not _is_wide(whitening) and kish_size(weights) < REWHITEN * len(draws):
        again = whitening_for_scores(draws, weights)
        weights, leverage = stein_weights(draws, scores, again, again.whiten(draws), again.whiten_scores(scores), prior)
    axis = whitening.principal_axes(1)[:, 0]
    balanced, weights = rebalanced(white, white_scores, axis, prior, weights)
    milder = weights + prior * leverage.square()
    return weights, milder / milder.sum(), balanced


def stein_weights(
    draws: Tensor, scores: Tensor, whitening: Whitening, white: Tensor, white_scores: Tensor, prior: Tensor
) -> tuple[Tensor, Tensor]:
    """Simplex weights that minimise KSD² + λ Σ wᵢ² / (n priorᵢ), and the leverage of each draw in that fit.

    This is black-box importance sampling (Liu and Lee, 2017), with a ridge and a low-rank Stein kernel.
    """
    wide = _is_wide(whitening)
    radial = [_radial_identities(white, white_scores)] if whitening.spans else []
    features, typical = _linear(draws, scores, white_scores, prior) if wide else _nystrom(white, white_scores)
    features += [typical.sqrt() * identities for identities in radial]
    joined = joined_columns(features)
    del features
    ridge = RIDGE * typical / (len(draws) * prior).clamp_min(1e-6)
    if not wide:
        hessian = dual_hessian(joined, 1 / ridge)
        return balance(joined, ridge, hessian=hessian), leverages(joined, ridge, hessian)
    weights = balance(joined, ridge, iterative=True)
    # Linear features are nearly uncorrelated, so the other draws' products are about a multiple of the identity.
    own = joined.sub_(prior @ joined).square_().sum(1) / ridge
    return weights, own / (own + 1 + own.median() * len(own) / joined.shape[1])


def _is_wide(whitening: Whitening) -> bool:
    """Linear features include Stein's identity for single columns, which fails if the draws lie in a subspace."""
    return whitening.rank > (MOST_FOR_KERNEL if whitening.spans else WIDE)


def _nystrom(white: Tensor, white_scores: Tensor) -> tuple[list[Tensor], Tensor]:
    """Nyström features of the Stein kernel, and the median of its diagonal."""
    kernel = SteinKernel(IMQKernel())
    problem = Problem(kernel, Pool(kernel, white, white_scores), None)
    rows = problem.pool.rows(slice(None))
    evaluator = problem.evaluator
    count = min(len(rows), LANDMARKS + 2 * white.shape[1])
    landmarks = rows[torch.arange(count) * len(rows) // count]
    jitter = _JITTER * evaluator.diag(landmarks)
    covariance = evaluator.matrix(landmarks, landmarks) + jitter.diag()
    return list(whitened_blocks(evaluator.matrix(landmarks, rows).T, covariance)), evaluator.diag(rows).median()


def _linear(draws: Tensor, scores: Tensor, white_scores: Tensor, prior: Tensor) -> tuple[list[Tensor], Tensor]:
    """Features for wide draws. These are about equally far apart, so the Stein kernel is nearly a product of scores."""
    # A few thin directions have most of the scores' length, and a ridge in proportion to it would hide the others.
    levelling = whitening_for(white_scores, prior)
    origin = levelling.whiten(torch.zeros_like(white_scores[:1]))
    levelled = levelling.whiten(white_scores).sub_(origin)

    # Only the variances that look most wrong are corrected, since the rest would spend the weights on noise.
    means, errors = dispersions(draws, scores, prior)
    worst = torch.where(errors > 0, (means - 1).abs() / errors, 0).argsort(descending=True, stable=True)[:COLUMNS]
    worst = worst[errors[worst] > 0]
    spreads = (draws[:, worst] - prior @ draws[:, worst]) * scores[:, worst] + 1
    typical = by_rows(lambda rows: rows.square().sum(1), levelled).median().clamp_min(1)
    return [levelled, spreads / spreads.std(0)], typical


def _radial_identities(white: Tensor, white_scores: Tensor) -> Tensor:
    """Two standardised features whose means are zero under the target: the Stein operator on z, and on g(‖z‖²) z.

    The KSD includes each draw's kernel with itself and with its neighbours in the chain. Those terms favour draws with
    short scores, which in many dimensions shrinks the whole posterior. These features hold the radius in place.
    """
    rank = white.shape[1]
    squared = torch.einsum("ij,ij->i", white, white)
    excess = (squared - rank) / math.sqrt(2 * rank)
    virial = torch.einsum("ij,ij->i", white, white_scores) + rank
    slope = (1 + excess.square()).rsqrt() / math.sqrt(2 * rank)  # of g = asinh(excess)
    identities = torch.stack([virial, excess.asinh() * virial + 2 * squared * slope], dim=1)
    spreads = identities.std(0, correction=0)
    return torch.where(spreads > 0, identities / spreads, 0)
