"""A function of the parameters: its names, its values at many points, and its derivatives."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.batch.mapping import map_within
from autobias.batch.resident import padded
from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError, listing
from autobias.inference.targets import Target, function_target, propagate
from autobias.likelihood.design import Coordinates
from autobias.likelihood.parameters import Layout, flatten
from autobias.tracing.compiling import compiled

MOST_COMPONENTS = 2000
_BLOCK_NUMBERS, _WIDEST_BLOCK = 2**20, 512


@dataclass(frozen=True)
class Functional:
    """A user's function τ of `theta`, with the layout of what it returns."""

    target: Target
    layout: Layout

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
    tau: Callable[[Any], Any], layout: Layout, stem: str, names: Sequence[str] | str | None = None
) -> Functional:
    """Trace τ. Its components take `names`, or else are named after `stem` and their places."""
    if not callable(tau):
        raise AutobiasError(
            'A quantity is a JAX function of theta, such as lambda theta: jnp.exp(theta["beta"]); '
            f"got {type(tau).__name__}."
        )
    results = []

    def recorded(theta: Any) -> Any:
        value = tau(theta)
        results.append(jax.tree.map(lambda leaf: np.zeros(jnp.shape(leaf)), value))
        if not 0 < (size := sum(leaf.size for leaf in jax.tree.leaves(results))) <= MOST_COMPONENTS:
            raise AutobiasError(
                f"The quantity returned {size:,} numbers, but must return from 1 to "
                f"{MOST_COMPONENTS:,}. Check its return statement, or split it up."
            )
        return value

    target = function_target(recorded, layout, "The quantity")
    if names is None:
        found = flatten(results[0], stem)[1].names
        nested = isinstance(results[0], np.ndarray | list | tuple) and found[0].startswith("theta")
        names = [stem + name.removeprefix("theta") if nested else name for name in found]
    names = [names] if isinstance(names, str) else list(map(str, names))
    if len(names) != len(target.shift):
        raise AutobiasError(
            f"There are {len(names)} names for {len(target.shift)} quantities. Give one for each."
        )
    return Functional(target, flatten(results[0], stem, names)[1])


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
