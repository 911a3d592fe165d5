"""A MkDocs hook that turns the manual's LaTeX into MathML, which browsers draw by themselves."""

import html
import re

from latex2mathml.converter import convert

# What pymdownx.arithmatex leaves: \(inline\) in a span, and \[displayed\] in a div.
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _drawn(formula: re.Match[str]) -> str:
    latex = html.unescape(formula[2])
    if formula[1] == "span":
        return convert(latex)
    displayed = convert(latex, display="block")
    return f'<div style="overflow: auto hidden; padding: 0.5em">{displayed}</div>'


def on_page_content(content: str, **_: object) -> str:
    return FORMULA.sub(_drawn, content)
