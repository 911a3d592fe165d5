"""Pictures of every replicate of a study or a bootstrap."""

from typing import Any

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, check_count
from autobias.inference.intervals import tail_probabilities, wald_limits
from autobias.plot.canvas import REFERENCE, axes, caption, finite_span, legend, literal
from autobias.plot.choosing import one_of, position, require, some_of
from autobias.results.bootstrap import Bootstrap
from autobias.results.study import Study
from autobias.results.summary import percent

# A histogram shows values within so many widths of the central 95% from the middle of that.
_CENTRAL = 0.025, 0.975
_WIDTHS = 1.5


def _bulk(values: np.ndarray) -> np.ndarray:
    """The finite values, less any so far out that they would squash the picture."""
    values = values[np.isfinite(values)]
    if not len(values):
        return values
    low, high = np.quantile(values, _CENTRAL, method="nearest")
    return values[np.abs(values - (low + high) / 2) <= _WIDTHS * (high - low)]


def _left_out(values: np.ndarray, edges: np.ndarray) -> str:
    finite = values[np.isfinite(values)]
    counts = {
        "infinite": np.isinf(values).sum(),
        "failed or undetermined": np.isnan(values).sum(),
        "beyond the axis": ((finite < edges[0]) | (finite > edges[-1])).sum(),
    }
    return ", ".join(f"{count:,} {cause}" for cause, count in counts.items() if count)


def distribution(
    result: Study | Bootstrap,
    parameter: str | int | None = None,
    *,
    methods: Any = None,
    bins: int = 40,
    ax: Any = None,
) -> Any:
    """Histograms of a study's estimates against the truth, or of a bootstrap's against the fit.

    A triangle marks the mean of the finite estimates. Heights are shares of all the replicates,
    and the caption counts those that are infinite, failed or far beyond the rest.

    Args:
        result: From `study` or `bootstrap`.
        parameter: The name or index of a parameter or quantity, if there are several.
        methods: Which of a study's methods to draw; by default all.
        bins: The number of bins, which all the methods share.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    require(result, Study | Bootstrap, "distribution", "study or bootstrap")
    column = position(parameter, result.names)
    bins = check_count("bins", bins)
    if isinstance(result, Study):
        estimates = result.estimates
        centre = result.truth[column]
        label = "truth"
    else:
        estimates = {f"{result.kind} bootstrap": result.estimates}
        centre = result._case.estimates[0, column]
        label = "estimate"
    samples = {m: estimates[m][:, column] for m in some_of("method", methods, list(estimates))}
    edges = np.linspace(*finite_span(centre, *map(_bulk, samples.values())), bins + 1)
    ax = axes(ax)
    notes = []
    for method, values in samples.items():
        finite = values[np.isfinite(values)]
        mean = finite.mean() if len(finite) else np.nan
        [marker] = ax.plot(mean, 0, "^", markersize=9, clip_on=False, zorder=3, scalex=False)
        marker.set_visible(edges[0] <= mean <= edges[-1])
        shares = np.histogram(finite, edges)[0] / len(values)
        colour = marker.get_color()
        ax.stairs(shares, edges, color=colour, linewidth=1.5, label=literal(method))
        ax.stairs(shares, edges, color=colour, fill=True, alpha=0.15)
        if lost := _left_out(values, edges):
            notes.append(f"{method}: not shown, of {len(values):,} replicates: {lost}.")
    ax.axvline(centre, label=label, **REFERENCE)
    ax.plot([], [], "^", color="grey", label="average estimate")
    ax.set(xlabel=literal(result.names[column]), ylabel="share of replicates")
    ax.set(xlim=edges[[0, -1]], ylim=(0, None))
    legend(ax)
    caption(ax, notes)
    return ax


def coverages(study: Study, name: str, level: float | None) -> pd.DataFrame:
    """The rows of a study's table that give the coverage of one parameter at one level."""
    table = study.to_frame()
    level = one_of("level", 0.95 if level is None and 0.95 in study.levels else level, study.levels)
    rows = (table["measure"] == "coverage") & (table["parameter"] == name)
    if not rows.any():
        raise AutobiasError(
            f"This study has no intervals for {name!r}. Run it with intervals=, or with methods "
            "that return standard errors or limits."
        )
    return table[rows & (table["level"] == level)]


def zipper(
    study: Study,
    parameter: str | int | None = None,
    *,
    method: str | None = None,
    level: float | None = None,
    interval: str | None = None,
    ax: Any = None,
) -> Any:
    """A zip plot (Morris, White and Crowther): every interval, ranked by its estimate's error.

    Errors are in standard errors, where the method gives them. With the right coverage, the
    intervals that miss begin at the dotted line. Replicates with no interval fill a grey band.

    Args:
        study: From `study`.
        parameter: A name or index, if there are several.
        method: One of the study's methods, if there are several.
        level: One of its levels; by default 0.95, or the only one.
        interval: One of its kinds of interval; by default the first.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    require(study, Study, "zipper", "study")
    column = position(parameter, study.names)
    method = one_of("method", method, study.methods)
    name = study.names[column]
    truth = study.truth[column]
    table = coverages(study, name, level).query("method == @method")
    if table.empty:
        raise AutobiasError(f"The method {method!r} gave no intervals. Choose another.")
    kinds = list(table["interval"])
    level = float(table["level"].iloc[0])
    interval = kinds[0] if interval is None else one_of("interval", interval, kinds)
    estimate = study.estimates[method][:, column]
    se = study.se[method][:, column]
    if interval == "wald":
        limits = wald_limits(estimate, se, tail_probabilities(level))
        limits[~study.converged[method]] = np.nan
    else:
        limits = study.limits[method][interval][:, column, study.levels.index(level)]
    kept = np.isnan(limits).sum(axis=1) == 0
    scaled = not np.isnan(se).all()
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = np.abs(estimate - truth) / (se if scaled else 1)
    limits = limits[kept][np.argsort(errors[kept], kind="stable")]
    centiles = 100 * (np.arange(len(limits)) + 0.5) / len(kept)
    top = 100 * kept.mean()
    covers = (limits[:, 0] <= truth) & (truth <= limits[:, 1])
    span = finite_span(truth, limits)
    ax = axes(ax)
    width = np.clip(72 * ax.bbox.height / ax.figure.dpi / len(kept), 0.4, 2)
    for rows, colour, label in (covers, "C0", "covers"), (~covers, "C3", "misses"):
        lower, upper = np.clip(limits[rows], *span).T
        label += f" ({rows.sum():,})"
        ax.hlines(centiles[rows], lower, upper, color=colour, linewidth=width, label=label)
    notes = []
    if not kept.all():
        ax.axhspan(top, 100, color="0.8", label=f"no interval ({(~kept).sum():,})")
        notes.append(
            f"{(~kept).sum():,} of {len(kept):,} replicates have no interval, as the estimate was "
            "infinite or a fit failed. The dotted line is the level among the rest."
        )
    if endless := np.isinf(limits).any(axis=1).sum():
        notes.append(f"Unbounded, and cut at the edge: {endless:,} of the intervals.")
    ax.axvline(truth, label="truth", **REFERENCE)
    ax.axhline(level * top, **REFERENCE | {"linestyle": ":"})
    ax.set(xlim=span, ylim=(0, 100), ylabel=f"centile of |error|{' / se' * scaled}")
    kind = "" if interval == "own" else f"{interval} "
    ax.set_xlabel(literal(f"{name}: {percent(level)} {kind}intervals, {method}"))
    ax.locator_params(axis="x", nbins=6)
    for handle in ax.legend(fontsize="small", loc="lower right").get_lines()[:2]:
        handle.set_linewidth(2)
    caption(ax, notes)
    return ax
