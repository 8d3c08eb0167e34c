"""The one rule for what each column of a table is, which every entry point follows.

A role comes from what is certain: a name that a tool reserves, or a name and values that agree. A column that is in
doubt gets a warning, and a table that was plainly misread is refused.
"""

import re
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from torchquant._support import headers
from torchquant._support.cells import as_number, as_numbers, column_labels, column_names, first_text, open_column
from torchquant._support.headers import key
from torchquant._support.notices import InputWarning, warn
from torchquant._support.weight_signs import Evidence, are_whole, evidence_of_weights

_MIN_COUNTED = 20  # rows, so that a variable does not step evenly by chance
_EVEN_SHARE = 0.9  # of a counter's steps are equal. The others are where a run restarts
_WEIGHTS_CURE = "leave it out, with the sampler's columns beside it, and pass it as the weights of the others"


class Role(Enum):
    """Each value is how a message describes the role."""

    VARIABLE = "holds a variable"
    TEXT = "does not hold numbers"
    WEIGHTS = "holds weights"
    COUNTER = "seems to count the rows"
    DOUBTFUL = "is named like an index or a sampler's bookkeeping"
    INDEX = "is a saved index"
    CHAIN = "labels the chains"
    STEP = "counts the steps of a chain"
    STATISTIC = "is a sampler's statistic"


NEVER_COMPARED = (Role.INDEX, Role.CHAIN, Role.STEP, Role.STATISTIC)


@dataclass
class Column:
    name: str
    cells: np.ndarray
    numbers: np.ndarray | None  # or `None` for text and dates
    role: Role = Role.VARIABLE
    categorical: bool = False  # by the frame's own dtype

    def __str__(self) -> str:
        return f"column {self.name!r} ({', '.join(f'{cell!s:.20}' for cell in self.cells[:3])}, ...)"


def read_columns(frame: Any, name: str) -> list[Column]:
    """Open a frame, refuse it if it was misread, and give each column its role. Messages call the frame `name`."""
    names = column_names(frame)
    opened = [open_column(frame, place, label) for place, label in enumerate(column_labels(frame))]
    reserved = reserved_roles(frame)
    columns = []
    for place, (title, (cells, categorical)) in enumerate(zip(names, opened, strict=True)):
        _check_separator(title, cells, len(names), name)
        is_text = categorical and cells.dtype.kind in "OSU"
        numbers = None if is_text else as_numbers(cells, f"in {name}, column {title!r}")
        role = reserved.get(place, Role.TEXT if numbers is None else Role.VARIABLE)
        columns.append(Column(title, cells, numbers, role, categorical))
    _check_header(columns, name)

    numeric = {one.name: one.numbers for one in columns if one.role is Role.VARIABLE and one.numbers is not None}
    variables = {title: numbers for title, numbers in numeric.items() if not _counts_rows(numbers)}
    for column in columns:
        if column.name in variables and evidence_of_weights(column.name, variables, True) is not Evidence.NONE:
            column.role = Role.WEIGHTS
        elif variables and column.name in numeric and column.name not in variables and not column.categorical:
            column.role = Role.COUNTER
    return columns


def reserved_roles(frame: Any) -> dict[int, Role]:
    """The roles that begin with a column's name, by place. Other columns are not opened, so this is quick."""
    names, labels = column_names(frame), column_labels(frame)
    keys, lowered = list(map(key, names)), [name.strip().lower() for name in names]
    paired = bool({*keys} & {*headers.CHAINS} and {*keys} & {*headers.STEPS})
    from_stan = bool({*lowered} & headers.BOOKKEEPING)
    other_groups = headers.outside_the_posterior(names)
    roles = {}
    for place, (name, label) in enumerate(zip(lowered, labels, strict=True)):
        if name in headers.BOOKKEEPING or names[place] in other_groups:
            roles[place] = Role.STATISTIC
        if headers.SAVED_INDEX.fullmatch(name) or headers.PERHAPS_INDEX.fullmatch(name):
            roles[place] = _index_role(name, _as_labels(open_column(frame, place, label)[0]))
        elif keys[place] in headers.CHAINS + headers.STEPS:
            values = _as_labels(open_column(frame, place, label)[0])
            role = _chain_role(keys[place], values, paired or place in roles)
            roles[place] = roles.get(place, role) if role is Role.VARIABLE else role
        elif name.endswith("__") and not headers.PYMC_TRANSFORMED.fullmatch(name):
            cells = open_column(frame, place, label)[0]
            roles[place] = Role.STATISTIC if from_stan or (cells == cells[:1]).all() else Role.DOUBTFUL
    return {place: role for place, role in roles.items() if role is not Role.VARIABLE}


def chain_and_step(frame: Any) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Which chain each of a frame's rows is from, and its step in that chain, as far as its columns or index say."""
    levels = frame.index.names if hasattr(frame, "iloc") and frame.ndim == 2 else ()
    found = {key(level): frame.index.get_level_values(place).to_numpy() for place, level in enumerate(levels) if level}
    labels = column_labels(frame)
    for place, role in reversed(reserved_roles(frame).items()):
        if role in (Role.CHAIN, Role.STEP):
            found[key(column_names(frame)[place])] = _as_labels(open_column(frame, place, labels[place])[0])
    chain = next((found[name] for name in headers.CHAINS if name in found), None)
    step = next((found[name] for name in headers.STEPS if name in found and found[name].dtype.kind in "iuf"), None)
    return chain, step


def compared_labels(frame: Any) -> list[Any]:
    reserved = reserved_roles(frame)
    return [label for place, label in enumerate(column_labels(frame)) if reserved.get(place) not in NEVER_COMPARED]


def compared_columns(columns: list[Column], name: str, weights_cure: str = _WEIGHTS_CURE) -> list[Column]:
    """The columns that are data, with a warning of each that may not be."""
    cures = {
        Role.WEIGHTS: weights_cure,
        Role.COUNTER: "if it is not one, leave it out; if it is, pass the numbers as an array",
        Role.DOUBTFUL: "if it is not one, leave it out; if it is, rename it",
    }
    for column in columns:
        if column.role in cures and (column.cells != column.cells[:1]).any():
            cure = cures[column.role]
            warn(InputWarning, f"in {name}, {column} {column.role.value}, but was compared as a variable; {cure}")
    return [column for column in columns if column.role not in NEVER_COMPARED]


def numbers_of(column: Column, name: str) -> np.ndarray:
    """For a job that can neither carry text along nor encode it."""
    if column.cells.dtype.kind in "mM":
        raise TypeError(
            f"{name} has dates or times in column {column.name!r}; convert them to numbers, or leave it out"
        )
    if column.numbers is None:
        raise TypeError(
            f"{name} has {first_text(column.cells)}, column {column.name!r}, which is not a number; repair it, leave "
            "the column out, or encode it as numbers (one-hot for categories, as pandas.get_dummies does)"
        )
    return column.numbers


def _as_labels(cells: np.ndarray) -> np.ndarray:
    """Numbers if every cell is or spells one, and otherwise text."""
    if cells.dtype.kind not in "OSU":
        return cells
    numbers = [as_number(cell) for cell in cells.tolist()]
    return cells.astype(str) if None in numbers else np.array(numbers)


def _index_role(name: str, values: np.ndarray) -> Role:
    if values.dtype.kind == "f" and not are_whole(values):
        if name == "index":
            return Role.VARIABLE
        return Role.INDEX if np.isnan(values).all() else Role.DOUBTFUL  # a separator that ends each line adds NaN
    if headers.SAVED_INDEX.fullmatch(name) or len(np.unique(values)) == len(values) or _steps_evenly(values):
        return Role.INDEX
    return Role.DOUBTFUL if are_whole(values) else Role.VARIABLE


def _chain_role(name: str, values: np.ndarray, confirmed: bool) -> Role:
    """A parameter might be called `draw` or `walker`, so the values must fit the name too."""
    role = Role.CHAIN if name in headers.CHAINS else Role.STEP
    if values.ndim > 1 or not (are_whole(values) or (role is Role.CHAIN and values.dtype.kind == "U")):
        return Role.VARIABLE
    equally_often = len(set(np.unique(values, return_counts=True)[1])) <= 1
    in_order = bool((values[1:] >= values[:-1]).all()) or _steps_evenly(values)
    if confirmed or name == "chain" or equally_often or in_order:
        return role
    return Role.DOUBTFUL if are_whole(values) else Role.VARIABLE


def _counts_rows(values: np.ndarray) -> bool:
    """Whether these are evenly spaced whole numbers, in order or shuffled."""
    if values.ndim > 1 or len(values) < _MIN_COUNTED or not are_whole(values[:_MIN_COUNTED]):
        return False
    return are_whole(values) and (_steps_evenly(values) or _steps_evenly(np.sort(values)))


def _steps_evenly(values: np.ndarray) -> bool:
    if len(values) < 2 or not are_whole(values):
        return False
    steps = np.diff(values.astype(float))
    return bool(np.median(steps) != 0 and (steps == np.median(steps)).mean() >= _EVEN_SHARE)


def _check_separator(title: str, cells: np.ndarray, width: int, name: str) -> None:
    """A file that is read with the wrong separator leaves whole lines in one column."""
    line = cells[0].strip() if len(cells) and isinstance(cells[0], str) else ""
    for separator in (";", "\t", "|", ",", r"\s+"):
        pattern = r"\|" if separator == "|" else separator
        numeric = [as_number(part.replace(",", ".").strip('"')) is not None for part in re.split(pattern, line)]
        in_cell = len(numeric) > 1 and (all if separator == r"\s+" else any)(numeric)
        in_header = bool(re.search(pattern, title.strip()))
        # With decimal commas as well, pandas moves the start of each line to the index, so the header alone shows it.
        if (in_cell and in_header) or (width == 1 and separator in ";\t" and (in_cell or in_header)):
            raise ValueError(
                f"{name} was read with the wrong separator, so that {title[:60]!r} is one column, whose first cell is "
                f"{str(cells[0] if len(cells) else '')[:60]!r}; read the file again with sep={separator!r}"
            )


def _check_header(columns: list[Column], name: str) -> None:
    last = columns[-1].numbers if len(columns) > 1 else None
    if last is not None and set(columns[0].name.strip()) == {"#"} and np.isnan(last).all():
        raise ValueError(
            "the '#' that begins the header was read as a name, so each column has the name of the one before it; "
            f"for a pandas frame, pass {name}.iloc[:, :-1].set_axis({name}.columns[1:], axis=1)"
        )
