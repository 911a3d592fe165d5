"""Responses with a density."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import betaln, gammaln

from autobias.core.errors import AutobiasError
from autobias.likelihood import support
from autobias.likelihood.support import Support
from autobias.regression.families.base import (
    ROW_PRECISION,
    Extra,
    Family,
    Outcome,
    Response,
    Row,
    Start,
    Values,
)
from autobias.regression.links import IDENTITY, LOG, Linked, LinkLike

_LOG_TWO_PI = math.log(2 * math.pi)
# For starting values: the most that one row adds to a gamma's dispersion, so that a response near 0
# does not swamp the rest; and how many times nearer to 0 or 1 than their mean a share is let lie.
_START_DISPERSION = 4.0
_START_NEARER = 100


def _of_row(values: Values, x: Row) -> Linked:
    """The dispersion, divided by any precision weight."""
    dispersion = values["dispersion"]
    if ROW_PRECISION not in x:
        return dispersion
    if dispersion.link is IDENTITY:
        return Linked(IDENTITY, dispersion.eta / x[ROW_PRECISION])
    return Linked(LOG, dispersion.log - jnp.log(x[ROW_PRECISION]))


@dataclass(frozen=True, repr=False)
class _PowerVariance(Family):
    """Variance `dispersion` · μ^power."""

    _power: ClassVar[int]
    _range: ClassVar[Support] = support.positive
    _has_deviance: ClassVar[bool] = True
    _takes_precisions: ClassVar[bool] = True

    link: LinkLike = "log"
    dispersion_link: LinkLike | None = None

    def _extras(self) -> Sequence[Extra]:
        return [Extra("dispersion", support.positive, self.dispersion_link)]

    def _read(self, response: Response) -> Outcome:
        return response.outcome(response.positive() if self._power else response.numbers())

    def _support(self, outcome: Outcome) -> Support:
        return self._range

    def _variance(self, values: Values, x: Row) -> Array:
        return _of_row(values, x).value * values["beta"].value ** self._power

    def _dispersion(self, values: Values) -> Array:
        return values["dispersion"].value

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        return {"dispersion": (y - mean) ** 2 / mean**self._power}


@dataclass(frozen=True, repr=False)
class Gaussian(_PowerVariance):
    """Normal errors, with the variance as `dispersion`.

    Args:
        link: "identity", "log", "inverse", or a JAX function that is the inverse link.
        dispersion_link: By default none, or the log if it has a predictor after the bar.
    """

    _power: ClassVar[int] = 0
    _range: ClassVar[Support] = support.real

    link: LinkLike = "identity"

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        variance = _of_row(values, x)
        return -(_LOG_TWO_PI + variance.log + (y - values["beta"].value) ** 2 / variance.value) / 2


@dataclass(frozen=True, repr=False)
class MetaAnalysis(Family):
    """Estimates with known variances, whose true effects are normal with variance `tau2`.

    `method="mean"` is REML. With that or "median", `"profile"` intervals use the penalised
    likelihood.

    Args:
        variance: The column of the estimates' variances, which are their squared standard errors.
    """

    _ends_in_a_variance: ClassVar[bool] = True

    variance: str = ""

    def __post_init__(self) -> None:
        if not (isinstance(self.variance, str) and self.variance):
            raise AutobiasError('Name the column of variances: MetaAnalysis(variance="vi").')

    def _extras(self) -> Sequence[Extra]:
        return [Extra("tau2", support.positive)]

    def _columns(self, predicting: bool = False) -> dict[str, str]:
        return {} if predicting else {"variance": self.variance}

    def _read(self, response: Response) -> Outcome:
        variance = response.numbers(response.known["variance"])
        remedy = "Give each study its squared standard error."
        response.refuse(variance, variance <= 0, "is not positive", remedy)
        known = {"variance": variance.where(variance > 0, 1.0).to_numpy()}
        return response.outcome(response.numbers(), known=known)

    def _support(self, outcome: Outcome) -> Support:
        return support.real

    def _variance(self, values: Values, x: Row) -> Array:
        return x["variance"] + values["tau2"].value

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        variance = self._variance(values, x)
        return -(_LOG_TWO_PI + jnp.log(variance) + (y - values["beta"].value) ** 2 / variance) / 2

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        excess = np.average((y - mean) ** 2 - x["variance"], weights=weights)
        return {"tau2": max(excess, x["variance"].min() / 2)}


@dataclass(frozen=True, repr=False)
class Gamma(_PowerVariance):
    """A positive response with variance `dispersion` · μ²; the shape is 1/`dispersion`.

    Args:
        link: "log", "inverse", "identity", or a JAX function that is the inverse link.
        dispersion_link: By default none, or the log if it has a predictor after the bar.
    """

    _power: ClassVar[int] = 2

    def _support(self, outcome: Outcome) -> Support:
        # With a small shape, much of the mass lies where y would underflow.
        return support.transformed(support.positive)

    def _loglik(self, values: Values, log_y: Array, x: Row) -> Array:
        dispersion = _of_row(values, x)
        excess = log_y - values["beta"].log
        shape = 1 / dispersion.value
        return shape * (excess - jnp.exp(excess) - dispersion.log) - gammaln(shape) - log_y

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        return {"dispersion": np.minimum(np.log(y / mean) ** 2, _START_DISPERSION)}


@dataclass(frozen=True, repr=False)
class InverseGaussian(_PowerVariance):
    """A positive response with variance `dispersion` · μ³.

    Args:
        link: "log", "inverse_squared", "inverse", "identity", or a JAX function.
        dispersion_link: By default none, or the log if it has a predictor after the bar.
    """

    _power: ClassVar[int] = 3

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        dispersion = _of_row(values, x)
        ratio = y * jnp.exp(-values["beta"].log)
        deviance = (ratio - 1) ** 2 / y / dispersion.value
        return -(_LOG_TWO_PI + dispersion.log + 3 * jnp.log(y) + deviance) / 2

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        return {"dispersion": (y / mean - 1) ** 2 / y}


@dataclass(frozen=True, repr=False)
class Beta(Family):
    """A share strictly between 0 and 1, with variance μ(1 − μ)/(1 + `precision`).

    Args:
        link: As for `Binomial`.
        precision_link: By default none, or the log if it has a predictor after the bar.
    """

    _range: ClassVar[Support] = support.unit_interval

    link: LinkLike = "logit"
    precision_link: LinkLike | None = None

    def _extras(self) -> Sequence[Extra]:
        return [Extra("precision", support.positive, self.precision_link)]

    def _read(self, response: Response) -> Outcome:
        y = response.numbers()
        remedy = "A beta response lies between 0 and 1; divide percentages by 100."
        response.refuse(y, (y < 0) | (y > 1), "is outside 0 to 1", remedy)
        remedy = (
            "The beta distribution has no mass there. If the shares come from counts, use Binomial "
            "or BetaBinomial; otherwise shrink them inwards, as by (y * (n - 1) + 0.5) / n."
        )
        response.refuse(y, (y == 0) | (y == 1), "is exactly 0 or 1", remedy)
        return response.outcome(y.where(y.between(0, 1, "neither"), 0.5))

    def _support(self, outcome: Outcome) -> Support:
        # With a shape below 1, much of the mass lies where y would round to 1.
        return support.transformed(support.unit_interval)

    def _loglik(self, values: Values, logit_y: Array, x: Row) -> Array:
        mean = values["beta"]
        precision = values["precision"].log
        a = jnp.exp(precision + mean.log)
        b = jnp.exp(precision + mean.log_complement)
        log_y = jax.nn.log_sigmoid(logit_y)
        log_rest = jax.nn.log_sigmoid(-logit_y)
        return (a - 1) * log_y + (b - 1) * log_rest - betaln(a, b)

    def _variance(self, values: Values, x: Row) -> Array:
        mean = values["beta"]
        return jnp.exp(mean.log + mean.log_complement) / (1 + values["precision"].value)

    def _guess(self, y: np.ndarray, x: Row, weights: np.ndarray) -> np.ndarray:
        centre = np.average(y, weights=weights)
        return np.clip(y, centre / _START_NEARER, 1 - (1 - centre) / _START_NEARER)

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        # By moments: the variance is μ(1 − μ)/(1 + φ).
        ratio = (mean * (1 - mean)) @ weights / ((y - mean) ** 2 @ weights)
        return {"precision": max(ratio - 1, 1.0)}
