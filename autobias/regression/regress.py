"""`regress`."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError, warn
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.recipe import solve
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import flatten
from autobias.regression.families.base import Family
from autobias.regression.fit import RegressionFit
from autobias.regression.reading import read


def _as_family(family: Any) -> Family:
    if isinstance(family, type) and issubclass(family, Family) and family.__name__ != "Custom":
        return family()
    if not isinstance(family, Family):
        raise AutobiasError(
            "family must come from autobias.families, such as families.Binomial(); for a "
            f"log-likelihood of your own, use families.Custom. Got {family!r}."
        )
    return family


def _overridden(start: Any, init: Any, model: Model) -> Any:
    flat, layout = flatten(start, "The default start", model.names)
    if isinstance(init, Mapping):
        for position, value in layout.assignments(init).items():
            flat[position] = value
    elif np.shape(init) == flat.shape:
        flat = np.asarray(init, float)
    else:
        raise AutobiasError(
            f"init must be a dict of some starting values by name, or all {len(flat)} of them in "
            f"the order {layout.describe(np.ones(len(flat), bool))}."
        )
    return layout.unflatten(flat)


def regress(
    formula: str,
    data: Any,
    family: Family,
    *,
    method: str | Estimator = "mean",
    weights: Any = None,
    offset: Any = None,
    init: Any = None,
    key: Any = None,
    fixed: Mapping[Any, Any] | None = None,
) -> RegressionFit:
    """Fit a regression from a formula and a data frame.

    Rows with missing values, and columns that are constant or aliased, are left out with a warning.

    Args:
        formula: Such as "y ~ x + C(group)". Predictors for the family's further parameters follow
            bars: "y ~ x | z". It is evaluated as Python code, so never pass untrusted text.
        data: A pandas or polars DataFrame, or a dict of columns.
        family: From `autobias.families`.
        method: As for `autobias.fit`.
        weights: How often each row occurs, or the trials behind binomial proportions: the name of
            a column, or an array.
        offset: Added to the first predictor: a column's name, an expression such as
            "log(exposure)", or an array. `offset(...)` in the formula does the same.
        init: Starting values in place of the family's, as `{name: value}` or a flat array.
        key: An int or JAX key, for methods that resample.
        fixed: Parameters to hold at known values, as `{name: value}`.
    """
    caller = sys._getframe(1)
    scope = ChainMap(dict(caller.f_locals), caller.f_globals)
    reading = read(formula, data, _as_family(family), weights, offset, scope)
    for note in reading.notes:
        warn(note)
    structure, outcome = reading.structure, reading.outcome
    columns = {name: matrix.names for name, matrix in reading.covariates.matrices.items()}
    model, start = structure.model(outcome, columns), structure.start(outcome, reading.x)
    start = start if init is None else _overridden(start, init, model)
    fitted, recipe = solve(
        model, outcome.y, reading.x, start, method, outcome.weights, fixed, key, reading.origin
    )
    result = RegressionFit(fitted, recipe, reading)
    for note in result.notes[len(reading.notes) :]:
        warn(note)
    return result
