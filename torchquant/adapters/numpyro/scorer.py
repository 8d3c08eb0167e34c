"""A NumPyro density of one draw, run over many. Importing this imports JAX."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import torch

from torchquant.adapters.scoring import Chunked, Scorer
from torchquant.draws.sites import count_draws

_TRACING_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)
CHUNK = 128  # draws to a compiled call. Fewer are padded, since another shape would be compiled anew


def numpyro_scorer(model: Any, forward_mode: bool = False) -> Scorer:
    return Scorer(model, chunked, chunked(partial(_value_and_score, model.log_prob, forward_mode)))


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
