"""A loss's sets of points. Shapes are always checked, and values only where to read them costs no wait."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchquant._support.autodiff import is_readable
from torchquant._support.conversion import as_data, as_tensor
from torchquant._support.points import all_finite
from torchquant._support.precision import floating, moved, widen


class Sets(NamedTuple):
    """`[..., n, d]` points, with `[..., n]` weights unless those are equal."""

    points: Tensor
    weights: Tensor | None

    def flattened(self, batch: tuple[int, ...]) -> "Sets":
        """With one leading dimension for the whole of this batch. A set that the batch shares is left as it is."""
        if self.points.ndim == 2:
            return self
        weights = None if self.weights is None else self.weights.expand(*batch, -1).flatten(0, -2)
        return Sets(self.points.expand(*batch, -1, -1).flatten(0, -3), weights)

    def member(self, index: int) -> "Sets":
        if self.points.ndim == 2:
            return self
        return Sets(self.points[index], None if self.weights is None else self.weights[index])


def as_sets(points: Any, weights: Any, names: tuple[str, str], device: torch.device) -> Sets:
    """Points and weights on the device, with the same leading dimensions."""
    points = floating(moved(points if isinstance(points, Tensor) else as_data(points, names[0]), device))
    if points.ndim < 2 or points.shape[-1] == 0 or points.is_complex():
        raise ValueError(
            f"{names[0]} must have shape [..., n, d], not {list(points.shape)}; for points on a line, add [:, None]"
        )
    if weights is None:
        return Sets(points, None)
    weights = widen(moved(as_tensor(weights, names[1]), device))
    if weights.shape[-1:] != points.shape[-2:-1]:
        raise ValueError(
            f"{names[1]} has shape {list(weights.shape)}; pass one weight for each of {points.shape[-2]} points"
        )
    batch = common_batch(points.shape[:-2], weights.shape[:-1], *names)
    return Sets(points.expand(*batch, -1, -1), weights.expand(*batch, -1))


def common_batch(first: torch.Size, second: torch.Size, first_name: str, second_name: str) -> tuple[int, ...]:
    if first == second:
        return tuple(first)
    rank = max(len(first), len(second))
    pairs = list(zip(*((1,) * (rank - len(shape)) + tuple(shape) for shape in (first, second)), strict=True))
    if any(a != b and a != 1 and b != 1 for a, b in pairs):
        raise ValueError(
            f"{first_name} has leading dimensions {list(first)} but {second_name} has {list(second)}; "
            "give both the same, or give one none"
        )
    return tuple(b if a == 1 else a for a, b in pairs)


def cleaned(sets: Sets, names: tuple[str, str], unbiased: bool) -> tuple[Sets, list[Tensor]]:
    """Finite points whose weights sum to one, and `[...]` flags that are all true for a set that was sound.

    An unsound set is given harmless values, so that nothing raises before its loss is made NaN.
    """
    points, weights = sets
    least = 2 if unbiased else 1
    needs = "the unbiased estimate needs two in each set; pass more, or unbiased=False" if unbiased else "pass one"
    if points.shape[-2] < least:
        raise ValueError(f"{names[0]} has too few points, with shape {list(points.shape)}: {needs}")
    points, flags = finite_rows(points, weights)
    if weights is None:
        return Sets(points, None), flags
    negative, too_few = (weights < 0).any(-1), (weights != 0).sum(-1) < least
    if is_readable(weights) and negative.any():
        raise ValueError(f"{names[1]} has a negative entry; pass weights of 0 or more")
    if is_readable(weights) and too_few.any():
        raise ValueError(f"{names[1]} leaves too few points with any weight: {needs}")
    sound = weights.sum(-1).isfinite() & ~negative & ~too_few
    weights = torch.where(sound[..., None], weights, 1)
    return Sets(points, weights / weights.sum(-1, keepdim=True)), [*flags, sound]


def finite_rows(rows: Tensor, weights: Tensor | None) -> tuple[Tensor, list[Tensor]]:
    """The rows with zeros for NaN and infinity, and unless none is seen, whether only weightless rows had any.

    Padding that is too large to square is zeroed too. Other weightless rows stay, since their weights have gradients.
    """
    if weights is not None:
        harmless = rows.detach().abs() < torch.finfo(rows.dtype).max ** 0.4
        rows = torch.where(harmless | (weights != 0).unsqueeze(-1), rows, 0)
    if is_readable(rows) and all_finite(rows):
        return rows, []
    return rows.nan_to_num(0, 0, 0), [rows.isfinite().flatten(-2).all(-1)]
