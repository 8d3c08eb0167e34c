"""The rule for ties: of the values that differ from the least only by rounding, take the first."""

import math
from typing import NamedTuple, TypeVar

import torch
from numpy import ndarray
from torch import Tensor

from torchquant._support.transfers import fetched

Number = TypeVar("Number", float, Tensor)

TIE = 1e-14  # values this close, for their size, differ only by rounding


class Least(NamedTuple):
    value: float
    limit: float  # the greatest value that ties with it
    place: int  # the first that ties


NOTHING = Least(math.inf, math.inf, -1)


def tie_limit(value: Number, total: Number) -> Number:
    """The greatest value that ties. `total` shows how large the terms of `value` were, and so their rounding."""
    return value + TIE * (abs(value) + abs(total))


def least_of(values: Tensor | ndarray, totals: Tensor | ndarray) -> Least:
    if isinstance(values, Tensor) and isinstance(totals, Tensor) and not values.is_cpu:
        least, greatest, place = fetched(least_on_device(values, totals))
        return Least(float(least), float(greatest), int(place))
    best = int(values.argmin())
    value = float(values[best])
    limit = tie_limit(value, float(totals[best]))
    ties = 1 * (values <= limit)  # torch has no argmax of booleans
    return Least(value, limit, int(ties.argmax()))


def least_on_device(values: Tensor, totals: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The fields of `Least` as tensors of one element, so that the host need not wait for them."""
    value, best = values.min(0, keepdim=True)
    limit = tie_limit(value, totals[best])
    return value, limit, (values <= limit).view(torch.uint8).argmax(0, keepdim=True)
