"""Measuring a chain's autocorrelation, in order to cut the chain into blocks that are nearly independent.

The integrated autocorrelation time is τ = 1 + 2 Σₜ ρₜ, where ρₜ is the autocorrelation at lag t, and n draws have an
effective sample size of n / τ.

Each column gives two series, as in Vehtari et al. (2021). Its ranks ignore units and heavy tails. Its folded ranks
reveal a chain that jumps from side to side but is slow to change its distance from the centre.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchquant._support.columns import transposed
from torchquant._support.notices import ConvergenceWarning, InputWarning, warn
from torchquant._support.tiles import tiles
from torchquant.diagnostics.effective_size import MIN_LENGTH, autocovariances, effective_sizes
from torchquant.diagnostics.ranks import average_ranks
from torchquant.significance.samples import Sample

# Ten blocks have 2⁹ distinct patterns of signs. With fewer, the p-value could not fall much below 0.01.
_FEWEST_BLOCKS = 10
# More blocks would add little power, and longer ones are safer if the autocorrelation has been underestimated.
_MOST_BLOCKS = 64
# Where the draws allow, a block is this many autocorrelation times long, so neighbours have a correlation of 1/40.
_EFFECTIVE_DRAWS_PER_BLOCK = 10
# Below this effective sample size, the tests reject true null hypotheses too often.
_LEAST_EFFECTIVE_SIZE = 30
# Independent draws are called autocorrelated with about this probability at most, over all their columns and lags.
_FALSE_ALARMS = 1e-4
_DRAWS_READ = 2**13


class Blocks(NamedTuple):
    """The `number` of blocks in each sample, and the estimated `correlation` between neighbouring blocks' means."""

    number: int
    correlation: float


def blocks_for(*samples: Sample) -> Blocks:
    """Choose the blocks to suit the sample with the least effective size, and warn of any that is too short."""
    sizes = [len(sample.points) / autocorrelation_time(sample.points) for sample in samples]
    for sample, size in zip(samples, sizes, strict=True):
        if size < _LEAST_EFFECTIVE_SIZE:
            warn(
                ConvergenceWarning,
                f"{sample.name} is too short to tell: its {len(sample.points):,} draws are worth about {size:.0f} "
                f"independent ones, and the p-value needs {_LEAST_EFFECTIVE_SIZE}; run the chain for longer, and "
                "pass its draws in the order of sampling, as [n, d] or [chain, draw, d]",
            )
    wanted = max(_FEWEST_BLOCKS, int(min(sizes) / _EFFECTIVE_DRAWS_PER_BLOCK))
    number = min(wanted, _MOST_BLOCKS, *(len(sample.points) for sample in samples))
    # Under geometric decay, the means of neighbouring blocks that are L autocorrelation times long have a correlation
    # of about 1 / (4L). A sequence in which only neighbours are correlated cannot have a correlation above 1/2.
    return Blocks(number, min(number / (4 * min(sizes)), 1 / 2))


def warn_if_autocorrelated(*samples: Sample) -> None:
    for sample in samples:
        if _significant_lag(sample.points):
            warn(
                InputWarning,
                f"the rows of {sample.name} are autocorrelated, so the p-value may be far too small; pass chain=True "
                "if they come from a Markov chain, or chain=False if they are independent draws that were put in order",
            )


def autocorrelation_time(points: Tensor) -> float:
    """Estimate τ, the number of successive rows that are worth one independent draw, for the slowest column."""
    # A long chain is thinned, and τ is then at least the stride, which errs towards longer blocks. Interleaved chains
    # look independent at lag 1, so τ is also measured on the rows of one chain.
    steps = {1, _significant_lag(points) or 1}
    strides = [step * math.ceil(len(points) / step / _DRAWS_READ) for step in steps]
    return max(max(stride, len(points) / _effective_size(points[::stride])) for stride in strides)


def _effective_size(points: Tensor) -> float:
    """The least over the columns. Draws that never move, or are too few to judge, are worth one."""
    return min((float(effective_sizes(series[:, None]).min()) for series in _rank_series(points)), default=1.0)


def _significant_lag(points: Tensor) -> int | None:
    """A lag at which the last rows are positively autocorrelated, in any one series or in the sum of a tile's series.

    The strongest lag is tried before lag 1. If chains are interleaved, as emcee's are, that lag is their number.
    """
    for series in _rank_series(points[-_DRAWS_READ:], sorted_too=False):
        strongest = 1 + int(autocovariances(series[None])[0, 1 : series.shape[1] // 4].argmax())
        for lag in (strongest, 1):
            products = series[:, lag:] * series[:, :-lag]
            # Bonferroni's correction gives each series, or each tile's sum, a share that falls as 1 / lag².
            share = _FALSE_ALARMS / (2 * points.shape[1] * lag**2)
            if _is_positive(products, share) or _is_positive(products.sum(0, keepdim=True), share * len(series)):
                return lag
    return None


def _is_positive(products: Tensor, level: float) -> bool:
    """Whether any row's sum exceeds zero at this significance level, by the tail bound exp(−z² / 2)."""
    # Each product has variance 1 under independence, but a rare value can let a few products dominate the sum.
    variances = products.square().sum(1).clamp_min(products.shape[1])
    return bool((products.sum(1) > (-2 * math.log(level) * variances).sqrt()).any())


def _rank_series(points: Tensor, sorted_too: bool = True) -> Iterator[Tensor]:
    """Yield the standardised ranks and folded ranks of a few columns at a time, as `[series, n]`. None is constant."""
    if len(points) < 2 * MIN_LENGTH:
        return
    for tile in tiles(points.shape[1], len(points)):
        ranks = average_ranks(transposed(points[:, tile].cpu().double())) - (len(points) + 1) / 2
        if not sorted_too:  # No stationary chain is monotone, so such a column was sorted or counts the rows.
            ranks = ranks[(ranks.diff() > 0).any(1) & (ranks.diff() < 0).any(1)]
        series = torch.cat([ranks, ranks.abs()])
        series = series[(series != series[:, :1]).any(1)]
        if len(series):
            series -= series.mean(1, keepdim=True)
            yield series / series.square().mean(1, keepdim=True).sqrt()
