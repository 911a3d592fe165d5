"""Summaries and tables of estimates that read well in a terminal and in a notebook."""

import math
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any, ClassVar, NamedTuple

import numpy as np

from autobias.core.arrays import quietly
from autobias.core.errors import listing
from autobias.core.shapes import Components, Limits
from autobias.inference.targets import named_positions
from autobias.likelihood.parameters import Layout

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
        rows = [line(row, "td") for row in self.rows]
        end = len(self.rows) - self.footer
        head = f"<thead>{line(self.header, 'th')}</thead>"
        body = "".join(rows[:end])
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
    value = value * scale
    error = error * scale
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


class Labelled:
    """A result with a row for each name in its layout."""

    _layout: Layout
    _KIND: ClassVar[str] = "parameter"
    # The positions of those that are no logarithms, and that `exponentiate` leaves alone.
    _own_scale: tuple[int, ...] = ()

    def confint_frame(self, *arguments: Any, exponentiate: bool = False, **options: Any) -> Any:
        """What `confint` gives for the same arguments, as a labelled pandas DataFrame."""
        limits = np.asarray(self.confint(*arguments, **options))  # type: ignore[attr-defined]
        rows = named_positions(self._layout, options.get("parameters"))
        if exponentiate:
            with np.errstate(over="ignore"):
                limits = np.where(np.isin(rows, self._own_scale)[:, None], limits, np.exp(limits))
        return interval_frame(self._KIND, [self._layout.names[j] for j in rows], {}, limits)

    def _on_exponentials(self) -> list[str]:
        kept = listing(self._layout.names[j] for j in self._own_scale)
        return [
            "Estimates and limits are exponentiated, and standard errors follow by the delta "
            "method." + f" Left as they are: {kept}." * bool(kept)
        ]


@quietly
def exponentiated(
    columns: Mapping[str, Components], limits: Limits, left: Sequence[int]
) -> tuple[dict[str, Components], Limits]:
    """A table for the exponentials of all but the rows `left`. Its tests stay the same."""
    kept = np.isin(np.arange(len(limits)), left)
    estimate = np.where(kept, columns["estimate"], np.exp(columns["estimate"]))
    se = columns["se"] * np.where(kept, 1, estimate)
    limits = np.where(kept[:, None], limits, np.exp(limits))
    return {**columns, "estimate": estimate, "se": se}, limits


def interval_frame(
    kind: str, names: Sequence[str], columns: Mapping[str, Components], limits: Limits
) -> Any:
    """A DataFrame with a row for each name, of this `kind`."""
    columns = {**columns, "lower": limits[:, 0], "upper": limits[:, 1]}
    return frame(columns, index=list(names)).rename_axis(kind)


def interval_table(
    names: Sequence[str],
    columns: Mapping[str, Iterable[str]],
    limits: Limits,
    level: float,
    is_exponentiated: bool = False,
) -> Table:
    """The same as text."""
    ends = ([number(limit, 5) for limit in side] for side in limits.T)
    header = ["", *columns, f"{percent(level)} lower", f"{percent(level)} upper"]
    header[1] = f"exp({header[1]})" if is_exponentiated else header[1]
    return Table(header, list(zip(names, *columns.values(), *ends, strict=True)))
