"""Tests that each parameter is zero, or a quantity its null value, by each interval's statistic.

They are given as normal scores, so that a table's p-value is always 2Φ(−|z|).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from autobias.core.arrays import by_precision
from autobias.core.distributions import normal_cdf, normal_quantile
from autobias.core.shapes import Components, Limits, Probabilities, Theta
from autobias.inference import higher_order, tests
from autobias.inference.cases import Cases
from autobias.inference.targets import Target, selection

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
    if interval == "profile" and not (
        bound.estimator.needs_expectation or bound.kind.has_variances
    ):
        # The ratio does not use them, and as far out as the null they may fail their checks. At a
        # variance of zero, though, only they are definite.
        case = replace(case, bound=replace(case.bound, expectation=None))
    found = tests.statistics(case, "lr" if interval == "profile" else interval, null, 0)
    # These two are built on the ML fit, and r* need not have the sign of any estimate.
    has_own_sign = np.isnan(side) or interval in higher_order.KINDS
    return np.copysign(np.sqrt(found.statistic[0]), found.sign[0] if has_own_sign else side)


def signed_roots(case: Cases, interval: str) -> Components:
    """For an interval that inverts a test. NaN where zero is excluded, or the fit there fails."""
    bound = case.bound
    estimates = case.estimates[0]
    lower, upper = bound.likelihood.box or np.outer([-np.inf, np.inf], np.ones(len(estimates)))

    def root(j: int, value: float) -> float:
        # At an estimate that a bound holds, the score points outwards.
        side = np.nan if case.found.pinned[0, j] and interval == "score" else estimates[j]
        return signed_root(case, interval, selection(bound.layout, [j], value), side)

    roots = np.full(len(estimates), np.nan)
    for j in np.flatnonzero(bound.free & (lower <= 0) & (upper >= 0)).tolist():
        on_bound = 0 in (lower[j], upper[j]) and np.isfinite(estimates[j])
        roots[j] = _limit_at_bound(partial(root, j), estimates[j]) if on_bound else root(j, 0.0)
    return roots


def is_on_bound(case: Cases, null: Target, theta: Theta) -> bool:
    """Whether a hypothesis sets some parameter to a bound that can be approached from `theta`."""
    if (box := case.bound.likelihood.box) is None or null.function is not None:
        return False
    rows, places = np.nonzero((null.matrix != 0) & ((null.matrix != 0).sum(1) == 1)[:, None])
    values = null.shift[rows] / null.matrix[rows, places]
    is_met = (values == box.lower[places]) | (values == box.upper[places])
    return bool(is_met.any() and np.isfinite(theta[places]).all())


def from_inside(case: Cases, test: str, null: Target) -> tests.Statistics:
    """The ratio or score statistic of such a hypothesis, as a limit on the way from the fit."""
    gap = null(case.coordinates.to_theta(case.found.phi[0]))

    def root(share: float) -> float:
        nearby = Target(null.matrix, null.shift + share * gap)
        return signed_root(case, "profile" if test == "lr" else test, nearby, side)

    inwards = np.copysign(1.0, gap[0])
    side = np.nan if test == "score" and len(gap) == 1 else inwards
    limit = np.array([_limit_at_bound(lambda signed_share: root(abs(signed_share)), inwards)])
    return tests.Statistics(limit**2, np.sign(limit))


def just_inside(cases: Cases, test: str, null: Target) -> Target:
    """For many cases at once, such a hypothesis is moved a little towards where they start."""
    start = cases.coordinates.to_theta(cases.bound.warm_start)
    if test not in ("lr", "score") or not is_on_bound(cases, null, start):
        return null
    return Target(null.matrix, null.shift + by_precision(*_JUST_INSIDE) * null(start))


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
