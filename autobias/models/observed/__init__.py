"""Likelihoods whose observed information j and its slope stand in for expectations.

Where θ is a canonical parameter the curvature is not random. Then F = j, Q = 0 and P = ∂j/∂φ, and
that holds set by set in a partial or conditional likelihood.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from autobias.core.arrays import filled, namespace
from autobias.core.errors import Remark
from autobias.core.shapes import Array, Directions, Matrix, Responses, Scalar, Vector
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.problem import Problem
from autobias.likelihood.likelihood import Likelihood, Observed
from autobias.likelihood.model import Model
from autobias.models.rows import Rows
from autobias.numerics.linalg import invert
from autobias.tensors.moments import Moments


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


_OBSERVED = (
    "The observed information stands in for the expected. Bias formulas hold for that where theta "
    "is a canonical parameter, as in conditional logit or Cox regression, and otherwise do not."
)


class ObservedMoments(Moments):
    def __init__(self, likelihood: Likelihood, phi: Vector, curvature: Curvature) -> None:
        self.likelihood = likelihood
        self.phi = phi
        self._curvature = curvature
        self.fisher = curvature.observed.information
        self.error = filled(phi, 0.0)
        self.inverse = invert(self.fisher)

    def log_determinant_slope(self) -> Vector:
        return self._curvature.trace(self.inverse.matrix)

    def mean_adjustment(self) -> Vector:
        return self.log_determinant_slope() / 2

    def cubes(self, directions: Directions) -> Float[Array, "*lanes r"]:
        return self._curvature.cubes(directions) / 3

    def loglik_and_score(self, y: Responses) -> tuple[Scalar, Vector]:
        return self._curvature.observed[:2]


class ObservedInformation(Rows):
    """A model with `expectation="observed"`."""

    takes_observed: ClassVar[bool] = True

    def claims(self, model: Model) -> bool:
        return model.expectation == "observed"

    def moments(self, bound: Problem, phi: Vector, y: Responses | None) -> Moments:
        if y is None:
            return super().moments(bound, phi, y)
        return ObservedMoments(bound.likelihood, phi, curvature(bound.likelihood, phi, y))

    def can_draw(self, bound: BoundModel) -> bool:
        return bound.model.sample is not None

    def may_saturate(self, bound: Problem) -> bool:
        return True

    def remarks(self, fitted: FittedModel) -> list[str]:
        return [Remark(_OBSERVED)] if fitted.estimator.needs_expectation else []
