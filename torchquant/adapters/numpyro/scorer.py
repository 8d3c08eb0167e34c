"""A NumPyro density of one draw, run over many. Importing this imports JAX."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch
from torch import Tensor

from torchquant.adapters.scoring import Chunked, Sites
from torchquant.draws.sites import count_draws

_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
CHUNK = 128  # draws to a compiled call. Fewer are padded, since another shape would be compiled anew


class NumPyroScorer:
    def __init__(self, model: Any, forward_mode: bool = False) -> None:
        self.model = model
        self._unconstrain = chunked(lambda draw, nudge: (model.unconstrain(draw, nudge["value"]),))
        self._constrain = cache(lambda names: chunked(lambda point, held: (model.constrain(point, held, names),)))
        self._score = chunked(partial(_value_and_score, model.log_prob, forward_mode))
        self._log_joint = chunked(lambda draw: ({"value": model.log_prob({}, draw)},))

    def unconstrain(self, draws: Sites, nudge: float, progress: bool | None) -> Sites:
        nudges = {"value": torch.full((count_draws(draws),), nudge, dtype=torch.float64, device="cpu")}
        (points,) = self._unconstrain([draws, nudges], "Unconstraining", progress)
        return {name: points[name] for name in self.model.continuous}  # JAX sorts a dict's keys

    def constrain(self, points: Sites, held: Sites, names: tuple[str, ...], progress: bool | None) -> Sites:
        return self._constrain(names)([points, held], "Computing sites", progress)[0]

    def score(self, points: Sites, held: Sites, progress: bool | None) -> tuple[Tensor, Sites]:
        values, scores = self._score([points, held], "Scoring", progress)
        return values["value"], scores

    def log_joints(self, draws: Sites, progress: bool | None) -> Tensor:
        return self._log_joint([draws], "Weighing", progress)[0]["value"]


def _value_and_score(log_prob: Any, forward_mode: bool, point: Any, draw: Any) -> tuple[Any, Any]:
    if not forward_mode:
        try:
            value, score = jax.value_and_grad(log_prob)(point, draw)
            return {"value": value}, score
        except ValueError as error:
            if "Reverse-mode" not in str(error):  # a model given without its sampler may hold a while_loop too
                raise
    score, value = jax.jacfwd(lambda point: (log_prob(point, draw),) * 2, has_aux=True)(point)
    return {"value": value}, score


def chunked(function: Callable[..., Any]) -> Chunked:
    compiled = jax.jit(jax.vmap(function))

    def vectorised(*chunks: Any) -> Any:
        count = count_draws(chunks[0])
        padded = np.arange(CHUNK).clip(max=count - 1)
        results = compiled(*jax.tree.map(lambda values: values.numpy(force=True)[padded], chunks))
        return jax.tree.map(lambda values: torch.from_numpy(np.array(values)[:count]), results)

    def one_at_a_time(*chunks: Any) -> Any:
        results = function(*jax.tree.map(lambda values: jnp.asarray(values[0].numpy(force=True)), chunks))
        return jax.tree.map(lambda values: torch.from_numpy(np.array(values)[None]), results)

    return Chunked(vectorised, one_at_a_time, _TRACING_ERRORS, CHUNK)
