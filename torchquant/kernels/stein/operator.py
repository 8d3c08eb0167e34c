"""The Stein kernel of any base kernel, by autograd. Each row is a point followed by its score.

Nested forward mode is the definition. Reverse mode is tried first where it is quicker, and gives way if it fails, gives
NaN, or meets a step that autograd does not record. Values for points that share a coordinate are then checked against a
one-sided limit, for the reason given in `limits.py`.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.func import jvp

from torchquant._support.autodiff import recording
from torchquant._support.fallbacks import PLAIN_TORCH, Attempt, log_path, plain_torch_only
from torchquant._support.private_apis import is_batched
from torchquant._support.tiles import TILE_ELEMENTS, tiles
from torchquant.kernels.pairs import all_pairs, matched_pairs
from torchquant.kernels.stein.limits import Forward, direct_or_limit, small_nudge
from torchquant.kernels.stein.reverse import stein_of_pairs
from torchquant.kernels.stein.smooth_distances import SmoothDistances

# Reverse mode is used for a kernel matrix with at most this many columns. For each column it repeats whatever the
# kernel does to x alone, such as running a network, so it serves wide matrices only if a few passes are enough.
_FEW_COLUMNS = 4
_STEP = "Stein operator"


def _apply_operator(forward: Forward, rows_x: Tensor, rows_y: Tensor) -> Tensor:
    """Return the `[n, m]` matrix of Σⱼ (∂/∂xⱼ + sⱼ(x)) (∂/∂yⱼ + sⱼ(y)) k(x, y), by nested forward mode.

    This is the Stein kernel of Oates, Girolami and Chopin (2017), where s is the score.
    """
    x, scores_x = (half.clone() for half in rows_x.chunk(2, dim=1))
    y, scores_y = (half.clone() for half in rows_y.chunk(2, dim=1))
    total: Any = 0
    for j, direction in enumerate(torch.eye(x.shape[1], dtype=x.dtype, device=x.device)):

        def along_y(x: Tensor, j: int = j, direction: Tensor = direction) -> Tensor:
            with SmoothDistances():
                value, slope = jvp(partial(forward, x), (y,), (direction.expand_as(y),))[:2]
            return slope + value * scores_y[:, j]

        value, slope = jvp(along_y, (x,), (direction.expand_as(x),))[:2]
        total = total + slope + value * scores_x[:, j, None]
    return total


def _in_reverse_mode(forward: Forward, rows_x: Tensor, rows_y: Tensor, only_if_quick: bool = False) -> Tensor | None:
    """Return `stein_of_pairs`, or log why forward mode must take over and return `None`."""
    if torch.is_grad_enabled() or plain_torch_only():
        log_path(_STEP, "forward mode", "autograd is on" if torch.is_grad_enabled() else f"{PLAIN_TORCH} is set")
        return None
    with Attempt(_STEP, "forward mode", RuntimeError):  # Forward mode raises a real fault in the kernel again.
        values = stein_of_pairs(forward, rows_x, rows_y, only_if_quick)
        if values is None:
            log_path(_STEP, "forward mode", "reverse mode would need a pass for each coordinate")
        return values
    return None


def _is_usable(finite: Tensor) -> bool:
    """Reverse mode can give NaN from the branch that a `torch.where` does not take, which forward mode avoids."""
    if finite.all():
        log_path(_STEP, "reverse mode")
        return True
    log_path(_STEP, "forward mode", "reverse mode gave NaN or infinity")
    return False


def _matrix_in_reverse_mode(forward: Forward, rows_x: Tensor, rows_y: Tensor) -> Tensor | None:
    """Return the `[n, m]` matrix, or `None` if forward mode is needed or would be quicker."""
    is_wide = len(rows_y) > _FEW_COLUMNS
    # A trial on two pairs saves the cost of a whole tile for a kernel that is not quick.
    if is_wide and _in_reverse_mode(forward, rows_x[[0, -1]], rows_y[1:3], only_if_quick=True) is None:
        return None
    columns = []
    for tile in tiles(len(rows_y), rows_x.numel(), TILE_ELEMENTS if is_wide else 1):
        repeated, partners = rows_x, rows_y[tile]
        if len(partners) > 1:
            repeated, partners = rows_x.repeat(len(partners), 1), partners.repeat_interleave(len(rows_x), dim=0)
        column = _in_reverse_mode(forward, repeated, partners, only_if_quick=is_wide)
        if column is None:
            return None
        columns.append(column)
    return torch.cat(columns).view(len(rows_y), len(rows_x)).T.contiguous()


def _direct_matrix(forward: Forward, rows_x: Tensor, rows_y: Tensor, ignored: Tensor) -> Tensor:
    """Return the `[n, m]` matrix by autograd alone. The caller corrects the `ignored` pairs, so they may be NaN."""
    values = _matrix_in_reverse_mode(forward, rows_x, rows_y)
    if values is not None and _is_usable(values.isfinite() | ignored):
        return values
    return _apply_operator(forward, rows_x, rows_y)


def _nudged(forward: Forward, rows_x: Tensor, rows_y: Tensor, nudge: Tensor) -> tuple[Tensor, ...]:
    """Return four `[n]` tensors of values between matched pairs, with y moved by 0, 1, 2 and 4 times the nudge."""
    repeated = rows_x.repeat(4, 1)
    nudged = torch.cat([rows_y + steps * nudge for steps in (0, 1, 2, 4)])
    values = _in_reverse_mode(forward, repeated, nudged)
    if values is None or not _is_usable(values[len(rows_x) :].isfinite()):
        values = matched_pairs(partial(_apply_operator, forward), repeated, nudged)
    return values.chunk(4)


def _at_coincidence(forward: Forward, rows_x: Tensor, rows_y: Tensor) -> Tensor:
    """Return the `[n]` values for matched pairs whose two points are equal."""
    nudge, eps = small_nudge(forward, rows_x)
    return direct_or_limit(eps, *_nudged(forward, rows_x, rows_y, nudge))


def _with_limits(forward: Forward, rows_x: Tensor, rows_y: Tensor, touching: Tensor, ignored: Tensor) -> Tensor:
    """Return the `[n, m]` matrix, with limits at the `touching` pairs, which share some of their coordinates.

    A kernel that takes a distance over only those coordinates sees a distance of zero, where autograd can be wrong.
    The nudged points are added as further rows, since a call of autograd costs as much as thousands of pairs.
    """
    i = touching.any(1).nonzero()[:, 0]
    if len(i) == 0:
        return _direct_matrix(forward, rows_x, rows_y, ignored)
    nudge, eps = small_nudge(forward, rows_y[touching.any(0)])
    rows = torch.cat([rows_x, *(rows_x[i] + steps * nudge for steps in (1, 2, 4))])
    ignored = torch.cat([ignored, ~touching[i].repeat(3, 1)])
    values, *nudged = _direct_matrix(forward, rows, rows_y, ignored).split([len(rows_x), *3 * [len(i)]])
    return values.index_put((i,), torch.where(touching[i], direct_or_limit(eps, values[i], *nudged), values[i]))


def stein_matrix(forward: Forward, rows_x: Tensor, rows_y: Tensor) -> Tensor:
    if is_batched(rows_x) or is_batched(rows_y):
        raise ValueError(
            "the Stein kernel of your own forward must look at the points, which vmap forbids; "
            "give MMDLoss the whole batch of sets, or write the base as a RadialKernel's profile"
        )
    differentiable = torch.is_grad_enabled()
    with recording(), torch.set_grad_enabled(differentiable):
        x, _ = rows_x.detach().chunk(2, dim=1)
        y, _ = rows_y.detach().chunk(2, dim=1)
        touching = all_pairs(lambda a, b: (a - b).abs_().amin(-1), x, y) == 0
        if len(rows_y) == 1:
            return _with_limits(forward, rows_x, rows_y, touching, touching)
        # In a Gram matrix every point meets itself. Nudging just those pairs is far quicker than nudging every row.
        coincident = all_pairs(lambda a, b: (a - b).abs_().amax(-1), x, y) == 0
        values = _with_limits(forward, rows_x, rows_y, touching & ~coincident, touching)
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
            with SmoothDistances():
                value, slope_x = jvp(lambda a: function(a, second), (first,), (direction.expand_as(first),))[:2]
                slope_y = jvp(lambda b: function(first, b), (second,), (direction.expand_as(second),))[1]
            by_x.append(slope_x)
            by_y.append(slope_y)
        return value, torch.stack(by_x, dim=-1), torch.stack(by_y, dim=-1)
