"""Draws in a data frame or a structured array, one to a row."""

import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchquant.draws.contents import BOOKKEEPING, Contents, chains_from
from torchquant.draws.table import Stack

Columns = dict[str, np.ndarray]

_CHAIN_COLUMNS = ("chain__", ".chain", "chain", "Chain", "walker")
_TIME_COLUMNS = ("iter__", ".iteration", "iteration", "Iteration", "iter", "draw__", ".draw", "draw", "Draw")
_ROW_NUMBERS = re.compile(r"Unnamed: 0|index|")  # as a CSV file with an index is read back
_PYMC_TRANSFORMED = re.compile(r".*_(log|interval|logodds|simplex|ordered|circular|zerosum|log_exp_m1|.*-packed)__")


def is_frame(source: Any) -> bool:
    if isinstance(source, np.ndarray):
        return source.dtype.names is not None
    if isinstance(source, Tensor | list | tuple | dict):
        return False
    if hasattr(source, "collect") and hasattr(source, "collect_schema"):
        raise TypeError("source is a lazy frame; call .collect() on it first")
    return hasattr(source, "columns") or hasattr(source, "column_names")


def read_frame(source: Any, carry: bool = True) -> Contents:
    columns, take = _open(source)
    labels = _index_levels(source) | {name: values for name, values in columns.items() if _is_label(name, values)}
    variables, carried = {}, {}
    for name, values in columns.items():
        numbers = _as_numbers(name, values)
        if numbers is None:
            if not carry:
                raise TypeError(f"column {name!r} does not hold numbers; leave it out")
            carried[name] = "not numbers"
        elif carry and name not in BOOKKEEPING and (name in labels or _is_stans(name)):
            carried[name] = "bookkeeping"
        else:
            variables[name] = Stack.of(numbers, f"column {name!r}")
    contents = Contents(variables, take, "column", carried=carried)
    contents.scores_by_name = partial(_scores_by_name, [name for name in variables if name not in BOOKKEEPING])
    chain = next((labels[name] for name in _CHAIN_COLUMNS if name in labels), None)
    times = next((labels[name] for name in _TIME_COLUMNS if name in labels and labels[name].dtype.kind in "iuf"), None)
    if chain is not None and len(chain):
        contents.chains, contents.order = chains_from(chain, times)
    elif isinstance(source, np.ndarray) and source.ndim == 2:
        contents.chains = [source.shape[1]] * len(source)
    return contents


def read_frames(frames: list[Any]) -> Contents:
    """One frame for each chain."""
    import narwhals

    if isinstance(frames[0], np.ndarray):
        joined = np.concatenate(frames)
    else:
        joined = narwhals.concat([narwhals.from_native(frame, eager_only=True) for frame in frames]).to_native()
    contents = read_frame(joined)
    if len(contents.chains or []) < len(frames):
        contents.chains = [len(frame) for frame in frames if len(frame)]
        contents.order = None
    return contents


def _open(source: Any) -> tuple[Columns, Callable[[Tensor], Any]]:
    """The columns by name, and a function that takes rows by position."""
    if isinstance(source, np.ndarray):
        rows = source.reshape(-1)
        return {name: rows[name] for name in source.dtype.names or ()}, partial(_take, rows)
    if hasattr(source, "iloc"):  # by position, since pandas allows names that are repeated or are not text
        columns: Columns = {}
        for position, (name, series) in enumerate(source.items()):
            is_category = series.dtype.name == "category"
            values = series.astype(str).to_numpy(str) if is_category else series.to_numpy()
            columns[f"{name} ({position})" if str(name) in columns else str(name)] = values
        return columns, partial(_take, source)
    import narwhals

    frame = narwhals.from_native(source, eager_only=True)
    return {name: frame.get_column(name).to_numpy() for name in frame.columns}, partial(_take, source)


def _take(source: Any, indices: Tensor) -> Any:
    positions = indices.numpy(force=True)
    if isinstance(source, np.ndarray) or hasattr(source, "iloc"):
        return getattr(source, "iloc", source)[positions]
    import narwhals

    return narwhals.from_native(source, eager_only=True)[positions].to_native()


def _index_levels(source: Any) -> Columns:
    names = getattr(getattr(source, "index", None), "names", ())
    return {
        name: source.index.get_level_values(name).to_numpy() for name in names if name in _CHAIN_COLUMNS + _TIME_COLUMNS
    }


def _is_label(name: str, values: np.ndarray) -> bool:
    """A parameter might be called `draw` or `index`, so the values must fit the name too."""
    if _ROW_NUMBERS.fullmatch(name):
        return values.dtype.kind in "iu" and bool((values[1:] > values[:-1]).all())
    if name not in _CHAIN_COLUMNS + _TIME_COLUMNS:
        return False
    return values.dtype.kind != "f" or bool((values == values.round()).all())


def _is_stans(name: str) -> bool:
    return name.endswith("__") and not _PYMC_TRANSFORMED.fullmatch(name)


def _as_numbers(name: str, values: np.ndarray) -> np.ndarray | None:
    """`None` for text and dates. Numbers with a little text among them are a damaged column, and are refused."""
    if values.dtype.kind in "biufc":
        return values
    if values.dtype.kind != "O" or len(values) == 0:
        return None
    if np.ndim(values[0]):  # a vector in each cell
        if len({np.shape(cell) for cell in values}) > 1:
            raise ValueError(f"the cells of column {name!r} differ in length; make them equal, or leave it out")
        return _as_numbers(name, np.stack(list(values)))
    numbers = [_as_number(cell) for cell in values]
    if None not in numbers:
        return np.array(numbers)
    if sum(number is not None and not np.isnan(number) for number in numbers) > len(values) / 2:
        row = numbers.index(None)
        raise TypeError(
            f"column {name!r} holds numbers, but has {values[row]!r} in row {row}; repair or remove that row"
        )
    return None


def _as_number(cell: Any) -> float | None:
    if cell is None or type(cell).__name__ == "NAType":
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


def _scores_by_name(names: list[str], scores: Any) -> Any:
    """Scores whose columns have other names, such as `grad_mu`, are matched by position."""
    if isinstance(scores, dict):
        return {str(name): values for name, values in scores.items()}
    if not is_frame(scores):
        return None
    stacks = read_frame(scores).variables
    columns = {name: stack.whole() for name, stack in stacks.items() if name not in BOOKKEEPING}
    if columns.keys().isdisjoint(names) and len(columns) == len(names):
        return dict(zip(names, columns.values(), strict=True))
    return columns
