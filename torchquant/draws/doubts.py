"""Warnings about a container of a sampler's draws, and the columns that such draws cannot be compared by."""

from dataclasses import replace

from torchquant._support.cells import first_text
from torchquant._support.notices import InputWarning, warn
from torchquant._support.roles import Role, compared_columns
from torchquant.draws.contents import Contents, listed


def without_counters(contents: Contents, wanted: list[str]) -> Contents:
    """No parameter of a chain steps evenly, so a column that does is carried along unless it is `wanted`."""
    counters = [column for column in contents.columns if column.role is Role.COUNTER and column.name not in wanted]
    for column in counters:
        warn(
            InputWarning,
            f"{column} {column.role.value}, so it was carried along but not compared. If it is a variable, "
            "name it in focus= with the others; if not, call it 'draw' or leave it out",
        )
    return replace(contents, carried=contents.carried | {column.name: "bookkeeping" for column in counters})


def warn_of_doubts(contents: Contents, wanted: list[str]) -> None:
    """Name the columns that are compared but may not be variables, and any doubt about the chains."""
    for doubt in contents.doubts:
        warn(InputWarning, doubt)
    unsettled = [column for column in contents.columns if column.name not in (*contents.carried, *wanted)]
    compared_columns(unsettled, "source")


def warn_of_text(contents: Contents) -> None:
    """Text that differs between draws may be a variable, which a summary would not be chosen to represent."""
    text = [column for column in contents.columns if column.role is Role.TEXT and len(set(map(str, column.cells))) > 1]
    if text and contents.compared:
        warn(
            InputWarning,
            f"text was carried along but not compared, in {listed([repr(column.name) for column in text])}, such as "
            f"{first_text(text[0].cells)}. If it is a variable, convert it to numbers (one-hot for categories); "
            "if not, leave it out or name the variables in focus=",
        )
