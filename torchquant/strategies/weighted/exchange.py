"""Exchange points a block at a time, keeping the best non-negative weights for those that are held.

With z the target's kernel mean, let G = k(x, y) − z(x) − z(y) + C, for any C above ∬k dμ dμ. This is positive definite,
and wᵀGw is the squared MMD plus a constant. So the best weights on the simplex are proportional to the v ≥ 0 that
minimises ½vᵀGv − 1ᵀv (Wolfe, 1976): a non-negative least-squares problem, to which points are added by forward
selection, and from which they are dropped by backward elimination.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchquant._native.serial import one_thread
from torchquant._support.fallbacks import log_path
from torchquant._support.progress import track
from torchquant._support.tiles import rounded_up
from torchquant.engine import Problem
from torchquant.engine.problem import finite
from torchquant.strategies.base import Task, indices_of
from torchquant.strategies.weighted.elimination import Elimination
from torchquant.strategies.weighted.measure import Measure, gram, on_cpu, sample_size

_EXCHANGES = 20  # rounds that begin with every place taken
_MOST_ROUNDS = 100
_BLOCK_SHARE = 4  # a block is at first one in this many of the points
_CONTENDERS = 4  # for each place in a block
_LEAST_CONTENDERS = 128
_RECRUITS = 512  # that a search of all the candidates brings to the shortlist
_MOST_SEARCHES = 8
_RIDGES = (2e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5)  # for the size of G's terms; the last ones suit float32 kernels
_ROUNDING = 1e-15


class _Fit(NamedTuple):
    places: Tensor  # in the shortlist
    solution: Tensor  # v = G⁻¹1, all positive
    cholesky: Tensor

    @property
    def cost(self) -> float:
        """The squared MMD, plus a constant."""
        return 1 / float(self.solution.sum())


def improve(task: Task, start: Measure, sample: Tensor, is_target: bool) -> Measure:
    """At most `task.size` points, of `start` or `sample`, that are no worse than `start`.

    If the candidates are not the target, all their kernel means are known, so all of them may take part.
    """
    problem = task.problem
    if is_target:
        return _exchange(task, start, sample, means=None)

    count = len(problem.pool)
    spares = task.random.choice(count, min(count, sample_size(task.size)), replace=False)
    sample = torch.cat([sample, torch.from_numpy(spares)])
    measure = _exchange(task, start, sample, problem.means)
    for _ in range(_MOST_SEARCHES if len(spares) < count else 0):
        recruits = _steepest(problem, measure)
        earlier = measure
        measure = _exchange(task, measure, torch.cat([sample, recruits]), problem.means)
        if len(measure.indices) == task.size or torch.isin(measure.indices, earlier.indices).all():
            break
    return measure


def _steepest(problem: Problem, measure: Measure) -> Tensor:
    """The candidates where weight would help most: one from each of many groups, or they would all be neighbours."""
    pool = problem.pool
    held = pool.rows(measure.indices)
    weights = measure.weights.to(held)
    slopes = measure.weights.new_full((rounded_up(len(pool), _RECRUITS),), torch.inf)
    for tile in track(list(pool.tiles()), "Searching", pool.progress):
        slopes[tile] = on_cpu(problem.evaluator.sums(pool.rows(tile), held, weights) - problem.means[tile])
    return _RECRUITS * slopes.view(-1, _RECRUITS).argmin(0) + torch.arange(_RECRUITS, device="cpu")


def _exchange(task: Task, start: Measure, sample: Tensor, means: Tensor | None) -> Measure:
    shortlist = _Shortlist(task.problem, torch.cat([start.indices, sample]), means)
    places, repeats = shortlist.places[: len(start.indices)].unique(return_inverse=True)
    weights = start.weights.new_zeros(len(places)).index_add_(0, repeats, start.weights)
    return _best_on(task, shortlist, places, weights)


@one_thread()
def _best_on(task: Task, shortlist: "_Shortlist", places: Tensor, weights: Tensor) -> Measure:
    """Descend from some weighted places, with the least ridge that keeps G positive definite."""
    for ridge in _RIDGES:
        shortlist.ridge = ridge * shortlist.magnitudes
        try:
            fit = _descend(task, shortlist, _prune(shortlist, places, weights, task.size))
        except torch.linalg.LinAlgError:
            log_path("best weights", "a larger ridge", f"the kernel's rounding is greater than {ridge:g}")
            continue
        return Measure(shortlist.indices[fit.places], _without_ridge(shortlist, fit))
    raise ValueError(
        "the kernel is not positive definite on these points, even conditionally, so there are no best weights; "
        "check its formula, or use Greedy()"
    )


class _Shortlist:
    """G on the distinct rows among some candidates. `places` says where each of those candidates went."""

    def __init__(self, problem: Problem, indices: Tensor, means: Tensor | None) -> None:
        rows = problem.pool.rows(indices)
        _, firsts, places = np.unique(rows.numpy(force=True), return_index=True, return_inverse=True, axis=0)
        self.places = torch.from_numpy(places.reshape(-1))
        self.indices = indices[torch.from_numpy(firsts)]
        self._problem = problem
        self._rows = rows[torch.from_numpy(firsts)]
        self._means = finite(on_cpu(problem.target.at(self._rows) if means is None else means[self.indices]))

        own = finite(on_cpu(problem.evaluator.diag(self._rows)))
        with one_thread():
            bound = problem.target.bound_on_total()
        spread = float((own - 2 * self._means + bound).abs().median())
        self._constant = bound + (spread or float(own.abs().max()) or 1.0)
        self.diagonal = own - 2 * self._means + self._constant
        self.magnitudes = own.abs() + 2 * self._means.abs() + abs(self._constant)
        self.ridge = torch.zeros_like(own)

    def across(self, places: Tensor, others: Tensor | slice) -> Tensor:
        """A block of G, without the ridge."""
        values = gram(self._problem, self._rows[places], self._rows[others])
        return (values - self._means[others]).sub_(self._means[places, None] - self._constant)

    def among(self, places: Tensor) -> Tensor:
        values = self.across(places, places)
        values.diagonal().add_(self.ridge[places])
        return values


class _Prospects(NamedTuple):
    """What each place in the shortlist has to offer to a fit."""

    slopes: Tensor  # of the objective, downhill
    residuals: Tensor  # the part of G's diagonal that the fit does not span
    factor: Tensor  # the rest, as a row of Cholesky's factor for each place


def _descend(task: Task, shortlist: _Shortlist, fit: _Fit) -> _Fit:
    """Add a block and drop as many, for as long as that helps.

    Blocks first hold the points that add most. Once that fails they hold the best swaps, and halve at each failure.
    """
    block = max(2, task.size // _BLOCK_SHARE)
    exchanges = 0
    swapping = False
    prospects = _prospects(shortlist, fit)
    rounds = iter(range(_MOST_ROUNDS))  # a bar should show no total, since few rounds are usually needed
    for _ in track(rounds, "Exchanging", task.problem.pool.progress):
        room = task.size - len(fit.places)
        if swapping and room == 0:
            entering = _best_swaps(shortlist, fit, prospects, block)
        else:
            entering = _forward_selection(shortlist, prospects, block if swapping else max(block, room))
        if len(entering) == 0:
            break
        weights = torch.nn.functional.pad(fit.solution, (0, len(entering)))
        trial = _prune(shortlist, torch.cat([fit.places, entering]), weights, task.size)
        if trial.cost < fit.cost * (1 - _ROUNDING):
            fit = trial
            prospects = _prospects(shortlist, fit)
        elif swapping:
            block = min(block, len(entering)) // 2
        else:
            swapping = True
        exchanges += room == 0
        if block == 0 or exchanges == _EXCHANGES:
            break
    return fit


def _prospects(shortlist: _Shortlist, fit: _Fit) -> _Prospects:
    cross = shortlist.across(fit.places, slice(None))
    slopes = 1 - fit.solution @ cross
    slopes[fit.places] = 0
    factor = torch.linalg.solve_triangular(fit.cholesky.T, cross.T, upper=True, left=False)
    residuals = shortlist.diagonal + shortlist.ridge - factor.square().sum(1)
    return _Prospects(slopes, residuals, factor)


def _best_swaps(shortlist: _Shortlist, fit: _Fit, prospects: _Prospects, count: int) -> Tensor:
    """The best replacements for up to `count` of the points, each judged with all the weights adjusted."""
    identity = torch.ones_like(fit.solution).diag()
    duals = torch.linalg.solve_triangular(fit.cholesky, identity, upper=False).T
    lengths = duals.norm(dim=1)
    losses = fit.solution / lengths  # the root of twice the rise in the objective from dropping each point
    freed = (duals / lengths[:, None]) @ prospects.factor.T  # each place's part along what only that point spans
    slopes = torch.addcmul(prospects.slopes, freed, losses[:, None])
    residuals = freed.square_().add_(prospects.residuals.maximum(shortlist.ridge))
    gains = slopes.mul_(residuals.rsqrt_()).index_fill_(1, fit.places, 0)
    gains, replacements = gains.max(1)
    savings = gains.clamp_min(0).square() - losses.square()
    return replacements[savings.topk(min(count, int((savings > 0).sum()))).indices].unique()


def _forward_selection(shortlist: _Shortlist, prospects: _Prospects, count: int) -> Tensor:
    """Up to `count` new places, each the one that lowers the cost most once all the weights have adjusted."""
    slopes, residuals, factor = prospects
    gains = _gains(slopes, residuals, shortlist.ridge)
    wanted = min(max(_LEAST_CONTENDERS, _CONTENDERS * count), int((gains > 0).sum()))
    contenders = gains.topk(wanted).indices
    if wanted == 0:
        return contenders
    factor = factor[contenders]
    complement = shortlist.among(contenders).addmm_(factor, factor.T, alpha=-1)
    slopes = slopes[contenders]
    ridge = shortlist.ridge[contenders]
    elimination = Elimination(complement.diagonal(), min(count, wanted))
    for _ in range(min(count, wanted)):
        gain, best = _gains(slopes, elimination.residuals, ridge).max(0)
        if gain <= 0:
            break
        slopes -= gain * elimination.eliminate(int(best), complement[best])
    return contenders[indices_of(elimination.pivots)]


def _gains(slopes: Tensor, residuals: Tensor, ridge: Tensor) -> Tensor:
    """The root of twice the fall in ½vᵀGv − 1ᵀv from adding each point, if it is positive."""
    usable = (slopes > 16 * _ROUNDING) & (residuals > ridge / 2)
    return torch.where(usable, slopes * residuals.rsqrt(), 0)


def _prune(shortlist: _Shortlist, places: Tensor, weights: Tensor, size: int) -> _Fit:
    """Drop places until at most `size` remain, and G⁻¹1 is positive. `weights` are any that are not negative."""
    matrix = shortlist.among(places)
    while True:  # a second turn confirms the first, whose updates lose digits
        cholesky = torch.linalg.cholesky(matrix)
        solution = torch.cholesky_solve(matrix.new_ones(len(places), 1), cholesky)[:, 0]
        if len(places) <= size and (solution > 0).all():
            return _Fit(places, solution, cholesky)
        kept, weights = _backward_elimination(torch.cholesky_inverse(cholesky), solution, weights, size)
        places = places[kept]
        matrix = matrix[kept][:, kept]


def _backward_elimination(inverse: Tensor, solution: Tensor, weights: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Which places to keep, and their weights. Holding a weight at zero is a pivot of the inverse."""
    elimination = Elimination(inverse.diagonal(), len(solution))
    residuals = elimination.residuals.numpy()
    best = solution.numpy().copy()
    feasible = weights.numpy().copy()
    kept = np.ones(len(best), bool)
    for remaining in range(len(best), 1, -1):
        if (residuals[kept] <= 0).any():  # no digits are left
            break
        negative = np.flatnonzero(kept & (best <= 0))
        if len(negative):  # Lawson and Hanson's step: towards the best weights, until one reaches zero
            lengths = feasible[negative] / (feasible[negative] - best[negative] + 1e-300)
            harms = best[negative] / np.sqrt(residuals[negative])  # for ties, since every newcomer starts at zero
            leaving = negative[np.lexsort((harms, lengths))[0]]
            feasible = (feasible + lengths.min() * (best - feasible)).clip(min=0)
        elif remaining > size:  # the point that is missed least
            held = np.flatnonzero(kept)
            leaving = held[(best[held] / np.sqrt(residuals[held])).argmin()]
            feasible = best.clip(min=0)
        else:
            break
        step = best[leaving] / np.sqrt(residuals[leaving])
        best -= step * elimination.eliminate(int(leaving), inverse[leaving]).numpy()
        kept[leaving] = False
    return torch.from_numpy(kept), torch.from_numpy(feasible[kept])


def _without_ridge(shortlist: _Shortlist, fit: _Fit) -> Tensor:
    """The weights after a step of iterative refinement, which removes the ridge's bias where G can do without it."""
    bias = shortlist.ridge[fit.places] * fit.solution
    refined = fit.solution + torch.cholesky_solve(bias[:, None], fit.cholesky)[:, 0]
    solution = refined if (refined > 0).all() else fit.solution
    return solution / solution.sum()
