"""`score`, `fisher`, `bias`, `covariance` and `cumulants`."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any

import jax
import numpy as np

from autobias.core.arrays import all_finite, for_user, namespace
from autobias.core.errors import AutobiasError, ExpectationError, warn
from autobias.core.shapes import Array, Flag, Matrix, Responses, Scalar, Theta, Tree, Vector
from autobias.estimation.binding import bind, check_design, not_finite
from autobias.estimation.bound import BoundModel
from autobias.estimation.fitting import check_information
from autobias.estimation.kind import Feature
from autobias.estimation.planning import (
    check_second_order,
    inexactness,
    planned,
    required,
    with_moments,
)
from autobias.estimation.simulation_error import batch_means
from autobias.estimation.sizes import bind_design
from autobias.inference.intervals import check_choice
from autobias.likelihood.clustering import clustered
from autobias.likelihood.frequencies import check_sample_size
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import flatten
from autobias.numerics.linalg import invert
from autobias.numerics.retry import Remedy, retry
from autobias.results.cumulants import Cumulants
from autobias.tensors.cumulants import full_tensors
from autobias.tensors.moments import RowMoments, parameter_bias
from autobias.tensors.second_order import DIVERGENT, SecondOrder
from autobias.tensors.whitened import MOST_PARAMETERS

_SECOND = "order=2"


def _score(bound: BoundModel, y: Responses, phi: Vector) -> tuple[Theta, Flag]:
    loglik, slope = bound.likelihood.loglik_and_score(phi, y)
    return slope @ bound.coordinates.inverse, all_finite(slope, loglik)


def score(
    model: Model | Callable[..., Any],
    theta: Any,
    y: Any,
    x: Any = None,
    *,
    weights: Any = None,
    clusters: Any = None,
) -> Array:
    """The score S(θ), flat, in the order of `jax.flatten_util.ravel_pytree`."""
    bound = bind(model, theta, y, clustered(model, x, clusters, y)[0], weights=weights)
    found, finite = bound.run(_score, bound.y, bound.phi)
    if not bound.traced and not finite:
        raise not_finite(bound, "theta")
    return for_user(found)


def _evaluate(
    bound: BoundModel, statistic: Callable[[RowMoments], Tree], phi: Vector
) -> tuple[Tree, Scalar, Flag]:
    moments: Any = (
        bound.kind.higher_moments(bound, phi, None, True) if bound.order > 3 else bound.moments(phi)
    )
    # Under a transformation nothing can be raised, so a failed check gives NaN.
    spoilt = namespace(phi).where(bound.passes(moments.error), 1, np.nan)
    return (
        jax.tree.map(lambda part: part * spoilt, moments.in_full(statistic)),
        moments.error,
        moments.inverse.definite,
    )


def expected(
    statistic: Callable[[RowMoments], Tree], bound: BoundModel, key: Any, inverts: bool = True
) -> tuple[Tree, Scalar, BoundModel]:
    """A statistic of the moments and its error, under the smallest rule that passes every row."""
    check_sample_size(bound.model, bound.data)

    def under(rule: BoundModel) -> tuple:
        return *rule.run(_evaluate, statistic, rule.phi), rule

    if inverts and not bound.traced:
        check_design(bound)
    bound = required(planned(bound, bound.phi, key))
    if bound.order > 3:
        bound = with_moments(bound, 5, _SECOND)
    if bound.traced:
        value, error, _, _ = under(bound)
        return value, error, bound
    remedies = (
        Remedy(lambda last: ~bound.passes(last[1]), lambda *_, finer=finer: under(finer))  # type: ignore[misc]
        for finer in bound.refinements()
    )
    value, error, definite, bound = retry(under(bound), remedies)
    if not bound.passes(error):
        raise ExpectationError(
            f"Expectations fail their checks for some rows of x, with error {float(error):.0e}. "
            "Check the support, and that theta gives every row a valid distribution."
        )
    if inverts and not definite:
        check_information(bound, bound.phi)
    if inexact := inexactness(bound, bound.phi, float(error), 3 if inverts else 2):
        warn(inexact)
    return value, error, bound


def _fisher(moments: RowMoments) -> Array:
    return moments.coordinates.inverse.T @ moments.fisher @ moments.coordinates.inverse


def fisher(
    model: Model | Callable[..., Any],
    theta: Any,
    x: Any = None,
    *,
    n: int | None = None,
    weights: Any = None,
    key: Any = None,
    fixed: Mapping[Any, Any] | None = None,
    clusters: Any = None,
) -> Array:
    """The expected information F(θ) of the sample with covariates `x`, or of `n` observations.

    Parameters in `fixed`, `{name: value}`, are known, and their rows and columns are zero.
    """
    bound = bind_design(model, theta, x, n, weights, key, fixed, clusters)
    return for_user(expected(_fisher, bound, key, inverts=False)[0])


def bias(
    model: Model | Callable[..., Any],
    theta: Any,
    x: Any = None,
    *,
    n: int | None = None,
    weights: Any = None,
    key: Any = None,
    fixed: Mapping[Any, Any] | None = None,
    clusters: Any = None,
    order: int = 1,
) -> Array:
    """The bias of the ML estimator, flat: b₁(θ)/n, or with `order=2`, b₁(θ)/n + b₂(θ)/n².

    Parameters in `fixed`, `{name: value}`, are known and not estimated, so their bias is zero.
    """
    bound = _to_order(bind_design(model, theta, x, n, weights, key, fixed, clusters), order)
    return (
        for_user(expected(parameter_bias, bound, key)[0])
        if order == 1
        else _second(_bias, bound, key)
    )


def _to_order(bound: BoundModel, order: Any) -> BoundModel:
    if isinstance(order, bool) or not isinstance(order, Integral) or order not in (1, 2):
        raise AutobiasError(f"order must be 1 or 2; got {order!r}.")
    if order == 1:
        return bound
    check_second_order(bound, _SECOND)
    return replace(bound, order=4)


def _second(statistic: Callable[[RowMoments], tuple], bound: BoundModel, key: Any) -> Array:
    value, diverges = expected(statistic, bound, key)[0]
    if not bound.traced and not np.isfinite(value).all():
        raise AutobiasError(
            f"{_SECOND} takes differences a small part of a standard error either side of theta, "
            "and the model is not defined there. Move theta away from the edge of the parameter "
            "space, such as a variance of zero, or hold that parameter with fixed=."
        )
    if not bound.traced and diverges:
        raise AutobiasError(DIVERGENT)
    return for_user(value)


def _bias(moments: RowMoments) -> tuple[Theta, Flag]:
    expansion = SecondOrder(moments)
    return expansion.bias @ moments.coordinates.basis.T, expansion.diverges


def _first_covariance(moments: RowMoments) -> Matrix:
    return moments.coordinates.covariance(moments.inverse.matrix)


def _covariance(moments: RowMoments) -> tuple[Matrix, Flag]:
    expansion = SecondOrder(moments)
    return moments.coordinates.covariance(expansion.covariance), expansion.diverges


def _corrected_covariance(moments: RowMoments) -> tuple[Matrix, Flag]:
    expansion = SecondOrder(moments)
    return moments.coordinates.covariance(expansion.corrected_covariance), expansion.diverges


def covariance(
    model: Model | Callable[..., Any],
    theta: Any,
    x: Any = None,
    *,
    n: int | None = None,
    weights: Any = None,
    key: Any = None,
    fixed: Mapping[Any, Any] | None = None,
    clusters: Any = None,
    order: int = 1,
    method: str = "ml",
) -> Array:
    """An estimator's covariance at a true `theta`: F⁻¹, or with `order=2`, up to terms in 1/n².

    `method` is "ml", "correction" or "correction2". The last two share theirs, which to this order
    is also their mean squared error. ML's adds the square of its `bias`.
    """
    method = check_choice("method for a covariance", method, ("ml", "correction", "correction2"))
    bound = _to_order(bind_design(model, theta, x, n, weights, key, fixed, clusters), order)
    if order == 1:
        return for_user(expected(_first_covariance, bound, key)[0])
    return _second(_covariance if method == "ml" else _corrected_covariance, bound, key)


def cumulants(
    model: Model | Callable[..., Any],
    theta: Any,
    x: Any = None,
    *,
    n: int | None = None,
    weights: Any = None,
    key: Any = None,
) -> Cumulants:
    """The full cumulant tensors, for up to 200 parameters, with their errors."""
    if (size := flatten(theta, "theta")[1].size) > MOST_PARAMETERS:
        raise AutobiasError(
            f"Full tensors for {size:,} parameters would take {40 * size**3 / 2**30:,.1f} GiB; the "
            f"limit is {MOST_PARAMETERS} parameters. fisher, bias and fit need no such tensor."
        )
    bound = replace(bind_design(model, theta, x, n, weights, key), order=3)
    bound.require(Feature.ROW_CUMULANTS, "cumulants")
    tensors, error, bound = expected(full_tensors, bound, key)
    errors = None
    if bound.is_random:
        errors = bound.run(batch_means, full_tensors, bound.phi)[1]
        error = (errors.bias / invert(tensors.fisher).matrix.diagonal() ** 0.5).max()
    return for_user(Cumulants(**tensors._asdict(), error=error, mc_error=errors))
