"""Residuals, leverages and the margins that define separation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.errors import AutobiasError
from autobias.estimation.fitting import Fitted
from autobias.estimation.planning import plan_expectations
from autobias.expectation.rule import Expectation, block_rows, map_rows
from autobias.expectation.terms import make_terms
from autobias.likelihood.calling import one_row
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.parameters import Layout
from autobias.regression.families.base import Row
from autobias.regression.links import IDENTITY, Linked
from autobias.regression.reading import Reading
from autobias.tensors.moments import Moments
from autobias.tracing.compiling import compiled
from autobias.tracing.program import Traced, trace

RESIDUALS = ("response", "pearson", "deviance", "score")


@compiled
def _each_row(function: Traced, theta: Array, rows: Any) -> Any:
    return jax.vmap(function, (None, 0))(theta, rows)


def over_rows(function: Callable[[Array, Any], Any], theta: np.ndarray, rows: Any) -> Any:
    """`function(theta, row)` for each row, compiled once for each structure and shape."""
    return jax.device_get(_each_row(trace(function, theta, one_row(rows)), theta, rows))


def residuals(reading: Reading, fitted: Fitted, theta: np.ndarray, kind: str) -> np.ndarray:
    """One observation's residual in each row, whatever the row's frequency."""
    structure, labels = reading.structure, reading.outcome.labels
    family = structure.family

    def residual(flat: Array, row: tuple[Array, Array, Row]) -> Array | None:
        y, encoded, x = row
        encoded = encoded.astype(int) if labels else encoded
        values = structure.values(fitted.setup.layout.unflatten(flat), x)
        first = values["beta"]

        def loglik(link: Any, eta: Array) -> Array:
            return family._loglik(values | {"beta": Linked(link, eta)}, encoded, x)

        if kind == "score":
            return None if first.eta.ndim else jax.jacfwd(loglik, 1)(first.link, first.eta)
        observed = jax.nn.one_hot(encoded, len(labels)) if labels else family._observed(y, x)
        gap = observed - family._mean(values, x).value
        if kind == "pearson":
            variance = family._variance(values, x)
            return None if variance is None else gap / jnp.sqrt(variance)
        if kind == "deviance":
            if not family._has_deviance:
                return None
            limits: Any = jnp.finfo(gap.dtype)
            inside = jnp.clip(
                observed, family._range.lower + limits.tiny, family._range.upper - limits.epsneg
            )
            drop = loglik(IDENTITY, inside) - loglik(first.link, first.eta)
            return jnp.sign(gap) * jnp.sqrt(2 * jnp.maximum(drop, 0))
        return gap

    found = over_rows(residual, theta, (reading.outcome.y, fitted.setup.y, reading.x))
    if found is None:
        raise AutobiasError(
            f'{type(family).__name__} has no {kind} residuals. Use kind="response".'
        )
    counted = np.asarray(fitted.setup.likelihood.weights) > 0
    return np.where(counted, found.T, np.nan).T


@compiled
def _fisher(likelihood: Likelihood, expectation: Expectation, phi: Array) -> Array:
    return Moments(likelihood, expectation, phi).fisher


@compiled
def _shares(likelihood: Likelihood, expectation: Expectation, phi: Array, inverse: Array) -> Array:
    def on_block(rows: Likelihood, extras: Any) -> Array:
        terms = make_terms(expectation.rule, rows, extras[0], extras[1], phi)
        return jnp.sum(terms.information() * terms.design.spread(inverse), (0, 1)) * terms.weights

    size = block_rows(likelihood, expectation.rule.size * (len(likelihood.design.offset) + 1) ** 2)
    return map_rows(on_block, likelihood, (expectation.domain, expectation.anchor), size)


def leverages(fitted: Fitted, of_mean: np.ndarray) -> np.ndarray:
    """Each row's share of the expected information on the parameters where `of_mean` holds."""
    setup, phi = fitted.setup, fitted.solution.phi
    expectation = fitted.problem.expectation or plan_expectations(setup, phi).required()
    moves = np.asarray(setup.likelihood.coordinates.inverse)[:, of_mean & setup.free]
    moves = np.linalg.qr(moves)[0]
    fisher = np.asarray(_fisher(setup.likelihood, expectation, phi))
    inverse = moves @ np.linalg.solve(moves.T @ fisher @ moves, moves.T)
    return np.asarray(_shares(setup.likelihood, expectation, phi, inverse))


def margins(reading: Reading, layout: Layout) -> np.ndarray | None:
    """The family's margins in the rows that count, as linear functions of θ, if it has them."""
    structure, outcome = reading.structure, reading.outcome

    def of_row(flat: Array, row: tuple[Array, Row]) -> Array | None:
        y, x = row
        return structure.family._margins(structure.values(layout.unflatten(flat), x), y, x)

    found = over_rows(jax.jacfwd(of_row), np.zeros(layout.size), (outcome.y, reading.x))
    if found is None:
        return None
    return (found if outcome.weights is None else found[outcome.weights > 0]).reshape(
        -1, layout.size
    )
