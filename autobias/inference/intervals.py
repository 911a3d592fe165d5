"""Confidence limits of every kind, for a batch of fitted data sets."""

from collections.abc import Callable
from typing import Any

import numpy as np

from autobias.core.arrays import namespace, quietly
from autobias.core.distributions import normal_quantile
from autobias.core.errors import check_level, unknown
from autobias.core.shapes import Components, Key, Limits, Probabilities, Responses, Vector
from autobias.estimation.planning import with_sampler
from autobias.estimation.resampling import make_scheme
from autobias.estimation.solution import Solution
from autobias.inference import profile, resampled
from autobias.inference.cases import Cases, estimates
from autobias.inference.targets import Target, propagate
from autobias.likelihood.design import Coordinates
from autobias.numerics.linalg import transposed

METHODS = ("wald", "profile", "score", *resampled.METHODS)
ALTERNATIVES = ("two-sided", "less", "greater")


def check_choice(kind: str, given: Any, known: tuple[str, ...]) -> str:
    """Return one of the `known` options, or refuse."""
    given = "studentised" if given == "studentized" else given
    if not isinstance(given, str) or given not in known:
        raise unknown(kind, given, known)
    return given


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


def wald_limits(estimate: Components, se: Components, probabilities: Probabilities) -> Limits:
    """An infinite estimate has no Wald interval."""
    with np.errstate(invalid="ignore"):
        return estimate[..., None] + se[..., None] * normal_quantile(probabilities)


@quietly
def plug_in(
    target: Target, coordinates: Coordinates, found: Solution
) -> tuple[Components, Components]:
    """A target's plug-in estimates and standard errors; NaN where a fit failed.

    With an infinite estimate, parameters are ±∞ with no standard error, and functions are NaN. On a
    boundary, neither functions nor the parameters that it holds have a standard error.
    """
    value, jacobian = target.in_working(coordinates, found.phi)
    held = found.pinned.any(-1, keepdims=True)
    if target.function is None:
        # Only used to pick parameters, so each row of the matrix has a single 1.
        value = estimates(coordinates, found)[..., np.argmax(target.matrix, axis=1)]
        held = found.pinned[..., np.argmax(target.matrix, axis=1)]
    else:
        value = np.where(np.any(found.drift != 0, axis=-1, keepdims=True), np.nan, value)
    value = np.where((found.usable | found.on_edge)[..., None], value, np.nan)
    return value, np.where(np.isfinite(value) & ~held, propagate(jacobian, found.cov), np.nan)


def _inverted(shared: tuple, y: Responses, found: Solution, key: Key) -> Limits:
    bound, estimator, opening, target, goals, kind = shared
    top = profile.summit(estimator, bound, y, found, opening)
    return profile.limits(estimator, bound, y, top, target, goals, kind == "profile")


def inverted_limits(
    cases: Cases, target: Target, probabilities: Probabilities, kind: str
) -> Limits:
    """By inverting the likelihood ratio, for "profile", or else the score."""
    bound, goals = cases.bound, normal_quantile(probabilities)
    estimator = cases.maximiser() if kind == "profile" else cases.solver()
    shared = estimator, bound.opening, target, goals, kind
    limits = cases.map(_inverted, bound, *shared, restricts=True, maximises=kind == "profile")
    value, se = plug_in(target, bound.coordinates, cases.found)
    # A parameter that is held fixed has nothing to vary, and one at infinity no limit on that side.
    known = (se[..., None] == 0) | (
        np.isinf(value)[..., None] & (np.sign(value)[..., None] == np.sign(goals))
    )
    return np.where(known, value[..., None], limits)


def as_replicates(
    target: Target, coordinates: Coordinates, phi: Vector, refits: resampled.Refits
) -> resampled.Replicates:
    """Refits `[..., samples]` of the data sets fitted at `phi`, in terms of a target."""
    linear = refits.linear @ transposed(target.in_working(coordinates, phi)[1])
    return resampled.Replicates(*plug_in(target, coordinates, refits.solutions), linear)


def nested_refits(cases: Cases, resamples: int) -> resampled.Refits:
    """A parametric bootstrap of each case."""
    bound, scheme = with_sampler(cases.bound), make_scheme(cases.bound, "parametric")
    shared = bound.thorough(), bound.estimator, scheme, range(resamples)
    return cases.mapper(resampled.nested_bootstrap, shared, (cases.y, cases.found, cases.keys))


def limits(
    cases: Cases,
    method: str,
    target: Target,
    probabilities: Probabilities,
    refits: resampled.Refits | None = None,
) -> Limits:
    """The limits of each case. The bootstrap's methods need `nested_refits`."""
    if method in ("profile", "score"):
        return inverted_limits(cases, target, probabilities, method)
    coordinates = cases.bound.coordinates
    estimate, se = plug_in(target, coordinates, cases.found)
    if method == "wald":
        return wald_limits(estimate, se, probabilities)
    assert refits is not None
    samples = as_replicates(target, coordinates, cases.found.phi, refits)
    found = resampled.bootstrap_limits(method, estimate, se, samples, probabilities)
    return np.where(cases.found.converged[:, None, None], transposed(found), np.nan)
