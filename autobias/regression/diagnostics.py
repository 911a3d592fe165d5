"""Residuals, the deviance and the margins that define separation."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import quietly
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Theta, Tree
from autobias.estimation.bound import FittedModel
from autobias.likelihood.calling import check_subscripts, flat_shape, one_row
from autobias.likelihood.parameters import Layout
from autobias.regression.families.base import Row
from autobias.regression.families.partial import Relative
from autobias.regression.links import IDENTITY, Link, Linked
from autobias.regression.reading import Reading
from autobias.tracing import rows as by_rows
from autobias.tracing.kernel import Kernel
from autobias.tracing.program import trace

RESIDUALS = ("response", "pearson", "deviance", "score")


def over_rows(function: Callable[[Theta, Tree], Tree], theta: Theta, rows: Tree) -> Tree:
    """`function(theta, row)` for each row, compiled once however many rows there are."""
    traced = trace(function, theta, one_row(rows))
    check_subscripts(traced, "The family", [None, *jax.tree.leaves(rows)])
    return None if traced.result is None else Kernel(traced).at(theta, jax.tree.leaves(rows)).copy()


def residuals(reading: Reading, fitted: FittedModel, theta: np.ndarray, kind: str) -> np.ndarray:
    """One observation's residual in each row, whatever the row's frequency."""
    structure = reading.structure
    labels = reading.outcome.labels
    family = structure.family
    if isinstance(family, Relative):
        return _of_sets(fitted, kind)

    def residual(flat: Array, row: tuple[Array, Array, Row]) -> Array | None:
        y, encoded, x = row
        encoded = encoded.astype(int) if labels else encoded
        values = structure.values(fitted.layout.unflatten(flat), x)
        first = values["beta"]

        def loglik(link: Link, eta: Array) -> Array:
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
            limits = jnp.finfo(gap.dtype)
            inside = jnp.clip(
                observed, family._range.lower + limits.tiny, family._range.upper - limits.epsneg
            )
            drop = loglik(IDENTITY, inside) - loglik(first.link, first.eta)
            return jnp.sign(gap) * jnp.sqrt(2 * jnp.maximum(drop, 0))
        return gap

    found = over_rows(residual, theta, (reading.outcome.y, fitted.y, reading.x))
    if found is None:
        raise AutobiasError(
            f'{type(family).__name__} has no {kind} residuals. Use kind="response".'
        )
    counted = fitted.likelihood.weights > 0
    return np.where(counted, found.T, np.nan).T


@quietly
def _of_sets(fitted: FittedModel, kind: str) -> np.ndarray:
    """Events less their expected number, which for survival times is the martingale residual."""
    y = fitted.data.y
    weights = 1.0 if fitted.data.weights is None else fitted.data.weights
    gap = fitted.likelihood.row_slopes(fitted.solution.phi, fitted.y)[0] / weights
    if kind == "deviance" and y.ndim > 1:
        drop = -gap - np.where(y[:, -1] == 1, np.log1p(-gap), 0)
        return np.sign(gap) * np.sqrt(2 * np.maximum(drop, 0))
    if kind not in ("response", "score"):
        raise AutobiasError(f'This family has no {kind} residuals. Use kind="response".')
    return gap


def deviance(reading: Reading, fitted: FittedModel, theta: np.ndarray) -> float:
    """Twice the log-likelihood that a perfect mean would gain, with any dispersion taken out."""
    structure = reading.structure
    family = reading.structure.family
    if reading.outcome.labels:
        return -2 * float(fitted.solution.loglik)
    if not family._has_deviance:
        raise AutobiasError(
            f"{type(family).__name__} has no saturated model, and so no deviance. Compare fits by "
            "fit.loglik or fit.aic."
        )

    def dispersion(flat: Array, x: Row) -> Array:
        return jnp.asarray(family._dispersion(structure.values(fitted.layout.unflatten(flat), x)))

    squares = residuals(reading, fitted, theta, "deviance") ** 2
    squares = squares * over_rows(dispersion, theta, reading.x)
    weights = fitted.likelihood.weights
    return float(weights[weights > 0] @ squares[weights > 0])


def margins(reading: Reading, layout: Layout) -> np.ndarray | None:
    """The family's margins in the rows that count, as linear functions of θ, if it has them."""
    structure = reading.structure
    outcome = reading.outcome

    def of_row(flat: Theta, row: tuple[Array, Row]) -> Array | None:
        y, x = row
        return structure.family._margins(structure.values(layout.unflatten(flat), x), y, x)

    rows = outcome.y, reading.x
    traced = trace(of_row, flat_shape(layout), one_row(rows))
    if traced.result is None:
        return None
    found = by_rows.slopes(traced, np.eye(layout.size), jax.tree.leaves(rows)).swapaxes(0, 1)
    return (found if outcome.weights is None else found[outcome.weights > 0]).reshape(
        -1, layout.size
    )
