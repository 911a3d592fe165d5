"""`score`, `fisher`, `bias` and `cumulants`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from autobias.core.arrays import all_finite, for_user, namespace
from autobias.core.errors import AutobiasError, ExpectationError, warn
from autobias.core.shapes import Array, Flag, Responses, Scalar, Theta, Tree, Vector
from autobias.estimation.binding import bind, check_design, not_finite
from autobias.estimation.bound import BoundModel
from autobias.estimation.fitting import check_information
from autobias.estimation.planning import inexactness, planned, required
from autobias.estimation.simulation_error import batch_means
from autobias.estimation.sizes import bind_design
from autobias.likelihood.frequencies import check_sample_size
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import flatten
from autobias.numerics.linalg import invert
from autobias.numerics.retry import Remedy, retry
from autobias.results.cumulants import Cumulants
from autobias.tensors.adjustments import parameter_bias
from autobias.tensors.cumulants import MOST_PARAMETERS, full_tensors
from autobias.tensors.moments import Moments


def _score(bound: BoundModel, y: Responses, phi: Vector) -> tuple[Theta, Flag]:
    loglik, slope = bound.likelihood.loglik_and_score(phi, y)
    return slope @ bound.coordinates.inverse, all_finite(slope, loglik)


def score(
    model: Model | Callable[..., Any], theta: Any, y: Any, x: Any = None, *, weights: Any = None
) -> Array:
    """The score S(θ), flat, in the order of `jax.flatten_util.ravel_pytree`."""
    bound = bind(model, theta, y, x, weights=weights)
    found, finite = bound.run(_score, bound.y, bound.phi)
    if not bound.traced and not finite:
        raise not_finite(bound, "theta")
    return for_user(found)


def _evaluate(
    bound: BoundModel, statistic: Callable[[Moments], Tree], phi: Vector
) -> tuple[Tree, Scalar, Flag]:
    moments = bound.moments(phi)
    # Under a transformation nothing can be raised, so a failed check gives NaN.
    spoilt = namespace(phi).where(bound.passes(moments.error), 1, np.nan)
    return (
        jax.tree.map(lambda part: part * spoilt, statistic(moments)),
        moments.error,
        moments.inverse.definite,
    )


def expected(
    statistic: Callable[[Moments], Tree], bound: BoundModel, key: Any, inverts: bool = True
) -> tuple[Tree, Scalar, BoundModel]:
    """A statistic of the moments and its error, under the smallest rule that passes every row."""
    check_sample_size(bound.model, bound.data)

    def under(rule: BoundModel) -> tuple:
        return *rule.run(_evaluate, statistic, rule.phi), rule

    if inverts and not bound.traced:
        check_design(bound)
    bound = required(planned(bound, bound.phi, key))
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


def _fisher(moments: Moments) -> Array:
    return moments.coordinates.inverse.T @ moments.fisher @ moments.coordinates.inverse


def fisher(
    model: Model | Callable[..., Any],
    theta: Any,
    x: Any = None,
    *,
    n: int | None = None,
    weights: Any = None,
    key: Any = None,
) -> Array:
    """The expected information F(θ) of the sample with covariates `x`, or of `n` observations."""
    bound = bind_design(model, theta, x, n, weights, key)
    return for_user(expected(_fisher, bound, key, inverts=False)[0])


def bias(
    model: Model | Callable[..., Any],
    theta: Any,
    x: Any = None,
    *,
    n: int | None = None,
    weights: Any = None,
    key: Any = None,
) -> Array:
    """The first-order bias b(θ)/n of the ML estimator, flat."""
    bound = bind_design(model, theta, x, n, weights, key)
    return for_user(expected(parameter_bias, bound, key)[0])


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
    (tensors, error, bound), errors = expected(full_tensors, bound, key), None
    if bound.is_random:
        errors = bound.run(batch_means, full_tensors, bound.phi)[1]
        error = (errors.bias / invert(tensors.fisher).matrix.diagonal() ** 0.5).max()
    return for_user(Cumulants(**tensors._asdict(), error=error, mc_error=errors))
