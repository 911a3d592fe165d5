"""Functions of the parameters, about which intervals and tests are made."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Components, Matrix, Theta
from autobias.likelihood.calling import trace_of_parameters
from autobias.likelihood.design import Coordinates
from autobias.likelihood.parameters import Layout
from autobias.tracing.compiling import compiled
from autobias.tracing.program import Traced


class Target(eqx.Module):
    """matrix · f(θ) − shift, where f is a user's function or the identity."""

    matrix: Any
    shift: Any
    function: Traced | None = None

    def __call__(self, theta: Array) -> Array:
        return self.matrix @ (theta if self.function is None else self.function(theta)) - self.shift

    def in_working(self, coordinates: Coordinates, phi: Array) -> tuple[Array, Array]:
        """The value and its Jacobian in φ."""
        if self.function is None:
            return self(coordinates.to_theta(phi)), self.matrix @ coordinates.basis
        value, linear = jax.linearize(lambda p: self(coordinates.to_theta(p)), phi)
        return value, jax.vmap(linear, out_axes=1)(jnp.eye(len(phi)))

    def linearised(self, theta: Theta) -> tuple[Components, Matrix]:
        """The value and its Jacobian, in each lane."""
        if self.function is not None:
            return _linearised(self, theta)
        return theta @ self.matrix.T - self.shift, self.matrix

    def component(self, index: Any) -> "Target":
        return Target(self.matrix[index][None], self.shift[index][None], self.function)


@compiled
def _linearised(target: Target, theta: Theta) -> tuple[Components, Matrix]:
    both = jnp.vectorize(lambda t: (target(t), jax.jacfwd(target)(t)), signature="(p)->(c),(c,p)")
    return both(theta)


def delta_method(target: Target, theta: Theta, cov: Matrix) -> tuple[Components, Matrix]:
    """A target's estimate and its covariance."""
    value, jacobian = target.linearised(theta)
    return value, jacobian @ cov @ jacobian.swapaxes(-1, -2)


def selection(layout: Layout, positions: Any, values: Any = 0.0) -> Target:
    """Some of the parameters, less `values`."""
    matrix = np.eye(layout.size, dtype=float_type())[positions]
    return Target(matrix, np.broadcast_to(values, len(matrix)).astype(float_type()))


def function_target(function: Any, layout: Layout, name: str) -> Target:
    """A user's function of `theta`."""
    traced = trace_of_parameters(function, layout, name)
    size = traced.result.size
    return Target(np.eye(size, dtype=float_type()), np.zeros(size, float_type()), traced)


def named_positions(layout: Layout, names: Any) -> list[int]:
    """The flat positions for one name or index, a list of them, or None for all."""
    if names is None:
        return list(range(layout.size))
    names = [names] if isinstance(names, str | int) else names
    return [position for name in names for position in layout.positions(name)]


def read_hypothesis(hypothesis: Any, layout: Layout) -> Target:
    """The function that a null hypothesis says is zero."""
    if callable(hypothesis):
        return function_target(hypothesis, layout, "The hypothesis")
    if isinstance(hypothesis, Mapping) and hypothesis:
        values = layout.assignments(hypothesis)
        return selection(layout, list(values), list(values.values()))
    names = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
        return selection(layout, named_positions(layout, names))
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis, float_type()))
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != layout.size or not np.isfinite(matrix).all():
        raise AutobiasError(
            f"A hypothesis is a parameter's name or a list of names (all zero), a dict such as "
            f"{{{layout.names[0]!r}: 1.0}}, a matrix C with {layout.size} columns (C @ coef = 0), "
            "or a function of theta that is zero under the hypothesis."
        )
    return Target(matrix, np.zeros(len(matrix), float_type()))
