"""Fits for the usual quantities, with their estimating functions already written."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import ByRow, Responses
from autobias.el.api import fit_rows
from autobias.el.fits import Fit
from autobias.inference.intervals import check_choice
from autobias.inference.targets import selection
from autobias.likelihood.columns import as_numbers, column_names, is_frame
from autobias.likelihood.data import read_data
from autobias.likelihood.dependence import Dependence, read_dependence
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Layout, flatten
from autobias.results.repeatable import remembered

# Quasi-likelihoods, whose scores are each family's estimating functions, and the range of y.
_FAMILIES: dict[str, tuple[Callable[..., Any], float, float]] = {
    "gaussian": (lambda y, eta: -((y - eta) ** 2) / 2, -np.inf, np.inf),
    "binomial": (lambda y, eta: y * eta - jax.nn.softplus(eta), 0, 1),
    "poisson": (lambda y, eta: y * eta - jnp.exp(eta), 0, np.inf),
    "gamma": (lambda y, eta: -y * jnp.exp(-eta) - eta, 0, np.inf),
}


def one_variable(y: Any, weights: Any = None) -> tuple[Responses, ByRow | None]:
    """A checked vector of observations, and its frequencies."""
    data = read_data(y, None, weights, joint=False)
    if np.ndim(data.y) != 1:
        raise AutobiasError(f"Give one number for each observation; got shape {np.shape(data.y)}.")
    return data.y, data.weights


def _only(whole: Fit, name: str) -> Fit:
    chosen = selection(whole._layout, whole._layout.positions(name))
    return whole._seen_through(chosen, flatten({name: 0.0}, name)[1])


def _labelled(layout: Layout, table: Any) -> Layout:
    labels = tuple(map(str, column_names(table))) if is_frame(table) else ()
    return replace(layout, names=labels) if len(labels) == layout.size else layout


def fit_mean(y: Any, correction: Any, weights: Any, dependence: Dependence) -> Fit:
    """`mean`, once the rows' dependence has been read."""
    rows = read_data(y, None, weights, joint=False).y
    init = {"mean": rows.mean(axis=0)}
    return fit_rows(
        lambda theta, row: row - theta["mean"], rows, init, correction, weights, dependence
    )


@remembered("el.mean", "y")
def mean(
    y: Any,
    *,
    correction: Any = None,
    weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
) -> Fit:
    """The mean of a variable, or of each column, as the parameter "mean".

    Smooth functions of means follow by `Fit.quantity`. The keywords are those of `fit`.
    """
    y, dependence = read_dependence(y, weights, clusters, lags, keep_column=False)
    whole = fit_mean(y, correction, weights, dependence)
    return replace(whole, _layout=_labelled(whole._layout, y))


@remembered("el.probability", "events")
def probability(
    events: Any,
    *,
    correction: Any = None,
    weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
) -> Fit:
    """The probability of an event, from whether it happened in each observation."""
    events, dependence = read_dependence(events, weights, clusters, lags, keep_column=False)
    events = one_variable(events, weights)[0]
    if not is_traced(events):
        if (other := (events != 0) & (events != 1)).any():
            raise AutobiasError(
                f"Events must be true or false, or 1 or 0: see {rows_where(other)}."
            )
        if events.min() == events.max():
            raise AutobiasError(
                "The event happened always or never, so reweighting the data cannot change its "
                "probability. Use an exact binomial interval."
            )
    whole = fit_mean(events, correction, weights, dependence)
    return replace(whole, _layout=flatten({"probability": 0.0}, "probability")[1])


def _spread(y: Any, correction: Any, weights: Any, clusters: Any, lags: Any) -> Fit:
    def equations(theta: Any, row: Any) -> Any:
        deviation = row - theta["mean"]
        return deviation, deviation**2 - theta["variance"]

    y, dependence = read_dependence(y, weights, clusters, lags, keep_column=False)
    y = one_variable(y, weights)[0]
    init = {"mean": y.mean(), "variance": y.var()}
    return fit_rows(equations, y, init, correction, weights, dependence)


@remembered("el.variance", "y")
def variance(
    y: Any,
    *,
    correction: Any = None,
    weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
) -> Fit:
    """The variance, with the mean profiled out. The estimate has the divisor n."""
    return _only(_spread(y, correction, weights, clusters, lags), "variance")


@remembered("el.volatility", "returns")
def volatility(
    returns: Any,
    periods: float = 255,
    *,
    correction: Any = None,
    weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
) -> Fit:
    """√(periods · variance) of log returns, with `periods` of them in a year."""
    if not (isinstance(periods, Real) and 0 < float(periods) < np.inf):
        raise AutobiasError(f"periods must be a positive number; got {periods!r}.")
    whole = _spread(returns, correction, weights, clusters, lags)
    return whole.quantity(lambda theta: {"volatility": jnp.sqrt(periods * theta["variance"])})


@remembered("el.correlation", "x", "y")
def correlation(
    x: Any,
    y: Any,
    *,
    correction: Any = None,
    weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
) -> Fit:
    """Pearson's correlation, with the means and standard deviations profiled out."""

    def equations(theta: Any, row: Any) -> Any:
        deviations = row - theta["mean"]
        sd = jnp.exp(theta["log_sd"])
        product = deviations[0] * deviations[1] - theta["correlation"] * sd[0] * sd[1]
        return deviations, deviations**2 - sd**2, product

    (x, y), dependence = read_dependence((x, y), weights, clusters, lags, keep_column=False)
    read_data(y, x, weights, joint=False)
    numpy = jnp if is_traced((x, y)) else np
    pairs = numpy.column_stack([one_variable(x)[0], one_variable(y)[0]])
    sd = pairs.std(axis=0)
    if numpy is np and not sd.all():
        raise AutobiasError("A constant has no correlation. Give two variables that vary.")
    init = {"correlation": 0.0, "log_sd": numpy.log(sd), "mean": pairs.mean(axis=0)}
    whole = fit_rows(equations, pairs, init, correction, weights, dependence)
    return _only(whole, "correlation")


@remembered("el.regression", "y", "x")
def regression(
    y: Any,
    x: Any,
    family: str = "gaussian",
    *,
    offset: Any = None,
    correction: Any = None,
    weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
    fixed: Mapping[Any, Any] | None = None,
) -> Fit:
    """Linear or generalised linear regression that assumes only the mean.

    Args:
        y: The responses.
        x: The design matrix, with its column of ones. A data frame names the coefficients;
            otherwise they are "beta[0]" and so on.
        family: "gaussian" (identity link), "binomial" (logit), "poisson" or "gamma" (log). For
            any other, give its `Model` to `fit`.
        offset: Added to the linear predictor.
        correction: As for `fit`.
        weights: How often each row occurs.
        clusters: As for `fit`. A column of `x` that it names is no covariate.
        lags: As for `fit`.
        fixed: Coefficients to hold at known values, as `{name: value}`. Their equations are kept,
            so `goodness_of_fit` tests those values; to drop them too, use `offset`.
    """
    quasi, lowest, highest = _FAMILIES[check_choice("family", family, tuple(_FAMILIES))]
    (y, x), dependence = read_dependence((y, x), weights, clusters, lags, keep_column=False)
    read_data(y, x if offset is None else {"design": x, "offset": offset}, weights, joint=False)
    y = one_variable(y)[0]
    design = as_numbers(x, "x")
    if not is_traced(y) and (outside := (y < lowest) | (y > highest)).any():
        raise AutobiasError(
            f"A {family} response lies between {lowest} and {highest}, but y does not in "
            f"{rows_where(outside)}. Correct it, or choose another family."
        )
    design = design.reshape(len(y), -1)
    shift = np.zeros(len(y)) if offset is None else one_variable(offset)[0]
    init = {"beta": np.zeros(design.shape[1])}
    layout = _labelled(flatten(init, "init")[1], x)
    model = Model(lambda theta, y, row: quasi(y, row[0] @ theta["beta"] + row[1]))
    held = None if fixed is None else layout.assignments(fixed)
    whole = fit_rows(model, (y, (design, shift)), init, correction, weights, dependence, held)
    return replace(whole, _layout=layout)
