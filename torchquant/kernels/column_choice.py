"""A user's choice of columns, which is checked against the points when they come."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

_FORMS = "pass an int, a list of ints, a slice, a range or a boolean mask"


@dataclass(frozen=True)
class Columns:
    """Positions, which count from the end if negative. Those from a mask hold only for points of its length."""

    chosen: tuple[int, ...] | range | slice
    mask_length: int | None = None

    def positions(self, dimension: int) -> list[int]:
        """The chosen ones of `dimension` columns, in the order given and counted from zero."""
        if self.mask_length not in (None, dimension):
            raise ValueError(
                f"columns is a mask of length {self.mask_length} but the points have dimension {dimension}; "
                "give it one entry for each column"
            )
        if isinstance(self.chosen, slice):
            return _sliced(self.chosen, dimension)
        for column in (min(self.chosen), max(self.chosen)):
            if not -dimension <= column < dimension:
                raise ValueError(
                    f"column {column} is out of range for points of dimension {dimension}; "
                    f"choose columns from {-dimension} to {dimension - 1}"
                )
        positions = [column % dimension for column in self.chosen]
        _refuse_repeats(positions)
        return positions

    def index(self, points: Tensor) -> Tensor:
        return torch.tensor(self.positions(points.shape[-1]), device=points.device)

    def of(self, points: Tensor) -> Tensor:
        """The chosen columns of `[..., n, d]` points."""
        return points[..., self.index(points)].contiguous()

    def __str__(self) -> str:
        """Never abridged, since ranks compare kernels by their `repr`."""
        shown = list(self.chosen) if isinstance(self.chosen, tuple) else self.chosen
        return str(shown) if self.mask_length is None else f"{shown} of {self.mask_length}"


def as_columns(columns: Any) -> Columns:
    if isinstance(columns, slice):
        parts = (columns.start, columns.stop, columns.step)
        return Columns(slice(*(None if part is None else _as_position(_plain(part)) for part in parts)))
    if isinstance(columns, range) and columns:
        return Columns(columns)
    entries = _entries(columns)
    if all(isinstance(entry, bool) for entry in entries):
        if not any(entries):
            raise ValueError("columns chooses no column; choose at least one")
        return Columns(tuple(column for column, entry in enumerate(entries) if entry), len(entries))
    chosen = tuple(map(_as_position, entries))
    _refuse_repeats(chosen)
    return Columns(chosen)


def _entries(columns: Any) -> list[Any]:
    """One Python value for each entry. They are not cast to one type, which would turn `True` into column 1."""
    columns = _plain(columns)
    is_sequence = isinstance(columns, Sequence) and not isinstance(columns, str | bytes)
    return list(map(_plain, columns)) if is_sequence else [columns]


def _plain(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.tolist()
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


def _as_position(entry: Any) -> int:
    if isinstance(entry, str):
        raise TypeError(
            f"columns has the name {entry!r}, but a kernel sees only the positions of columns; "
            f"for a pandas frame, pass frame.columns.get_loc({entry!r})"
        )
    if isinstance(entry, bool) or not hasattr(entry, "__index__"):
        raise TypeError(f"columns has {entry!r}, which is not the position of a column; {_FORMS}")
    return operator.index(entry)


def _sliced(columns: slice, dimension: int) -> list[int]:
    # Python would cut such a slice short, and so hide that the points lack some columns.
    if any(abs(bound) > dimension for bound in (columns.start, columns.stop) if bound is not None):
        raise ValueError(
            f"columns is {columns}, which is out of range for points of dimension {dimension}; use None for an open end"
        )
    positions = list(range(dimension)[columns])
    if not positions:
        raise ValueError(f"columns is {columns}, which chooses no column of {dimension}; choose at least one")
    return positions


def _refuse_repeats(positions: Sequence[int]) -> None:
    if len(set(positions)) < len(positions):
        repeated = next(column for column in positions if positions.count(column) > 1)
        raise ValueError(f"columns has column {repeated} more than once; list each once, or make a mask boolean")
