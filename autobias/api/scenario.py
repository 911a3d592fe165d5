"""Reads the model, truth and design of a simulation, from their own arguments or from a fit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from autobias.core.arrays import by_precision, is_traced, quietly
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Flag, Theta, Tree
from autobias.core.status import Status
from autobias.estimation.binding import bind
from autobias.estimation.bound import BoundModel
from autobias.estimation.planning import settled_model
from autobias.estimation.recipe import fixed_values
from autobias.likelihood.clustering import clustered
from autobias.likelihood.data import check_not_sampled, read_data
from autobias.likelihood.frequencies import written_out
from autobias.likelihood.labels import Origin
from autobias.likelihood.model import EstimatingFunction, Model, with_support
from autobias.likelihood.parameters import Layout, flatten, make_box
from autobias.likelihood.terms import Names
from autobias.likelihood.weights import as_weights
from autobias.results.fit import Fit
from autobias.results.repeatable import Repeatable
from autobias.results.stored import StoredEstimates
from autobias.simulation.procedures import CovarianceAdjustment, Sandwiched
from autobias.simulation.sizes import check_frequencies

_REMEDIES = {
    Status.INFINITE: 'fit again with method="mean"',
    Status.BOUNDARY: "fit the simpler model that the boundary stands for",
}
# A truth on a bound stands this share of the way from there to the fit's start.
_JUST_INSIDE = 1e-10, 1e-4


class Scenario(NamedTuple):
    """What is simulated, with any frequencies written out. Unlike a fit, it can be sent to workers.

    Attributes:
        fixed: The values at which fits hold parameters, by position.
        origin: Where the rows stood in the user's data, if `x` no longer shows that.
        names: Those of the parameters, where no model gives them.
        robust: The fit's robust covariance, which every estimator then has.
        inside: For a truth on a bound, a point as good as it where the model has derivatives.
        cov_adjustment: Gives replicates any other covariance that the fit would have.
    """

    model: Any
    truth: Tree
    x: Any
    n: int | None
    fixed: dict[int, float]
    origin: Origin | None
    names: tuple[str, ...] | None = None
    robust: Sandwiched | None = None
    inside: Tree = None
    cov_adjustment: CovarianceAdjustment | None = None

    def bound(self, role: str, fixed: Any, y: Any = None, key: Any = None) -> BoundModel:
        """The model on this design, starting at the truth."""
        start = self.truth if self.inside is None else self.inside
        bound = bind(self.model, start, y, self.x, role=role, n=self.n, fixed=fixed, key=key)
        return self.placed(bound)

    def placed(self, bound: BoundModel) -> BoundModel:
        """A model on this design, able to match labels such as clusters to its rows."""
        if self.origin is None:
            return bound
        return replace(bound, data=bound.data._replace(origin=self.origin))

    @property
    def held_at_truth(self) -> dict[int, float]:
        """What to hold for drawing. Left free, these might break a constraint or be aliased."""
        flat = flatten(self.truth, "truth")[0] if self.fixed else ()
        return {position: float(flat[position]) for position in self.fixed}


def given_values(truth: Any, layout: Layout, role: str) -> dict[int, float]:
    """By position, from all the parameters in their own shape or flat, or from some by name."""
    if hasattr(truth, "iloc") and truth.ndim == 1 and set(truth.index) & set(layout.names):
        return layout.assignments(truth.to_dict())
    shaped = layout.unflatten(np.zeros(layout.size))
    is_named = isinstance(truth, Mapping)
    if not is_named or (isinstance(shaped, Mapping) and set(truth) == set(shaped)):
        given = flatten(truth, role)[1]
        is_flat = given.shapes == ((layout.size,),) and not is_named
        if is_flat or (given.leaf_names, given.shapes) == (layout.leaf_names, layout.shapes):
            return dict(enumerate(flatten(truth, role, Names.of(layout.names))[0]))
    if is_named and not any(isinstance(value, Mapping) for value in truth.values()):
        return layout.assignments(truth)
    raise AutobiasError(
        f"With a fit, {role} must be shaped like fit.params, be a dict of some values by name, or "
        f"hold all {layout.size} in the order {layout.describe(np.ones(layout.size, bool))}."
    )


def _unsound(fit: Fit) -> Flag:
    """Which of a fit's estimates cannot serve as a truth."""
    found = fit._whole.solution
    if fit.converged or fit.status == Status.INFINITE or found.on_edge:
        cone = fit._whole.likelihood.cone
        is_known = ~np.isnan(found.edge) | (cone is not None and cone.entries)
        return ~np.isfinite(fit.coef) | (found.pinned & ~is_known)
    return fit._whole.free


def _truth(fit: Fit, given: Any, role: str) -> Theta:
    layout = fit._whole.layout
    flat = np.array(fit.coef)
    unsound = np.array(_unsound(fit))
    for position, value in ({} if given is None else given_values(given, layout, role)).items():
        flat[position] = value
        unsound[position] = False
    if unsound.any():
        example = {layout.names[np.flatnonzero(unsound)[0]]: 1.0}
        other = _REMEDIES.get(Status(int(fit.status)), "fit again so that it converges")
        raise AutobiasError(
            f"This fit ({fit.status}) has no estimate of {layout.describe(unsound)} to draw data "
            f"at. Give the values, as in {role}={example}, or {other}."
        )
    return flat


def just_inside(model: Any, truth: Tree, role: str, fitted: BoundModel | None = None) -> Tree:
    """The truth moved just off any stated bounds that it is on, or off a singular covariance."""
    if not isinstance(model, Model) or is_traced(truth):
        return None
    flat, layout = flatten(truth, role, model.names)
    if (box := make_box(model.constraints, layout)) is None:
        return None
    is_on = np.isfinite(flat) & ((flat == box.lower) | (flat == box.upper))
    if fitted is None:
        # With no start to give a scale, the least of the true values does.
        size = np.maximum(abs(flat), abs(flat).min(initial=1, where=flat != 0))
        inward = box.shorten(flat, np.where(flat == box.upper, -size, size))
    else:
        inward = fitted.coordinates.to_theta(fitted.origin) - flat
        if (cone := fitted.likelihood.cone) is not None:
            # Rounding can leave a singular matrix on either side of the edge.
            outside = flat - cone.entries * by_precision(*_JUST_INSIDE) * inward
            is_on |= cone.entries & ~quietly(cone.holds)(fitted.coordinates.from_theta(outside))
    moved = flat + np.where(is_on, by_precision(*_JUST_INSIDE) * inward, 0)
    return layout.unflatten(moved) if is_on.any() else None


def _model(fit: Fit, flat: Theta, draws: bool) -> Model:
    """The fit's model under the fit's names, which a pandas `init` may have given."""
    model = fit.model
    bound = fit._whole
    if draws and (not bound.likelihood.has_loglik or not bound.kind.has_distribution):
        bound.kind.sampler(bound)
    elif draws:
        # The simulation has no responses, and only those may tell which outcomes there can be.
        model = with_support(model, settled_model(bound).support)
    names = bound.layout.names
    if flatten(bound.layout.unflatten(flat), "truth", model.names)[1].names == names:
        return model
    if isinstance(model, EstimatingFunction):
        return EstimatingFunction(model.loglik, model.constraints, names=names)
    settings = model.support, model.sample, model.constraints, model.expectation, model.joint
    return Model(model.loglik, *settings, names=names, random=model.random)


def _design(fit: Fit, x: Any, n: Any, weights: Any) -> tuple[Any, Any, Any, Origin | None]:
    """`x`, `n`, `weights` and the rows' origin. New rows leave the fit's weights behind."""
    data = fit._whole.data
    joint = fit.model.joint
    fit._check_new_design(x, as_weights(weights))
    if x is not None or (n is not None and data.x is None):
        return x, n, weights, None
    if n is not None:
        raise AutobiasError(
            "This fit's covariates set the sample size. Leave n out; for another size, give "
            "weights= for its rows, or new rows as x."
        )
    if weights is None:
        return data.x, data.n, None if data.weights is None else data.stated_weights, data.origin
    given = as_weights(weights)
    if not joint:
        given = replace(given, values=data.origin.labels(given.values, "weights"))
    return data.x, data.n, given, data.origin


def _robust(fit: Fit) -> Sandwiched | None:
    if (robust := fit._robust) is None:
        return None
    clusters = None if robust.clusters is None else robust.numbers
    return Sandwiched(robust.kind, clusters, float(fit.n - fit.df_resid))


def _is_joint(model: Any, source: Any) -> bool:
    models = model, *(source[:1] if isinstance(source, tuple) else ())
    return any(getattr(each, "joint", False) for each in models)


def read_scenario(
    model: Any,
    truth: Any,
    x: Any,
    n: Any,
    weights: Any,
    fixed: Any = None,
    source: Any = None,
    role: str = "truth",
    clusters: Any = None,
) -> Scenario:
    """`model` may be a fit, which supplies whatever is left out. `role` is the truth's name."""
    origin = robust = fitted = cov_adjustment = None
    if isinstance(model, Fit):
        fit = model
        fit._recipe.check_unchanged(fit._whole)
        flat = _truth(model, truth, role)
        model = _model(fit, flat, source is None)
        truth = fit._whole.layout.unflatten(flat)
        x, n, weights, origin = _design(fit, x, n, weights)
        robust = _robust(fit)
        cov_adjustment = fit._cov_adjustment
        fitted = fit._whole
        fixed = fixed_values(fit._whole) if fixed is None else fixed
    elif not (model is None or isinstance(model, Model) or callable(model)):
        if isinstance(model, StoredEstimates):
            raise model._only_tables()
        if isinstance(model, Repeatable):
            raise AutobiasError(
                "simulate draws from a likelihood, which a fit from autobias.el or "
                "autobias.indirect lacks. Pass the true Model, or call your simulator."
            )
        raise AutobiasError(
            "The model must be a Model, a function loglik(theta, y, x), or the result of "
            f"autobias.fit or regress; got {type(model).__name__}."
        )
    elif truth is None:
        raise AutobiasError(f"Give the true parameters as {role}, or a fit in place of the model.")
    x = clustered(model, x, clusters)[0]
    held: dict[int, float] = {}
    if fixed is not None:
        held = flatten(truth, role, getattr(model, "names", None))[1].assignments(fixed)
    if held and model is None:
        raise AutobiasError("fixed= holds a model's parameters, and there is none. Leave it out.")
    if weights is not None and getattr(getattr(model, "loglik", None), "by_group", False):
        raise AutobiasError(
            "These weights count whole strata, which a simulation cannot write out. Repeat the "
            "strata in the data, each copy with a label of its own, and fit without weights."
        )
    if weights is not None:
        data = read_data(None, x, weights, n, joint=_is_joint(model, source), allow_infinite_x=True)
        check_not_sampled(data)
        check_frequencies(data)
        _, x, _, n, origin, _ = written_out(data._replace(origin=origin or data.origin))
    inside = just_inside(model, truth, role, fitted)
    return Scenario(model, truth, x, n, held, origin, None, robust, inside, cov_adjustment)
