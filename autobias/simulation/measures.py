"""Performance measures, each with its Monte Carlo standard error (Morris, White and Crowther)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from autobias.core.status import Status
from autobias.inference.intervals import tail_probabilities, wald_limits
from autobias.simulation.procedures import Outcome


class Measure(NamedTuple):
    """One row of a study's tidy table, less the method. `replicates` counts those it rests on."""

    parameter: str | None
    measure: str
    value: float
    mcse: float
    replicates: int
    interval: str | None = None
    level: float = np.nan


def mean_with_error(values: np.ndarray) -> tuple[float, float, int]:
    """The mean of the values that are not NaN, its standard error, and their number."""
    values = values[~np.isnan(values)]
    if len(values) < 2 or np.isinf(values).any():
        return float(values.mean()) if len(values) else np.nan, np.nan, len(values)
    if not np.ptp(values):
        # Summing would leave rounding error where there is no Monte Carlo error.
        return float(values[0]), 0.0, len(values)
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values))), len(values)


def _median_with_error(values: np.ndarray) -> tuple[float, float, int]:
    values = values[~np.isnan(values)]
    if not len(values):
        return np.nan, np.nan, 0
    # Order statistics two binomial standard deviations either side of the middle.
    reach = min(0.5, len(values) ** -0.5)
    low, high = np.quantile(values, [0.5 - reach, 0.5 + reach], method="nearest")
    return float(np.median(values)), float((high - low) / 4), len(values)


def _root(measure: tuple[float, float, int]) -> tuple[float, float, int]:
    value, error, count = measure
    return float(np.sqrt(value)), error / (2 * np.sqrt(value)) if value > 0 else error, count


def _percent(measure: tuple[float, float, int], of: float) -> tuple[float, float, int]:
    scale = 100 / of if of else np.nan
    return measure[0] * scale, measure[1] * scale, measure[2]


def _of_estimates(
    name: str, truth: float, estimates: np.ndarray, se: np.ndarray, finite: np.ndarray
) -> Iterator[Measure]:
    errors = estimates[finite & ~np.isnan(estimates)] - truth
    bias = mean_with_error(errors)
    mse = mean_with_error(errors**2)
    spread = (
        (errors - bias[0]) ** 2 * len(errors) / (len(errors) - 1 if len(errors) > 1 else np.nan)
    )
    measures = {
        "bias": bias,
        "percent_bias": _percent(bias, abs(truth)),
        # Ranks are defined for infinite estimates too, so these two keep them.
        "median_bias": _median_with_error(estimates - truth),
        "underestimation": mean_with_error((1 - np.sign(estimates - truth)) / 2),
        "empirical_se": _root(mean_with_error(spread)),
        "model_se": _root(mean_with_error(se[finite] ** 2)),
        "mse": mse,
        "percent_mse": _percent(mse, truth**2),
        "rmse": _root(mse),
    }
    for measure, values in measures.items():
        yield Measure(name, measure, *values)


def _of_interval(
    name: str, truth: float, limits: np.ndarray, interval: str, level: float
) -> Iterator[Measure]:
    lower, upper = limits[~np.isnan(limits).any(axis=1)].T
    yield Measure(
        name,
        "coverage",
        *mean_with_error(1.0 * ((lower <= truth) & (truth <= upper))),
        interval,
        level,
    )
    yield Measure(name, "width", *mean_with_error(upper - lower), interval, level)


def measure(
    outcome: Outcome, names: Sequence[str], truth: np.ndarray, levels: Sequence[float], wald: bool
) -> list[Measure]:
    """Every measure of one method."""
    finite = (outcome.status == Status.CONVERGED) | outcome.on_edge
    total = len(outcome.status)
    infinite = int(np.sum(outcome.status == Status.INFINITE))
    rows = [
        Measure(None, "failed", total - int(finite.sum()) - infinite, np.nan, total),
        Measure(None, "infinite", infinite, np.nan, total),
    ]
    if on_edge := int(outcome.on_edge.sum()):
        rows.append(Measure(None, "boundary", on_edge, np.nan, total))
    if observed := int(outcome.observed.sum()):
        rows.append(Measure(None, "observed_information", observed, np.nan, total))
    with np.errstate(invalid="ignore", over="ignore"):
        for j, name in enumerate(names):
            estimates = outcome.estimates[:, j]
            se = outcome.se[:, j]
            # What the boundary holds has only itself for a Wald interval, as a proportion of 0 has.
            # Leaving those replicates out would flatter the coverage.
            held = np.where(outcome.on_edge & np.isnan(se), 0, se)
            rows += _of_estimates(name, truth[j], estimates, se, finite)
            for index, level in enumerate(levels):
                if wald and not np.isnan(se).all():
                    limits = wald_limits(estimates[finite], held[finite], tail_probabilities(level))
                    rows += _of_interval(name, truth[j], limits, "wald", level)
                for interval, limits in outcome.limits.items():
                    rows += _of_interval(name, truth[j], limits[:, j, index], interval, level)
        for name, pvalues in outcome.pvalues.items():
            for level in levels:
                rejected = 1.0 * (pvalues[~np.isnan(pvalues)] < 1 - level)
                rows.append(Measure(name, "rejection", *mean_with_error(rejected), None, level))
    return rows


def nearness(first: np.ndarray, second: np.ndarray, truth: float) -> tuple[float, float, int]:
    """Pitman's measure: how often `first` is nearer the truth, with ties counted as half."""
    with np.errstate(invalid="ignore"):
        return mean_with_error((1 + np.sign(np.abs(second - truth) - np.abs(first - truth))) / 2)
