"""Users' points, scores and weights as checked tensors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.conversion import as_data, as_tensor
from torchquant._support.precision import moved, wide_dtype, widen
from torchquant._support.private_apis import any_transform_is_active, everywhere, is_inside_transform
from torchquant._support.roles import compared_labels
from torchquant._support.tiles import tile_elements, tiles


def as_points(values: Any, name: str, *, allow_empty: bool = False, source: Any = None) -> Tensor:
    """Return finite `[n, d]` points in their own dtype. `[n]` is read as n points on a line.

    If `values` was converted from a frame, that is the `source`, whose columns an error will name.
    """
    points = as_data(values, name)
    if points.ndim not in (1, 2):
        raise ValueError(
            f"{name} must have shape [n] or [n, d], not {list(points.shape)}; reshape it to one row per point"
        )
    points = points if points.ndim == 2 else points[:, None]
    if (len(points) == 0 and not allow_empty) or points.shape[1] == 0:
        raise ValueError(f"{name} is empty, with shape {list(points.shape)}; pass at least one row and one column")
    check_finite(points, name, source=values if source is None else source)
    return points


def as_scores(values: Any, points: Tensor, name: str = "scores") -> Tensor:
    """Return one finite score for each of `points`, on their device."""
    scores = as_points(values, name, allow_empty=len(points) == 0)
    if scores.shape != points.shape:
        raise ValueError(
            f"{name} has shape {list(scores.shape)} but the points have shape {list(points.shape)}; "
            "pass the gradient of the log density at every point"
        )
    return moved(scores, points.device)


def as_weights(values: Any, points: Tensor, *, signed: bool = False) -> Tensor:
    """Return one weight for each of `points`. Unless `signed`, they are checked for sign and scaled to sum to one."""
    if values is None:
        return torch.full((len(points),), 1 / len(points), dtype=wide_dtype(points.device), device=points.device)
    weights = widen(moved(as_tensor(values, "weights"), points.device))
    if weights.shape != (len(points),):
        raise ValueError(f"weights has shape {list(weights.shape)}; pass one weight for each of {len(points)} points")
    check_finite(weights[:, None], "weights")
    if signed:
        return weights
    if not everywhere(weights >= 0):
        if is_inside_transform(weights):
            raise ValueError("weights has a negative entry; pass weights of 0 or more")
        raise ValueError(f"weights is negative in row {int((weights < 0).nonzero()[0])}; pass weights of 0 or more")
    if not everywhere(weights.any()):
        raise ValueError("weights are all zero; give at least one point a positive weight")
    return weights / weights.sum()


def check_finite(values: Tensor, name: str, row_numbers: Tensor | None = None, source: Any = None) -> None:
    """Refuse NaN and infinity in `[n, d]` values. `row_numbers` says what the user calls each row.

    If the values came from a frame, the error names the column as that `source` does.
    """
    # A kernel may be called from inside another's `forward`, where vmap forbids looking at values.
    if not values.is_floating_point() or is_inside_transform(values):
        return
    values = values.detach()
    for tile in tiles(len(values), values.shape[1], 4 * tile_elements(values.device)):
        if all_finite(values[tile]):
            continue
        row, column = (~values[tile].isfinite()).nonzero()[0].tolist()
        row += tile.start
        found = "NaN" if values[row, column].isnan() else "an infinite value"
        users_row = row if row_numbers is None else int(row_numbers[row])
        names = compared_labels(source)
        label = repr(names[column]) if len(names) == values.shape[1] else column
        raise ValueError(
            f"{name} has {found} in row {users_row}, column {label}; remove or repair the rows that are not finite"
        )


def all_finite(values: Tensor) -> bool:
    """Torch would wake its threads to read a tile, and their spinning would slow the compiled loops that follow."""
    if type(values) is Tensor and values.is_cpu and values.element_size() >= 4 and not any_transform_is_active():
        return bool(np.isfinite(values.numpy(force=True)).all())
    # A sum is the quickest full read, and is finite whenever all is well.
    return math.isfinite(values.detach().sum()) or bool(values.isfinite().all())


def check_same_width(first: Tensor, first_name: str, width: int, second_name: str) -> None:
    if first.shape[1] != width:
        raise ValueError(
            f"{first_name} has dimension {first.shape[1]} but {second_name} has dimension {width}; "
            "give both the same number of columns"
        )
