"""Confidence limits of every kind, for a batch of fitted data sets."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.distributions import normal_quantile
from autobias.core.errors import check_level, unknown
from autobias.estimation.problem import Solution
from autobias.estimation.resampling import make_scheme
from autobias.inference import profile, resampled
from autobias.inference.cases import Cases, estimates
from autobias.inference.targets import Target
from autobias.likelihood.design import Coordinates
from autobias.tracing.compiling import compiled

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


def with_open_ends(limits: Any, probabilities: np.ndarray) -> Any:
    """Compute `limits(p)`, `[..., p]`, for a pair of probabilities, with ±∞ at 0 or 1."""
    inner = (probabilities > 0) & (probabilities < 1)
    found = limits(probabilities[inner])
    if inner.all():
        return found
    return (np if isinstance(found, np.ndarray) else jnp).where(
        inner, found, np.where(probabilities > 0, np.inf, -np.inf)
    )


def wald_limits(estimate: Any, se: Any, probabilities: Any) -> Any:
    """`[..., quantities, probabilities]`. An infinite estimate has no Wald interval."""
    with np.errstate(invalid="ignore"):
        return estimate[..., None] + se[..., None] * normal_quantile(probabilities)


@compiled
def _linearised(target: Target, coordinates: Coordinates, phi: Array) -> tuple[Array, Array]:
    flat = phi.reshape(-1, phi.shape[-1])
    value, jacobian = jax.vmap(partial(target.in_working, coordinates))(flat)
    return value.reshape(*phi.shape[:-1], -1), jacobian.reshape(
        *phi.shape[:-1], *jacobian.shape[1:]
    )


def linearise(target: Target, coordinates: Coordinates, phi: Any) -> tuple[Any, Any]:
    """A target's values and Jacobians at many points."""
    if target.function is None:
        return coordinates.to_theta(
            phi
        ) @ target.matrix.T - target.shift, target.matrix @ coordinates.basis
    # Padded to a power of two, so that chunks of any length share a few compilations.
    rows = np.minimum(np.arange(1 << (len(phi) - 1).bit_length()), len(phi) - 1)
    value, jacobian = jax.device_get(_linearised(target, coordinates, phi[rows]))
    return value[: len(phi)], jacobian[: len(phi)]


def delta_method(
    target: Target, coordinates: Coordinates, found: Solution
) -> tuple[np.ndarray, np.ndarray]:
    """A target's plug-in estimates and standard errors; NaN where a fit failed.

    With an infinite estimate, parameters are ±∞ with no standard error, and functions are NaN.
    """
    value, jacobian = linearise(target, coordinates, found.phi)
    with np.errstate(invalid="ignore"):
        se = np.sqrt(np.sum((jacobian @ found.cov) * jacobian, axis=-1))
    if target.function is None:
        # Only used to pick parameters, so each row of the matrix has a single 1.
        value = estimates(coordinates, found)[..., np.argmax(target.matrix, axis=1)]
    else:
        value = np.where(np.any(found.drift != 0, axis=-1, keepdims=True), np.nan, value)
    value = resampled.failed_as_nan(value, found.status)
    return value, np.where(np.isfinite(value), se, np.nan)


def _inverted(ratio: bool, shared: tuple[Any, ...], y: Array, found: Solution) -> Array:
    problem, estimator, opening, target, goals = shared
    top = profile.summit(estimator, problem, y, found, opening)
    return profile.limits(estimator, problem, y, top, target, goals, ratio)


@compiled
def _by_profile(shared: tuple[Any, ...], y: Array, found: Solution, key: Array) -> Array:
    return _inverted(True, shared, y, found)


@compiled
def _by_score(shared: tuple[Any, ...], y: Array, found: Solution, key: Array) -> Array:
    return _inverted(False, shared, y, found)


def inverted_limits(
    cases: Cases, target: Target, probabilities: np.ndarray, ratio: bool
) -> np.ndarray:
    """`[cases, components, probabilities]`, by inverting the likelihood ratio or the score."""
    method = cases.method
    estimator = method.maximiser if ratio else method.solver
    goals = jnp.asarray(normal_quantile(probabilities))
    limits = cases.map(
        _by_profile if ratio else _by_score,
        method.problem,
        estimator,
        method.opening,
        target,
        goals,
    )
    value, se = delta_method(target, method.coordinates, cases.found)
    # A parameter that is held fixed has nothing to vary, and one at infinity no limit on that side.
    known = (se[..., None] == 0) | (
        np.isinf(value)[..., None] & (np.sign(value)[..., None] == np.sign(goals))
    )
    return np.where(known, value[..., None], limits)


def as_replicates(
    target: Target, coordinates: Coordinates, phi: Any, refits: Solution, linear: Any
) -> resampled.Replicates:
    """Refits `[..., samples]` of the data sets fitted at `phi`, in terms of a target."""
    _, jacobian = linearise(target, coordinates, phi)
    return resampled.Replicates(
        *delta_method(target, coordinates, refits), linear @ np.swapaxes(jacobian, -1, -2)
    )


def nested_refits(cases: Cases, resamples: int) -> tuple[Solution, np.ndarray]:
    """A parametric bootstrap of each case."""
    method = cases.method
    shared = (
        method.with_sampler,
        method.estimator,
        make_scheme(method.setup, "parametric"),
        np.zeros(resamples, bool),
    )
    return cases.mapper(resampled.nested_bootstrap, shared, (cases.y, cases.found, cases.keys))


def limits(
    cases: Cases, method: str, target: Target, probabilities: np.ndarray, refits: Any = None
) -> np.ndarray:
    """`[cases, components, probabilities]`. The bootstrap's methods need `nested_refits`."""
    if method in ("profile", "score"):
        return inverted_limits(cases, target, probabilities, method == "profile")
    coordinates = cases.method.coordinates
    estimate, se = delta_method(target, coordinates, cases.found)
    if method == "wald":
        return wald_limits(estimate, se, probabilities)
    samples = as_replicates(target, coordinates, cases.found.phi, *refits)
    found = resampled.bootstrap_limits(method, estimate, se, samples, probabilities)
    return np.where(cases.found.converged[:, None, None], np.swapaxes(found, -1, -2), np.nan)
