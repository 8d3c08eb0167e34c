"""A function's values at a selection's points, in any container, and results in that same container."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchquant._support.cells import is_frame
from torchquant._support.conversion import as_tensor
from torchquant._support.points import check_finite
from torchquant._support.precision import floating
from torchquant._support.roles import numbers_of, read_columns
from torchquant.selection import Estimate

OfColumns = Callable[[Tensor, str], tuple[Tensor, Tensor]]  # from `[m, k]` values and their name to means and errors


def estimate_each(values: Any, points: Any, count: int, of_columns: OfColumns, name: str = "values") -> Estimate:
    """`points` are the `count` chosen draws, by whose labels any labelled values are put in order."""
    if hasattr(values, "iloc") and hasattr(points, "iloc"):
        values = _in_order_of(points, values)
    if is_frame(values):
        columns = {column.name: numbers_of(column, name) for column in read_columns(values, name)}
        both = estimate_each(columns, None, count, of_columns, name)
        if not hasattr(values, "iloc"):
            return both
        import pandas

        return Estimate(*(pandas.Series(list(each.values()), index=values.columns) for each in both))
    if isinstance(values, Mapping):
        parts = {
            key: estimate_each(part, points, count, of_columns, f"{name}[{key!r}]") for key, part in values.items()
        }
        return Estimate(*({key: part[which] for key, part in parts.items()} for which in range(2)))

    rows = _as_rows(values, count, name)
    if rows.numel() == 0:
        raise ValueError(f"{name} has shape {list(rows.shape)}, so there is nothing to estimate; pass some columns")
    flat = rows.cpu().double().reshape(count, -1)
    check_finite(flat, name)
    results = [result.reshape(rows.shape[1:]) for result in of_columns(flat, name)]
    if isinstance(values, Tensor):
        return Estimate(*(result.to(rows) for result in results))
    return Estimate(*(np.asarray(result)[()] for result in results))


def _in_order_of(points: Any, values: Any) -> Any:
    """Sorting or joining a frame keeps its index. An index of 0, 1, … may be new, and then says nothing."""
    same_labels = points.index.is_unique and len(values) == len(points) and points.index.isin(values.index).all()
    return values.loc[points.index] if same_labels and values.index.tolist() != [*range(len(values))] else values


def _as_rows(values: Any, count: int, name: str) -> Tensor:
    sample_dims = [dim for dim in ("chain", "draw", "sample") if dim in getattr(values, "dims", ())]
    rows = as_tensor(values.transpose(*sample_dims, ...) if sample_dims else values, name).detach()
    if rows.shape[:2] == (1, count):  # one chain, as ArviZ's containers hold a summary
        rows = rows[0]
    if rows.shape[:1] != (count,):
        raise ValueError(
            f"{name} has shape {list(rows.shape)}, but needs a row for each of the {count} chosen points; "
            "evaluate the function on selection.points, and keep their order"
        )
    return floating(rows)
