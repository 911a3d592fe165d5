"""The record of version 0.1.0, and the results that it describes."""

import json
from functools import cache
from pathlib import Path

import autobias as ab
from models import linkage
from tests.estimation.likelihoods import EXPONENTIAL, LINEAR_INIT, TIMES, X, Y, linear

RECORD = Path(__file__).parents[1] / "reference" / "released.json"
RELEASED = json.loads(RECORD.read_text())
LINEAR = ab.Model(linear, ab.support.real)


@cache
def rate_fit(method="mean"):
    return ab.fit(EXPONENTIAL, TIMES, init=1.0, method=method)


@cache
def linear_fit():
    return ab.fit(LINEAR, Y, X, init=LINEAR_INIT)


@cache
def regression(formula="y ~ a + b"):
    return ab.regress(formula, {"y": Y, "a": X[:, 1], "b": X[:, 2]}, ab.families.Gaussian())


@cache
def el_mean():
    return ab.el.mean(TIMES)


adjusted = cache(linkage.adjusted)
STUDY = {"n": len(TIMES), "methods": "mean", "replicates": 4, "key": 0}
