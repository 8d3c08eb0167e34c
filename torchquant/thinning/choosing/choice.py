"""Choosing the draws that best match a weighted pool."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchquant._support.points import as_weights
from torchquant.draws.draws import Draws
from torchquant.engine import Pool, Problem
from torchquant.kernels import EnergyKernel, Kernel, LinearKernel
from torchquant.selection import Selection
from torchquant.strategies import Simultaneous
from torchquant.strategies.base import Task
from torchquant.targets import Empirical
from torchquant.thinning.choosing.guides import crowding, density_guides
from torchquant.thinning.kernel import Geometry, JointQuantity, MarginalEnergyKernel, Part, summed
from torchquant.thinning.recipe import Measure


class Chooser:
    """Chooses among the draws at `offered`, which begin with the pool, by their `[n, k]` values."""

    def __init__(
        self, draws: Draws, measure: Measure, offered: Tensor, values: Tensor, focused: bool, progress: bool | None
    ) -> None:
        pooled = len(measure.pool)
        self._draws = draws
        self._offered = offered
        self._values = values
        self._target = Empirical(values[:pooled], measure.weights)
        self._proved: list[int] = []

        points = values.cpu().double()
        parts = Geometry(points[:pooled], measure.weights).parts()
        self._kernel = summed(parts)
        features = [part.features(points) for part in parts]

        # Stored scores and densities are no function of a point, so they guide the choice outside the kernel.
        white = features[0]
        guides = (
            crowding(white, pooled)[:, None]
            if focused
            else density_guides(draws, offered, points, white, measure.weights)
        )
        guide_parts = JointQuantity(guides[:pooled], measure.weights).parts()
        features += [part.features(guides) for part in guide_parts]

        on_rows, rows = _side_by_side(parts + guide_parts, features)
        del features, white
        self._problem = Problem(
            on_rows, Pool(on_rows, rows, progress=progress), Empirical(rows[:pooled], measure.weights)
        )

    def choose(self, size: int, seed: int) -> Tensor:
        """Places among the offered draws."""
        places, optimal = Simultaneous().select(Task(self._problem, size, True, np.random.default_rng(seed)))
        self._proved = places if optimal else []
        return torch.tensor(places)

    def selection(self, places: Tensor) -> Selection:
        indices = self._offered[places].to(self._draws.table.device)
        history = partial(_history, self._kernel, self._target, self._values[places])
        optimal = places.tolist() == self._proved
        points = self._draws.restore(indices)
        return Selection(indices, points, as_weights(None, indices), history, optimal, self._kernel, self._target)


def on_offer(measure: Measure, size: int) -> Tensor:
    """The pool and, if it is smaller than `size`, the least bad of the other draws."""
    badness = measure.survivors.badness
    if badness is None or len(measure.pool) >= size:
        return measure.pool
    others = torch.ones_like(measure.survivors.kept).index_fill(0, measure.pool, False).nonzero()[:, 0]
    return torch.cat([measure.pool, others[badness[others].argsort(stable=True)[: size - len(measure.pool)]]])


def _side_by_side(parts: list[Part], features: list[Tensor]) -> tuple[Kernel, Tensor]:
    """The same kernel, on rows that hold the features. Parts of one kind become one, which is quicker."""
    degrees = {EnergyKernel: 1, MarginalEnergyKernel: 1, LinearKernel: 2}  # of homogeneity, so scales move inside
    blocks: list[Tensor] = []
    merged = []
    for kind, degree in degrees.items():
        start = sum(block.shape[1] for block in blocks)
        own = [
            values * part.scale ** (1 / degree)
            for part, values in zip(parts, features, strict=True)
            if type(part.kernel) is kind
        ]
        assert kind is not EnergyKernel or len(own) == 1  # it is no sum over columns
        length = sum(block.shape[1] for block in own)
        merged.append(Part(1.0, kind(), partial(torch.narrow, dim=1, start=start, length=length)))
        blocks += own
    return summed(merged), torch.cat(blocks, dim=1)


@torch.no_grad()
def _history(kernel: Kernel, target: Empirical, points: Tensor) -> Tensor:
    problem = Problem(kernel, Pool(kernel, points), target)
    history = problem.history(problem.pool.rows(slice(None)))
    return history if isinstance(history, Tensor) else history()
