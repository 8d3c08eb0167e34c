"""Derivatives of users' log densities, whatever the grad mode of the caller."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchquant._support.conversion import as_tensor
from torchquant._support.precision import moved
from torchquant._support.private_apis import tree_map_only

PointFunction = Callable[[Tensor], Any]


class _CopyInferenceTensors(TorchFunctionMode):
    """Autograd refuses to save tensors made in inference mode, and a log density may well close over some."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, _ordinary, (args, kwargs or {}))
        return func(*args, **kwargs)


def _ordinary(values: Tensor) -> Tensor:
    return values.clone() if values.is_inference() else values


@contextmanager
def recording() -> Iterator[None]:
    """Turn autograd on, even inside `torch.no_grad()` or `torch.inference_mode()`."""
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.enable_grad(), _CopyInferenceTensors():
            yield
    else:
        with torch.enable_grad():
            yield


def call_on(function: PointFunction, points: Tensor) -> Any:
    """NumPy draws are float64 and torch models are usually float32, so a function that fails gets the other dtype."""
    try:
        return function(points)
    except RuntimeError as error:
        if "numpy()" in str(error):
            raise ValueError("log_prob calls NumPy, so it has no gradient; use torch, or pass scores=") from error
        with suppress(RuntimeError, TypeError):
            return function(points.float() if points.dtype == torch.float64 else points.double())
        raise


def log_density(log_prob: PointFunction, points: Tensor) -> Tensor:
    """Call `log_prob` on `[n, d]` points and return `[n]` values."""
    values = as_tensor(call_on(log_prob, points), "the result of log_prob")
    if values.shape not in ((len(points),), (len(points), 1)):
        raise ValueError(
            f"log_prob must map [n, d] to [n], but mapped {list(points.shape)} to {list(values.shape)}; "
            "sum over the last dimension only, or wrap a function of one point in torch.vmap"
        )
    return moved(values.reshape(-1), points.device)


def score_of(log_prob: PointFunction, points: Tensor) -> Tensor:
    """The `[n, d]` gradient of `log_prob`, itself differentiable when the caller could use that."""
    return value_and_score(log_prob, points)[1]


def value_and_score(log_prob: PointFunction, points: Tensor) -> tuple[Tensor, Tensor]:
    keep_graph = torch.is_grad_enabled() and (points.requires_grad or log_density(log_prob, points[:1]).requires_grad)
    with recording():
        leaves = points if keep_graph and points.requires_grad else points.detach().clone().requires_grad_()
        values = log_density(log_prob, leaves.clone())
        score = None
        if values.requires_grad:
            (score,) = torch.autograd.grad(
                values.sum(), leaves, create_graph=keep_graph, retain_graph=True, allow_unused=True
            )
    if score is None:
        raise ValueError(
            "log_prob has no gradient with respect to its input; write it with torch operations, "
            "or pass the gradient itself as score= or scores="
        )
    # Outside the support the gradient can be finite though it means nothing.
    return values.detach(), torch.where(values.isfinite()[:, None], score, torch.nan)


def positive_laplacian(log_prob: PointFunction, points: Tensor) -> Tensor:
    """The `[n]` sums over coordinates of max(0, ∂² log p / ∂xⱼ²)."""
    total = points.new_zeros(len(points))
    with recording():
        leaves = points.detach().clone().requires_grad_()
        score = score_of(log_prob, leaves)
        for j in range(points.shape[1] if score.requires_grad else 0):
            (second,) = torch.autograd.grad(score[:, j].sum(), leaves, retain_graph=True, materialize_grads=True)
            total = total + second[:, j].clamp_min(0)
    return total
