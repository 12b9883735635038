"""Turns the pages' LaTeX into MathML, which browsers draw with no script or download."""

import html
import re

from latex2mathml.converter import convert
from mkdocs.exceptions import PluginError
from mkdocs.structure.pages import Page

# What the extension `arithmatex` makes of $...$ and $$...$$.
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.S)
# The converter passes a command that it does not know through as text.
_UNKNOWN_COMMAND = re.compile(r"\\[A-Za-z]+")


def on_page_content(content: str, page: Page, **_: object) -> str:
    def as_mathml(match: re.Match[str]) -> str:
        tag = match[1]
        latex = html.unescape(match[2])
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if unknown := _UNKNOWN_COMMAND.search(mathml):
            raise PluginError(f"{page.file.src_uri}: cannot draw {unknown[0]} in {latex}")
        return f'<{tag} class="equation">{mathml}</{tag}>'

    return _EQUATION.sub(as_mathml, content)
