"""Watching the torch operations of a forward pass."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchquant.networks.running.arguments import Call, tensors_in

PRODUCTS = frozenset({"linear", "bilinear", "matmul", "__matmul__", "mm", "bmm", "mv", "addmm"})


def is_convolution(name: str) -> bool:
    return name.startswith("conv") and name.endswith(("1d", "2d", "3d"))


class Observer(TorchFunctionMode):
    """A context manager that calls `observe` after each operation that returns or fills a tensor."""

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = function(*args, **(kwargs or {}))
        name = getattr(function, "__name__", "")
        if results := tensors_in(args[0] if name == "__setitem__" else result):
            self.observe(name, tensors_in((args, kwargs)), results)
        return result

    def begin(self, call: Call) -> None:
        """Take note of the arguments of the pass, which are copies of the caller's."""

    def observe(self, name: str, operands: list[Tensor], results: list[Tensor]) -> None:
        raise NotImplementedError
