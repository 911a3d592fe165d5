"""Where a response lives: pass one of these as `Model(..., support=)`."""

from autobias.likelihood.support import (
    binary,
    categorical,
    censored,
    counts,
    inflated,
    integers,
    interval,
    outcomes,
    positive,
    real,
    transformed,
    unit_interval,
    vector,
)

__all__ = [
    "binary",
    "categorical",
    "censored",
    "counts",
    "inflated",
    "integers",
    "interval",
    "outcomes",
    "positive",
    "real",
    "transformed",
    "unit_interval",
    "vector",
]
