"""Counts, and counts whose zeros follow a law of their own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln

from autobias.core.errors import AutobiasError
from autobias.likelihood import support
from autobias.likelihood.support import Support
from autobias.regression.families.base import Extra, Family, Outcome, Response, Row, Start, Values
from autobias.regression.links import LOG, Link, Linked, LinkLike
from autobias.regression.stable import log1mexp, log1p_ratio, log_rising

# Starting values keep clear of the ends of their ranges, where the likelihood is flat.
_START_DISPERSION = 0.05, 2.0
_START_ZEROS = 0.05, 0.95
# From here on, one term of Stirling's series reaches double precision.
_LARGE_COUNT = 1e4
# Beyond this count, the usual form of a negative binomial errs by more than 1e-9.
_HUGE = 1e5
_IS_HUGE = "(huge)"


@dataclass(frozen=True, repr=False)
class _Counts(Family):
    _range: ClassVar[Support] = support.positive
    _without: ClassVar[Mapping[str, str]] = {
        "dispersion": "Poisson",
        "inflation": "the plain counts, or Hurdle,",
    }

    def _read(self, response: Response) -> Outcome:
        return self._outcome(response, response.counts())

    def _outcome(self, response: Response, y: pd.Series) -> Outcome:
        """Huge overdispersed counts are marked for a slower form that keeps its digits."""
        is_huge = any(extra.name == "dispersion" for extra in self._extras()) and y.max() > _HUGE
        return response.outcome(y, known={_IS_HUGE: np.ones(len(y))} if is_huge else {})

    def _support(self, outcome: Outcome) -> Support:
        return support.counts

    def _guess(self, y: np.ndarray, x: Row, weights: np.ndarray) -> np.ndarray:
        return y + 0.5


@dataclass(frozen=True, repr=False)
class Poisson(_Counts):
    """Counts whose variance is their mean.

    Args:
        link: "log", "sqrt", "identity", or a JAX function that is the inverse link.
    """

    _has_deviance: ClassVar[bool] = True

    link: LinkLike = "log"

    def _log_zero(self, values: Values) -> Array:
        return -values["beta"].value

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        return y * values["beta"].log + self._log_zero(values) - gammaln(y + 1)

    def _variance(self, values: Values, x: Row) -> Array:
        return values["beta"].value

    def _margins(self, values: Values, y: Array, x: Row) -> Array | None:
        if self._link is not LOG:
            return None
        return jnp.stack([1.0 * (y > 0), -1.0]) * values["beta"].eta


@dataclass(frozen=True, repr=False)
class NegativeBinomial(_Counts):
    """Counts with variance μ + `dispersion` · μ².

    Args:
        link: As for `Poisson`.
        dispersion_link: By default none, or the log if it has a predictor after the bar.
    """

    _has_deviance: ClassVar[bool] = True

    link: LinkLike = "log"
    dispersion_link: LinkLike | None = None

    def _extras(self) -> Sequence[Extra]:
        return [Extra("dispersion", support.positive, self.dispersion_link)]

    def _log_zero(self, values: Values) -> Array:
        mean = values["beta"].value
        dispersion = values["dispersion"].value
        return jnp.where(dispersion < 0, jnp.nan, -mean * log1p_ratio(mean * dispersion))

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        mean = values["beta"]
        dispersion = values["dispersion"].value
        usual = (
            y * (mean.log - jnp.log1p(mean.value * dispersion))
            + log_rising(y, dispersion)
            - gammaln(y + 1)
        )
        if _IS_HUGE not in x:
            return usual + self._log_zero(values)
        # Those terms cancel for a large count, so there Stirling's series is taken in the count.
        has_spread = mean.value * dispersion > 1
        size = 1 / jnp.where(has_spread, dispersion, 1.0)
        n = y + 1
        large = (
            (size - 1) * (jnp.log(n) - 1)
            + (y + size - 0.5) * jnp.log1p((size - 1) / n)
            + (1 / (y + size) - 1 / n) / 12
            - gammaln(size)
            - y * jnp.log1p(size / jnp.where(has_spread, mean.value, 1.0))
        )
        return jnp.where(has_spread & (y > _LARGE_COUNT), large, usual) + self._log_zero(values)

    def _variance(self, values: Values, x: Row) -> Array:
        return values["beta"].value * (1 + values["beta"].value * values["dispersion"].value)

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        # By moments: the variance exceeds the mean by φμ².
        excess = ((y - mean) ** 2 - mean) @ weights / (mean**2 @ weights)
        return {"dispersion": np.clip(excess, *_START_DISPERSION)}


@dataclass(frozen=True, repr=False)
class _ModifiedZeros(_Counts):
    """The positive counts of `base`, with their probabilities scaled by a common factor."""

    base: Poisson | NegativeBinomial = Poisson()

    def __post_init__(self) -> None:
        if not isinstance(self.base, Poisson | NegativeBinomial):
            raise AutobiasError(
                f"{type(self).__name__} takes Poisson() or NegativeBinomial(); got {self.base!r}."
            )
        super().__post_init__()

    @cached_property
    def _link(self) -> Link:
        return self.base._link

    def _extras(self) -> Sequence[Extra]:
        return self.base._extras()

    def _log_factor(self, values: Values) -> Array:
        return -log1mexp(self.base._log_zero(values))

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        return self.base._loglik(values, y, x) + self._log_factor(values)

    def _mean(self, values: Values, x: Row) -> Linked:
        return Linked(LOG, values["beta"].log + self._log_factor(values))

    def _variance(self, values: Values, x: Row) -> Array:
        square = self.base._variance(values, x) + values["beta"].value ** 2
        return jnp.exp(self._log_factor(values)) * square - self._mean(values, x).value ** 2

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        zeros = np.clip(np.average(y == 0, weights=weights), *_START_ZEROS)
        return self.base._guess_extras(y, mean, x, weights) | {
            "zero": zeros,
            "inflation": zeros / 2,
        }


@dataclass(frozen=True, repr=False)
class ZeroTruncated(_ModifiedZeros):
    """Counts that are seen only when they are positive.

    Args:
        base: `Poisson()` or `NegativeBinomial()`. The predictor models its mean.
    """

    def _read(self, response: Response) -> Outcome:
        y = response.counts()
        remedy = "Truncated counts start at 1. To model the zeros too, use Hurdle."
        response.refuse(y, y == 0, "is zero", remedy)
        return self._outcome(response, y)

    def _support(self, outcome: Outcome) -> Support:
        return support.integers(1)


@dataclass(frozen=True, repr=False)
class ZeroInflated(_ModifiedZeros):
    """A zero with probability `inflation`, and otherwise a count: "y ~ mean | inflation".

    Args:
        base: `Poisson()` or `NegativeBinomial()`, whose dispersion may follow a second bar.
        inflation_link: As for `Binomial`.
    """

    inflation_link: LinkLike = "logit"

    def _extras(self) -> Sequence[Extra]:
        return [Extra("inflation", support.unit_interval, self.inflation_link), *super()._extras()]

    def _log_factor(self, values: Values) -> Array:
        return values["inflation"].log_complement

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        from_base = self._log_factor(values) + self.base._log_zero(values)
        zero = jnp.logaddexp(values["inflation"].log, from_base)
        return jnp.where(y == 0, zero, super()._loglik(values, y, x))


@dataclass(frozen=True, repr=False)
class Hurdle(_ModifiedZeros):
    """A zero with probability `zero`, and otherwise a zero-truncated count: "y ~ mean | zero".

    Args:
        base: `Poisson()` or `NegativeBinomial()`, whose dispersion may follow a second bar.
        zero_link: As for `Binomial`.
    """

    zero_link: LinkLike = "logit"

    def _extras(self) -> Sequence[Extra]:
        return [Extra("zero", support.unit_interval, self.zero_link), *super()._extras()]

    def _log_factor(self, values: Values) -> Array:
        return values["zero"].log_complement + super()._log_factor(values)

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        return jnp.where(y == 0, values["zero"].log, super()._loglik(values, y, x))
