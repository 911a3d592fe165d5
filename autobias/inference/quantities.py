"""Estimates of a function of the parameters, for a batch of fitted data sets."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import take
from autobias.core.errors import AutobiasError
from autobias.estimation.estimators.base import AdjustedScore
from autobias.estimation.estimators.correction import Correction
from autobias.estimation.estimators.empirical import Empirical, Unadjusted
from autobias.estimation.estimators.mean import Mean
from autobias.estimation.estimators.median import Median
from autobias.estimation.estimators.ml import ML
from autobias.estimation.estimators.refitting import Refitting
from autobias.estimation.planning import plan_expectations
from autobias.estimation.problem import Problem, Solution
from autobias.estimation.rescue import Attempts
from autobias.estimation.scoring import Equations
from autobias.inference.cases import Cases, Method
from autobias.inference.functionals import Taylor, expand, standard_axes, values_at
from autobias.inference.intervals import delta_method
from autobias.inference.targets import Target
from autobias.tensors.adjustments import mean_adjustment, median_shift
from autobias.tensors.moments import Moments
from autobias.tracing.compiling import compiled

METHODS = ("plugin", "corrected", "median", "simulation_average")
_DRAWS_AT_ONCE = 2**22


def _with_expectation(method: Method, purpose: str) -> Problem:
    """The fit's problem with expectations, which its estimator may have done without."""
    if method.problem.expectation is not None:
        return method.problem
    plan = method.plan
    untried = plan.expectation is None and plan.obstacle is None
    if untried and not method.setup.likelihood.density.is_score:
        plan = plan_expectations(method.setup, method.opening)
    if plan.expectation is None or plan.obstacle is not None:
        why = plan.obstacle or "Estimating functions have none."
        raise AutobiasError(f"{purpose} needs expectations under the model. {why}")
    return replace(method.problem, expectation=plan.expectation)


@compiled
def _model_bias(shared: tuple[Problem, Any], y: Array, found: Solution, key: Array) -> Array:
    """V(adjustment − A): what is left of the ML estimator's bias, −VA."""
    problem, estimator = shared
    moments = problem.near(found.phi).moments(found.phi)
    own = 0.0 if estimator is None else estimator.adjustment(moments)
    assert problem.expectation is not None
    sound = moments.error <= problem.expectation.limit
    bias = jnp.where(sound, moments.inverse.matrix @ (own - mean_adjustment(moments)), jnp.nan)
    return jnp.where(found.converged, bias, 0.0)


@compiled
def _empirical_bias(shared: tuple[Problem, Any], y: Array, found: Solution, key: Array) -> Array:
    at = shared[1].equations(shared[0], y, found.phi)
    return jnp.where(found.converged, -at.inverse.matrix @ at.adjustment, 0.0)


def coefficient_bias(cases: Cases) -> np.ndarray:
    """The first-order bias that the estimator leaves in the user's parameters."""
    method, estimator = cases.method, cases.method.estimator
    if isinstance(estimator, Mean | Correction | Empirical | Refitting):
        bias = np.zeros_like(cases.found.phi)
    elif isinstance(estimator, Unadjusted):
        bias = cases.map(_empirical_bias, method.problem, Empirical(estimator.clusters))
    elif isinstance(estimator, ML | AdjustedScore):
        problem = _with_expectation(method, 'The bias of this fit, unlike that of "empirical",')
        bias = cases.map(_model_bias, problem, None if isinstance(estimator, ML) else estimator)
    else:
        raise AutobiasError(
            f"The bias of method={estimator.name!r} is not known, so it cannot be removed. Derive "
            'the estimator from AdjustedScore, or fit with method="mean".'
        )
    return bias @ method.coordinates.basis.T


def expansion(cases: Cases, target: Target, bias: Any = 0.0) -> Taylor:
    """τ about each estimate, with its slope along `bias`."""
    coordinates = cases.method.coordinates
    axes = standard_axes(coordinates, cases.found.cov)
    return expand(target, coordinates.to_theta(cases.found.phi), axes, bias)


class MedianOf(Median):
    """Median bias reduction for a scalar τ as well as for the parameters that it leaves free.

    With g and H the gradient and Hessian of τ, v = Vg and σ² = gᵀv, the median of τ(θ̂) lies
    −vᵀA + M(g) + ½ tr(HV) − vᵀHv/(2σ²) above the truth, where M is the median shift of a linear
    contrast. The adjustment is the usual one plus the multiple of g that cancels this. It does not
    change if τ is transformed monotonely, and the multiple is 0 where τ is one of the parameters.
    """

    name: ClassVar[str] = "median"

    target: Target

    def equations(self, problem: Problem, y: Array, phi: Array) -> Equations:
        moments = problem.moments(phi)
        loglik, score = problem.likelihood.loglik_and_score(phi, y)
        adjustment = self._adjustment_at(moments, phi)
        return Equations(loglik, score, adjustment, moments.fisher, moments.inverse, moments.error)

    def _adjustment_at(self, moments: Moments, phi: Array) -> Array:
        def tau(phi: Array) -> Array:
            return self.target(moments.coordinates.to_theta(phi))[0]

        cov, usual = moments.inverse.matrix, self.adjustment(moments)
        gradient, hessian = jax.jacfwd(tau)(phi), jax.jacfwd(jax.jacfwd(tau))(phi)
        direction = cov @ gradient
        variance = gradient @ direction
        bend = jnp.sum(hessian * cov) - direction @ hessian @ direction / variance
        excess = direction @ (usual - mean_adjustment(moments)) + bend / 2
        excess += median_shift(moments, gradient[None])[0]
        return usual - jnp.where(variance > 0, gradient * excess / variance, 0.0)


def median_solutions(cases: Cases, target: Target) -> Iterator[Solution]:
    """For each component, the parameters at which it is median unbiased."""
    method = cases.method
    problem = _with_expectation(method, "A median-unbiased estimate")
    for index in range(len(target.shift)):
        estimator = MedianOf(target.component(index))
        yield Attempts(
            cases.mapper, problem, estimator, cases.y, None, method.opening, cases.keys
        ).persevere()


def median_estimates(cases: Cases, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """Median-unbiased estimates and their standard errors; NaN where none was found."""
    columns = [
        delta_method(target.component(index), cases.method.coordinates, found)
        for index, found in enumerate(median_solutions(cases, target))
    ]
    value, se = np.concatenate(columns, axis=-1)
    return value, se


def simulated(cases: Cases, target: Target, draws: int) -> Iterator[np.ndarray]:
    """τ at draws from N(θ̂, V), `[some cases, draws, components]`; NaN where it is not finite.

    The draws come in opposite pairs, which takes the linear part of τ out of the average's error.
    """
    coordinates, count = cases.method.coordinates, len(cases.keys)
    size = max(1, _DRAWS_AT_ONCE // (draws * (len(target.shift) + len(coordinates.origin))))
    for start in range(0, count, size):
        phi, cov, keys = take(
            (cases.found.phi, cases.found.cov, cases.keys),
            np.arange(start, min(start + size, count)),
        )
        shape = (-(-draws // 2), phi.shape[1])
        normals = np.stack([np.random.default_rng(key).standard_normal(shape) for key in keys])
        steps = normals @ standard_axes(coordinates, cov)
        theta = coordinates.to_theta(phi)[:, None] + np.concatenate([steps, -steps], axis=1)
        values = values_at(target, theta)
        yield np.where(np.isfinite(values), values, np.nan)


class Simulated(NamedTuple):
    """Summaries of the draws in each case. `lost` counts those at which τ was not finite."""

    mean: np.ndarray
    sd: np.ndarray
    limits: np.ndarray
    lost: np.ndarray


def summarise_draws(values: np.ndarray, probabilities: Any = ()) -> Simulated:
    """Summaries of draws from `simulated`; NaN where fewer than two are finite."""
    lost = np.isnan(values).sum(axis=1)
    enough = lost < values.shape[1] - 1
    values = np.where(enough[:, None], values, 0.0)
    quantile = np.nanquantile if np.isnan(values).any() else np.quantile
    limits = np.zeros((*lost.shape, 0))
    with np.errstate(over="ignore", invalid="ignore"):
        if len(probabilities):
            limits = np.moveaxis(quantile(values, probabilities, axis=1, method="weibull"), 0, -1)
        mean, sd = np.nanmean(values, axis=1), np.nanstd(values, axis=1, ddof=1)
    blank = np.where(enough, 0.0, np.nan)
    return Simulated(mean + blank, sd + blank, limits + blank[..., None], lost)
