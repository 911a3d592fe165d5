"""Survival curves."""

from typing import Any

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, check_level
from autobias.plot.canvas import axes, caption, legend, literal
from autobias.plot.choosing import require
from autobias.regression.covariates import GIVEN_OFFSET
from autobias.regression.fit import RegressionFit
from autobias.regression.frames import Table
from autobias.results.summary import percent

MOST_CURVES = 10


def _labels(table: Table, columns: list[str]) -> list[str]:
    """The rows' own names, or else the values in which they differ."""
    if not pd.api.types.is_numeric_dtype(table.index):
        return list(map(str, table.index))
    varied = [column for column in map(table.column, columns) if column.nunique() > 1]
    texts = [
        [
            f"{column.name} = {v:g}" if isinstance(v, float) else f"{column.name} = {v}"
            for v in column
        ]
        for column in varied
    ]
    return [", ".join(text[row] for text in texts) for row in range(len(table.index))]


def survival(
    fit: Any, data: Any, level: float | None = 0.95, *, offset: Any = None, ax: Any = None
) -> Any:
    """A Cox fit's survival curves, with pointwise limits, up to the end of follow-up.

    Args:
        fit: A fit of `families.Cox`.
        data: The covariates and strata of up to 10 curves, as for `fit.survival`. An index of text
            labels them; otherwise the values in which they differ do.
        level: The coverage aimed at, at each time. None draws no limits.
        offset: As for `predict`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    require(fit, RegressionFit, "survival", "autobias.regress with families.Cox")
    table = Table(data)
    coverage = 0.95 if level is None else check_level(level)
    if len(table.index) > MOST_CURVES:
        raise AutobiasError(
            f"plot.survival draws a curve for each row, at most {MOST_CURVES}; got "
            f"{len(table.index):,}. Pass the few cases that you want to compare."
        )
    curves, rows, ends = fit._curves(data, None, coverage, offset)
    named = [*fit._reading.covariates.frame.columns, *fit._grouping.columns]
    labels = _labels(table, [name for name in dict.fromkeys(named) if name != GIVEN_OFFSET])
    ax = axes(ax)
    start = min(0, fit.y[:, :-1].min())
    for row, end in ends.items():
        curve = curves[rows == row]
        times = np.concatenate([[start], curve["time"], [end]])
        middle, lower, upper = (
            np.pad(np.append(1, curve[name]), (0, 1), "edge")
            for name in ("survival", "lower", "upper")
        )
        [line] = ax.step(times, middle, where="post", label=literal(labels[row]))
        if level is not None:
            ax.fill_between(
                times, lower, upper, step="post", color=line.get_color(), alpha=0.15, lw=0
            )
    what = "" if level is None else f" and {percent(level)} pointwise limits"
    ax.set(xlabel="time", ylabel=f"survival{what}", ylim=(0, 1.02))
    ax.margins(x=0)
    legend(ax)
    if lost := len(table.index) - len(ends):
        caption(ax, [f"Not drawn, for missing values: {lost} of {len(table.index)} rows."])
    return ax
