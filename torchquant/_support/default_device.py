"""Working on the CPU whatever torch's default device is, while a user's functions still see that device."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch


def default_device(device: torch.device | str) -> AbstractContextManager[Any]:
    device = torch.device(device)
    return nullcontext() if torch.empty(0).device == device else device  # the context slows every operation


def keeping_default_device(function: Callable[..., Any]) -> Callable[..., Any]:
    device = torch.empty(0).device

    def call(*arguments: Any) -> Any:
        with default_device(device):
            return function(*arguments)

    return call
