"""Candidates spread over ranks, seen as one pool: the shards joined in rank order."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchquant._support.precision import widen
from torchquant.engine.distributed.ranks import Ranks
from torchquant.engine.pool import Pool
from torchquant.kernels import Kernel
from torchquant.kernels.lengthscale import sample_indices


class ShardedPool(Pool):
    """Every rank must make the same calls, in the same order, and each gets the same answer."""

    sharded = True

    def __init__(self, local: Pool, ranks: Ranks, settings: dict[str, Any]) -> None:
        """`settings` holds whatever else the ranks must agree on."""
        vars(self).update(vars(local))
        self._local = local
        self._ranks = ranks
        settings = {"the number of columns": local.points.shape[1], "the dtype": local.points.dtype, **settings}
        sizes, everyones_settings = zip(*ranks.gather((len(local), settings)), strict=True)
        _check_agreement(everyones_settings)
        self.offset = sum(sizes[: ranks.rank])
        self._count = sum(sizes)
        if self._count == 0:
            raise ValueError("candidates is empty on every rank; pass at least one row")

    def __len__(self) -> int:
        return self._count

    @property
    def local(self) -> Pool:
        return self._local

    def use(self, resolved: Kernel) -> None:
        self._local.use(resolved)

    def sample(self) -> Tensor:
        return self.pick(self.points, sample_indices(len(self)))

    def rows(self, which: Tensor | slice) -> Tensor:
        indices = torch.arange(*which.indices(len(self)), device="cpu") if isinstance(which, slice) else which
        own, local_indices = self._own(indices)
        rows = widen(self.points.new_zeros(len(indices), self.width))
        if len(local_indices):
            rows[own] = self._local.rows(local_indices)
        return self.total(rows)

    def pick(self, values: Tensor, indices: Tensor) -> Tensor:
        own, local_indices = self._own(indices)
        picked = values.new_empty(len(indices), *values.shape[1:])
        for theirs, part in self._ranks.gather((own, values[local_indices].cpu())):
            picked[theirs] = part.to(picked.device)
        return picked

    def total(self, values: Tensor) -> Tensor:
        return self._ranks.total(values)

    def best_of_all(self, value: float, limit: float, index: int) -> tuple[float, int]:
        values, limits, indices = self._ranks.headers(value, limit, index).T
        ties = values <= limits[values.argmin()]
        first_rank = ties.byte().argmax()
        return float(values.min()), int(indices[first_rank])

    def agreed(self, value: Any) -> Any:
        return self._ranks.gather(value)[0]

    def _own(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        shifted = indices.cpu() - self.offset
        own = (shifted >= 0) & (shifted < len(self._local))
        return own, shifted[own]


def _check_agreement(settings: Sequence[dict[str, Any]]) -> None:
    for rank, theirs in enumerate(settings):
        for name, value in settings[0].items():
            if theirs[name] != value:
                raise ValueError(f"{name} is {value} on rank 0 but {theirs[name]} on rank {rank}; make them equal")
