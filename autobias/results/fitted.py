"""What a fit holds: as it was made, as a pytree, and as a record that brings it back."""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, Self

import numpy as np

from autobias.batch.chunks import run_chunks
from autobias.core.arrays import float_type, namespace, with_lane
from autobias.core.errors import AutobiasError, check_count, warn
from autobias.core.random import raw_key, raw_words
from autobias.core.records import Missing, Record
from autobias.core.shapes import Count, Flag, Limits, Probabilities, Scalar, Theta
from autobias.core.status import Status
from autobias.estimation import revival
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.estimators.registry import own_clusters
from autobias.estimation.messages import cautions
from autobias.estimation.recipe import Recipe
from autobias.estimation.resampling import make_scheme
from autobias.estimation.simulation_error import batch_means
from autobias.estimation.solution import Solution
from autobias.inference import adjusted, intervals
from autobias.inference.cases import Cases, Located, estimates, single_case
from autobias.inference.functionals import Taylor
from autobias.inference.targets import Target
from autobias.likelihood.describing import model_record, restored_model
from autobias.likelihood.design import Coordinates
from autobias.likelihood.frequencies import noting_weights
from autobias.likelihood.labels import Origin
from autobias.likelihood.model import Model
from autobias.results import locations
from autobias.results.bootstrap import Bootstrap
from autobias.results.estimates import Estimates
from autobias.results.facts import describe_fit, source_of_errors
from autobias.results.judging import warn_of_limits
from autobias.results.robust import Robust, check_few_parameters
from autobias.results.storing import Given, Restored, no_code
from autobias.simulation.bootstrap import prepare_bootstrap
from autobias.simulation.distributing import run_distributed
from autobias.tensors.moments import parameter_bias

_ARRAYS = ("coef", "cov", "loglik", "status", "iterations", "n", "model")
_STORED = ("coef", "cov", "loglik", "iterations", "n", "method", "mc_error")
# Kept by a record, and so never worked out again by a fit that comes from one.
_WORKED_OUT = ("_label", "_facts", "_model_errors", "_is_sandwich", "_is_quasi", "_caveats")


def _resampled_units(bound: BoundModel) -> str:
    """What a case bootstrap takes whole, if that is not a row."""
    units = bound.kind.unit_name(bound)
    return f", resampling whole {units}" if units else ""


class Fitted(Restored, Estimates):
    """The base of `Fit`.

    Attributes:
        _location: The solution with the covariance that is reported, robust or not. A fit from a
            transformation has none.
        _bind: Gives the model on its data and the recipe. A loaded fit binds them when first asked.
    """

    _RECORD = "fit"

    loglik: Scalar
    iterations: Count
    n: Scalar
    model: Model
    method: str
    notes: tuple[str, ...] = ()
    _free: int
    _label: str
    _is_sandwich: bool
    _location: tuple[Coordinates, Solution] | None = None
    _bind: Callable[[], tuple[FittedModel, Recipe]]
    _robust: Robust | None = None
    # Whether the response is fractional, so that the likelihood is only a quasi-likelihood.
    _is_quasi = False
    # The notes that make its standard errors doubtful.
    _caveats: tuple[str, ...] = ()
    # Those of a model with random effects, if they were given apart from `x`.
    _cluster_labels: list[Any] | None = None

    def __init__(self, fitted: FittedModel, recipe: Recipe) -> None:
        found, data, coordinates = fitted.solution, fitted.data, fitted.coordinates
        irregular = (found.drift != 0) | found.pinned
        cov = namespace(irregular).where(
            irregular | irregular[:, None], np.nan, coordinates.covariance(found.cov)
        )
        self.coef, self.cov = (a.astype(float_type()) for a in (estimates(coordinates, found), cov))
        self.loglik, self.status, self.iterations = found.loglik, found.status, found.iterations
        self.n = data.n if data.weights is None else data.weights.sum()
        self.model, self.method = fitted.model, fitted.estimator.name
        self._layout, self._free = fitted.layout, fitted.likelihood.size
        if not fitted.traced:
            self.loglik, self.iterations = float(found.loglik), int(found.iterations)
            self.status = Status(int(found.status))
            self.model = noting_weights(fitted.model, data.weights)
            self._location, self._bind = (coordinates, found), lambda: (fitted, recipe)
            self._label, self._is_sandwich = fitted.estimator.label, fitted.estimator.sandwich
            self._is_quasi = bool(fitted.model.support and fitted.model.support.fractions)
            self.notes = tuple(cautions(fitted))

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in _ARRAYS], (self.method, self._layout, self._free)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Any) -> Any:
        fit = cls.__new__(cls)
        vars(fit).update(
            zip((*_ARRAYS, "method", "_layout", "_free"), (*arrays, *static), strict=True)
        )
        return fit

    @cached_property
    def mc_error(self) -> Theta:
        """Monte Carlo standard errors of `coef` due to simulated expectations; otherwise zeros."""
        fitted = self._whole
        if not fitted.is_random or not fitted.estimator.needs_expectation:
            return np.zeros_like(self.coef)
        return fitted.run(batch_means, parameter_bias, fitted.solution.phi)[1]

    @cached_property
    def _facts(self) -> list[str]:
        """The lines under the summary's title, but for that on the standard errors."""
        return self._describe()

    def _describe(self) -> list[str]:
        return [*self._whole.kind.facts(self._whole), *describe_fit(self)]

    @cached_property
    def _model_errors(self) -> str:
        return source_of_errors(self, self._whole)

    @property
    def _errors(self) -> str:
        """Where the standard errors come from."""
        return self._model_errors if self._robust is None else self._robust.source

    @property
    def _point(self) -> tuple[Coordinates, Solution]:
        if self._location is None:
            raise AutobiasError(
                "A fit made inside jit, vmap or grad keeps only its estimates, covariance and "
                "status. Fit again outside the transformation for anything else."
            )
        return self._location

    @property
    def _estimated(self) -> Flag:
        """Which parameters were not held fixed."""
        return self._point[0].basis.any(axis=1)

    @property
    def _whole(self) -> FittedModel:
        """The model on its data, with the estimator's own covariance."""
        _ = self._point
        return self._bind()[0]

    @property
    def _recipe(self) -> Recipe:
        _ = self._point
        return self._bind()[1]

    def _located(self, key: Any = None, *tolerated: Status) -> Located:
        """This fit, for inference that needs only its estimate and covariance."""
        coordinates, found = self._point
        if not (found.on_edge and self._whole.kind.has_variances):
            self._require_usable(*tolerated)
        return Located(coordinates, *with_lane((found, raw_words(0 if key is None else key))))

    def _finite(self) -> FittedModel:
        """The model on its data, for what needs a finite estimate."""
        self._located()
        return self._whole

    def _case(self, key: Any = None, allow_infinite: bool = True, trusting: str = "") -> Cases:
        """This fit, for inference by its model. `trusting` names any that takes its variance."""
        self._located(None, *[Status.INFINITE] * allow_infinite)
        if trusting and self._robust is not None:
            raise self._robust.refusal(trusting)
        if trusting and self._is_quasi and self._is_sandwich:
            raise AutobiasError(
                f"{trusting} would trust the model's own variance, which a fractional response "
                'does not have. Use "wald", "score" or a case bootstrap.'
            )
        return single_case(self._whole, key)

    def _linearised(self, target: Target) -> Taylor | None:
        """A smooth target to first order, if the fit can have that without its whole covariance."""
        return None

    def _check_new_design(self, x: Any, weights: Any) -> None:
        """Refuse, or warn of, what a simulation from this fit would misread."""

    def _case_for(self, method: str, what: str, key: Any = None) -> Cases:
        """This fit for `what`, an interval or test; or the ML fit, if that is built on it."""
        # A sandwich estimator's score test uses that sandwich.
        is_own = method == "score" and self._is_sandwich and self._robust is None
        case = self._case(key, trusting="" if is_own else what)
        if method not in adjusted.KINDS:
            return case
        case, name = case.for_adjusting(method), adjusted.NAMES[method]
        if infinite := self._layout.describe(case.found.drift[0] != 0):
            raise AutobiasError(
                f"{name} is built on the maximum likelihood estimate, which is infinite in "
                f'{infinite}. Fit with method="mean", and use "profile" intervals and "lr" '
                'tests, or "score" if that fit has no penalised likelihood.'
            )
        if not case.found.converged[0]:
            raise AutobiasError(
                f"{name} is built on the maximum likelihood fit, which ended as "
                f'"{Status(int(case.found.status[0]))}". Use "score" or a bootstrap.'
            )
        return case

    def _limits_by(self, case: Cases, method: str, target: Target, tails: Probabilities) -> Limits:
        """By inverting a test, with a warning if higher-order limits are in doubt."""
        limits = intervals.with_open_ends(
            lambda p: intervals.limits(case, method, target, p)[0], tails
        )
        if method in adjusted.KINDS:
            warn_of_limits(case, method, target, limits)
        return limits

    def _bootstrap(
        self,
        replicates: int,
        key: Any,
        progress: bool | None,
        kind: str | None = None,
        residual: Any = None,
        clusters: Any = None,
        executor: Any = None,
        checkpoint: Any = None,
        device: Any = None,
    ) -> Bootstrap:
        """By default parametric; but of cases, where the fit distrusts or lacks a distribution."""
        robust, is_quasi = self._robust, self._is_quasi and self._is_sandwich
        kind = kind or (
            "case"
            if robust or is_quasi or not self._whole.kind.can_draw(self._whole)
            else "parametric"
        )
        trusting = f"A {kind} bootstrap" if kind in ("parametric", "residual") else ""
        case = self._case(allow_infinite=False, trusting=trusting)
        if kind == "case":
            check_few_parameters(self._whole, "A case bootstrap")
        own = own_clusters(self._recipe.method)
        if clusters is None and (robust or is_quasi):
            clusters = robust.numbers if robust else own
        elif clusters is None and own is not None:
            warn(
                "This bootstrap takes the rows as independent, although the fit has clusters. To "
                'resample them, use fit.robust(), or bootstrap with kind="case" and clusters=.'
            )
        scheme = make_scheme(case.bound, kind, residual, clusters)
        replicates = check_count("replicates", replicates, 2)
        run = prepare_bootstrap(self._whole, scheme, replicates, raw_key(key), device)
        if executor is None and checkpoint is None:
            refits, observed = run_chunks(
                run.task, replicates, run.chunk, progress, placement=run.placement
            )
        else:
            refits, observed = run_distributed(
                run, self._recipe, kind, residual, progress, executor, checkpoint, device
            )
        located = Located(case.coordinates, case.found, case.keys)
        label = self._label + _resampled_units(case.bound) * (kind == "case" and clusters is None)
        about = self._layout, label, self._own_scale
        return Bootstrap(located, refits, observed, kind, *about)._warning()

    @cached_property
    def _problem(self) -> Record:
        return revival.problem_record(self._whole, self._recipe)

    @cached_property
    def _model_record(self) -> Record:
        return model_record(self.model, self._layout)

    def _record(self) -> Record:
        location, robust = locations.location_record(*self._point), self._robust
        return {
            "parameters": locations.layout_record(self._layout),
            "results": {name: getattr(self, name) for name in (*_STORED, "notes")},
            "description": {name[1:]: getattr(self, name) for name in _WORKED_OUT},
            "location": location,
            "robust": robust and robust._asdict(),
            "model": self._model_record,
            "problem": self._problem,
            "clusters": self._cluster_labels,
        }

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        fit = cls.__new__(cls)
        vars(fit).update(
            record["results"], _problem=record["problem"], _cluster_labels=record.get("clusters")
        )
        vars(fit).update({f"_{name}": value for name, value in record["description"].items()})
        if np.finfo(fit.coef.dtype).eps < np.finfo(float_type()).eps:
            warn(
                "This fit was made in float64, and JAX is now in float32. Its tables are as they "
                "were, but anything computed from it can be far off if its columns are nearly "
                "collinear. Unset JAX_ENABLE_X64."
            )
        else:
            fit.coef, fit.cov = (np.asarray(a, float_type()) for a in (fit.coef, fit.cov))
        fit._layout = locations.restored_layout(record["parameters"], given.init)
        fit._location = coordinates, found = locations.restored_location(record["location"])
        fit.status, fit._free = Status(int(found.status)), len(found.phi)
        fit._robust = record["robust"] and Robust(**record["robust"])
        own = found._replace(cov=fit._robust.model_cov) if fit._robust else found
        model, origin, is_ours = fit._restore_model(record, given)
        method = revival.restored_method(record["problem"]["method"])
        method = given.method or method if isinstance(method, Missing) else method
        problem, layout, tree = (
            fit._problem,
            fit._layout,
            locations.stored_tree(record["parameters"]),
        )

        def bind() -> tuple[FittedModel, Recipe]:
            for part, argument in (model, "model"), (method, "method"), (tree, "init"):
                if argument != "init" or given.init is None:
                    no_code(part, argument)
            parts = model, layout, method, origin, (coordinates, own), is_ours
            return revival.revived(problem, *parts)  # type: ignore[arg-type]

        fit._bind = cache(bind)
        if isinstance(model, Missing):
            fit.model, fit._model_record = None, record["model"]  # type: ignore[assignment]
        else:
            fit.model = noting_weights(model, problem["weights"])
        return fit

    def _check_given(self) -> None:
        """Bind at once the code that was passed again, so that a wrong model fails early."""
        if self._whole.estimator.name != self.method:
            raise AutobiasError(f"This fit's method is {self.method!r}. Pass the same again.")

    def _restore_model(self, record: Record, given: Given) -> tuple[Model | Missing, Origin, bool]:
        """The model, where its rows came from, and whether its likelihood is the package's own."""
        origin = Origin(record["problem"]["index"], by_position=True)
        return restored_model(record["model"], self._layout, given.model), origin, False

    def __reduce__(self) -> tuple[Any, ...]:
        if self._location is not None:
            return super().__reduce__()
        arrays, static = self.tree_flatten()
        # The model is left behind, as only its functions could follow.
        return type(self).tree_unflatten, (static, [*arrays[:-1], None])
