"""A user's `forward`, cut in two where the coordinates of a pair of points are reduced to a few numbers.

Most kernels have the form k = φ(t₁, t₂, …), where each tᵣ is a sum over the coordinates, such as a squared distance or
a dot product. Cutting autograd's graph at the tᵣ lets φ and each sum be differentiated without the other. A cut is
sound wherever it is made, as long as the points reach the value only through the cuts, and no cut feeds another. That
is checked at every call, because a kernel may take another branch for other points.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchquant._support.autodiff import wholly_recorded
from torchquant._support.fallbacks import Attempt
from torchquant.kernels.pairs import matched_pairs
from torchquant.kernels.stein.limits import Forward
from torchquant.kernels.stein.smooth_distances import SmoothDistances


def _functions(names: str) -> set[Any]:
    return {getattr(owner, name) for owner in (torch, Tensor) for name in names.split() if hasattr(owner, name)}


_SUMS = _functions("sum")
_MATRIX_PRODUCTS = _functions("mm matmul __matmul__")
_OTHER_CONTRACTIONS = _functions("einsum mean") | {torch.linalg.vecdot}
_ADDITIONS = _functions("add sub __rsub__ neg")
_SCALINGS = _functions("mul div")
# None of these changes its argument or returns a view of it, so it can be given a copy.
_NONLINEAR = _SCALINGS | _functions(
    "abs clamp clamp_min clip exp log log1p maximum pow __pow__ reciprocal relu rsqrt __rtruediv__ tanh where"
)


class CutKernel(NamedTuple):
    """A kernel at n pairs of points. With no cuts, `values` depend on the points in the usual way.

    Attributes:
        values: the `[n]` values of φ.
        sums: for each cut, an `[n]` leaf that stands for tᵣ in the graph of φ.
        summands: for each cut, the `[n, d]` or `[n, 1]` terms of tᵣ, which depend on the points.
    """

    values: Tensor
    sums: list[Tensor]
    summands: list[Tensor]


class _Cutter(TorchFunctionMode):
    """Cuts at each sum or matrix product over the d coordinates of n pairs, for as long as it has leaves."""

    def __init__(self, n: int, d: int, leaves: list[Tensor]) -> None:
        super().__init__()
        # These are the shapes before and after such a sum, without and with `keepdim`.
        self._sum_shapes = {((n, 1, d), (n, 1)), ((n, 1, d), (n, 1, 1))}
        self._pairs = (n, 1)
        self._factor_shapes = [(n, d), (d, 1)]
        self._leaves = leaves
        # The cut after a product waits for the first nonlinear step, so that ‖x‖² − 2x·y + ‖y‖² is one sum.
        self._waiting: dict[int, Tensor] = {}
        self.summands: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        waiting = {id(value): value for value in args if id(value) in self._waiting}
        linear = func in _ADDITIONS or (func in _SCALINGS and any(map(_is_number, args)))
        if waiting and func in _NONLINEAR and not linear:
            cuts = {key: self._cut(value, value) for key, value in waiting.items()}
            args = [cuts.get(id(value), value) for value in args]
        result = func(*args, **(kwargs or {}))
        if func in _SUMS and args and (args[0].shape, result.shape) in self._sum_shapes:
            return self._cut(result, args[0])
        if ((waiting and linear) or self._contracts(func, args)) and getattr(result, "shape", None) == self._pairs:
            self._waiting[id(result)] = result
        return result

    def _contracts(self, func: Any, args: Any) -> bool:
        if func in _MATRIX_PRODUCTS:
            return [factor.shape for factor in args] == self._factor_shapes
        return func in _OTHER_CONTRACTIONS

    def _cut(self, total: Tensor, summands: Tensor) -> Tensor:
        if len(self.summands) == len(self._leaves) or not total.is_floating_point():
            return total
        leaf = self._leaves[len(self.summands)]
        self.summands.append(summands.clone())  # since `forward` may go on to change them in place
        return total.detach() + leaf.to(total.dtype).view_as(total)


def _is_number(value: Any) -> bool:
    return not isinstance(value, Tensor) or value.ndim == 0


def cut_kernel(forward: Forward, x: Tensor, y: Tensor, most_cuts: int) -> CutKernel:
    """Evaluate a kernel between `[n, d]` points and their `[n, d]` or `[1, d]` partners, which require gradients."""
    # The leaves are zeros, added to the sums, and are made here because none can be made inside `vmap`.
    leaves = [x.new_zeros(len(x), requires_grad=True) for _ in range(most_cuts)]

    @wholly_recorded
    def column(x: Tensor, y: Tensor, *leaves: Tensor) -> Any:
        with _Cutter(len(x), x.shape[1], list(leaves)) as cutter, SmoothDistances():
            return forward(x, y)[:, 0], *cutter.summands

    if len(y) == 1:
        values, *summands = column(x, y, *leaves)
    else:
        # Reverse mode must fail for a kernel that uses a custom `autograd.Function`, whose second derivative it could
        # miss. `vmap` would hide one, so one pair is first run without it.
        column(x[:1], y[:1])
        with Attempt("Stein operator", "no cuts", RuntimeError) as batching:  # A real fault is raised again below.
            values, *summands = torch.vmap(column)(*(part[:, None] for part in (x, y, *leaves)))
        if batching.error is not None:
            with SmoothDistances():
                values, summands = wholly_recorded(matched_pairs)(forward, x, y), []
    cut = CutKernel(values.reshape(-1), leaves[: len(summands)], [f.reshape(len(x), -1) for f in summands])
    return cut if _is_sound(cut, x, y) else cut_kernel(forward, x, y, 0)


def _is_sound(cut: CutKernel, x: Tensor, y: Tensor) -> bool:
    if not cut.sums:
        return True
    if not all(f.requires_grad for f in (cut.values, *cut.summands)) or _depends([cut.values], [x, y]):
        return False
    return len(cut.sums) == 1 or not _depends(cut.summands, cut.sums)


def _depends(outputs: list[Tensor], inputs: list[Tensor]) -> bool:
    """Whether any of the outputs depends on any of the inputs in the autograd graph."""
    ones = [torch.ones_like(output) for output in outputs]
    found = torch.autograd.grad(outputs, inputs, ones, retain_graph=True, allow_unused=True)
    return any(gradient is not None for gradient in found)
