"""A problem's discrepancy as a loss: by the compiled gradients where they apply, and otherwise as it is defined."""

from typing import Any

import torch
from torch import Tensor

from torchquant._native.elementary import sqrt
from torchquant.engine.embedding import SampleEmbedding
from torchquant.engine.fused.evaluator import FusedEvaluator, has_tangent
from torchquant.engine.gradients.backward import differentiable_total
from torchquant.engine.gradients.columns import columns_of
from torchquant.engine.gradients.summands import LinearSummand, RadialSummand, Summand, summands_of
from torchquant.engine.gradients.totals import Measure
from torchquant.engine.problem import Problem, finite

_CENTRE_SAMPLE = 31

Sample = tuple[Tensor, Tensor]  # rows and their weights


def differentiable_discrepancy(problem: Problem, rows: Tensor, weights: Tensor) -> Tensor:
    """`problem.discrepancy(rows, weights)`, with a quicker backward pass."""
    may_fuse = torch.is_grad_enabled() and isinstance(problem.evaluator, FusedEvaluator)
    summands = summands_of(problem.evaluator.kernel) if may_fuse else None
    if summands is None:
        return problem.discrepancy(rows, weights)
    target = problem.target.sample() if isinstance(problem.target, SampleEmbedding) else None
    lengthscales = [summand.lengthscale for summand in summands if isinstance(summand, RadialSummand)]
    if not _in_reverse_mode(rows, weights, *(target or ()), *lengthscales):
        return problem.discrepancy(rows, weights)
    squared: Any = sum(summand.scale * _squared_mmd(summand, (rows, weights), target) for summand in summands)
    if target is None:  # its integrals are zero or in closed form
        squared = squared - 2 * weights @ problem.target.at(rows) + problem.target.total()
    return sqrt(finite(squared))


def _in_reverse_mode(*tensors: Tensor) -> bool:
    return any(tensor.requires_grad for tensor in tensors) and not has_tangent(*tensors)


def _squared_mmd(summand: Summand, sample: Sample, target: Sample | None) -> Tensor:
    """Between two samples, or between one and the zero measure, for the unscaled summand."""
    if isinstance(summand, LinearSummand):
        gap = _mean_features(summand, *sample)
        if target is not None:
            gap = gap - _mean_features(summand, *target)
        return gap.square().sum()
    rows, _ = sample
    centre = _centre(rows.chunk(2, dim=1)[0] if summand.stein else rows)
    x = _measure(summand, *sample, centre)
    total = differentiable_total(summand, x, x)
    if target is None:
        return total
    y = _measure(summand, *target, centre)
    return total - 2 * differentiable_total(summand, x, y) + differentiable_total(summand, y, y)


def _mean_features(summand: LinearSummand, rows: Tensor, weights: Tensor) -> Tensor:
    return weights @ summand.features(rows)


def _measure(summand: RadialSummand, rows: Tensor, weights: Tensor, centre: Tensor) -> Measure:
    return Measure(rows, weights, columns_of(summand, rows, centre))


def _centre(points: Tensor) -> Tensor:
    """The median of a few of the points, which is quick and is not carried off by an outlier."""
    step = max(1, len(points) // _CENTRE_SAMPLE)
    return points.detach()[::step].median(0).values
