"""Plain empirical likelihood, and the corrections that reach beyond the convex hull."""

from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from autobias.core.errors import AutobiasError
from autobias.core.shapes import ByRow, Matrix, Scalar, Vector
from autobias.el.dual import Dual
from autobias.inference.intervals import check_choice
from autobias.numerics.linalg import RowVectors, centred, invert, sum_of_squares, times
from autobias.results.calls import setting

# A squared distance that counts as none, so that the direction to zero is undefined.
_AT_THE_MEAN = 1e-30


@dataclass(frozen=True)
class HullCorrection:
    """Plain empirical likelihood. Subclasses change the dual problem or expand its contours."""

    _label: ClassVar[str] = "Empirical likelihood"
    _expands: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            is_default = value is None and field.default is None
            if not is_default and not (isinstance(value, Real) and 0 < float(value) < jnp.inf):
                raise AutobiasError(f"{field.name} must be a positive number; got {value!r}.")

    def _dual(self, values: RowVectors, counts: ByRow) -> Dual:
        """The dual problem for estimating functions with these values."""
        return Dual(values, counts)

    def _expansion(self, n: Scalar) -> Scalar:
        """The contour at W is moved away from the estimate by the factor 1 + expansion · W."""
        return 0.0


def _with_points(values: RowVectors, counts: ByRow, *points: Vector) -> Dual:
    return Dual(jnp.vstack([values, *points]), jnp.append(counts, jnp.ones(len(points))))


def _moments(values: RowVectors, counts: ByRow) -> tuple[RowVectors, Vector, Matrix]:
    """Deviations from the mean, the mean, and the sums of squares and products."""
    deviations, mean = centred(values, counts)
    return deviations, mean, sum_of_squares(deviations, counts)


@dataclass(frozen=True)
class Adjusted(HullCorrection):
    """Adds the pseudo-observation −a ḡ (Chen, Variyath and Abraham, 2008).

    The statistic is bounded, so at small n and high levels an interval can be the whole line.

    Args:
        a: The default is max(1, log(n) / 2).
    """

    a: float | None = None
    _label: ClassVar[str] = "Adjusted empirical likelihood"

    def _dual(self, values: RowVectors, counts: ByRow) -> Dual:
        a = jnp.maximum(1, jnp.log(counts.sum()) / 2) if self.a is None else self.a
        return _with_points(values, counts, -a * centred(values, counts)[1])


@dataclass(frozen=True)
class Balanced(HullCorrection):
    """Adds two pseudo-observations that leave the mean ḡ unchanged (Emerson and Owen, 2009).

    Args:
        s: How many standard deviations beyond zero, seen from ḡ, the first point lies.
    """

    s: float = 1.9
    _label: ClassVar[str] = "Balanced adjusted empirical likelihood"

    def _dual(self, values: RowVectors, counts: ByRow) -> Dual:
        _, mean, squares = _moments(values, counts)
        distance = (counts.sum() - 1) * mean @ times(invert(squares).matrix, mean)
        point = -self.s * mean * jax.lax.rsqrt(jnp.where(distance < _AT_THE_MEAN, 1, distance))
        return _with_points(values, counts, point, 2 * mean - point)


@dataclass(frozen=True)
class Penalised(HullCorrection):
    """Lets the weighted mean ν of g miss zero, at the cost n νᵀV⁻¹ν / h² (Bartolucci, 2007).

    Args:
        h: The tolerance, with V the covariance of g (divisor n). The default is 1 / √n.
    """

    h: float | None = None
    _label: ClassVar[str] = "Penalised empirical likelihood"

    def _dual(self, values: RowVectors, counts: ByRow) -> Dual:
        deviations, mean, squares = _moments(values, counts)
        n = counts.sum()
        ridge = jnp.pad(squares / n if self.h is None else squares * self.h**2, (1, 0))
        # The probabilities no longer sum to one by themselves, so that gets its own multiplier.
        rows = jnp.column_stack([jnp.ones(len(values)), deviations])
        return Dual(rows, counts, n * jnp.append(-1.0, mean), ridge)


@dataclass(frozen=True)
class Extended(HullCorrection):
    """Expands each contour about the estimate by 1 + W / 2n (Tsao and Wu, 2013)."""

    _label: ClassVar[str] = "Extended empirical likelihood"
    _expands: ClassVar[bool] = True

    def _expansion(self, n: Scalar) -> Scalar:
        return 1 / (2 * n)


_NAMED = {"adjusted": Adjusted, "balanced": Balanced, "penalised": Penalised, "extended": Extended}
for _kind in (HullCorrection, *_NAMED.values()):
    jax.tree_util.register_static(setting(_kind))


def as_correction(correction: Any) -> HullCorrection:
    """None, a name or a configured correction."""
    if correction is None or isinstance(correction, HullCorrection):
        return correction or HullCorrection()
    name = "penalised" if correction == "penalized" else correction
    return _NAMED[check_choice("correction", name, tuple(_NAMED))]()
