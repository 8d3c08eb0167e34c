"""The kernel two-sample test (Gretton et al., 2012), on bins of draws (Domingo-Enrich, Dwivedi and Mackey, 2023).

With n draws x and m draws y, the statistic is the root of

    MMD² = Σ k(xᵢ, xⱼ) / n² + Σ k(yᵢ, yⱼ) / m² − 2 Σ k(xᵢ, yⱼ) / nm.

For independent draws, each sample is shuffled and cut into bins of one size, and each bin is compressed if the draws
are many. Under the null hypothesis the bins are exchangeable, so permuting them between the samples gives a test with
an exact level. Leftover draws that are in no such bin count in the MMD, but are never moved to the other sample.

Blocks of two Markov chains are not exchangeable, since one chain may mix more slowly than the other. So both are cut
into the same number of blocks, and block a of x is swapped with block a of y at random. Under the null hypothesis the
difference between their kernel means has mean zero, whatever their variances, and a swap only changes its sign.
"""

import math
from typing import Any

import numpy as np
import torch
from numpy import ndarray

from torchquant._support.checks import as_count, check_instance
from torchquant._support.points import check_same_width
from torchquant.kernels import EnergyKernel, Kernel, RadialKernel, SteinKernel
from torchquant.significance.bins import discrepancy
from torchquant.significance.copies import warn_of_copies
from torchquant.significance.coresets import coresets
from torchquant.significance.dependence import Blocks, blocks_for, warn_if_autocorrelated
from torchquant.significance.pooled import Pooled
from torchquant.significance.resampling import p_value, permutations, wild_bootstrap, without_near_pairs
from torchquant.significance.result import Significance
from torchquant.significance.samples import are_chains
from torchquant.significance.scales import as_units, default_kernel, spreads_of, warn_if_scales_differ
from torchquant.significance.shapes import warn_of_shapes
from torchquant.significance.tables import read_pair

# The smaller sample is cut into about this many bins. More would take longer and add almost no power.
_BINS = 128
# Fewer bins are used when they will be compressed, because a larger bin is compressed more accurately.
_COMPRESSED_BINS = 16
# The larger sample has at most this many times as many bins as the smaller. Its other draws are leftovers.
_MOST_BIN_RATIO = 3
# Whatever the ratio, up to this many draws of the larger sample go into bins. Otherwise a tiny sample would allow too
# few permutations for a small p-value.
_ENOUGH_DRAWS = 500
# When compressing, this many leftover draws are read for each draw of the smaller sample. The variance of the
# difference between the samples is proportional to 1/n + 1/m, so reading more would lower it by at most 1%.
_MOST_LEFTOVER_RATIO = 100
# By default, samples are not compressed below this many points in all, which take well under a second to test.
_LEAST_CORESET = 2**14
# The default coreset has this many times √n points, so that summing the kernel over its pairs takes linear time.
_OVERSAMPLING = 64
# At this ratio of spreads, the narrower column contributes only about a hundredth of a squared distance.
_MOST_SPREAD_RATIO = 10.0


@torch.no_grad()
def mmd_test(
    x: Any,
    y: Any,
    kernel: Kernel | None = None,
    *,
    chain: bool | None = None,
    resamples: int = 999,
    coreset_size: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> Significance:
    """Test whether two samples come from one distribution. A small `p_value` says that they do not.

    This tests a sampler and not a summary: chosen points are not independent, so no p-value holds for them. For
    independent draws the level is exact, at any two sizes and however they are compressed. For chains it is asymptotic.

    Args:
        x: `[n]`, `[n, d]` or `[chain, draw, d]` draws. Two frames may also have columns of text or categories,
            which are one-hot encoded together.
        y: other draws, independent of those, of any number and the same dimension.
        kernel: by default a `GaussianKernel`, with a lengthscale for each column if their spreads differ by more than
            a factor of two. The spreads, or a `"median"` lengthscale, are taken from both samples together.
        chain: whether the rows of either sample are successive draws of Markov chains. If so, their autocorrelation is
            estimated and allowed for, with a warning if they are too few. `None` means yes for `[chain, draw, d]`, and
            otherwise no, with a warning if they are plainly autocorrelated.
        resamples: how many permutations to try. If there are no more than this, all are tried.
        coreset_size: about how many points to keep of both samples together, by kernel halving. More gives more power,
            in time that is quadratic in it. `None` keeps at least 16,384, and grows as √n, for near-linear time.
        seed: of all random choices.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.

    Returns:
        A `Significance`, whose `statistic` is the MMD between the samples, or between their coresets if compressed.

    >>> x, y = torch.randn(200, 2), torch.randn(300, 2)
    >>> tq.mmd_test(x, y).p_value > 0.05
    True
    >>> tq.mmd_test(x, y + 1).p_value
    0.001
    """
    if kernel is not None:
        check_instance(kernel, "kernel", Kernel, "GaussianKernel()")
    if isinstance(kernel, SteinKernel):
        raise TypeError("kernel is a SteinKernel, which carries its own target; pass its base kernel, or use ksd_test")
    resamples = as_count(resamples, "resamples")
    random = np.random.default_rng(as_count(seed, "seed", 0))
    first, second = read_pair(x, y)
    check_same_width(first.points, "x", second.points.shape[1], "y")
    chained = are_chains(chain, first, second)
    warn_of_shapes(first, second, chain=chain)
    spreads = spreads_of(first.points, second.points)
    if kernel is None:
        kernel = default_kernel(first.points, second.points, spreads)
    elif _has_no_chosen_scale(kernel):
        warn_if_scales_differ(first, second, spreads=spreads, most_ratio=_MOST_SPREAD_RATIO)
    pooled = Pooled(first.points, second.points, kernel)
    to_keep = _default_coreset_size(*pooled.sizes) if coreset_size is None else as_count(coreset_size, "coreset_size")

    # Identical samples would be compressed to different coresets, whose MMD would not be zero.
    if pooled.are_identical():
        return Significance(0.0, 1.0, pooled.kernel)
    if chained:
        return _swap_blocks(pooled, blocks_for(first, second), to_keep, resamples, random, progress)
    if chain is None:
        warn_if_autocorrelated(first, second)
    warn_of_copies(first, second, units=as_units(spreads))
    return _permute_bins(pooled, to_keep, resamples, random, progress)


def _has_no_chosen_scale(kernel: Kernel) -> bool:
    """Whether the kernel treats all columns alike, with no sign that the user has thought about their scales."""
    return isinstance(kernel, EnergyKernel) or (
        isinstance(kernel, RadialKernel) and isinstance(kernel.lengthscale, str)
    )


def _default_coreset_size(n: int, m: int) -> int:
    # The smaller sample's own sampling error limits the test, so a much larger sample needs no finer a coreset.
    informative = min(n + m, 4 * min(n, m))
    return max(_LEAST_CORESET, _OVERSAMPLING * math.isqrt(informative))


def _permute_bins(
    pooled: Pooled, to_keep: int, resamples: int, random: np.random.Generator, progress: bool | None
) -> Significance:
    """Test independent draws, by permuting bins of equal size between the two samples."""
    n, m = pooled.sizes
    smaller = min(n, m)
    bin_size = max(1, smaller // (_BINS if n + m <= to_keep else _COMPRESSED_BINS))
    most_bins = max(_MOST_BIN_RATIO * (smaller // bin_size), _ENOUGH_DRAWS // bin_size)
    x_bins, x_rest = _cut(random.permutation(n), bin_size, most_bins)
    y_bins, y_rest = _cut(n + random.permutation(m), bin_size, most_bins)
    in_x = np.arange(len(x_bins) + len(y_bins)) < len(x_bins)
    rest_masses = np.array([len(rest) / n for rest in x_rest] + [-len(rest) / m for rest in y_rest])

    def masses(labels: ndarray) -> ndarray:
        """Return each bin's signed weight in x − y, given `[batch, bins]` labels that are true for bins of x."""
        return np.hstack([np.where(labels, bin_size / n, -bin_size / m), np.tile(rest_masses, (len(labels), 1))])

    rests = [rest[: max(to_keep, _MOST_LEFTOVER_RATIO * smaller)] for rest in x_rest + y_rest]
    # Bins stay exchangeable only if all are compressed alike, so each is treated as if it were in the smaller sample.
    importances = np.concatenate([np.full(len(in_x), bin_size / smaller), np.abs(rest_masses)])
    bins = coresets(pooled, x_bins + y_bins + rests, importances, to_keep, random, progress)
    means = pooled.bin_means(bins, progress)
    observed = masses(in_x[None])[0]
    permuted = map(masses, permutations(in_x, resamples, random))
    p = p_value(means, observed @ means @ observed, permuted, np.abs(means).max())
    return Significance(discrepancy(means, observed), p, pooled.kernel)


def _cut(indices: ndarray, bin_size: int, most_bins: int) -> tuple[list[ndarray], list[ndarray]]:
    """Return at most `most_bins` bins of equal size, and a list that holds the leftover indices if there are any."""
    count = min(len(indices) // bin_size, most_bins)
    binned, rest = np.split(indices, [count * bin_size])
    return list(binned.reshape(count, bin_size)), [rest] if len(rest) else []


def _swap_blocks(
    pooled: Pooled, plan: Blocks, to_keep: int, resamples: int, random: np.random.Generator, progress: bool | None
) -> Significance:
    """Test Markov chains, by swapping corresponding blocks of the two samples at random."""
    n, m = pooled.sizes
    count = plan.number
    blocks = np.array_split(np.arange(n), count) + np.array_split(n + np.arange(m), count)
    masses = np.array([len(block) for block in blocks]) / np.repeat([n, -m], count)
    bins = coresets(pooled, blocks, np.ones(2 * count), to_keep, random, progress)
    means = pooled.bin_means(bins, progress)
    # Entry (a, b) is the inner product of dₐ and d_b, where dₐ is the kernel mean of block a of x minus that of block a
    # of y. Swapping those blocks negates dₐ, so random swaps are the wild bootstrap's random signs.
    differences = means[:count, :count] + means[count:, count:] - means[:count, count:] - means[count:, :count]
    p = wild_bootstrap(without_near_pairs(differences, 1), plan.correlation, np.abs(means).max(), resamples, random)
    return Significance(discrepancy(means, masses), p, pooled.kernel)
