"""A user's estimating function with its data, traced and checked."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, ByRow, Scalar, Theta, Tree, Vector
from autobias.likelihood.calling import (
    as_vector,
    check_at_data,
    check_column_order,
    flat_shape,
    one_row,
    trace_with_covariates,
)
from autobias.likelihood.data import Data, read_data, readings
from autobias.likelihood.density import trace_density
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Layout
from autobias.numerics.linalg import RowVectors
from autobias.tracing.program import Traced, trace

MOST_EQUATIONS = 500


class RowEquations(eqx.Module):
    """g(θ, row) for flat θ, with the rows and their frequencies. A score carries its `loglik`."""

    function: Traced
    data: Tree
    weights: ByRow | None = None
    loglik: Traced | None = None

    @property
    def size(self) -> int:
        return self.function.result.size

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def counts(self) -> ByRow:
        return np.ones(self.length, float_type()) if self.weights is None else self.weights

    @property
    def n(self) -> Scalar:
        return self.length if self.weights is None else self.weights.sum()

    @property
    def unpooled(self) -> "RowEquations":
        """The equations of the data's own rows, where a subclass has joined some."""
        return self

    def each(self, function: Traced, theta: Theta) -> RowVectors | ByRow:
        """`function` at every row. Rows that never occur give zero, whatever they hold."""
        values = jax.vmap(lambda row: function(theta, row))(self.data)
        return values if self.weights is None else jnp.where(self.weights > 0, values.T, 0).T

    def __call__(self, theta: Theta) -> RowVectors:
        return self.each(self.function, theta)

    def total(self, theta: Theta) -> Vector:
        return jnp.sum(self.counts[:, None] * self(theta), axis=0)

    def with_counts(self, counts: ByRow) -> Self:
        return replace(self, weights=counts)

    def restricted(self, embed: Callable[[Vector], Theta], size: int) -> Self:
        """All the equations, as functions of the `size` parameters that `embed` completes."""
        return replace(self, function=self._through(self.function, embed, size), loglik=None)

    def restricted_score(self, embed: Callable[[Vector], Theta], size: int) -> Self:
        """The part of a score that belongs to those parameters, with its log-likelihood."""
        assert self.loglik is not None
        loglik = self._through(self.loglik, embed, size)
        score = self._through(jax.grad(loglik), jnp.asarray, size)
        return replace(self, function=score, loglik=loglik)

    def _through(
        self, function: Callable[[Theta, Tree], Array], embed: Callable[[Vector], Theta], size: int
    ) -> Traced:
        shapes = jax.ShapeDtypeStruct((size,), float_type()), one_row(self.data)
        return trace(lambda free, row: function(embed(free), row), *shapes)


def read_rows(data: Tree, weights: Any) -> Data:
    """Check a pytree of arrays with one row for each observation. It comes back as `x`."""
    if not jax.tree.leaves(data):
        raise AutobiasError("The data are empty. Give arrays with one row for each observation.")
    return read_data(None, data, weights, joint=False, x_name="data")


def _from_function(function: Any, layout: Layout, data: Tree, weights: Any) -> RowEquations:
    if not callable(function):
        raise AutobiasError(
            "The equations must be a function equations(theta, row) or a Model; got "
            f"{type(function).__name__}."
        )
    rows = read_rows(data, weights)

    def context() -> str:
        shapes = jax.tree.map(lambda leaf: str(leaf.shape), one_row(next(readings(data))))
        return f"It is called as equations(theta, row) on one row at a time, of shape {shapes}."

    traced, data = trace_with_covariates(
        lambda flat, row: as_vector(layout.given_to(lambda theta: function(theta, row), flat)),
        [(flat_shape(layout),)],
        rows.x,
        False,
        "The estimating function",
        context,
        checks=False,
    )
    check_column_order(layout, rows.x, data)
    arguments = None, *jax.tree.leaves(data)
    check_at_data(traced, "The estimating function", arguments, rows.weights)
    return RowEquations(traced, data, rows.weights)


def _from_model(model: Model, layout: Layout, data: Tree, weights: Any) -> RowEquations:
    if model.joint:
        raise AutobiasError(
            "A joint model has no score for each observation. Write equations(theta, row) for "
            "independent rows or blocks."
        )
    is_pair = isinstance(data, tuple) and len(data) == 2 and not np.isscalar(data[0])
    y, x = data if is_pair else (data, None)
    rows = read_data(y, x, weights, joint=False)
    density, x = trace_density(model, layout, rows.y.shape[1:], rows.x)
    data = (rows.y.astype(density.argument(1).dtype), x)
    check_at_data(density, "The model", (None, *jax.tree.leaves(data)), rows.weights)

    def value(theta: Theta, row: Tree) -> Scalar:
        return density(theta, *row)

    shapes = flat_shape(layout), one_row(data)
    if density.result.shape:
        return RowEquations(trace(value, *shapes), data, rows.weights)
    return RowEquations(trace(jax.grad(value), *shapes), data, rows.weights, trace(value, *shapes))


def read_equations(
    function: Model | Callable[..., Any], layout: Layout, data: Tree, weights: Any
) -> RowEquations:
    """Trace `function(theta, row)`, or a model's score for `data` of the form y or (y, x)."""
    if isinstance(function, Model):
        equations = _from_model(function, layout, data, weights)
    else:
        equations = _from_function(function, layout, data, weights)
    if equations.size > MOST_EQUATIONS:
        raise AutobiasError(
            f"The estimating function returns {equations.size:,} numbers for one row; the limit is "
            f"{MOST_EQUATIONS}. It must use only its own row, not the whole data set."
        )
    return equations


def check_enough(equations: RowEquations, unknowns: int = 0, remedy: str = "") -> None:
    """Refuse too few rows for a covariance of full rank, or too few equations for the unknowns."""
    size = equations.size
    n = equations.length if is_traced(equations.weights) else equations.n
    if n <= size:
        raise AutobiasError(
            f"Too few observations: {n:g} for {size} equation(s), and more observations than "
            "equations are needed. The function must use only its own row, and weights are "
            "frequencies, not proportions."
        )
    if size < unknowns:
        raise AutobiasError(
            f"{size} equation(s) cannot determine {unknowns} parameters. Add equations, or "
            f"{remedy}."
        )
