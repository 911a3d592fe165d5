"""Refits of bootstrap samples, and the intervals that follow from them."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from autobias.core.distributions import normal_cdf, normal_quantile
from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.problem import Problem, Solution, replicate_controls
from autobias.estimation.resampling import Scheme, refit
from autobias.estimation.sandwich import Sandwich
from autobias.tracing.compiling import compiled

METHODS = ("percentile", "basic", "studentised", "bca")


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


def sample_score(problem: Problem, y: Array, weights: Any, phi: Array) -> Array:
    """The linear approximation, from the original estimate `phi`, to a sample's estimate."""
    likelihood = problem.likelihood if weights is None else problem.likelihood.reweighted(weights)
    return likelihood.design.pull(likelihood.slopes(phi, y, 0)[1][0] * likelihood.weights)


def score_to_estimate(problem: Problem, estimator: Estimator, y: Array, found: Solution) -> Array:
    """The matrix that turns a score into a change in the estimate."""
    return (
        Sandwich(problem.likelihood, y, found.phi, None).inverse
        if estimator.sandwich
        else found.cov
    )


@partial(compiled, static_argnums=0)
def _nested(
    count: int, shared: tuple[Problem, Estimator, Scheme], y: Array, found: Solution, key: Array
) -> tuple[Solution, Array]:
    problem, estimator, scheme = shared
    problem, y = scheme.written_out(replace(problem, controls=replicate_controls()), y)
    keys = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(key), 3), count)
    samples = scheme.draw(problem, y, found.phi, keys)
    scores = jax.vmap(partial(sample_score, problem, phi=found.phi))(*samples)
    return refit(estimator, problem, *samples, found.phi, keys), scores @ score_to_estimate(
        problem, estimator, y, found
    ).T


def nested_bootstrap(
    shared: tuple[Any, ...], y: Array, found: Solution, key: Array
) -> tuple[Solution, Array]:
    """A bootstrap inside one replicate. The last of `shared` has an entry for each sample."""
    return _nested(len(shared[-1]), shared[:-1], y, found, key)


def failed_as_nan(values: np.ndarray, status: Any) -> np.ndarray:
    """Blank the refits that reached neither a finite nor an infinite estimate."""
    usable = np.isin(status, (Status.CONVERGED, Status.INFINITE))
    return np.where(usable[..., None], values, np.nan)


def _quantiles(values: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Order statistic (B + 1)p of `[..., samples, quantities]`, for p `[..., any, quantities]`."""
    ordered, count = np.sort(values, axis=-2), np.sum(~np.isnan(values), axis=-2, keepdims=True)
    rank = np.clip(
        np.nan_to_num(probabilities) * (count + 1) - 1, 0, np.maximum(count - 1, 0)
    ).round(9)
    low, high = (
        np.take_along_axis(ordered, f(rank).astype(int), axis=-2) for f in (np.floor, np.ceil)
    )
    between = np.where(np.isinf(low), low, low + (rank % 1) * (high - low))
    return np.where(np.isnan(probabilities), np.nan, np.where(low == high, low, between))


def bootstrap_limits(
    method: str, estimate: Any, se: Any, samples: Replicates, probabilities: Any
) -> np.ndarray:
    """Confidence limits `[..., probabilities, quantities]`. Infinite refits keep their rank."""
    estimate, se = estimate[..., None, :], se[..., None, :]
    p = np.asarray(probabilities)[:, None] + np.zeros(estimate.shape)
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
        below = np.where(np.abs(gap) <= 1e-5 * se, 0.5, gap < 0).sum(axis=-2, keepdims=True)
        shift = normal_quantile(below / np.sum(~np.isnan(gap), axis=-2, keepdims=True))
        centred = samples.linear - samples.linear.mean(axis=-2, keepdims=True)
        skewness = (
            np.mean(centred**3, axis=-2, keepdims=True) / centred.std(axis=-2, keepdims=True) ** 3
        )
        z = shift + normal_quantile(p)
        return _quantiles(
            samples.estimates,
            normal_cdf(shift + z / np.maximum(1 - np.nan_to_num(skewness) / 6 * z, 0)),
        )
