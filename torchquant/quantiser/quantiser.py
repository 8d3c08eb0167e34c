"""The object that runs a strategy."""

import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquant._native.serial import one_thread
from torchquant._support.checks import as_count, check_instance, check_memory
from torchquant._support.labels import labels_of, warn_of_index_weights
from torchquant._support.points import as_weights
from torchquant._support.precision import moved
from torchquant.candidates import as_candidates, labels_by_name
from torchquant.engine import Pool, Problem
from torchquant.engine.distributed.ranks import Ranks
from torchquant.engine.distributed.shards import ShardedPool
from torchquant.kernels import Kernel, SteinKernel
from torchquant.kernels.interface import check_takes
from torchquant.quantiser.advice import warn_if_slow
from torchquant.quantiser.sharding import check_shardable, description, read_shard
from torchquant.selection import Selection
from torchquant.strategies import Greedy, Strategy
from torchquant.strategies.base import Task, WeightedChoice
from torchquant.strategies.swaps import refine
from torchquant.strategies.weighted.nystrom import through_landmarks
from torchquant.targets.empirical import Target, as_target


class Quantiser(nn.Module):
    """Chooses the candidates that best represent a target, by minimising MMD or KSD.

    `quantiser(candidates, size, *, scores=None)` takes `[n]` or `[n, d]` candidates, with scores of the same shape
    for a `SteinKernel`, and returns a `Selection` of `size` points.

    Args:
        kernel: what similarity means.
        target: a `Distribution`, an `Empirical` or `[N, d]` points. `None` means a Stein kernel's own target, or else
            the candidates.
        strategy: the algorithm. `Recombination` and `PivotedCholesky` give unequal `weights`, and the rest equal ones.
        unique: whether each candidate may be chosen only once.
        refine: the most passes of swaps to make afterwards. They never raise the discrepancy, and need equal weights.
        landmarks: how many of a sample's points to find its kernel means through, so that time is linear in its size.
            About five for each point to be chosen is enough, unless the kernel is narrow. `discrepancy` stays exact.
        seed: of all random choices.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.
        group: a `torch.distributed` group. Each rank then passes its own shard, and all get the selection that one
            process would make on the shards joined in rank order. Here and in every call that takes a group, ranks talk
            on the CPU if the group has a backend for it, and otherwise on its accelerator.

    >>> quantiser = tq.Quantiser(tq.GaussianKernel(1.0), torch.distributions.Normal(0.0, 1.0))
    >>> quantiser(torch.linspace(-3, 3, 13), 3).points
    tensor([ 0., -1.,  1.])
    """

    landmarks: int | None = None  # in what an earlier release saved

    def __init__(
        self,
        kernel: Kernel,
        target: Any = None,
        *,
        strategy: Strategy = Greedy(),  # noqa: B008 (strategies are immutable)
        unique: bool = False,
        refine: int = 0,
        seed: int = 0,
        progress: bool | None = None,
        group: Any = None,
        landmarks: int | None = None,
    ) -> None:
        super().__init__()
        check_instance(kernel, "kernel", Kernel, "GaussianKernel()")
        check_instance(strategy, "strategy", Strategy, "Greedy()")
        self.kernel = kernel
        self.target = as_target(target)
        self.strategy = strategy
        self.unique = bool(unique)
        self.refine = as_count(refine, "refine", 0)
        _check_refinable(strategy, self.refine)
        self.landmarks = None if landmarks is None else as_count(landmarks, "landmarks")
        self.seed = as_count(seed, "seed", 0)
        self.progress = progress
        if group is not None:
            check_instance(group, "group", torch.distributed.ProcessGroup, "torch.distributed.group.WORLD")
        # Held weakly: a group that outlives destroy_process_group() keeps its threads, which can abort the exit.
        self._group = None if group is None else weakref.ref(group)

    @torch.no_grad()
    def forward(self, candidates: Any, size: int, *, scores: Any = None) -> Selection:
        if self.target is None and not isinstance(self.kernel, SteinKernel):  # the candidates are their own target
            warn_of_index_weights(candidates, "candidates", "give the quantiser target=Empirical(candidates, weights)")
        if self._group is not None:
            return self._across_ranks(Ranks(self._group()), candidates, size, scores)
        check_takes(self.kernel, scores)
        with one_thread():  # checking is one quick read, and is not worth waking the other threads for
            source = as_candidates(candidates, scores)
        pool = Pool(self.kernel, source.points, source.scores, self.progress)
        return self._select(pool, as_target(self.target, labels_by_name(source)), size, source.restore)

    def _across_ranks(self, ranks: Ranks, candidates: Any, size: int, scores: Any) -> Selection:
        with ranks.together():
            check_shardable(self.strategy, self.kernel, candidates, self.landmarks)
            shard, local = read_shard(self.kernel, candidates, scores, self.progress if ranks.rank == 0 else False)
            target = as_target(self.target, labels_of(candidates))
            settings = {"unique": self.unique, "refine": self.refine, "seed": self.seed, "size": size}
            pool = ShardedPool(local, ranks, settings | description(self.strategy, self.kernel, target, shard))
            return self._select(pool, target, size, partial(pool.pick, shard))

    def _select(self, pool: Pool, target: Target, size: int, restore: Callable[[Tensor], Any]) -> Selection:
        size = as_count(size, "size")
        _check_refinable(self.strategy, self.refine)  # again, since either may have been replaced
        if self.unique and size > len(pool):
            raise ValueError(
                f"size is {size}, but there are only {len(pool)} candidates; "
                "lower size, or allow repeats with unique=False"
            )
        check_memory(16 * size * pool.width, f"a selection of size {size}", "lower size")
        problem = Problem(self.kernel, pool, target)
        if self.landmarks is None:
            warn_if_slow(problem, self.strategy, self.refine)
        else:
            problem.approximate = partial(through_landmarks, count=self.landmarks, seed=self.seed)
        task = Task(problem, size, self.unique, np.random.default_rng(self.seed))
        choice = self.strategy.select(task)
        chosen, optimal = choice[:2]
        optimal = optimal and problem.guide is problem.target  # a proof for a stand-in is none for the target
        if len(set(chosen) if self.unique else chosen) != size:
            raise ValueError(f"{self.strategy} must choose {size} indices, distinct if unique=True, not {chosen}")
        if self.refine:
            refined = refine(task, chosen, self.refine)
            optimal = optimal and refined == chosen  # any proofs were of the blocks as they were
            chosen = refined
        indices = torch.tensor(chosen, device=pool.device)
        unequal = moved(choice.weights, pool.device) if isinstance(choice, WeightedChoice) else None
        weights = as_weights(unequal, indices)
        history = problem.history(pool.rows(indices), None if unequal is None else weights)
        return Selection(indices, restore(indices), weights, history, optimal, problem.kernel, target)

    def extra_repr(self) -> str:
        settings = f"target={self.target}, strategy={self.strategy}, unique={self.unique}, refine={self.refine}"
        return settings if self.landmarks is None else f"{settings}, landmarks={self.landmarks}"


def _check_refinable(strategy: Strategy, refine: int) -> None:
    if refine and strategy.weighted:
        raise ValueError(
            f"refine swaps equally weighted points, but {strategy} weights its points and makes its own swaps; "
            "leave out refine"
        )
