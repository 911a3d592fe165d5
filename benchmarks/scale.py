"""Time and memory on large data. Each row runs in a process of its own."""

from collections.abc import Callable
from functools import partial

import pandas as pd

import autobias as ab
from benchmarks import speed
from benchmarks.speed import Row, duration, logistic_data, logistic_fit
from benchmarks.timing import peak_megabytes, timed


def rows_row(n: int, p: int) -> Row:
    """Warm logistic fits on `n` rows and on ten times as many."""
    small = timed(logistic_fit(n, p), 5).seconds
    large = timed(logistic_fit(10 * n, p), 3).seconds
    return {"autobias": duration(large), "result": f"{large / small:.3g}× the time"}


def logistic_regression(n: int, p: int) -> Callable[[], ab.Fit]:
    y, x = logistic_data(n, p)
    x[:, 0] = y
    frame = pd.DataFrame(x, columns=["y", *(f"x{j}" for j in range(1, p))], copy=False)
    return partial(ab.regress, "y ~ .", frame, ab.families.Binomial())


def memory_row(make: Callable[[int, int], Callable[[], ab.Fit]], n: int, p: int) -> Row:
    """One logistic fit. The peak counts the whole process: Python, JAX and the data."""
    fit = make(n, p)
    cold, peak = timed(lambda: fit().status), peak_megabytes()
    warm, data = timed(lambda: fit().status), 8 * n * (p + 1) / 1e6
    return {
        "autobias": duration(warm.seconds),
        "result": f"{peak / data:.3g}× the data" if data > 100 else str(warm.result),
        "compilation": duration(max(cold.seconds - warm.seconds, 0)),
        "peak": f"{peak:,.0f} MB",
    }


def effects_row(kind: str, method: str = "plugin") -> Row:
    """The effects of 10 covariates over 200,000 rows, with their summary and compilation."""
    fit = logistic_regression(200_000, 11)()
    before = peak_megabytes()
    seconds = timed(lambda: str(fit.effect(kind, method=method).summary())).seconds
    return {
        "autobias": duration(seconds),
        "result": f"{peak_megabytes() / before:.3g}× the fit's peak",
        "peak": f"{peak_megabytes():,.0f} MB",
    }


ROWS: dict[str, Callable[[], Row]] = {
    **{
        f"rows, {n:,} to {10 * n:,} × {p}": partial(rows_row, n, p)
        for n in (10_000, 100_000)
        for p in (5, 20, 50)
    },
    "fit, 1,000,000 × 50": partial(memory_row, logistic_fit, 1_000_000, 50),
    "regress, 1,000,000 × 50": lambda: (
        memory_row(logistic_regression, 1_000_000, 50) | {"target": "under 4×"}
    ),
    "fit, 2,000 × 500": partial(memory_row, logistic_fit, 2000, 500),
    "effects, marginal": partial(effects_row, "marginal"),
    "effects, corrected differences": partial(effects_row, "difference", "corrected"),
    "effects, odds ratios": partial(effects_row, "odds_ratio"),
}


if __name__ == "__main__":
    speed.run_rows("benchmarks.scale", __doc__, ROWS)
