"""A function's values at a selection's points, in any container, and results in that same container."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchquant._support.cells import is_frame
from torchquant._support.checks import check_choice
from torchquant._support.conversion import as_tensor
from torchquant._support.notices import AccuracyWarning, warn
from torchquant._support.precision import floating
from torchquant._support.printing import listed
from torchquant._support.roles import numbers_of, read_columns
from torchquant.selection import Selection
from torchquant.thinning.estimating.process import MIN_POINTS

Restore = Callable[[Tensor], Any]  # from `[..., k]` results, one for each column, to the values' own container


def read_runs(values: Any, selection: Selection, nan_policy: str, levels: Tensor | None) -> tuple[Tensor, Restore]:
    """All the values, as `[m, k]`, with NaN where a run failed. The `levels` label the rows of a frame of results."""
    check_choice(nan_policy, "nan_policy", ("raise", "omit"))
    blocks: list[Tensor] = []
    names: list[str] = []

    def opened(values: Any, name: str) -> Restore:
        if hasattr(values, "iloc") and hasattr(selection.points, "iloc"):
            values = _in_order_of(selection.points, values)
        if is_frame(values):
            by_name = opened({column.name: numbers_of(column, name) for column in read_columns(values, name)}, name)
            return (lambda found: _in_pandas(by_name(found), values, levels)) if hasattr(values, "iloc") else by_name
        if isinstance(values, Mapping):
            parts = {key: opened(part, f"{name}[{key!r}]") for key, part in values.items()}
            return lambda found: {key: part(found) for key, part in parts.items()}
        rows, start = _as_rows(values, len(selection), name), len(names)
        if rows.numel() == 0:
            raise ValueError(f"{name} has shape {list(rows.shape)}, so there is nothing to estimate; pass some columns")
        blocks.append(rows.cpu().double().reshape(len(rows), -1))
        names.extend(f"{name}[:, {str([*place])[1:]}" if place else name for place in np.ndindex(rows.shape[1:]))

        def restore(found: Tensor) -> Any:
            own = found[..., start : start + rows[0].numel()].reshape(found.shape[:-1] + rows.shape[1:])
            return own.to(rows) if isinstance(values, Tensor) else own.numpy()[()]

        return restore

    restore = opened(values, "values")
    if not blocks:
        raise ValueError("values is empty, so there is nothing to estimate; pass some columns")
    runs = torch.cat(blocks, dim=1)
    _check(runs, names, nan_policy)
    return runs, restore


def _check(runs: Tensor, names: list[str], nan_policy: str) -> None:
    failed = runs.isnan()
    refused = runs.isinf() if nan_policy == "omit" else ~runs.isfinite()
    if refused.any():
        row, column = refused.nonzero()[0].tolist()
        found, cure = ("NaN", "") if failed[row, column] else ("an infinite value", "make it NaN and ")
        raise ValueError(f'{names[column]} has {found} in row {row}; if that run failed, {cure}pass nan_policy="omit"')
    least, column = map(int, (~failed).sum(0).min(0))
    if least < MIN_POINTS:
        raise ValueError(f"{names[column]} has only {least} runs that are not NaN, but an error bar needs {MIN_POINTS}")
    constant = (runs.nan_to_num(torch.inf).amin(0) == runs.nan_to_num(-torch.inf).amax(0)).nonzero()[:, 0]
    if len(constant):
        warn(
            AccuracyWarning,
            f"every run has the same value of {listed([names[column] for column in constant])}, so no error bar can "
            f"show how far off other values lie. Their probability may be as high as {3 / least:.2g}. For a rare "
            "event, pass the quantity that defines it to exceedance, or raise size",
        )


def _in_pandas(by_name: dict[str, Any], frame: Any, levels: Tensor | None) -> Any:
    import pandas

    results = np.stack(list(by_name.values()), axis=-1)
    if levels is None or levels.ndim == 0:
        return pandas.Series(results, index=frame.columns)
    return pandas.DataFrame(results, index=levels.tolist(), columns=frame.columns)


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
