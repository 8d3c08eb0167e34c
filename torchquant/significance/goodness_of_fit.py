"""The kernel Stein test of goodness of fit (Chwialkowski, Strathmann and Gretton, 2016; Liu, Lee and Jordan, 2016).

Under the target, a Stein kernel has mean zero in each argument. The draws are cut into bins, where bin a holds a
fraction mₐ of them and means[a, b] is the kernel's mean over a pair of bins. The test compares

    Σ wₐ w_b mₐ m_b means[a, b]  over a ≠ b

at w = 1 with its values at random signs w, which is the wild bootstrap. Independent draws are assigned to bins at
random. For a chain, each bin is a block of successive draws, so that dependent draws share a sign, and pairs of
neighbouring blocks are also left out of the sum.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.checks import as_count, check_instance
from torchquant._support.labels import for_each_point, labels_of, with_same_columns
from torchquant._support.points import as_scores
from torchquant.engine import Pool, Problem
from torchquant.kernels import IMQKernel, Kernel, SteinKernel
from torchquant.kernels.interface import check_takes
from torchquant.significance.bins import bin_means, discrepancy
from torchquant.significance.copies import warn_of_copies
from torchquant.significance.dependence import blocks_for, warn_if_autocorrelated
from torchquant.significance.resampling import wild_bootstrap, without_near_pairs
from torchquant.significance.result import Significance
from torchquant.significance.samples import Sample, are_chains, read_sample
from torchquant.significance.scales import as_units, spreads_of, warn_if_scales_differ
from torchquant.significance.shapes import warn_of_shapes

# More bins than this would take longer and add almost no power.
_MOST_BINS = 256
# At this ratio of spreads, the narrower column contributes only about a thousandth (1/30²) of a squared distance.
_MOST_SPREAD_RATIO = 30.0


@torch.no_grad()
def ksd_test(
    points: Any,
    scores: Any,
    kernel: Kernel | None = None,
    *,
    chain: bool | None = None,
    resamples: int = 999,
    seed: int = 0,
    progress: bool | None = None,
) -> Significance:
    """Test whether draws come from the density that has these scores. A small `p_value` says that they do not.

    This tests a sampler and not a summary: chosen points are not independent, so no p-value holds for them. The level
    is asymptotic. Time is quadratic in n, and memory linear. Like the KSD, it is blind to the weights of distant modes.

    Args:
        points: `[n]`, `[n, d]` or `[chain, draw, d]` draws, after any warm-up.
        scores: the gradient of the log density at each draw, in the same shape. It may be `None` if `kernel` has a
            `log_prob` or a `score`.
        kernel: a base kernel, by default `IMQKernel()`, or a `SteinKernel`.
        chain: whether the rows are successive draws of Markov chains. If so, their autocorrelation is estimated and
            allowed for, with a warning if they are too few. `None` means yes for `[chain, draw, d]`, and otherwise no,
            with a warning if they are plainly autocorrelated.
        resamples: how many times to draw the wild bootstrap's signs.
        seed: of all random choices.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.

    Returns:
        A `Significance`, whose `statistic` is `ksd(points, scores, kernel)`.

    >>> x = torch.randn(200, 2)
    >>> tq.ksd_test(x, -x).p_value > 0.05
    True
    >>> tq.ksd_test(x, 1 - x).p_value  # the normal density about (1, 1)
    0.001
    """
    default_kernel = kernel is None
    kernel = IMQKernel() if kernel is None else kernel
    check_instance(kernel, "kernel", Kernel, "IMQKernel()")
    stein = kernel if isinstance(kernel, SteinKernel) else SteinKernel(kernel)
    check_takes(stein, scores)
    resamples = as_count(resamples, "resamples")
    random = np.random.default_rng(as_count(seed, "seed", 0))
    sample = read_sample(points, "points")
    pool = Pool(stein, sample.points, None if scores is None else _read_scores(scores, points, sample), progress)
    problem = Problem(stein, pool, None)
    # Any scores that the kernel must compute are found now in one pass, and not again for each tile.
    pool.all_scores()

    chained = are_chains(chain, sample)
    warn_of_shapes(sample, chain=chain)
    spreads = spreads_of(sample.points)
    if default_kernel:
        warn_if_scales_differ(sample, spreads=spreads, most_ratio=_MOST_SPREAD_RATIO)

    count = len(pool)
    if chained:
        number, correlation = blocks_for(sample)
        bins = np.array_split(np.arange(count), number)
    else:
        if chain is None:
            warn_if_autocorrelated(sample)
        warn_of_copies(sample, units=as_units(spreads))
        bins = np.array_split(random.permutation(count), min(count, _MOST_BINS))
        correlation = 0.0

    means = bin_means(problem.evaluator, pool.rows, bins, progress)
    masses = np.array([len(members) / count for members in bins])
    terms = without_near_pairs(np.outer(masses, masses) * means, gap=1 if chained else 0)
    p_value = wild_bootstrap(terms, correlation, np.abs(terms).max(), resamples, random)
    return Significance(discrepancy(means, masses), p_value, problem.kernel)


def _read_scores(scores: Any, points: Any, sample: Sample) -> Tensor:
    """Return the `[n, d]` scores, with their rows and columns in the same order as the sample's."""
    labels = labels_of(points)
    scores = for_each_point(scores, labels, "scores", strict=True)
    given = read_sample(with_same_columns(scores, labels, "points and scores", strict=True), "scores")
    if given.layout and sample.layout and given.layout != sample.layout:
        raise ValueError(
            f"scores has [chain, draw] = {list(given.layout)} but points has {list(sample.layout)}; "
            "pass the gradient of the log density at every point, in the same shape"
        )
    return as_scores(given.points, sample.points)
