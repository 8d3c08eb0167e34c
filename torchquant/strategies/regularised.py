"""Regularised Stein thinning (Bénard, Staber and Da Veiga, 2023).

π(i) = argminⱼ k_μ(xⱼ, xⱼ) + Δ⁺log p(xⱼ) − iλ log p(xⱼ) + 2 Σ_{i′<i} k_μ(x_π(i′), xⱼ)

where Δ⁺ sums the positive parts of the second derivatives.
"""

from dataclasses import dataclass

import torch

from torchquant._support.autodiff import log_density, positive_laplacian
from torchquant._support.checks import as_positive
from torchquant._support.points import check_finite
from torchquant._support.precision import floating, widen
from torchquant._support.progress import track
from torchquant._support.tiles import tiles
from torchquant.engine import Objective
from torchquant.kernels.interface import takes_scores
from torchquant.kernels.stein.kernel import SCORE_CHUNK
from torchquant.strategies.base import Choice, Strategy, Task
from torchquant.strategies.greedy import choose_greedily


@dataclass(frozen=True)
class Regularised(Strategy):
    """Greedy KSD with penalties on saddle points and on low density, to which KSD alone is blind.

    It needs a `SteinKernel` with a `log_prob`. `strength` is λ, by default 1 / size. The selection's `discrepancy` is
    the plain KSD. So is what `refine=` lowers, which would undo the penalties.

    >>> stein = tq.SteinKernel(tq.IMQKernel(), log_prob=lambda x: -x.square().sum(1) / 2)
    >>> tq.Quantiser(stein, strategy=tq.Regularised())([-2.0, 0.1, 3.0], 1).indices
    tensor([1])
    """

    strength: float | None = None

    def __post_init__(self) -> None:
        if self.strength not in (None, 0):
            as_positive(self.strength, "strength")

    def select(self, task: Task) -> Choice:
        problem = task.problem
        pool = problem.pool
        log_prob = getattr(problem.kernel, "log_prob", None)
        if log_prob is None or not takes_scores(problem.kernel):
            raise ValueError(
                "Regularised needs the log density and its derivatives; use SteinKernel(base, log_prob=...)"
            )
        terms = []
        for tile in track(list(tiles(len(pool), 1, SCORE_CHUNK)), "Second derivatives", pool.progress):
            points = floating(pool.points[tile])
            penalised_diagonal = problem.evaluator.diag(pool.rows(tile)) + positive_laplacian(log_prob, points)
            terms.append(torch.stack([penalised_diagonal, widen(log_density(log_prob, points))], dim=1))
        halves = torch.cat(terms) / 2  # the engine minimises half of the rule above
        check_finite(halves, "log_prob or its second derivative")
        start, half_log_density = halves.unbind(1)
        strength = 1 / task.size if self.strength is None else self.strength
        objective = Objective(problem, task.unique, start, kernel_means=problem.means + strength * half_log_density)
        return Choice(choose_greedily(task, objective, task.size), optimal=False)
