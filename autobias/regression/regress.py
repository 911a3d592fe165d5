"""`regress`."""

from collections.abc import Mapping
from typing import Any

from autobias.core.scopes import callers_variables
from autobias.estimation.estimators.base import Estimator
from autobias.regression.calls import Call
from autobias.regression.families.base import Family
from autobias.regression.fit import RegressionFit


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
    absorb: str | None = None,
) -> RegressionFit:
    """Fit a regression from a formula and a data frame.

    Rows with missing values, and columns that are constant or aliased, are left out with a warning.

    Args:
        formula: Such as "y ~ x + C(group)". Predictors for the family's further parameters follow
            bars: "y ~ x | z". It is evaluated as Python code, so never pass untrusted text.
        data: A pandas or polars DataFrame, an Arrow table, or a dict of columns.
        family: From `autobias.families`.
        method: As for `autobias.fit`.
        weights: How often each row occurs, or the trials behind binomial proportions: the name of
            a column, or an array. For other kinds, wrap that in one from `autobias.weights`.
        offset: Added to the first predictor: a column's name, an expression such as
            "log(exposure)", or an array. `offset(...)` in the formula does the same.
        init: Starting values in place of the family's, as `{name: value}` or a flat array.
        key: An int or JAX key, for methods that resample.
        fixed: Parameters to hold at known values, as `{name: value}`.
        absorb: A column whose every label has its own intercept in the first predictor, at a cost
            linear in their number. `coef` leaves them out, and `unit_effects()` gives them.
    """
    settings = method, weights, offset, init, key, fixed, absorb
    return RegressionFit._made(Call(formula, data, family, *settings, callers_variables()))
