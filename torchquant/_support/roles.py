"""The one rule for what each column of a table is, which every entry point follows.

A role comes from what is certain: a name that a tool reserves, or a name and values that agree. A column that is in
doubt gets a warning, and a table that was plainly misread is refused.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass
from enum import Enum
from typing import Any

import numpy as np

from torchquant._support import headers
from torchquant._support import weight_signs as signs
from torchquant._support.cells import (
    as_labels,
    as_numbers,
    check_separator,
    column_labels,
    column_names,
    first_text,
    open_column,
)
from torchquant._support.headers import key
from torchquant._support.notices import InputWarning, warn

UNREAD = np.empty((0, 0))  # stands for the cells of a column whose values can have no say in its role
_MIN_COUNTED = 20  # rows, so that a variable does not step evenly by chance
_EVEN_SHARE = 0.9  # of a counter's steps are equal. The others are where a run restarts


class Role(Enum):
    """Each value is how a message describes the role."""

    VARIABLE = "holds a variable"
    TEXT = "does not hold numbers"
    COUNTER = "seems to count the rows"
    WEIGHTS = "seems to hold weights"
    LIKE_WEIGHTS = "may hold weights, by its name and its values"
    PERHAPS_WEIGHTS = "may hold weights"  # by its name alone, or by its values alone
    FIT = "is named like a sampler's measure of fit"
    LIKE_INDEX = "is named like a saved index"
    INDEX = "seems to be a saved index"
    CHAIN = "is named like the labels of chains"
    STEP = "is named like the steps of a chain"
    STATISTIC = "is named like a sampler's statistic"


NEVER_COMPARED = (Role.INDEX, Role.CHAIN, Role.STEP, Role.STATISTIC)
WEIGHT_ROLES = (Role.WEIGHTS, Role.LIKE_WEIGHTS, Role.PERHAPS_WEIGHTS)
_CURES = {
    Role.TEXT: "if it is a variable, convert it to numbers (one-hot for categories); if not, leave it out",
    Role.COUNTER: "if it is a variable, pass the table as an array or name it in thin's focus=; if not, leave it out",
}


@dataclass(eq=False)
class Column:
    name: str
    cells: np.ndarray
    numbers: np.ndarray | None  # or `None` for text and dates
    categorical: bool = False  # by the frame's own dtype
    role: Role = Role.VARIABLE
    sure: bool = True  # whether the column may be set aside without a warning

    @property
    def constant(self) -> bool:
        cells = self.cells.astype(str) if self.cells.dtype.kind == "O" else self.cells
        return len(cells) != 1 and bool((cells == cells[:1]).all())

    @property
    def scalars(self) -> np.ndarray | None:
        """The numbers, if each cell holds one that is real."""
        return self.numbers if self.numbers is not None and signs.is_real_column(self.numbers) else None

    def __str__(self) -> str:
        return f"column {self.name!r} ({', '.join(f'{cell!s:.20}' for cell in self.cells[:3])}, ...)"


def read_columns(frame: Any, name: str) -> list[Column]:
    """Open a frame, refuse it if it was misread, and give each column its role. Messages call the frame `name`."""
    columns = _opened(frame, lambda _: True)
    for column in columns:
        check_separator(column.name, column.cells, len(columns), name)
        if not (column.categorical and column.cells.dtype.kind in "OSU"):
            column.numbers = as_numbers(column.cells, f"in {name}, column {column.name!r}")
    last = columns[-1].numbers if len(columns) > 1 else None
    if last is not None and set(columns[0].name.strip()) == {"#"} and np.isnan(last).all():
        raise ValueError(
            "the '#' that begins the header was read as a name, so each column has the name of the one before it; "
            f"for a pandas frame, pass {name}.iloc[:, :-1].set_axis({name}.columns[1:], axis=1)"
        )
    return with_roles(columns, in_file=True)


def skimmed_columns(frame: Any) -> list[Column]:
    """A frame's columns with only the roles that begin with a reserved name. Few are opened, so this is quick."""
    return _with_reserved_roles(_opened(frame, headers.is_telling))


def with_roles(columns: list[Column], in_file: bool) -> list[Column]:
    """The columns' order and names say more if they are `in_file`, as a frame's are and a model's sites are not."""
    variables = {}
    for column in _with_reserved_roles(columns):
        if column.role is Role.VARIABLE and column.numbers is None:
            column.role, column.sure = Role.TEXT, False
        elif column.role is Role.VARIABLE and column.numbers is not None:
            variables[column] = column.numbers
    counters = [column for column, values in variables.items() if not column.categorical and _counts_rows(values)]
    for column in counters if len(counters) < len(variables) else ():
        column.role, column.sure = Role.COUNTER, False
    others = {column.name: values for column, values in variables.items() if column.role is Role.VARIABLE}
    from_stan = any(column.name == "lp__" for column in columns)  # Stan's draws have no weights
    for column in variables:
        if column.name in others and len(others) > 1 and column.scalars is not None:
            column.role, column.sure = _weights_role(column.name, others, in_file, from_stan)
    return columns


def warn_of_roles(columns: list[Column], name: str, set_aside: Container[str], weights_cure: str) -> None:
    """Show each column that is compared but may be no variable, and each that is set aside but may be one."""
    for column in columns:
        aside = column.name in set_aside
        if (column.sure if aside else column.role in (Role.VARIABLE, Role.FIT)) or column.constant:
            continue
        otherwise = weights_cure if column.role in WEIGHT_ROLES else "leave it out"
        cure = _CURES.get(column.role, f"if it is a variable, rename it; if not, {otherwise}")
        fate = "so it was not compared" if aside else "but was compared as a variable"
        warn(InputWarning, f"in {name}, {column} {column.role.value}, {fate}; {cure}")


def compared_columns(
    columns: list[Column], name: str, weights_cure: str = "leave it out, and pass it as the weights of the others"
) -> list[Column]:
    """The columns that are data, for a job that takes no weights from a table and carries no text along."""
    set_aside = {column.name for column in columns if column.role in NEVER_COMPARED}
    doubted = [column for column in columns if column.role not in (Role.TEXT, Role.PERHAPS_WEIGHTS)]
    warn_of_roles(doubted, name, set_aside, weights_cure)
    return [column for column in columns if column.name not in set_aside]


def chain_and_step(columns: list[Column], index: Any = None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Which chain each row is from, and its step in that chain, as far as the columns or a pandas index say."""
    levels = getattr(index, "names", ())
    found = {key(level): index.get_level_values(place).to_numpy() for place, level in enumerate(levels) if level}
    found |= {key(one.name): as_labels(one.cells) for one in reversed(columns) if one.role in (Role.CHAIN, Role.STEP)}
    chain = next((found[name] for name in headers.CHAINS if name in found), None)
    step = next((found[name] for name in headers.STEPS if name in found and found[name].dtype.kind in "iuf"), None)
    return chain, step


def compared_labels(frame: Any) -> list[Any]:
    pairs = zip(column_labels(frame), skimmed_columns(frame), strict=True)
    return [label for label, column in pairs if column.role not in NEVER_COMPARED]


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


def _opened(frame: Any, is_wanted: Callable[[str], bool]) -> list[Column]:
    columns = []
    for place, (title, label) in enumerate(zip(column_names(frame), column_labels(frame), strict=True)):
        cells, categorical = open_column(frame, place, label) if is_wanted(title) else (UNREAD, False)
        columns.append(Column(title, cells, None, categorical))
    return columns


def _with_reserved_roles(columns: list[Column]) -> list[Column]:
    """A parameter might be called `draw` or `index`, so the values must fit such a name too."""
    keys = {key(column.name) for column in columns}
    paired = bool(keys & {*headers.CHAINS} and keys & {*headers.STEPS})
    from_sampler = any(headers.BOOKKEEPING.fullmatch(column.name.strip()) for column in columns)
    other_groups = headers.outside_the_posterior([column.name for column in columns])
    for column in columns:
        name = column.name.strip().lower()
        if reserved := bool(headers.BOOKKEEPING.fullmatch(name)) or column.name in other_groups:
            column.role = Role.STATISTIC
        if column.cells.ndim != 1 or not headers.is_telling(name):
            continue
        values = as_labels(column.cells)
        is_chain = key(name) in headers.CHAINS
        if headers.SAVED_INDEX.fullmatch(name) or headers.PERHAPS_INDEX.fullmatch(name):
            column.role, column.sure = _index_role(name, values)
        elif (signs.are_whole(values) and key(name) in headers.STEPS + headers.CHAINS) or (
            is_chain and values.dtype.kind == "U"
        ):
            column.role = Role.CHAIN if is_chain else Role.STEP
            column.sure = reserved or paired or _label_rows(values, is_chain)
        elif name.endswith("__") and not headers.PYMC_TRANSFORMED.fullmatch(name):
            column.role, column.sure = Role.STATISTIC, reserved or from_sampler
    return columns


def _index_role(name: str, values: np.ndarray) -> tuple[Role, bool]:
    if values.dtype.kind == "f" and not signs.are_whole(values):
        if np.isnan(values).all():  # as when a separator ends each line
            return Role.INDEX, True
        return Role.VARIABLE if name == "index" else Role.LIKE_INDEX, True
    rises = len(values) > 1 and bool((values[1:] > values[:-1]).all())
    sure = bool(headers.SAVED_INDEX.fullmatch(name)) or rises or _counts_rows(values)
    if sure or len(np.unique(values)) == len(values):
        return Role.INDEX, sure
    return Role.LIKE_INDEX if signs.are_whole(values) else Role.VARIABLE, True


def _label_rows(values: np.ndarray, is_chain: bool) -> bool:
    """Whether each value's rows lie together, or the values are equally common. Chains may differ in length."""
    counts = np.unique(values, return_counts=True)[1]
    if (values[1:] != values[:-1]).sum() < max(1, len(counts)) or _steps_evenly(values):
        return True
    return bool(counts.max() <= (2 if is_chain else 1) * counts.min())


def _counts_rows(values: np.ndarray) -> bool:
    """Whether these are evenly spaced whole numbers, in order or shuffled."""
    if values.ndim > 1 or len(values) < _MIN_COUNTED or not signs.are_whole(values[:_MIN_COUNTED]):
        return False
    return _steps_evenly(values) or _steps_evenly(np.sort(values))


def _steps_evenly(values: np.ndarray) -> bool:
    if not signs.are_whole(values):
        return False
    steps = np.diff(values.astype(float))
    return bool(np.median(steps) != 0 and (steps == np.median(steps)).mean() >= _EVEN_SHARE)


@np.errstate(all="ignore")
def _weights_role(name: str, variables: dict[str, np.ndarray], in_file: bool, from_stan: bool) -> tuple[Role, bool]:
    if (certain := signs.hold_weights(name, variables, in_file)) is not None:
        return Role.WEIGHTS, certain
    if name == ".log_weight":  # R's posterior
        return Role.LIKE_WEIGHTS, True
    if headers.names_weights(name) and not from_stan:
        values = signs.unlogged(name, variables[name])
        if signs.look_like_weights(values):
            return Role.LIKE_WEIGHTS, True
        if not (values < 0).any() and (in_file or signs.vary_widely(values)):  # A model's site is often `weight`.
            return Role.PERHAPS_WEIGHTS, True
    elif headers.PERHAPS_WEIGHTS.fullmatch(key(name)) and not from_stan and signs.look_like_weights(variables[name]):
        return Role.PERHAPS_WEIGHTS, True
    return Role.PERHAPS_WEIGHTS if signs.lead_a_bare_file(name, variables) else Role.VARIABLE, True
