"""Estimates and intervals, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, check_level, listing
from autobias.core.status import Status
from autobias.plot.canvas import REFERENCE, axes, caption, finite_span, legend, literal, positions
from autobias.results.comparison import Comparison
from autobias.results.summary import percent

_LEVEL = 0.95
_DRAWN = (Status.CONVERGED, Status.INFINITE)


def _table(
    result: Any, level: float, method: str | None, options: dict[str, Any]
) -> tuple[pd.DataFrame, str | None]:
    """The estimates and limits, and the reason if there are none to draw."""
    if not hasattr(result, "confint"):
        raise AutobiasError(
            "plot.intervals takes a fit, a quantity or a bootstrap, or a dict that labels several; "
            f"got {type(result).__name__}."
        )
    status = getattr(result, "status", None)
    status = status if isinstance(status, Status) else Status.CONVERGED
    is_asked = method is not None and status in _DRAWN
    return _drawn(result.to_frame(level, *[method] * is_asked, **options), status)


def _drawn(table: pd.DataFrame, status: int) -> tuple[pd.DataFrame, str | None]:
    table = table[["estimate", "lower", "upper"]]
    if status in _DRAWN:
        return table, None
    return table * np.nan, f"the fit is not drawn ({Status(status)})"


def _of_comparison(
    comparison: Comparison, level: float, method: str | None, options: dict[str, Any]
) -> dict[str, tuple[pd.DataFrame, str | None]]:
    if options or (level, method) != (comparison.level, comparison.method):
        if not comparison.fits:
            raise AutobiasError("A loaded comparison has only its own intervals. Pass it alone.")
        options = {**comparison._options, **options}
        comparison = Comparison(comparison.fits, level, method, comparison.exponentiate, options)
    return {
        label: _drawn(table, comparison._statuses[label])
        for label, table in comparison._tables.items()
    }


def _gaps(table: pd.DataFrame) -> list[str]:
    masks = {
        "infinite or undetermined estimate of": ~np.isfinite(table["estimate"]),
        "a limit is missing for": table[["lower", "upper"]].isna().any(axis=1),
    }
    return [f"{what} {listing(table.index[mask])}" for what, mask in masks.items() if mask.any()]


def intervals(
    results: Any,
    level: float = _LEVEL,
    method: str | None = None,
    *,
    parameters: Any = None,
    alternative: str | None = None,
    replicates: int | None = None,
    key: Any = None,
    ax: Any = None,
) -> Any:
    """Estimates and confidence intervals, with a row for each parameter and a colour for each fit.

    An arrowhead at the edge marks an infinite estimate or limit. The caption names infinite
    estimates, missing limits and fits that did not converge.

    Args:
        results: A fit of any kind, a quantity or a bootstrap; a dict that labels several; or a
            comparison, whose own level, method and exponentials are then the default.
        level: The coverage aimed at.
        method: The kind of interval, as in each result's `confint`; by default its own.
        parameters: Names or indices, to draw only some rows.
        alternative: As in `confint`, and so are `replicates` and `key`.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    given = {"alternative": alternative, "replicates": replicates, "key": key}
    options = {name: value for name, value in given.items() if value is not None}
    exponentiate = isinstance(results, Comparison) and results.exponentiate
    if isinstance(results, Comparison):
        level = results.level if level == _LEVEL else level
        method = method or results.method
        found = _of_comparison(results, check_level(level), method, options)
        names = results.names
    else:
        labelled = dict(results) if isinstance(results, Mapping) and results else {"": results}
        found = {
            label: _table(one, check_level(level), method, options)
            for label, one in labelled.items()
        }
        names = list(dict.fromkeys(name for table, _ in found.values() for name in table.index))
    names = list(dict.fromkeys(names[i] for i in positions(parameters, names)))
    tables = {label: table[table.index.isin(names)] for label, (table, _) in found.items()}
    notes = []
    if exponentiate:
        if left := [name for name in names if name in results._own_scale]:
            notes.append(f"Not drawn, as they are no ratios: {listing(left)}.")
        names = [name for name in names if name not in left]
        tables = {label: table[table.index.isin(names)] for label, table in tables.items()}
        # Ratios belong on a logarithmic axis, where an infinite estimate is at 0 or ∞.
        with np.errstate(divide="ignore", invalid="ignore"):
            tables = {label: np.log(table) for label, table in tables.items()}
    span = finite_span(*(table.to_numpy() for table in tables.values()))
    place = np.exp if exponentiate else np.asarray
    ax = axes(ax, min(1 + 0.13 * len(names) * (len(tables) + 1), 40))
    for index, (label, table) in enumerate(tables.items()):
        offset = (index - (len(tables) - 1) / 2) / (len(tables) + 1.5)
        rows = np.array([names.index(n) for n in table.index]) + offset
        numbers = table.to_numpy()
        estimate, lower, upper = place(np.clip(numbers, *span)).T
        shown = np.where(np.isfinite(numbers[:, 0]), estimate, np.nan)
        [points] = ax.plot(shown, rows, "o", markersize=5, label=literal(label))
        ax.hlines(rows, lower, upper, color=points.get_color())
        for edge, end, marker in zip(place(span), (-np.inf, np.inf), "<>", strict=True):
            if len(at := rows[(numbers == end).any(axis=1)]):
                ax.plot([edge] * len(at), at, marker, color=points.get_color(), clip_on=False)
        if gaps := found[label][1] or "; ".join(_gaps(table)):
            notes.append(f"{label}: {gaps}." if label != "" else f"{gaps[0].upper()}{gaps[1:]}.")
    ax.set_yticks(range(len(names)), map(literal, names))
    if exponentiate:
        ax.set_xscale("log")
    if isinstance(results, Comparison):
        ax.axvline(place(0.0), zorder=0, **REFERENCE)
    ax.set(xlim=place(span), ylim=(len(names) - 0.5, -0.5))
    what = "exp(estimate)" if exponentiate else "estimate"
    kind = "one-sided " * (alternative in ("less", "greater")) + (f"{method} " if method else "")
    ax.set_xlabel(f"{what} and {percent(level)} {kind}interval")
    # Above the axes, where its dots cannot be taken for estimates.
    legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
    caption(ax, notes)
    return ax
