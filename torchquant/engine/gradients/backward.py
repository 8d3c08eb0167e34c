"""Joins a squared MMD to autograd. Its first derivatives are already known, and the definition gives higher ones."""

from typing import Any

import torch
from torch import Tensor

from torchquant._support.precision import widen
from torchquant.engine.gradients.families import Family
from torchquant.engine.gradients.formula import squared_mmd_of_terms
from torchquant.engine.gradients.measures import SignedRows, Witness
from torchquant.engine.gradients.unthreaded import times


def with_gradients(total: Tensor, witness: Witness, family: Family, rows: Tensor, columns: SignedRows) -> Tensor:
    """The squared MMD `total`, as a function of the rows, their weights and the family's lengthscale.

    The rows and weights must be copies, for autograd will not keep what is from inference mode or is changed later.
    """
    lengthscale = None if family.lengthscale is None else family.lengthscale.clone()
    known = total, witness, family, columns.unbiased_split
    return _SquaredMMD.apply(known, lengthscale, rows, columns.weights, columns.rows)


class _SquaredMMD(torch.autograd.Function):
    """Columns are made of the rows and the lengthscale, so a gradient goes back through one or the other, not both."""

    @staticmethod
    def forward(ctx: Any, known: tuple[Tensor, Witness, Family, int], *inputs: Any) -> Tensor:
        total, ctx.witness, ctx.family, ctx.split = known
        ctx.save_for_backward(*inputs[:-1])  # all but the columns
        return total

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        lengthscale, rows, weights = ctx.saved_tensors
        if torch.is_grad_enabled():  # the gradient will itself be differentiated
            return None, *_by_definition(ctx.family, ctx.split, lengthscale, rows, weights, upstream), None
        values, gradients = ctx.witness
        twice = 2 * upstream.unsqueeze(-1)
        by_weights = None if values is None else twice * values
        by_columns = None if gradients is None else times(twice * weights, gradients)
        return None, None, None, by_weights, by_columns


def _by_definition(
    family: Family, split: int, lengthscale: Tensor | None, rows: Tensor, weights: Tensor, upstream: Tensor
) -> list[Tensor | None]:
    """The gradients of the lengthscale, the rows and the weights by the formula, with their graph.

    These are separate copies, so each gradient is a partial derivative even if one original was made from another.
    """
    parts = [slice(split), slice(split, None)] if 0 < split < rows.shape[-2] else [slice(None)]
    samples = [(widen(rows[..., part, :]), weights[..., part]) for part in parts]
    total = squared_mmd_of_terms(family.terms(lengthscale), (1.0,), samples, unbiased=split > 0)
    wanted = [None if given is None or not given.requires_grad else given for given in (lengthscale, rows, weights)]
    inputs = [given for given in wanted if given is not None]
    gradients = iter(torch.autograd.grad(total, inputs, upstream, create_graph=True))
    return [None if given is None else next(gradients) for given in wanted]
