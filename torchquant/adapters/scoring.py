"""Running a function of one draw over many: vectorised in chunks if the model allows, and else one at a time."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchquant._support.progress import track
from torchquant._support.tiles import tiles
from torchquant.draws.sites import count_draws

Sites = dict[str, Tensor]
OfChunk = Callable[[dict[str, Any]], tuple[Sites, Sites]]  # from draws to their unconstrained values and scores

CHUNK = 256  # draws to a vectorised call, each of which holds the model's whole likelihood


def score_all(
    draws: Mapping[str, Any],
    vectorised: OfChunk,
    one_at_a_time: OfChunk,
    cannot_vectorise: tuple[type[Exception], ...],
    progress: bool | None,
) -> tuple[Sites, Sites]:
    try:
        return _in_chunks(vectorised, draws, CHUNK, "Scoring", progress)
    except cannot_vectorise:  # the model branches on values or enumerates; the loop raises a real fault again
        pass
    return _in_chunks(one_at_a_time, draws, 1, "Scoring one draw at a time", progress)


def _in_chunks(
    function: OfChunk, draws: Mapping[str, Any], size: int, description: str, progress: bool | None
) -> tuple[Sites, Sites]:
    points, scores = [], []
    for tile in track(list(tiles(count_draws(draws), 1, size)), description, progress):
        chunk_points, chunk_scores = function({name: values[tile] for name, values in draws.items()})
        points.append(chunk_points)
        scores.append(chunk_scores)
    return _joined(points), _joined(scores)


def _joined(chunks: list[Sites]) -> Sites:
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}
