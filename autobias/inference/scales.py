"""Wald limits made on another scale and mapped back."""

from typing import Any

import jax
import numpy as np
from jax.scipy import special

from autobias.core.distributions import normal_quantile
from autobias.core.errors import AutobiasError, unknown
from autobias.likelihood.calling import explaining_failure

_SCALES: dict[str, Any] = {
    "log": (jax.numpy.log, jax.numpy.exp),
    "logit": (special.logit, special.expit),
    "probit": (special.ndtri, special.ndtr),
    "atanh": (jax.numpy.arctanh, jax.numpy.tanh),
}

# Relative changes in a scale's inverse below this are no turn.
_ROUNDING = 1e-6
# A standard error of so few roundings of the estimate is none.
_ONLY_ROUNDING = 100
# The relative error allowed in going to a scale and back.
_ROUND_TRIP = 1e-4


def check_scale(scale: Any) -> Any:
    """A scale's name or its pair of functions; None for the quantity's own scale."""
    if scale is None or (isinstance(scale, str) and scale == "identity"):
        return None
    if isinstance(scale, str):
        if scale not in _SCALES:
            raise unknown("scale", scale, ["identity", *_SCALES])
        return scale
    if not isinstance(scale, tuple | list) or len(scale) != 2 or not all(map(callable, scale)):
        raise AutobiasError(
            'scale must be a name such as "log", or a monotone JAX function and its inverse, such '
            "as (jnp.sqrt, jnp.square)."
        )
    return tuple(scale)


def _turns_back(inverse: Any, centre: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Where the inverse is not monotone on the way to an end, as a square is not across zero."""
    here = np.asarray(inverse(centre))
    rises = False
    falls = False
    for share in np.linspace(0, 1, 33)[1:]:
        there = np.asarray(inverse(centre + share * (ends - centre)))
        slack = _ROUNDING * np.abs(here)
        rises = rises | (there > here + slack)
        falls = falls | (there < here - slack)
        here = there
    return np.asarray(rises & falls)


def scores_on_scale(scale: Any, value: np.ndarray, se: np.ndarray, null: np.ndarray) -> np.ndarray:
    """Wald's z on a scale, or with None on the quantity's own."""
    if scale is not None:
        forward = (_SCALES[scale] if isinstance(scale, str) else scale)[0]
        (value, se), null = jax.device_get((jax.jvp(forward, (value,), (se,)), forward(null)))
    with np.errstate(all="ignore"):
        # What only fixed parameters move has a standard error of mere rounding.
        return np.where(
            abs(se) > _ONLY_ROUNDING * np.finfo(se.dtype).eps * np.maximum(abs(value), abs(null)),
            (value - null) / se,
            np.nan,
        )


def limits_on_scale(scale: Any, value: np.ndarray, se: np.ndarray, probabilities: Any) -> Any:
    """`[..., quantities, probabilities]`; NaN where a value or a limit is off the scale."""
    forward, inverse = _SCALES[scale] if isinstance(scale, str) else scale
    with explaining_failure("The scale"):
        # The signed slope keeps the limits in order on a decreasing scale too.
        centre, spread = jax.device_get(jax.jvp(forward, (value,), (se,)))
        with np.errstate(invalid="ignore"):
            ends = centre[..., None] + spread[..., None] * normal_quantile(probabilities)
        limits = np.asarray(inverse(ends))
        back = np.asarray(inverse(centre))
        if not isinstance(scale, str):
            with np.errstate(invalid="ignore"):
                limits = np.where(_turns_back(inverse, centre[..., None], ends), np.nan, limits)
    usable = np.isfinite(centre) & np.isfinite(spread)
    if not np.allclose(back[usable], value[usable], rtol=_ROUND_TRIP):
        raise AutobiasError("The scale's second function must be the inverse of its first.")
    limits = np.where(usable[..., None], limits, np.nan)
    return np.where((se == 0)[..., None], value[..., None], limits)
