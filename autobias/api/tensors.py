"""`score`, `fisher`, `bias` and `cumulants`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.errors import AutobiasError, ExpectationError, warn
from autobias.estimation.fitting import check_information
from autobias.estimation.planning import plan_expectations
from autobias.estimation.problem import Problem, controls
from autobias.expectation.rule import Expectation
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import flatten
from autobias.likelihood.setup import Setup, check_design, not_finite, set_up
from autobias.results.cumulants import Cumulants
from autobias.tensors.adjustments import parameter_bias
from autobias.tensors.cumulants import MOST_PARAMETERS, full_tensors
from autobias.tensors.moments import Moments
from autobias.tensors.simulation_error import batch_means
from autobias.tracing.compiling import compiled


@compiled
def _score(likelihood: Likelihood, y: Array, phi: Array) -> tuple[Array, Array]:
    loglik, (slope,) = likelihood.slopes(phi, y, 0)
    found = likelihood.design.pull(slope * likelihood.weights) @ likelihood.coordinates.inverse
    return found, jnp.isfinite(found.sum() + (0 if loglik is None else loglik))


def score(
    model: Model | Callable[..., Any], theta: Any, y: Any, x: Any = None, *, weights: Any = None
) -> Array:
    """The score S(θ), flat, in the order of `jax.flatten_util.ravel_pytree`."""
    setup = set_up(model, theta, y, x, weights=weights)
    found, finite = _score(setup.likelihood, setup.y, setup.phi)
    if not setup.traced and not finite:
        raise not_finite(setup, "theta")
    return found


@partial(compiled, static_argnames=("statistic", "order", "traced"))
def _evaluate(
    statistic: Callable[[Moments], Any],
    likelihood: Likelihood,
    expectation: Expectation,
    phi: Array,
    order: int,
    traced: bool,
) -> tuple[Any, Array, Array]:
    moments = Moments(likelihood, expectation, phi, order, traced)
    # Under a transformation nothing can be raised, so a failed check gives NaN.
    passed = moments.error <= expectation.limit
    value = jax.tree.map(lambda part: part * jnp.where(passed, 1, jnp.nan), statistic(moments))
    return value, moments.error, moments.inverse.definite


def _expected(
    statistic: Callable[[Moments], Any],
    setup: Setup,
    key: Any,
    order: int = 2,
    inverts: bool = True,
) -> tuple[Any, Array, Expectation]:
    """A statistic of the moments, under the smallest rule that passes on every row."""
    likelihood, phi = setup.likelihood, setup.phi
    if inverts and not setup.traced:
        check_design(setup)
    plan = plan_expectations(setup, phi, key)
    expectation = plan.required()
    while True:
        value, error, definite = _evaluate(
            statistic, likelihood, expectation, phi, order, setup.traced
        )
        if setup.traced or error <= expectation.limit:
            break
        if (rule := expectation.rule.finer()) is None:
            raise ExpectationError(
                "Expectations fail their checks for some rows of x, with error "
                f"{float(error):.0e}. "
                "Check the support, and that theta gives every row a valid distribution."
            )
        expectation = replace(expectation, rule=rule)
    if not setup.traced:
        if inverts and not definite:
            check_information(setup, Problem(likelihood, expectation, None, controls()), phi)
        if inexact := plan.inexactness(float(error)):
            warn(inexact)
    return value, error, expectation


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
    return _expected(
        _fisher, set_up(model, theta, None, x, n=n, weights=weights, key=key), key, inverts=False
    )[0]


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
    return _expected(
        parameter_bias, set_up(model, theta, None, x, n=n, weights=weights, key=key), key
    )[0]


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
    setup = set_up(model, theta, None, x, n=n, weights=weights, key=key)
    tensors, error, expectation = _expected(full_tensors, setup, key, order=3)
    if not expectation.rule.is_random:
        return Cumulants(**tensors._asdict(), error=error, mc_error=None)
    _, errors = batch_means(full_tensors, setup.likelihood, expectation, setup.phi, 3)
    error = jnp.max(errors.bias / jnp.sqrt(jnp.diagonal(jnp.linalg.inv(tensors.fisher))))
    return Cumulants(**tensors._asdict(), error=error, mc_error=errors)
