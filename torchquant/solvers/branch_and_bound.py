"""Exact solution by depth-first branch and bound.

A branch picks the next point at or after the previous one, so each multiset is met once. The last point is found by a
vectorised scan.
"""

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined
from torchquant._native.lanes import LANES, least, lesser, load, spread
from torchquant._support.checks import as_positive
from torchquant.solvers.base import ProgrammeSolver
from torchquant.solvers.bounds import convexity_margins, pairwise_prices, raise_bounds, tangent_prices
from torchquant.solvers.local_search import LocalSearch, improve
from torchquant.solvers.programme import Programme

_WORK_PER_CALL = 2**23  # some milliseconds, between looks at the clock
_MAX_EIGENPROBLEM = 2048  # a larger one would outlast time limits and Ctrl-C
_MAX_TANGENT_STEPS = 40
_LEAVES_PER_STEP = 128  # for each candidate, that a subtree must have to earn one step towards the tangent
_SCAN_SPEED = 8  # candidates that a vectorised scan reads in the time that a bound spends on one


@dataclass(frozen=True)
class BranchAndBound(ProgrammeSolver):
    """The exact solver, started from a local search. Its time grows exponentially with the block size.

    After `time_limit` seconds it returns its best answer, with a lower bound and so a gap.

    >>> tq.BranchAndBound().solve(torch.eye(3), [0.0, -2.0, 0.0], 2, unique=True)
    Solution(counts=tensor([1, 1, 0]), value=-1.0, bound=-1.0, optimal=True)
    """

    time_limit: float | None = None

    def __post_init__(self) -> None:
        if self.time_limit is not None:
            as_positive(self.time_limit, "time_limit")

    def _search(self, programme: Programme, random: np.random.Generator) -> tuple[ndarray, float]:
        deadline = time.monotonic() + (self.time_limit or math.inf)
        tree = Tree(programme, LocalSearch()._search(programme, random)[0], convex=len(programme) <= _MAX_EIGENPROBLEM)
        while not tree.explore(_WORK_PER_CALL) and time.monotonic() < deadline:
            pass
        return tree.result()


class _Stack(NamedTuple):
    """The open nodes, one for each number of points already picked."""

    costs: ndarray  # [count, padded n]
    bounds: ndarray  # [count, n], of each child
    values: ndarray
    cursors: ndarray  # the next child to visit
    path: ndarray


class Tree:
    """A search that can be paused. Without `convex` it uses only the pairwise bound, which needs no eigenvalue."""

    def __init__(self, programme: Programme, incumbent: ndarray, convex: bool) -> None:
        self._programme, self._tolerance = programme, programme.tolerance(incumbent) / 2
        # The first candidates head the largest subtrees, so put first the worst, which bounds cut off soonest.
        costs = (
            programme.padded[1][: len(programme)] + np.bincount(incumbent, minlength=len(programme)) @ programme.gram
        )
        self._order = np.argsort(-costs, kind="stable")
        self._best, self._best_value = np.argsort(self._order)[incumbent], programme.value(incumbent)
        ordered, count, n = programme.reordered(self._order), programme.count, len(programme)
        self._gram, alone = ordered.padded
        self._margins = convexity_margins(ordered) if convex else np.empty(0)
        self._row_minima = ordered.gram.min(1)
        cursors, path = np.zeros((2, count), np.int64)
        self._stack = _Stack(np.tile(alone, (count, 1)), np.empty((count, n)), np.zeros(count), cursors, path)
        self._room = np.empty((3, max(n, count)))
        self._depth, self._started = 0 if count > 1 else -1, False  # the local search is exact for one point

    def explore(self, budget: int) -> bool:
        """Do about `budget` more work, and say whether the search has ended."""
        self._depth, self._best_value = _explore(
            self._gram,
            self._margins,
            self._row_minima,
            self._programme.unique,
            self._stack,
            self._room,
            self._depth,
            not self._started,
            self._best,
            self._best_value,
            self._tolerance,
            budget,
        )
        self._started = True
        return self._depth < 0

    def result(self) -> tuple[ndarray, float]:
        """The best picks, and the least bound of any open branch."""
        picks = self._order[self._best]
        improve(self._programme, picks)
        levels = range(self._depth + 1)
        branches = (self._stack.bounds[level, self._stack.cursors[level] :].min(initial=math.inf) for level in levels)
        return picks, float(min(branches, default=math.inf))


@inlined
def _bound_children(
    gram: ndarray,
    margins: ndarray,
    row_minima: ndarray,
    unique: bool,
    stack: _Stack,
    room: ndarray,
    depth: int,
    inherited: float,
    cutoff: float,
) -> int:
    """Bound every child of a new node, and return the work done."""
    n, start, left = len(gram), stack.cursors[depth], len(stack.path) - depth
    costs, bounds, value, prices = stack.costs[depth], stack.bounds[depth], stack.values[depth], room[0, :n]
    for j in range(start, n):
        bounds[j] = inherited
    pairwise_prices(costs, row_minima, start, left, prices)
    lowest = raise_bounds(value, prices, start, left, unique, bounds, room[2])
    # Spend on the convex bound only a part of what it could save.
    steps = _MAX_TANGENT_STEPS if left > 3 else min(_MAX_TANGENT_STEPS, (n - start) ** (left - 1) // _LEAVES_PER_STEP)
    if lowest >= cutoff or steps == 0 or len(margins) == 0:
        return 3 * (n - start)
    value += tangent_prices(gram, margins, costs, start, left, unique, steps, prices, room[1])
    raise_bounds(value, prices, start, left, unique, bounds, room[2])
    return 2 * (steps + left + 3) * (n - start)


@compiled
def _explore(
    gram: ndarray,
    margins: ndarray,
    row_minima: ndarray,
    unique: bool,
    stack: _Stack,
    room: ndarray,
    depth: int,
    fresh: bool,
    best: ndarray,
    best_value: float,
    tolerance: float,
    budget: int,
) -> tuple[int, float]:
    n, inherited = len(gram), -np.inf
    while depth >= 0 and (fresh or budget > 0):
        cutoff = best_value - tolerance
        if fresh:
            budget -= _bound_children(gram, margins, row_minima, unique, stack, room, depth, inherited, cutoff)
            fresh = False
        pick, costs = stack.cursors[depth], stack.costs[depth]
        while pick < n and stack.bounds[depth, pick] >= cutoff:
            pick += 1
        if pick == n:
            depth -= 1
            continue
        stack.cursors[depth], stack.path[depth] = pick + 1, pick
        start, value, row = pick + int(unique), stack.values[depth] + costs[pick], gram[pick]
        if depth + 2 < len(best):
            inherited, fresh = stack.bounds[depth, pick], True
            depth += 1
            stack.cursors[depth], stack.values[depth] = start, value
            for j in range(start, n):
                stack.costs[depth, j] = costs[j] + row[j]
            continue
        lanes = spread(np.inf)
        for j in range(start, n, LANES):
            lanes = lesser(lanes, load(costs, j) + load(row, j))
        budget -= (n - start + 2 * LANES) // _SCAN_SPEED
        if value + least(lanes) < cutoff:
            for j in range(start, n):
                if value + (costs[j] + row[j]) < best_value:
                    best_value, stack.path[-1] = value + (costs[j] + row[j]), j
            for k in range(len(best)):
                best[k] = stack.path[k]
    return depth, best_value
