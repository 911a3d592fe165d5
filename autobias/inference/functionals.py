"""A function of the parameters: its values, derivatives, smoothness, range and scale."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy import special

from autobias.batch.mapping import map_within
from autobias.batch.resident import padded
from autobias.core.arrays import by_precision, float_type
from autobias.core.distributions import normal_quantile
from autobias.core.errors import AutobiasError, listing, unknown
from autobias.inference.targets import Target, function_target, propagate
from autobias.likelihood.calling import explaining_failure
from autobias.likelihood.design import Coordinates
from autobias.likelihood.parameters import Layout, flatten, is_as_written, map_as_written
from autobias.likelihood.terms import Names
from autobias.tracing.compiling import compiled

MOST_COMPONENTS = 2000
_BLOCK_NUMBERS = 2**20
_WIDEST_BLOCK = 512

_WITHOUT_DERIVATIVES = (
    'Smooth it, or use method="simulation_average" with simulation intervals, which need no '
    "derivatives."
)
# The step, in standard errors, over which derivatives must describe τ, by precision.
_NEARBY = 1e-5, 1e-2
# What they miss there is this many times smaller than the step's first-order change.
_KINK = 100
# Relative, by precision. A change of so many roundings is a real one.
_ROUNDING = 1e-13, 1e-5
_REAL_CHANGE = 1e4
# A correction leaves the range by more than this share of the estimate.
_OUT_OF_RANGE = 1e-9

_SCALES: dict[str, Any] = {
    "log": (jax.numpy.log, jax.numpy.exp),
    "logit": (special.logit, special.expit),
    "probit": (special.ndtri, special.ndtr),
    "atanh": (jax.numpy.arctanh, jax.numpy.tanh),
}

# Relative changes in a scale's inverse below this are no turn.
_NO_TURN = 1e-6
# A standard error of so few roundings of the estimate is none.
_ONLY_ROUNDING = 100
# The relative error allowed in going to a scale and back.
_ROUND_TRIP = 1e-4


@dataclass(frozen=True)
class Functional:
    """A user's function τ of `theta`, with the layout of what it returns.

    Attributes:
        is_as_written: Whether its components are in the order in which τ wrote them.
    """

    target: Target
    layout: Layout
    is_as_written: bool = True

    @property
    def names(self) -> list[str]:
        return list(self.layout.names)

    def describe(self, mask: Any) -> str:
        return listing(repr(self.layout.names[i]) for i in np.flatnonzero(mask))


def stem_of(tau: Any) -> str:
    """What to call a function's results."""
    name = getattr(tau, "__name__", "")
    return name if name.isidentifier() else "tau"


def read_functional(
    tau: Callable[[Any], Any],
    layout: Layout,
    stem: str,
    names: Sequence[str] | str | None = None,
    most: int = MOST_COMPONENTS,
) -> Functional:
    """Trace τ. Its components take `names`, or else are named after `stem` and their places."""
    if not callable(tau):
        raise AutobiasError(
            'A quantity is a JAX function of theta, such as lambda theta: jnp.exp(theta["beta"]), '
            f'or text such as "a - b"; got {type(tau).__name__}.'
        )
    results = []

    def recorded(theta: Any) -> Any:
        value = tau(theta)
        results.append(map_as_written(lambda leaf: np.zeros(jnp.shape(leaf)), value))
        if not 0 < (size := sum(leaf.size for leaf in jax.tree.leaves(results[0]))) <= most:
            raise AutobiasError(
                f"The quantity returned {size:,} numbers, but must return from 1 to "
                f"{most:,}. Check its return statement, or split it up."
            )
        return value

    target = function_target(recorded, layout, "The quantity")
    if names is None:
        found = flatten(results[0], stem)[1].names
        nested = isinstance(results[0], np.ndarray | list | tuple) and found[0].startswith("theta")
        names = Names.of(stem + name.removeprefix("theta") if nested else name for name in found)
    else:
        names = [names] if isinstance(names, str) else list(map(str, names))
    if len(names) != len(target.shift):
        raise AutobiasError(
            f"There are {len(names)} names for {len(target.shift)} quantities. Give one for each."
        )
    return Functional(target, flatten(results[0], stem, names)[1], is_as_written(results[0]))


def _work(target: Target) -> int:
    """The size of the largest array in one evaluation."""
    if target.function is None:
        return target.matrix.shape[1]
    return target.function.program.largest


def _in_blocks(function: Callable[..., Any], numbers: int, *inputs: np.ndarray) -> Any:
    """Map a compiled function of arrays over blocks that all have one shape."""
    size = int(np.clip(_BLOCK_NUMBERS // numbers, 1, _WIDEST_BLOCK))
    count = len(inputs[0])
    size = 1 if count == 1 else size
    blocks = [
        jax.device_get(function(*(padded(array[start : start + size], size) for array in inputs)))
        for start in range(0, count, size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *blocks)


@compiled
def _values(target: Target, theta: Array) -> Array:
    return jax.vmap(target)(theta)


def values_at(target: Target, theta: np.ndarray) -> np.ndarray:
    """τ at each of the flat parameters `[..., p]`."""
    points = theta.reshape(-1, theta.shape[-1]).astype(float_type())
    return _in_blocks(partial(_values, target), _work(target), points).reshape(
        *theta.shape[:-1], -1
    )


def standard_axes(coordinates: Coordinates, cov: Any) -> np.ndarray:
    """Rows lⱼ in the user's parameters with Σ lⱼlⱼᵀ = V, for covariances `[..., q, q]` of φ."""
    sizes, vectors = np.linalg.eigh(np.nan_to_num(cov, nan=0.0, posinf=0.0, neginf=0.0))
    # The symmetric root does not depend on the signs that the eigenvectors happen to have.
    root = vectors * np.sqrt(np.maximum(sizes, 0))[..., None, :] @ np.swapaxes(vectors, -1, -2)
    return root @ coordinates.basis.T


class Taylor(NamedTuple):
    """τ at a point; its slopes and curvatures `[..., axes, components]` along the standard axes;
    and its slope along a shift of the parameters.
    """

    value: Any
    slopes: Any
    curvatures: Any
    shifted: Any

    @property
    def se(self) -> np.ndarray:
        return propagate(self.slopes.swapaxes(-1, -2), np.eye(self.slopes.shape[-2]))

    @property
    def transformation_bias(self) -> np.ndarray:
        """½ tr(∇²τ V)."""
        return self.curvatures.sum(axis=-2) / 2


def along(function: Callable[[Array], Array], point: Array, axis: Array) -> tuple[Array, Array]:
    """The first and second derivatives in one direction."""
    return jax.jvp(lambda p: jax.jvp(function, (p,), (axis,))[1], (point,), (axis,))


@compiled
def _taylor(target: Target, theta: Array, axes: Array, shift: Array) -> Taylor:
    def one(point: Array, directions: Array, moved: Array) -> Taylor:
        every = jnp.concatenate([directions, moved[None]])
        slopes, curvatures = map_within(partial(along, target, point), every, _work(target))
        return Taylor(target(point), slopes[:-1], curvatures[:-1], slopes[-1])

    return jax.vmap(one)(theta, axes, shift)


def expand(target: Target, theta: np.ndarray, axes: np.ndarray, shift: Any = 0.0) -> Taylor:
    """Second-order expansions about the points `theta`, `[cases, p]`."""
    inputs = (theta, axes, np.broadcast_to(shift, theta.shape))
    numbers = _work(target) * (axes.shape[1] + 1)
    return _in_blocks(partial(_taylor, target), numbers, *(a.astype(float_type()) for a in inputs))


def check_finite(functional: Functional, value: np.ndarray, where: str) -> None:
    if (bad := ~np.isfinite(value)).any():
        raise AutobiasError(
            f"The quantity {functional.describe(bad)} is not finite at {where}. Look for a "
            "division by zero, an overflow, or the log or root of a negative number."
        )


def check_smooth(
    functional: Functional,
    theta: np.ndarray,
    axes: np.ndarray,
    taylor: Taylor,
    where: str,
    among: np.ndarray | bool = True,
) -> None:
    """Refuse a τ whose derivatives at `theta` are not finite, or do not describe it nearby."""
    value = taylor.value[0]
    slopes = taylor.slopes[0]
    curvatures = taylor.curvatures[0]
    check_finite(functional, value, where)
    step = by_precision(*_NEARBY)
    reaches = np.array([step, -step, 1, -1, 3, -3])[:, None, None]
    with np.errstate(all="ignore"):
        changes = values_at(functional.target, theta + reaches * axes) - value
        missed = changes[:2] - reaches[:2] * slopes - step**2 * curvatures / 2
        # What is left after two terms is far smaller than they are, unless there is a kink.
        spread = np.abs(slopes).max(axis=0) + np.abs(curvatures).max(axis=0)
        wide = np.nan_to_num(np.abs(changes[2:4]), posinf=0).max(axis=(0, 1))
        rounding = by_precision(*_ROUNDING) * (np.abs(value) + wide)
        kinked = ~(np.abs(missed).max(axis=(0, 1)) <= step * spread / _KINK + rounding)
        moves = np.any(np.abs(changes) > _REAL_CHANGE * rounding, axis=(0, 1))
    if (bad := (kinked | ~np.isfinite(spread)) & among).any():
        raise AutobiasError(
            f"The quantity {functional.describe(bad)} is not differentiable at {where}: it has a "
            f"kink, a jump or an infinite slope there. {_WITHOUT_DERIVATIVES}"
        )
    if (bad := (spread == 0) & moves & among).any():
        raise AutobiasError(
            f"The quantity {functional.describe(bad)} is flat at {where} but changes nearby, as a "
            "comparison or a rounded number does. It is not differentiable, and its standard "
            f"error would be 0. {_WITHOUT_DERIVATIVES}"
        )


def reachable(functional: Functional, theta: np.ndarray, axes: np.ndarray, box: Any) -> np.ndarray:
    """The least and greatest values of τ along some lines through `theta`, near and far."""
    directions = np.random.default_rng(0).normal(size=(16, len(axes))) @ axes
    reaches = np.geomspace(1e-2, 1e3, 32)
    points = theta + np.concatenate([[0], reaches[:-1], -reaches])[:, None, None] * directions
    values = values_at(functional.target, points)
    if box is not None:
        values[~box.holds(points).all(axis=-1)] = np.nan
    return np.stack([np.nanmin(values, axis=(0, 1)), np.nanmax(values, axis=(0, 1))])


def outside(corrected: np.ndarray, plugin: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Where a correction has left the range from `low` to `high` by more than rounding."""
    slack = _OUT_OF_RANGE * np.abs(plugin)
    return (corrected < low - slack) | (corrected > high + slack)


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
        slack = _NO_TURN * np.abs(here)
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
