"""Kernel thinning (Dwivedi and Mackey, 2024), in near-linear time by Compress++ (Shetty, Dwivedi and Mackey, 2022).

1. Compress: halve the target in groups, again and again, until it is some hundreds of times larger than is wanted.
2. Split: draw a shortlist of candidates from what is left, and halve it down to the size that is wanted. Halving all
   the way would cost the most, and gain little, since the swaps undo the shortlist's own error.
3. Swap: take each point out in turn, and put in the best candidate given the rest.
"""

from dataclasses import dataclass

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant.engine import Pool, Problem
from torchquant.engine.embedding import SampleEmbedding
from torchquant.kernels import SteinKernel
from torchquant.strategies.base import Choice, Strategy, Task
from torchquant.strategies.batch import Batch
from torchquant.strategies.greedy import choose_greedily
from torchquant.strategies.halving import compress
from torchquant.strategies.non_myopic import MAX_DENSE
from torchquant.strategies.swaps import refine
from torchquant.targets import Empirical

_OVERSAMPLING = 16  # the shortlist's length over the size: 2ᵍ, with the g = 4 that the paper recommends
_SHORT_ENOUGH = 2**12  # a shortlist that costs too little to be worth shortening
_LONG_ENOUGH = 2**14  # beyond this its cost, which is quadratic, lowers the oversampling
_MOST_NUMBERS = 2**20  # in a shortlist, which lowers it for wide rows
_LEAST_OVERSAMPLING = 4
_DENSE_OVERSAMPLING = 8  # up to which swaps need so much of the Gram matrix that it is quicker to make it whole
_TARGET_PER_CANDIDATE = 16
_COPIES = 8  # to each weighted point on average, so that rounding the weights adds little to the error
_PASSES = 6


@dataclass(frozen=True)
class KernelThinning(Strategy):
    """Compress a large set of points by repeated halving, then improve the result by swaps.

    Against the candidates themselves, `Greedy` takes n² kernel values, and this takes about n log n for a size of √n.
    Any n, size and kernel will do. For weighted candidates, pass `Empirical(candidates, weights)` as the target. The
    chosen points have equal weights and are in no special order, so a part of them is no good summary. Against any
    other target the swaps look at every candidate, and `Greedy` is quicker. For wide rows, prefer `landmarks`.

    >>> tq.Quantiser(tq.GaussianKernel(), strategy=tq.KernelThinning())(torch.randn(10_000, 2), 50).points.shape
    torch.Size([50, 2])
    """

    def select(self, task: Task) -> Choice:
        problem = task.problem
        target = problem.target
        if not isinstance(target, SampleEmbedding) or isinstance(problem.kernel, SteinKernel):
            return Choice(_split_and_swap(task, None), optimal=False)

        length = _shortlist_length(task.size, target.pool.width)
        if target.weights_on(problem.pool) is None:  # the target is another sample
            kept, weights = _compressed(task, target.pool, target.weights, length, length)
            compressed = Empirical(target.pool.points[kept], weights)
            return Choice(_split_and_swap(_restated(task, problem.pool, compressed), None), optimal=False)

        kept, weights = _compressed(task, target.pool, target.weights, _TARGET_PER_CANDIDATE * length, length)
        points = target.pool.points if len(kept) == len(target.pool) else target.pool.points[kept]
        shortlist, shares = _sampled(weights, length, task.random)
        pool = Pool(
            problem.kernel, points if len(shortlist) == len(kept) else points[shortlist], None, problem.pool.progress
        )
        places = _split_and_swap(_restated(task, pool, Empirical(points, weights)), shares)
        return Choice(kept[shortlist[places]].tolist(), optimal=False)


def _shortlist_length(size: int, width: int) -> int:
    length = _OVERSAMPLING * size
    while length < _SHORT_ENOUGH:
        length *= 2
    while length > max(min(_LONG_ENOUGH, _MOST_NUMBERS // width), _LEAST_OVERSAMPLING * size):
        length //= 2
    return length


def _compressed(task: Task, pool: Pool, weights: Tensor, length: int, worth: int) -> tuple[Tensor, Tensor]:
    """The indices of at most `length` of a pool's rows, and weights with which they stand for them all."""
    if len(pool) <= length:
        return torch.arange(len(pool), device="cpu"), weights
    return _most_copied(_halved(task, pool, weights, length, worth), weights, length)


def _sampled(weights: Tensor, length: int, random: np.random.Generator) -> tuple[Tensor, Tensor]:
    """The same at random. The rows are shuffled, so that the sample follows no cycle in them."""
    if len(weights) <= length:
        return torch.arange(len(weights), device="cpu"), weights
    order, counts = random.permutation(len(weights)), np.empty(len(weights), np.int64)
    counts[order] = _whole_copies(weights.cpu().double().numpy()[order], length, random)
    return _most_copied(counts, weights, length)


def _most_copied(counts: ndarray, weights: Tensor, length: int) -> tuple[Tensor, Tensor]:
    """Rows that have no copy fill up the `length`, so that there are enough for `unique`."""
    copies = torch.from_numpy(counts)
    merit = copies + (weights / weights.sum()).cpu()
    kept = merit.argsort(descending=True, stable=True)[:length].sort().values
    return kept, copies[kept].double()


def _split_and_swap(task: Task, weights: Tensor | None) -> list[int]:
    pool = task.problem.pool
    pool.columns()  # Any scores are quicker to compute all at once.
    counts = _halved(task, pool, weights, task.size, task.size)
    if task.unique:
        counts = counts.clip(max=1)
    chosen = np.repeat(np.arange(len(counts)), counts).tolist()
    if len(chosen) < task.size:  # Halving leaves too few unless n / size is a power of two.
        task.objective.expect_swaps(task.size)
        chosen = choose_greedily(task, task.objective, task.size, chosen)
    if len(pool) <= min(MAX_DENSE, _DENSE_OVERSAMPLING * task.size):
        return Batch(task, torch.arange(len(pool), device="cpu"), task.problem.means).improved(chosen)
    return refine(task, chosen, _PASSES)


def _halved(task: Task, pool: Pool, weights: Tensor | None, size: int, worth: int) -> ndarray:
    """How many copies of each of a pool's rows are among at most `size` that stand for it."""
    if weights is None or weights.min() == weights.max():
        counts = np.ones(len(pool), np.int64)
    else:
        total = size
        while total < _COPIES * len(weights):
            total *= 2
        counts = _whole_copies(weights.cpu().double().numpy(), total, task.random)
    return compress(task.problem.evaluator, pool.rows, counts, size, task.random, pool.progress, worth)


def _whole_copies(weights: ndarray, total: int, random: np.random.Generator) -> ndarray:
    """Counts in proportion to the weights that sum to `total`, by systematic resampling."""
    shares = weights.cumsum()
    edges = np.floor(total * (shares / shares[-1]) + random.random()).clip(max=total)
    return np.diff(edges, prepend=0).astype(np.int64)


def _restated(task: Task, pool: Pool, target: Empirical) -> Task:
    return Task(Problem(task.problem.kernel, pool, target), task.size, task.unique, task.random)
