"""Running kernel sums for every candidate, and their minimum."""

import math
from collections.abc import Iterable, Mapping
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchquant._native.serial import one_thread
from torchquant._support.tiles import rounded_up, tile_elements, tiles
from torchquant._support.transfers import fetched
from torchquant.engine.problem import Problem, finite
from torchquant.engine.repeats import MergedRows
from torchquant.engine.ties import NOTHING, Least, least_of, least_on_device

Changes = dict[int, int]  # copies of a candidate to add, or to take away


class Sums:
    """The definition. It reads the candidates afresh at each step and keeps no copy, so it also suits memory maps.

    There is one entry for each run of equal candidates, and its value is total − count × kernel mean.
    """

    name: ClassVar[str] = "torch"  # in the log
    _alignment: ClassVar[int] = 1  # arrays and tiles have a multiple of this length

    def __init__(self, problem: Problem, merged: MergedRows, kernel_means: Tensor) -> None:
        """`kernel_means` has one entry for each local candidate."""
        self._pool = problem.pool
        self._evaluator = problem.evaluator
        self._merged = merged
        self._kernel_means = merged.firsts_of(kernel_means)
        length = rounded_up(len(merged), self._alignment)
        with one_thread():
            self.totals = kernel_means.new_full((length,), math.inf)
            self.excluded = torch.zeros_like(self.totals, dtype=torch.bool)
        rows_each = max(1, tile_elements(self._pool.device) // self._pool.points.shape[1])
        self._tiles = list(tiles(len(merged), 1, rounded_up(rows_each, self._alignment)))
        self._prepare()
        with one_thread():
            finite(self.totals[: len(merged)])

    def _prepare(self) -> None:
        """Begin each total at ½k(x, x)."""
        for tile in self._tiles:
            self.totals[tile] = self._evaluator.diag(self._merged.rows(tile)) / 2

    def least(self, changes: Changes, count: int) -> Least:
        """Make the changes, then find the best place."""
        self._change(changes)
        if len(self._merged) == 0:
            return NOTHING
        return least_of(self._values(count), self.totals)

    def exclude(self, place: int, is_excluded: bool) -> None:
        (self.excluded.numpy() if self.excluded.is_cpu else self.excluded)[place] = is_excluded  # Torch's is slow.

    def keep_columns(self, held: Mapping[int, int]) -> None:
        """From now on keep the kernel column of each point that is `held`, if this kind of sums can."""

    def take_in_turn(self, changes: Changes, counts: Iterable[int], exclude: bool) -> list[int]:
        """Make the changes, then add the best place for each count, and `exclude` it if so asked.

        The places stay on the device until the end, so the host never waits between steps. The last is not yet added.
        """
        self._change(changes)
        one = self.totals.new_ones(1)
        values: list[Tensor] = []
        places: list[Tensor] = []
        for count in counts:
            if places:
                self._add(self._rows_at(places[-1]), one)
            value, _, place = least_on_device(self._values(count), self.totals)
            if exclude:
                self.excluded.index_fill_(0, place, True)
            values.append(value)
            places.append(place)
        if not places:
            return []
        all_values, all_places = fetched([torch.cat(values), torch.cat(places)])
        finite(all_values)
        return all_places.tolist()

    def several(self, count: int, how_many: int) -> list[int]:
        """About the best places, as of the last call to `least`."""
        values, places = self._values(count).topk(min(how_many, len(self._merged)), largest=False)
        values, places = fetched([values, places])
        return places.numpy()[np.isfinite(values.numpy())].tolist()

    def _change(self, changes: Changes) -> None:
        if changes:
            rows = self._rows_of(changes)
            self._add(rows, rows.new_tensor(list(changes.values())))

    def _rows_at(self, places: Tensor) -> Tensor:
        return self._merged.rows(places)

    def _add(self, rows: Tensor, copies: Tensor) -> None:
        for tile in self._tiles:
            self.totals[tile].add_(self._evaluator.sums(self._merged.rows(tile), rows, copies))

    def _values(self, count: int) -> Tensor:
        values = self.totals[: len(self._merged)].sub(self._kernel_means, alpha=count)
        return values.masked_fill_(self.excluded[: len(self._merged)], math.inf)

    def _rows_of(self, changes: Changes) -> Tensor:
        return self._pool.rows(torch.from_numpy(np.fromiter(changes, np.int64)))


class KeptSums(Sums):
    """The same over a copy that is stored column by column, since torch is slow along short rows."""

    name = "kept"

    def _prepare(self) -> None:
        self._rows = self.totals.new_empty(self._pool.width, len(self._merged)).T
        for tile in self._tiles:
            self._rows[tile] = self._merged.rows(tile)
            self.totals[tile] = self._evaluator.diag(self._rows[tile]) / 2

    def _rows_at(self, places: Tensor) -> Tensor:
        return self._rows[places]

    def _add(self, rows: Tensor, copies: Tensor) -> None:
        if len(self._rows):
            self.totals += self._evaluator.sums(self._rows, rows, copies)
