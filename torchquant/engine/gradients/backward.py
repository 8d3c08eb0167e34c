"""Joins a compiled squared MMD to autograd. Its first derivatives are already known, and torch gives higher ones."""

from itertools import chain
from typing import Any

import torch
from torch import Tensor

from torchquant.engine.fused.evaluator import evaluator_for
from torchquant.engine.gradients.squared_mmd import Measure, squared_mmd_and_witnesses
from torchquant.engine.gradients.summands import RadialSummand

Gradients = list[Tensor | None]


def differentiable_squared_mmd(summand: RadialSummand, measures: list[Measure]) -> Tensor:
    """For the unscaled summand, and a sample with or without a negated target."""
    total, witnesses = squared_mmd_and_witnesses(summand, measures)
    # Unlike saved tensors, copies let a user change the weights in place before the backward pass.
    known = [(witness, measure.weights.detach().clone()) for witness, measure in zip(witnesses, measures, strict=True)]
    return _SquaredMMD.apply(summand, known, total, summand.lengthscale, *chain(*measures))


class _SquaredMMD(torch.autograd.Function):
    """Columns are made of the rows and the lengthscale, so a gradient goes back through one or the other, not both."""

    generate_vmap_rule = True  # for a loss inside a vmapped function, of tensors that are not mapped over

    @staticmethod
    def forward(summand: RadialSummand, known: Any, total: Tensor, *_: Tensor) -> Tensor:
        return total.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.summand, ctx.known, _, lengthscale, *fields = inputs
        ctx.save_for_backward(lengthscale, *fields[0::3], *fields[1::3])

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # the gradient will itself be differentiated
            return None, None, None, *_by_definition(ctx.summand, ctx.saved_tensors, upstream)
        return None, None, None, *_through_columns(ctx.known, upstream)


def _through_columns(known: Any, upstream: Tensor) -> Gradients:
    """The gradients of the lengthscale, and of each measure's rows, weights and columns."""
    gradients: Gradients = [None]
    for witness, weights in known:
        by_weights = 2 * upstream * witness.values
        by_columns = 2 * upstream * weights[:, None] * witness.gradients if len(witness.gradients) else None
        gradients += [None, by_weights, by_columns]
    return gradients


def _by_definition(summand: RadialSummand, saved: tuple[Tensor, ...], upstream: Tensor) -> Gradients:
    """The same by the torch path, with their graph."""
    # One input may be made from another, and a fresh view of each keeps their partial derivatives apart.
    lengthscale, *views = (tensor.view_as(tensor) for tensor in saved)
    half = len(views) // 2
    samples = list(zip(views[:half], views[half:], strict=True))
    total = _squared_mmd(summand, lengthscale, samples)
    inputs = [lengthscale, *chain(*samples)]
    found = iter(torch.autograd.grad(total, [view for view in inputs if view.requires_grad], create_graph=True))
    by_lengthscale, *by_samples = (upstream * next(found) if view.requires_grad else None for view in inputs)
    gradients: Gradients = [by_lengthscale]
    for by_rows, by_weights in zip(by_samples[0::2], by_samples[1::2], strict=True):
        gradients += [by_rows, by_weights, None]
    return gradients


def _squared_mmd(summand: RadialSummand, lengthscale: Tensor, samples: list[tuple[Tensor, Tensor]]) -> Tensor:
    rows, weights = samples[0]
    evaluator = evaluator_for(summand.kernel(lengthscale), rows[:1])
    total = weights @ evaluator.sums(rows, rows, weights)
    for target_rows, target_weights in samples[1:]:
        total = total + 2 * weights @ evaluator.sums(rows, target_rows, target_weights)
        total = total + target_weights @ evaluator.sums(target_rows, target_rows, target_weights)
    return total
