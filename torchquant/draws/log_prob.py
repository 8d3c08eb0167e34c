"""A user's log density: a function of the draws, or its stored values."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchquant._support.autodiff import value_and_score
from torchquant._support.conversion import as_tensor
from torchquant._support.points import check_finite
from torchquant._support.precision import floating
from torchquant._support.progress import track
from torchquant._support.tiles import tiles
from torchquant.draws.draws import Draws
from torchquant.draws.sites import Layout
from torchquant.kernels.stein.kernel import SCORE_CHUNK


def with_stored_values(draws: Draws, log_prob: Any) -> Draws:
    values = as_tensor(log_prob, "log_prob").detach().cpu().double()
    shapes = [[len(draws)]]
    if draws.chains and len(set(draws.chains)) == 1:
        shapes.append([len(draws.chains), draws.chains[0]])
    if list(values.squeeze().shape) not in [[size for size in shape if size != 1] for shape in shapes]:
        raise ValueError(
            f"log_prob has shape {list(values.shape)}; pass a function, or one value for each draw, "
            f"shaped {' or '.join(map(str, shapes))}"
        )
    values = values.flatten()
    check_finite(values.masked_fill(values == -torch.inf, 0)[:, None], "log_prob")
    if not values.isfinite().any():
        raise ValueError("log_prob is −inf for every draw; check that it is of the same model and space")
    return replace(draws, log_densities=values)


def with_function(draws: Draws, log_prob: Callable[[Any], Any], progress: bool | None) -> Draws:
    if draws.layout is not None:
        log_prob = partial(_by_site, log_prob, draws.layout)
    like = floating(draws.points[:1])
    values = torch.empty(len(draws), dtype=torch.float64)
    scores = like.new_empty(draws.points.shape)
    for tile in track(list(tiles(len(draws), 1, SCORE_CHUNK)), "Scoring", progress):
        values[tile], scores[tile] = value_and_score(log_prob, floating(draws.points[tile]))
        check_finite(scores[tile], "log_prob or its gradient", torch.arange(tile.start, tile.stop))
    return replace(
        draws, scores=scores, log_densities=values, density=partial(_anywhere, log_prob, like), exact_sampler=False
    )


def _by_site(log_prob: Callable[[Any], Any], layout: Layout, points: Tensor) -> Any:
    return log_prob(layout.unflatten(points))


def _anywhere(log_prob: Callable[[Any], Any], like: Tensor, points: Tensor, near: Tensor) -> tuple[Tensor, Tensor]:
    """A function that refuses a point, as a distribution does outside its support, gives it no density."""
    try:
        return value_and_score(log_prob, points.to(like))
    except Exception:  # it worked on every draw, so the fault is in some of these points
        if len(points) == 1:
            return like.new_full((1,), -torch.inf), torch.full_like(like, torch.nan)
    halves = [_anywhere(log_prob, like, half, near) for half in points.chunk(2)]
    return torch.cat([values.to(like) for values, _ in halves]), torch.cat([scores for _, scores in halves])
