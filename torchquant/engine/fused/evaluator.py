"""Kernel sums in fused, vectorised, threaded loops, for built-in kernels and users' radial profiles on the CPU."""

from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._native.compilation import INTERPRETED
from torchquant._native.lanes import LANES, aligned_empty
from torchquant._native.threads import in_parallel
from torchquant._support.autodiff import has_tangent
from torchquant._support.fallbacks import PLAIN_TORCH, log_path, plain_torch_only
from torchquant._support.private_apis import is_inside_transform
from torchquant._support.tiles import rounded_up, tiles
from torchquant.engine.fused import sweeps
from torchquant.engine.fused.features import Features
from torchquant.engine.fused.sweeps import GROUP
from torchquant.engine.fused.tabulation import Tabulation
from torchquant.engine.tiled import TiledEvaluator
from torchquant.engine.wide.kernel import FEW_ROWS, WideKernel
from torchquant.kernels import Kernel
from torchquant.kernels.interface import fused_terms, prepared
from torchquant.kernels.terms import Term

PROFILE_WORK = 12  # a profile costs about as much as this many columns
_CACHED_ELEMENTS = 2**16  # of the points that every block meets, so that they stay in a core's own cache
WORTH_PRODUCTS = 2**20  # multiply-adds between wide rows, below which the fused loops start sooner


class Standings(NamedTuple):
    """What a sweep updates and ranks. Each candidate's value is total − factor × slope, unless it is excluded."""

    totals: ndarray
    slopes: ndarray
    excluded: ndarray
    group_minima: ndarray

    @classmethod
    def of(cls, totals: ndarray, slopes: ndarray, excluded: ndarray) -> Self:
        return cls(totals, slopes, excluded, np.empty(rounded_up(len(totals), GROUP) // GROUP))


class FusedEvaluator(TiledEvaluator):
    """Gives the tiled evaluator's results, and hands back to it when gradients are wanted."""

    # Whether a user's profile is among the terms. Such a kernel is not known to be positive definite, and its values
    # from the methods that work on features may be NaN.
    tabulated: ClassVar[bool] = False

    def __init__(self, kernel: Kernel, typical_row: Tensor, terms: list[Term]) -> None:
        super().__init__(kernel, typical_row)
        self.features = Features(terms, typical_row)
        self._tables = self.features.table, self.features.metric, self.features.tables if self.tabulated else None
        self._work = self.features.width + PROFILE_WORK * self.features.table.size
        self._wide = WideKernel(terms, typical_row) if WideKernel.suits(terms, typical_row.shape[1]) else None

    def wide_kernel(self, pairs: int, *tensors: Tensor) -> WideKernel | None:
        pays = self._wide is not None and pairs * self._work >= WORTH_PRODUCTS
        return self._wide if pays and not self._leaves_to_autograd(*tensors) else None

    def matrix(self, rows: Tensor, others: Tensor) -> Tensor:
        if self._leaves_to_autograd(rows, others):
            return super().matrix(rows, others)
        if wide := self._by_products(rows, others):
            return wide.matrix(rows, others)
        return torch.from_numpy(self._packed_matrix(rows, self.packed(others))[:, : len(others)])

    def _packed_matrix(self, rows: Tensor, blocks: ndarray) -> ndarray:
        out = np.empty((len(rows), len(blocks) * LANES))
        for tile in tiles(len(rows), self.features.width, _CACHED_ELEMENTS):
            points = self.features(rows[tile])
            work = LANES * len(points) * self._work
            in_parallel(sweeps.fill_matrix, len(blocks), work, *self._tables, blocks, points, out[tile])
        return out

    def sums(self, rows: Tensor, others: Tensor, weights: Tensor) -> Tensor:
        if self._leaves_to_autograd(rows, others, weights):
            return super().sums(rows, others, weights)
        if wide := self._by_products(rows, others):
            return wide.sums(rows, others, weights)
        contiguous_weights = np.ascontiguousarray(weights.numpy(force=True))
        totals = self.packed_sums(self.packed(rows), self.features(others), contiguous_weights)
        return torch.from_numpy(totals[: len(rows)])

    def _by_products(self, rows: Tensor, others: Tensor) -> WideKernel | None:
        return self.wide_kernel(len(rows) * len(others)) if min(len(rows), len(others)) >= FEW_ROWS else None

    def _leaves_to_autograd(self, *tensors: Tensor) -> bool:
        needed = self._differentiated(*tensors) or has_tangent(*tensors) or any(map(is_inside_transform, tensors))
        # A profile may use a tensor that is not one of the module's parameters.
        if needed or (torch.is_grad_enabled() and any(profile.needs_graph() for profile, _ in self.features.profiles)):
            log_path("kernel sums", "torch", "a gradient is wanted")
            return True
        return False

    # What follows works on features: `[m, width]` points, and `[blocks, width, LANES]` blocks padded with zeros.

    def allocate(self, count: int) -> ndarray:
        blocks = aligned_empty(rounded_up(count, LANES) // LANES, self.features.width, LANES)
        blocks[-1:] = 0
        return blocks

    def pack(self, rows: Tensor | ndarray, blocks: ndarray) -> None:
        blocks_each = max(1, _CACHED_ELEMENTS // (LANES * self.features.width))
        for tile in tiles(len(rows), 1, LANES * blocks_each):
            sweeps.interleave(self.features(rows[tile]), blocks[tile.start // LANES :])

    def packed(self, rows: Tensor | ndarray) -> ndarray:
        blocks = self.allocate(len(rows))
        self.pack(rows, blocks)
        return blocks

    def matched(self, blocks: ndarray, others: ndarray) -> ndarray:
        """The kernel between each candidate and its counterpart."""
        out = np.empty(len(blocks) * LANES)
        sweeps.fill_matched(*self._tables, blocks, others, out)
        return out

    def packed_sums(self, blocks: ndarray, points: ndarray, weights: ndarray, start: ndarray | None = None) -> ndarray:
        """`start` + Σᵢ weightᵢ k(pointᵢ, ·), for each candidate."""
        totals = np.zeros(len(blocks) * LANES) if start is None else start.copy()
        unranked = Standings.of(totals, slopes=totals, excluded=np.zeros(len(totals), bool))
        self.sweep(blocks, points, weights, 0.0, unranked)
        return totals

    def sweep(
        self,
        blocks: ndarray,
        points: ndarray,
        weights: ndarray,
        factor: float,
        standings: Standings,
    ) -> None:
        """`sweeps.sweep` over all the blocks. It runs even with no points, to rank the candidates."""
        for tile in tiles(max(1, len(points)), self.features.width, _CACHED_ELEMENTS):
            work = GROUP * (tile.stop - tile.start) * self._work
            arguments = (*self._tables, blocks, points[tile], weights[tile], float(factor), *standings)
            in_parallel(sweeps.sweep, len(standings.group_minima), work, *arguments)


class TabulatedEvaluator(FusedEvaluator):
    """Reads users' profiles from tables. Torch does the work that is too small to pay for them, or that they miss."""

    tabulated = True

    def __init__(self, kernel: Kernel, typical_row: Tensor, terms: list[Term]) -> None:
        super().__init__(kernel, typical_row, terms)
        self.tabulation = Tabulation(self.features)

    def matrix(self, rows: Tensor, others: Tensor) -> Tensor:
        if not self._may_use_tables(rows, others):
            return TiledEvaluator.matrix(self, rows, others)
        blocks = self.packed(others)
        if not self.tabulation.holds_between(blocks, len(others), self.features(rows)):
            return TiledEvaluator.matrix(self, rows, others)
        values = self._packed_matrix(rows, blocks)[:, : len(others)]
        missed = np.flatnonzero(np.isnan(values).any(1))
        for tile in tiles(len(missed), len(others)):
            found = values[missed[tile]]
            exact = TiledEvaluator.matrix(self, rows[missed[tile]], others).numpy(force=True)
            values[missed[tile]] = np.where(np.isnan(found), exact, found)  # so that a Gram matrix stays symmetric
        return torch.from_numpy(values)

    def sums(self, rows: Tensor, others: Tensor, weights: Tensor) -> Tensor:
        if not self._may_use_tables(rows, others, weights):
            return self.sums_in_torch(rows, others, weights)
        contiguous_weights = np.ascontiguousarray(weights.numpy(force=True))
        totals = self.sums_by_tables(self.packed(rows), len(rows), self.features(others), contiguous_weights)
        missed = np.flatnonzero(np.isnan(totals))
        if len(missed):
            totals[missed] = self.sums_in_torch(rows[missed], others, weights).numpy(force=True)
        return torch.from_numpy(totals)

    def sums_in_torch(self, rows: Tensor, others: Tensor, weights: Tensor) -> Tensor:
        return TiledEvaluator.sums(self, rows, others, weights)

    def sums_by_tables(
        self, blocks: ndarray, count: int, points: ndarray, weights: ndarray, routine: bool = False
    ) -> ndarray:
        """`packed_sums` for `count` candidates, with NaN for each that must be left to torch."""
        if self.tabulation.is_ready and self.tabulation.holds_between(blocks, count, points, routine):
            return self.packed_sums(blocks, points, weights)[:count]
        return np.full(count, np.nan)

    def _may_use_tables(self, rows: Tensor, others: Tensor, *weights: Tensor) -> bool:
        if self._leaves_to_autograd(rows, others, *weights):
            return False
        self.tabulation.expect(len(rows) * len(others))
        return self.tabulation.is_ready


def blocks_of(tile: slice) -> slice:
    """The blocks that hold a tile of candidates."""
    return slice(tile.start // LANES, rounded_up(tile.stop, LANES) // LANES)


def why_not_compiled() -> str | None:
    """The setting that confines all work to the definition in torch, if there is one."""
    if plain_torch_only():
        return f"{PLAIN_TORCH} is set"
    return "NUMBA_DISABLE_JIT is set" if INTERPRETED else None


def evaluator_for(kernel: Kernel, typical_row: Tensor) -> TiledEvaluator:
    """The quickest evaluator of a resolved kernel on rows like `typical_row`."""
    kernel = prepared(kernel, typical_row.device)
    terms = fused_terms(kernel)
    if reason := why_not_compiled() or _obstacle(kernel, terms, typical_row):
        log_path("kernel sums", "torch", reason)
        return TiledEvaluator(kernel, typical_row)
    assert terms is not None
    log_path("kernel sums", "compiled")
    tabulated = any(factor.profile for term in terms for factor in (term, *term.cofactors))
    return (TabulatedEvaluator if tabulated else FusedEvaluator)(kernel, typical_row, terms)


def _obstacle(kernel: Kernel, terms: list[Term] | None, typical_row: Tensor) -> str | None:
    if typical_row.device.type != "cpu":
        return f"the points are on {typical_row.device.type}"
    if is_inside_transform(typical_row) or has_tangent(*kernel.parameters(), *kernel.buffers()):
        return "forward mode and torch.func cannot follow compiled code"
    return f"this {type(kernel).__name__} has no compiled form" if terms is None else None
