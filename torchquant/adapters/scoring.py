"""Running a function of one draw over many: vectorised in chunks if the model allows, and else one at a time."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchquant._support.fallbacks import Attempt, log_path
from torchquant._support.precision import floating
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


class Scorer:
    """A model's functions of one draw, for dicts of `[n, ...]` sites. Discrete sites are `held` at their draws.

    The model also has `latent`, the draws of its latent sites, the names of the `continuous` ones, their `masks`, and
    the shapes of its `deterministic` sites. Its library supplies the other arguments.
    """

    def __init__(
        self,
        model: Any,
        chunked: Callable[[Function], Chunked],
        score: Chunked,
        context: Callable[[], AbstractContextManager[Any]] = nullcontext,
    ) -> None:
        self.model, self._score, self._context = model, score, context
        self._unconstrain = chunked(lambda draw, nudge: (model.unconstrain(draw, nudge["value"]),))
        self._constrain = cache(lambda names: chunked(lambda point, held: (model.constrain(point, held, names),)))
        self._log_joint = chunked(lambda draw: ({"value": model.log_prob({}, draw)},))

    def unconstrain(self, draws: Sites, nudge: float, progress: bool | None) -> Sites:
        """The continuous sites in unconstrained space."""
        coarsest = min((draws[name] for name in self.model.continuous), key=Tensor.element_size)
        nudges = {"value": floating(coarsest).new_full((len(coarsest),), nudge)}
        (points,) = self._run(self._unconstrain, [draws, nudges], "Unconstraining", progress)
        return {name: points[name] for name in self.model.continuous}  # JAX sorts a dict's keys

    def constrain(self, points: Sites, held: Sites, names: tuple[str, ...], progress: bool | None) -> Sites:
        """Some latent and deterministic sites, at unconstrained `points`."""
        return self._run(self._constrain(names), [points, held], "Computing sites", progress)[0]

    def score(self, points: Sites, held: Sites, progress: bool | None) -> tuple[Tensor, Sites]:
        """The log densities and scores at unconstrained `points`."""
        values, scores = self._run(self._score, [points, held], "Scoring", progress)
        return values["value"], scores

    def log_joints(self, draws: Sites, progress: bool | None) -> Tensor:
        """The log densities in the model's own space."""
        return self._run(self._log_joint, [draws], "Weighing", progress)[0]["value"]

    def _run(self, chunked: Chunked, arguments: list[Sites], description: str, progress: bool | None) -> list[Sites]:
        with self._context():
            return chunked(arguments, description, progress)


def _in_chunks(
    function: Function, size: int, arguments: Sequence[Sites], description: str, progress: bool | None
) -> list[Sites]:
    results = []
    for tile in track(list(tiles(count_draws(arguments[0]), 1, size)), description, progress):
        results.append(function(*({name: values[tile] for name, values in sites.items()} for sites in arguments)))
    return [_joined(chunks) for chunks in zip(*results, strict=True)]


def _joined(chunks: Sequence[Sites]) -> Sites:
    return {name: torch.cat([chunk[name] for chunk in chunks]) for name in chunks[0]}
