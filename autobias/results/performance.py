"""The tables that a study, or a grid of them, prints."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from autobias.results.summary import Table, percent, with_error
from autobias.simulation.measures import Measure

_WIDTH = 100
_ERRORS = {"bias": "bias", "rmse": "RMSE"}
# A measure, its kind of interval and its level.
Column = tuple[str, str | None, float | None]


class Part(NamedTuple):
    """One study's share of the tables, with the `labels` that lead its rows."""

    labels: Sequence[str]
    truths: Mapping[str, float]
    measures: Mapping[str, Sequence[Measure]]


def _cell(row: Measure) -> str:
    if row.measure in _ERRORS:
        return f"{row.value:.4g}" if row.mcse == 0 else with_error(row.value, row.mcse)
    if math.isnan(row.value):
        return "-"
    # A rate needs only its error's first digit, which leaves room for more kinds of interval.
    value = 100 * row.value
    error = 100 * row.mcse
    if not error > 0:
        return f"{value:.1f}"
    places = max(1, -math.floor(math.log10(error)))
    return f"{value:.{places}f} ({error:.{places}f})"


def _column(row: Measure) -> Column:
    return row.measure, row.interval, None if math.isnan(row.level) else row.level


def _rows(part: Part, columns: Sequence[Column], with_truth: bool) -> list[list[str]]:
    """A row for each name and method. What the row above has said is left blank."""
    cells: dict[str, dict[str, dict[Column, str]]] = {}
    for method, measures in part.measures.items():
        for row in measures:
            if (column := _column(row)) in columns:
                cells.setdefault(str(row.parameter), {}).setdefault(method, {})[column] = _cell(row)
    rows: list[list[str]] = []
    for name, by_method in cells.items():
        for index, (method, by_column) in enumerate(by_method.items()):
            labels = ["" if rows else label for label in part.labels]
            truth = ["" if index else f"{part.truths[name]:.4g}"] if with_truth else []
            figures = (by_column.get(column, "-") for column in columns)
            rows.append([*labels, "" if index else name, method, *truth, *figures])
    return rows


def performance_tables(
    parts: Sequence[Part], levels: Sequence[float], leading: Sequence[str] = ()
) -> tuple[list[str], list[Table]]:
    """Lines that explain the tables, and the tables. `leading` heads the parts' labels."""
    every = [row for part in parts for rows in part.measures.values() for row in rows]
    kinds = list(dict.fromkeys(row.interval for row in every if row.measure == "coverage"))

    def table(title: str, first: str, columns: Mapping[Column, str], with_truth: bool) -> Table:
        header = [*leading, first, "method", *["truth"] * with_truth, *columns.values()]
        rows = [row for part in parts for row in _rows(part, list(columns), with_truth)]
        return Table(header, rows, title, len(leading) + 2)

    def estimates(shown: Sequence[float]) -> Table:
        columns: dict[Column, str] = {(name, None, None): text for name, text in _ERRORS.items()}
        title = "Bias, RMSE and % coverage" if kinds else "Bias and RMSE"
        if len(shown) > 1:
            columns |= {("coverage", k, at): f"{percent(at)} {k}" for k in kinds for at in shown}
        elif kinds:
            columns |= {("coverage", kind, shown[0]): str(kind) for kind in kinds}
            title += f" of {percent(shown[0])} intervals"
        return table(title, "", columns, True)

    facts = ["Monte Carlo standard errors are in parentheses. to_frame() has every measure."]
    main = estimates(levels)
    if kinds and len(levels) > 1 and max(map(len, main.text().splitlines())) > _WIDTH:
        main = estimates(levels[:1])
        others = ", ".join(map(percent, levels[1:]))
        facts.append(f"Coverage is shown at {percent(levels[0])} only; to_frame() has {others}.")
    sizes: dict[Column, str] = {
        ("rejection", None, level): f"at {percent(round(1 - level, 12))}" for level in levels
    }
    tests = table("Rejection rate, %", "test", sizes, False)
    return facts, [main, tests] if tests.rows else [main]
