"""Derivatives of users' functions, whatever the grad mode of the caller."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.func import jvp
from torch.overrides import TorchFunctionMode

from torchquant._support.conversion import as_tensor
from torchquant._support.fallbacks import Attempt, log_path, plain_torch_only
from torchquant._support.precision import moved
from torchquant._support.private_apis import any_transform_is_active, is_inside_transform, tree_map_only, vmap_is_active

PointFunction = Callable[[Tensor], Any]

_NO_GRADIENT = (
    "log_prob has no gradient with respect to its input; write it with torch operations, "
    "or pass the gradient itself as score= or scores="
)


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


@contextmanager
def aside() -> Iterator[None]:
    """For work that is no part of the caller's graph, so that a checkpoint round it neither counts nor repeats it."""
    with torch.no_grad(), ExitStack() as stack:
        with suppress(RuntimeError):  # torch.func forbids these hooks, and so checkpoints too
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach))
        yield


class _WhollyRecorded(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and not torch.is_grad_enabled():
            raise RuntimeError("reverse mode cannot follow a step that autograd does not record")
        return result


def wholly_recorded(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """The function, made to fail at any step with autograd off, as in `torch.no_grad()` or an `autograd.Function`.

    Reverse mode could silently miss such a step, or its second derivative.
    """

    def watched(*arguments: Tensor) -> Tensor:
        with _WhollyRecorded():
            return function(*arguments)

    return watched


def gradients(outputs: Tensor, inputs: list[Tensor], weights: Tensor, **options: bool) -> tuple[Tensor, ...]:
    """The gradients of Σ weights × outputs, which are zero for an input that it does not depend on."""
    if not outputs.requires_grad:
        return tuple(torch.zeros_like(values) for values in inputs)
    return torch.autograd.grad(outputs, inputs, weights, materialize_grads=True, **options)


def needs_graph(*tensors: Tensor) -> bool:
    """Whether a gradient may be wanted for any of them. Inside `vmap`, a tensor does not say."""
    return any(values.requires_grad or is_inside_transform(values) for values in tensors)


def is_traced() -> bool:
    """Whether a compiler or `torch.func` is following this code, which then cannot hand tensors to NumPy."""
    return torch.compiler.is_compiling() or any_transform_is_active() or torch.jit.is_tracing()


def values_are_hidden() -> bool:
    """Whether `torch.compile` or `vmap` is following this code, which then may not even branch on values."""
    return torch.compiler.is_compiling() or vmap_is_active()


def is_readable(values: Tensor) -> bool:
    """Whether Python can look at these values, and without waiting for a device."""
    return values.is_cpu and not is_traced()


def has_tangent(*tensors: Tensor) -> bool:
    """Whether forward-mode autograd follows any of these. Compiled code would drop the tangent without a word."""
    return any(unpack_dual(tensor).tangent is not None for tensor in tensors)


def two_derivatives(function: Callable[[Tensor], Tensor], t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The values and the first two derivatives of an elementwise function. They may be NaN at zero."""
    differentiable = torch.is_grad_enabled()
    with recording(), torch.set_grad_enabled(differentiable):
        if not (differentiable or plain_torch_only()):
            with Attempt("profile's derivatives", "forward mode", RuntimeError):  # A real fault is raised again below.
                value, slope, curvature = _in_reverse_mode(wholly_recorded(function), t)
                # Reverse mode is quicker, but it spreads NaN from the branch that a `where` does not take.
                if (slope + curvature).masked_fill_(t == 0, 0).sum().isfinite():
                    return value, slope, curvature
                log_path("profile's derivatives", "forward mode", "reverse mode gave NaN or infinity")
        # An `autograd.Function` often has only a backward pass.
        with Attempt("profile's derivatives", "reverse mode", RuntimeError):
            return _in_forward_mode(function, t)
        return _in_reverse_mode(function, t)


def _in_forward_mode(function: Callable[[Tensor], Tensor], t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    t = t.clone()
    ones = torch.ones_like(t)
    (value, slope), (_, curvature) = jvp(lambda t: jvp(function, (t,), (ones,)), (t,), (ones,))[:2]
    return value, slope, curvature


def _in_reverse_mode(function: Callable[[Tensor], Tensor], t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    differentiable = torch.is_grad_enabled()
    t = t.clone().requires_grad_()
    ones = torch.ones_like(t)
    with torch.enable_grad():
        value = function(t)
        (slope,) = gradients(value, [t], ones, create_graph=True)
        (curvature,) = gradients(slope, [t], ones, create_graph=differentiable)
    return value, slope, curvature


def call_on(function: PointFunction, points: Tensor) -> Any:
    """NumPy draws are float64 and torch models are usually float32, so a function that fails gets the other dtype."""
    try:
        return function(points)
    except RuntimeError as error:
        if "numpy()" in str(error):
            raise ValueError("log_prob calls NumPy, so it has no gradient; use torch, or pass scores=") from error
        log_path("density or score", "trying the other precision", f"of RuntimeError in {points.dtype}")
        with suppress(RuntimeError, TypeError):  # The first error is the one to show.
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
    if not is_traced():
        return value_and_score(log_prob, points)[1]

    def density(points: Tensor) -> Tensor:
        values = log_density(log_prob, points.clone())
        if not values.requires_grad:
            raise ValueError(_NO_GRADIENT)
        return values

    values, pull_back = torch.func.vjp(density, points)[:2]
    return torch.where(values.isfinite()[:, None], pull_back(torch.ones_like(values))[0], torch.nan)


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
        raise ValueError(_NO_GRADIENT)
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
