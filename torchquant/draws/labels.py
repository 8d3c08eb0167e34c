"""What pandas and xarray call each draw, by which values in another order are put in the draws' order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchquant._support.alignment import index_of, merely_counts, row_places


@dataclass
class Labels:
    index: Any = None  # of a pandas source's rows
    chain_and_time: tuple[np.ndarray, np.ndarray] | None = None  # of a frame's rows
    columns: Sequence[str] = ()  # of a frame, whether or not they are compared
    coordinates: Mapping[str, Any] = field(default_factory=dict)  # the index of each xarray dimension that has one
    own_dims: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of each xarray variable


def in_order_of(labels: Labels, values: Any, name: str) -> Any:
    """Values that have the draws' labels go by those. Any others are left to go by position."""
    if hasattr(values, "indexes"):
        return _by_coordinates(labels.coordinates, values)
    if order_is_in_doubt(labels, values):
        raise ValueError(describe_doubt(name))
    places = row_places(labels.index, index_of(values))
    return values if places is None else values.iloc[places]


def order_is_in_doubt(labels: Labels, values: Any) -> bool:
    theirs = index_of(values)
    if row_places(labels.index, theirs) is None:
        return False
    return merely_counts(labels.index) or merely_counts(theirs)


def describe_doubt(name: str) -> str:
    return (
        f"{name} has the index of source in another order; to match its rows by label, pass "
        f"{name}.loc[source.index], and to match them by position, pass {name}.set_axis(source.index)"
    )


def places_by_chain(ours: Labels, theirs: Labels) -> np.ndarray | None:
    """Where another frame has each row, if both frames give each the same chain and time."""
    if ours.chain_and_time is None or theirs.chain_and_time is None:
        return None
    wanted = _keys(*ours.chain_and_time)
    places = {key: place for place, key in enumerate(_keys(*theirs.chain_and_time))}
    if not len(wanted) == len(places) == len(theirs.chain_and_time[0]) or places.keys() != set(wanted):
        return None
    return np.array([places[key] for key in wanted])


def _keys(chains: np.ndarray, times: np.ndarray) -> list[tuple[Any, Any]]:
    return list(zip(chains.tolist(), times.tolist(), strict=True))


def _by_coordinates(coordinates: Mapping[str, Any], values: Any) -> Any:
    # As after arviz.extract, only one of the two may have its chains stacked.
    for dim in values.dims:
        theirs = values.indexes.get(dim)
        if theirs is not None and theirs.nlevels > 1 and theirs.is_unique and {*theirs.names} <= {*coordinates}:
            values = values.unstack(dim)
    for dim, ours in coordinates.items():
        if ours.nlevels > 1 and {*ours.names} <= {*values.dims}:
            values = values.stack({dim: list(ours.names)})
        places = row_places(ours, values.indexes.get(dim)) if dim in values.dims else None
        if places is not None:
            values = values.isel({dim: places})
    return values
