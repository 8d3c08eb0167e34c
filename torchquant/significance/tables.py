"""Two frames as numbers in the same columns, with an indicator (a column of 0 and 1) for each category in either.

The encoding treats both frames alike, so rows that were exchangeable remain so and a test keeps its level.
"""

from typing import Any

import numpy as np
from numpy import ndarray

from torchquant._support.cells import FEW_CATEGORIES, is_frame, is_missing
from torchquant._support.checks import check_memory
from torchquant._support.labels import labels_of, with_same_columns
from torchquant._support.notices import InputWarning, warn
from torchquant._support.printing import listed
from torchquant._support.roles import Column, numbers_of
from torchquant.significance.samples import Sample, read_sample, tested_columns

Columns = dict[str, ndarray]

# Each category costs a column. Text with more values than this is usually a name or an identifier.
_MOST_CATEGORIES = 1000
_ONE_HOT_CURE = (
    "if they are one-hot, pass the categorical columns as they were before encoding, or encode both frames together; "
    "otherwise give both the same columns"
)


def read_pair(x: Any, y: Any) -> tuple[Sample, Sample]:
    """Read two samples, with the columns of y in the order of those of x."""
    if not (is_frame(x) and is_frame(y) and len(x) and len(y)):
        return read_sample(x, "x"), read_sample(with_same_columns(y, labels_of(x), "x and y", strict=True), "y")
    ours, theirs = tested_columns(x, "x"), tested_columns(y, "y")
    declared = {one.name for one in ours if one.categorical} & {one.name for one in theirs if one.categorical}
    return _encoded(*_matched(_values(ours, "x", declared), _values(theirs, "y", declared)))


def _values(columns: list[Column], name: str, declared: set[str]) -> Columns:
    """Only categories have the dtype `object`. They hold text or, where missing, `None`."""
    if not columns:
        raise ValueError(f"{name} has no columns to compare; pass at least one variable")
    values = {}
    for column in columns:
        if column.name in declared or (column.numbers is None and column.cells.dtype.kind in "OSU"):
            values[column.name] = np.array([_category(cell) for cell in column.cells], dtype=object)
        else:
            values[column.name] = numbers_of(column, name)
            for row in np.argwhere(~np.isfinite(values[column.name]))[:1, 0]:
                raise ValueError(
                    f"{name} has {column.cells[row]} in row {row}, column {column.name!r}; repair or remove such rows"
                )
    return values


def _category(cell: Any) -> str | None:
    if is_missing(cell):
        return None
    # A missing value turns one frame's integers into floats, which must still match the other frame's.
    return str(int(cell) if isinstance(cell, float | np.floating) and cell.is_integer() else cell)


def _matched(ours: Columns, theirs: Columns) -> tuple[Columns, Columns]:
    """Both frames with the same names. A category that one-hot columns show to be absent gets a column of zeros."""
    ours, theirs = _with_absent_categories(ours, theirs), _with_absent_categories(theirs, ours)
    odd = {label: column for label, column in (ours | theirs).items() if label not in ours or label not in theirs}
    if not odd:
        return ours, theirs
    names = listed([repr(label) for label in odd])
    moved = any(their != our and their in ours for our, their in zip(ours, theirs, strict=False))
    if moved or len(ours) != len(theirs):
        raise ValueError(f"x and y share only some column names, and only one has each of {names}; {_ONE_HOT_CURE}")
    if any(map(_is_indicator, odd.values())):
        warn(
            InputWarning, f"only one of x and y has each of {names}, so they were matched by position; {_ONE_HOT_CURE}"
        )
    return ours, dict(zip(ours, theirs.values(), strict=True))


def _with_absent_categories(ours: Columns, theirs: Columns) -> Columns:
    """Add zeros for their indicators that we lack, where ours with the same prefix already account for every row."""
    zeros = np.zeros(len(next(iter(ours.values()))), bool)
    lacking = [label for label in theirs if label not in ours and _is_indicator(theirs[label])]
    prefixes = {str(label)[: end + 1] for label in lacking for end, mark in enumerate(str(label)) if not mark.isalnum()}
    # Indicators with no prefix might be the same ones under other names, unless some name is in both frames.
    if lacking and any(label in theirs and _is_indicator(column) for label, column in ours.items()):
        prefixes.add("")
    whole = tuple(prefix for prefix in prefixes if _is_one_hot(ours, prefix) and _is_one_hot(theirs, prefix))
    return ours | {label: zeros for label in lacking if str(label).startswith(whole)}


def _is_one_hot(columns: Columns, prefix: str) -> bool:
    group = [column for label, column in columns.items() if str(label).startswith(prefix) and _is_indicator(column)]
    return bool(group) and bool((np.sum(group, axis=0) == 1).all())


def _is_indicator(column: ndarray) -> bool:
    return column.dtype.kind in "biuf" and bool(((column == 0) | (column == 1)).all())


def _encoded(ours: Columns, theirs: Columns) -> tuple[Sample, Sample]:
    names, parts = [], []
    for label, column in ours.items():
        if (column.dtype.kind == "O") != (theirs[label].dtype.kind == "O"):
            raise TypeError(
                f"column {label!r} holds text in one of x and y, and numbers in the other; "
                'repair the text, or make both categorical, as with .astype("category")'
            )
        both = np.concatenate([column, theirs[label]])
        parts.append(_indicators(both, label) if both.dtype.kind == "O" else both.reshape(len(both), -1))
        names += [label] * parts[-1].shape[1]
    x, y = np.split(np.hstack(parts), [len(column)])
    return read_sample(x, "x")._replace(columns=names), read_sample(y, "y")._replace(columns=names)


def _indicators(column: ndarray, label: Any) -> ndarray:
    """An indicator for each category in sorted order, and then one for missing values if there are any."""
    categories = sorted(set(column), key=lambda category: (category is None, category))
    if len(categories) > min(_MOST_CATEGORIES, max(FEW_CATEGORIES, len(column) / 2)):
        raise ValueError(
            f"column {label!r} has {len(categories):,} different values in the {len(column):,} rows of x and y, such "
            f"as {categories[0]!r:.60}, which is too many to encode as categories; leave it out if it names the "
            "rows, convert it if it holds numbers, or merge its rare values"
        )
    check_memory(8 * len(column) * len(categories), f"encoding column {label!r}", "merge its rare values")
    codes = {category: code for code, category in enumerate(categories)}
    return np.array([codes[cell] for cell in column])[:, None] == np.arange(len(categories))
