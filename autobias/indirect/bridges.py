"""Bridges between the true parameters and the statistic, as a residual that should be near zero."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from autobias.core.arrays import by_precision
from autobias.core.errors import AutobiasError
from autobias.core.shapes import ByRow, Flag, Key, Matrix, Theta, Vector
from autobias.indirect.statistics import Intermediate, shares_of_root
from autobias.likelihood.calling import as_vector, explaining_failure, flat_shape, trace_checked
from autobias.likelihood.equations import RowEquations
from autobias.likelihood.parameters import Layout
from autobias.numerics.linalg import RowVectors, centred
from autobias.tracing.program import Traced

# In standard errors, by precision.
_SETTLED = 1e-7, 1e-2


@dataclass(frozen=True)
class Implicit:
    """A bridge given by `function(theta, s)`, which is zero where `s` is the statistic's limit."""

    function: Callable[[Any, Any], Any]


class Bridge(eqx.Module):
    """A residual F(θ, s), with its sampling variance at the observed statistic."""

    @property
    def label(self) -> str:
        raise NotImplementedError

    @property
    def roughness(self) -> float:
        """The changes in the χ² distance that may be noise; zero if it is differentiable."""
        return 0.0

    @property
    def precision(self) -> float:
        """The move, in standard errors, below which new weights no longer matter."""
        return by_precision(*_SETTLED)

    def residual(self, theta: Theta, s: Vector, /) -> Vector:
        raise NotImplementedError

    def variance(self, theta: Theta, observed: Intermediate) -> Matrix:
        slope = jax.jacfwd(self.residual, 1)(theta, observed.s)
        return slope @ observed.cov @ slope.T

    def contributions(self, theta: Theta, observed: Intermediate) -> RowVectors:
        """Each row's share of the residual, to first order."""
        equations = observed.equations
        s = observed.s
        assert equations is not None
        return shares_of_root(equations, s) @ jax.jacfwd(self.residual, 1)(theta, s).T

    def is_exact(self, theta: Theta, s: Vector, transform: Matrix, /) -> Flag:
        """Whether the residual can be trusted here, given the `transform` that standardises it."""
        return True

    def refinements(self) -> Iterator["Bridge"]:
        """The same bridge with ever finer rules."""
        return iter(())

    def reweighted(self, counts: ByRow) -> "Bridge":
        """For a bootstrap sample in which the data's rows have these frequencies."""
        return self

    def redrawn(self, key: Key) -> "Bridge":
        """With whatever is random in the bridge itself drawn afresh."""
        return self

    def mean_residual(self, theta: Theta, s: Vector) -> Vector:
        """The mean of the residual over such draws."""
        return self.residual(theta, s)


class Conditions(Bridge):
    """The generalised method of moments: the residual is the mean of the equations."""

    equations: RowEquations

    def residual(self, theta: Theta, s: Vector) -> Vector:
        return self.equations.total(theta) / self.equations.n

    def contributions(self, theta: Theta, observed: Intermediate) -> RowVectors:
        return centred(self.equations(theta), self.equations.counts)[0] / self.equations.n

    def variance(self, theta: Theta, observed: Intermediate) -> Matrix:
        shares = self.equations(theta) / self.equations.n
        return observed.dependence.variance(shares, self.equations.counts, centre=True)

    def reweighted(self, counts: ByRow) -> Bridge:
        return Conditions(self.equations.with_counts(counts))


class Stated(Bridge):
    """A bridge that the user wrote down."""

    function: Traced
    explicit: bool = eqx.field(static=True)

    @property
    def label(self) -> str:
        return "explicit" if self.explicit else "implicit"

    def residual(self, theta: Theta, s: Vector) -> Vector:
        return self.function(theta, s)


def _like_statistic(value: Any, statistic: Layout, explicit: bool) -> Vector:
    vector = as_vector(value)
    example = statistic.unflatten(jnp.zeros(statistic.size))
    if vector.size != statistic.size:
        raise AutobiasError(
            f"The bridge returned {vector.size} number(s), but the statistic has "
            f"{statistic.size}: {statistic.describe([True] * statistic.size)}. Return one for each."
        )
    keys = [set(part) if isinstance(part, Mapping) else None for part in (value, example)]
    if explicit and keys[0] != keys[1]:
        raise AutobiasError(
            "A dict is flattened in the order of its sorted keys, so the bridge and the statistic "
            "must return dicts with the same keys, or neither may."
        )
    return vector


def read_stated(bridge: Any, layout: Layout, statistic: Layout) -> Stated:
    """Trace `bridge(theta)` or an `Implicit`."""
    explicit = not isinstance(bridge, Implicit)
    if not callable(bridge if explicit else bridge.function):
        raise AutobiasError(
            "bridge must be a function of theta, a true Model, Implicit, Expected or Validation; "
            f"got {type(bridge).__name__}."
        )

    def residual(theta: Theta, s: Vector) -> Vector:
        theta = layout.unflatten(theta)
        if explicit:
            return s - _like_statistic(bridge(theta), statistic, True)
        return _like_statistic(bridge.function(theta, statistic.unflatten(s)), statistic, False)

    context = "It is called as bridge(theta); wrap F(theta, s) in Implicit, a loglik in Model."
    with explaining_failure("The bridge", context):
        return Stated(
            trace_checked(residual, "The bridge", flat_shape(layout), flat_shape(statistic)),
            explicit,
        )
