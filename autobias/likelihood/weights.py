"""What weights mean. The three kinds give much the same estimates, and very different errors."""

from dataclasses import field
from typing import Any

import numpy as np

from autobias.core.arrays import STATIC, float_type, is_traced, node
from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import ByRow

FREQUENCY = "frequency"
PRECISION = "precision"
SAMPLING = "sampling"


@node
class Weights:
    """Numbers, or for `regress` a column's name, with their kind: None if it was not stated."""

    values: Any
    kind: str | None = field(metadata=STATIC)

    def __repr__(self) -> str:
        return f"{self.kind}({self.values!r})"


def frequency(values: Any) -> Weights:
    """A weight of 3 is three such rows. Whole numbers are taken so without being told."""
    return Weights(as_weights(values).values, FREQUENCY)


def precision(values: Any) -> Weights:
    """A weight of 3 is one row with a third of the dispersion, as the mean of three would have."""
    return Weights(as_weights(values).values, PRECISION)


def sampling(values: Any) -> Weights:
    """A weight of 3 is one sampled row that stands for three of the population."""
    return Weights(as_weights(values).values, SAMPLING)


def as_weights(given: Any) -> Weights:
    """What `weights=` was given, whether or not it says its kind."""
    return given if isinstance(given, Weights) else Weights(given, None)


def accepted(given: Any) -> Weights:
    """Weights that have been read before, when those of no stated kind were frequencies."""
    return given if as_weights(given).kind else frequency(given)


def check_stated(values: ByRow, kind: str | None, name: str = "weights") -> None:
    """Refuse fractions that do not say what they are."""
    if kind is None and not is_traced(values) and np.any(fractional := values % 1 > 0):
        raise AutobiasError(
            f"{name} are not whole numbers in {rows_where(fractional)}, and the standard errors "
            "depend on what they mean. Give autobias.weights.sampling(w) for survey or inverse "
            "probability weights, .precision(w) for inverse variances, or .frequency(w) for counts."
        )


def check_kind_given(old: Any, new: Any) -> None:
    """Refuse plain numbers, which would be frequencies, in place of weights of another kind."""
    kind = as_weights(old).kind
    new = as_weights(new)
    if kind in (PRECISION, SAMPLING) and new.values is not None and new.kind is None:
        raise AutobiasError(
            f"This fit has {kind} weights, and plain numbers would be taken as frequencies. Say "
            f"which these are: autobias.weights.{kind}(w), or .frequency(w)."
        )


def with_mean_one(values: ByRow) -> ByRow:
    """Sampling weights have no scale of their own. On this one they sum to the rows they count."""
    return (values * ((values > 0).sum() / values.sum())).astype(float_type())
