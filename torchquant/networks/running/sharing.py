"""Doing once the work that is the same for all members, while `torch.export` records them one after another.

`vmap` would do that too, but its rules for matrix products and norms fix the batch size of the graph.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any

from torch import SymBool, SymFloat, SymInt, Tensor
from torch.overrides import TorchFunctionMode

from torchquant._support.private_apis import example_size, takes_generator, tree_leaves, version_of
from torchquant.networks.running.arguments import tensors_in


class CannotShare(BaseException):
    """A later member cannot use the first one's results. A model's own `except Exception` must not hide that."""


class SharedWork(TorchFunctionMode):
    """Keeps the result of each of the first member's operations that has no varying operand, and gives it to the rest.

    Enter `of_member(...)` around each member's pass. It raises `CannotShare` if a later pass takes another path, or
    would meet a tensor that has since been overwritten.
    """

    def __init__(self) -> None:
        super().__init__()
        self._passes = 0
        # Operands are kept beside results, since they are known by ids that could otherwise be used again.
        self._results: dict[Any, list[tuple[Any, list[Tensor]]]] = defaultdict(list)
        self._versions_read: list[tuple[Tensor, int]] = []

    def of_member(self, varying: Iterable[Tensor]) -> "SharedWork":
        if any(version_of(tensor) != version for tensor, version in self._versions_read):
            raise CannotShare("the model overwrites a tensor that the members share")
        self._passes += 1
        self._varying = {id(tensor): tensor for tensor in varying}
        self._uses: Counter[Any] = Counter()
        return self

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        operands = tensors_in((args, kwargs))
        shared = [tensor for tensor in operands if id(tensor) not in self._varying]
        if len(shared) < len(operands) or takes_generator(getattr(function, "__name__", "")):
            # A tensor that was made in inference mode keeps no count of its changes.
            self._versions_read += [(tensor, version_of(tensor)) for tensor in shared if not tensor.is_inference()]
            if self._passes > 1 and any(tensor.is_inference() for tensor in shared):
                raise CannotShare("changes to a tensor cannot be seen in inference mode")
            result = function(*args, **kwargs)
            self._varying |= {id(tensor): tensor for tensor in tensors_in(result)}
            return result

        key = (function, *kwargs, *map(_identity, tree_leaves((args, kwargs))))
        self._uses[key] += 1
        if self._uses[key] <= len(self._results[key]):
            result = self._results[key][self._uses[key] - 1][0]
        else:
            result = function(*args, **kwargs)
            # An operation that has nothing to do with tensors may set a mode, so every member must run it.
            if not operands and not tensors_in(result):
                return result
            if self._passes > 1:
                raise CannotShare("the members take different paths through the model")
            self._results[key].append((result, operands))
        return result.copy() if isinstance(result, list) else result


def _identity(argument: Any) -> Any:
    """Comparing symbolic sizes would constrain them, so they are known by their values in the example, if any."""
    if isinstance(argument, SymInt | SymFloat | SymBool) and example_size(argument) is not None:
        return repr(example_size(argument))
    if isinstance(argument, slice):
        return tuple(map(_identity, (argument.start, argument.stop, argument.step)))
    return id(argument) if isinstance(argument, Tensor) else repr(argument)
