"""Mixed models beside lme4. Each row runs in a process of its own."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import autobias as ab
from benchmarks import peers, speed
from benchmarks.speed import Row, cold_and_warm, duration, for_each, gap, versus
from benchmarks.timing import timed

BINARY, REPLICATES, PEER_REPLICATES = "y ~ x + (1 | g)", 4000, 100


def cbpp_row() -> Row:
    data = ab.datasets.cbpp().rename(columns={"incidence": "y"})
    formula = "cbind(y, size - y) ~ factor(period) + (1 | herd)"
    theirs = for_each(peers.glmer(formula, data, np.tile(data.y, (20, 1)), 25), 20)
    call = partial(ab.regress, formula, data, ab.families.Binomial(), method="ml")
    ours, costs = cold_and_warm(call, 20)
    table = ours.result.to_frame()
    difference = gap(theirs.result, table["estimate"].to_numpy(), table["se"].to_numpy())
    return versus(ours, theirs, "glmer, 25 nodes") | difference | costs


def clusters(count: int) -> pd.DataFrame:
    rng, g = np.random.default_rng(0), np.arange(4 * count) // 4
    x = rng.standard_normal(len(g))
    eta = x / 2 - 0.5 + rng.standard_normal(count)[g]
    return pd.DataFrame({"y": 1 * (rng.logistic(size=len(g)) < eta), "x": x, "g": g})


def study_row() -> Row:
    """Mean bias reduction, beside glmer's default: ML by Laplace's approximation."""
    data, truth = clusters(30), np.array([-0.5, 0.5, 1.0])
    fit = ab.regress(BINARY, data, ab.families.Binomial())
    responses = np.asarray(ab.simulate(fit, truth, replicates=PEER_REPLICATES, key=0))
    theirs = for_each(peers.glmer(BINARY, data, responses, 1), PEER_REPLICATES)
    study = partial(ab.study, fit, truth, replicates=REPLICATES, key=0, progress=False)
    ours, costs = cold_and_warm(study, 2)
    return versus(for_each(ours, REPLICATES), theirs, "glmer") | costs


def score_row() -> Row:
    """The same study with score intervals."""
    fit = ab.regress(BINARY, clusters(30), ab.families.Binomial())
    options = {"replicates": 50, "key": 0, "progress": False, "intervals": ("score",)}
    ours, costs = cold_and_warm(partial(ab.study, fit, np.array([-0.5, 0.5, 1.0]), **options), 1)
    return {"autobias": duration(ours.seconds / 50), "target": "100 ms"} | costs


def size_row(family: Any) -> Row:
    small, large = (
        partial(ab.regress, BINARY, clusters(count), family) for count in (1000, 10_000)
    )
    tenth, (whole, costs) = timed(small, 3), cold_and_warm(large, 2)
    ratio = f"{whole.seconds / tenth.seconds:.3g}× the time of a tenth"
    return {"autobias": duration(whole.seconds), "result": ratio, "peak": costs["peak"]}


ROWS: dict[str, Callable[[], Row]] = {
    "cbpp, ML": cbpp_row,
    "30 binary clusters of 4, each replicate": study_row,
    "the same with score intervals": score_row,
    "10,000 binary clusters": partial(size_row, ab.families.Binomial()),
    "10,000 normal clusters": partial(size_row, ab.families.Gaussian()),
}

if __name__ == "__main__":
    # Some replicates have a variance of zero.
    warnings.simplefilter("ignore", ab.AutobiasWarning)
    speed.run_rows("benchmarks.random_effects", __doc__, ROWS)
