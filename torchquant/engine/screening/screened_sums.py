"""Running sums that screen every candidate in float32, and confirm the contenders in float64."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._native.lanes import LANES
from torchquant._native.threads import RepeatedJob
from torchquant._support.tiles import rounded_up
from torchquant.engine.fused.evaluator import PROFILE_WORK, FusedEvaluator
from torchquant.engine.fused.sweeps import GROUP
from torchquant.engine.problem import Problem
from torchquant.engine.repeats import MergedRows
from torchquant.engine.screening import passes
from torchquant.engine.screening.budget import ContenderBudget
from torchquant.engine.screening.held import Evaluated, HeldSum
from torchquant.engine.screening.reader import FeatureReader
from torchquant.engine.screening.rounded import RoundedCopy
from torchquant.engine.sums import Changes, Sums
from torchquant.engine.ties import NOTHING, Least

_POINTS_AT_ONCE = 16  # that one pass adds


class ScreeningDoesNotPay(Exception):
    """Exact sums must take over, and make any `unmade` changes."""

    def __init__(self, sums: "ScreenedSums", unmade: Changes, reason: str) -> None:
        self.sums, self.unmade, self.reason = sums, unmade, reason


class ScreenedSums(Sums):
    """For Stein kernels, whose kernel means are zero."""

    name = "screened"
    _alignment = GROUP
    _evaluator: FusedEvaluator

    def __init__(self, problem: Problem, merged: MergedRows, kernel_means: Tensor, expected_steps: int = 0) -> None:
        self._budget = ContenderBudget(len(merged), expected_steps, problem.pool.mapped)
        super().__init__(problem, merged, kernel_means)

    def _prepare(self) -> None:
        self._read = FeatureReader(self._pool.local, self._evaluator.features)
        self._held = HeldSum(self._evaluator)
        self._copy = copy = RoundedCopy(self._evaluator, len(self._merged), self._pool.mapped, self._held.rounding)
        self._totals = copy.fill(self._features_at)
        self.totals = torch.from_numpy(self._totals)
        self._last_best: dict[int, Evaluated] = {}  # by index, since the last best is usually added next

        features = self._evaluator.features
        self._points = np.zeros((_POINTS_AT_ONCE, features.width), np.float32)
        self._weights = np.zeros(_POINTS_AT_ONCE + 1, np.float32)
        excluded, group_minima = self.excluded.numpy(), np.empty(len(copy.words), np.float32)
        self._standings = self._totals, excluded, copy.sizes, group_minima, copy.group_sizes
        self._places = np.empty(self._budget.most_contenders, np.int64)
        if copy.fits_float32:
            kernel = features.table, features.metric.astype(np.float32), copy.isotropic
            self._pass = RepeatedJob(
                passes.screen,
                rounded_up(len(copy.words), passes.GROUPS_CLAIMED) // passes.GROUPS_CLAIMED,
                passes.GROUPS_CLAIMED * GROUP * (features.width + PROFILE_WORK),
                *(*kernel, copy.words, copy.scales, self._points, self._weights, self._totals, excluded, group_minima),
            )

    def least(self, changes: Changes, count: int) -> Least:
        if not self._copy.fits_float32:
            raise ScreeningDoesNotPay(self, changes, "the points, scores or lengthscales are beyond float32")
        self._make(changes)
        self._budget.steps += 1
        ceiling = math.nan
        while True:
            found, ceiling = passes.contenders(ceiling, *self._held.error_rates, *self._standings, self._places)
            if found == 0:
                return NOTHING
            if not self._budget.affords(found, len(self._held)):
                raise ScreeningDoesNotPay(self, {}, "too many candidates nearly tie for screening to pay")
            places = self._places[:found]
            best, evaluated = self._held.best_of(self._features_at(places))
            if best.limit <= ceiling:  # so every candidate that could win or tie was a contender
                place = int(places[best.place])
                self._last_best = {self._merged.members(place)[0] + self._pool.offset: evaluated}
                return Least(best.value, best.limit, place)
            ceiling = best.limit

    def several(self, count: int, how_many: int) -> list[int]:
        """The shortlist is confirmed in float64 too, so that it does not depend on how a processor rounds."""
        rough = super().several(count, how_many)
        if not rough:
            return rough
        ceiling = float(self._held.totals_at(self._features_at(np.array(rough))).max())
        found, _ = passes.contenders(ceiling, *self._held.error_rates, *self._standings, self._places)
        if found > len(self._places):  # the candidates so nearly tie that any will do
            return rough
        places = self._places[:found]
        return places[self._held.totals_at(self._features_at(places)).argsort()[:how_many]].tolist()

    def handed_to(self, exact: Sums) -> Sums:
        """New exact sums, brought to where these are."""
        exact.excluded[: len(self._merged)] = self.excluded[: len(self._merged)]
        for tile in self._tiles:
            blocks = self._evaluator.packed(self._merged.rows(tile))
            totals = exact.totals.numpy()[tile]
            start = np.pad(totals, (0, len(blocks) * LANES - len(totals)))
            totals[:] = self._held.at(blocks, start)[: len(totals)]
        return exact

    def _make(self, changes: Changes) -> None:
        """Add the changes to the exact sum and to the totals. A pass runs even with none, to rank the candidates."""
        items = list(changes.items())
        points: Sequence[ndarray] | ndarray
        if self._pool.sharded and changes:  # the points may be on another rank
            points = self._evaluator.features(self._rows_of(changes))
        else:
            points = self._features_of(changes)
        for first in range(0, max(1, len(items)), _POINTS_AT_ONCE):
            batch = items[first : first + _POINTS_AT_ONCE]
            for number, (_, copies) in enumerate(batch):
                self._points[number] = points[first + number]
                self._weights[number] = copies
            self._weights[len(batch)] = 0  # which tells the pass where the points end
            self._pass.start()
            # The other threads are already at work while this one keeps the books.
            for number, (index, copies) in enumerate(batch, first):
                known = self._last_best.pop(index, None)
                self._held.add(index, known or self._held.best_of(points[number][None])[1], copies)
                self._last_best.clear()
            self._pass.finish()

    def _features_of(self, changes: Changes) -> Sequence[ndarray] | ndarray:
        if changes.keys() == self._last_best.keys():
            return [known.features for known in self._last_best.values()]
        return self._read(np.fromiter(changes, np.int64))

    def _features_at(self, places: ndarray) -> ndarray:
        return self._read(self._merged.heads(places))
