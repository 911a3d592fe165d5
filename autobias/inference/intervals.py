"""Confidence limits of every kind, for a batch of fitted data sets."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from autobias.core.arrays import namespace, quietly, take
from autobias.core.distributions import normal_quantile
from autobias.core.errors import AutobiasError, check_level, unknown
from autobias.core.shapes import (
    Components,
    Flag,
    Key,
    Limits,
    Probabilities,
    Responses,
    Scalar,
    Vector,
)
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.planning import with_sampler
from autobias.estimation.resampling import count_refits, inner_scheme
from autobias.estimation.solution import Solution
from autobias.estimation.solving import with_refits_retried
from autobias.inference import higher_order, profile, resampled
from autobias.inference.cases import Cases, estimates
from autobias.inference.targets import Target, propagate
from autobias.likelihood.design import Coordinates
from autobias.likelihood.parameters import Box
from autobias.numerics.linalg import transposed

METHODS = ("wald", "profile", "score", *higher_order.KINDS, *resampled.METHODS)
ALTERNATIVES = ("two-sided", "less", "greater")
_SYNONYMS = {"studentized": "studentised", "profile": "lr", "lr": "profile"}
# A limit is a bound if only this share of the way there is left.
_AS_GOOD_AS_THERE = 1e-6
# A limit that differs from the solver's estimate by only this share has not moved.
_SAME = 1e-12


def check_choice(kind: str, given: Any, known: tuple[str, ...]) -> str:
    """Return one of the `known` options, or refuse."""
    if isinstance(given, str) and given not in known and _SYNONYMS.get(given) in known:
        return _SYNONYMS[given]
    if not isinstance(given, str) or given not in known:
        raise unknown(kind, given, known)
    return given


def read_side(alternative: Any, df: int = 1) -> int:
    """0 for two sides; else the sign of the estimates that speak for the alternative."""
    side = (0, -1, 1)[ALTERNATIVES.index(check_choice("alternative", alternative, ALTERNATIVES))]
    if side and df != 1:
        raise AutobiasError(
            f"A one-sided test needs a single restriction; this hypothesis has {df}."
        )
    return side


def tail_probabilities(level: float, alternative: str = "two-sided") -> np.ndarray:
    """The probabilities at the lower and upper limit; 0 and 1 stand for no limit."""
    miss = 1 - check_level(level)
    by_side = {"two-sided": (miss / 2, 1 - miss / 2), "less": (0, 1 - miss), "greater": (miss, 1)}
    return np.array(by_side[check_choice("alternative", alternative, ALTERNATIVES)], float)


def with_open_ends(
    limits: Callable[[Probabilities], Limits], probabilities: Probabilities
) -> Limits:
    """Compute `limits(p)`, `[..., p]`, for a pair of probabilities, with ±∞ at 0 or 1."""
    inner = (probabilities > 0) & (probabilities < 1)
    found = limits(probabilities[inner])
    if inner.all():
        return found
    return namespace(found).where(inner, found, np.where(probabilities > 0, np.inf, -np.inf))


def sided_threshold(two_sided: Callable[[float], Scalar], level: float, side: int) -> Scalar:
    """The statistic at a limit, for a symmetric signed root.

    It is negative where a one-sided limit lies across the estimate, as it does below 50%.
    """
    level = check_level(level)
    if not side:
        return two_sided(level)
    return 0.0 if level == 0.5 else (1 if level > 0.5 else -1) * two_sided(abs(2 * level - 1))


def open_ended(limit: Scalar, side: int) -> Limits:
    """A one-sided interval: "greater" has only a lower limit, and "less" only an upper."""
    return namespace(limit).where(side * np.array([-1, 1]) < 0, limit, side * np.inf)


def wald_limits(estimate: Components, se: Components, probabilities: Probabilities) -> Limits:
    """An infinite estimate has no Wald interval."""
    with np.errstate(invalid="ignore"):
        return estimate[..., None] + se[..., None] * normal_quantile(probabilities)


def is_held(target: Target, coordinates: Coordinates, found: Solution) -> Flag:
    """Which components depend on a parameter that an edge of the parameter space holds."""
    if not np.any(found.pinned):
        return np.zeros((*found.phi.shape[:-1], len(target.shift)), bool)
    slopes = target.linearised(coordinates.to_theta(found.phi))[1]
    return ((slopes != 0) & found.pinned[..., None, :]).any(-1)


@quietly
def plug_in(
    target: Target, coordinates: Coordinates, found: Solution
) -> tuple[Components, Components]:
    """A target's plug-in estimates and standard errors; NaN where a fit failed.

    With an infinite estimate, parameters are ±∞ with no standard error, and functions are NaN. On a
    boundary, whatever depends on the parameters that it holds has no standard error.
    """
    value, jacobian = target.in_working(coordinates, found.phi)
    has_edge = np.isfinite(found.edge).any()
    is_inside = not (has_edge or np.any(found.pinned) or found.drift.any())
    if is_inside and found.converged.all() and np.isfinite(value).all():
        return value, propagate(jacobian, found.cov)
    held = is_held(target, coordinates, found)
    if has_edge:
        value = target(np.where(np.isnan(found.edge), coordinates.to_theta(found.phi), found.edge))
    involved = target.matrix != 0
    if target.function is None and (involved.sum(axis=1) == 1).all():
        picked = involved.argmax(axis=1)
        value = estimates(coordinates, found)[..., picked] * target.matrix[involved] - target.shift
    elif target.function is None:
        # Infinite estimates that pull opposite ways, or are undetermined, leave NaN.
        pulls = np.where(involved, found.drift[..., None, :] * target.matrix, 0)
        value = value + np.where(pulls == 0, 0, pulls * np.inf).sum(axis=-1)
    else:
        value = np.where(np.any(found.drift != 0, axis=-1, keepdims=True), np.nan, value)
    value = np.where(found.is_result[..., None], value, np.nan)
    return value, np.where(np.isfinite(value) & ~held, propagate(jacobian, found.cov), np.nan)


def inverted(shared: tuple, y: Responses, found: Solution, key: Key) -> Limits:
    bound, estimator, warm_start, target, goals, kind = shared
    top = profile.summit(estimator, bound, y, found, warm_start)
    statistic = profile.by_ratio if kind == "profile" else profile.by_score
    return profile.limits(estimator, bound, y, top, target, goals, statistic)


def _height(shared: tuple, y: Responses, found: Solution, key: Key) -> Scalar:
    bound, estimator, warm_start = shared
    return profile.summit(estimator, bound, y, found, warm_start).objective


def shortfalls(cases: Cases, estimator: Estimator) -> Scalar:
    """The likelihood ratio of the estimate to each of `cases.on_lower_peaks`."""
    lanes, lower = cases.on_lower_peaks
    own = replace(lower, found=take(cases.found, lanes))
    heights = [c.map(_height, c.bound, estimator, c.bound.warm_start) for c in (own, lower)]
    return 2 * (heights[0] - heights[1])


def _over_lower_peaks(cases: Cases, target: Target, goals: Probabilities, limits: Limits) -> Limits:
    """Profile `limits`, widened to hold what the ratio accepts around any other peak."""
    lanes, lower = cases.on_lower_peaks
    if not len(lanes):
        return limits
    bound = cases.bound
    estimator = cases.maximiser()
    rooms = goals**2 - np.maximum(shortfalls(cases, estimator), 0)[:, None]
    for peak in np.flatnonzero((rooms > 0).any(1)):
        y, found, keys = take((lower.y, lower.found, lower.keys), np.array([peak]))
        left = np.sign(goals) * np.maximum(rooms[peak], 0) ** 0.5
        shared = estimator, bound.warm_start, target, left, "profile"
        [there] = replace(lower, y=y, found=found, keys=keys).map(inverted, bound, *shared)
        own = limits[lanes[peak]]
        limits[lanes[peak]] = np.where(left * (there - own) > 0, there, own)
    return limits


@quietly
def _at_bounds(
    limits: Limits, value: Components, target: Target, box: Box, goals: Probabilities
) -> Limits:
    """With a parameter's very bound for a limit that reaches it, or whose estimate is there."""
    is_single = (target.matrix != 0).sum(1) == 1
    picked = (target.matrix != 0).argmax(1)
    ends = np.sort(np.array(box).T[picked] * target.matrix.sum(1)[:, None] - target.shift[:, None])
    ends = np.where(is_single[:, None], ends[:, 1 * (goals > 0)], np.nan)
    room = abs(value[..., None] - ends)
    is_there = (room == 0) | (abs(limits - ends) < _AS_GOOD_AS_THERE * room) & np.isfinite(ends)
    return np.where(is_there, ends.astype(limits.dtype), limits)


def inverted_limits(
    cases: Cases, target: Target, probabilities: Probabilities, kind: str
) -> Limits:
    """By inverting the likelihood ratio, for "profile", or else the statistic that `kind` names."""
    if kind in higher_order.KINDS:
        cases = cases.for_adjusting(kind)
        search = higher_order.limits
        leading = []
    else:
        search = inverted
        leading = [cases.maximiser() if kind == "profile" else cases.solver()]
    bound = cases.bound
    goals = normal_quantile(probabilities)
    value, se = plug_in(target, bound.coordinates, cases.found)
    # A search for a fixed parameter's limit would take every step allowed, and find nothing.
    moves = target.matrix[:, slice(None) if target.function else bound.free].any(axis=1)
    moving = Target(target.matrix[moves], target.shift[moves], target.function)
    limits = np.full((*value.shape, len(goals)), np.nan, value.dtype)
    if moves.any():
        shared = *leading, bound.warm_start, moving, goals, kind
        ratio = kind == "profile"
        limits[:, moves] = cases.map(search, bound, *shared, restricts=True, maximises=ratio)
        if ratio:
            limits[:, moves] = quietly(_over_lower_peaks)(cases, moving, goals, limits[:, moves])
    # A parameter that is held fixed has nothing to vary, and one at infinity no limit on that side.
    known = (se[..., None] == 0) | (
        np.isinf(value)[..., None] & (np.sign(value)[..., None] == np.sign(goals))
    )
    limits = np.where(known, value[..., None], limits)
    if bound.likelihood.box is not None:
        inside = target(bound.coordinates.to_theta(cases.found.phi))[..., None]
        limits = np.where(np.isclose(limits, inside, _SAME, 0), value[..., None], limits)
    if bound.likelihood.box is not None and target.function is None:
        limits = _at_bounds(limits, value, target, bound.likelihood.box, goals)
    return np.where(cases.found.converged[:, None, None] | bool(leading), limits, np.nan)


def as_replicates(
    target: Target, coordinates: Coordinates, phi: Vector, refits: resampled.Refits
) -> resampled.Replicates:
    """Refits `[..., samples]` of the data sets fitted at `phi`, in terms of a target."""
    linear = refits.linear @ transposed(target.in_working(coordinates, phi)[1])
    return resampled.Replicates(*plug_in(target, coordinates, refits.solutions), linear)


def nested_refits(cases: Cases, resamples: int) -> resampled.Refits:
    """A bootstrap of each case, parametric where it can be."""
    scheme = inner_scheme(cases.bound)
    bound = with_sampler(cases.bound) if scheme.needs_sampler else cases.bound
    shared = bound.problem.thorough(), bound.estimator, scheme, range(resamples)
    return with_refits_retried(
        cases.mapper,
        resampled.nested_bootstrap,
        shared,
        (cases.y, cases.found, cases.keys),
        lambda refits: count_refits(refits.solutions.as_refit).failed > 0,
    )


def limits(
    cases: Cases,
    method: str,
    target: Target,
    probabilities: Probabilities,
    refits: resampled.Refits | None = None,
) -> Limits:
    """The limits of each case. The bootstrap's methods need `nested_refits`."""
    if method in ("profile", "score", *higher_order.KINDS):
        return inverted_limits(cases, target, probabilities, method)
    coordinates = cases.bound.coordinates
    estimate, se = plug_in(target, coordinates, cases.found)
    if method == "wald":
        return wald_limits(estimate, se, probabilities)
    assert refits is not None
    samples = as_replicates(target, coordinates, cases.found.phi, refits)
    found = resampled.bootstrap_limits(method, estimate, se, samples, probabilities)
    return np.where(cases.found.converged[:, None, None], transposed(found), np.nan)
