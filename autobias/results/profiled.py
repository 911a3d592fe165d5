"""Estimates that keep their objective, so that it can be profiled along any function of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type, is_traced, namespace, node
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Components, Limits, Matrix, Scalar
from autobias.inference.surfaces import Surface, distances
from autobias.inference.targets import Target, delta_method, function_target, selection
from autobias.likelihood.parameters import Layout
from autobias.likelihood.unknowns import layout_of
from autobias.results.estimates import FrozenEstimates, concrete
from autobias.results.hypothesis import HypothesisTest
from autobias.results.summary import number, p_value
from autobias.tracing.flattening import trace

# The directions of an interval's two limits, in standard errors.
SIDES = np.array([[-1.0], [1.0]])
# Below this eigenvalue of their correlations, quantities do not vary freely.
_LEAST_VARIATION = 1e-12


@node
class Profiled(FrozenEstimates):
    """`_view` maps the parameters of the objective to those on show."""

    _surface: Surface
    _view: Target

    # What the objective is made of, of which there are `_size`.
    _PARTS: ClassVar[str]
    _LOST_LIMIT = (
        "the restricted fits stopped converging on the way, or found a better fit than the "
        'estimate. State any bounds in constraints=, try another init, or use method="wald".'
    )

    @property
    def _size(self) -> int:
        raise NotImplementedError

    @property
    def _surplus(self) -> int:
        return self._size - self._surface.theta.shape[-1]

    def _require_surplus(self) -> None:
        if not self._surplus:
            raise AutobiasError(
                f"With as many {self._PARTS} as parameters the fit is perfect and there is nothing "
                f"to test. Add {self._PARTS} for whatever else is known."
            )
        self._require_usable()

    def _facts(self, rows: str, title: str, test: Callable[[], HypothesisTest]) -> list[str]:
        """The sizes, and the `test` of any surplus."""
        free = self._size - self._surplus
        facts = [f"{rows}{self._PARTS.capitalize()}: {self._size}. Parameters: {free}."]
        if self._surplus and self.converged:
            found = test()
            statistic, pvalue = number(found.statistic, 4), p_value(found.pvalue)
            facts.append(f"{title}: {statistic} on {found.df} df, p {pvalue}.")
        return facts

    def _through_view(self, target: Target) -> Target:
        view, inner = self._view, target.function
        if inner is None:
            shift = target.shift + target.matrix @ view.shift
            return Target(target.matrix @ view.matrix, shift, view.function)
        composed = trace(lambda theta: inner(view(theta)), self._surface.theta)
        return Target(target.matrix, target.shift, composed)

    def _picking(self, positions: list[int]) -> Target:
        return self._through_view(selection(self._layout, positions))

    def _estimate(self, target: Target) -> tuple[Components, Matrix]:
        return concrete(delta_method(target, self._surface.theta, self._surface.cov))

    def _testable(self, target: Target) -> tuple[Components, Matrix]:
        """The estimate and covariance of a target, unless its components do not vary freely."""
        centre, cov = self._estimate(target)
        if is_traced(cov):
            return centre, cov
        se = np.sqrt(np.abs(np.diagonal(cov)))
        if not (se > 0).all() or np.linalg.eigvalsh(cov / se / se[:, None])[0] < _LEAST_VARIATION:
            raise AutobiasError(
                "The quantities are redundant, undefined or flat at the estimate. Leave out those "
                "that follow from the others, and use functions with a non-zero derivative."
            )
        return centre, cov

    def _contour(
        self, target: Target, units: Components, threshold: Scalar, expansion: Scalar = 0.0
    ) -> Components:
        """Where the profile reaches `threshold`, along directions given in standard errors."""
        centre, cov = self._testable(target)
        directions = units.astype(float_type()) @ namespace(cov).linalg.cholesky(cov).T
        lengths = distances(self._surface, target, directions, threshold)
        xp = namespace(lengths)
        lengths = lengths * (1 + expansion * xp.nan_to_num(threshold))
        with np.errstate(invalid="ignore"):
            return centre + xp.where(directions == 0, 0, lengths[:, None] * directions)

    def _checked_limits(self, rows: list[Limits], positions: list[int]) -> Limits:
        if is_traced(rows):
            return jnp.where(self.converged, jnp.stack(rows), jnp.nan)
        return self._warn_if_lost(np.stack(rows), "profile", positions)

    def quantity(self, tau: Callable[[Any], Any]) -> Self:
        """The same fit, seen through a smooth function `tau(theta)`. A dict names its results."""
        self._require_usable()
        target = function_target(tau, self._layout, "The quantity")
        shapes = jax.eval_shape(lambda flat: tau(self._layout.unflatten(flat)), self.coef)
        stem = "theta" if isinstance(shapes, dict) else "tau"
        return self._showing(self._through_view(target), layout_of(shapes, "The quantity", stem))

    def _showing(self, view: Target, layout: Layout) -> Self:
        coef, cov = self._estimate(view)
        if not is_traced(cov) and self.converged and not np.isfinite(coef.sum() + cov.sum()):
            raise AutobiasError("The quantity or its derivative is not finite at the estimate.")
        return replace(self, coef=coef, cov=cov, _layout=layout, _view=view)
