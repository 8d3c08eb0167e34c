"""Talk between the ranks of a `torch.distributed` group, such that a failure on one is an error on all.

Every exchange opens with a short header from each rank to each other. A rank that has failed sends one last header,
which the others read at whatever exchange they have reached. They hear from each other directly, so they also notice at
once if one has died.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_HEADER = 3  # numbers that a rank may send with its status
_PAYLOAD_TIMEOUT = timedelta(seconds=60)  # every rank has just sent its header, so none is still busy


def _device_for(group: Any) -> torch.device:
    """Where the group can exchange tensors: the CPU if it may, since what is sent is small and is read there."""
    # However the backend was named, or if it was not, this has the form "cpu:gloo,cuda:nccl".
    pairs = dist.get_backend_config(group).split(",")
    device_types = [pair.partition(":")[0] for pair in pairs]
    return torch.device("cpu" if "cpu" in device_types else device_types[0])


class Ranks:
    def __init__(self, group: Any) -> None:
        if group is None:
            raise ValueError("group has been destroyed; build the Quantiser or the loss again with a live one")
        self._group = group
        self.rank = dist.get_rank(group)
        self._count = dist.get_world_size(group)
        self._device = _device_for(group)
        self._ended = False

    @contextmanager
    def together(self) -> Iterator[None]:
        """Wraps a whole call: either every rank leaves it normally, or every rank raises."""
        try:
            yield
            self.headers()
        except BaseException as error:
            if not self._ended:
                self.headers(failure=error)
            raise

    def headers(self, *numbers: float, failure: BaseException | None = None) -> Tensor:
        """Each rank's numbers, as `[ranks, 3]`."""
        padding = [0] * (_HEADER - len(numbers))
        own = torch.tensor([failure is not None, *numbers, *padding], dtype=torch.float64, device=self._device)
        sent = own.repeat(self._count, 1)
        received = torch.empty_like(sent)
        with self._watching():
            dist.all_to_all_single(received, sent, group=self._group)
        if received[:, 0].any():
            self._end(failure)
        return received[:, 1:].cpu()

    def _end(self, failure: BaseException | None) -> None:
        """Share what went wrong. A rank that has not failed raises the first failure of another."""
        self._ended = True
        if failure is not None:
            kind = next((kind for kind in (ValueError, TypeError) if isinstance(failure, kind)), RuntimeError)
            self._objects((kind, f"rank {self.rank} failed: {str(failure) or repr(failure)}"))
            return
        kind, message = next(report for report in self._objects(None) if report)
        raise kind(message)

    def total(self, values: Tensor) -> Tensor:
        """The sum over ranks."""
        self.headers()
        total = values.to(self._device, copy=True)
        with self._watching():
            dist.all_reduce(total, group=self._group, async_op=True).wait(_PAYLOAD_TIMEOUT)
        return total.to(values.device)

    def gather(self, value: Any) -> list[Any]:
        """Each rank's Python value."""
        self.headers()
        return self._objects(value)

    def _objects(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self._count
        with self._watching(), torch.inference_mode(False):
            dist.all_gather_object(values, value, group=self._group)
        return values

    @contextmanager
    def _watching(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            self._ended = True
            raise RuntimeError(f"rank {self.rank} lost contact with another rank; look in that one's log") from error
