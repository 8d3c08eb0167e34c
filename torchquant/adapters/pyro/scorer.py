"""A Pyro density of one draw, run over many."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor

from torchquant._support.autodiff import recording
from torchquant._support.private_apis import tree_map_only
from torchquant.adapters.pyro.isolation import isolated
from torchquant.adapters.scoring import Chunked, Function, Sites

VMAP_REFUSALS = (RuntimeError, ValueError)
CHUNK = 256  # draws to a vectorised call, each of which holds the model's whole likelihood


class PyroScorer:
    def __init__(self, pyro: Any, build_model: Callable[[], Any]) -> None:
        self._pyro = pyro
        with isolated(pyro), recording():
            self.model = model = build_model()
            self._parameters = pyro.get_param_store().get_state()  # so that every later call sees the same model

        def log_prob(point: Sites, draw: Sites) -> tuple[Sites]:
            return ({"value": model.log_prob(point, draw)},)

        self._unconstrain = cache(lambda nudge: _chunked(lambda draw: (model.unconstrain(draw, nudge),)))
        self._constrain = cache(lambda names: _chunked(lambda point, held: (model.constrain(point, held, names),)))
        self._score = _chunked(log_prob, _with_scores)
        self._log_joint = _chunked(partial(log_prob, {}))

    def unconstrain(self, draws: Sites, nudge: float, progress: bool | None) -> Sites:
        return self._run(self._unconstrain(nudge), [draws], "Unconstraining", progress)[0]

    def constrain(self, points: Sites, held: Sites, names: tuple[str, ...], progress: bool | None) -> Sites:
        return self._run(self._constrain(names), [points, held], "Computing sites", progress)[0]

    def score(self, points: Sites, held: Sites, progress: bool | None) -> tuple[Tensor, Sites]:
        values, scores = self._run(self._score, [points, held], "Scoring", progress)
        return values["value"], scores

    def log_joints(self, draws: Sites, progress: bool | None) -> Tensor:
        return self._run(self._log_joint, [draws], "Weighing", progress)[0]["value"]

    def _run(self, chunked: Chunked, arguments: list[Sites], description: str, progress: bool | None) -> list[Sites]:
        with isolated(self._pyro, self._parameters), recording():
            return chunked(arguments, description, progress)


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
