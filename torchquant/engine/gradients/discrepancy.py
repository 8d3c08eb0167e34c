"""A problem's discrepancy as a loss: by the compiled gradients where they apply, and otherwise as it is defined."""

from dataclasses import replace
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchquant._native.elementary import sqrt
from torchquant._support.autodiff import has_tangent
from torchquant.engine.embedding import SampleEmbedding
from torchquant.engine.fused.evaluator import FusedEvaluator
from torchquant.engine.gradients.backward import differentiable_squared_mmd
from torchquant.engine.gradients.columns import centre_of, columns_of, has_lost_digits, metric_left_to_loops
from torchquant.engine.gradients.definition import Sample, squared_mmd_in_torch
from torchquant.engine.gradients.squared_mmd import SignedRows
from torchquant.engine.gradients.summands import LinearSummand, RadialSummand, Summand, summands_of
from torchquant.engine.problem import Problem, finite


def differentiable_discrepancy(problem: Problem, rows: Tensor, weights: Tensor) -> Tensor:
    """`problem.discrepancy(rows, weights)`, with a quicker backward pass."""
    may_fuse = (
        torch.is_grad_enabled() and isinstance(problem.evaluator, FusedEvaluator) and not problem.evaluator.tabulated
    )
    summands = summands_of(problem.evaluator.kernel) if may_fuse else None
    if summands is None:
        return problem.discrepancy(rows, weights)
    samples = [(rows, weights)]
    if isinstance(problem.target, SampleEmbedding):
        target_rows, target_weights = problem.target.sample()
        samples.append((target_rows, -target_weights))
    lengthscales = [summand.lengthscale for summand in summands if isinstance(summand, RadialSummand)]
    if not _in_reverse_mode(*chain(*samples), *lengthscales):
        return problem.discrepancy(rows, weights)
    squared: Any = sum(summand.scale * _squared_mmd(summand, samples) for summand in summands)
    if len(samples) == 1:  # the target's integrals are zero or in closed form
        squared = squared - 2 * weights @ problem.target.at(rows) + problem.target.total()
    return sqrt(finite(squared))


def _in_reverse_mode(*tensors: Tensor) -> bool:
    return any(tensor.requires_grad for tensor in tensors) and not has_tangent(*tensors)


def _squared_mmd(summand: Summand, samples: list[Sample]) -> Tensor:
    """For the unscaled summand, and a sample with or without a negated target."""
    if isinstance(summand, LinearSummand):
        means = torch.stack([weights @ summand.features(rows) for rows, weights in samples])
        return means.sum(0).square().sum()
    if summand.features is not None:
        samples = [(summand.features(rows), weights) for rows, weights in samples]
    first_rows, _ = samples[0]
    # Convert it once, for the samples' shares of its gradient cancel, and must not do so in float32.
    summand = replace(summand, lengthscale=summand.lengthscale.to(first_rows))
    if metric_left_to_loops(summand) is not None:
        return differentiable_squared_mmd(summand, [SignedRows(rows, weights, rows) for rows, weights in samples])
    centre = centre_of(summand, first_rows)
    measures = [SignedRows(rows, weights, columns_of(summand, rows, centre)) for rows, weights in samples]
    if any(has_lost_digits(summand, measure.columns) for measure in measures):
        return squared_mmd_in_torch(summand.kernel(summand.lengthscale), samples)
    return differentiable_squared_mmd(summand, measures)
