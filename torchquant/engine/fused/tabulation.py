"""When to build the tables of a kernel's users' profiles, and whether to go on believing them.

A table serves one call or selection, and is built once torch would have spent about as long without it. It is compared
with the profile at up to 4,096 of the distances in each matrix or sum, and in every two million pairs of a selection's
steps. Gradients, profiles that take only float32, and other devices stay in torch.
"""

import math

import numpy as np
from numpy import ndarray

from torchquant._native.lanes import LANES
from torchquant._support.fallbacks import Attempt, log_path
from torchquant._support.notices import AccuracyWarning, warn
from torchquant.engine.fused.features import Features
from torchquant.engine.fused.profile_table import ProfileTable

# Work is counted in columns of a pair.
WORTH_A_TABLE = 2**19
_TORCH_WORK_PER_CALL = 2**15
_TORCH_WORK_PER_PAIR = 8  # beyond the columns
_PLAIN_SHARE = 0.2  # of that work, for a kernel that needs no derivatives

_SIDE = 64  # A check takes at most the square of this many pairs.
_PAIRS_BETWEEN_CHECKS = 2**21  # in a series of passes over the same candidates, so that checking costs little


class Tabulation:
    """A table can miss a feature that is narrower than the gaps between its nodes.

    So each table is also compared with its profile at distances that really occur. One disagreement hands all to torch.
    """

    def __init__(self, features: Features) -> None:
        self._features = features
        self._tables = [
            ProfileTable(profile, stein, table)
            for (profile, stein), table in zip(features.profiles, features.tables, strict=True)
        ]
        self._work_in_torch = 0.0
        self._built = False
        self._abandoned = False
        self._used = False
        self._unchecked_pairs = math.inf
        self._random = np.random.default_rng(0)

    def expect(self, pairs: float) -> None:
        """Take note of a call with this many pairs, and build the tables if that has become worthwhile."""
        if not self._built:
            work = _TORCH_WORK_PER_CALL + pairs * (self._features.width + _TORCH_WORK_PER_PAIR)
            self._work_in_torch += work if any(stein for _, stein in self._features.profiles) else _PLAIN_SHARE * work
            if self._work_in_torch >= WORTH_A_TABLE:
                self._build()

    @property
    def is_ready(self) -> bool:
        return self._built and not self._abandoned

    def holds_between(self, blocks: ndarray, count: int, points: ndarray, routine: bool = False) -> bool:
        """Whether the tables are right at a sample of the distances from `count` packed candidates to some points.

        A `routine` call is one of many over the same candidates, of which only a few are checked.
        """
        if count * len(points) == 0:
            return True
        self._unchecked_pairs += count * len(points)
        if routine and self._unchecked_pairs < _PAIRS_BETWEEN_CHECKS:
            return True
        self._unchecked_pairs = 0
        if routine:  # Any candidate may be the point of a later call.
            points = np.concatenate([points, self._some_of(blocks, count, _SIDE // 2)])
        points = points[self._sample(len(points), max(_SIDE, _SIDE**2 // count))]
        candidates = self._some_of(blocks, count, _SIDE**2 // len(points))
        for number, t in self._features.tabulated_distances(candidates, points):
            if not self._tables[number].agrees_at(t):
                self._abandon(self._tables[number].profile.name)
                return False
        self._used = True
        return True

    def _sample(self, count: int, most: int) -> ndarray:
        """Evenly spaced indices would meet only a few of the distances in a grid."""
        return self._random.choice(count, min(count, most), replace=False)

    def _some_of(self, blocks: ndarray, count: int, most: int) -> ndarray:
        places = self._sample(count, most)
        return blocks[places // LANES, :, places % LANES]

    def _build(self) -> None:
        self._built = True
        self._features.tables.fill(np.nan)
        # A profile need not accept every t. If the error is a real fault, torch raises it again.
        with Attempt("profile", "torch", RuntimeError) as filling:
            for table in self._tables:
                table.fill()
            log_path("profile", "table")
        self._abandoned = filling.error is not None

    def _abandon(self, name: str) -> None:
        self._abandoned = True
        log_path("profile", "torch", f"{name}.profile differs from its table")
        if self._used:
            warn(
                AccuracyWarning,
                f"{name}.profile differs from the table of it that was used earlier in this call, so it is random, has "
                "changed, or has a very narrow peak, and the result may be inaccurate; for a narrow peak, define "
                "forward(x, y) on a Kernel instead, which is never tabulated",
            )
