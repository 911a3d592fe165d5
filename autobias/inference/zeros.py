"""Tests that each parameter is zero, or a quantity its null value, by each interval's statistic.

They are given as normal scores, so that a table's p-value is always 2Φ(−|z|).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from autobias.core.arrays import by_precision
from autobias.core.distributions import normal_cdf, normal_quantile
from autobias.core.shapes import Components, Key, Limits, Matrix, Probabilities, Responses, Vector
from autobias.estimation.estimators.ml import ML
from autobias.estimation.solution import Solution
from autobias.inference import higher_order, tests
from autobias.inference.cases import Cases
from autobias.inference.edges import Edge, edge_of
from autobias.inference.profile import summit
from autobias.inference.targets import Target, selection

# The tests that have a reference law on the boundary.
AT_AN_EDGE = ("wald", "score", "lr")

_HALVINGS = 30
# Normal scores past which a p-value is lost beside 1, and past which it underflows.
_NEGLIGIBLE, _UNDERFLOW = 8.3, 38.5

# A bound is approached from this share of the estimate, by these factors, by precision.
_SHRINK = 1e-2, 1e-1
_FIRST_SHARE = 1e-2
# Two signed roots on the way have settled within this, relatively or absolutely.
_SETTLED = 1e-2
# The share of the way from a bound at which many cases are tested, by precision.
_JUST_INSIDE = 1e-6, 1e-4


def _limit_at_bound(root: Callable[[float], float], estimate: float) -> float:
    """Where zero is a bound, as for a dispersion, the statistic is its limit from inside."""
    roots = [np.nan]
    shrink = by_precision(*_SHRINK)
    for share in _FIRST_SHARE * shrink ** np.arange(3):
        if np.isnan(found := root(share * estimate)):
            break
        roots.append(found)
        if abs(found) > _UNDERFLOW:
            break
    if len(roots) > 2 and np.isclose(roots[-2], roots[-1], rtol=_SETTLED, atol=_SETTLED):
        return roots[-1] + (roots[-1] - roots[-2]) * shrink / (1 - shrink)
    return np.copysign(np.inf, estimate) if abs(roots[-1]) > _NEGLIGIBLE else np.nan


def signed_root(case: Cases, interval: str, null: Target, side: float) -> float:
    """For one restriction, with the sign of `side` where that is known."""
    bound = case.bound
    may_reach_edge = bound.kind.has_variances or case.found.pinned.any()
    if interval == "profile" and not (bound.estimator.needs_expectation or may_reach_edge):
        # The ratio does not use them, and as far out as the null they may fail their checks. At a
        # variance of zero, though, only they are definite.
        case = replace(case, bound=replace(case.bound, expectation=None))
    found = tests.statistics(case, "lr" if interval == "profile" else interval, null, 0)
    # These two are built on the ML fit, and r* need not have the sign of any estimate.
    has_own_sign = np.isnan(side) or interval in higher_order.KINDS
    return np.copysign(np.sqrt(found.statistic[0]), found.sign[0] if has_own_sign else side)


def signed_roots(case: Cases, interval: str, alternative: str = "two-sided") -> Components:
    """For an interval that inverts a test. NaN where zero is excluded, or the fit there fails."""
    bound = case.bound
    estimates = case.estimates[0]
    lower, upper = bound.likelihood.box or np.outer([-np.inf, np.inf], np.ones(len(estimates)))

    def root(j: int) -> float:
        null = selection(bound.layout, [j])
        if (edge := edge_in(case, null, case.found.phi[0])) is None:
            return signed_root(case, interval, null, estimates[j])
        test = "lr" if interval == "profile" else interval
        found = from_inside(case, test, edge)
        if test in higher_order.KINDS:
            return found.sign[0] * found.statistic[0] ** 0.5
        pvalue = judged(case, edge, found, test, "two-sided")[1][0]
        # Far out, the p-value underflows and its mixture no longer matters.
        score = -normal_quantile(pvalue / (1 + (alternative == "two-sided")))
        score = score if pvalue > 0 else found.statistic[0] ** 0.5
        return (score + 0.0) * (1 if lower[j] == 0 else -1)

    roots = np.full(len(estimates), np.nan)
    for j in np.flatnonzero(bound.free & (lower <= 0) & (upper >= 0)).tolist():
        roots[j] = root(j)
    return roots


def edge_in(cases: Cases, null: Target, phi: Vector) -> Edge | None:
    """`edge_of` for these cases' model, as seen from `phi`."""
    bound = cases.bound
    theta = cases.coordinates.to_theta(phi)
    return edge_of(null, bound.model, bound.likelihood.box, bound.free, theta)


def _unbounded(shared: tuple, y: Responses, found: Solution, key: Key) -> Matrix:
    bound, warm_start = shared
    return bound.coordinates.covariance(summit(ML(), bound, y, found, warm_start).cov)


def judged(
    cases: Cases, edge: Edge, found: tests.Statistics, test: str, alternative: str
) -> tuple[tests.Statistics, np.ndarray]:
    """`Edge.judged`, by the information at each estimate."""
    covariances = partial(cases.map, _unbounded, cases.bound, cases.bound.warm_start)
    return edge.judged(found, test, alternative, cases.estimates, covariances)


def from_inside(case: Cases, test: str, edge: Edge) -> tests.Statistics:
    """The statistic of a hypothesis on the boundary, as a limit on the way from the fit."""
    null = edge.null
    if edge.is_met(case.estimates)[0]:
        return tests.Statistics(np.zeros(1), np.zeros(1))
    gap = null(case.coordinates.to_theta(case.found.phi[0]))

    def root(share: float) -> float:
        nearby = Target(null.matrix, null.shift + share * gap)
        return signed_root(case, "profile" if test == "lr" else test, nearby, side)

    inwards = np.copysign(1.0, gap[0])
    side = np.nan if test == "score" and len(gap) == 1 else inwards
    limit = np.array([_limit_at_bound(lambda signed_share: root(abs(signed_share)), inwards)])
    return tests.Statistics(limit**2, np.sign(limit))


def p_values(cases: Cases, test: str, null: Target, alternative: str, resamples: int) -> np.ndarray:
    """For many cases at once. A hypothesis on the boundary moves a little towards their start."""
    start = cases.bound.warm_start
    if test not in AT_AN_EDGE or (edge := edge_in(cases, null, start)) is None:
        return tests.statistics(cases, test, null, resamples).p_values(len(null.shift), alternative)
    null = edge.null
    inside = by_precision(*_JUST_INSIDE) * null(cases.coordinates.to_theta(start))
    found = tests.statistics(cases, test, Target(null.matrix, null.shift + inside), resamples)
    return judged(cases, edge, found, test, alternative)[1]


def of_target(case: Cases, interval: str, target: Target, null: Components) -> Components:
    """`signed_root` for each component of a target, at its own null value."""
    target = Target(target.matrix, target.shift + null, target.function)
    sides = target(case.estimates[0])
    return np.array(
        [signed_root(case, interval, target.component(j), s) for j, s in enumerate(sides)]
    )


def by_inversion(limits: Callable[[Probabilities], Limits], size: int, samples: int) -> Components:
    """For a bootstrap's interval: the level at which it reaches zero, as far as `samples` tell.

    `limits` takes a probability for each of `size` parameters, and gives each one's limit there.
    """
    reach = -normal_quantile(1 / (samples + 1))

    def clear_of_zero(side: int) -> Components:
        """How far out the limit that faces zero still lies on this side of it."""
        near = np.zeros(size)
        far = np.full(size, reach)
        for _ in range(_HALVINGS):
            middle = (near + far) / 2
            clear = side * limits(normal_cdf(-side * middle)) > 0
            near = np.where(clear, middle, near)
            far = np.where(clear, far, middle)
        return near

    return np.where(
        np.isnan(limits(np.full(size, 0.5))), np.nan, clear_of_zero(1) - clear_of_zero(-1)
    )
