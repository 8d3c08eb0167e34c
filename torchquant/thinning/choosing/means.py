"""The pool's kernel means, a part at a time. Only the joint energy kernel needs every pair of draws."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchquant._support.columns import by_rows, sort_rows, transposed
from torchquant._support.tiles import tiles
from torchquant.engine import Pool, Problem
from torchquant.engine.embedding import SampleEmbedding
from torchquant.engine.fused.evaluator import FusedEvaluator
from torchquant.kernels import EnergyKernel, Kernel
from torchquant.kernels.interface import fused_terms
from torchquant.kernels.terms import Form
from torchquant.targets import Empirical


def problem_by_parts(kernel: Kernel, pool: Pool, target: Empirical) -> Problem:
    """For a sum of energy, marginal energy and linear kernels of features, on the CPU."""
    problem = Problem(kernel, pool, target)
    assert isinstance(problem.target, SampleEmbedding)
    if isinstance(problem.evaluator, FusedEvaluator):
        problem.target = _ByParts(problem.evaluator, problem.target.pool, problem.target.weights)
    return problem


class _ByParts(SampleEmbedding):
    def _at_every_row(self, pool: Pool) -> Tensor:
        rows, weights = self.pool.points.double(), self.weights
        if pool is not self.pool:  # The candidates join the target with no weight.
            rows, weights = torch.cat([pool.points.double(), rows]), torch.nn.functional.pad(weights, (len(pool), 0))
        means = torch.zeros_like(weights)
        methods: dict[Form, Callable[[Tensor, Tensor], Tensor]] = {
            Form.DOT: _linear,
            Form.NEGATIVE_MANHATTAN: _marginal_energy,
            Form.NEGATIVE_DISTANCE: partial(_energy, progress=pool.progress),
        }
        for term in fused_terms(self._evaluator.kernel) or []:
            assert term.features is not None
            features = by_rows(term.features, rows)
            means += term.scale * methods[term.form](features, weights)
        return means[: len(pool)]


def _linear(features: Tensor, weights: Tensor) -> Tensor:
    return features @ (weights @ features)


def _marginal_energy(features: Tensor, weights: Tensor) -> Tensor:
    """Σⱼ wⱼ |x − xⱼ| = x (2W − 1) + M − 2S, where W and S sum wⱼ and wⱼ xⱼ up to x, and M is the mean."""
    means = torch.zeros_like(weights)
    for tile in tiles(features.shape[1], len(features)):
        ordered, order = sort_rows(transposed(features[:, tile]))
        masses = weights[order]
        sums = (masses * ordered).cumsum_(1)
        gaps = ordered * (2 * masses.cumsum_(1) - 1) + sums[:, -1:] - 2 * sums
        means -= torch.empty_like(gaps).scatter_(1, order, gaps).sum(0)
    return means


def _energy(features: Tensor, weights: Tensor, progress: bool | None) -> Tensor:
    pool = Pool(EnergyKernel(), features, progress=progress)
    return Problem(EnergyKernel(), pool, Empirical(features, weights)).means
