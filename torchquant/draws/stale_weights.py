"""A summary already allows for its source's weights, so it must not hand them on to be used again."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.cells import column_names
from torchquant._support.weight_signs import are_whole
from torchquant.draws.draws import WeightColumn


def with_own_weights(points: Any, columns: Sequence[WeightColumn], count: int, unequal: Tensor | None) -> Any:
    """The `count` chosen draws, with their own weights in each of these columns: equal, unless `unequal` is given."""
    for column in columns:
        values = np.ones(count) if unequal is None else count * unequal.numpy(force=True).astype(float)
        values = values / count if column.normalised else values
        with np.errstate(divide="ignore"):
            points = _replaced(points, column, np.log(values) if column.logarithmic else values)
    return _without_nesting(points)


def _replaced(points: Any, column: WeightColumn, values: np.ndarray) -> Any:
    name = column.name
    if isinstance(points, Mapping):
        old = points[name]
        if isinstance(old, Tensor):
            new = torch.from_numpy(values).to(old.device)
            return {**points, name: new.to(old.dtype) if old.is_floating_point() or are_whole(values) else new}
        return {**points, name: _like(np.asarray(old), values)}
    if isinstance(points, np.ndarray):
        values = _like(points[name], values)
        points = points.astype(
            [(field, values.dtype if field == name else points.dtype[field]) for field in points.dtype.names]
        )
        points[name] = values
        return points
    if not hasattr(points, "iloc"):
        import narwhals

        frame = narwhals.from_native(points, eager_only=True)
        values = _like(frame[name].to_numpy(), values)
        return frame.with_columns(narwhals.new_series(name, values, backend=frame.implementation)).to_native()
    import pandas

    points = points.copy()
    if column.in_index:
        levels = [points.index.get_level_values(level) for level in range(points.index.nlevels)]
        place = points.index.names.index(name)
        levels[place] = pandas.Index(_like(levels[place].to_numpy(), values), name=name)
        points.index = pandas.MultiIndex.from_arrays(levels) if points.index.nlevels > 1 else levels[0]
    else:
        place = column_names(points).index(name)
        points.isetitem(place, _like(points.iloc[:, place].to_numpy(), values))
    return points


def _like(old: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The values in the old dtype, if that can hold them."""
    fits = old.dtype.kind == "f" or (old.dtype.kind in "iu" and are_whole(values))
    return values.astype(old.dtype) if fits else values


def _without_nesting(points: Any) -> Any:
    """anesthetic's `NestedSamples` work out weights afresh from their rows, so a part of one is plain `Samples`."""
    kinds = {kind.__name__: kind for kind in type(points).__mro__ if kind.__module__.startswith("anesthetic.")}
    if "NestedSamples" not in kinds:
        return points
    return kinds["Samples"](points, label=points.label)
