"""A fit from the user's arguments, which it keeps so that another process can repeat it."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax

from autobias.core.errors import AutobiasError
from autobias.estimation.binding import bind_with_density, copied
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.estimators.registry import as_estimator, prepared, relabelled
from autobias.estimation.fitting import fitted
from autobias.estimation.messages import refusal
from autobias.estimation.sizes import check_estimator
from autobias.likelihood.labels import Origin, kept_copy
from autobias.tracing.program import Traced


class Recipe(NamedTuple):
    """What a fitted model does not keep of its call.

    Attributes:
        density: The log-likelihood as it was then, whatever has become of its closure.
    """

    model: Any
    init: Any
    method: Any
    key: Any
    density: Traced

    def arguments(self, bound: BoundModel) -> tuple[Any, ...]:
        """Those with which `solve` gives `bound` again. Unlike it, they can be pickled."""
        data, origin = bound.data, bound.data.origin
        if not any(isinstance(leaf, str) for leaf in jax.tree.leaves(as_estimator(self.method))):
            # The user's whole frame is wanted only where the method names one of its columns.
            origin = replace(origin, column=None)
        settings = self.init, self.method, data.weights, fixed_values(bound), self.key, origin
        return self.model, data.y, data.x, *settings


def fixed_values(bound: BoundModel) -> dict[int, float]:
    """The values of the fixed parameters, by position."""
    values = bound.coordinates.origin.tolist()
    return {index: values[index] for index, free in enumerate(bound.free) if not free}


def solve(
    model: Any,
    y: Any,
    x: Any,
    init: Any,
    method: Any,
    weights: Any,
    fixed: Any,
    key: Any,
    origin: Origin | None = None,
    solver: Any = None,
) -> tuple[FittedModel, Recipe]:
    """The engine's side of `fit`, for front doors that return their own kind of `Fit`."""
    if y is None:
        raise AutobiasError("y is None. Give the responses, one row for each observation.")
    bound, density = bind_with_density(model, init, y, x, "init", None, weights, fixed, key)
    if origin is not None:
        bound = replace(bound, data=bound.data._replace(origin=origin))
    estimator = prepared(method, bound)
    check_estimator(estimator, bound)
    fit = fitted(bound, estimator, key, solver)
    if solver is not None:
        # A repeat of the fit, as by a bootstrap's workers, then needs no solver.
        init = fit.layout.unflatten(fit.coordinates.to_theta(fit.phi))
    if not fit.traced and (error := refusal(fit)):
        raise error
    fit = fit.kind.finished(fit)
    if fit.likelihood.is_profile:
        # The effects in x now go with the estimate, so a repeat of the fit starts from both.
        init = fit.layout.unflatten(fit.coordinates.to_theta(fit.solution.phi))
    method = method if bound.traced else relabelled(method, kept_copy)
    return fit, Recipe(model, copied(init), method, key, density)
