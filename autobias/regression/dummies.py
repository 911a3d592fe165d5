"""A regression's absorbed effects as parameters like any other, for quantities that use them."""

from collections import OrderedDict
from functools import cached_property
from typing import Any

import jax
import numpy as np

from autobias.core.errors import AutobiasError, warn
from autobias.core.memory import check_memory
from autobias.core.shapes import Array, Components, Matrix, Theta
from autobias.estimation.influence import RowInfluence
from autobias.estimation.recipe import fixed_values
from autobias.inference.covariance import free_moves, sandwich_factor
from autobias.inference.functionals import Taylor, standard_axes
from autobias.inference.targets import Target
from autobias.likelihood.grouped import EFFECT
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import flatten
from autobias.models.fixed_effects.effects import sandwich_errors, within_one_cluster
from autobias.numerics.counting import Groups
from autobias.results.fit import Fit
from autobias.results.indexed import Call, IndexedFit
from autobias.tracing.compiling import compiled

# A share of a variance that is too small to mention.
_NEGLIGIBLE = 0.01


@compiled
def _with_jacobian(target: Target, theta: Theta) -> tuple[Components, Matrix]:
    """In reverse mode, whose cost does not grow with the units."""
    value, pull = jax.vjp(target, theta)
    return value, jax.lax.map(pull, np.eye(len(value), dtype=theta.dtype))[0]


class WithDummies(IndexedFit):
    """The regression `common`, with its effects as the last part of `theta`."""

    _QUICKER = "A plug-in effect with Wald limits takes linear time. The rest needs fewer units."

    common: Any

    def __init__(self, common: Any) -> None:
        fitted = common._whole
        effects = common._effects
        grouping = common._grouping
        structure = common._reading.structure
        recipe = common._recipe
        names = [*common.names, *(f"({grouping.columns[0]}) {unit}" for unit in grouping.labels)]
        init = OrderedDict(common._layout.unflatten(common._theta), **{EFFECT: effects.values})
        model = Model(structure.loglik, common.model.support, None, structure.unlinked, names=names)
        self._theta, layout = flatten(init, "init", model.names)
        # Units of no weight have nothing to estimate.
        empty = len(common.coef) + np.flatnonzero(~common._counted_units)
        fixed = fixed_values(fitted) | dict.fromkeys(empty.tolist(), 0.0)
        x = {key: values for key, values in common.x.items() if key != EFFECT}
        call = Call(model, common.y, x, init, recipe.method, common.weights, fixed, recipe.key)
        super().__init__(common, effects, layout, call, len(init) - 1)
        self._robust = common._robust

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.common,)

    @property
    def _clusters(self) -> Groups | None:
        index = self.common._robust.numbers
        return None if index is None else Groups(index, int(index.max()) + 1)

    @cached_property
    def _dense(self) -> Fit:
        if (robust := self._robust) is None:
            return super()._dense
        is_hidden = within_one_cluster(self.common._whole, self._clusters)
        if (is_hidden & self.common._counted_units).any():
            raise AutobiasError(
                "That needs the covariance of the absorbed effects, and a sandwich has none for a "
                "unit within one cluster, or of one row. Take a plug-in effect with Wald limits, "
                "or go back to the fit before robust()."
            )
        return super()._dense.robust(robust.kind, robust.numbers)

    def _linearised(self, target: Target) -> Taylor:
        coordinates, found = self.common._located()[:2]
        value, jacobian = jax.device_get(_with_jacobian(target, self._theta))
        on_common = jacobian[:, ~self._is_effect] @ coordinates.basis
        on_effects = jacobian[:, self._is_effect] * np.isfinite(self._effects.estimates)
        unit_errors = on_effects.T * self._effects.own[:, None] ** 0.5
        if self._robust is None:
            moved = on_common - on_effects @ self._effects.slopes.T
            axes = standard_axes(coordinates._replace(basis=moved), found.cov[0])
            errors = np.vstack([axes, unit_errors])
        else:
            errors = self._robust_errors(on_common, on_effects, unit_errors)
        # As many axes as components keep the same covariance.
        slopes = np.asarray(np.linalg.qr(errors, "r"))[None]
        return Taylor(value[None], slopes, 0 * slopes, 0 * value[None])

    def _robust_errors(self, on_common: Matrix, on_effects: Matrix, unit_errors: Array) -> Array:
        """Where the sandwich cannot see an effect's error, the model's `unit_errors` stand in."""
        fitted = self.common._whole
        robust = self.common._robust
        numbers = len(self.common.y) * len(on_common)
        check_memory(
            4 * numbers * unit_errors.itemsize, "A sandwich for these effects", "Ask for fewer."
        )
        clusters = self._clusters
        slopes = None
        if robust.kind == "HC3":
            rows = fitted.kind.row_terms(fitted)
            slopes = RowInfluence(rows, free_moves(fitted)).inflated(clusters)
        is_hidden = within_one_cluster(fitted, clusters)
        seen = sandwich_errors(fitted, slopes, clusters, on_common, on_effects)
        seen = seen * sandwich_factor(fitted, robust.kind, clusters, self.common.df_resid) ** 0.5
        if np.any((unit_errors[is_hidden] ** 2).sum(0) > _NEGLIGIBLE * (seen**2).sum(0)):
            warn(
                "A sandwich cannot see the error in the effect of a unit that lies within one "
                "cluster. That part of these standard errors rests on the model's own variance."
            )
        return np.vstack([seen, unit_errors[is_hidden]])
