"""A target as a kernel sees it: its kernel mean at any rows, and the mean of that under the target."""

from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant.engine.pool import Pool
from torchquant.engine.tiled import TiledEvaluator
from torchquant.inputs import check_finite, tiles
from torchquant.kernels import Kernel
from torchquant.progress import track
from torchquant.targets import closed_form

_PAIRS_PER_TILE = 2**27  # a fraction of a second, so that a progress bar moves


class Embedding:
    """The target of a Stein kernel, whose kernel mean is zero."""

    def at(self, rows: Tensor) -> Tensor:
        """∫k(x, y)dμ(y) for each row."""
        return rows.new_zeros(len(rows))

    def at_all(self, pool: Pool) -> Tensor:
        return torch.cat([self.at(pool.rows(tile)) for tile in pool.tiles()])

    def total(self) -> Tensor | float:
        """∬k dμ dμ."""
        return 0.0

    def total_is_quick(self) -> bool:
        return True


class ClosedFormEmbedding(Embedding):
    def __init__(self, kernel: Kernel, distribution: Distribution, sample: Tensor) -> None:
        self._kernel, self._distribution = kernel, distribution
        self._total = closed_form(kernel, distribution, sample[:1])[1]

    def at(self, rows: Tensor) -> Tensor:
        means = closed_form(self._kernel, self._distribution, rows)[0].to(rows)
        if means.shape != (len(rows),):
            raise ValueError(f"a kernel mean must have shape [n], but for n = {len(rows)} it has {list(means.shape)}")
        check_finite(means[:, None], "the kernel mean of target")
        return means

    def total(self) -> Tensor | float:
        return self._total


class SampleEmbedding(Embedding):
    def __init__(self, evaluator: TiledEvaluator, pool: Pool, weights: Tensor) -> None:
        self._evaluator, self._pool, self._weights = evaluator, pool, weights

    def at(self, rows: Tensor) -> Tensor:
        total = rows.new_zeros(len(rows))
        for tile in self._pool.tiles():
            total = total + self._evaluator.sums(rows, self._pool.rows(tile), self._weights[tile])
        return total

    def at_all(self, pool: Pool) -> Tensor:
        return self._at_own if pool is self._pool else self._tile_by_tile(pool)

    def total(self) -> Tensor:
        return self._weights @ self._at_own

    def total_is_quick(self) -> bool:
        return "_at_own" in vars(self) or len(self._pool) ** 2 <= 2 * _PAIRS_PER_TILE

    @cached_property
    def _at_own(self) -> Tensor:
        return self._tile_by_tile(self._pool)

    def _tile_by_tile(self, pool: Pool) -> Tensor:
        rows_each = min(max(1024, _PAIRS_PER_TILE // len(self._pool)), next(iter(pool.tiles())).stop)
        slices = track(list(tiles(len(pool), 1, rows_each)), "Kernel means", pool.progress)
        return torch.cat([self.at(pool.rows(tile)) for tile in slices])
