"""The observed information j at one point, with its slope in the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from autobias.core.arrays import namespace
from autobias.core.shapes import Array, Directions, Matrix, Responses, Scalar, Vector
from autobias.likelihood.likelihood import Likelihood, Observed


class Curvature(NamedTuple):
    """∂j/∂φ is only ever contracted, so that no q³ tensor is formed.

    Attributes:
        trace: Gives tr(V ∂j/∂φ_t) for each t.
        cubes: Gives the slope of vᵀjv along v, for each direction v.
    """

    observed: Observed
    trace: Callable[[Matrix], Vector]
    cubes: Callable[[Directions], Float[Array, "*lanes r"]]


def curvature(likelihood: Likelihood, phi: Vector, y: Responses) -> Curvature:
    """By automatic differentiation."""
    return (_by_rows if namespace(phi) is np else _by_directions)(likelihood, phi, y)


def _by_rows(likelihood: Likelihood, phi: Vector, y: Responses) -> Curvature:
    design = likelihood.design
    value, first, second, third = map(likelihood.weighted, likelihood.by_row(phi, y, 3))

    def trace(matrix: Matrix) -> Vector:
        return -design.pull(np.einsum("abc...,ab...->c...", third, design.spread(matrix)))

    def cubes(directions: Directions) -> Array:
        along = design.for_lanes(phi.ndim - 1) @ directions.swapaxes(-1, -2)
        return -np.einsum("abc...,a...r,b...r,c...r->...r", third, along, along, along).sum(-2)

    return Curvature(
        Observed(value.sum(-1), design.pull(first), design.gram(-second)), trace, cubes
    )


def _by_directions(likelihood: Likelihood, phi: Vector, y: Responses) -> Curvature:
    """A joint model's one row has as many predictors as parameters, too many to cube."""

    def along(function: Callable[[Vector], Scalar], v: Vector) -> Callable[[Vector], Scalar]:
        return lambda point: jax.jvp(function, (point,), (v,))[1]

    def loglik(point: Vector) -> Scalar:
        return likelihood.loglik(point, y)

    def trace(matrix: Matrix) -> Vector:
        def of_row(pair: tuple[Vector, Vector]) -> Vector:
            return jax.jacfwd(along(along(loglik, pair[0]), pair[1]))(phi)

        return -jax.lax.map(of_row, (jnp.eye(len(phi), dtype=phi.dtype), matrix)).sum(0)

    cubes = jax.vmap(lambda v: -along(along(along(loglik, v), v), v)(phi))
    return Curvature(likelihood.observed(phi, y), trace, cubes)
