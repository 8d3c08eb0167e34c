"""Iterated local search (Lourenço, Martin and Stützle, 2003).

Start from the greedy choice and swap points while that helps. Then replace a few points at random, swap again, and
keep the result if it is better. Throughout, `costs[j]` is the change in value from adding candidate j.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import compiled, inlined
from torchquant._native.lanes import LANES, least, lesser, load, spread
from torchquant._native.threads import WORK_PER_CALL
from torchquant._support.checks import as_count
from torchquant.solvers.base import ProgrammeSolver
from torchquant.solvers.programme import RELATIVE_TOLERANCE, Programme

DEFAULT_NEIGHBOURHOODS = 4000  # times that the default budget could examine every swap: about a thousand restarts
MAX_DEFAULT_BUDGET = 2**30  # about a second
_KICK = 3  # the most points replaced at random; more would forget the solution
_MAX_SWEEPS = 200  # rounding must not keep a descent going for ever


@dataclass(frozen=True)
class LocalSearch(ProgrammeSolver):
    """A seeded, iterated swap search. It is fast and seldom beaten, but proves nothing.

    `budget` is the number of swaps to examine, so the result does not depend on the machine's speed. The default is
    4000 × n × count, up to 2³⁰. The first descent always runs to its end.

    >>> tq.LocalSearch().solve(torch.eye(3), [0.0, -2.0, 0.0], 2).counts
    tensor([0, 2, 0])
    """

    budget: int | None = None
    heuristic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.budget is not None:
            as_count(self.budget, "budget", 0)

    def _search(self, programme: Programme, random: np.random.Generator) -> tuple[ndarray, None]:
        default = min(DEFAULT_NEIGHBOURHOODS * len(programme) * programme.count, MAX_DEFAULT_BUDGET)
        budget = default if self.budget is None else int(self.budget)
        picks = programme.greedy()
        for spent in range(0, max(budget, 1), WORK_PER_CALL):
            improve(programme, picks, min(budget - spent, WORK_PER_CALL), int(random.integers(2**62)))
        return picks, None


def improve(programme: Programme, picks: ndarray, budget: int = 0, seed: int = 0) -> None:
    """Search from `picks`, in place, and leave ties with the lowest indices."""
    gram, alone = programme.padded
    _iterate(gram, alone, programme.unique, budget, seed, picks, picks.copy(), np.empty((3, len(alone))))


@inlined
def _copy(source: ndarray, target: ndarray) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@inlined
def _tally(gram: ndarray, alone: ndarray, unique: bool, picks: ndarray, costs: ndarray, barred: ndarray) -> float:
    """Compute `costs` and `barred` afresh, free of drift, and return the value of `picks`."""
    value = 0.0
    for j in range(len(alone)):
        costs[j], barred[j] = alone[j], 0.0
    for pick in picks:
        value += costs[pick]
        for j in range(len(alone)):
            costs[j] += gram[pick, j]
        barred[pick] = np.inf if unique else 0.0
    return value


@inlined
def _swap(gram: ndarray, picks: ndarray, place: int, new: int, costs: ndarray, barred: ndarray) -> float:
    """Put `new` in a place, and return the change in value."""
    old = picks[place]
    change = (costs[new] - gram[old, new]) - (costs[old] - gram[old, old])
    gained, lost = gram[new], gram[old]
    for j in range(len(costs)):
        costs[j] += gained[j] - lost[j]
    barred[new], barred[old] = barred[old], barred[new]
    picks[place] = new
    return change


@inlined
def _descend(
    gram: ndarray, picks: ndarray, place: int, costs: ndarray, barred: ndarray, settle: bool
) -> tuple[float, int]:
    """Swap, from `place` round and round, until nothing helps. Returns the change in value and the places examined.

    With `settle`, a tie also moves to a lower index.
    """
    change, examined, unchanged = 0.0, 0, 0
    while unchanged < len(picks) and examined < _MAX_SWEEPS * len(picks):
        old = picks[place]
        row = gram[old]
        lanes = spread(np.inf)
        for j in range(0, len(gram), LANES):
            lanes = lesser(lanes, load(costs, j) - load(row, j) + load(barred, j))
        lowest, current = least(lanes), costs[old] - row[old]
        slack = RELATIVE_TOLERANCE * (abs(costs[old]) + abs(row[old]))
        better = lowest < current - 2 * slack
        unchanged += 1
        if better or settle:
            for new in range(len(gram) if better else old):
                if costs[new] - row[new] + barred[new] <= min(lowest, current) + slack:
                    change += _swap(gram, picks, place, new, costs, barred)
                    unchanged = 1
                    break
        examined += 1
        place = place + 1 if place + 1 < len(picks) else 0
    return change, examined


@inlined
def _draw(state: int, bound: int) -> tuple[int, int]:
    """The next state of Knuth's linear congruential generator, and from it an integer below `bound`."""
    state = state * 6364136223846793005 + 1442695040888963407
    return state, ((state >> 32) & 0x7FFFFFFF) % bound


@compiled
def _iterate(
    gram: ndarray, alone: ndarray, unique: bool, budget: int, state: int, best: ndarray, trial: ndarray, room: ndarray
) -> None:
    costs, barred, best_costs = room[0], room[1], room[2]
    _tally(gram, alone, unique, best, costs, barred)
    _descend(gram, best, 0, costs, barred, False)
    best_value = _tally(gram, alone, unique, best, best_costs, barred)
    while budget > 0:
        _copy(best, trial)
        _copy(best_costs, costs)
        state, kicks = _draw(state, _KICK)
        change, place = 0.0, 0
        for _ in range(kicks + 1):
            state, place = _draw(state, len(best))
            state, new = _draw(state, len(gram))
            if barred[new] == 0:
                change += _swap(gram, trial, place, new, costs, barred)
        # Starting just after the last kick lets the other points adapt to it before it can be undone.
        descent, examined = _descend(gram, trial, (place + 1) % len(best), costs, barred, False)
        budget -= examined * len(gram)
        margin = RELATIVE_TOLERANCE * abs(best_value)
        if change + descent < -margin:
            value = _tally(gram, alone, unique, trial, costs, barred)
            if value < best_value - margin:
                best_value = value
                _copy(trial, best)
                _copy(costs, best_costs)
        for pick in trial:
            barred[pick] = 0.0
        for pick in best:
            barred[pick] = np.inf if unique else 0.0
    _descend(gram, best, 0, best_costs, barred, True)
