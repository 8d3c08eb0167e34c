"""Data frames that have one another's labels in another order are matched by those labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchquant._support.notices import warn


def column_names(values: Any) -> list[Any]:
    return list(getattr(values, "columns", ()))


def column_places(ours: Sequence[Any], theirs: Sequence[Any]) -> list[int] | None:
    """Where `theirs` has each of our names, if it has just those and they are not in place already."""
    if list(ours) == list(theirs) or set(ours) != set(theirs) or not len(ours) == len(theirs) == len(set(ours)):
        return None
    places = {name: place for place, name in enumerate(theirs)}
    return [places[name] for name in ours]


def with_same_columns(values: Any, points: Any) -> Any:
    """A data frame with its columns in the order of the points', if both have the same names."""
    ours = column_names(points)
    return values if column_places(ours, column_names(values)) is None else values[ours]


def aligned(values: Any, points: Any, name: str) -> Any:
    """Values that go with each of the points, with their rows and columns in the points' order."""
    ours, theirs = index_of(points), index_of(values)
    places = row_places(ours, theirs)
    if places is not None and (merely_counts(ours) or merely_counts(theirs)):
        warn(
            f"{name} has the index of the points in another order, and is matched by position; to match it by label, "
            f"pass {name}.loc[points.index], and to confirm the positions, pass {name}.set_axis(points.index)"
        )
    elif places is not None:
        values = values.iloc[places]
    return with_same_columns(values, points)


def index_of(values: Any) -> Any:
    return values.index if hasattr(values, "iloc") else None


def merely_counts(index: Any) -> bool:
    """An index that counts from 0 may name the rows, or may be only what pandas gave to an array."""
    return bool(index.tolist() == list(range(len(index))))


def row_places(ours: Any, theirs: Any) -> np.ndarray | None:
    """Where the index `theirs` has each of our labels, if it has them all and they are not in place already."""
    if ours is None or theirs is None or ours.nlevels != theirs.nlevels:
        return None
    if ours.nlevels == 1 and len(ours) != len(theirs):  # a slice is often renumbered, but stacked labels are not
        return None
    if ours.nlevels > 1 and None not in ours.names and set(ours.names) == set(theirs.names):
        theirs = theirs.reorder_levels(ours.names)
    if ours.equals(theirs) or not ours.is_unique or not theirs.is_unique:
        return None
    places = theirs.get_indexer(ours)
    return None if (places < 0).any() else places
