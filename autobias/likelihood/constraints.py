"""Bounds on parameters. They shorten the solver's steps and never reparametrise the model."""

from typing import Any, NamedTuple

import jax
import numpy as np

from autobias.core.arrays import float_type, namespace
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Theta
from autobias.likelihood.parameters import Layout, path_name
from autobias.likelihood.support import Support


class Box(NamedTuple):
    """Open bounds for each parameter."""

    lower: Theta
    upper: Theta

    def holds(self, theta: Theta) -> Array:
        """Which parameters are strictly inside."""
        return (theta > self.lower) & (theta < self.upper)

    def room(self, theta: Theta, step: Theta) -> Theta:
        """The distance from each parameter to the bound that `step` moves it towards."""
        return namespace(theta, step).where(step > 0, self.upper - theta, theta - self.lower)

    def shorten(self, theta: Theta, step: Theta) -> Theta:
        """Cut each part of a step back to nine tenths of the way to its bound."""
        xp = namespace(theta, step, self.lower)
        return xp.sign(step) * xp.minimum(xp.abs(step), 0.9 * self.room(theta, step))


def make_box(constraints: Any, layout: Layout) -> Box | None:
    """Spread a model's constraints over the flat parameters."""
    entries = jax.tree.flatten_with_path(constraints)[0]
    if not entries:
        return None
    box = Box(*(np.full(layout.size, bound, float_type()) for bound in (-np.inf, np.inf)))
    for path, bounds in entries:
        if (
            not isinstance(bounds, Support)
            or bounds.discrete
            or callable(bounds.lower)
            or callable(bounds.upper)
        ):
            raise AutobiasError(
                "A constraint must be support.positive, support.unit_interval, support.real or "
                f'support.interval(a, b), as in constraints={{"phi": support.positive}}; got '
                f"{bounds!r}."
            )
        positions = layout.positions(path_name(path)) if path else slice(None)
        box.lower[positions] = bounds.lower
        box.upper[positions] = bounds.upper
    return box
