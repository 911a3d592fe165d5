"""Functions of the parameters, about which intervals and tests are made."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import (
    by_precision,
    filled,
    float_type,
    is_traced,
    namespace,
    node,
    quietly,
    select,
)
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Components, Count, Flag, Matrix, Scalar, Theta, Vector
from autobias.inference import text
from autobias.likelihood.calling import flat_shape, trace_of_parameters
from autobias.likelihood.design import Coordinates
from autobias.likelihood.parameters import Layout
from autobias.likelihood.terms import Term
from autobias.numerics.driver import drive
from autobias.numerics.linalg import invert, norm, times, transposed
from autobias.tracing.kernel import Kernel
from autobias.tracing.program import Traced, trace

Jacobian = Float[Array, "*lanes components p"]

# A restriction is met within so many standard errors, by precision.
_MET = 1e-7, 1e-3
_MOST_PROJECTIONS = 30


@node
class Target:
    """matrix · f(θ) − shift, where f is a user's function or the identity."""

    matrix: Float[Array, "*lanes components results"]
    shift: Components
    function: Traced | None = None

    def __call__(self, theta: Theta) -> Components:
        values = theta if self.function is None else self.expansion(theta, 0)[0].T
        return times(self.matrix, values) - self.shift

    def expansion(self, theta: Theta, order: int) -> list[Array]:
        """f and its derivatives, `[*parameters, results, *lanes]`."""
        assert self.function is not None
        first = jax.numpy.asarray(theta) if is_traced(self.function) else theta
        return Kernel(self.function, order=1)(first.T, (), order)

    def linearised(self, theta: Theta) -> tuple[Components, Jacobian]:
        """The value and its Jacobian. A Jacobian that is the same in all lanes may have none."""
        if self.function is None:
            return self(theta), self.matrix
        values, slopes = self.expansion(theta, 1)
        return times(self.matrix, values.T) - self.shift, self.matrix @ slopes.T

    def in_working(self, coordinates: Coordinates, phi: Vector) -> tuple[Components, Jacobian]:
        """The value and its Jacobian in φ."""
        value, jacobian = self.linearised(coordinates.to_theta(phi))
        return value, jacobian @ coordinates.basis

    def curvatures(
        self, coordinates: Coordinates, phi: Vector
    ) -> Float[Array, "*lanes components q q"] | None:
        """The Hessian of each component in φ; None if all are linear."""
        if self.function is None:
            return None
        second = self.expansion(coordinates.to_theta(phi), 2)[2].T
        basis = coordinates.basis
        return (
            basis.T @ namespace(second).einsum("...cr,...rst->...cst", self.matrix, second) @ basis
        )

    def component(self, index: Count | int) -> "Target":
        """One component, which may differ by lane."""
        return Target(self.matrix[index][..., None, :], self.shift[index][..., None], self.function)

    def of_lanes(self, index: Int[Array, " lanes"]) -> "Target":
        if self.shift.ndim == 1:
            return self
        return Target(self.matrix[index], self.shift[index], self.function)


class Restriction(NamedTuple):
    """target(θ) = value, near a point where the covariance of φ is about `cov`."""

    target: Target
    value: Components
    cov: Matrix

    def project(self, coordinates: Coordinates, phi: Vector, steps: int | None = None) -> Vector:
        """The nearest point, in the metric of `cov`, where the restriction holds; NaN if none.

        Each step meets the linearised restriction by the shortest move (Gauss and Newton). They go
        on until it is met, or number just so many `steps`.
        """

        def improve(state: tuple[Vector, Scalar, Count], restriction: Restriction) -> tuple:
            point, _, count = state
            current, jacobian = restriction.target.in_working(coordinates, point)
            across = restriction.cov @ transposed(jacobian)
            gap = restriction.value - current
            precision = invert(jacobian @ across).matrix
            return point + times(across, times(precision, gap)), norm(gap, precision), count + 1

        state = phi, filled(phi, np.inf), filled(phi, 0)
        close = by_precision(*_MET)
        if self.target.function is None:
            return improve(state, self)[0]

        def is_done(state: tuple[Vector, Scalar, Count]) -> Flag:
            _, miss, count = state
            return count >= steps if steps else ~(miss > close) | (count >= _MOST_PROJECTIONS)

        phi, miss, _ = drive(improve, state, self, is_done)
        return select(miss <= close, phi, phi * np.nan)


def propagate(jacobian: Jacobian, cov: Matrix, whole: bool = False) -> Array:
    """The delta method: the standard errors of functions with these slopes, or their covariance."""
    if jacobian.ndim == 2 and cov.ndim == 3 and len(cov) > cov.shape[1] and not whole:
        # One product for all lanes, where `@` would make one for each.
        pairs = (jacobian[:, :, None] * jacobian[:, None]).reshape(len(jacobian), -1)
        return abs(cov.reshape(len(cov), -1) @ pairs.T) ** 0.5
    mapped = jacobian @ cov
    return mapped @ transposed(jacobian) if whole else abs((mapped * jacobian).sum(-1)) ** 0.5


def delta_method(target: Target, theta: Theta, cov: Matrix) -> tuple[Components, Matrix]:
    """A target's estimate and its covariance."""
    value, jacobian = target.linearised(theta)
    return value, propagate(jacobian, cov, whole=True)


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


def as_texts(given: Any) -> list[str]:
    """A string or several as a list, which is empty for anything else."""
    texts = [given] if isinstance(given, str) else given
    is_text = isinstance(texts, list | tuple) and all(isinstance(one, str) for one in texts)
    return list(texts) if is_text else []


def equations_of(texts: list[str], layout: Layout) -> list[text.Equation]:
    """The equations in some texts. A name among them says that all its parameters are zero."""
    written = (
        [f"`{layout.names[j].strip('`')}`" for j in layout.positions(one)]
        if layout.has(one) and len(layout.positions(one)) > 1
        else [one]
        for one in texts
    )
    return [
        found for parts in written for one in parts for found in text.read_equations(one, layout)
    ]


@quietly
def _from_equations(equations: list[text.Equation], layout: Layout) -> Target:
    def values(theta: Theta) -> list[Array]:
        return [text.evaluate(equation.expression, theta) for equation in equations]

    nulls = np.array([equation.value for equation in equations], float_type())
    if max(text.degree(equation.expression) for equation in equations) > 1:
        traced = trace(lambda theta: jax.numpy.stack(values(theta)), flat_shape(layout))
        return Target(np.eye(len(nulls), dtype=float_type()), nulls, traced)
    with jax.ensure_compile_time_eval():
        at_axes = np.array(values(np.eye(layout.size, layout.size + 1)))
    matrix = at_axes[:, :-1] - at_axes[:, -1:]
    constants = at_axes[:, -1]
    return Target(matrix.astype(float_type()), (nulls - constants).astype(float_type()))


def without_term(term: Term, layout: Layout) -> Matrix:
    """C, where C θ = 0 says that the model does as well without the term."""
    chosen = selection(layout, list(term.positions)).matrix
    if term.restrictions is None:
        return chosen
    return np.array(term.restrictions, float_type()).reshape(-1, len(chosen)) @ chosen


def _zeroing(name: str, layout: Layout) -> Matrix:
    term = None if name in layout.names else layout.term(name)
    if term is None:
        return selection(layout, layout.positions(name)).matrix
    if not len(matrix := without_term(term, layout)):
        raise AutobiasError(
            f"The model is the same without {name!r}, as columns of other terms were left out for "
            "repeating it. Drop one of those terms, and test again."
        )
    return matrix


def read_hypothesis(hypothesis: Any, layout: Layout) -> Target:
    """The function that a null hypothesis says is zero."""
    if callable(hypothesis):
        return function_target(hypothesis, layout, "The hypothesis")
    if isinstance(hypothesis, Mapping) and hypothesis:
        values = layout.assignments(hypothesis)
        return selection(layout, list(values), list(values.values()))
    if texts := as_texts(hypothesis):
        if not all(map(layout.has, texts)):
            return _from_equations(equations_of(texts, layout), layout)
        matrix = np.vstack([_zeroing(name, layout) for name in texts])
        return Target(matrix, np.zeros(len(matrix), float_type()))
    if getattr(hypothesis, "ndim", 0) == 1 and hasattr(hypothesis, "iloc"):
        raise AutobiasError(
            "A Series may hold the parameters' values, or a contrast of them. For values pass "
            "series.to_dict(), and for a contrast series.to_frame().T."
        )
    hypothesis = layout.by_label(hypothesis, -1, "The hypothesis")
    try:
        matrix = np.atleast_2d(np.asarray(hypothesis, float_type()))
    except (TypeError, ValueError):
        matrix = np.zeros((0, 0))
    if matrix.ndim != 2 or matrix.shape[1] != layout.size or not np.isfinite(matrix).all():
        raise AutobiasError(
            f"A hypothesis is a name or a list of names (all zero), an equation, a dict such as "
            f"{{{layout.names[0]!r}: 1.0}}, a matrix C with {layout.size} columns (C @ coef = 0), "
            "or a function of theta that is zero under the hypothesis."
        )
    return Target(matrix, np.zeros(len(matrix), float_type()))
