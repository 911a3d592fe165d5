"""Estimates that keep their objective, so that it can be profiled along any function of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError
from autobias.equations.estimates import Estimates, check_restrictions, concrete, result
from autobias.equations.paths import Surface, distances, linearise
from autobias.inference.targets import Target, function_target
from autobias.likelihood.parameters import Layout, flatten
from autobias.tracing.flattening import trace


@result
class Profiled(Estimates):
    """`_view` maps the parameters of the objective to those on show."""

    _surface: Surface
    _view: Target

    def _through_view(self, target: Target) -> Target:
        view, inner = self._view, target.function
        if inner is None:
            shift = target.shift + target.matrix @ view.shift
            return Target(target.matrix @ view.matrix, shift, view.function)
        composed = trace(lambda theta: inner(view(theta)), self._surface.theta)
        return Target(target.matrix, target.shift, composed)

    def _linearised(self, target: Target) -> tuple[Any, Any]:
        centre, cov = concrete(linearise(self._surface, target))
        check_restrictions(cov)
        return centre, cov

    def _contour(self, target: Target, units: Any, threshold: Any, expansion: Any = 0.0) -> Any:
        """Where the profile reaches `threshold`, along directions given in standard errors."""
        centre, cov = self._linearised(target)
        numpy = jnp if is_traced((cov, threshold)) else np
        directions = units.astype(float_type()) @ numpy.linalg.cholesky(cov).T
        stretch = 1 + expansion * numpy.nan_to_num(threshold)
        lengths = distances(self._surface, target, directions, threshold) * stretch
        with np.errstate(invalid="ignore"):
            return centre + numpy.where(directions == 0, 0, lengths[:, None] * directions)

    def quantity(self, tau: Callable[[Any], Any]) -> Self:
        """The same fit, seen through a smooth function `tau(theta)`. A dict names its results."""
        self._require_usable()
        target = function_target(tau, self._layout, "The quantity")
        shapes = jax.eval_shape(lambda flat: tau(self._layout.unflatten(flat)), self.coef)
        example = jax.tree.map(lambda leaf: np.zeros(leaf.shape), shapes)
        layout = flatten(example, "The quantity")[1]
        if not isinstance(example, dict):
            names = tuple(name.replace("theta", "tau", 1) for name in layout.names)
            leaves = tuple(name.replace("theta", "tau", 1) for name in layout.leaf_names)
            layout = replace(layout, names=names, leaf_names=leaves)
        return self._showing(target, layout)

    def _showing(self, target: Target, layout: Layout) -> Self:
        view = self._through_view(target)
        coef, cov = concrete(linearise(self._surface, view))
        if self._is_plain and self.converged and not np.isfinite(coef.sum() + cov.sum()):
            raise AutobiasError("The quantity or its derivative is not finite at the estimate.")
        return replace(self, coef=coef, cov=cov, _layout=layout, _view=view)
