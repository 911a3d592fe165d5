"""Refits of bootstrap samples, and the intervals that follow from them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from autobias.core import random
from autobias.core.distributions import normal_cdf, normal_quantile
from autobias.core.shapes import ByRow, Components, Key, Matrix, Probabilities, Responses, Vector
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.problem import Problem
from autobias.estimation.resampling import Scheme, refit_sample, resampled
from autobias.estimation.sandwich import Sandwich
from autobias.estimation.solution import Solution, replicate_controls
from autobias.numerics.linalg import transposed

METHODS = ("percentile", "basic", "studentised", "bca")
# A refit equals the estimate within so many standard errors.
_TIED = 1e-5
# Lets a rank of exactly 1 pass, however the level rounds.
_ROUNDING = 1e-6


class Replicates(NamedTuple):
    """Bootstrap estimates of some quantities, on axes `[..., samples, quantities]`.

    Attributes:
        estimates: NaN where the refit failed, and ±∞ where it is infinite.
        se: The refit's standard errors.
        linear: The estimate's linear approximation, whose skewness gives BCa's acceleration.
    """

    estimates: np.ndarray
    se: np.ndarray
    linear: np.ndarray


class Refits(NamedTuple):
    """Samples' solutions, and their linear approximations, in working coordinates."""

    solutions: Solution
    linear: Vector


def sample_score(bound: Problem, y: Responses, weights: ByRow | None, phi: Vector) -> Vector:
    """A sample's score at the original estimate `phi`."""
    return bound.reweighted(weights).likelihood.loglik_and_score(phi, y)[1]


def score_to_estimate(
    bound: Problem, estimator: Estimator, y: Responses, found: Solution
) -> Matrix:
    """The matrix that turns a score into the linear approximation to a change in the estimate."""
    return (
        Sandwich(bound.likelihood, y, found.phi, None).inverse if estimator.sandwich else found.cov
    )


def nested_bootstrap(
    shared: tuple[Problem, Estimator, Scheme, range], y: Responses, found: Solution, key: Key
) -> Refits:
    """A bootstrap inside one replicate."""
    bound, estimator, scheme, samples = shared

    def refit(bound: Problem, phi: Vector, y: Responses, weights: ByRow, key: Key) -> tuple:
        return refit_sample(estimator, bound, phi, y, weights, key), sample_score(
            bound, y, weights, phi
        )

    bound, y = scheme.written_out(replace(bound, controls=replicate_controls()), y)
    keys = random.split(random.fold_in(key, random.Stream.NESTED_BOOTSTRAP), len(samples))
    solutions, scores = resampled(
        refit, scheme, bound, y, found.phi, keys, estimator.fits, estimator
    )
    return Refits(solutions, scores @ transposed(score_to_estimate(bound, estimator, y, found)))


def fewest_samples(probabilities: Probabilities) -> int:
    """The least B at which these limits lie among the order statistics: (B + 1)p ≥ 1."""
    tails = np.minimum(probabilities, 1 - probabilities)
    return int(np.ceil(1 / tails[tails > 0].min() - 1 - _ROUNDING))


def _quantiles(values: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Order statistic (B + 1)p of `[..., samples, quantities]`, for p `[..., any, quantities]`."""
    ordered = np.sort(values, axis=-2)
    count = np.sum(~np.isnan(values), axis=-2, keepdims=True)
    rank = np.clip(
        np.nan_to_num(probabilities) * (count + 1) - 1, 0, np.maximum(count - 1, 0)
    ).round(9)
    low, high = (
        np.take_along_axis(ordered, f(rank).astype(int), axis=-2) for f in (np.floor, np.ceil)
    )
    between = np.where(np.isinf(low), low, low + (rank % 1) * (high - low))
    return np.where(np.isnan(probabilities), np.nan, np.where(low == high, low, between))


def bootstrap_limits(
    method: str,
    estimate: Components,
    se: Components,
    samples: Replicates,
    probabilities: Probabilities,
) -> np.ndarray:
    """Confidence limits `[..., probabilities, quantities]`. Infinite refits keep their rank.

    With a second axis, `probabilities` has a column for each quantity.
    """
    estimate = estimate[..., None, :]
    se = se[..., None, :]
    p = np.reshape(probabilities, (len(probabilities), -1)) + np.zeros(estimate.shape)
    with np.errstate(invalid="ignore", divide="ignore"):
        if method == "percentile":
            return _quantiles(samples.estimates, p)
        if method == "basic":
            return 2 * estimate - _quantiles(samples.estimates, 1 - p)
        if method == "studentised":
            pivots = np.where(samples.se == 0, 0.0, (samples.estimates - estimate) / samples.se)
            return estimate - se * _quantiles(pivots, 1 - p)
        # Refits of discrete data often equal the estimate, up to the solver's tolerance.
        gap = samples.estimates - estimate
        below = np.where(np.abs(gap) <= _TIED * se, 0.5, gap < 0).sum(axis=-2, keepdims=True)
        shift = normal_quantile(below / np.sum(~np.isnan(gap), axis=-2, keepdims=True))
        # With every sample on one side of the estimate there is no finite correction for bias.
        shift = np.where(np.isinf(shift), np.nan, shift)
        centred = samples.linear - samples.linear.mean(axis=-2, keepdims=True)
        skewness = (
            np.mean(centred**3, axis=-2, keepdims=True) / centred.std(axis=-2, keepdims=True) ** 3
        )
        z = shift + normal_quantile(p)
        return _quantiles(
            samples.estimates,
            normal_cdf(shift + z / np.maximum(1 - np.nan_to_num(skewness) / 6 * z, 0)),
        )
