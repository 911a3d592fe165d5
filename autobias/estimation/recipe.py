"""A fit from the user's arguments, and its record, from which it is bound again without solving."""

from dataclasses import fields, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from autobias.core.arrays import float_type, quietly
from autobias.core.errors import AutobiasError, unwarned, warn
from autobias.core.random import as_key, raw_words
from autobias.core.shapes import Array, Flag, Responses, Theta, Vector
from autobias.core.snapshots import snapshot_of_code
from autobias.estimation.binding import bind_with_density, copied
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.registry import BUILT_IN, as_estimator, prepared, relabelled
from autobias.estimation.fitting import fitted
from autobias.estimation.messages import refusal
from autobias.estimation.planning import for_estimator, planned_for
from autobias.estimation.problem import Problem
from autobias.estimation.sizes import check_estimator
from autobias.estimation.solution import Solution
from autobias.io.digests import digest_of_traces
from autobias.io.records import Missing, Record, first_missing
from autobias.likelihood.density import trace_density
from autobias.likelihood.design import Coordinates
from autobias.likelihood.labels import Origin, kept_copy
from autobias.likelihood.model import Model, as_model
from autobias.likelihood.parameters import Layout, flatten
from autobias.likelihood.weights import FREQUENCY, SAMPLING, Weights
from autobias.tracing.program import Traced

# Roundings, of the sum of the rows' sizes, by which a likelihood may differ and be the same.
_SLACK = {np.dtype(np.float64): 1e-7, np.dtype(np.float32): 1e-4}
# What stands for a standard error that a fit lacks, in placing a point near its estimate.
_UNKNOWN_SE = 0.01


class Recipe(NamedTuple):
    """What a fitted model does not keep of its call.

    Attributes:
        density: The trace of the log-likelihood that was fitted.
    """

    model: Any
    init: Any
    method: Any
    key: Any
    density: Traced

    def check_unchanged(self, bound: BoundModel) -> None:
        """Refuse to trace the model again if it reads a changed value that no snapshot holds."""
        shape = bound.likelihood.response.shape
        now = trace_density(as_model(self.model), bound.layout, shape, bound.data.x)[0]
        if digest_of_traces([now]) != digest_of_traces([self.density]):
            raise AutobiasError(
                "The log-likelihood has changed since this fit, through a value that the fit could "
                "not keep, such as a global that a class's method reads. Restore the value or fit "
                "again. To vary it between fits, hold it in a field, a closure or x."
            )

    def arguments(self, bound: BoundModel) -> tuple[Any, ...]:
        """Those with which `solve` gives `bound` again. Unlike it, they can be pickled."""
        data = bound.data
        origin = bound.data.origin
        if not any(isinstance(leaf, str) for leaf in jax.tree.leaves(as_estimator(self.method))):
            # The user's whole frame is wanted only where the method names one of its columns.
            origin = replace(origin, column=None)
        weights = data.stated_weights
        settings = self.init, self.method, weights, fixed_values(bound), self.key, origin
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
    if (restart := fit.kind.restart(fit)) is not None:
        init = fit.layout.unflatten(fit.coordinates.to_theta(restart))
    recipe = Recipe(model, copied(init), method, key, density)
    if bound.traced:
        return fit, recipe
    return _with_snapshots(fit, recipe._replace(method=relabelled(method, kept_copy)))


def _with_snapshots(fit: FittedModel, recipe: Recipe) -> tuple[FittedModel, Recipe]:
    """With the user's functions as they are now, since later work traces them again."""
    model, given = snapshot_of_code((fit.model, recipe.model))
    estimator, method = snapshot_of_code((fit.estimator, recipe.method))
    recipe = recipe._replace(model=given, method=method)
    return replace(fit, model=model, estimator=estimator), recipe


def method_record(method: Any) -> Any:
    """A built-in estimator's name and settings. A user's own is code."""
    estimator = as_estimator(method)
    if BUILT_IN.get(estimator.name) is not type(estimator):
        return estimator
    settings = {f.name: getattr(estimator, f.name) for f in fields(estimator) if f.name[0] != "_"}
    if "base" in settings:
        settings["base"] = method_record(settings["base"])
    return {"name": estimator.name, "settings": settings}


def restored_method(record: Any) -> Any:
    """The inverse of `method_record`; a `Missing` if any part of it is."""
    if (missing := first_missing(record)) or isinstance(record, Estimator):
        return missing or record
    settings = {k: restored_method(v) if k == "base" else v for k, v in record["settings"].items()}
    return BUILT_IN[record["name"]](**settings)


def key_record(key: Any) -> Any:
    if key is None or isinstance(key, int):
        return key
    key = as_key(key)
    return {"words": np.asarray(jax.random.key_data(key)), "kind": str(jax.random.key_impl(key))}


def restored_key(record: Any) -> Any:
    if not isinstance(record, dict):
        return record
    return jax.random.wrap_key_data(record["words"], impl=record["kind"])


def _working(coordinates: Coordinates, theta: Theta) -> Vector:
    """`from_theta`, refined once, since the stored inverse of a basis is only nearly that."""
    phi = coordinates.from_theta(theta := theta.astype(float_type()))
    return phi + (theta - coordinates.to_theta(phi)) @ coordinates.inverse.T


def _sums(bound: Problem, y: Responses, phi: Vector) -> list[Array]:
    """The rows' values summed plainly, with uneven signs, and by their sizes."""
    values = bound.likelihood.weighted(bound.likelihood.by_row(phi, y, 0)[0])
    waves = np.cos(np.arange(values.shape[-1])).astype(values.dtype)
    return [(values * weight).sum(-1) for weight in (1, waves)] + [abs(values).sum(-1)]


def _probed(bound: BoundModel, points: Theta) -> np.ndarray:
    phis = _working(bound.coordinates, points)
    return np.array([bound.run(_sums, bound.y, phi) for phi in phis]).reshape(len(points), 3, -1)


@quietly
def problem_record(fitted: FittedModel, recipe: Recipe) -> Record:
    """The fit's data and settings, and values by which its likelihood can be known again."""
    data = fitted.data
    coordinates = fitted.coordinates
    found = fitted.solution
    spread = np.nan_to_num(np.sqrt(found.cov.diagonal()), nan=_UNKNOWN_SE, posinf=_UNKNOWN_SE)
    step = (np.minimum(spread, 1) * np.cos(np.arange(len(spread))) / 2).astype(found.phi.dtype)
    nearby = np.asarray(fitted.likelihood.advance(found.phi, step))
    points = coordinates.to_theta(np.stack([found.phi, nearby]))
    return {
        "y": data.y,
        "x": data.x,
        "weights": data.weights,
        "is_sampled": data.is_sampled,
        "index": data.origin.index,
        "kept": data.origin.kept,
        "init": flatten(recipe.init, "init")[0],
        "fixed": fixed_values(fitted),
        "method": method_record(recipe.method),
        "key": key_record(recipe.key),
        "opening": coordinates.to_theta(fitted.warm_start),
        "has_expectation": fitted.expectation is not None,
        "probe": {"points": points, "sums": _probed(fitted, points)},
    }


@quietly
def _check_probe(bound: BoundModel, probe: Record, is_ours: bool) -> None:
    stored = probe["sums"]
    found = _probed(bound, probe["points"])
    slack = max(_SLACK[stored.dtype], _SLACK[float_type()]) * stored[:, 2:]
    if found.shape == stored.shape:
        is_same = (abs(found - stored) <= slack) | ~(np.isfinite(found) | np.isfinite(stored))
        if is_same.all():
            return
    differs = "The model is not the one that was fitted: its rows do not sum to the stored values"
    if found.shape == stored.shape:
        gap = np.nan_to_num(abs(found - stored) / stored[:, 2:], nan=np.inf).max()
        differs += f", but differ by {gap:.2g} of their size"
    if np.finfo(stored.dtype).eps < np.finfo(float_type()).eps:
        raise AutobiasError(f"{differs}. It was fitted in float64, which it may need.")
    if not is_ours:
        raise AutobiasError(
            f"{differs}. Pass the same function, with the same values in its closure and globals."
        )
    if stored.dtype == float_type():
        warn(f"{differs}. Another release of autobias computed them. Fit again, with fit.update().")


def _holds(bound: Problem, phi: Vector) -> Flag:
    return bound.passes(bound.moments(phi).error)


def _planned(
    bound: BoundModel, estimator: Estimator, found: Solution, problem: Record, key: Any
) -> FittedModel:
    """With a rule chosen where the fit chose it or, if that fails at the estimate, there."""
    warm_start = _working(bound.coordinates, problem["opening"])
    for phi in (warm_start, found.phi):
        ready = for_estimator(planned_for([estimator], bound, phi, key), estimator)
        if not problem["has_expectation"]:
            ready = replace(ready, expectation=None)
        is_settled = ready.expectation is None or ready.is_random or not found.converged
        if is_settled or ready.run(_holds, found.phi):
            break
    return replace(ready, warm_start=warm_start).with_key(key).with_solution(found)


def stored_weights(problem: Record) -> Weights:
    return Weights(problem["weights"], SAMPLING if problem.get("is_sampled") else FREQUENCY)


def rebound(
    problem: Record,
    model: Model,
    layout: Layout,
    method: Any,
    origin: Origin,
    location: tuple[Coordinates, Solution],
    is_ours: bool,
) -> tuple[FittedModel, Recipe]:
    """The fit as `solve` left it. A likelihood that `is_ours` may have been corrected since."""
    if isinstance(missing := first_missing(problem["x"]), Missing):
        raise AutobiasError(
            f"This fit's x was held in a {missing.what}, which could not be stored, so it has only "
            "its tables. Hold x in arrays, dicts and tuples, or pickle the fit."
        )
    init = layout.unflatten(problem["init"])
    key = restored_key(problem["key"])
    data = problem["y"], problem["x"], "init", None, stored_weights(problem), problem["fixed"], key
    try:
        bound, density = bind_with_density(model, init, *data)
    except AutobiasError as error:
        raise AutobiasError(f"The model does not suit the data that were fitted. {error}") from None
    _check_probe(bound, problem["probe"], is_ours)
    stored, found = location
    coordinates = bound.coordinates
    if not all(map(np.array_equal, stored, coordinates)):
        change = coordinates.inverse @ stored.basis
        cov = quietly(np.linalg.multi_dot)([change, found.cov, change.T])
        found = found._replace(phi=_working(coordinates, stored.to_theta(found.phi)), cov=cov)
    bound = replace(bound, data=bound.data._replace(origin=origin))
    words = raw_words(0 if key is None else key)
    # The fit gave these warnings when it was made.
    with unwarned():
        fitted = _planned(bound, prepared(method, bound), found, problem, words)
    return _with_snapshots(fitted.kind.finished(fitted), Recipe(model, init, method, key, density))
