"""Opening a pandas, Polars or Arrow frame or a structured array, and reading its cells as numbers."""

import re
from typing import Any

import numpy as np

FEW_CATEGORIES = 20  # up to this many values may be categories even if most spell numbers, as "1", "2" and "3+" do
_WITH_COMMAS = re.compile(r"\W*[\d.\s]*\d,\d[\d.,]*([eE][-+]?\d+)?\W*")


def is_frame(source: Any) -> bool:
    if isinstance(source, np.ndarray):
        return source.dtype.names is not None
    if hasattr(type(source), "collect_schema") and hasattr(type(source), "collect"):
        raise TypeError("a lazy frame holds no values yet; call .collect() on it first")
    kind = type(source)
    return hasattr(kind, "__getitem__") and (hasattr(kind, "columns") or hasattr(kind, "column_names"))


def column_labels(frame: Any) -> list[Any]:
    """The columns' labels as the frame has them, or none if it is not a frame."""
    if not is_frame(frame):
        return []
    if isinstance(frame, np.ndarray):
        return list(frame.dtype.names or ())
    is_arrow = hasattr(type(frame), "column_names")  # Arrow's `columns` are the values themselves
    return list(frame.column_names if is_arrow else frame.columns)


def column_names(frame: Any) -> list[str]:
    """A distinct string for each column. anesthetic pairs a name with a label in TeX, which is left out."""
    header = column_labels(frame)
    if header and hasattr(frame, "iloc") and frame.columns.nlevels > 1 and "labels" in frame.columns.names:
        header = frame.columns.droplevel("labels")
    names: dict[str, None] = {}
    for place, name in enumerate(header):
        names[f"{name} ({place})" if str(name) in names else str(name)] = None
    return list(names)


def open_column(frame: Any, place: int, label: Any) -> tuple[np.ndarray, bool]:
    """A column's cells, and whether the frame declares them to be categories."""
    if isinstance(frame, np.ndarray):
        return frame.reshape(-1)[label], False
    column = frame.iloc[:, place] if hasattr(frame, "iloc") else frame[label]  # pandas allows a label to be repeated
    kind: Any = getattr(column, "dtype", getattr(column, "type", None))
    # Arrow turns a missing category into one of the others on the way to NumPy, unless the column is decoded first.
    if hasattr(kind, "index_type"):
        column = column.cast(kind.value_type)
    return np.asarray(column), type(kind).__name__.startswith(("Categorical", "Enum", "Dictionary"))


def is_missing(cell: Any) -> bool:
    """pandas' marks for a missing value are told by name, so that pandas need not be imported."""
    if isinstance(cell, float | np.floating):
        return bool(np.isnan(cell))
    return cell is None or type(cell).__name__ in ("NAType", "NaTType")


def as_number(cell: Any) -> float | complex | None:
    try:
        return cell if isinstance(cell, complex) else np.nan if is_missing(cell) else float(cell)
    except (TypeError, ValueError):
        return None


def as_numbers(cells: np.ndarray, subject: str) -> np.ndarray | None:
    """The cells as numbers, or `None` for text and dates. Text that was meant to be numbers is refused."""
    if cells.dtype.kind not in "OSU":
        return None if cells.dtype.kind in "mMV" else cells
    if len(cells) and np.ndim(cells[0]):
        if len({np.shape(cell) for cell in cells}) > 1:
            raise ValueError(f"{subject} has cells that differ in length; make them equal, or leave it out")
        numbers = as_numbers(np.concatenate(list(cells)), subject)
        return None if numbers is None else numbers.reshape(len(cells), *np.shape(cells[0]))
    present = [cell for cell in cells.tolist() if not is_missing(cell)]
    text = [cell for cell in present if as_number(cell) is None]
    if not text:
        return np.array([as_number(cell) for cell in cells.tolist()])
    with_commas = [cell for cell in text if _WITH_COMMAS.fullmatch(str(cell))]
    if len(text) - len(with_commas) >= len(present) / 2:
        return None
    if with_commas:
        raise TypeError(
            f"{subject} holds numbers written with commas, such as {with_commas[0]!r}; read the file again with "
            "decimal=',' or thousands=',' (in Polars, decimal_comma=True), or make the column categorical if it is text"
        )
    if len(set(map(str, present))) > min(FEW_CATEGORIES, len(present) / 2):
        raise TypeError(f"{subject} holds numbers, but has {first_text(cells)}; repair or remove that row")
    return None


def as_labels(cells: np.ndarray) -> np.ndarray:
    """Numbers if every cell is or spells one, and otherwise text."""
    if cells.dtype.kind not in "OSU":
        return cells
    numbers = [as_number(cell) for cell in cells.tolist()]
    return cells.astype(str) if None in numbers else np.array(numbers)


def check_separator(title: str, cells: np.ndarray, width: int, name: str) -> None:
    """A file that is read with the wrong separator leaves whole lines in one column, and most often has no other."""
    line = cells[0].strip() if len(cells) and isinstance(cells[0], str) else ""
    for separator in (";", "\t", "|", *((",", r"\s+") if width == 1 else ())):
        pattern = r"\|" if separator == "|" else separator
        numeric = [as_number(part.replace(",", ".").strip('"')) is not None for part in re.split(pattern, line)]
        in_cell = len(numeric) > 1 and (all if separator == r"\s+" else any)(numeric)
        in_header = bool(re.search(pattern, title.strip()))
        # With decimal commas as well, pandas moves the start of each line to the index, so the header alone shows it.
        one_sign = (in_header and separator in ";\t") or (in_cell and separator != ",")
        if (in_cell and in_header) or (width == 1 and one_sign):
            raise ValueError(
                f"{name} was read with the wrong separator, so that {title[:60]!r} is one column, whose first cell is "
                f"{str(cells[0] if len(cells) else '')[:60]!r}; read the file again with sep={separator!r}"
            )


def first_text(cells: np.ndarray) -> str:
    """The first cell that is not a number, with its row, for a message."""
    row = next((row for row, cell in enumerate(cells) if as_number(cell) is None), 0)
    return f"{str(cells[row])[:60]!r} in row {row}"
