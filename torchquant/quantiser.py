"""The object that runs a strategy."""

import weakref
import zlib
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchquant._support.checks import as_count, check_instance, check_memory
from torchquant._support.conversion import as_tensor
from torchquant._support.points import aligned, as_points, as_scores, as_weights
from torchquant._support.precision import widen
from torchquant.candidates import Candidates, as_candidates
from torchquant.engine import Pool, Problem
from torchquant.engine.distributed.ranks import Ranks
from torchquant.engine.distributed.shards import ShardedPool
from torchquant.kernels import Kernel
from torchquant.kernels.stein.kernel import check_takes
from torchquant.selection import Selection
from torchquant.strategies import Greedy, Strategy
from torchquant.strategies.base import Task
from torchquant.strategies.swaps import refine
from torchquant.targets.empirical import Empirical, as_target


class Quantiser(nn.Module):
    """Chooses the candidates that best represent a target, by minimising MMD or KSD.

    `quantiser(candidates, size, *, scores=None)` takes `[n]` or `[n, d]` candidates, with scores of the same shape
    for a `SteinKernel`, and returns a `Selection` of `size` points.

    Args:
        kernel: what similarity means.
        target: a `Distribution`, an `Empirical` or `[N, d]` points. `None` means a Stein kernel's own target, or else
            the candidates.
        strategy: the algorithm.
        unique: whether each candidate may be chosen only once.
        refine: the most passes of swaps to make afterwards. They never raise the discrepancy.
        seed: of all random choices.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.
        group: a `torch.distributed` group. Each rank then passes its own shard, and all get the selection that one
            process would make on the shards joined in rank order.

    >>> quantiser = tq.Quantiser(tq.GaussianKernel(1.0), torch.distributions.Normal(0.0, 1.0))
    >>> quantiser(torch.linspace(-3, 3, 13), 3).points
    tensor([ 0., -1.,  1.])
    """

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
    ) -> None:
        super().__init__()
        check_instance(kernel, "kernel", Kernel, "GaussianKernel()")
        check_instance(strategy, "strategy", Strategy, "Greedy()")
        self.kernel, self.target, self.strategy = kernel, as_target(target), strategy
        self.unique, self.refine = bool(unique), as_count(refine, "refine", 0)
        self.seed, self.progress = as_count(seed, "seed", 0), progress
        if group is not None:
            check_instance(group, "group", torch.distributed.ProcessGroup, "torch.distributed.group.WORLD")
        # Held weakly: a group that outlives destroy_process_group() keeps its threads, which can abort the exit.
        self._group = None if group is None else weakref.ref(group)

    @torch.no_grad()
    def forward(self, candidates: Any, size: int, *, scores: Any = None) -> Selection:
        if self._group is None:
            check_takes(self.kernel, scores)
            source = as_candidates(candidates, scores)
            return self._select(Pool(self.kernel, source.points, source.scores, self.progress), size, source.restore)
        ranks = Ranks(self._group())
        with ranks.together():
            if not self.strategy._shardable:
                raise ValueError(f"{self.strategy} cannot work on shards; with group=, use Greedy or MiniBatch")
            if isinstance(candidates, Candidates):
                raise TypeError("Candidates cannot be restored across ranks; pass their points and scores instead")
            if isinstance(getattr(self.kernel, "log_prob", None), Tensor):
                raise TypeError("stored values of log_prob cannot be used with group=; pass a function")
            shard = as_tensor(candidates, "candidates").detach()
            points = as_points(shard, "candidates", allow_empty=True)
            check_takes(self.kernel, scores)
            scores = None if scores is None else as_scores(aligned(scores, candidates), points).detach()
            local = Pool(self.kernel, points, scores, self.progress if ranks.rank == 0 else False)
            pool = ShardedPool(local, ranks, self._settings(size, shard))
            return self._select(pool, size, partial(pool.pick, shard))

    def _settings(self, size: int, shard: Tensor) -> dict[str, Any]:
        """What every rank must agree on."""
        held = [*self.kernel.state_dict().values()]
        held += [self.target.points, self.target.weights] if isinstance(self.target, Empirical) else []
        tensors = (widen(tensor).numpy(force=True).tobytes() for tensor in held if isinstance(tensor, Tensor))
        return {name: getattr(self, name) for name in ("unique", "refine", "seed")} | {
            "size": size,
            "strategy": type(self.strategy).__name__
            + str({k: v for k, v in vars(self.strategy).items() if k != "solver"}),
            "kernel": repr(self.kernel),
            "the type of target": type(self.target).__name__,
            "the number of dimensions of candidates": shard.ndim,
            "the checksum of kernel and target": zlib.crc32(b"".join(tensors)),
        }

    def _select(self, pool: Pool, size: int, restore: Callable[[Tensor], Any]) -> Selection:
        size = as_count(size, "size")
        if self.unique and size > len(pool):
            raise ValueError(
                f"size is {size}, but there are only {len(pool)} candidates; "
                "lower size, or allow repeats with unique=False"
            )
        check_memory(16 * size * pool.width, f"a selection of size {size}", "lower size")
        problem = Problem(self.kernel, pool, self.target)
        task = Task(problem, size, self.unique, np.random.default_rng(self.seed))
        chosen, optimal = self.strategy.select(task)
        if self.refine and (refined := refine(task, chosen, self.refine)) != chosen:
            chosen, optimal = refined, False  # the proofs were of other blocks
        indices = torch.tensor(chosen, device=pool.device)
        history = problem.history(pool.rows(indices))
        points, weights = restore(indices), as_weights(None, indices)
        return Selection(indices, points, weights, history, optimal, problem.kernel, self.target)

    def extra_repr(self) -> str:
        return f"target={self.target}, strategy={self.strategy}, unique={self.unique}, refine={self.refine}"
