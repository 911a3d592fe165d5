"""Test statistics for target(θ) = 0, for a batch of fitted data sets."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.batch.mapping import map_within
from autobias.core.distributions import chi_square_tail, normal_cdf
from autobias.core.errors import AutobiasError
from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.problem import Problem, Solution, replicate_controls
from autobias.estimation.resampling import make_scheme, work_size
from autobias.inference.cases import Cases, Method
from autobias.inference.intervals import linearise
from autobias.inference.profile import summit
from autobias.inference.restricted import Point, walk_to_null
from autobias.inference.targets import Target
from autobias.tracing.compiling import compiled

METHODS = ("wald", "score", "lr", "bartlett")


class Statistics(NamedTuple):
    """One entry for each data set; NaN where the statistic could not be computed.

    Attributes:
        sign: The side of the null value on which the first component's estimate lies.
        factor: The Bartlett factor that the statistic was divided by.
        lost: Bootstrap samples left out of that factor because their fits failed.
    """

    statistic: np.ndarray
    sign: np.ndarray
    factor: Any = 1.0
    lost: Any = 0


def check_restrictions(method: Method, target: Target, phi: Any) -> int:
    """The degrees of freedom, once the restrictions are seen to be sound at `phi`."""
    value, jacobian = linearise(target, method.coordinates, np.asarray(phi)[None])
    jacobian = jacobian.reshape(len(target.shift), -1)
    if not np.isfinite(value).all() or not np.isfinite(jacobian).all():
        raise AutobiasError(
            "The hypothesis, or its derivative, is not finite at the estimate. Write it in a "
            "smoother form."
        )
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    if not lengths.all() or np.linalg.matrix_rank(jacobian / lengths, tol=1e-9) < len(jacobian):
        raise AutobiasError(
            "The hypothesis is redundant: one of its restrictions follows from the others, or "
            "involves no free parameter. Remove that one; k equal parameters are k - 1 "
            "restrictions."
        )
    return len(jacobian)


def _ratio(
    estimator: Estimator,
    problem: Problem,
    y: Array,
    found: Solution,
    opening: Array,
    target: Target,
) -> tuple[Array, Point]:
    top = summit(estimator, problem, y, found, opening)
    null = walk_to_null(estimator, problem, y, target, top.phi, top.cov, top.infinite)
    ratio = 2 * (top.objective - null.objective)
    # Below zero by more than rounding, the fit was only a local maximum.
    return jnp.where(
        (null.status == Status.CONVERGED) & (ratio > -1e-3), jnp.maximum(ratio, 0), jnp.nan
    ), null


@compiled
def _by_restriction(shared: tuple[Any, ...], y: Array, found: Solution, key: Array) -> Array:
    problem, estimator, opening, target, by_ratio = shared
    ratio, null = _ratio(estimator, problem, y, found, opening, target)
    score = jnp.where(null.status == Status.CONVERGED, null.score, jnp.nan)
    return jnp.stack([jnp.where(by_ratio, ratio, score), jnp.sign(null.pull)])


@compiled
def _by_bartlett(shared: tuple[Any, ...], y: Array, found: Solution, key: Array) -> Array:
    problem, estimator, opening, target, scheme, samples = shared
    ratio, null = _ratio(estimator, problem, y, found, opening, target)
    problem, y = scheme.written_out(replace(problem, controls=replicate_controls()), y)
    keys = jax.random.split(jax.random.fold_in(jax.random.wrap_key_data(key), 4), len(samples))

    def under_null(responses: Array) -> Array:
        refit = estimator.solve(problem, responses, null.phi, keys[0])
        usable = refit.converged | (refit.status == Status.INFINITE)
        return jnp.where(
            usable, _ratio(estimator, problem, responses, refit, null.phi, target)[0], jnp.nan
        )

    ratios = map_within(under_null, scheme.draw(problem, y, null.phi, keys)[0], work_size(problem))
    factor, lost = jnp.nanmean(ratios) / len(target.shift), jnp.isnan(ratios).sum()
    return jnp.stack(
        [
            jnp.where(2 * lost < len(ratios), ratio / factor, jnp.nan),
            jnp.sign(null.pull),
            factor,
            lost,
        ]
    )


def _wald(cases: Cases, target: Target) -> Statistics:
    found = cases.found
    value, jacobian = linearise(target, cases.method.coordinates, found.phi)
    variance = jacobian @ found.cov @ np.swapaxes(jacobian, -1, -2)
    # Only the parameters that the hypothesis involves need be finite.
    involved = np.any(target.matrix != 0, axis=0) if target.function is None else True
    sound = (
        cases.usable
        & ~np.any((found.drift != 0) & involved, axis=1)
        & np.isfinite(variance).all(axis=(1, 2))
    )
    sound[sound] = np.linalg.slogdet(variance[sound])[0] > 0
    statistic = np.full(len(value), np.nan)
    statistic[sound] = np.sum(
        value[sound] * np.linalg.solve(variance[sound], value[sound, :, None])[..., 0], axis=1
    )
    return Statistics(statistic, np.sign(value[:, 0]))


def statistics(cases: Cases, test: str, target: Target, resamples: int) -> Statistics:
    """The statistic of one of `METHODS` for each case."""
    method = cases.method
    if test == "wald":
        return _wald(cases, target)
    shared = (method.solver if test == "score" else method.maximiser, method.opening, target)
    if test == "bartlett":
        scheme = make_scheme(method.setup, "parametric")
        return Statistics(
            *cases.map(
                _by_bartlett, method.with_sampler, *shared, scheme, np.zeros(resamples, bool)
            ).T
        )
    return Statistics(
        *cases.map(_by_restriction, method.problem, *shared, np.bool_(test == "lr")).T
    )


def p_values(found: Statistics, df: int, alternative: str = "two-sided") -> np.ndarray:
    """From the χ² distribution, or for one side from the normal."""
    if alternative == "two-sided":
        return chi_square_tail(found.statistic, df)
    if df != 1:
        raise AutobiasError(
            f"A one-sided test needs a single restriction; this hypothesis has {df}."
        )
    return normal_cdf(found.sign * np.sqrt(found.statistic) * (1 if alternative == "less" else -1))
