"""A study's measures against the sample size."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError
from autobias.inference.intervals import tail_probabilities, wald_limits
from autobias.plot.canvas import REFERENCE, axes, caption, legend, literal
from autobias.plot.choosing import one_of, position, require, some_of
from autobias.plot.replicates import coverages
from autobias.results.grid import StudyGrid
from autobias.results.study import Study
from autobias.results.summary import percent

_MEASURES = {"bias": "bias", "percent_bias": "% bias", "median_bias": "median bias"}


def _read(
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


def _draw(ax: Any, lines: Mapping[str, list[Any]], studies: Mapping[int, Study], unit: int) -> None:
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
    studies, name, methods = _read(grid, "bias", scenario, parameter, methods)
    measure = one_of("measure", measure, list(_MEASURES))
    lines = defaultdict(list)
    for n, study in studies.items():
        for row in study.to_frame().itertuples():
            if (row.parameter, row.measure) == (name, measure) and row.method in methods:
                lines[row.method].append((n, row))
    ax = axes(ax)
    ax.axhline(0, **REFERENCE)
    ax.set_ylabel(literal(f"{_MEASURES[measure]} of {name}"))
    _draw(ax, lines, studies, 1)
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
    studies, name, methods = _read(grid, "coverage", scenario, parameter, methods)
    rows = [(n, row) for n, s in studies.items() for row in coverages(s, name, level).itertuples()]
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
    _draw(ax, lines, studies, 100)
    return ax
