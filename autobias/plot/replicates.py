"""Pictures of many fits: a study's or bootstrap's replicates, a grid's measures, a scan's tests."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from autobias.core.errors import AutobiasError, check_count, check_level
from autobias.inference.intervals import tail_probabilities, wald_limits
from autobias.plot.canvas import (
    REFERENCE,
    axes,
    caption,
    finite_span,
    legend,
    literal,
    one_of,
    position,
    require,
    some_of,
)
from autobias.results.bootstrap import Bootstrap
from autobias.results.grid import StudyGrid
from autobias.results.study import Study
from autobias.results.summary import percent
from autobias.scanning.result import Scan, log_tail

# A histogram shows values within so many widths of the central 95% from the middle of that.
_CENTRAL = 0.025, 0.975
_WIDTHS = 1.5

_MEASURES = {"bias": "bias", "percent_bias": "% bias", "median_bias": "median bias"}

# Past the first of these, points lie on top of each other, and only so many more are drawn.
_ALL_DRAWN = 2000
_THINNED = 2000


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


def _coverages(study: Study, name: str, level: float | None) -> pd.DataFrame:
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
    table = _coverages(study, name, level).query("method == @method")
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


def _studies_of(
    grid: StudyGrid, function: str, scenario: Any, parameter: Any, methods: Any
) -> tuple[dict[int, Study], str, list[str]]:
    """One scenario's studies in order of size, the parameter's name and the methods."""
    require(grid, StudyGrid, function, "study_grid")
    scenario = one_of("scenario", scenario, list(dict.fromkeys(key[1] for key in grid.studies)))
    studies = {n: study for (n, label), study in grid.studies.items() if label == scenario}
    if None in studies:
        raise AutobiasError("This grid has no sample sizes. Run it with n=.")
    first = next(iter(studies.values()))
    name = first.names[position(parameter, first.names)]
    return dict(sorted(studies.items())), name, some_of("method", methods, first.methods)


def _draw_by_size(
    ax: Any, lines: Mapping[str, list[Any]], studies: Mapping[int, Study], unit: int
) -> None:
    """`lines` holds pairs of a sample size and a row of that study's table."""
    notes = []
    for label, points in lines.items():
        sizes, value, mcse = np.transpose([(n, row.value, row.mcse) for n, row in points])
        [line] = ax.plot(sizes, unit * value, "o-", markersize=4, label=literal(label))
        lower, upper = unit * wald_limits(value, mcse, tail_probabilities(0.95)).T
        ax.fill_between(sizes, lower, upper, color=line.get_color(), alpha=0.2, linewidth=0)
        ax.vlines(sizes, lower, upper, color=line.get_color(), linewidth=0.8)
        lost = [
            f"{studies[n].replicates - row.replicates:,} at n = {n:,}"
            for n, row in points
            if row.replicates < studies[n].replicates
        ]
        if lost:
            total = studies[points[0][0]].replicates
            notes.append(
                f"{label}: infinite or failed replicates left out, of {total:,}: {', '.join(lost)}."
            )
        if absent := [f"{n:,}" for n, row in points if not np.isfinite(row.value)]:
            notes.append(f"{label}: no finite value at n = {', '.join(absent)}.")
    ax.set(xscale="log", xlabel="sample size (bands: 95% Monte Carlo intervals)")
    ax.set_xticks(list(studies), [f"{n:,}" for n in studies])
    ax.set_xticks([], minor=True)
    legend(ax)
    caption(ax, notes)


def bias(
    grid: StudyGrid,
    parameter: str | int | None = None,
    *,
    methods: Any = None,
    measure: str = "bias",
    scenario: Any = None,
    ax: Any = None,
) -> Any:
    """Each method's bias against the sample size, with 95% Monte Carlo bands.

    The caption counts the replicates that a point leaves out.

    Args:
        grid: From `study_grid`.
        parameter: The name or index of a parameter or quantity, if there are several.
        methods: Which methods to draw; by default all.
        measure: "bias", "percent_bias" or "median_bias".
        scenario: The label of a truth, if there are several.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    studies, name, methods = _studies_of(grid, "bias", scenario, parameter, methods)
    measure = one_of("measure", measure, list(_MEASURES))
    lines = defaultdict(list)
    for n, study in studies.items():
        for row in study.to_frame().itertuples():
            if (row.parameter, row.measure) == (name, measure) and row.method in methods:
                lines[row.method].append((n, row))
    ax = axes(ax)
    ax.axhline(0, **REFERENCE)
    ax.set_ylabel(literal(f"{_MEASURES[measure]} of {name}"))
    _draw_by_size(ax, lines, studies, 1)
    return ax


def coverage(
    grid: StudyGrid,
    parameter: str | int | None = None,
    *,
    methods: Any = None,
    level: float | None = None,
    intervals: Any = None,
    scenario: Any = None,
    ax: Any = None,
) -> Any:
    """Each method's coverage against the sample size, with 95% Monte Carlo bands.

    The caption counts the replicates that a point leaves out.

    Args:
        grid: From `study_grid`.
        parameter: The name or index of a parameter or quantity, if there are several.
        methods: Which methods to draw; by default all that have intervals.
        level: One of the grid's levels; by default 0.95, or the only one.
        intervals: Which kinds of interval to draw; by default all.
        scenario: The label of a truth, if there are several.
        ax: The axes to draw on; by default those of a new figure.

    Returns:
        The axes.
    """
    studies, name, methods = _studies_of(grid, "coverage", scenario, parameter, methods)
    rows = [(n, row) for n, s in studies.items() for row in _coverages(s, name, level).itertuples()]
    kinds = some_of("interval", intervals, list(dict.fromkeys(row.interval for _, row in rows)))
    lines = defaultdict(list)
    for n, row in rows:
        if row.method in methods and row.interval in kinds:
            lines[f"{row.method}, {row.interval}"].append((n, row))
    if not lines:
        raise AutobiasError("These methods gave no intervals of these kinds. Choose others.")
    ax = axes(ax)
    nominal = rows[0][1].level
    ax.axhline(100 * nominal, **REFERENCE)
    ax.set_ylabel(literal(f"% coverage of {name} at {percent(nominal)}"))
    _draw_by_size(ax, lines, studies, 100)
    return ax


def qq(scan: Scan, level: float = 0.95, *, label: str | None = None, ax: Any = None) -> Any:
    """A scan's p-values against those that chance would give, both as −log₁₀.

    Args:
        scan: The result of `autobias.scan`.
        level: That of the pointwise band, which holds for independent tests.
        label: For the legend, when several scans share the axes.
        ax: The axes to draw on.
    """
    require(scan, Scan, "qq", "autobias.scan")
    tail = (1 - check_level(level)) / 2
    statistic = scan._found.statistic
    df = scan._found.df
    is_known = ~np.isnan(statistic)
    if not (count := int(is_known.sum())):
        raise AutobiasError("This scan has no p-values to draw.")
    observed = -np.sort(log_tail(statistic[is_known], df[is_known])) / np.log(10)
    ax = axes(ax)
    later = np.geomspace(min(count, _ALL_DRAWN), count, _THINNED).round().astype(int)
    ranks = np.union1d(np.arange(1, min(count, _ALL_DRAWN)), later)
    expected = -np.log10(ranks / (count + 1))
    if not ax.collections:
        # The k-th smallest of n uniform p-values is Beta(k, n + 1 − k).
        band = (
            -np.log10(special.betaincinv(ranks, count + 1 - ranks, p)) for p in (tail, 1 - tail)
        )
        ax.fill_between(expected, *band, color="0.88", linewidth=0)
        ax.plot([0, expected[0]], [0, expected[0]], **REFERENCE)
    inflation = np.median(statistic[is_known]) / special.chdtri(df[0], 0.5)
    name = f"{literal(label)}, " if label is not None else ""
    ax.plot(expected, observed[ranks - 1], ".", markersize=4, label=f"{name}λ = {inflation:.2f}")
    ax.set(xlabel="expected −log₁₀ p", ylabel="observed −log₁₀ p")
    legend(ax, loc="upper left")
    caption(
        ax, [f"{(~is_known).sum():,} of {len(is_known):,} have no p-value."] * (not is_known.all())
    )
    return ax
