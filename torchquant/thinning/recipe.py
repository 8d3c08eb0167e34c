"""The default recipe: drop burn-in, reduce to a weighted pool, correct bias with Stein weights, and quantise."""

import numpy as np
import torch
from torch import Tensor

from torchquant._support.notices import warn
from torchquant._support.points import as_weights
from torchquant._support.tiles import tiles
from torchquant.candidates import Candidates, already_checked
from torchquant.quantiser import Quantiser
from torchquant.selection import Selection
from torchquant.strategies import Simultaneous
from torchquant.targets import Empirical
from torchquant.thinning.kernel import summary_kernel
from torchquant.thinning.screening import dispersions, fit_screen, implausible_columns
from torchquant.thinning.weighting import match_moments, stein_weights
from torchquant.thinning.whitening import Whitening

POOL = 16384  # draws whose own sampling error is far below that of any small summary
POOL_PER_POINT = 4  # a large summary still needs draws to choose among
FEW_SURVIVORS = 0.1  # of the draws: below this, the sampler has hardly begun
COLLAPSED = 0.05  # effective share of the pool: below this, the draws barely overlap the target
REWHITEN = 0.8  # effective share below which the weights have changed the covariance enough to matter


def summarise(candidates: Candidates, size: int, seed: int, progress: bool | None) -> Selection:
    draws = candidates.points
    scores = candidates.scores
    random = np.random.default_rng(seed)
    pool_size = max(POOL, POOL_PER_POINT * size)
    kept = torch.ones(len(draws), dtype=torch.bool, device=draws.device)
    pool = _spread_over(kept, pool_size, random)
    spares = pool[:0]  # burn-in, to make up the size if too little else is left
    if scores is not None and _contradict(draws[pool], scores[pool]):
        scores = None
    if scores is not None:
        screen = fit_screen(draws[pool], scores[pool])
        lengths = torch.cat([screen.lengths(scores[tile]) for tile in tiles(*scores.shape)])
        kept = lengths <= screen.limit
        pool = _spread_over(kept, pool_size, random)
        if len(pool) < size:
            spares = lengths.argsort(stable=True)[len(pool) : size]
        _warn_of_few_survivors(int(kept.sum()), len(draws), size)

    weights = as_weights(None, pool) if len(pool) == kept.sum() else match_moments(draws[pool], draws, kept)
    if scores is not None:
        weights = _corrected(draws[pool], scores[pool], weights, size, candidates.names)

    offered = torch.cat([pool, spares]).sort().values
    kernel = summary_kernel(Whitening(draws[pool], weights))
    target = Empirical(draws[pool], weights)
    quantiser = Quantiser(kernel, target, strategy=Simultaneous(), unique=True, seed=seed, progress=progress)
    points = draws[offered] if len(spares) else target.points
    selection = quantiser(already_checked(points, None, lambda chosen: candidates.restore(offered[chosen])), size)
    selection.indices = offered[selection.indices]
    return selection


def _spread_over(kept: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """At most `count` of the kept indices, one from each equal stretch, so that no period in the chain can alias."""
    indices = kept.nonzero()[:, 0]
    if len(indices) <= count:
        return indices
    edges = np.arange(count + 1) * len(indices) // count
    return indices[random.integers(edges[:-1], edges[1:])]


def _corrected(draws: Tensor, scores: Tensor, prior: Tensor, size: int, names: list[str] | None) -> Tensor:
    whitening = Whitening(draws, prior)
    if wrong := implausible_columns(draws, scores, prior, whitening):
        column = min(wrong, key=wrong.__getitem__)
        unconfined = wrong[column] < 1  # weights from such scores would run off to the edge of the draws
        _warn(
            f"the scores look wrong for the draws in {len(wrong)} of {draws.shape[1]} columns"
            f"{', so no bias was corrected' if unconfined else ''}: "
            f"in {names[column] if names else f'column {column}'}, −cov(draw, score) is {wrong[column]:.3g} where it "
            "should be 1. Check that draws and scores are in the same unconstrained space, with the Jacobian included, "
            "and that the sampler has converged"
        )
        if unconfined:
            return prior

    weights = stein_weights(draws, scores, whitening, prior)
    if _effective_size(weights) < REWHITEN * len(draws):
        weights = stein_weights(draws, scores, Whitening(draws, weights), prior)
    effective = _effective_size(weights)
    if effective < max(COLLAPSED * len(draws), min(2 * size, len(draws) / 4)):
        _warn(
            f"the weights collapsed onto about {effective:.0f} of {len(draws)} draws, so the summary may be poor. "
            "Check that the sampler has converged and covers the target, and that the scores are of the same target"
        )
    return weights


def _effective_size(weights: Tensor) -> float:
    return float(1 / weights.square().sum())


def _contradict(draws: Tensor, scores: Tensor) -> bool:
    """Whether the scores point away from the draws. Using them would do harm."""
    means, errors = dispersions(draws, scores, as_weights(None, draws))
    if means.sum() + 2 * errors.norm() >= 0:
        return False
    _warn(
        "the scores look wrong for the draws, so they were ignored: they point outwards. Check their sign. "
        "A score is the gradient of the log density, not of a loss or a potential energy"
    )
    return True


def _warn_of_few_survivors(survivors: int, count: int, size: int) -> None:
    if survivors < max(size, FEW_SURVIVORS * count):
        _warn(
            f"only {survivors} of {count} draws survive the removal of burn-in"
            f"{', fewer than size, so some burn-in is kept' if survivors < size else ''}. "
            "Run the sampler for longer, and check that the scores are of the same target and space as the draws"
        )


def _warn(message: str) -> None:
    warn(f"thin: {message}.")
