"""Iterated local search (Lourenço, Martin and Stützle, 2003).

Start from the greedy choice and swap points while that helps. Then replace a few points at random, swap again, and
keep the result if it is better. Throughout, `costs[j]` is the change in value from adding candidate j.
`penalties[j]` is infinite if j may not be picked again and otherwise zero, so that a vectorised scan needs no branch.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy import ndarray

from torchquant._native.compilation import INTERPRETED, compiled, inlined
from torchquant._native.lanes import LANES, least, lesser, load, spread
from torchquant._native.threads import WORK_PER_CALL
from torchquant._support.checks import as_count
from torchquant.solvers.base import ProgrammeSolver
from torchquant.solvers.programme import RELATIVE_TOLERANCE, Programme

# Times that the default budget could examine every swap: about a thousand restarts, or a few without the compiler.
DEFAULT_NEIGHBOURHOODS = 20 if INTERPRETED else 4000
MAX_DEFAULT_BUDGET = 2**20 if INTERPRETED else 2**30  # about a second
_KICK = 3  # the most points replaced at random; more would forget the solution
_MAX_SWEEPS = 200  # rounding must not keep a descent going for ever


@dataclass(frozen=True)
class LocalSearch(ProgrammeSolver):
    """A seeded, iterated swap search. It is fast and seldom beaten, but proves nothing.

    `budget` is the number of swaps to examine, so the result does not depend on the machine's speed. The default is
    4000 × n × count, up to 2³⁰, and far less with `NUMBA_DISABLE_JIT=1`. The first descent always runs to its end.

    >>> tq.LocalSearch().solve(torch.eye(3), [0.0, -2.0, 0.0], 2).counts
    tensor([0, 2, 0])
    """

    budget: int | None = None
    heuristic: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.budget is not None:
            as_count(self.budget, "budget", 0)

    def _search(self, programme: Programme, random: np.random.Generator) -> tuple[ndarray, None]:
        return iterated_local_search(programme, random, self.budget), None


def iterated_local_search(programme: Programme, random: np.random.Generator, budget: int | None = None) -> ndarray:
    """The best picks found from the greedy start, after examining about `budget` swaps."""
    if budget is None:
        budget = min(DEFAULT_NEIGHBOURHOODS * len(programme) * programme.count, MAX_DEFAULT_BUDGET)
    budget = int(budget)
    picks = programme.greedy()
    # Short calls let Ctrl-C through. There is always one, for the first descent.
    for spent in range(0, max(budget, 1), WORK_PER_CALL):
        improve(programme, picks, budget=min(budget - spent, WORK_PER_CALL), seed=int(random.integers(2**62)))
    return picks


class _SearchBuffers(NamedTuple):
    """What the search writes to, since compiled loops allocate nothing."""

    trial: ndarray  # [count], the picks being tried
    costs: ndarray  # [padded n], given the trial picks
    best_costs: ndarray  # [padded n], given the best picks
    penalties: ndarray  # [padded n]


def improve(programme: Programme, picks: ndarray, budget: int = 0, seed: int = 0) -> None:
    """Search from `picks`, in place, and leave ties with the lowest indices."""
    singleton_costs = programme.padded_singleton_costs
    workspace = _SearchBuffers(
        trial=np.empty_like(picks),
        costs=np.empty_like(singleton_costs),
        best_costs=np.empty_like(singleton_costs),
        penalties=np.empty_like(singleton_costs),
    )
    _iterate(programme.padded_gram, singleton_costs, programme.unique, budget, seed, picks, workspace)


@inlined
def _copy(source: ndarray, target: ndarray) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@inlined
def _evaluate(
    gram: ndarray, singleton_costs: ndarray, unique: bool, picks: ndarray, costs: ndarray, penalties: ndarray
) -> float:
    """Compute `costs` and `penalties` afresh, free of accumulated rounding, and return the value of `picks`."""
    for j in range(len(singleton_costs)):
        costs[j] = singleton_costs[j]
        penalties[j] = 0.0
    value = 0.0
    for pick in picks:
        value += costs[pick]
        for j in range(len(singleton_costs)):
            costs[j] += gram[pick, j]
        penalties[pick] = np.inf if unique else 0.0
    return value


@inlined
def _swap(gram: ndarray, picks: ndarray, place: int, new: int, costs: ndarray, penalties: ndarray) -> float:
    """Put `new` in a place, and return the change in value."""
    old = picks[place]
    change = (costs[new] - gram[old, new]) - (costs[old] - gram[old, old])
    new_row = gram[new]
    old_row = gram[old]
    for j in range(len(costs)):
        costs[j] += new_row[j] - old_row[j]
    penalties[new], penalties[old] = penalties[old], penalties[new]
    picks[place] = new
    return change


@inlined
def _descend(
    gram: ndarray, picks: ndarray, place: int, costs: ndarray, penalties: ndarray, break_ties: bool
) -> tuple[float, int]:
    """Swap, from `place` round and round, until nothing helps. Returns the change in value and the places examined.

    With `break_ties`, a tie also moves to a lower index.
    """
    change = 0.0
    examined = 0
    settled = 0  # places in a row that hold their best candidate
    while settled < len(picks) and examined < _MAX_SWEEPS * len(picks):
        # Once the old pick is taken out, candidate j costs `costs[j] - row[j]`.
        old = picks[place]
        row = gram[old]
        lanes = spread(np.inf)
        for j in range(0, len(gram), LANES):
            lanes = lesser(lanes, load(costs, j) - load(row, j) + load(penalties, j))
        lowest = least(lanes)
        current = costs[old] - row[old]
        tolerance = RELATIVE_TOLERANCE * (abs(costs[old]) + abs(row[old]))
        improves = lowest < current - 2 * tolerance
        settled += 1
        if improves or break_ties:
            stop = len(gram) if improves else old
            for new in range(stop):
                if costs[new] - row[new] + penalties[new] <= min(lowest, current) + tolerance:
                    change += _swap(gram, picks, place, new, costs, penalties)
                    settled = 1
                    break
        examined += 1
        place = place + 1 if place + 1 < len(picks) else 0
    return change, examined


@inlined
def _draw(state: int, bound: int) -> tuple[np.int64, np.int64]:
    """The next state of Knuth's linear congruential generator, and from it an integer below `bound`."""
    # Only unsigned integers are sure to wrap: Python's would grow, and compiled signed overflow is undefined.
    wrapped = np.uint64(state) * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    next_state = np.int64(wrapped & np.uint64(0x7FFFFFFFFFFFFFFF))
    high_bits = next_state >> 32  # the low ones have short periods
    return next_state, high_bits % bound


@compiled
def _iterate(
    gram: ndarray,
    singleton_costs: ndarray,
    unique: bool,
    budget: int,
    random_state: int,
    best: ndarray,
    workspace: _SearchBuffers,
) -> None:
    trial, costs, best_costs, penalties = workspace
    _evaluate(gram, singleton_costs, unique, best, costs, penalties)
    _descend(gram, best, 0, costs, penalties, False)
    best_value = _evaluate(gram, singleton_costs, unique, best, best_costs, penalties)
    while budget > 0:
        # Kick a copy of the best picks out of its local minimum.
        _copy(best, trial)
        _copy(best_costs, costs)
        random_state, extra_kicks = _draw(random_state, _KICK)
        kick_change = 0.0
        place = 0
        for _ in range(1 + extra_kicks):
            random_state, place = _draw(random_state, len(best))
            random_state, new = _draw(random_state, len(gram))
            if penalties[new] == 0:
                kick_change += _swap(gram, trial, place, new, costs, penalties)

        # Starting just after the last kick lets the other points adapt to it before it can be undone.
        descent_change, examined = _descend(gram, trial, (place + 1) % len(best), costs, penalties, False)
        budget -= examined * len(gram)

        # The changes carry rounding, so a gain is confirmed afresh before it is accepted.
        tolerance = RELATIVE_TOLERANCE * abs(best_value)
        if kick_change + descent_change < -tolerance:
            value = _evaluate(gram, singleton_costs, unique, trial, costs, penalties)
            if value < best_value - tolerance:
                best_value = value
                _copy(trial, best)
                _copy(costs, best_costs)

        # The next round starts from the best picks, so the penalties must be theirs.
        for pick in trial:
            penalties[pick] = 0.0
        for pick in best:
            penalties[pick] = np.inf if unique else 0.0
    _descend(gram, best, 0, best_costs, penalties, True)
