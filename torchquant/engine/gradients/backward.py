"""Joins a compiled total to autograd. Its first derivatives are already known, and torch gives the higher ones."""

from typing import Any

import torch
from torch import Tensor

from torchquant.engine.gradients.summands import RadialSummand
from torchquant.engine.gradients.totals import Measure, Partials, total_and_partials
from torchquant.engine.tiled import TiledEvaluator


def differentiable_total(summand: RadialSummand, x: Measure, y: Measure) -> Tensor:
    """Σᵢⱼ vᵢ wⱼ k(xᵢ, yⱼ) for the unscaled summand."""
    total, by_x, by_y = total_and_partials(summand, x, y)
    return _Total.apply(summand, total, by_x, by_y, summand.lengthscale, *x, *y)


class _Total(torch.autograd.Function):
    """Columns are made of the rows and the lengthscale, so a gradient goes back through one or the other, not both."""

    generate_vmap_rule = True  # for a loss that a vmapped function closes over

    @staticmethod
    def forward(summand: RadialSummand, total: Tensor, *_: Any) -> Tensor:
        return total.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.summand, _, ctx.by_x, ctx.by_y, lengthscale, x_rows, x_weights, _, y_rows, y_weights, _ = inputs
        ctx.save_for_backward(lengthscale, x_rows, x_weights, y_rows, y_weights)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        constants = (None,) * 4
        if not torch.is_grad_enabled():
            return *constants, None, *_through_columns(ctx.by_x, upstream), *_through_columns(ctx.by_y, upstream)
        # The gradient will itself be differentiated.
        gradients = (_times(upstream, gradient) for gradient in _by_definition(ctx.summand, ctx.saved_tensors))
        lengthscale, x_rows, x_weights, y_rows, y_weights = gradients
        return *constants, lengthscale, x_rows, x_weights, None, y_rows, y_weights, None


def _through_columns(partials: Partials, upstream: Tensor) -> tuple[Tensor | None, ...]:
    """The gradients of a measure's rows, weights and columns."""
    return None, _times(upstream, partials.weights), _times(upstream, partials.columns)


def _by_definition(summand: RadialSummand, inputs: tuple[Tensor, ...]) -> list[Tensor | None]:
    """The total's gradient for each input that needs one, by the torch path, with its graph."""
    # One input may be made from another, and a fresh view of each keeps their partial derivatives apart.
    views = [tensor.view_as(tensor) for tensor in inputs]
    lengthscale, x_rows, x_weights, y_rows, y_weights = views
    evaluator = TiledEvaluator(summand.kernel(lengthscale), x_rows[:1])
    total = x_weights @ evaluator.sums(x_rows, y_rows, y_weights)
    wanted = [view for view in views if view.requires_grad]
    gradients = iter(torch.autograd.grad(total, wanted, create_graph=True))
    return [next(gradients) if view.requires_grad else None for view in views]


def _times(upstream: Tensor, gradient: Tensor | None) -> Tensor | None:
    return None if gradient is None else upstream * gradient
