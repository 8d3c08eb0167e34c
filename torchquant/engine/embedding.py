"""A target as a kernel sees it: its kernel mean at any rows, and the mean of that under the target."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._support.fallbacks import plain_torch_only
from torchquant._support.points import check_finite
from torchquant._support.precision import moved, widen
from torchquant._support.progress import phases, track
from torchquant._support.tiles import tile_elements, tiles
from torchquant.engine.pool import Pool
from torchquant.engine.repeats import starts_run
from torchquant.engine.tiled import TiledEvaluator
from torchquant.kernels import Kernel
from torchquant.targets import closed_form

_PAIRS_PER_TILE = 2**27  # a fraction of a second, so that a progress bar moves
_MIN_ROWS = 2048  # to a tile, so that reading the target is a small part of the work


class Embedding:
    """The target of a Stein kernel, whose kernel mean is zero."""

    def at(self, rows: Tensor) -> Tensor:
        """∫k(x, y)dμ(y) for each row."""
        return rows.new_zeros(len(rows))

    def at_all(self, pool: Pool) -> Tensor:
        """The same for every local row of a pool."""
        return widen(pool.points.new_zeros(1)).expand(len(pool.local))

    def total(self) -> Tensor | float:
        """∬k dμ dμ."""
        return 0.0

    def total_is_quick(self) -> bool:
        return True

    def bound_on_total(self) -> float:
        """A number that is at least ∬k dμ dμ, found in linear time."""
        return float(self.total())

    def weights_on(self, pool: Pool) -> Tensor | None:
        """The weight of each row of a pool, if the target consists of just those rows."""
        return None


class ClosedFormEmbedding(Embedding):
    def __init__(self, kernel: Kernel, distribution: Distribution, sample: Tensor) -> None:
        self._kernel = kernel
        self._distribution = distribution
        total = closed_form(kernel, distribution, sample[:1])[1]
        self._total = moved(total, sample.device) if isinstance(total, Tensor) else total

    def at(self, rows: Tensor) -> Tensor:
        means = closed_form(self._kernel, self._distribution, rows)[0].to(rows)
        if means.shape != (len(rows),):
            raise ValueError(f"a kernel mean must have shape [n], but for n = {len(rows)} it has {list(means.shape)}")
        check_finite(means[:, None], "the kernel mean of target")
        return means

    def at_all(self, pool: Pool) -> Tensor:
        return _fill(self.at, pool.local, tile_elements(pool.device) // pool.width)

    def total(self) -> Tensor | float:
        return self._total


class SampleEmbedding(Embedding):
    def __init__(self, evaluator: TiledEvaluator, pool: Pool, weights: Tensor) -> None:
        self._evaluator = evaluator
        self.pool = pool
        self.weights = weights

    def at(self, rows: Tensor) -> Tensor:
        quiet = self.pool.progress is False or len(rows) * len(self.pool) <= _PAIRS_PER_TILE
        with phases("Kernel means", False if quiet else None):
            return self._sums(rows)

    def _sums(self, rows: Tensor) -> Tensor:
        total = rows.new_zeros(len(rows))
        local_weights = self.weights[self.pool.offset :]
        for tile in self.pool.local.tiles():
            others, runs = _without_repeats(self.pool.local.rows(tile))
            weights = local_weights[tile]
            if runs is not None:
                weights = weights.new_zeros(len(others)).index_add(0, runs, weights)
            total = total + self._evaluator.sums(rows, others, weights)
        return self.pool.total(total)

    def at_all(self, pool: Pool) -> Tensor:
        if pool is self.pool:
            return self._at_own[pool.offset : pool.offset + len(pool.local)]
        return self._tile_by_tile(pool.local)

    def total(self) -> Tensor:
        return self.weights @ self._at_own

    def total_is_quick(self) -> bool:
        # A sharded total takes every rank, so it cannot wait for one of them to ask.
        return self.pool.sharded or "_at_own" in vars(self) or len(self.pool) ** 2 <= _PAIRS_PER_TILE

    def bound_on_total(self) -> float:
        # ∫k(x, x)dμ exceeds the total by the variance in feature space.
        pool = self.pool
        return float(sum(self.weights[tile] @ self._evaluator.diag(pool.rows(tile)) for tile in pool.tiles()))

    def weights_on(self, pool: Pool) -> Tensor | None:
        if pool is self.pool:
            return self.weights
        if pool.points.shape != self.pool.points.shape:
            return None
        is_copy = all(pool.rows(tile).equal(self.pool.rows(tile)) for tile in pool.tiles())
        return self.weights if is_copy else None

    @cached_property
    def _at_own(self) -> Tensor:
        return self._tile_by_tile(self.pool)

    def _tile_by_tile(self, pool: Pool) -> Tensor:
        rows_each = max(_MIN_ROWS, _PAIRS_PER_TILE // len(self.pool))
        return _fill(self._sums, pool, min(rows_each, 4 * tile_elements(pool.device) // pool.width))


def _fill(at: Callable[[Tensor], Tensor], pool: Pool, rows_each: int) -> Tensor:
    """`at` for every row of a pool, a tile at a time and once for each run of repeats."""
    means = widen(pool.points.new_empty(len(pool)))
    for tile in track(list(tiles(len(pool), 1, rows_each)), "Kernel means", pool.progress):
        rows, runs = _without_repeats(pool.rows(tile))
        means[tile] = at(rows) if runs is None else at(rows)[runs]
    return means


def _without_repeats(rows: Tensor) -> tuple[Tensor, Tensor | None]:
    """One row for each run of repeats, and each row's run; or the rows as they are, and `None`."""
    if torch.is_grad_enabled() or plain_torch_only():  # equal rows have gradients of their own
        return rows, None
    starts = starts_run(rows)
    if starts.all():
        return rows, None
    return rows[starts], starts.cumsum(0) - 1
