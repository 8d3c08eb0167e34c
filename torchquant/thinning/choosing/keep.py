"""The draws that a user has run already, and that a larger summary must begin with."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.cells import is_frame
from torchquant._support.conversion import as_tensor
from torchquant._support.precision import floating
from torchquant._support.roles import read_columns
from torchquant.draws.draws import Draws
from torchquant.draws.trees import is_tree, leaves_by_name
from torchquant.selection import Selection

RECOMPUTED = 1e-4  # of a variable's spread: how far a model's deterministic site may differ on another machine


def read_keep(keep: Any, draws: Draws, size: int | None) -> Tensor:
    """Distinct rows of the source, in their order."""
    indices = as_tensor(keep.indices if isinstance(keep, Selection) else keep, "keep").cpu()
    if indices.ndim != 1 or (len(indices) and (indices.is_floating_point() or indices.dtype == torch.bool)):
        raise TypeError("keep must be a Selection or a sequence of whole numbers, such as selection.indices")
    indices = indices.long()
    outside = indices[(indices < 0) | (indices >= len(draws))]
    if isinstance(keep, Selection) and (len(outside) or not _are_of(draws, keep)):
        raise ValueError(
            "keep is a selection of another source: its points are not this source's draws at its indices. Pass the "
            "same draws in the same order. If only their form has changed, pass keep=selection.indices"
        )
    if len(outside):
        raise ValueError(f"keep has the index {outside[0]}, but there are {len(draws):,} draws; count them from 0")
    if len(indices.unique()) < len(indices):
        raise ValueError("keep repeats a draw, but thin returns distinct ones; pass each index once")
    if size is not None and size < len(indices):
        raise ValueError(
            f"size is {size}, but it counts the {len(indices)} draws in keep; "
            f"for {size} more, pass size={size + len(indices)}"
        )
    return indices


def first_places(values: Tensor, wanted: Tensor) -> Tensor:
    """Where each of the `wanted` numbers first comes among the `values`, which must hold them all."""
    ordered, order = values.sort(stable=True)
    return order[torch.searchsorted(ordered, wanted)]


def _are_of(draws: Draws, selection: Selection) -> bool:
    """Variables that only one side has are ignored, since people add their results to the points."""
    ours, theirs = _numbers(draws.restore(selection.indices.to(draws.table.device))), _numbers(selection.points)
    shared = (ours.keys() & theirs.keys()) - {column.name for column in draws.run.weight_columns}
    return bool(shared) and all(_agree(ours[name], theirs[name]) for name in shared)


def _numbers(points: Any, name: str = "") -> dict[str, Tensor]:
    """The real arrays in any container of draws, by name."""
    if isinstance(points, Mapping) and isinstance(points.get("posterior"), Mapping):  # ArviZ's other groups may change
        points = points["posterior"]
    if is_frame(points):
        parts = {column.name: column.numbers for column in read_columns(points, "keep")}
    elif is_tree(points):
        parts = leaves_by_name(points)
    else:
        kind = "f" if isinstance(points, Tensor) and not points.is_complex() else np.asarray(points).dtype.kind
        return {name: floating(as_tensor(points, "keep").detach().cpu())} if kind in "biufV" else {}
    return {key: found for own, part in parts.items() for key, found in _numbers(part, name + own).items()}


def _agree(ours: Tensor, theirs: Tensor) -> bool:
    if ours.numel() != theirs.numel():
        return False
    narrower = min(ours.dtype, theirs.dtype, key=lambda dtype: dtype.itemsize)
    ours, theirs = (torch.atleast_1d(side).to(narrower).nan_to_num(0, 0, 0) for side in (ours, theirs.reshape_as(ours)))
    return bool(((ours - theirs).abs() <= RECOMPUTED * (ours.amax(0) - ours.amin(0))).all())
