"""A Pyro density of one draw, run over many."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchquant._support.autodiff import recording
from torchquant._support.private_apis import tree_map_only
from torchquant.adapters.pyro.isolation import isolated
from torchquant.adapters.scoring import Chunked, Sites

VMAP_REFUSALS = (RuntimeError, ValueError)


class PyroScorer:
    def __init__(self, pyro: Any, build_density: Callable[[], Any]) -> None:
        self._pyro = pyro
        with isolated(pyro), recording():
            self._density = build_density()
            self._parameters = pyro.get_param_store().get_state()  # so that every later call sees the same model
        self.latent: Mapping[str, Any] = self._density.latent

    def unconstrain(self, draws: Mapping[str, Any], nudge: float, progress: bool | None) -> Sites:
        def one(draw: Sites) -> tuple[Sites]:
            return (self._density.unconstrain(draw, nudge),)

        (points,) = self._run(one, one, [draws], "Unconstraining", progress)
        return points

    def score(self, points: Sites, draws: Mapping[str, Any], progress: bool | None) -> tuple[Tensor, Sites]:
        def one(differentiate: Any, point: Sites, draw: Sites) -> tuple[Sites, Sites]:
            score, value = differentiate(partial(self._density.log_prob, draw=draw))(point)
            return {"value": value}, score

        forms = partial(one, torch.func.grad_and_value), partial(one, _by_backward)
        values, scores = self._run(*forms, [points, draws], "Scoring", progress)
        return values["value"], scores

    def log_joints(self, progress: bool | None) -> Tensor:
        """At the draws, in the model's own space."""

        def one(draw: Sites) -> tuple[Sites]:
            return ({"value": self._density.log_prob({}, draw)},)

        return self._run(one, one, [self.latent], "Weighing", progress)[0]["value"]

    def _run(self, under_vmap: Any, plainly: Any, arguments: Any, description: str, progress: bool | None) -> Any:
        def vectorised(*chunks: Sites) -> Any:
            return tree_map_only(Tensor, Tensor.detach, torch.vmap(under_vmap)(*chunks))

        def one_at_a_time(*chunks: Sites) -> Any:
            results = plainly(*tree_map_only(Tensor, lambda values: values[0], chunks))
            return tree_map_only(Tensor, lambda values: values.detach()[None], results)

        with isolated(self._pyro, self._parameters), recording():
            return Chunked(vectorised, one_at_a_time, VMAP_REFUSALS)(arguments, description, progress)


def _by_backward(function: Any) -> Any:
    """`grad_and_value` by ordinary autograd, which also copes with NumPy calls and traced potentials."""

    def grad_and_value(point: Sites) -> tuple[Sites, Tensor]:
        leaves = {name: values.detach().requires_grad_() for name, values in point.items()}
        value = function(leaves)
        gradients = torch.autograd.grad(value, list(leaves.values()), materialize_grads=True, retain_graph=True)
        return dict(zip(leaves, gradients, strict=True)), value

    return grad_and_value
