"""How a report is laid out, in a terminal or a notebook."""

import html
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

MAX_ROWS = 10  # of variables or of chains, which keeps a report on one screen
MAX_NAME = 32  # characters, which keeps its table within a terminal's width


class Page(NamedTuple):
    """Labelled facts, then a table with a row for each of some variables, then footnotes."""

    facts: Sequence[tuple[str, str]]
    names: Sequence[str]
    columns: Mapping[str, tuple[str, np.ndarray]]  # each heading's format and values
    footnotes: Sequence[str]

    def as_text(self) -> str:
        facts = [
            textwrap.fill(text, 110, initial_indent=f"{label:<12}", subsequent_indent=" " * 12)
            for label, text in self.facts
        ]
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        table = ["  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:])]) for name, *numbers in cells]
        return "\n".join([*facts, "", *table, "", *self.footnotes])

    def as_html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        facts = "".join(f"<b>{label}</b> {html.escape(text)}<br>" for label, text in self.facts)
        header, *body = self._cells()
        table = row(header, "th") + "".join(row(cells, "td") for cells in body)
        footnotes = "<br>".join(map(html.escape, self.footnotes))
        return f"<div><p>{facts}</p><table>{table}</table><p><small>{footnotes}</small></p></div>"

    def _cells(self) -> list[list[str]]:
        texts = [
            [form.format(value) if np.isfinite(value) else "-" for value in values]
            for form, values in self.columns.values()
        ]
        return [["variable", *self.columns], *map(list, zip(map(shortened, self.names), *texts, strict=True))]


def worst_rows(badness: Sequence[np.ndarray], first: Sequence[int] = ()) -> list[int]:
    """The rows that must come `first`, then those that are worst by some measure, then the next worst."""
    orders = [np.argsort(-np.nan_to_num(bad, nan=-np.inf), kind="stable")[:MAX_ROWS] for bad in badness if bad.any()]
    in_turn = np.stack(orders, axis=1).ravel().tolist() if orders else range(len(badness[0]))
    return sorted(list(dict.fromkeys([*first, *in_turn]))[:MAX_ROWS])


def shortened(name: str) -> str:
    name = " ".join(name.split())
    return name if len(name) <= MAX_NAME else f"{name[: MAX_NAME - 12]}...{name[-9:]}"


def listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
