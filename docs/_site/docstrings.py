"""Adapt docstrings that are written for `help()` to the site."""

import re
from typing import Any

import griffe

# From a prompt to the next blank line, as doctest reads it.
EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)
DOCTEST_FLAG = re.compile(r" *# doctest:.*")
CODE = re.compile(r"(```.*?```|`[^`]*`)", re.DOTALL)
# As in k_μ and Σ_{i<j}: one letter or sign, and then one letter or a group.
SUBSCRIPT = re.compile(r"(?<!\w)(\w)_(?:\{([^}]*)\}|([^\W_])(?!\w))")
SUPERSCRIPT = re.compile(r"\^(−?\w+(?:\.\d+)?)")


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = typeset(EXAMPLE.sub(fence, obj.docstring.value))


def fence(example: re.Match[str]) -> str:
    """Markdown would take a bare `>>>` for a quotation."""
    return f"```pycon\n{DOCTEST_FLAG.sub('', example[0])}\n```"


def typeset(text: str) -> str:
    """Lower subscripts and raise superscripts, outside code."""
    pieces = CODE.split(text)
    for index in range(0, len(pieces), 2):
        lowered = SUBSCRIPT.sub(r"\1<sub>\2\3</sub>", pieces[index])
        pieces[index] = SUPERSCRIPT.sub(r"<sup>\1</sup>", lowered)
    return "".join(pieces)
