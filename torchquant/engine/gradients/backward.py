"""Joins a squared MMD to autograd. Its first derivatives are already known, and the definition gives higher ones."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchquant._support.precision import widen
from torchquant.engine.gradients.definition import squared_mmd_in_torch
from torchquant.engine.gradients.families import Family
from torchquant.engine.gradients.measures import SignedRows, Witness

Gradients = list[Tensor | None]


def with_gradients(total: Tensor, witnesses: list[Witness], family: Family, measures: list[SignedRows]) -> Tensor:
    """The squared MMD `total`, as a function of the measures and of the family's lengthscale."""
    # Autograd refuses to keep a tensor that is from inference mode or is changed later, but it will keep a copy.
    lengthscale = None if family.lengthscale is None else family.lengthscale.clone()
    rows = [measure.rows.clone() for measure in measures]
    weights = [measure.weights.clone() for measure in measures]
    columns = [measure.columns for measure in measures]
    return _SquaredMMD.apply(total, witnesses, family, lengthscale, *rows, *weights, *columns)


class _SquaredMMD(torch.autograd.Function):
    """Columns are made of the rows and the lengthscale, so a gradient goes back through one or the other, not both."""

    generate_vmap_rule = True  # for a loss inside a vmapped function, of tensors that are not mapped over

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[0].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.witnesses, ctx.family, *tensors = inputs
        ctx.save_for_backward(*tensors[: -len(ctx.witnesses)])  # all but the columns

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        count = len(ctx.witnesses)
        lengthscale, *saved = ctx.saved_tensors
        rows, weights = saved[:count], saved[count:]
        constants = [None] * 3
        skipped = [None] * count
        if torch.is_grad_enabled():  # the gradient will itself be differentiated
            return *constants, *_by_definition(ctx.family, lengthscale, rows, weights, upstream), *skipped
        twice = 2 * upstream
        by_weights = [None if values is None else twice * values for values, _ in ctx.witnesses]
        by_columns = [
            None if gradients is None else (twice * own).to(gradients.dtype)[:, None] * gradients
            for (_, gradients), own in zip(ctx.witnesses, weights, strict=True)
        ]
        return *constants, None, *skipped, *by_weights, *by_columns


# `apply` asks for this at every call, and working it out would be a tenth of a small loss's time.
vars(_SquaredMMD.forward)["__signature__"] = inspect.signature(_SquaredMMD.forward)


def _by_definition(
    family: Family, lengthscale: Tensor | None, rows: Sequence[Tensor], weights: Sequence[Tensor], upstream: Tensor
) -> Gradients:
    """The gradients of the lengthscale, the rows and the weights by the torch path, with their graph.

    These are separate copies, so each gradient is a partial derivative even if one original was made from another.
    """
    total = squared_mmd_in_torch(family.kernel(lengthscale), list(zip(map(widen, rows), weights, strict=True)))
    inputs = [
        tensor if tensor is not None and tensor.requires_grad else None for tensor in (lengthscale, *rows, *weights)
    ]
    gradients = iter(torch.autograd.grad(total, [tensor for tensor in inputs if tensor is not None], create_graph=True))
    return [None if tensor is None else upstream * next(gradients) for tensor in inputs]
