"""Randomly pivoted Cholesky (Chen, Epperly, Tropp and Webber, 2022), on a sample of bounded size.

It factorises k(x, y) − k(x, a) − k(a, y) + k(a, a) for a central anchor a. That has the same MMD as k, and is positive
semidefinite even if k is only conditionally so.
"""

from collections.abc import Iterator
from itertools import repeat
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._native.serial import one_thread
from torchquant._support.progress import track
from torchquant._support.tiles import tile_elements, tiles
from torchquant.engine import Problem
from torchquant.engine.problem import finite
from torchquant.strategies.base import Task, indices_of
from torchquant.strategies.weighted.elimination import Elimination
from torchquant.strategies.weighted.measure import Measure, check_size, gram, on_cpu, sample_size

_ANCHOR_SAMPLE = 128
_PROPOSALS = 16  # in a block, at the least
_ROUNDING = 2e-14  # a residual this small, beside the kernel values that it came from, is noise
_FAR_BEYOND = 1e6  # times that noise, a negative residual is the kernel's own fault
_MOST_SEARCHES = 8  # of all the candidates, for directions that the sample lacks


class Landmarks(NamedTuple):
    indices: Tensor  # the anchor, then the pivots
    sample: Tensor  # the candidates among which they were drawn
    complete: bool  # whether they span the kernel on the whole measure, to rounding
    triangle: Tensor  # the pivots' lower Cholesky factor


class _Proposal(NamedTuple):
    place: int
    row: Tensor  # of the kernel, less what the first `done` pivots explain
    done: int


class _Pivots(NamedTuple):
    indices: Tensor
    triangle: Tensor  # their lower Cholesky factor
    semidefinite: bool  # if not, a lack of positive residuals says nothing of the rank


@one_thread()
def draw_landmarks(task: Task, measure: Measure, among: int | None = None) -> Landmarks:
    """At most `task.size` points of a measure, and fewer if they exhaust the kernel's rank.

    They are drawn `among` a sample of so many points.
    """
    problem = task.problem
    size = min(task.size, len(measure.indices))
    count = among or sample_size(size)
    check_size(task, size)

    anchor = _central_point(problem, measure, task.random)
    kernel = _Anchored(problem, anchor)
    distances = measure.weights.new_empty(len(measure.indices))
    for tile in tiles(len(distances), problem.pool.width, tile_elements(problem.pool.device)):
        distances[tile] = kernel.diagonal(problem.pool.rows(measure.indices[tile]))[0].clamp_min(0)
    sample = _importance_sample(measure, distances, count, task.random)

    pivots = anchor[:0]
    for _ in range(_MOST_SEARCHES):
        pivots, triangle, semidefinite = _pivot_randomly(task, kernel, sample, size - 1, first=pivots)
        if len(pivots) == size - 1 or not semidefinite:
            break
        missed = _unexplained(problem, kernel, measure, sample, pivots, triangle, count)
        if len(missed.indices) == 0:
            return Landmarks(torch.cat([anchor, pivots]), sample.indices, complete=True, triangle=triangle)
        sample = Measure(torch.cat([sample.indices, missed.indices]), torch.cat([sample.weights, missed.weights]))
    return Landmarks(torch.cat([anchor, pivots]), sample.indices, complete=False, triangle=triangle)


class _Anchored:
    def __init__(self, problem: Problem, anchor: Tensor) -> None:
        self._problem = problem
        self._anchor = problem.pool.rows(anchor)
        self._corner = self.at_anchor(self._anchor)

    def at_anchor(self, rows: Tensor) -> Tensor:
        return gram(self._problem, self._anchor, rows)[0]

    def diagonal(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The squared distances from the anchor in feature space, and the rounding in them."""
        own = finite(on_cpu(self._problem.evaluator.diag(rows)))
        cross = self.at_anchor(rows)
        return own - 2 * cross + self._corner, _ROUNDING * (own.abs() + 2 * cross.abs() + self._corner.abs())

    def matrix(self, rows: Tensor, others: Tensor, rows_at_anchor: Tensor, others_at_anchor: Tensor) -> Tensor:
        return (gram(self._problem, rows, others) - others_at_anchor).sub_(rows_at_anchor[:, None] - self._corner)


def _central_point(problem: Problem, measure: Measure, random: np.random.Generator) -> Tensor:
    """The medoid of a few draws."""
    shares = (measure.weights / measure.weights.sum()).numpy()
    indices = measure.indices[torch.from_numpy(random.choice(len(shares), _ANCHOR_SAMPLE, p=shares))]
    rows = problem.pool.rows(indices)
    values = gram(problem, rows, rows)
    return indices[(values.diagonal() - 2 * values.mean(1)).argmin()][None]


def _importance_sample(measure: Measure, distances: Tensor, count: int, random: np.random.Generator) -> Measure:
    """Priority sampling, half by weight and half by share of the trace, so that no outlier that matters is missed."""
    if len(measure.indices) <= count:
        return measure
    trace = (measure.weights * distances).sum()
    importance = measure.weights * (1 + distances / trace) if trace > 0 else measure.weights
    priorities, places = (importance / torch.from_numpy(1 - random.random(len(importance)))).topk(count + 1)
    places = places[:-1].sort().values
    chances = (importance[places] / priorities[-1]).clamp_max(1)
    return Measure(measure.indices[places], measure.weights[places] / chances)


def _pivot_randomly(task: Task, kernel: _Anchored, sample: Measure, count: int, first: Tensor) -> _Pivots:
    """Up to `count` pivots from the sample, beginning with `first`."""
    rows = task.problem.pool.rows(sample.indices)
    at_anchor = kernel.at_anchor(rows)
    diagonal, rounding = kernel.diagonal(rows)
    elimination = Elimination(diagonal, count)
    residuals = elimination.residuals  # updated in place
    block = max(_PROPOSALS, count // 8)

    def with_rows(places: Tensor) -> Iterator[_Proposal]:
        remainders = elimination.remainders(places, kernel.matrix(rows[places], rows, at_anchor[places], at_anchor))
        return map(_Proposal, places.tolist(), remainders, repeat(len(elimination.pivots)))

    def draws() -> Iterator[_Proposal]:
        """Proposals come in blocks. Rejection keeps the law of one at a time (Epperly, Tropp and Webber, 2024)."""
        if len(first):
            earlier = with_rows((sample.indices == first[:, None]).nonzero()[:, 1])
            yield from (each for each in earlier if residuals[each.place] > rounding[each.place] / 2)
        while (odds := sample.weights * residuals * (residuals > rounding)).any():
            proposals = torch.from_numpy(task.random.choice(len(odds), block, p=(odds / odds.sum()).numpy()))
            thresholds = residuals[proposals] * torch.from_numpy(task.random.random(block))
            for each, threshold in zip(with_rows(proposals), thresholds.maximum(rounding[proposals]), strict=True):
                if residuals[each.place] > threshold:
                    yield each

    for _, accepted in zip(track(range(count), "Pivoting", task.problem.pool.progress), draws(), strict=False):
        elimination.eliminate(*accepted)
    places = indices_of(elimination.pivots)
    semidefinite = bool((residuals >= -_FAR_BEYOND * rounding.max()).all())
    return _Pivots(sample.indices[places], elimination.factor[:, places].T, semidefinite)


def _unexplained(
    problem: Problem, kernel: _Anchored, measure: Measure, sample: Measure, pivots: Tensor, triangle: Tensor, count: int
) -> Measure:
    """Up to `count` points outside the sample that the pivots do not span, such as those of a rare category."""
    if len(sample.indices) == len(measure.indices):
        return Measure(measure.indices[:0], measure.weights[:0])
    excess = measure.weights.new_empty(len(measure.indices))
    pivot_rows = problem.pool.rows(pivots) if len(pivots) else None
    row_tiles = list(tiles(len(excess), max(len(pivots), problem.pool.width), tile_elements(problem.pool.device)))
    for tile in track(row_tiles, "Checking the rank", problem.pool.progress):
        rows = problem.pool.rows(measure.indices[tile])
        residuals, rounding = kernel.diagonal(rows)
        if pivot_rows is not None:
            cross = kernel.matrix(pivot_rows, rows, kernel.at_anchor(pivot_rows), kernel.at_anchor(rows))
            residuals -= torch.linalg.solve_triangular(triangle, cross, upper=False).square_().sum(0)
        excess[tile] = residuals - 4 * rounding  # a margin, so that whatever is found can be a pivot
    excess[torch.isin(measure.indices, sample.indices)] = 0
    places = (excess * measure.weights).topk(min(count, int((excess > 0).sum()))).indices
    return Measure(measure.indices[places], measure.weights[places])
