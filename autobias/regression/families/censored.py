"""Responses that are seen only up to a limit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jax.scipy.special import gammaln, log_ndtr, ndtr
from jax.scipy.stats import norm

from autobias.core.errors import AutobiasError
from autobias.core.shapes import Scalar
from autobias.likelihood import support
from autobias.likelihood.columns import was_single
from autobias.likelihood.support import Support
from autobias.regression.families.base import Extra, Family, Outcome, Response, Row, Start, Values
from autobias.regression.frames import numbers
from autobias.regression.links import IDENTITY, LOG, Link, Linked, LinkLike

# Puts a limit just past an event that is tied with it, so that the event stays one.
_JUST_PAST = 1 + 1e-6
# Its multiples, less their whole parts, fill the unit interval more evenly than any others.
_GOLDEN = (math.sqrt(5) - 1) / 2
# A few rounding errors of double precision.
_ROUNDING = 1e-15
# A normal tail this many standard deviations out is empty, so it stands in for no limit.
_FAR = 40.0
# Keeps an empty risk set from being divided by.
_TINY = 1e-300


def _lower(x: Row) -> Array:
    return x["lower"]


def _upper(x: Row) -> Array:
    return x["upper"]


def _onto(y: pd.Series, limit: pd.Series | Scalar | float) -> pd.Series:
    """Put on its limit a response that only rounding keeps off it, as after float32 storage."""
    values = y.to_numpy()
    limit = np.asarray(limit, float)
    same = np.isclose(values, limit, rtol=_ROUNDING, atol=0)
    with np.errstate(over="ignore"):
        for stored, other in (values, limit), (limit, values):
            # A whole number says nothing of how it was stored.
            if was_single(stored):
                is_near = other.astype(np.float32) == stored.astype(np.float32)
                same |= is_near & (np.floor(stored) != stored)
    return y.mask(same, np.broadcast_to(limit, y.shape))


@dataclass(frozen=True, repr=False)
class Tobit(Family):
    """A normal response with standard deviation `scale`, recorded at a limit when beyond it.

    Expectations take the limits as fixed and known in every row.

    Args:
        lower: A number, the name of a column, or None for no limit.
        upper: The same.
        scale_link: By default none, or the log if it has a predictor after the bar.
    """

    lower: float | str | None = 0.0
    upper: float | str | None = None
    scale_link: LinkLike | None = None

    def __post_init__(self) -> None:
        if not all(isinstance(limit, Real | str | None) for limit in (self.lower, self.upper)):
            raise AutobiasError("A Tobit limit must be a number, the name of a column, or None.")
        if self.lower is None and self.upper is None:
            raise AutobiasError("Tobit needs lower=, upper= or both. Without limits use Gaussian.")
        super().__post_init__()

    def _extras(self) -> Sequence[Extra]:
        return [Extra("scale", support.positive, self.scale_link)]

    def _columns(self, predicting: bool = False) -> dict[str, str]:
        limits = {"lower": self.lower, "upper": self.upper}
        return {side: limit for side, limit in limits.items() if isinstance(limit, str)}

    def _limits(self, x: Row) -> tuple[Scalar, Scalar]:
        return (
            -math.inf if self.lower is None else x.get("lower", self.lower),
            math.inf if self.upper is None else x.get("upper", self.upper),
        )

    def _read(self, response: Response) -> Outcome:
        y = response.numbers()
        known = {
            side: numbers(column, f"The limit {column.name!r}", True).to_numpy()
            for side, column in response.known.items()
            if side in self._columns()
        }
        lower, upper = self._limits(known)
        y = _onto(_onto(y, lower), upper)
        remedy = "Record a censored response as the limit itself, or correct lower= and upper=."
        response.refuse(y, (y < lower) | (y > upper), "is beyond its limits", remedy)
        censored = np.sum(((y == lower) | (y == upper)) * response.frequencies)
        description = f"Censored: {censored:,.10g}. Expectations take the limits as fixed."
        return response.outcome(y, known=known, summary_lines=[description])

    def _support(self, outcome: Outcome) -> Support:
        lower, upper = (
            of_row if isinstance(limit, str) else limit
            for limit, of_row in ((self.lower, _lower), (self.upper, _upper))
        )
        return support.censored(support.real, lower=lower, upper=upper)

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        lower, upper = self._limits(x)
        scale = values["scale"]
        z = (y - values["beta"].value) / scale.value
        tail = log_ndtr(jnp.where(y <= lower, z, -z))
        return jnp.where((y <= lower) | (y >= upper), tail, norm.logpdf(z) - scale.log)

    def _moments(self, values: Values, x: Row) -> tuple[Array, Array]:
        """The first two moments of the standardised response, cut off at its limits."""
        centre = values["beta"].value
        scale = values["scale"].value
        a, b = (
            jnp.where(
                jnp.isinf(limit), far, (jnp.where(jnp.isinf(limit), 0, limit) - centre) / scale
            )
            for limit, far in zip(self._limits(x), (-_FAR, _FAR), strict=True)
        )
        first = a * ndtr(a) + b * ndtr(-b) + norm.pdf(a) - norm.pdf(b)
        inside = ndtr(b) - ndtr(a) + a * norm.pdf(a) - b * norm.pdf(b)
        return first, a**2 * ndtr(a) + b**2 * ndtr(-b) + inside

    def _mean(self, values: Values, x: Row) -> Linked:
        shift = values["scale"].value * self._moments(values, x)[0]
        return Linked(IDENTITY, values["beta"].value + shift)

    def _variance(self, values: Values, x: Row) -> Array:
        first, second = self._moments(values, x)
        return values["scale"].value ** 2 * (second - first**2)

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        return {"scale": np.sqrt(np.average((y - mean) ** 2, weights=weights))}


def _imputed_limits(time: np.ndarray, event: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's censoring time; for an event, a quantile of those that lie beyond it.

    The quantiles are of the Kaplan–Meier estimate of the censoring distribution. Their levels
    follow a low-discrepancy sequence along the sorted times, so the order of rows does not matter.
    """
    times, rank = np.unique(time, return_inverse=True)
    leaving = np.bincount(rank, weights)
    censored = np.bincount(rank, weights * ~event)
    at_risk = np.cumsum(leaving[::-1])[::-1] - (leaving - censored)
    survival = np.cumprod(1 - censored / np.maximum(at_risk, np.maximum(censored, _TINY)))
    levels = (0.5 + _GOLDEN * np.cumsum(leaving > 0)) % 1
    reached = np.searchsorted(-survival, -np.append(1.0, survival[:-1]) * levels)
    return np.where(event, np.append(times, np.inf)[np.maximum(reached[rank], rank)], time)


@dataclass(frozen=True, repr=False)
class _Survival(Family):
    """log T = xᵀβ + scale · ε."""

    _range: ClassVar[Support] = support.positive
    _ratios: ClassVar[tuple[str, ...]] = ("time_ratio",)

    limit: float | str | None = None
    scale_link: LinkLike | None = None

    @cached_property
    def _link(self) -> Link:
        return LOG

    def _extras(self) -> Sequence[Extra]:
        return [Extra("scale", support.positive, self.scale_link)]

    def _columns(self, predicting: bool = False) -> dict[str, str]:
        return {"upper": self.limit} if isinstance(self.limit, str) and not predicting else {}

    def _read(self, response: Response) -> Outcome:
        paired = len(response.columns) == 2
        time = response.positive(response.columns[0] if paired else None)
        limit: pd.Series | Scalar | float = (
            math.inf if self.limit is None else response.known.get("upper", self.limit)
        )
        if isinstance(self.limit, str):
            limit = numbers(limit, f"The limit {self.limit!r}", True)
        time = _onto(time, limit)
        response.refuse(time, time > limit, "is past its limit", "Correct those rows, or limit=.")
        event = np.asarray(time < limit)
        assumed = "as fixed"
        if paired:
            status = response.events(response.columns[1])
            if self.limit is not None:
                remedy = "With limit=, a censored time equals its limit. Otherwise leave it out."
                response.refuse(time, event & (status == 0), "is censored before its limit", remedy)
            event = np.asarray(status == 1)
        y = time.to_numpy()
        weights = response.frequencies
        if not (censored := weights @ ~event) and self.limit is None:
            return response.outcome(y)
        if self.limit is None:
            limit = _imputed_limits(y, event, weights)
            assumed = "as independent of the covariates, and impute those of the events"
        limit = np.where(y > 0, np.maximum(limit, y * np.where(event, _JUST_PAST, 1)), np.inf)
        description = (
            f"Censored: {censored:,.10g}. Expectations take the censoring times {assumed}."
        )
        return response.outcome(y, known={"upper": limit}, summary_lines=[description])

    def _support(self, outcome: Outcome) -> Support:
        return support.censored(self._range, upper=_upper) if outcome.known else self._range

    def _log_density_and_tail(self, z: Array) -> tuple[Array, Array]:
        raise NotImplementedError

    def _log_moment(self, power: Array) -> Array:
        """log E exp(power · ε)."""
        raise NotImplementedError

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        scale = values["scale"]
        log_y = jnp.log(y)
        density, tail = self._log_density_and_tail((log_y - values["beta"].eta) / scale.value)
        density -= scale.log + log_y
        return jnp.where(y >= x["upper"], tail, density) if "upper" in x else density

    def _mean(self, values: Values, x: Row) -> Linked:
        return Linked(LOG, values["beta"].eta + self._log_moment(values["scale"].value))

    def _variance(self, values: Values, x: Row) -> Array:
        scale = values["scale"].value
        excess = self._log_moment(2 * scale) - 2 * self._log_moment(scale)
        return self._mean(values, x).value ** 2 * jnp.expm1(excess)

    def _observed(self, y: Array, x: Row) -> Array:
        return jnp.where(y < x.get("upper", jnp.inf), y, jnp.nan)

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        return {"scale": np.sqrt(np.average(np.log(y / mean) ** 2, weights=weights))}


@dataclass(frozen=True, repr=False)
class Weibull(_Survival):
    """Times with log T = xᵀβ + `scale` · ε and ε extreme-value; the shape is 1/`scale`.

    The response is a time, or `Surv(time, event)` with `event` 0 where it is right-censored.
    Expectations need the time at which every row would have been censored. Without `limit`, an
    event's is imputed from the Kaplan–Meier estimate of the censoring distribution, which assumes
    that censoring is independent of the covariates.

    Args:
        limit: The end of follow-up, known for every row: a number or the name of a column.
        scale_link: By default none, or the log if it has a predictor after the bar.
    """

    _ratios: ClassVar[tuple[str, ...]] = ("time_ratio", "hazard_ratio")

    def _log_hazard(self, values: Values) -> Array:
        return -values["beta"].eta / values["scale"].value

    def _log_density_and_tail(self, z: Array) -> tuple[Array, Array]:
        return z - jnp.exp(z), -jnp.exp(z)

    def _log_moment(self, power: Array) -> Array:
        return gammaln(1 + power)


@dataclass(frozen=True, repr=False)
class LogNormal(_Survival):
    """Times with log T = xᵀβ + `scale` · ε and ε normal. Censoring is as for `Weibull`.

    Args:
        limit: The end of follow-up, known for every row: a number or the name of a column.
        scale_link: By default none, or the log if it has a predictor after the bar.
    """

    def _log_density_and_tail(self, z: Array) -> tuple[Array, Array]:
        return norm.logpdf(z), log_ndtr(-z)

    def _log_moment(self, power: Array) -> Array:
        return power**2 / 2
