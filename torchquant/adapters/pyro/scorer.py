"""A Pyro density of one draw, run over many."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import binary_cross_entropy_with_logits, logsigmoid

from torchquant._support.autodiff import recording
from torchquant._support.private_apis import ValidationPasses, tree_map_only
from torchquant.adapters.pyro.isolation import isolated
from torchquant.adapters.scoring import Chunked, Function, Scorer, Sites

VMAP_REFUSALS = (RuntimeError, ValueError)
CHUNK = 256  # draws to a vectorised call, each of which holds the model's whole likelihood


class _QuickLogits(ValidationPasses):
    """Under vmap, torch splits a Bernoulli's log density into a dozen passes over the data, where three will do."""

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is binary_cross_entropy_with_logits and kwargs["reduction"] == "none":
            (logits, outcomes), others = args, (kwargs[name] for name in kwargs if name != "reduction")
            if all(other is None for other in others):
                return (1 - outcomes) * logits - logsigmoid(logits)
        return super().__torch_function__(function, types, args, kwargs)


def pyro_scorer(pyro: Any, build_model: Callable[[], Any]) -> Scorer:
    with isolated(pyro), recording():
        model = build_model()
        parameters = pyro.get_param_store().get_state()  # so that every later call sees the same model

    @contextmanager
    def context() -> Iterator[None]:
        with isolated(pyro, parameters, _QuickLogits), recording():
            yield

    score = _chunked(lambda point, held: ({"value": model.log_prob(point, held)},), _with_scores)
    return Scorer(model, _chunked, score, context)


def _detached(function: Function, *chunks: Sites) -> Any:
    return [{name: values.detach() for name, values in sites.items()} for sites in function(*chunks)]


def _with_scores(log_prob: Function, points: Sites, held: Sites) -> Any:
    """Ordinary autograd is quicker than `torch.func.grad`, and copes with NumPy calls and traced potentials."""
    leaves = {name: values.detach().clone().requires_grad_() for name, values in points.items()}
    values = log_prob(leaves, held)[0]["value"]
    scores = torch.autograd.grad(values.sum(), list(leaves.values()), materialize_grads=True, retain_graph=True)
    return {"value": values.detach()}, dict(zip(leaves, scores, strict=True))


def _chunked(of_one: Function, run: Function = _detached) -> Chunked:
    def one_at_a_time(*chunks: Sites) -> Any:
        results = of_one(*tree_map_only(Tensor, lambda values: values[0], chunks))
        return tree_map_only(Tensor, lambda values: values[None], results)

    return Chunked(partial(run, torch.vmap(of_one)), partial(run, one_at_a_time), VMAP_REFUSALS, CHUNK)
