"""Quantiles, whose ratio is a step function with a closed form."""

from dataclasses import field
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import STATIC, is_traced, node
from autobias.core.errors import AutobiasError, warn
from autobias.core.shapes import ByRow, Limits, Responses, Scalar, Theta
from autobias.core.status import Status, first_status
from autobias.el.calibration import LABELS, Reference
from autobias.el.dual import LogRatio
from autobias.el.ready_made import one_variable
from autobias.inference.intervals import check_choice
from autobias.likelihood.parameters import flatten
from autobias.results.estimates import FrozenEstimates, concrete
from autobias.results.hypothesis import HypothesisTest, read_null
from autobias.results.summary import Summary
from autobias.tracing.compiling import compiled


def _ratio(below: Scalar, up_to: Scalar, n: Scalar, probability: float) -> tuple[Scalar, Scalar]:
    """The statistic, and how many observations count as lower, given those < and ≤ a value.

    A value is a quantile if P(Y < value) ≤ probability ≤ P(Y ≤ value), so observations tied
    with it may be split between the sides in whatever way suits the hypothesis best.
    """
    lower = jnp.clip(n * probability, below, up_to)
    sides = (lower, n * probability), (n - lower, n * (1 - probability))
    statistic = 2 * sum(jax.scipy.special.rel_entr(*side) for side in sides)
    return jnp.where((lower > 0) & (lower < n), jnp.maximum(statistic, 0), jnp.inf), lower


@compiled
def _at(y: Responses, counts: ByRow, probability: float, value: Scalar) -> LogRatio:
    below, tied, above = (jnp.sum(counts * side) for side in (y < value, y == value, y > value))
    statistic, lower = _ratio(below, below + tied, below + tied + above, probability)
    is_low = (y < value) | (y == value) & (lower > below) & (lower >= below + tied)
    is_high = (y > value) | (y == value) & (lower <= below)
    each = jnp.select(
        [is_low, is_high],
        [probability / lower, (1 - probability) / (counts.sum() - lower)],
        1 / counts.sum(),
    )
    outside = jnp.isinf(statistic)
    status = first_status((outside, Status.OUTSIDE), otherwise=Status.CONVERGED)
    return LogRatio(statistic, jnp.where(outside, jnp.nan, counts * each), status)


@compiled
def _survey(
    y: Responses, counts: ByRow, probability: float, threshold: Scalar
) -> tuple[Theta, Limits]:
    """The estimate, and the extreme observations whose statistic is within the threshold."""
    y, counts = jax.lax.sort_key_val(y, counts)
    running = jnp.append(0, jnp.cumsum(counts))
    below, up_to = (running[jnp.searchsorted(y, y, side)] for side in ("left", "right"))
    n = running[-1]
    kept = (_ratio(below, up_to, n, probability)[0] <= threshold) & (counts > 0)
    limits = jnp.array([jnp.where(kept, y, jnp.inf).min(), jnp.where(kept, y, -jnp.inf).max()])
    reached = up_to >= n * probability * (1 - 4 * jnp.finfo(y.dtype).eps)
    return y[jnp.argmax(reached)][None], limits[None]


@node
class QuantileFit(FrozenEstimates):
    """The result of `el.quantile`. It has no standard error, as no density is estimated."""

    _y: Responses
    _weights: ByRow | None
    probability: float = field(metadata=STATIC)

    @property
    def n(self) -> Scalar:
        """The number of observations, counting frequencies."""
        return self._y.shape[-1] if self._weights is None else self._weights.sum(axis=-1)

    @property
    def _sample(self) -> tuple[Responses, ByRow, float]:
        self._require_usable()
        counts = np.ones(len(self._y)) if self._weights is None else self._weights
        return self._y, counts, self.probability

    def _reference(self, method: str) -> Reference:
        is_f = check_choice("method for a quantile", method, ("chi2", "f")) == "f"
        return Reference(method, 1, n=self.n if is_f else None)

    def confint(self, level: float = 0.95, method: str = "chi2") -> Limits:
        """A closed interval between two observations, calibrated by "chi2" or "f"."""
        threshold = self._reference(method).threshold(level)
        limits = concrete(_survey(*self._sample, threshold)[1])
        # The log-probability that one observation falls on the quantile's fuller side.
        fuller = np.log(max(self.probability, 1 - self.probability))
        if not is_traced(limits) and -2 * self.n * fuller <= threshold:
            warn(
                f"The {self.probability:g} quantile lies beyond all {self.n:,.10g} observations in "
                f"{np.exp(self.n * fuller):.0%} of samples, but the interval cannot, so it is too "
                "short. Use more data, a quantile nearer the median, or a parametric model."
            )
        return limits

    def test(self, hypothesis: Any, method: str = "chi2") -> HypothesisTest:
        """Test a value of the quantile, given as a number or as `{"quantile": value}`."""
        null = read_null(hypothesis, self._layout)
        if null.function is not None or null.matrix.shape != (1, 1):
            raise AutobiasError("Give the quantile's value under the hypothesis, as a number.")
        found = _at(*self._sample, null.shift[0])
        return self._reference(method).judge(found, "Empirical likelihood ratio test")

    def summary(self, level: float = 0.95, method: str = "chi2") -> Summary:
        """The estimate and its interval."""
        limits = self.confint(level, method)
        title = f"Empirical likelihood for the {self.probability:g} quantile"
        notes = [f"The interval is calibrated by {LABELS[method]}."]
        return self._summary(title, [f"Observations: {self.n:,.10g}."], limits, level, notes)

    def to_frame(self, level: float = 0.95, method: str = "chi2") -> Any:
        """The summary's table as a pandas DataFrame."""
        return self._frame(self.confint(level, method))


def quantile(y: Any, probability: float = 0.5, *, weights: Any = None) -> QuantileFit:
    """A quantile, exactly: nothing is smoothed, and ties are allowed.

    Args:
        y: The observations.
        probability: Which quantile; the default is the median.
        weights: How often each row occurs.
    """
    if not isinstance(probability, Real) or not 0 < float(probability) < 1:
        raise AutobiasError(f"probability must lie between 0 and 1; got {probability!r}.")
    y, weights = one_variable(y, weights)
    if len(y) < 2:
        raise AutobiasError("Too few observations: a quantile's interval needs at least two.")
    counts = np.ones(len(y)) if weights is None else weights
    coef = concrete(_survey(y, counts, float(probability), np.float64(0))[0])
    layout, cov = flatten({"quantile": 0.0}, "quantile")[1], np.full((1, 1), np.nan)
    return QuantileFit(coef, cov, Status.CONVERGED, layout, (), y, weights, float(probability))
