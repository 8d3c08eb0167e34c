"""Running sums over wide rows, whose kernel means are made exact only when they could decide a step."""

from collections.abc import Mapping

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._native.serial import one_thread
from torchquant._support.fallbacks import log_path
from torchquant._support.tiles import tiles
from torchquant.engine.embedding import SampleEmbedding
from torchquant.engine.kernel_columns import KernelColumns
from torchquant.engine.problem import Problem, not_finite
from torchquant.engine.repeats import MergedRows
from torchquant.engine.sums import Changes, Sums
from torchquant.engine.ties import Least, least_of, tie_limit
from torchquant.engine.wide.kernel import WideKernel, readable

MOST_IN_DOUBT = 1 / 16  # of the means. A few at a time, so many take about as long as all of them together


class WideSums(Sums):
    """The totals are exact. A ceiling on a kernel mean can only flatter its candidate, so no winner is missed.

    No rows may have been merged. Without `kernel_means`, it starts from the ceilings on the problem's own.
    """

    name = "wide"

    def __init__(self, problem: Problem, merged: MergedRows, kernel_means: Tensor | None, kernel: WideKernel) -> None:
        pool, guide, self._problem = problem.pool, problem.guide, problem
        self._in_doubt = 0  # the means that were confirmed only because their candidates nearly tied with a leader
        rows = pool.points if pool.mapped else readable(pool.points)
        self._columns = KernelColumns(lambda place: kernel.column(rows, rows[place]))
        self._own_weights = guide.weights_on(pool)
        self._exact = np.full(len(pool), kernel_means is not None)
        if kernel_means is None:
            assert isinstance(guide, SampleEmbedding)
            kernel_means = guide.ceilings_at_all(pool)
        super().__init__(problem, merged, kernel_means)
        self._means = self._kernel_means.numpy()
        self._confirm_in_doubt(np.flatnonzero(~np.isfinite(self._means)))

    def _prepare(self) -> None:
        with one_thread():
            self.totals[:] = self._evaluator.diag(self._pool.rows(slice(0, 1))) / 2

    def keep_columns(self, held: Mapping[int, int]) -> None:
        self._columns.held = held

    def least(self, changes: Changes, count: int) -> Least:
        totals = self.totals.numpy()
        self._columns.add_to(totals, changes)
        values = self._flattered(count)
        return least_of(self._settled(values, values.argmin(0, keepdims=True), count), totals)

    def several(self, count: int, how_many: int) -> list[int]:
        values = self._flattered(count)
        how_many = min(how_many, len(values))
        self._settled(values, values.argpartition(how_many - 1)[:how_many], count)
        return super().several(count, how_many)

    def _flattered(self, count: int) -> ndarray:
        return np.where(self.excluded.numpy(), np.inf, self.totals.numpy() - count * self._means)

    def _settled(self, values: ndarray, leaders: ndarray, count: int) -> ndarray:
        """The values, made exact for the leaders and for every candidate that might beat or tie with one of them."""
        totals = self.totals.numpy()
        leaders = leaders[np.isfinite(values[leaders])]
        self._confirm(leaders)
        limits = tie_limit(totals[leaders] - count * self._means[leaders], totals[leaders])
        contenders = np.flatnonzero(values <= limits.max(initial=-np.inf))
        self._confirm_in_doubt(contenders)
        return self._flattered(count)

    def _confirm_in_doubt(self, places: ndarray) -> None:
        self._in_doubt += int(np.count_nonzero(~self._exact[places]))
        if self._in_doubt > MOST_IN_DOUBT * len(self._means) and not self._exact.all():
            log_path("kernel means", "float64", "too many candidates nearly tie")
            self._means[:], self._exact[:] = self._problem.means.numpy(), True
        self._confirm(places)

    def _confirm(self, places: ndarray) -> None:
        places = places[~self._exact[places]]
        for some in (places[tile] for tile in tiles(len(places), self._pool.width)):
            if len(some) == 1 and self._own_weights is not None:
                means = (self._columns[int(some[0])] * self._own_weights.numpy()).sum()
            else:
                means = self._problem.guide.at(self._pool.rows(torch.from_numpy(some))).numpy()
            if not np.isfinite(means).all():
                raise not_finite()
            self._means[some], self._exact[some] = means, True
