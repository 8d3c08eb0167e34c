"""Points as a kernel sees them."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchquant._support.conversion import is_mapped
from torchquant._support.precision import widen
from torchquant._support.progress import track
from torchquant._support.tiles import TILE_ELEMENTS, tile_elements, tiles
from torchquant.kernels import Kernel, SteinKernel
from torchquant.kernels.interface import annotations, check_count, row_width, takes_scores
from torchquant.kernels.lengthscale import sample_indices
from torchquant.kernels.stein.kernel import SCORE_CHUNK


class Pool:
    """Hands out rows in full precision: each point, followed by what a Stein kernel needs, such as its score.

    The user's arrays are read where they lie. Scores that come from a function are computed when first needed, once.
    """

    sharded = False
    offset = 0  # of `local` among all the rows

    def __init__(self, kernel: Kernel, points: Tensor, scores: Tensor | None = None, progress: bool | None = False):
        check_count(kernel, len(points))
        self.points = points
        self.progress = progress
        self.width = row_width(kernel, points.shape[1])
        self._stein = kernel if isinstance(kernel, SteinKernel) else None
        self._scores = scores if takes_scores(kernel) else None
        self._scored: dict[int, Tensor] = {}  # by index, until they are all needed

    def __len__(self) -> int:
        return len(self.points)

    @property
    def device(self) -> torch.device:
        return self.points.device

    @property
    def mapped(self) -> bool:
        """Whether the rows lie in a file, and so may be too many to copy."""
        return is_mapped(self.points) or (self._scores is not None and is_mapped(self._scores))

    def columns(self) -> list[Tensor]:
        """The `[n, d]` arrays that make up the rows."""
        return [self.points, self.all_scores()] if self._stein and len(self) else [self.points]

    def use(self, resolved: Kernel) -> None:
        """Score with the resolved kernel from now on."""
        self._stein = resolved if isinstance(resolved, SteinKernel) else None

    def sample(self) -> Tensor:
        """The points that a kernel is fitted to."""
        return self.points[sample_indices(len(self))].detach()

    def rows(self, which: Tensor | slice) -> Tensor:
        """The rows at some indices, or in one tile of a pass over them all."""
        # Indices are uploaded once, and not for each array that they index.
        here = which.to(self.device) if isinstance(which, Tensor) else which
        points = widen(self.points[here])
        if self._stein is None:
            return points
        if self._scores is None and isinstance(which, Tensor):
            scores = self._remembered_scores(which.tolist())
        else:
            scores = self.all_scores()[here]
        return torch.cat([points, widen(scores)], dim=1)

    def tiles(self) -> Iterable[slice]:
        """Slices for one pass over the rows."""
        return tiles(len(self), self.width, tile_elements(self.device))

    # The next five are trivial here. `ShardedPool` makes them collective.

    @property
    def local(self) -> "Pool":
        """The rows that this process holds."""
        return self

    def pick(self, values: Tensor, indices: Tensor) -> Tensor:
        """Some entries of an array that has one for each local row."""
        return values[indices]

    def total(self, values: Tensor) -> Tensor:
        """The sum of every process's values."""
        return values

    def best_of_all(self, value: float, limit: float, index: int) -> tuple[float, int]:
        """The least of every process's values, and the first index that ties with it."""
        return value, index

    def agreed(self, value: Any) -> Any:
        """The first process's value, for a decision on which clocks or processors might differ."""
        return value

    def all_scores(self) -> Tensor:
        if self._scores is None:
            # The kernel cuts each tile into chunks, and checks their scores together.
            rows_each = SCORE_CHUNK * tile_elements(self.device) // TILE_ELEMENTS
            for tile in track(list(tiles(len(self), 1, rows_each)), "Scoring", self.progress):
                indices = range(tile.start, tile.stop)
                if self._scored.keys().isdisjoint(indices):
                    chunk = self._new_scores(torch.arange(tile.start, tile.stop, device="cpu"))
                else:
                    chunk = self._remembered_scores(indices)
                if tile.start == 0:
                    scores = chunk.new_empty(len(self), chunk.shape[1])
                scores[tile] = chunk
            self._scores = scores
            self._scored.clear()
        return self._scores

    def _remembered_scores(self, indices: Sequence[int]) -> Tensor:
        new = sorted(set(indices).difference(self._scored))
        if new:
            scores = self._new_scores(torch.tensor(new, device="cpu"))
            self._scored.update(zip(new, scores, strict=True))
        return torch.stack([self._scored[index] for index in indices])

    def _new_scores(self, indices: Tensor) -> Tensor:
        assert self._stein is not None
        return annotations(self._stein, self.points[indices], indices)
