"""A target as a kernel sees it: its kernel mean at any rows, and the mean of that under the target."""

import copy
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchquant._native.lanes import LANES
from torchquant._support.fallbacks import log_path, plain_torch_only
from torchquant._support.points import check_finite
from torchquant._support.precision import moved, widen
from torchquant._support.progress import phases, track
from torchquant._support.tiles import tile_elements, tiles
from torchquant.engine.pool import Pool
from torchquant.engine.repeats import WORTHWHILE, starts_run
from torchquant.engine.tiled import TiledEvaluator
from torchquant.engine.wide.kernel import WideKernel, products_keep_float32
from torchquant.kernels import Kernel
from torchquant.targets import closed_form

_PAIRS_PER_TILE = 2**27  # a fraction of a second, so that a progress bar moves
_MIN_ROWS = 2048  # to a tile, so that reading the target is a small part of the work
QUICK_PRODUCTS = 2**30  # multiply-adds between wide rows, which take some hundredths of a second
_WORTH_A_COPY = 2**28  # bytes


class Embedding:
    """The target of a Stein kernel, whose kernel mean is zero."""

    def at(self, rows: Tensor) -> Tensor:
        """∫k(x, y)dμ(y) for each row."""
        return rows.new_zeros(len(rows))

    def at_all(self, pool: Pool) -> Tensor:
        """The same for every local row of a pool."""
        return widen(pool.points.new_zeros(1)).expand(len(pool.local))

    def has_ceilings(self, pool: Pool) -> bool:
        """Whether ceilings on those means, of which a few are then confirmed, are quicker to find than the means."""
        return False

    def total(self) -> Tensor | float:
        """∬k dμ dμ."""
        return 0.0

    def total_is_quick(self) -> bool:
        return True

    def for_later(self) -> "Embedding":
        """This target, safe from changes to the user's points if a copy of them costs little beside its total."""
        return self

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

    def _wide_kernel(self, rows: Tensor) -> WideKernel | None:
        """If the target's points are best read where they lie. Otherwise its runs of repeats are merged."""
        pairs = max(len(rows), LANES) * len(self.pool)  # as the fused loops would pad them
        wide = self._evaluator.wide_kernel(pairs, rows, self.pool.points, self.weights)
        return wide if wide and not self.pool.sharded and self._has_few_repeats else None

    @cached_property
    def _has_few_repeats(self) -> bool:
        return int(starts_run(self.pool.points).count_nonzero()) >= WORTHWHILE * len(self.pool)

    def _sums(self, rows: Tensor) -> Tensor:
        if wide := self._wide_kernel(rows):
            return wide.sums(rows, self.pool.points, self.weights)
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
        return self._at_every_row(pool.local)

    def has_ceilings(self, pool: Pool) -> bool:
        pays = len(pool) >= _MIN_ROWS and len(pool) * self.pool.points.numel() > QUICK_PRODUCTS
        return pays and not pool.sharded and self._wide_kernel(pool.points) is not None and self._float32_is_kept

    @cached_property
    def _float32_is_kept(self) -> bool:
        return products_keep_float32()

    def ceilings_at_all(self, pool: Pool) -> Tensor:
        """A little more than each kernel mean, or a value that is not finite."""
        wide = self._wide_kernel(pool.points)
        assert wide is not None
        log_path("kernel means", "float32, then confirmed")
        return wide.sums(pool.points, self.pool.points, self.weights, pool.progress, ceiling=True)

    def total(self) -> Tensor:
        return self.weights @ self._at_own

    def total_is_quick(self) -> bool:
        # A sharded total takes every rank, so it cannot wait for one of them to ask.
        if self.pool.sharded or "_at_own" in vars(self):
            return True
        if self._wide_kernel(self.pool.points):
            return len(self.pool) * self.pool.points.numel() <= QUICK_PRODUCTS
        return len(self.pool) ** 2 <= _PAIRS_PER_TILE

    def for_later(self) -> Embedding:
        points = self.pool.points
        if self.pool.mapped or points.nbytes > _WORTH_A_COPY or not self._wide_kernel(points):
            return self
        pool = copy.copy(self.pool)
        pool.points = points.clone()
        return SampleEmbedding(self._evaluator, pool, self.weights)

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
        return self._at_every_row(self.pool)

    def _at_every_row(self, pool: Pool) -> Tensor:
        if not pool.sharded and (wide := self._wide_kernel(pool.points)):
            return wide.sums(pool.points, self.pool.points, self.weights, pool.progress)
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
