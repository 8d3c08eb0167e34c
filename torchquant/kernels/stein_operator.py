"""The Stein kernel of any base kernel, by autograd. Each row is a point followed by its score."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import jvp
from torch.overrides import TorchFunctionMode

from torchquant._native.elementary import sqrt
from torchquant._support.autodiff import recording
from torchquant.kernels.pairs import all_pairs, matched_pairs
from torchquant.kernels.stein.reverse import stein_of_pairs

Forward = Callable[[Tensor, Tensor], Tensor]

_FEW_COLUMNS = 4  # reverse mode repeats for each column what a kernel does to x alone, such as running a network
_SMALL_SEPARATION = 1e-4  # of k(x, x)
_ABOVE_NOISE = 100.0

TOO_ROUGH = (
    "the base kernel {} is too rough for the Stein operator, which needs a derivative in each argument at x = y; "
    "use IMQKernel, GaussianKernel or MaternKernel with nu of 1.5 or more"
)


def _square(x: Tensor) -> Tensor:
    """A product's derivatives take fewer steps than a power's."""
    return x * x


def _distances(x1: Tensor, x2: Tensor, p: float = 2.0, compute_mode: str = "") -> Tensor:
    return _norm(x1[..., :, None, :] - x2[..., None, :, :], p, dim=-1)


def _norm(x: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, *, ord: Any = None, **_: Any) -> Tensor:
    p = p if ord is None else ord
    if p in (2, "fro", None):
        return sqrt(_square(x).sum(dim, keepdim=keepdim))
    return torch.linalg.vector_norm(x, p, dim, keepdim)


_POWERS = (torch.pow, Tensor.pow, Tensor.__pow__)
_STAND_INS: dict[Any, Any] = {
    torch.cdist: _distances,
    **dict.fromkeys([torch.sqrt, Tensor.sqrt], sqrt),
    **dict.fromkeys([torch.norm, Tensor.norm, torch.linalg.norm, torch.linalg.vector_norm], _norm),
}


def _is_square(func: Any, args: Any) -> bool:
    by_power = func in _POWERS and len(args) == 2 and isinstance(args[1], int) and args[1] == 2
    return (by_power or func in (torch.square, Tensor.square)) and args[0].is_floating_point()


class _SmoothDistances(TorchFunctionMode):
    """Stands in for the ways of taking a distance, which lack higher derivatives or spread NaN from zero."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _POWERS and len(args) == 2 and isinstance(args[1], float) and args[1] == 0.5:
            return sqrt(args[0])
        if not kwargs and _is_square(func, args):
            return _square(args[0])
        return _STAND_INS.get(func, func)(*args, **(kwargs or {}))


def _apply_operator(forward: Forward, rows_x: Tensor, rows_y: Tensor) -> Tensor:
    """Σⱼ (∂/∂xⱼ + sⱼ(x)) (∂/∂yⱼ + sⱼ(y)) k(x, y), which is the paper's equation for k_μ."""
    x, scores_x = (half.clone() for half in rows_x.chunk(2, dim=1))
    y, scores_y = (half.clone() for half in rows_y.chunk(2, dim=1))
    total: Any = 0
    for j, direction in enumerate(torch.eye(x.shape[1], dtype=x.dtype, device=x.device)):

        def along_y(x: Tensor, j: int = j, direction: Tensor = direction) -> Tensor:
            with _SmoothDistances():
                value, slope = jvp(partial(forward, x), (y,), (direction.expand_as(y),))[:2]
            return slope + value * scores_y[:, j]

        value, slope = jvp(along_y, (x,), (direction.expand_as(x),))[:2]
        total = total + slope + value * scores_x[:, j, None]
    return total


def _in_reverse_mode(forward: Forward, rows_x: Tensor, rows_y: Tensor, matched: bool) -> Tensor | None:
    """The values for matched pairs or for all pairs, unless that needs forward mode."""

    def paired(x: Tensor, y: Tensor) -> Tensor:
        with _SmoothDistances():
            if not matched:
                return forward(x, y)[:, 0]
            forward(x[:1], y[:1])  # vmap would hide an `autograd.Function`, for which this must fail
            return matched_pairs(forward, x, y)

    if not torch.is_grad_enabled():
        with suppress(Exception):  # a real fault is raised again in forward mode
            if matched:
                return stein_of_pairs(paired, rows_x, rows_y)
            return torch.stack([stein_of_pairs(paired, rows_x, row[None]) for row in rows_y], dim=1)
    return None


def _apart(forward: Forward, rows_x: Tensor, rows_y: Tensor, unwanted: Tensor) -> Tensor:
    """The `[n, m]` matrix, but for the pairs that are `unwanted`."""
    values = _in_reverse_mode(forward, rows_x, rows_y, matched=False) if len(rows_y) <= _FEW_COLUMNS else None
    # Reverse mode spreads NaN from the branch that a `where` does not take.
    if values is not None and (values.isfinite() | unwanted).all():
        return values
    return _apply_operator(forward, rows_x, rows_y)


def _nudged(forward: Forward, rows_x: Tensor, rows_y: Tensor, nudge: Tensor) -> tuple[Tensor, ...]:
    """The `[n]` values between matched pairs, with y moved by 0, 1, 2 and 4 times the nudge."""
    repeated = rows_x.repeat(4, 1)
    nudged = torch.cat([rows_y + steps * nudge for steps in (0, 1, 2, 4)])
    if len(rows_x) == 1:  # as in a greedy step; the kernel is symmetric, and one column needs no `vmap`
        column = _in_reverse_mode(forward, nudged, rows_x, matched=False)
        values = None if column is None else column[:, 0]
    else:
        values = _in_reverse_mode(forward, repeated, nudged, matched=True)
    if values is None or not values[len(rows_x) :].isfinite().all():
        values = matched_pairs(partial(_apply_operator, forward), repeated, nudged)
    return values.chunk(4)


class _CoarsestPrecision(TorchFunctionMode):
    """Finds the rounding of what is computed from `rows` points, which a kernel may narrow, as for float32 layers."""

    def __init__(self, rows: int) -> None:
        super().__init__()
        self._rows = rows
        self.eps = 0.0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and result.is_floating_point() and self._rows in result.shape:
            self.eps = max(self.eps, torch.finfo(result.dtype).eps)
        return result


def _small_step(forward: Forward, point: Tensor) -> tuple[float, float]:
    """A step that is tiny on the kernel's own scale but not lost to rounding, and that rounding.

    Refuses a kernel with a kink.
    """
    steps = 4.0 ** torch.arange(-30, 20, dtype=point.dtype, device=point.device)
    with torch.no_grad(), _CoarsestPrecision(1 + len(steps)) as precision, _SmoothDistances():
        ladder = torch.cat([point, point + steps[:, None]])
        gram = forward(ladder, ladder)
    separation = gram[0, 0] + gram.diagonal()[1:] - 2 * gram[0, 1:]
    least_visible = max(precision.eps ** (2 / 3) * gram[0, 0].abs(), _ABOVE_NOISE * _noise(separation, gram[0, 0]))
    visible = (separation[:-1] > least_visible).nonzero()
    if len(visible) == 0:
        return 1.0, precision.eps
    first = int(visible[0])
    # Four times the step gives 16 times the squared separation if the kernel is smooth, and 4 times at a kink.
    if separation[first + 1] < 8 * separation[first]:
        raise ValueError(TOO_ROUGH.format(type(getattr(forward, "__self__", forward)).__name__))
    return float(steps[first]), precision.eps


def _noise(separation: Tensor, variance: Tensor) -> Tensor:
    """Small separations grow with the step, so any fall is rounding, as from expanding a square far from zero."""
    small = (separation.abs() < _SMALL_SEPARATION * variance.abs()).cumprod(0)
    falls = -separation.diff(prepend=separation.new_zeros(1))
    return torch.where(small > 0, falls, 0).max()


def _nudge(forward: Forward, rows: Tensor) -> tuple[Tensor, float]:
    """A row that moves every coordinate of a point by a small step, and the kernel's rounding."""
    dimension = rows.shape[1] // 2
    nudge = torch.zeros_like(rows[0])
    probes = {0, len(rows) // 2, len(rows) - 1}  # more than one, since a chain's first point is often far out
    nudge[:dimension], eps = min(_small_step(forward, rows[row, None, :dimension].detach()) for row in probes)
    return nudge, eps


def _direct_or_limit(eps: float, direct: Tensor, one: Tensor, two: Tensor, four: Tensor) -> Tensor:
    """Autograd is wrong where a square root or an absolute value is taken of zero.

    So it gives way to the limit from one side, found from 1, 2 and 4 nudges away, where that differs by several times
    its own error.
    """
    limit = 2 * one - two  # Richardson's extrapolation
    rougher_limit = 2 * two - four
    tolerance = 4 * (limit - rougher_limit).abs() + eps**0.4 * limit.abs()
    return torch.where((direct - limit).abs() <= tolerance, direct, limit)


def _at_coincidence(forward: Forward, rows_x: Tensor, rows_y: Tensor) -> Tensor:
    """The `[n]` values where the points are equal."""
    nudge, eps = _nudge(forward, rows_x)
    return _direct_or_limit(eps, *_nudged(forward, rows_x, rows_y, nudge))


def _with_limits(forward: Forward, rows_x: Tensor, rows_y: Tensor, values: Tensor, overlapping: Tensor) -> Tensor:
    """The matrix, mended for the `overlapping` pairs. They share a coordinate, so a factor's distance may be 0."""
    i = overlapping.any(1).nonzero()[:, 0]
    j = overlapping.any(0).nonzero()[:, 0]
    block = i[:, None], j
    nudge, eps = _nudge(forward, rows_y[j])
    nudged = (_apart(forward, rows_x[i], rows_y[j] + steps * nudge, ~overlapping[block]) for steps in (1, 2, 4))
    mended = _direct_or_limit(eps, values[block], *nudged)
    return values.index_put(block, torch.where(overlapping[block], mended, values[block]))


def stein_matrix(forward: Forward, rows_x: Tensor, rows_y: Tensor) -> Tensor:
    differentiable = torch.is_grad_enabled()
    with recording(), torch.set_grad_enabled(differentiable):
        x, _ = rows_x.chunk(2, dim=1)
        y, _ = rows_y.chunk(2, dim=1)
        shared = all_pairs(lambda a, b: (a == b).count_nonzero(-1), x, y)  # coordinates
        coincident = shared == x.shape[1]
        overlapping = (shared > 0) & ~coincident
        values = _apart(forward, rows_x, rows_y, shared > 0)
        if overlapping.any():
            values = _with_limits(forward, rows_x, rows_y, values, overlapping)
        i, j = coincident.nonzero().unbind(1)
        return values.index_put((i, j), _at_coincidence(forward, rows_x[i], rows_y[j])) if len(i) else values


def stein_diagonal(forward: Forward, rows: Tensor) -> Tensor:
    differentiable = torch.is_grad_enabled()
    with recording(), torch.set_grad_enabled(differentiable):
        return _at_coincidence(forward, rows, rows)


def first_derivatives(forward: Forward, x: Tensor, y: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """k, ∇ₓk and ∇ᵧk at all pairs of points, or with no `y` at each of `x` paired with itself."""
    function = partial(matched_pairs, forward) if y is None else forward
    differentiable = torch.is_grad_enabled()
    with recording(), torch.set_grad_enabled(differentiable):
        first = x.clone()
        second = (x if y is None else y).clone()
        by_x, by_y = [], []
        for direction in torch.eye(x.shape[1], dtype=x.dtype, device=x.device):
            with _SmoothDistances():
                value, slope_x = jvp(lambda a: function(a, second), (first,), (direction.expand_as(first),))[:2]
                slope_y = jvp(lambda b: function(first, b), (second,), (direction.expand_as(second),))[1]
            by_x.append(slope_x)
            by_y.append(slope_y)
        return value, torch.stack(by_x, dim=-1), torch.stack(by_y, dim=-1)
