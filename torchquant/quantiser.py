"""The object that runs a strategy."""

from typing import Any

import numpy as np
import torch
from torch import nn

from torchquant.candidates import as_candidates
from torchquant.engine import Pool, Problem
from torchquant.inputs import as_count, as_weights, check_instance, check_memory
from torchquant.kernels import Kernel, SteinKernel
from torchquant.selection import Selection
from torchquant.strategies import Greedy, Strategy
from torchquant.strategies.base import Task
from torchquant.strategies.swaps import refine
from torchquant.targets.empirical import as_target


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
        refine: the most passes of swaps to make afterwards. A pass costs as much as `Greedy`, and never does harm.
        seed: of all random choices.
        progress: whether to show a bar. `None` shows one on long work at a terminal or in a notebook.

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
    ) -> None:
        super().__init__()
        check_instance(kernel, "kernel", Kernel, "GaussianKernel()")
        check_instance(strategy, "strategy", Strategy, "Greedy()")
        self.kernel, self.target, self.strategy = kernel, as_target(target), strategy
        self.unique, self.refine = bool(unique), as_count(refine, "refine", 0)
        self.seed, self.progress = as_count(seed, "seed", 0), progress

    @torch.no_grad()
    def forward(self, candidates: Any, size: int, *, scores: Any = None) -> Selection:
        size = as_count(size, "size")
        if scores is not None and not isinstance(self.kernel, SteinKernel):
            raise ValueError(f"scores were given, but {self.kernel} cannot use them; wrap it in SteinKernel(...)")
        source = as_candidates(candidates, scores)
        pool = Pool(self.kernel, source.points, source.scores, self.progress)
        if self.unique and size > len(pool):
            raise ValueError(
                f"size is {size}, but there are only {len(pool)} candidates; "
                "lower size, or allow repeats with unique=False"
            )
        check_memory(16 * size * source.points.shape[1], f"a selection of size {size}", "lower size")
        problem = Problem(self.kernel, pool, self.target)
        task = Task(problem, size, self.unique, np.random.default_rng(self.seed))
        chosen, optimal = self.strategy.select(task)
        if self.refine and (refined := refine(task, chosen, self.refine)) != chosen:
            chosen, optimal = refined, False  # the proofs were of other blocks
        indices = torch.tensor(chosen, device=pool.device)
        history = problem.history(pool.rows(indices))
        points, weights = source.restore(indices), as_weights(None, indices)
        return Selection(indices, points, weights, history, optimal, problem.kernel, self.target)

    def extra_repr(self) -> str:
        return f"target={self.target}, strategy={self.strategy}, unique={self.unique}, refine={self.refine}"
