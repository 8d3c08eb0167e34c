"""Running a function of one draw over many: vectorised in chunks if the model allows, and else one at a time."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchquant._support.fallbacks import Attempt, log_path
from torchquant._support.progress import track
from torchquant._support.tiles import tiles
from torchquant.draws.sites import count_draws

Sites = dict[str, Tensor]

CHUNK = 256  # draws to a vectorised call, each of which holds the model's whole likelihood


class Chunked(NamedTuple):
    """Two forms of one function, from dicts of `[chunk, ...]` arrays to a sequence of dicts of tensors."""

    vectorised: Callable[..., Sequence[Sites]]
    one_at_a_time: Callable[..., Sequence[Sites]]
    cannot_vectorise: tuple[type[Exception], ...]  # what the library raises. Any error of the model's own counts too

    def __call__(self, arguments: Sequence[Mapping[str, Any]], description: str, progress: bool | None) -> list[Sites]:
        # A model that branches on values or enumerates cannot be vectorised. The loop raises a real fault again.
        with Attempt(description, "one draw at a time", *self.cannot_vectorise):
            results = _in_chunks(self.vectorised, arguments, CHUNK, description, progress)
            log_path(description, "vectorised")
            return results
        return _in_chunks(self.one_at_a_time, arguments, 1, f"{description} one draw at a time", progress)


def _in_chunks(
    function: Callable[..., Sequence[Sites]],
    arguments: Sequence[Mapping[str, Any]],
    size: int,
    description: str,
    progress: bool | None,
) -> list[Sites]:
    results = []
    for tile in track(list(tiles(count_draws(arguments[0]), 1, size)), description, progress):
        results.append(function(*({name: values[tile] for name, values in sites.items()} for sites in arguments)))
    return [_joined(chunks) for chunks in zip(*results, strict=True)]


def _joined(chunks: Sequence[Sites]) -> Sites:
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}
