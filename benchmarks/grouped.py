"""Cox models and absorbed effects beside their peers. Each row runs in a process of its own."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
import pandas as pd

import autobias as ab
from benchmarks import peers, speed
from benchmarks.speed import Row, cold_and_warm, duration, gap, versus
from benchmarks.timing import timed

PROBIT_IN_R = """
family <- binomial("probit"); control <- brglm2::brglmControl(type = "AS_mean", maxit = 1000)
fit <- function(y) brglm2::brglmFit(x, y, family = family, control = control, intercept = FALSE)
"""


def named(x: np.ndarray, **others: np.ndarray) -> tuple[str, pd.DataFrame]:
    """The terms of a formula, and their data."""
    frame = pd.DataFrame(x, columns=[f"x{j}" for j in range(x.shape[1])], copy=False)
    return " + ".join(frame.columns), frame.assign(**others)


def cox_row(n: int, p: int) -> Row:
    """Firth's estimates, with Breslow's ties as in firthmodels."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((n, p))
    lives = rng.exponential(size=n) / np.exp(x @ rng.standard_normal(p) / np.sqrt(p))
    ends = rng.exponential(2, n)
    time, event = np.minimum(lives, ends), lives < ends
    terms, frame = named(x, time=time, event=event)
    call = partial(ab.regress, f"Surv(time, event) ~ {terms}", frame, ab.families.Cox("breslow"))
    ours, costs = cold_and_warm(call, repeats := 30 if n < 10_000 else 3)
    theirs, fit = peers.firthmodels_cox(x, time, event, repeats), ours.result
    return (
        versus(ours, theirs, "firthmodels") | gap(theirs.result, fit.coef, fit.se["beta"]) | costs
    )


def panel(units: int, periods: int = 5, p: int = 10) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    unit, x = np.repeat(np.arange(units), periods), rng.standard_normal((units * periods, p))
    eta = x @ rng.standard_normal(p) / np.sqrt(p) + rng.standard_normal(units)[unit]
    return 1.0 * (rng.standard_normal(len(unit)) < eta), x, unit


def absorbed(units: int, method: str = "mean") -> Callable[[], Any]:
    y, x, unit = panel(units)
    terms, frame = named(x, y=y, unit=unit)
    family = ab.families.Binomial("probit")
    return partial(ab.regress, f"y ~ {terms}", frame, family, absorb="unit", method=method)


def indexed(units: int) -> Callable[[], Any]:
    def loglik(theta: Any, y: jax.Array, x: Any) -> jax.Array:
        eta = theta["alpha"][x["unit"]] + x["x"] @ theta["beta"]
        return jax.scipy.stats.norm.logcdf((2 * y - 1) * eta)

    y, x, unit = panel(units)
    init = {"alpha": np.zeros(units), "beta": np.zeros(x.shape[1])}
    return partial(ab.fit, loglik, y, {"unit": unit, "x": x}, init=init)


def size_row(make: Callable[[int], Callable[[], Any]]) -> Row:
    """100,000 units, beside 10,000."""
    small = timed(make(10_000), 3)
    call = make(100_000)
    large, costs = cold_and_warm(lambda: call().status, 1)
    ratio = f"{large.seconds / small.seconds:.3g}× the time of a tenth"
    return {"autobias": duration(large.seconds), "result": ratio, "peak": costs["peak"]}


def dummies_row(units: int) -> Row:
    y, x, unit = panel(units)
    columns = np.column_stack([x, np.eye(units)[unit]])
    theirs = peers.brglm2(PROBIT_IN_R, y[None], columns, np.zeros(1), warm_up=0)
    ours, costs = cold_and_warm(absorbed(units))
    found = pd.concat([ours.result.to_frame(), ours.result.unit_effects()])
    difference = gap(theirs.result[:-1], found["estimate"].to_numpy(), found["se"].to_numpy())
    return versus(ours, theirs, "brglm2") | difference | costs


ROWS: dict[str, Callable[[], Row]] = {
    "Cox, 1,000 × 5": lambda: cox_row(1000, 5) | {"target": "0.25×"},
    "Cox, 100,000 × 20": partial(cox_row, 100_000, 20),
    "probit panel, 500 units": partial(dummies_row, 500),
    "probit panel, 100,000 units, mean": partial(size_row, absorbed),
    "probit panel, 100,000 units, median": partial(size_row, partial(absorbed, method="median")),
    "probit panel, 100,000 units, indexed": partial(size_row, indexed),
}

if __name__ == "__main__":
    speed.run_rows("benchmarks.grouped", __doc__, ROWS)
