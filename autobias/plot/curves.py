"""Curves from one fit: profiles, quantities, bridges, regions and survival."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from autobias import el, indirect
from autobias.core.errors import AutobiasError, ExpectationError, check_count, check_level, listing
from autobias.indirect.limits import solve_bridge
from autobias.inference.intervals import tail_probabilities, wald_limits
from autobias.inference.targets import named_positions
from autobias.likelihood.columns import read_column
from autobias.likelihood.unknowns import read_unknowns
from autobias.plot.canvas import (
    REFERENCE,
    axes,
    caption,
    legend,
    literal,
    one_of,
    position,
    require,
)
from autobias.regression.covariates import GIVEN_OFFSET
from autobias.regression.fit import RegressionFit
from autobias.regression.frames import Table
from autobias.results.fit import Fit
from autobias.results.quantity import Quantity
from autobias.results.summary import percent

_STATISTICS = {
    "profile": "likelihood ratio statistic",
    "score": "score statistic",
    "rstar": "square of r*",
    "lawley": "likelihood ratio over Lawley's factor",
    "chi2": "empirical likelihood ratio statistic",
}
# A profile is traced between these multiples of the critical root, and no higher than a statistic
# whose level floats can still tell from 1.
_ROOTS = 0.02, 1.35
_HIGHEST = 40
# A bridge is drawn at so many points, so many standard errors either way, and at most this share
# of the way to a bound.
_BRIDGE_POINTS = 41
_BRIDGE_REACH = 4
_TOWARDS_BOUND = 0.98

MOST_CURVES = 10


def _label(label: Any) -> str | None:
    return None if label is None else literal(label)


def profile(
    fit: Any,
    parameter: str | int | None = None,
    *,
    level: float = 0.95,
    method: str | None = None,
    points: int = 20,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """The test statistic for each value of a parameter, with the others profiled out.

    The curve is traced by the fit's own intervals at rising levels, so it crosses the dashed line
    at the limits of `confint`.

    Args:
        fit: From `fit`, `regress`, `quantity`, `indirect` or `el`.
        parameter: A name or index, if there are several.
        level: The level of the dashed line.
        method: "profile" (the default) or "lr" for the likelihood ratio, penalised where the
            estimator is; "score"; "rstar"; or "lawley". An empirical likelihood fit has only its
            ratio, "chi2".
        points: The number of points on each side of the estimate.
        label: The curve's entry in the legend, for drawing several on the same axes.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    require(fit, Fit | Quantity | indirect.Fit | el.Fit, "profile", "a fit or a quantity")
    kinds = ["chi2"] if isinstance(fit, el.Fit) else ["profile", "score", "rstar", "lawley"]
    method = kinds[0] if method in (None, "profile", "lr") else one_of("method", method, kinds)
    row = position(parameter, fit.names)
    critical = special.chdtri(1, 1 - check_level(level))
    roots = np.sqrt(critical) * np.linspace(*_ROOTS, check_count("points", points, 2))
    heights = np.union1d(np.minimum(roots**2, max(critical, _HIGHEST)), critical)

    def limits(height: float) -> np.ndarray:
        if isinstance(fit, Quantity):
            return fit.confint(special.chdtr(1, height), method)[row]
        return fit.confint(special.chdtr(1, height), method, parameters=row)[0]

    lower, upper = np.transpose([limits(height) for height in heights])
    values = np.concatenate([lower[::-1], upper])
    notes = []
    prefix = "The" if label is None else f"{label}: the"
    for side, found in ("lower", lower), ("upper", upper):
        if np.isinf(found).any():
            start = special.chdtr(1, heights[np.isinf(found)][0])
            where = "" if np.isinf(found).all() else f" from a level of about {start:.1%}"
            notes.append(f"{prefix} {side} limit is infinite{where}.")
        if lost := np.isnan(found).sum():
            notes.append(f"{prefix} {side} limit was not found at {lost} of {len(found)} levels.")
    ax = axes(ax)
    shown = np.where(np.isfinite(values), values, np.nan)
    [line] = ax.plot(shown, np.concatenate([heights[::-1], heights]), label=_label(label))
    ends = np.array([lower, upper])[:, np.searchsorted(heights, critical)]
    ax.vlines(ends[np.isfinite(ends)], 0, critical, color=line.get_color(), linestyle=":")
    ax.axhline(critical, **REFERENCE)
    # Curves of several kinds may share the axes.
    statistic = _STATISTICS[method] if ax.get_ylabel() in ("", _STATISTICS[method]) else "statistic"
    ax.set(xlabel=literal(fit.names[row]), ylabel=statistic, ylim=(0, heights[-1]))
    if not any(critical in side.get_yticks() for side in ax.child_axes):
        ax.secondary_yaxis("right").set_yticks([critical], [percent(level)])
    legend(ax)
    caption(ax, notes)
    return ax


def _numbers(values: Any, name: str) -> np.ndarray:
    column = read_column(values, name).decoded()
    numbers = column.floats() if column.holds_numbers else np.zeros(())
    if numbers.ndim != 1 or len(numbers) < 2 or not np.isfinite(numbers).all():
        raise AutobiasError(f"{name} must be a vector of two or more finite numbers.")
    return numbers


def quantity(
    result: Quantity,
    x: Any,
    *,
    level: float = 0.95,
    method: str = "wald",
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """A quantity's components as a curve, with a band of pointwise intervals.

    Args:
        result: From `quantity` or a regression's `effect`.
        x: Where each component lies on the horizontal axis. A Series gives the axis its name.
        level: The coverage aimed at, at each point.
        method: The kind of interval, as in `Quantity.confint`.
        label: The curve's entry in the legend, for drawing several on the same axes.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    require(result, Quantity, "quantity", "quantity or a regression's effect")
    places = _numbers(x, "x")
    if len(places) != len(result.names):
        raise AutobiasError(
            f"x has {len(places)} values but the quantity has {len(result.names)}: "
            f"{listing(result.names, 3)}. Give one for each, and draw one curve at a time."
        )
    order = np.argsort(places, kind="stable")
    table = result.to_frame(level, method).iloc[order]
    ax = axes(ax)
    [line] = ax.plot(places[order], table["estimate"].to_numpy(), label=_label(label))
    limits = table[["lower", "upper"]].to_numpy()
    ax.fill_between(places[order], *limits.T, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set_ylabel(f"estimate and pointwise {percent(level)} interval")
    if getattr(x, "name", None):
        ax.set_xlabel(literal(x.name))
    legend(ax)
    if lost := (~np.isfinite(limits)).any(axis=1).sum():
        prefix = "The" if label is None else f"{label}: the"
        caption(ax, [f"{prefix} band has an infinite or missing limit at {lost:,} points."])
    return ax


def _limit_at(fit: indirect.Fit, theta: np.ndarray) -> np.ndarray:
    """The flat statistic's limit, or NaN."""
    matching = fit._matching
    try:
        found = solve_bridge(matching.bridge, theta, read_unknowns(matching.observed.s, "s"))
    except ExpectationError:
        return np.full(fit._size, np.nan)
    return np.where(found.converged, found.theta, np.nan)


def _around(fit: indirect.Fit, row: int) -> np.ndarray:
    """Four standard errors either way, kept inside any bounds."""
    centre = fit.coef[row]
    se = fit._flat_se
    box = fit._matching.box
    if se[row] == 0:
        raise AutobiasError(f"{fit.names[row]} is held fixed. Give the values= to draw it over.")
    low = centre - _BRIDGE_REACH * se[row]
    high = centre + _BRIDGE_REACH * se[row]
    if box is not None:
        free = np.count_nonzero(se[:row])
        low = max(low, centre + _TOWARDS_BOUND * (float(box.lower[free]) - centre))
        high = min(high, centre + _TOWARDS_BOUND * (float(box.upper[free]) - centre))
    return np.linspace(low, high, _BRIDGE_POINTS)


def bridge(
    fit: indirect.Fit,
    parameter: str | int | None = None,
    statistic: str | int | None = None,
    *,
    values: Any = None,
    level: float = 0.95,
    ax: Any = None,
) -> Any:
    """A naive statistic's limit against one true parameter, with the others at their estimates.

    The observed statistic is drawn across it, and the adjusted estimate down from it.

    Args:
        fit: From `indirect.fit`.
        parameter: A name or index, if there are several.
        statistic: A name or index, if there are several and none has the parameter's name.
        values: The parameter's values; by default, four standard errors either way.
        level: The coverage of the band around the observed statistic.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    require(fit, indirect.Fit, "bridge", "indirect.fit")
    fit._require_usable()
    if fit._description.layout is None or fit._view.function is not None:
        raise AutobiasError("A GMM fit or a quantity has no bridge. Give a result of indirect.fit.")
    row = position(parameter, fit.names)
    names = fit._description.names
    if statistic is None and fit.names[row] in names:
        statistic = fit.names[row]
    column = position(statistic, names, "statistic")
    tails = tail_probabilities(level)
    values = _around(fit, row) if values is None else np.sort(_numbers(values, "values"))
    varied = np.arange(len(fit.coef)) == row
    coef = np.asarray(fit.coef)
    thetas = np.where(varied, values[:, None], coef).astype(coef.dtype)
    curve = np.array([_limit_at(fit, theta)[column] for theta in thetas])
    ax = axes(ax)
    observed = np.asarray(fit._matching.observed.s)[column]
    ax.plot(values, curve, label="bridge")
    ax.axhline(observed, color="C1", label="observed")
    if fit.naive_cov is not None:
        limits = wald_limits(observed, np.sqrt(np.asarray(fit.naive_cov)[column, column]), tails)
        ax.axhspan(*limits, color="C1", alpha=0.15, linewidth=0, label=f"its {percent(level)} band")
    ax.axvline(coef[row], label="adjusted estimate", **REFERENCE)
    ax.set(xlabel=literal(f"true {fit.names[row]}"), ylabel=literal(f"naive {names[column]}"))
    legend(ax)
    if lost := np.isnan(curve).sum():
        caption(ax, [f"The bridge could not be solved at {lost:,} of {len(curve):,} values."])
    return ax


def region(
    fit: el.Fit,
    level: Any = 0.95,
    method: str = "chi2",
    *,
    parameters: Any = None,
    points: int = 100,
    replicates: int = 999,
    key: Any = 0,
    label: str | None = None,
    ax: Any = None,
) -> Any:
    """Empirical likelihood regions for two parameters, around the estimate.

    Args:
        fit: From `el.fit` or a ready-made fit.
        level: The coverage aimed at, or several.
        method: The calibration, as in `el.Fit.confint`.
        parameters: Two names, if there are more.
        points: The number of points on each boundary.
        replicates: Bootstrap samples, for the calibrations that need them.
        key: Their random key.
        label: What the legend says before each level, for drawing several fits on the same axes.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    require(fit, el.Fit, "region", "el.fit or a ready-made fit such as el.mean")
    options = {"parameters": parameters, "points": points, "replicates": replicates, "key": key}
    curves = {one: fit.region(one, method, **options) for one in np.ravel(level).tolist()}
    if not curves:
        raise AutobiasError("Give at least one level, such as 0.95.")
    pair = named_positions(fit._layout, parameters)
    ax = axes(ax)
    notes = []
    for one, curve in curves.items():
        name = percent(one)
        lost = np.sum(~np.isfinite(curve), axis=1) > 0
        name = name if label is None else f"{label}, {name}"
        ax.plot(*np.where(lost[:, None], np.nan, curve).T, label=literal(name))
        if lost.any():
            notes.append(
                f"{name}: unbounded or not found in {lost[1:].sum()} of {points} directions."
            )
    ax.plot(*fit.coef[pair], "+", color=REFERENCE["color"], markersize=9)
    ax.set(xlabel=literal(fit.names[pair[0]]), ylabel=literal(fit.names[pair[1]]))
    legend(ax)
    caption(ax, notes)
    return ax


def _curve_names(table: Table, columns: list[str]) -> list[str]:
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
    labels = _curve_names(table, [name for name in dict.fromkeys(named) if name != GIVEN_OFFSET])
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
