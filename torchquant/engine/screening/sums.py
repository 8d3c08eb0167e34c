"""Running sums that screen every candidate in float32, and confirm the contenders in float64."""

import math

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from torchquant._native.lanes import LANES
from torchquant._native.threads import RepeatedJob
from torchquant._support.tiles import rounded_up
from torchquant.engine.fused.evaluator import PROFILE_WORK, FusedEvaluator
from torchquant.engine.fused.loops import GROUP
from torchquant.engine.problem import Problem
from torchquant.engine.repeats import Runs
from torchquant.engine.screening import loops
from torchquant.engine.screening.budget import ContenderBudget
from torchquant.engine.screening.held import Evaluated, HeldSum
from torchquant.engine.screening.reader import FeatureReader
from torchquant.engine.screening.rounded import RoundedCopy
from torchquant.engine.sums import Changes, Sums
from torchquant.engine.ties import NOTHING, Least

_POINTS_AT_ONCE = 16  # that one pass adds


class ScreeningDoesNotPay(Exception):
    """The changes are made, but exact sums must answer, since many candidates nearly tie or are beyond float32."""

    def __init__(self, sums: "ScreenedSums") -> None:
        self.sums = sums


class ScreenedSums(Sums):
    """For Stein kernels, whose kernel means are zero."""

    _alignment = GROUP
    _evaluator: FusedEvaluator

    def __init__(self, problem: Problem, runs: Runs, kernel_means: Tensor, expected_steps: int = 0) -> None:
        self._budget = ContenderBudget(len(runs), expected_steps, problem.pool.mapped)
        super().__init__(problem, runs, kernel_means)

    def _prepare(self) -> None:
        self._read = FeatureReader(self._pool.local, self._evaluator.features)
        self._held = HeldSum(self._evaluator)
        self._copy = copy = RoundedCopy(self._evaluator, len(self._runs), self._pool.mapped, self._held.rounding)
        self._totals = copy.fill(self._features_at)
        self.totals = torch.from_numpy(self._totals)
        self._last_best: dict[int, Evaluated] = {}  # by place, for it is usually the next to be added

        features = self._evaluator.features
        self._points = np.zeros((_POINTS_AT_ONCE, features.width), np.float32)
        self._weights = np.zeros(_POINTS_AT_ONCE + 1, np.float32)
        excluded, group_minima = self.excluded.numpy(), np.empty(len(copy.words), np.float32)
        self._standings = self._totals, excluded, copy.sizes, group_minima, copy.group_sizes
        self._places = np.empty(self._budget.most_contenders, np.int64)
        if copy.fits_float32:
            kernel = features.table, features.metric.astype(np.float32), copy.isotropic
            self._pass = RepeatedJob(
                loops.screen,
                rounded_up(len(copy.words), loops.GROUPS_CLAIMED) // loops.GROUPS_CLAIMED,
                loops.GROUPS_CLAIMED * GROUP * (features.width + PROFILE_WORK),
                *(*kernel, copy.words, copy.scales, self._points, self._weights, self._totals, excluded, group_minima),
            )

    def least(self, changes: Changes, count: int) -> Least:
        self._make(changes)
        self._budget.steps += 1
        if not self._copy.fits_float32:
            raise ScreeningDoesNotPay(self)
        ceiling = math.nan
        while True:
            found, ceiling = loops.contenders(ceiling, *self._held.error_rates, *self._standings, self._places)
            if found == 0:
                return NOTHING
            if not self._budget.affords(found, len(self._held)):
                raise ScreeningDoesNotPay(self)
            places = self._places[:found]
            best, evaluated = self._held.best_of(self._features_at(places))
            if best.limit <= ceiling:  # so every candidate that could win or tie was a contender
                place = int(places[best.place])
                self._last_best = {place: evaluated}
                return Least(best.value, best.limit, place)
            ceiling = best.limit

    def several(self, count: int, how_many: int) -> list[int]:
        """Confirmed too, so that a shortlist does not depend on how a processor rounds."""
        rough = super().several(count, how_many)
        if not rough:
            return rough
        ceiling = float(self._held.totals_at(self._features_at(np.array(rough))).max())
        found, _ = loops.contenders(ceiling, *self._held.error_rates, *self._standings, self._places)
        if found > len(self._places):  # they so nearly tie that any will do
            return rough
        places = self._places[:found]
        return places[self._held.totals_at(self._features_at(places)).argsort()[:how_many]].tolist()

    def handed_to(self, exact: Sums) -> Sums:
        """New exact sums, brought to where these are."""
        exact.excluded[: len(self._runs)] = self.excluded[: len(self._runs)]
        for tile in self._tiles:
            blocks = self._evaluator.packed(self._runs.rows(tile))
            totals = exact.totals.numpy()[tile]
            start = np.pad(totals, (0, len(blocks) * LANES - len(totals)))
            totals[:] = self._held.at(blocks, start)[: len(totals)]
        return exact

    def _make(self, changes: Changes) -> None:
        """Add the changes to the exact sum and to the totals. A pass runs even with none, to rank the candidates."""
        fetched = self._evaluator.features(self._rows_of(changes)) if self._pool.sharded and changes else None
        waiting = 0
        for number, (index, copies) in enumerate(changes.items()):
            if fetched is not None:  # the point may be on another rank
                _, point = self._held.best_of(fetched[number, None])
            else:
                point = self._evaluated(index)
            self._held.add(index, point, copies)
            self._last_best = {}
            if not self._copy.fits_float32:
                continue
            if waiting == _POINTS_AT_ONCE:
                self._run_pass(waiting)
                waiting = 0
            self._points[waiting] = point.features
            self._weights[waiting] = copies
            waiting += 1
        if self._copy.fits_float32:
            self._run_pass(waiting)

    def _run_pass(self, points: int) -> None:
        self._weights[points] = 0  # which tells the pass where the points end
        self._pass.run()

    def _evaluated(self, index: int) -> Evaluated:
        known = self._last_best.get(self._runs.place(index))
        return known or self._held.best_of(self._read(np.array([index])))[1]

    def _features_at(self, places: ndarray) -> ndarray:
        return self._read(self._runs.heads(places))
