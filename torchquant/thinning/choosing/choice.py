"""Choosing the draws that best match a weighted pool."""

from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchquant._support.points import as_weights
from torchquant._support.precision import moved
from torchquant._support.progress import phases
from torchquant._support.tiles import tiles
from torchquant.draws.draws import Draws
from torchquant.engine import Pool, Problem
from torchquant.kernels import EnergyKernel, Kernel, LinearKernel
from torchquant.selection import Selection
from torchquant.solvers import LocalSearch
from torchquant.strategies import Simultaneous
from torchquant.strategies.base import Task
from torchquant.strategies.non_myopic import MAX_DENSE
from torchquant.strategies.shortlist import choose_by_shortlist
from torchquant.targets import Empirical
from torchquant.thinning.choosing.cells import CELL_SIZE, Cells
from torchquant.thinning.choosing.guides import crowding, density_guides
from torchquant.thinning.choosing.keep import first_places
from torchquant.thinning.choosing.means import problem_by_parts
from torchquant.thinning.kernel import Geometry, JointQuantity, MarginalEnergyKernel, Part, summed
from torchquant.thinning.recipe import PooledMeasure
from torchquant.thinning.whitening import WIDE

SWAPS_PER_PAIR = 2  # that a search examines for each pair of points and each draw: a few restarts for each point
MOST_SWAPS = 2**28


class Chooser:
    """Chooses among the draws at `offered`, which begin with the pool, by their `[n, k]` values.

    Every choice begins with the places that are `held`.
    """

    def __init__(
        self,
        draws: Draws,
        measure: PooledMeasure,
        offered: Tensor,
        held: Tensor,
        values: Tensor,
        focused: bool,
        progress: bool | None,
    ) -> None:
        pooled = len(measure.pool)
        self._draws = draws
        self._offered = offered
        self._held = held
        self._values = values
        self._target = Empirical(values[:pooled], measure.weights)
        self._proved: list[int] = []

        self.points = points = values.cpu().double()
        geometry, self._parts = Geometry.fitted(points, measure.weights, focused)
        self.tail_quantiles = geometry.tail_quantiles
        self._kernel = summed(geometry.parts())
        self._wide = min(points.shape) > WIDE
        self._weights = measure.weights
        # Without scores the pool's own error hides what further passes of swaps would gain.
        self._passes = 3 if measure.verdicts else 1
        self._progress = progress

        # Stored scores and densities are no function of a point, so they guide the choice outside the kernel.
        white = self._parts[0][1]
        guides = (
            crowding(white, pooled)[:, None]
            if focused
            else density_guides(draws, offered, points, white, measure.weights)
        )
        guide_parts = JointQuantity(guides[:pooled], measure.weights).parts()
        self._parts += [(part, guides) for part in guide_parts]

    @cached_property
    def _problem(self) -> Problem:
        kernel, rows = _side_by_side(self._parts)
        target = Empirical(rows[: len(self._weights)], self._weights)
        return problem_by_parts(kernel, Pool(kernel, rows, progress=self._progress), target)

    @cached_property
    def _cells(self) -> Cells:
        return Cells(self._parts, self._weights, self._progress)

    def choose(self, size: int, seed: int) -> Tensor:
        """Places among the offered draws."""
        random = np.random.default_rng(seed)
        held = self._held.tolist()
        if size == len(held):
            places, optimal = held, False
        elif self._wide or size - len(held) > CELL_SIZE:
            places, optimal = held + self._cells.choose(size, self._held, random), size == len(self._offered)
        elif held or (len(self._offered) > MAX_DENSE and size > 1):
            # The solver's default budget would take twice as long, for under 1% of the discrepancy.
            solver = LocalSearch(min(SWAPS_PER_PAIR * size**2 * max(len(self._offered), 2 * MAX_DENSE), MOST_SWAPS))
            task = Task(self._problem, size, True, random)
            block = choose_by_shortlist(task, held, size - len(held), solver, self._passes)
            places, optimal = held + block.indices, False
        else:
            places, optimal = Simultaneous().select(Task(self._problem, size, True, random))
        self._proved = places if optimal else []
        return torch.tensor(places)

    def selection(self, places: Tensor) -> Selection:
        indices = self._offered[places].to(self._draws.table.device)
        history = partial(_history, self._kernel, self._target, self._values[places], self._progress)
        optimal = places.tolist() == self._proved
        points = self._draws.restore(indices)
        return Selection(indices, points, as_weights(None, indices), history, optimal, self._kernel, self._target)


def on_offer(measure: PooledMeasure, size: int, kept: Tensor, stored_rows: Tensor | None) -> tuple[Tensor, Tensor]:
    """The pool, any `kept` draws outside it, and the least bad of the others if `size` needs them.

    Also the places of the kept draws among those. Copies of one of the `stored_rows` count as one draw.
    """

    def rows(indices: Tensor) -> Tensor:
        return indices if stored_rows is None else stored_rows[indices]

    offered = torch.cat([measure.pool, kept[~torch.isin(rows(kept), rows(measure.pool))]])
    if len(offered) < size:
        others = measure.survivors.badness.argsort(stable=True)
        offered = torch.cat([offered, others[~torch.isin(rows(others), rows(offered))][: size - len(offered)]])
    return offered, first_places(rows(offered), rows(kept))


def _side_by_side(parts: list[tuple[Part, Tensor]]) -> tuple[Kernel, Tensor]:
    """The same kernel, on rows that hold each part's features of its values. Parts of one kind merge, to be quicker."""
    degrees = {EnergyKernel: 1, MarginalEnergyKernel: 1, LinearKernel: 2}  # k(ax, ay) = aᵈ k(x, y) for this d
    ordered: list[tuple[Part, Tensor]] = []
    merged = []
    start = 0
    for kind in degrees:
        own = [(part, values) for part, values in parts if type(part.kernel) is kind]
        assert kind is not EnergyKernel or len(own) == 1  # the energy kernel is no sum over columns, so cannot merge
        length = sum(part.features(values[:1]).shape[1] for part, values in own)
        merged.append(Part(1.0, kind(), partial(torch.narrow, dim=1, start=start, length=length)))
        ordered += own
        start += length

    rows = ordered[0][1].new_empty(len(ordered[0][1]), start)
    for tile in tiles(*rows.shape):
        blocks = [
            part.features(values[tile]) * part.scale ** (1 / degrees[type(part.kernel)]) for part, values in ordered
        ]
        rows[tile] = torch.cat(blocks, dim=1)
    return summed(merged), rows


@torch.no_grad()
def _history(kernel: Kernel, target: Empirical, points: Tensor, progress: bool | None) -> Tensor:
    progress = False if progress is False else None  # the call that wanted a bar is over
    with phases("Computing the discrepancy", progress):
        # Only on the CPU, where the kernel was fitted, is the sum one compiled pass.
        problem = problem_by_parts(kernel, Pool(kernel, points.cpu(), progress=progress), target)
        history = problem.history(problem.pool.rows(slice(None)))
        return moved(history if isinstance(history, Tensor) else history(), points.device)
