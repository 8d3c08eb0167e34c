"""The points held, as a function in the kernel's Hilbert space, with bounds on its norm and on float32's error."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray

from torchquant._native.lanes import LANES
from torchquant.engine.fused.evaluator import FusedEvaluator
from torchquant.engine.screening import passes
from torchquant.engine.ties import Least

_WIDE_EPSILON = float(np.finfo(np.float64).eps)
_NARROW_ROUNDING = 2.0**-24  # the greatest relative error of one float32 operation
_SPARE_LANES = 2 * LANES  # for `passes.evaluate` to work in


class Evaluated(NamedTuple):
    """A point's features, and what `passes.evaluate` found of it."""

    features: ndarray
    total: float
    diagonal: float
    squared_radius: float


class ErrorRates(NamedTuple):
    """The three factors of the bound in this package's docstring."""

    norm: float
    drift: float
    addition_error: float


class HeldSum:
    """f = Σᵢ weightᵢ k(pointᵢ, ·) over every change so far, in float64."""

    def __init__(self, evaluator: FusedEvaluator) -> None:
        self._evaluator = evaluator
        self._terms = evaluator.features.table
        width = evaluator.features.width
        self.rounding = 16 * (width + 8) * _WIDE_EPSILON  # of one kernel value, relative to √(k(x, x) k(y, y))
        self._metric = evaluator.features.metric
        with np.errstate(invalid="ignore"):  # a metric that has overflowed is never screened
            self._value_error = max(_narrow_value_error(term, self._metric) for term in self._terms)
        self._count = self._changes = 0
        self._slots: dict[int, int] = {}  # the latest of each candidate, by its index
        self._blocks = np.zeros((0, width, LANES))
        self._weights = np.zeros(0)
        self._narrowed = np.empty(width)
        self._make_room()
        self._squared_norm = 0.0
        self._sum_of_norms = 0.0  # of the terms, which sets the scale of float64's rounding
        self.error_rates = ErrorRates(0.0, 0.0, 2 * _NARROW_ROUNDING)

    def __len__(self) -> int:
        return self._count

    def at(self, blocks: ndarray, start: ndarray) -> ndarray:
        """`start` + f, for many candidates."""
        points = self._blocks.transpose(0, 2, 1).reshape(len(self._weights), -1)[: self._count]
        return self._evaluator.packed_sums(blocks, np.ascontiguousarray(points), self._weights[: self._count], start)

    def best_of(self, points: ndarray) -> tuple[Least, Evaluated]:
        """Which of a few `[m, width]` points has the least ½k(x, x) + f(x)."""
        best, found = self._evaluate(points)
        return best, Evaluated(points[best.place], *found[best.place].tolist())

    def totals_at(self, points: ndarray) -> ndarray:
        return self._evaluate(points)[1][:, 0]

    def _evaluate(self, points: ndarray) -> tuple[Least, ndarray]:
        found = np.empty((len(points), 3))
        held = self._terms, self._metric, self._blocks, self._weights[: self._count]
        return Least(*passes.evaluate(*held, points, self._values, self._narrowed, found)), found

    def add(self, index: int, point: Evaluated, weight: float) -> None:
        """Add copies of a candidate that has been evaluated since the last change."""
        slot = self._slots.get(index)
        # Swaps take points out and put them back, which must not lengthen f. A repeat takes a slot of its own, so that
        # greedy totals are added in the same order as exact sums would add them.
        if slot is None or (weight > 0 and self._weights[slot] > 0):
            slot = self._slots[index] = self._count
            self._blocks[slot // LANES, :, slot % LANES] = point.features
            self._count += 1
            if self._count + _SPARE_LANES > len(self._weights):
                self._make_room()
        self._weights[slot] += weight
        self._changes += 1

        length = math.sqrt(point.diagonal)
        self._squared_norm += weight * (2 * point.total + (weight - 1) * point.diagonal)
        self._sum_of_norms += abs(weight) * length
        slack = self.rounding + 4 * self._changes * _WIDE_EPSILON
        norm = math.sqrt(abs(self._squared_norm) + slack * self._sum_of_norms * self._sum_of_norms)

        radius = math.sqrt(abs(point.squared_radius) + 2 * self.rounding * point.diagonal)
        drift = self.error_rates.drift + abs(weight) * (radius + self._value_error * (length + radius))
        # Adding rounds the total itself. Apart from ½k(x, x), that is at most (‖f‖ + drift) √k(x, x), and between
        # one term of the kernel and the next it also holds a part of this point's value.
        adding = len(self._terms) * _NARROW_ROUNDING
        drift += adding * (norm + drift + abs(weight) * length)
        self.error_rates = ErrorRates(norm, drift, self.error_rates.addition_error + adding)

    def _make_room(self) -> None:
        count = len(self._blocks)
        blocks = self._evaluator.allocate(2 * count * LANES + 2 * _SPARE_LANES)
        blocks[:count] = self._blocks
        blocks[count:] = 0
        self._blocks = blocks
        self._weights = np.pad(self._weights, (0, (len(blocks) - count) * LANES))
        self._values = np.empty(len(self._weights))


def _narrow_value_error(term: Any, metric: ndarray) -> float:
    """A bound on the error of one float32 Stein kernel value, relative to √(k(x, x) k(y, y)).

    Each smooth built-in profile is a mixture of exp(−λt), so it is enough to bound the error for one of those. Put
    z = λt, and let ρ be the metric's largest entry over its trace. On that scale, the magnitudes of the parts of
    `profiles.stein` sum to at most e⁻ᶻ(1 + √(2ρz) + 2ρz). Each part has a sum with up to d roundings, and the d in t
    are magnified by z. The greatest values of (1 + z) times each of those three terms give the factor of d below.
    The roundings outside the sums come to less than 64, and twice a multiquadric's exponent.
    """
    share = metric[term["start"] :][: term["size"]].max() / term["trace"]
    per_coordinate = 1 + 1.05 * np.sqrt(share) + 1.7 * share
    return float(per_coordinate * term["size"] + 64 + 2 * abs(term["parameter"])) * _NARROW_ROUNDING
