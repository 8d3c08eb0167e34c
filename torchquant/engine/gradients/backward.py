"""Joins a squared MMD to autograd. Its first derivatives are already known, and the definition gives higher ones."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchquant._support.precision import widen
from torchquant.engine.gradients.definition import squared_mmd_in_torch
from torchquant.engine.gradients.squared_mmd import SignedRows, Witness
from torchquant.kernels import Kernel

Gradients = list[Tensor | None]
KernelOf = Callable[[Tensor], Kernel]


def with_gradients(
    total: Tensor, witnesses: list[Witness], measures: list[SignedRows], kernel_of: KernelOf, lengthscale: Tensor
) -> Tensor:
    """The squared MMD `total`, as a function of the measures and of the lengthscale from which `kernel_of` builds.

    The measures' rows must be copies that nobody else holds. Autograd refuses to keep a tensor that is from inference
    mode or is changed later.
    """
    rows, weights, columns = zip(*measures, strict=True)
    kept = [tensor.clone() for tensor in (lengthscale, *weights)]
    return _SquaredMMD.apply(kernel_of, witnesses, total, kept[0], *rows, *kept[1:], *columns)


class _SquaredMMD(torch.autograd.Function):
    """Columns are made of the rows and the lengthscale, so a gradient goes back through one or the other, not both."""

    generate_vmap_rule = True  # for a loss inside a vmapped function, of tensors that are not mapped over

    @staticmethod
    def forward(*inputs: Any) -> Tensor:
        return inputs[2].clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.kernel_of, ctx.witnesses, _, *tensors = inputs
        ctx.save_for_backward(*tensors[: -len(ctx.witnesses)])  # all but the columns

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        count = len(ctx.witnesses)
        lengthscale, *saved = ctx.saved_tensors
        rows, weights = saved[:count], saved[count:]
        constants = [None] * 3
        skipped = [None] * count
        if torch.is_grad_enabled():  # the gradient will itself be differentiated
            return *constants, *_by_definition(ctx.kernel_of, lengthscale, rows, weights, upstream), *skipped
        pairs = list(zip(ctx.witnesses, weights, strict=True))
        by_weights = [2 * upstream * witness.values if own.requires_grad else None for witness, own in pairs]
        by_columns = [_by_columns(*pair, upstream) for pair in pairs]
        return *constants, None, *skipped, *by_weights, *by_columns


def _by_columns(witness: Witness, weights: Tensor, upstream: Tensor) -> Tensor | None:
    gradients = witness.gradients
    return (2 * upstream * weights).to(gradients.dtype)[:, None] * gradients if len(gradients) else None


def _by_definition(
    kernel_of: KernelOf, lengthscale: Tensor, rows: Sequence[Tensor], weights: Sequence[Tensor], upstream: Tensor
) -> Gradients:
    """The gradients of the lengthscale, the rows and the weights by the torch path, with their graph.

    These are separate copies, so each gradient is a partial derivative even if one original was made from another.
    """
    total = squared_mmd_in_torch(kernel_of(lengthscale), list(zip(map(widen, rows), weights, strict=True)))
    inputs = [lengthscale, *rows, *weights]
    wanted = [tensor for tensor in inputs if tensor.requires_grad]
    gradients = iter(torch.autograd.grad(total, wanted, create_graph=True))
    return [upstream * next(gradients) if tensor.requires_grad else None for tensor in inputs]
