"""The ranks that make one ensemble together. Every rank runs the whole job, so all make these calls in one order."""

import hashlib
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchquant._support.checks import check_instance
from torchquant._support.private_apis import tree_map_only
from torchquant._support.transfers import bytes_of, fetched
from torchquant.engine.distributed.ranks import Ranks
from torchquant.networks.running.arguments import tensors_in

Value = TypeVar("Value")


class Team:
    """The ranks of a `torch.distributed` group, or this process alone, for which each method does nothing."""

    def __init__(self, group: Any = None) -> None:
        if group is not None:
            check_instance(group, "group", torch.distributed.ProcessGroup, "torch.distributed.group.WORLD")
        self.count = 1 if group is None else torch.distributed.get_world_size(group)
        self._ranks = Ranks(group) if self.count > 1 else None
        self.rank = 0 if self._ranks is None else self._ranks.rank

    def together(self) -> AbstractContextManager[None]:
        """Wraps a whole job, so that an error on one rank is raised on all."""
        return nullcontext() if self._ranks is None else self._ranks.together()

    def gather(self, value: Value) -> list[Value]:
        """Each rank's value. Tensors travel through the CPU, or each rank would open every other rank's device."""
        if self._ranks is None:
            return [value]
        # A view is copied, since it would be pickled with the whole of its base.
        return self._ranks.gather(tree_map_only(Tensor, lambda tensor: tensor.detach().to("cpu", copy=True), value))

    def agreed(self, value: Value, source: int = 0) -> Value:
        """One rank's value, for anything that could round differently on another machine."""
        return self.gather(value if self.rank == source else None)[source]  # type: ignore[return-value]

    def total(self, values: Tensor) -> Tensor:
        return values if self._ranks is None else self._ranks.total(values)

    def check_same(self, **settings: Any) -> None:
        first, *others = self.gather(settings)
        for rank, other in enumerate(others, start=1):
            for name in (name for name in settings if other[name] != first[name]):
                raise ValueError(
                    f"{name} is {first[name]!r} on rank 0 but {other[name]!r} on rank {rank}; pass the same on each"
                )

    def merged(self, own: Iterable[Value]) -> Iterator[Value]:
        """The items of all the ranks, taken in turn. An item that every rank has at once is given only once."""
        if self._ranks is None:
            yield from own
            return
        items = iter(own)
        while True:
            item: Any = next(items, None)
            checksums = self.gather(None if item is None else checksum(item))
            if not any(checksums):
                return
            if len(set(checksums)) == 1:
                yield item
            else:
                yield from (self.agreed(item, rank) for rank in range(self.count) if checksums[rank])

    def share(self, count: int) -> slice:
        """This rank's part of `count` items. The first rank has the first item."""
        return slice(-(-self.rank * count // self.count), -(-(self.rank + 1) * count // self.count))


def checksum(tree: Any) -> bytes:
    """A digest of the values of all the tensors in `tree`."""
    digest = hashlib.sha256()
    for values in fetched([tensor.to_dense() for tensor in tensors_in(tree)]):
        digest.update(bytes_of(values).numpy().data)
    return digest.digest()
