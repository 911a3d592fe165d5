"""A user's estimating function with its data, traced and checked."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError, rows_where
from autobias.likelihood.calling import as_vector, flat_shape, one_row, trace_with_covariates
from autobias.likelihood.constraints import Box, make_box
from autobias.likelihood.data import Data, read_data, readings
from autobias.likelihood.density import trace_density
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Layout, flatten
from autobias.tracing.flattening import trace
from autobias.tracing.program import Traced

MOST_EQUATIONS = 500


class Equations(eqx.Module):
    """g(θ, row) for flat θ, with the rows and their frequencies. A score carries its `loglik`."""

    function: Traced
    data: Any
    weights: Any = None
    loglik: Traced | None = None

    @property
    def size(self) -> int:
        return self.function.result.size

    @property
    def length(self) -> int:
        return len(jax.tree.leaves(self.data)[0])

    @property
    def counts(self) -> Any:
        return np.ones(self.length, float_type()) if self.weights is None else self.weights

    @property
    def n(self) -> Any:
        return self.length if self.weights is None else self.weights.sum()

    def each(self, function: Traced, theta: Array) -> Array:
        """`function` at every row. Rows that never occur give zero, whatever they hold."""
        values = jax.vmap(lambda row: function(theta, row))(self.data)
        return values if self.weights is None else jnp.where(self.weights > 0, values.T, 0).T

    def __call__(self, theta: Array) -> Array:
        return self.each(self.function, theta)

    def total(self, theta: Array) -> Array:
        return jnp.sum(self.counts[:, None] * self(theta), axis=0)

    def with_counts(self, counts: Array) -> "Equations":
        return Equations(self.function, self.data, counts, self.loglik)


class Reading(NamedTuple):
    """Equations, and the parameters that came with them."""

    equations: Equations
    theta: Any
    layout: Layout
    box: Box | None


def read_rows(data: Any, weights: Any) -> Data:
    """Check a pytree of arrays with one row for each observation. It comes back as `x`."""
    if not jax.tree.leaves(data):
        raise AutobiasError("The data are empty. Give arrays with one row for each observation.")
    try:
        return read_data(None, data, weights, joint=False)
    except AutobiasError as error:
        # The engine's checks call this argument x.
        message = re.sub(r"(?<![\w'.])(y, )?x\b(?![.'])", "data", str(error))
        raise AutobiasError(message.partition(" Repeat it,")[0]) from None


def _from_function(function: Any, layout: Layout, data: Any, weights: Any) -> Equations:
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
        lambda flat, row: as_vector(function(layout.unflatten(flat), row)),
        [(flat_shape(layout),)],
        rows.x,
        False,
        "The estimating function",
        context,
    )
    return Equations(traced, data, rows.weights)


def _from_model(model: Model, layout: Layout, data: Any, weights: Any) -> Equations:
    if model.joint:
        raise AutobiasError(
            "A joint model has no score for each observation. Write equations(theta, row) for "
            "independent rows or blocks."
        )
    is_pair = isinstance(data, tuple) and len(data) == 2 and not np.isscalar(data[0])
    y, x = data if is_pair else (data, None)
    rows = read_data(y, x, weights, joint=False)
    density, x = trace_density(model, layout, rows.y.shape[1:], rows.x)
    data = (rows.y.astype(density.response.dtype), x)

    def value(theta: Array, row: Any) -> Array:
        return density.function(theta, *row)

    shapes = flat_shape(layout), one_row(data)
    if density.is_score:
        return Equations(trace(value, *shapes), data, rows.weights)
    return Equations(trace(jax.grad(value), *shapes), data, rows.weights, trace(value, *shapes))


def read_parameters(
    theta: Any, role: str, constraints: Any, names: Any = None
) -> tuple[Any, Layout, Box | None]:
    """Flatten parameters, which must lie inside their constraints."""
    flat, layout = flatten(theta, role, names)
    box = make_box(constraints, layout)
    if box is not None and not is_traced(flat) and not box.holds(flat).all():
        raise AutobiasError(
            f"{role} breaks the constraints on {layout.describe(~box.holds(flat))}. Give values "
            "strictly inside them."
        )
    return flat, layout, box


def read_equations(
    function: Model | Callable[..., Any],
    theta: Any,
    data: Any,
    weights: Any,
    role: str,
    constraints: Any = None,
) -> Reading:
    """Trace `function(theta, row)`, or a model's score for `data` of the form y or (y, x)."""
    if isinstance(function, Model):
        constraints = function.constraints if constraints is None else constraints
        flat, layout, box = read_parameters(theta, role, constraints, function.names)
        equations = _from_model(function, layout, data, weights)
    else:
        flat, layout, box = read_parameters(theta, role, constraints)
        equations = _from_function(function, layout, data, weights)
    size = equations.size
    if size > MOST_EQUATIONS:
        raise AutobiasError(
            f"The estimating function returns {size:,} numbers for one row; the limit is "
            f"{MOST_EQUATIONS}. It must use only its own row, not the whole data set."
        )
    return Reading(equations, flat, layout, box)


def check_enough(equations: Equations) -> None:
    """Refuse a sample too small for the equations to have a covariance of full rank."""
    size, n = equations.size, equations.length if is_traced(equations.weights) else equations.n
    if n <= size:
        raise AutobiasError(
            f"Too few observations: {n:g} for {size} equation(s), and more observations than "
            "equations are needed. The function must use only its own row, and weights are "
            "frequencies, not proportions."
        )


def check_finite(equations: Equations, theta: Any, role: str) -> None:
    """Refuse equations that are NaN or infinite at `theta`, naming the rows."""
    bad = ~np.isfinite(equations(jnp.asarray(theta))).all(axis=1)
    if bad.any():
        raise AutobiasError(
            f"The estimating function is NaN or infinite at {role} in {rows_where(bad)}. Choose "
            "values at which it is defined, or correct those rows."
        )
