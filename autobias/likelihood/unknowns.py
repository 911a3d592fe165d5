"""The parameters to be solved for: their start, their bounds, and which are held fixed."""

import copy
import re
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool

from autobias.core.arrays import float_type, is_traced, namespace
from autobias.core.errors import AutobiasError, UnidentifiedError
from autobias.core.shapes import Array, Theta, Tree, Vector
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Box, Layout, flatten, make_box

# Not a field, so that models still compare and trace alike.
_EDGES = "_fitted_edges"


class Unknowns(NamedTuple):
    """`start` and `box` are those of the `free` parameters; `held` is zero in their places."""

    layout: Layout
    start: Vector
    box: Box | None
    free: Bool[Array, " p"]
    held: Theta

    @property
    def names(self) -> np.ndarray:
        """The free parameters' names."""
        return np.array(self.layout.names)[self.free]

    def keeping_signs(self, is_even: Bool[Array, " p"]) -> "Unknowns":
        """With zero as a bound of those whose signs make no difference, unless they start there."""
        if not (is_even := is_even[: len(self.free)][self.free]).any():
            return self
        xp = namespace(self.start)
        lower, upper = self.box or np.outer([-np.inf, np.inf], np.ones(len(is_even)))
        lower = xp.where(is_even & (self.start > 0) & (lower < 0), 0, lower)
        upper = xp.where(is_even & (self.start < 0) & (upper > 0), 0, upper)
        return self._replace(box=Box(lower.astype(float_type()), upper.astype(float_type())))


def noting_edges(model: Model, edge: Theta, inside: Theta) -> Model:
    """The model as a fit hands it on whose estimates are these bounds, where they are not NaN.

    It then takes the fit's `params`, as the point just `inside` where it has derivatives.
    """
    if np.isnan(edge).all():
        return model
    model = copy.copy(model)
    object.__setattr__(model, _EDGES, (edge, inside))
    return model


def read_unknowns(
    theta: Tree, role: str, model: Any = None, constraints: Any = None, fixed: Any = None
) -> Unknowns:
    """Flatten parameters, with the names of a `Model`, and by default its constraints."""
    names, bounds = (model.names, model.constraints) if isinstance(model, Model) else (None, None)
    flat, layout = flatten(theta, role, names)
    edge, inside = getattr(model, _EDGES, ((), ()))
    if len(edge) == layout.size and not is_traced(flat):
        flat = np.where(flat == edge, inside, flat).astype(flat.dtype)
    free = np.ones(layout.size, bool)
    held = np.zeros(layout.size, float_type())
    for position, value in layout.assignments({} if fixed is None else fixed).items():
        free[position] = False
        held[position] = value
    if not free.any():
        raise UnidentifiedError("Every parameter is fixed, so there is nothing to estimate.")
    box = make_box(bounds if constraints is None else constraints, layout)
    if box is not None and not is_traced(flat) and (broken := free & ~box.holds(flat)).any():
        raise AutobiasError(
            f"{role} breaks the model's constraints in {layout.describe(broken)}. Give values "
            "strictly inside the bounds."
        )
    return Unknowns(layout, flat[free], box and Box(box.lower[free], box.upper[free]), free, held)


def layout_of(example: Tree, role: str, stem: str) -> Layout:
    """How flat values fold into what a user's function returned, with `stem` for a bare array."""

    def renamed(names: tuple[str, ...]) -> tuple[str, ...]:
        return tuple(re.sub(r"^theta(?=\[|$)", stem, name) for name in names)

    layout = flatten(jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), example), role)[1]
    return replace(layout, names=renamed(layout.names), leaf_names=renamed(layout.leaf_names))
