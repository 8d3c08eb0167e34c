"""Running a function of one draw over many: vectorised in chunks if the model allows, and else one at a time."""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchquant._support.fallbacks import Attempt, log_path
from torchquant._support.progress import track
from torchquant._support.tiles import tiles
from torchquant.draws.sites import count_draws

Sites = dict[str, Tensor]
Function = Callable[..., Sequence[Sites]]


class Chunked:
    """Two forms of one function, from dicts of `[chunk, ...]` tensors to a sequence of such dicts.

    The first call that succeeds settles which form is used. `refusals` are what the library raises if it cannot
    vectorise a model, and any error of the model's own counts too.
    """

    def __init__(
        self, vectorised: Function, one_at_a_time: Function, refusals: tuple[type[Exception], ...], size: int
    ) -> None:
        self._vectorised = partial(_in_chunks, vectorised, size)
        self._one_at_a_time = partial(_in_chunks, one_at_a_time, 1)
        self._refusals = refusals
        self._vectorises: bool | None = None

    def __call__(self, arguments: Sequence[Sites], description: str, progress: bool | None) -> list[Sites]:
        if self._vectorises:
            return self._vectorised(arguments, description, progress)
        if self._vectorises is None:
            # A model that branches on values cannot be vectorised. The loop raises a real fault again.
            with Attempt(description, "one draw at a time", *self._refusals):
                results = self._vectorised(arguments, description, progress)
                log_path(description, "vectorised")
                self._vectorises = True
                return results
        results = self._one_at_a_time(arguments, f"{description} one draw at a time", progress)
        self._vectorises = False
        return results


def _in_chunks(
    function: Function, size: int, arguments: Sequence[Sites], description: str, progress: bool | None
) -> list[Sites]:
    results = []
    for tile in track(list(tiles(count_draws(arguments[0]), 1, size)), description, progress):
        results.append(function(*({name: values[tile] for name, values in sites.items()} for sites in arguments)))
    return [_joined(chunks) for chunks in zip(*results, strict=True)]


def _joined(chunks: Sequence[Sites]) -> Sites:
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}
