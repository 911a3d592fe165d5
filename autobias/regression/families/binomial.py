"""Successes out of trials."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from autobias.core.errors import AutobiasError, listing, unknown
from autobias.core.shapes import Scalar
from autobias.likelihood import support
from autobias.likelihood.support import Support
from autobias.regression.families.base import (
    Extra,
    Family,
    Outcome,
    Response,
    Row,
    Start,
    Values,
    is_fractional,
)
from autobias.regression.frames import is_factor
from autobias.regression.links import LinkLike
from autobias.regression.stable import log_choose, log_rising

_FORMS = 'write "cbind(successes, failures) ~ ...", or name the trials with trials='
_FRACTIONS = (
    ' For a fractional response, use method="empirical", which reduces the bias, or "unadjusted": '
    "both assume only the mean, and have sandwich standard errors."
)
# A proportion printed to two decimals is off by this at most, and must still single out one count.
_PRINTED = 0.0051
_NEAREST_COUNT = 0.25
# A start for the correlation keeps clear of the ends of its range.
_START_CORRELATION = 0.02, 0.8


def _trials(x: Row) -> Scalar:
    return x.get("trials", 1.0)


def _from_labels(response: Response, success: Any) -> Outcome:
    column = response.single()
    labels = response.labels()
    if len(labels) > 2:
        raise AutobiasError(
            f"The response {response.name!r} has {len(labels)} labels, {listing(map(repr, labels))}"
            ", but a binomial one has two. Merge some, or use Multinomial or Cumulative."
        )
    if len(labels) == 1 and is_factor(column) and len(column.cat.categories) == 2:
        labels = column.cat.categories.tolist()
    if success is None and len(labels) == 1:
        raise AutobiasError(
            f"The response {response.name!r} is always {labels[0]!r}, so it is not clear whether "
            "that is a success. Code it as 0 or 1, or as a categorical with both labels."
        )
    success = response.second_of(labels) if success is None else success
    if success not in labels:
        raise unknown(f"label of {response.name!r}:", success, list(map(str, labels)))
    return response.outcome(
        column == success, summary_lines=[f"Success: {response.name} = {success}."]
    )


def _fractional(
    response: Response,
    column: pd.Series,
    between: pd.Series,
    fault: str,
    remedy: str,
    allowed: bool,
) -> bool:
    """Whether some successes are not whole. Only a quasi-likelihood can have such."""
    if not (allowed and response.needs_only_mean):
        response.refuse(column, between, fault, remedy + _FRACTIONS * allowed)
    return bool(np.any(np.asarray(between) & response.counted))


def _successes(response: Response, column: pd.Series, fractions: bool) -> pd.Series:
    """Counts, or where they may be fractional, numbers of at least 0."""
    values = response.numbers(column)
    between = is_fractional(values) & (values >= 0)
    if not _fractional(response, values, between, "is fractional", "Counts are whole.", fractions):
        return response.counts(column)
    response.counts(values.where(values < 0, 0.0))
    return values


def _from_proportions(response: Response, fractions: bool) -> Outcome:
    share = response.numbers()
    remedy = f"For two labels, say which is the success with success=. For counts, {_FORMS}."
    response.refuse(share, (share < 0) | (share > 1), "is outside 0 to 1", remedy)
    if response.weights is None or response.is_sampled:
        remedy = f"Give its trials as weights=, or {_FORMS}. If there are no trials, use Beta."
        found = _fractional(response, share, share % 1 != 0, "is a proportion", remedy, fractions)
        return response.outcome(share, is_fractional=found)
    weights = pd.Series(response.weights, share.index, name="weights")
    remedy = "The weights of proportions are their trials, which are whole numbers."
    response.refuse(weights, is_fractional(weights), "is fractional", remedy)
    trials = weights.round().to_numpy()
    successes = (share * trials).round()
    # Proportions are often rounded for print, which still leaves the count in no doubt.
    unclear = (share * trials - successes).abs() > np.minimum(_PRINTED * trials, _NEAREST_COUNT)
    remedy = f"The weights of proportions are their trials. Correct them, or {_FORMS}."
    fault = "times its weight is not a whole number"
    if _fractional(response, share, unclear, fault, remedy, fractions):
        successes = share * trials
    return _with_trials(successes, trials, None)


def _check_form(form: str, trials: pd.Series) -> None:
    """Refuse two columns that may not be successes and failures."""
    if form == "Surv":
        raise AutobiasError(
            f"Surv(...) holds times, which need Cox, Weibull or LogNormal. For counts, {_FORMS}."
        )
    if form == "+" and set(trials) == {0, 1}:
        raise AutobiasError(
            "The response a + b may be a sum, as in R, or successes and failures, as in "
            "statsmodels. Write I(a + b) for either event, or cbind(a, b) to compare the two."
        )


def _with_trials(
    successes: pd.Series, trials: pd.Series | np.ndarray, weights: np.ndarray | None
) -> Outcome:
    trials = np.maximum(np.asarray(trials, float), 0.0)
    if not trials.all():
        weights = (1.0 if weights is None else weights) * (trials > 0)
    total = np.sum(trials if weights is None else trials * weights)
    if not total:
        raise AutobiasError("Every row has zero trials, so the data are empty.")
    y = successes.to_numpy(float)
    has_fractions = bool(np.any((y % 1 != 0) & (True if weights is None else weights > 0)))
    return Outcome(y, weights, {"trials": trials}, (), [f"Trials: {total:,.10g}."], has_fractions)


@dataclass(frozen=True, repr=False)
class _Trials(Family):
    """What the families of successes share."""

    _range: ClassVar[Support] = support.unit_interval
    # Whether the score is linear in the response, and so has mean zero for fractions too.
    _takes_fractions: ClassVar[bool] = False

    link: LinkLike = "logit"
    trials: str | None = None

    def __post_init__(self) -> None:
        if np.iterable(self.trials) and not isinstance(self.trials, str):
            raise AutobiasError('Name the column of trials, as in trials="n", and put it in data.')
        super().__post_init__()

    def _columns(self, predicting: bool = False) -> dict[str, str]:
        return {} if self.trials is None or predicting else {"trials": self.trials}

    def _weights_are_trials(self, responses: Sequence[pd.Series]) -> bool:
        is_share = len(responses) == 1 and self.trials is None and responses[0].dtype == float
        return is_share and bool((((y := responses[0].to_numpy()) > 0) & (y < 1)).any())

    def _read(self, response: Response) -> Outcome:
        fractions = self._takes_fractions
        if len(response.columns) == 2 and self.trials is None:
            successes, failures = (_successes(response, c, fractions) for c in response.columns)
            trials = successes + failures
            _check_form(response.form, trials[response.counted])
            fault = f"and {failures.name!r} do not sum to a whole number of trials"
            remedy = "Correct them, or give the share of successes alone."
            response.refuse(successes, is_fractional(trials), fault, remedy)
            return _with_trials(successes, trials.round(), response.weights)
        if self.trials is None:
            return _from_proportions(response, fractions)
        successes = _successes(response, response.single(), fractions)
        trials = response.counts(response.known["trials"])
        fault = f"exceeds the trials in {self.trials!r}"
        response.refuse(successes, successes > trials, fault, "Correct those rows.")
        return _with_trials(successes, trials, response.weights)

    def _support(self, outcome: Outcome) -> Support:
        counts = support.integers(0, _trials) if outcome.known else support.binary
        return replace(counts, fractions=outcome.is_fractional)

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        mean = values["beta"]
        trials = _trials(x)
        kernel = y * mean.log + (trials - y) * mean.log_complement
        return kernel + log_choose(trials, y) if "trials" in x else kernel

    def _variance(self, values: Values, x: Row) -> Array:
        return jnp.exp(values["beta"].log + values["beta"].log_complement) / _trials(x)

    def _observed(self, y: Array, x: Row) -> Array:
        return y / _trials(x)

    def _guess(self, y: np.ndarray, x: Row, weights: np.ndarray) -> np.ndarray:
        return (y + 0.5) / (_trials(x) + 1)


@dataclass(frozen=True, repr=False)
class Binomial(_Trials):
    """Logistic regression and its kin.

    The response is 0/1, boolean or two labels; `cbind(successes, failures)`; successes, with
    `trials`; or proportions, with their trials as `weights`. Fractional responses need a method
    that assumes only the mean: "ml", "unadjusted" or "empirical".

    Args:
        link: "logit", "probit", "cloglog", "loglog", "cauchit", "log", "identity", or a JAX
            function that is the inverse link.
        trials: The column that holds the numbers of trials.
        success: The label that counts as a success. The default is the second of the two, but
            never "control".
    """

    _has_deviance: ClassVar[bool] = True
    _takes_fractions: ClassVar[bool] = True

    success: Any = None

    def _names_labels(self) -> bool:
        return self.success is not None

    def _read(self, response: Response) -> Outcome:
        if len(response.columns) == 1 and self.trials is None:
            column = response.single()
            if self.success is not None or not pd.api.types.is_numeric_dtype(column):
                return _from_labels(response, self.success)
            if column[response.counted].isin([0, 1]).all():
                return response.outcome(column)
        return super()._read(response)

    def _margins(self, values: Values, y: Array, x: Row) -> Array | None:
        if self._link.image != (0, 1):
            return None
        return jnp.stack([1.0 * (y > 0), -1.0 * (y < _trials(x))]) * values["beta"].eta


@dataclass(frozen=True, repr=False)
class BetaBinomial(_Trials):
    """Successes whose trials share a `correlation` ρ, for variance nμ(1 − μ){1 + (n − 1)ρ}.

    Args:
        link: As for `Binomial`.
        trials: The column that holds the numbers of trials.
        correlation_link: By default none, or the logit if ρ has a predictor after the bar.
    """

    _without: ClassVar[Mapping[str, str]] = {"correlation": "Binomial"}

    correlation_link: LinkLike | None = None

    def _extras(self) -> Sequence[Extra]:
        return [Extra("correlation", support.unit_interval, self.correlation_link)]

    def _read(self, response: Response) -> Outcome:
        outcome = super()._read(response)
        if np.max(outcome.known.get("trials", 1)) < 2:
            raise AutobiasError(
                f"No row of {response.name!r} has more than one trial, so there is no correlation "
                f"to estimate. Use Binomial, or {_FORMS}."
            )
        return outcome

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        mean = values["beta"]
        correlation = values["correlation"]
        trials = x["trials"]
        step = correlation.value * jnp.exp(-correlation.log_complement)
        # One call for all three keeps the derivatives' programs small, and so quick to compile.
        steps = step * jnp.exp(-jnp.array([mean.log, mean.log_complement, 0.0]))
        rising = log_rising(jnp.array([y, trials - y, trials]), steps)
        return super()._loglik(values, y, x) + rising[0] + rising[1] - rising[2]

    def _variance(self, values: Values, x: Row) -> Array:
        return super()._variance(values, x) * (1 + (x["trials"] - 1) * values["correlation"].value)

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        trials = x["trials"]
        # By moments: a squared Pearson residual has mean 1 + (n − 1)ρ.
        excess = (y - trials * mean) ** 2 / (trials * mean * (1 - mean)) - 1
        return {
            "correlation": np.clip(excess @ weights / ((trials - 1) @ weights), *_START_CORRELATION)
        }
