"""The quantity that every full pass over the candidates minimises."""

import math
from collections import Counter
from collections.abc import Iterable

from torch import Tensor

from torchquant._support.fallbacks import log_path, plain_torch_only
from torchquant.engine.fused.evaluator import PROFILE_WORK, FusedEvaluator
from torchquant.engine.fused.fused_sums import FusedSums
from torchquant.engine.kernel_columns import MOST_KEPT
from torchquant.engine.problem import Problem, not_finite
from torchquant.engine.repeats import MergedRows
from torchquant.engine.screening.screened_sums import ScreenedSums, ScreeningDoesNotPay
from torchquant.engine.sums import Changes, KeptSums, Sums
from torchquant.engine.wide.wide_sums import WideSums

LARGE = 2**25  # bytes of packed candidates beyond the processor's caches, where reading them is the whole cost
WORTH_SCREENING = 2**20  # multiply-adds in a pass, below which confirming costs more than screening saves


class Objective:
    """For every candidate x, ½k(x, x) + Σᵢ k(xᵢ, x) − count × ∫k(y, x)dμ(y), where the xᵢ are the points now held.

    The candidate with the least value is the one that gives `count` points the least MMD. Changes wait for the next
    question, so that one pass over the candidates both updates the sums and answers it. A method that minimises
    something else passes `[n]` values to use in place of ½k(x, x), as `start`, or of the `kernel_means`.
    `expected_steps` is about how many questions will come, which helps to answer them in the quickest way.
    """

    def __init__(
        self,
        problem: Problem,
        unique: bool,
        start: Tensor | None = None,
        kernel_means: Tensor | None = None,
        expected_steps: int = 0,
    ) -> None:
        self._problem = problem
        self._pool = problem.pool
        self._unique = unique
        self._expected_steps = expected_steps
        # Whether `add_in_turn` may be used. Ranks must meet at every step, and the CPU has nothing to gain.
        self.runs_ahead = self._pool.device.type != "cpu" and not self._pool.sharded
        # Only the host knows when a run has no member left, so a device that runs ahead must exclude single rows.
        self._merged = MergedRows(problem.pool.local, may_merge=not (unique and self.runs_ahead))
        self._kernel_means = problem.known_means if kernel_means is None else kernel_means
        unaltered = start is None and kernel_means is None
        self._sums = self._new_sums(may_screen=unaltered and problem.means_are_zero)
        if start is not None:
            self._sums.totals[: len(self._merged)] = self._merged.firsts_of(start)
        self._held: Counter[int] = Counter()
        self._pending: Counter[int] = Counter()

    def add(self, index: int, copies: int = 1) -> None:
        """Hold a candidate."""
        self._held[index] += copies
        self._pending[index] += copies
        local_index = index - self._pool.offset
        if self._unique and 0 <= local_index < len(self._pool.local):
            place = self._merged.place(local_index)
            self._sums.exclude(place, self._first_free(place) is None)

    def remove(self, index: int) -> None:
        self.add(index, -1)

    def hold(self, indices: list[int]) -> None:
        """Hold exactly these points."""
        change = Counter(indices)
        change.subtract(self._held)
        for index, copies in change.items():
            if copies:
                self.add(index, copies)

    def expect_swaps(self, count: int) -> None:
        """So many points will be held, and each will be taken out and put back or replaced."""
        if count * len(self._merged) <= MOST_KEPT and not self._pool.sharded:
            self._sums.keep_columns(self._held)

    def best(self, count: int) -> int:
        """The lowest index with the least value. With `unique`, candidates that are held do not compete."""
        try:
            least = self._sums.least(self._take_pending(), count)
        except ScreeningDoesNotPay as stopped:
            self._sums = stopped.sums.handed_to(self._new_sums(may_screen=False, reason=stopped.reason))
            least = self._sums.least(stopped.unmade, count)
        local_best = self._first_free(least.place) if math.isfinite(least.value) else None
        value, index = self._pool.best_of_all(least.value, least.limit, -1 if local_best is None else local_best)
        if not math.isfinite(value):
            raise not_finite()
        return index

    def add_in_turn(self, counts: Iterable[int]) -> list[int]:
        """`add(best(count))` for each count, with one wait for the device in all. It needs `runs_ahead`."""
        places = self._sums.take_in_turn(self._take_pending(), counts, exclude=self._unique)
        indices = [self._merged.members(place)[0] for place in places]
        self._held.update(indices)
        self._pending.update(indices[-1:])
        return indices

    def several_best(self, count: int, how_many: int) -> list[int]:
        """About the best `how_many` local candidates."""
        self.best(count)
        indices = map(self._first_free, self._sums.several(count, how_many))
        return [index for index in indices if index is not None]

    def _take_pending(self) -> Changes:
        changes = {index: copies for index, copies in self._pending.items() if copies}
        self._pending.clear()
        return changes

    def _new_sums(self, may_screen: bool, reason: str | None = None) -> Sums:
        """The quickest kind of running sums that suits the problem."""
        problem, evaluator = self._problem, self._problem.evaluator
        unmerged = not self._pool.sharded and len(self._merged) == len(self._pool)
        wide = evaluator.wide_kernel(len(self._pool) ** 2) if unmerged else None
        means = self._kernel_means
        if means is None and not (wide and problem.guide.has_ceilings(self._pool)):
            means = problem.means
        if wide and (means is None or 8 * self._pool.points.numel() > LARGE):
            log_path("running sums", WideSums.name)
            return WideSums(problem, self._merged, means, wide)
        assert means is not None
        arguments = problem, self._merged, means
        if isinstance(evaluator, FusedEvaluator):
            kind: type[Sums] = FusedSums
            width = evaluator.features.width
            # The bound that screening rests on is known only for the built-in profiles.
            if may_screen and not evaluator.tabulated and len(self._merged) * (width + PROFILE_WORK) > WORTH_SCREENING:
                log_path("running sums", ScreenedSums.name)
                return ScreenedSums(*arguments, self._expected_steps)
        else:
            # A user's forward may need its rows laid out as usual.
            kind, width = Sums if evaluator.opaque or plain_torch_only() else KeptSums, self._pool.width
        if 8 * len(self._merged) * width > LARGE and (self._pool.mapped or self._pool.device.type != "cpu"):
            kind, reason = Sums, "a copy of the candidates might not fit in memory"
        log_path("running sums", kind.name, reason)
        return kind(*arguments)

    def _first_free(self, place: int) -> int | None:
        for member in self._merged.members(place):
            index = member + self._pool.offset
            if not (self._unique and self._held[index]):
                return index
        return None
