"""Turn the pages' LaTeX into MathML, which browsers draw with no script."""

import html
import re
from typing import Any

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

# What pymdownx.arithmatex leaves: a span for $...$, and a div for $$...$$.
FORMULA = re.compile(r'<(?P<tag>span|div) class="arithmatex">\\[(\[](?P<latex>.*?)\\[)\]]</(?P=tag)>', re.DOTALL)
UNKNOWN_COMMAND = re.compile(r"\\[A-Za-z]+")


def on_page_content(content: str, page: Page, **_: Any) -> str:
    def to_mathml(formula: re.Match[str]) -> str:
        display = "block" if formula["tag"] == "div" else "inline"
        mathml = convert(html.unescape(formula["latex"]), display=display)
        if unknown := UNKNOWN_COMMAND.search(mathml):
            raise PluginError(f"{page.file.src_uri}: cannot render {unknown[0]} in {formula['latex']}")
        return mathml

    return FORMULA.sub(to_mathml, content)
