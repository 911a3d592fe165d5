"""Summaries that read well in a terminal and in a notebook."""

import math
import re
import textwrap
from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

_WIDTH = 100
_SYMBOLS = ("leq", "geq", "neq", "pm", "times", "approx", "infty")
_GREEK = (
    *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa"),
    *("lambda", "mu", "nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi"),
    "omega",
)
_LATEX = {
    **{mark: f"\\{mark}" for mark in "{}$&#_%"},
    # After a line break these would be read as its arguments, and two hyphens as a dash.
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    "-": "-{}",
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
    "²": r"$^2$",
    "−": "$-$",
    **{mark: rf"$\{name}$" for mark, name in zip("≤≥≠±×≈∞", _SYMBOLS, strict=True)},
    **{mark: rf"$\{name}$" for mark, name in zip("αβγδεζηθικλμνξπρστυφχψω", _GREEK, strict=True)},
}
_NUMBERS = re.compile(r"([-+\d.e()\[\], ]|inf)+")


def _latex(text: str) -> str:
    escaped = "".join(_LATEX.get(mark, mark) for mark in " ".join(text.split()))
    return re.sub(r"-\{\}(?!-)", "-", escaped)


class Table(NamedTuple):
    """Cells of text. The first `labels` columns are aligned left, and the rest right.

    The last `footer` rows are ruled off.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    labels: int = 1
    footer: int = 0

    def text(self) -> str:
        lines = [
            [" ".join(cell.splitlines()) for cell in line] for line in (self.header, *self.rows)
        ]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        aligned = [
            "  ".join(
                cell.ljust(width) if j < self.labels else cell.rjust(width)
                for j, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        ]
        rule = "-" * (sum(widths) + 2 * len(widths) - 2)
        return "\n".join([self.title] * bool(self.title) + self._ruled(aligned, rule))

    def _ruled(self, lines: list[str], rule: str) -> list[str]:
        end = len(lines) - self.footer
        return [lines[0], rule, *lines[1:end], *[rule] * bool(self.footer), *lines[end:]]

    def latex(self) -> str:
        def cell(text: str, column: int) -> str:
            if column < self.labels or not _NUMBERS.fullmatch(text):
                return _latex(text)
            signed = re.sub(r"(?<!e)-(?=\d)", "$-$", _latex(text))
            return re.sub(r"([-+]?)inf", r"$\1\\infty$", signed)

        lines = [
            " & ".join(cell(text, j) for j, text in enumerate(line)) + r" \\"
            for line in (self.header, *self.rows)
        ]
        sides = "".join("l" if j < self.labels else "r" for j in range(len(self.header)))
        title = [rf"\multicolumn{{{len(sides)}}}{{l}}{{{_latex(self.title)}}} \\"] * bool(
            self.title
        )
        body = [*title, r"\hline", *self._ruled(lines, r"\hline"), r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{sides}}}", *body, r"\end{tabular}"])

    def html(self) -> str:
        def line(cells: Sequence[str], tag: str) -> str:
            sides = ("left" if j < self.labels else "right" for j in range(len(cells)))
            style = "white-space:nowrap;padding:0.15em 0.6em;text-align"
            return (
                "<tr>"
                + "".join(
                    f'<{tag} style="{style}:{side}">{escape(cell)}</{tag}>'
                    for cell, side in zip(cells, sides, strict=True)
                )
                + "</tr>"
            )

        caption = (
            f'<caption style="text-align:left;caption-side:top">{escape(self.title)}</caption>'
            * bool(self.title)
        )
        rows, end = [line(row, "td") for row in self.rows], len(self.rows) - self.footer
        head, body = f"<thead>{line(self.header, 'th')}</thead>", "".join(rows[:end])
        foot = f'<tfoot style="border-top:1px solid">{"".join(rows[end:])}</tfoot>'
        return f"<table>{caption}{head}<tbody>{body}</tbody>{foot * bool(self.footer)}</table>"


class Summary(str):
    """Text that prints without quotes, and that a notebook shows as tables."""

    _html: str
    _parts: tuple[str, Sequence[str], Sequence[Table], Sequence[str]]

    def to_html(self) -> str:
        """The same as an HTML fragment."""
        return self._html

    def to_latex(self) -> str:
        """The tables as LaTeX `tabular` environments, and the notes as paragraphs after them."""
        _, _, tables, notes = self._parts
        return "\n\n".join([*(table.latex() for table in tables), *map(_latex, notes)]) + "\n"

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarise(
    title: str, facts: Sequence[str], tables: Sequence[Table], notes: Sequence[str] = ()
) -> Summary:
    """A title, lines of facts, tables and closing notes."""
    wrapped = [
        "\n".join(textwrap.fill(line, _WIDTH) for line in lines)
        for lines in ([title, *facts], notes)
    ]
    summary = Summary(
        "\n\n".join(part for part in (wrapped[0], *(t.text() for t in tables), wrapped[1]) if part)
    )
    head = "<br>".join([f"<strong>{escape(title)}</strong>", *map(escape, facts)])
    foot = "".join(f"<p>{escape(note)}</p>" for note in notes)
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    body = f"<p>{head}</p>{''.join(table.html() for table in tables)}{foot}"
    summary._html = f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
    summary._parts = title, list(facts), list(tables), list(notes)
    return summary


def number(value: Any, digits: int = 6) -> str:
    """A number to about `digits` significant digits, with no exponent up to a million."""
    value = float(value)
    if not math.isfinite(value):
        return "-" if math.isnan(value) else f"{value:+}"
    if 10**digits - 0.5 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def with_error(value: float, error: float, scale: float = 1.0) -> str:
    """A Monte Carlo figure with its standard error, rounded to that error's second digit."""
    value, error = value * scale, error * scale
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return number(value, 4)
    places = 1 - math.floor(math.log10(error))
    if not -5 < places < 7:
        digits = max(1, min(6, math.floor(math.log10(abs(value) or error)) + places))
        return f"{value:.{digits}e} ({error:.0e})"
    return f"{value:.{max(places, 0)}f} ({error:.{max(places, 0)}f})"


def p_value(value: Any) -> str:
    """A p-value to four places."""
    return "-" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def percent(level: float) -> str:
    """A confidence level as a percentage."""
    return f"{100 * level:g}%"


def frame(data: Any, **options: Any) -> Any:
    """A pandas DataFrame. pandas is imported only when one is asked for."""
    import pandas

    return pandas.DataFrame(data, **options)


class Summarised:
    """Shows an object by its `summary()`."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
