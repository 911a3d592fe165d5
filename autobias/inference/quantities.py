"""Estimates of a function of the parameters, for a batch of fitted data sets."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np

from autobias.core.arrays import namespace, select, take
from autobias.core.distributions import normal_quantile
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Key, Probabilities, Responses, Theta, Vector
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.median import Median
from autobias.estimation.planning import needing_moments
from autobias.estimation.problem import Problem
from autobias.estimation.solution import Solution
from autobias.estimation.solving import fits_of
from autobias.inference.cases import Cases, Located
from autobias.inference.functionals import Taylor, expand, standard_axes, values_at
from autobias.inference.intervals import plug_in
from autobias.inference.targets import Target
from autobias.numerics.linalg import inner, times
from autobias.numerics.retry import solve_many
from autobias.tensors.moments import Moments

METHODS = ("plugin", "corrected", "median", "simulation_average")
_DRAWS_AT_ONCE = 2**22


def _bias(shared: tuple[Problem, Estimator], y: Responses, found: Solution, key: Key) -> Vector:
    bias = shared[1]._bias(shared[0], y, found.phi)
    return select(found.converged, bias, namespace(bias).zeros_like(bias))


def coefficient_bias(cases: Cases) -> Theta:
    """The first-order bias that the estimator leaves in the user's parameters."""
    bound = cases.bound
    estimator = cases.bound.estimator
    if estimator._bias_source is None:
        raise AutobiasError(
            f"The bias of method={estimator.name!r} is not known, so it cannot be removed. Derive "
            'the estimator from AdjustedScore, or fit with method="mean".'
        )
    if estimator._bias_source == "none":
        return np.zeros_like(cases.estimates)
    if estimator._bias_source == "model":
        bound = needing_moments(bound, 'The bias of this fit, unlike that of "empirical",')
    return cases.map(_bias, bound, estimator) @ bound.coordinates.basis.T


def expansion(cases: Cases | Located, target: Target, bias: Theta | float = 0.0) -> Taylor:
    """τ about each estimate, with its slope along `bias`."""
    coordinates = cases.coordinates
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

    def adjustment(self, moments: Moments) -> Vector:
        coordinates = moments.coordinates
        cov = moments.inverse.matrix
        usual = super().adjustment(moments)
        gradient = self.target.in_working(coordinates, moments.phi)[1][..., 0, :]
        curvatures = self.target.curvatures(coordinates, moments.phi)
        assert curvatures is not None
        hessian = curvatures[..., 0, :, :]
        direction = times(cov, gradient)
        variance = inner(gradient, direction)
        bend = (hessian * cov).sum((-2, -1)) - inner(
            direction, times(hessian, direction)
        ) / variance
        excess = inner(direction, usual - moments.mean_adjustment()) + bend / 2
        excess += moments.median_shift(gradient[..., None, :])[..., 0]
        return select(variance > 0, usual - gradient * (excess / variance)[..., None], usual)


def median_solutions(cases: Cases, target: Target) -> Iterator[Solution]:
    """For each component, the parameters at which it is median unbiased."""
    bound = needing_moments(cases.bound, "A median-unbiased estimate")
    for index in range(len(target.shift)):
        for_component = bound.with_estimator(MedianOf(target.component(index)))
        found = solve_many(
            fits_of(for_component, cases.mapper, cases.y, None, bound.warm_start, cases.keys)
        ).found
        if bound.kind.has_variances:
            # A variance of zero is a result, and leaves the rest their standard errors.
            found = found._replace(status=found.as_refit, pinned=np.zeros_like(found.pinned))
        yield found


def median_estimates(cases: Cases, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """Median-unbiased estimates and their standard errors; NaN where none was found."""
    columns = [
        plug_in(target.component(index), cases.bound.coordinates, found)
        for index, found in enumerate(median_solutions(cases, target))
    ]
    value, se = np.concatenate(columns, axis=-1)
    return value, se


def simulated(cases: Cases | Located, target: Target, draws: int) -> Iterator[np.ndarray]:
    """τ at draws from N(θ̂, V), `[some cases, draws, components]`; NaN where it is not finite.

    The draws come in opposite pairs, which takes the linear part of τ out of the average's error.
    """
    coordinates = cases.coordinates
    count = len(cases.keys)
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


def simulated_scores(case: Located, target: Target, draws: int, null: np.ndarray) -> np.ndarray:
    """The normal score of the share of one case's draws above `null`, as far as they resolve it."""
    [[values]] = simulated(case, target, draws)
    count = np.sum(~np.isnan(values), axis=0)
    above = np.sum(values > null, axis=0) + np.sum(values == null, axis=0) / 2
    return normal_quantile(np.clip(above, 1, count) / (count + 1))


class Simulated(NamedTuple):
    """Summaries of the draws in each case. `lost` counts those at which τ was not finite."""

    mean: np.ndarray
    sd: np.ndarray
    limits: np.ndarray
    lost: np.ndarray


def summarise_draws(values: np.ndarray, probabilities: Probabilities | tuple[()] = ()) -> Simulated:
    """Summaries of draws from `simulated`; NaN where fewer than two are finite."""
    lost = np.isnan(values).sum(axis=1)
    enough = lost < values.shape[1] - 1
    values = np.where(enough[:, None], values, 0.0)
    quantile = np.nanquantile if np.isnan(values).any() else np.quantile
    limits = np.zeros((*lost.shape, 0))
    with np.errstate(over="ignore", invalid="ignore"):
        if len(probabilities):
            limits = np.moveaxis(quantile(values, probabilities, axis=1, method="weibull"), 0, -1)
        mean = np.nanmean(values, axis=1)
        sd = np.nanstd(values, axis=1, ddof=1)
    blank = np.where(enough, 0.0, np.nan)
    return Simulated(mean + blank, sd + blank, limits + blank[..., None], lost)
