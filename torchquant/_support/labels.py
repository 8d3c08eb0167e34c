"""The one reader of labels. Values that pandas, xarray or another frame has labelled are matched by those labels.

`labels_of` reads what the points call their rows and columns. `for_each_point` then puts scores, weights and the like
in the points' order, and `with_same_columns` does so for another sample. What has no labels goes by position.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchquant._support.cells import column_labels, is_frame
from torchquant._support.headers import CHAINS, STEPS, WEIGHTS, key
from torchquant._support.notices import InputWarning, warn
from torchquant._support.roles import chain_and_step, compared_labels, skimmed_columns

USUAL_SAMPLE_DIMS = (("chain", "draw"), ("chain", "sample"), ("sample",), ("__sample__",), ("draw",))


@dataclass
class Labels:
    """What a container calls its rows and columns. Each is empty or `None` if it has no such labels."""

    index: Any = None  # of the rows, as a pandas index
    chain_and_time: tuple[np.ndarray, np.ndarray] | None = None  # of a frame's rows
    columns: Sequence[Any] = ()  # of a frame, apart from its bookkeeping, or of an xarray's one own dimension
    coordinates: Mapping[str, Any] = field(default_factory=dict)  # the index of each xarray dimension that has one
    own_dims: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of each variable of an xarray dataset
    sample_dims: tuple[str, ...] = ()  # the xarray dimensions that count draws
    value_dims: tuple[str, ...] = ()  # the other dimensions of a lone xarray array


def labels_of(values: Any, sample_dims: tuple[str, ...] | None = None) -> Labels:
    """The labels of a frame, a series or an xarray object. `sample_dims` is needed only if they have unusual names."""
    if values is None or isinstance(values, Tensor):
        return Labels()
    if is_frame(values):
        chain, step = chain_and_step(skimmed_columns(values), _index(values))
        return Labels(_index(values), None if chain is None or step is None else (chain, step), compared_labels(values))
    if not _is_xarray(values):
        return Labels(_index(values))
    dims = tuple(values.dims)
    sample_dims = sample_dims or usual_sample_dims(values) or dims[: 2 if len(dims) == 3 else 1]
    labels = Labels(coordinates={dim: values.indexes[dim] for dim in dims if dim in values.indexes})
    labels.sample_dims = sample_dims
    if len(sample_dims) == 1:
        labels.index = labels.coordinates.get(sample_dims[0])
    if isinstance(values, Mapping):
        labels.own_dims = {str(name): _without(array.dims, sample_dims) for name, array in values.items()}
        return labels
    labels.value_dims = _without(dims, sample_dims)
    if len(labels.value_dims) == 1:
        labels.columns = list(labels.coordinates.get(labels.value_dims[0], ()))
    return labels


def usual_sample_dims(values: Any) -> tuple[str, ...] | None:
    """The dimensions that count an xarray object's draws, if its attributes or ArviZ's conventions say."""
    stated = values.attrs.get("sample_dims", ())
    options = [(stated,) if isinstance(stated, str) else tuple(stated), *USUAL_SAMPLE_DIMS]
    return next((chains_first(dims) for dims in options if dims and {*dims} <= {*values.dims}), None)


def chains_first(dims: Sequence[str]) -> tuple[str, ...]:
    """ArviZ lists the dimensions that count draws in any order, but here the last must run along a chain."""
    return tuple(sorted(dims, key=lambda dim: (key(dim) not in CHAINS, key(dim) in STEPS)))


def warn_of_index_weights(values: Any, name: str, cure: str) -> None:
    """anesthetic keeps weights in a level of the index, where they are lost when the values are read as an array."""
    index = _index(values)
    for level in getattr(index, "names", ()):
        if WEIGHTS.fullmatch(key(level)) and index.get_level_values(level).nunique() > 1:
            warn(
                InputWarning, f"the index level {level!r} of {name} holds unequal weights, which were not used; {cure}"
            )


def for_each_point(values: Any, labels: Labels, name: str, *, points: str = "points", strict: bool = False) -> Any:
    """Values that go with each of the points, with their rows and columns in the points' order.

    `name` and `points` are what messages call the two. Where labels leave the order in doubt, the values go by
    position with a warning, or are refused if `strict`.
    """
    if _is_xarray(values) and labels.sample_dims:
        values = _by_coordinates(values, labels.coordinates)
        if {*labels.sample_dims} <= {*values.dims}:
            return _in_dimension_order(values, labels)
    theirs = labels_of(values)
    places = _places_by_chain(labels, theirs)
    if places is None:
        places = row_places(labels.index, theirs.index)
        if places is not None and (_is_default_index(labels.index) or _is_default_index(theirs.index)):
            _doubt(
                strict,
                f"{name} has the index of {points} in another order",
                f"to match its rows by label, pass {name}.loc[{points}.index], "
                f"and to match them by position, pass {name}.set_axis({points}.index)",
            )
            places = None
    return _columns_in_order(values if places is None else take_rows(values, places), labels)


def with_same_columns(values: Any, labels: Labels, names: str, *, strict: bool = False) -> Any:
    """Another sample, with its columns in the order of the labelled one's. `names` is what messages call the pair."""
    if _is_xarray(values) and labels.value_dims:
        values = _by_coordinates(
            values, {dim: labels.coordinates[dim] for dim in labels.value_dims if dim in labels.coordinates}
        )
    values = _columns_in_order(values, labels)
    check_shared_names(labels.columns, labels_of(values).columns, names, strict=strict)
    return values


def check_shared_names(ours: Sequence[Any], theirs: Sequence[Any], names: str, *, strict: bool = False) -> None:
    """Columns that go by position are in doubt if some name is in both, but in different places."""
    known = set(ours) if len(ours) == len(theirs) else set()
    moved = [their for our, their in zip(ours, theirs, strict=False) if their != our and their in known]
    if moved:
        _doubt(
            strict,
            f"{names} share only some column names, and have {moved[0]!r} in different places",
            "give both the same names, or pass arrays to match the columns by position",
        )


def column_places(ours: Sequence[Any], theirs: Sequence[Any]) -> list[int] | None:
    """Where `theirs` has each of our names, if it has just those and they are not in place already."""
    if list(ours) == list(theirs) or set(ours) != set(theirs) or not len(ours) == len(theirs) == len(set(ours)):
        return None
    places = {name: place for place, name in enumerate(theirs)}
    return [places[name] for name in ours]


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


def take_rows(table: Any, places: np.ndarray) -> Any:
    """Some rows of a frame, a series or an array, by position and in its own type."""
    if _is_xarray(table):
        return table.isel({labels_of(table).sample_dims[0]: places})
    if isinstance(table, np.ndarray) or hasattr(table, "iloc"):
        return getattr(table, "iloc", table)[places]
    import narwhals

    return narwhals.from_native(table, eager_only=True)[places].to_native()


def _doubt(strict: bool, cause: str, cure: str) -> None:
    if strict:
        raise ValueError(f"{cause}; {cure}")
    warn(InputWarning, f"{cause}, so they were matched by position; {cure}")


def _is_xarray(values: Any) -> bool:
    return hasattr(type(values), "indexes")


def _index(values: Any) -> Any:
    return values.index if hasattr(values, "iloc") else None


def _without(dims: Sequence[str], unwanted: Sequence[str]) -> tuple[str, ...]:
    return tuple(dim for dim in dims if dim not in unwanted)


def _is_default_index(index: Any) -> bool:
    """A default index paired with a permuted one is ambiguous, since pandas gives every array such an index."""
    return bool(index.tolist() == list(range(len(index))))


def _places_by_chain(ours: Labels, theirs: Labels) -> np.ndarray | None:
    """Where another frame has each row, if both frames give each the same chain and time."""
    if ours.chain_and_time is None or theirs.chain_and_time is None:
        return None
    wanted, offered = (
        list(zip(chains.tolist(), times.tolist(), strict=True))
        for chains, times in (ours.chain_and_time, theirs.chain_and_time)
    )
    places = {key: place for place, key in enumerate(offered)}
    if not len(wanted) == len(places) == len(offered) or places.keys() != set(wanted):
        return None
    return np.array([places[key] for key in wanted])


def _by_coordinates(values: Any, coordinates: Mapping[str, Any]) -> Any:
    """An xarray object, with each dimension that it shares with `coordinates` in their order."""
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


def _in_dimension_order(values: Any, labels: Labels) -> Any:
    """An xarray array with the draws first, and then the points' own dimensions as the points have them."""
    own = [dim for dim in labels.value_dims if dim in values.dims]
    return _columns_in_order(values.transpose(*labels.sample_dims, ..., *own), labels)


def _columns_in_order(values: Any, labels: Labels) -> Any:
    if not _is_xarray(values):
        if not is_frame(values) or column_places(labels.columns, compared_labels(values)) is None:
            return values
        order = [*labels.columns, *(label for label in column_labels(values) if label not in labels.columns)]
        return values.select(order) if hasattr(type(values), "column_names") else values[order]
    if labels.value_dims and {*labels.value_dims} < {*values.dims}:
        values = values.transpose(..., *labels.value_dims)
    theirs = labels_of(values)
    places = column_places(labels.columns, theirs.columns)
    return values if places is None else values.isel({theirs.value_dims[0]: places})
