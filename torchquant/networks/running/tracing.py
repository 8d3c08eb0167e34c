"""Counting the operations of one member's forward pass, apart for those that differ between members.

A tensor is "varying" if it differs between members, either because it is such a weight or because it depends on one.
"""

import weakref
from collections.abc import Container, Iterable
from dataclasses import dataclass
from functools import cache

from torch import Tensor

from torchquant._support.private_apis import has_batching_rule
from torchquant.networks.running.operations import PRODUCTS, Observer, is_convolution

MULTIPLICATIONS_PER_WRITE = 16

_CASTS = frozenset({"float", "double", "half", "bfloat16", "long", "int", "bool", "type", "type_as", "cpu", "cuda"})
# These functions dispatch to an ATen operation with a different name, under which their batching rule is registered.
_ATEN_NAMES = {
    "scaled_dot_product_attention": "_scaled_dot_product_flash_attention_for_cpu",
    "interpolate": "upsample_nearest2d",
    "normalize": "div",
    **dict.fromkeys(["dropout1d", "dropout2d", "dropout3d"], "feature_dropout"),
}


@dataclass
class Counts:
    """Totals over some operations.

    Attributes:
        operations: how many there are.
        numbers: the elements in all their results.
        largest: the most elements in one result.
        work: `numbers`, plus one for every `MULTIPLICATIONS_PER_WRITE` multiplications.
    """

    operations: int = 0
    numbers: int = 0
    largest: int = 1
    work: float = 0.0


class Trace(Observer):
    """A context manager that counts what one pass does.

    Attributes:
        shared: the operations that have no varying operand.
        varying: the other operations.
        unbatched: the name of a varying operation for which `vmap` has no batching rule, if there is one.
        watched_used: the ids, among those `watched`, of the tensors that the pass used.
    """

    def __init__(self, varying: Iterable[Tensor], watched: Container[int]) -> None:
        super().__init__()
        self.shared, self.varying = Counts(), Counts()
        self.unbatched: str | None = None
        self.watched_used: set[int] = set()
        self._watched = watched
        self._tensors = weakref.WeakValueDictionary({id(tensor): tensor for tensor in varying})

    def observe(self, name: str, operands: list[Tensor], results: list[Tensor]) -> None:
        self.watched_used.update(id(tensor) for tensor in operands if id(tensor) in self._watched)
        counts = self.shared
        if any(id(tensor) in self._tensors for tensor in operands):
            counts = self.varying
            self._tensors.update({id(tensor): tensor for tensor in results})
            if not _can_batch(name):
                self.unbatched = name
        numbers = sum(tensor.numel() for tensor in results)
        counts.operations += 1
        counts.numbers += numbers
        counts.largest = max(counts.largest, numbers)
        counts.work += numbers * (1 + _multiplications(name, operands) / MULTIPLICATIONS_PER_WRITE)


@cache
def _can_batch(name: str) -> bool:
    """Whether `vmap` has a batching rule for this operation. Without one, `vmap` loops and warns the user."""
    # Casts, indexing and arithmetic operators are not registered under their Python names, but can all be batched.
    return name.startswith("__") or name in _CASTS or has_batching_rule(_ATEN_NAMES.get(name, name))


def _multiplications(name: str, operands: list[Tensor]) -> float:
    """Estimate how many multiplications go into each element of the operation's result."""
    if is_convolution(name):
        return operands[1].numel() / len(operands[1])
    if name in PRODUCTS:
        return operands[1 if name == "addmm" else 0].shape[-1]
    if name in ("lstm", "gru", "rnn_tanh", "rnn_relu", "multi_head_attention_forward"):
        return sum(len(weight) for weight in operands[1:] if weight.ndim == 2)
    return 0
