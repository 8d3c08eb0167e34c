"""The rule for ties: of the values that differ from the least only by rounding, take the first."""

import math
from typing import NamedTuple

from numpy import ndarray
from torch import Tensor

TIE = 1e-14  # values this close, for their size, differ only by rounding


class Least(NamedTuple):
    value: float
    limit: float  # the greatest value that ties with it
    place: int  # the first that ties


NOTHING = Least(math.inf, math.inf, -1)


def tie_limit(value: float, total: float) -> float:
    """The greatest value that ties. `total` shows how large the terms of `value` were, and so their rounding."""
    return value + TIE * (abs(value) + abs(total))


def least_of(values: Tensor | ndarray, totals: Tensor | ndarray) -> Least:
    best = int(values.argmin())
    value = float(values[best])
    limit = tie_limit(value, float(totals[best]))
    ties = 1 * (values <= limit)  # torch has no argmax of booleans
    return Least(value, limit, int(ties.argmax()))
