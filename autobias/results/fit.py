"""A fitted model: its inference, and what it holds as a pytree and as a record."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type, is_traced, namespace, with_lane
from autobias.core.errors import AutobiasError, check_count, warn
from autobias.core.random import raw_key, raw_words
from autobias.core.shapes import (
    Array,
    Components,
    Count,
    Flag,
    Limits,
    Matrix,
    Probabilities,
    Scalar,
    Theta,
)
from autobias.core.status import Status
from autobias.estimation import recipe
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.estimators.registry import (
    clusters_of_method,
    for_data,
    is_estimator,
    with_clusters,
)
from autobias.estimation.kind import Feature
from autobias.estimation.messages import cautions
from autobias.estimation.recipe import Recipe, fixed_values, solve
from autobias.estimation.resampling import Frequencies, make_scheme
from autobias.estimation.simulation_error import estimates_error, resampling_error
from autobias.estimation.solution import Solution
from autobias.inference import covariance, higher_order, intervals, resampled, tests, zeros
from autobias.inference.cases import Cases, Located, estimates, single_case
from autobias.inference.contrasts import as_function
from autobias.inference.covariance import in_users_terms
from autobias.inference.functionals import Taylor, read_functional, stem_of
from autobias.inference.leverage import LeverageOne, leverage_one, units_of
from autobias.inference.targets import Target, read_hypothesis, selection
from autobias.io.records import Missing, Record
from autobias.likelihood.clustering import clustered, given_x, is_clustered
from autobias.likelihood.columns import column_names, index_of, is_frame
from autobias.likelihood.design import Coordinates
from autobias.likelihood.frequencies import noting_weights
from autobias.likelihood.grouped import read_group
from autobias.likelihood.labels import Origin
from autobias.likelihood.model import Model, model_record, restored_model
from autobias.likelihood.parameters import make_box
from autobias.likelihood.unknowns import noting_edges
from autobias.likelihood.weights import SAMPLING, Weights, as_weights, check_kind_given
from autobias.numerics.counting import Groups
from autobias.results import storing
from autobias.results.abstract_fit import AbstractFit, Inference, Purpose
from autobias.results.bootstrap import Bootstrap
from autobias.results.estimates import read_only
from autobias.results.hypothesis import HypothesisTest, Tester, warn_of_limits
from autobias.results.quantity import SIMULATED_COEFFICIENTS, Quantity
from autobias.results.robust import Robust, check_few_parameters, make_robust, on_weights
from autobias.results.storing import Given, Restored, no_code
from autobias.results.summary import frame, number
from autobias.simulation.bootstrap import prepare_bootstrap
from autobias.simulation.distributing import run_bootstrap
from autobias.simulation.procedures import CovarianceAdjustment

_ARRAYS = ("coef", "cov", "loglik", "status", "iterations", "n", "model")
_STORED = ("coef", "cov", "loglik", "iterations", "n", "method", "mc_error")
# Kept by a record, and so never worked out again by a fit that comes from one.
_WORKED_OUT = ("_label", "_facts", "_model_errors", "_is_sandwich", "_is_quasi", "_caveats")


def _resampled_units(bound: BoundModel) -> str:
    """What a case bootstrap takes whole, if that is not a row."""
    units = bound.kind.unit_name(bound)
    return f", resampling whole {units}" if units else ""


def _is_same(given: Any, own: Any) -> bool:
    if is_frame(given) and isinstance(own, dict):
        given = {name: given[name] for name in column_names(given)}
    new, old = map(jax.tree.leaves, (given, own))
    return len(new) == len(old) and all(map(np.array_equal, new, old))


class Call(NamedTuple):
    """The arguments of `autobias.fit`."""

    model: Any
    y: Any
    x: Any
    init: Any
    method: Any
    weights: Any
    fixed: Any
    key: Any


@jax.tree_util.register_pytree_node_class
class Fit(Restored, AbstractFit):
    """The result of `autobias.fit`. It is a pytree, so `jit` and `vmap` can return it.

    Intervals are "wald", the default; "profile" or "lr" (likelihood, penalised where the estimator
    is); "score" (inverts the adjusted score); "rstar" or "lawley" (of higher order, from the ML
    fit); or by the bootstrap "percentile", "basic", "studentised" or "bca". That is parametric,
    unless the fit is `robust` or has clusters, and draws more `replicates` if the level needs them.

    Tests are "wald", the default; "score" (the adjusted score); "lr" or "profile" (the likelihood
    ratio, with the full model's penalty on both sides); "bartlett" (that ratio, divided by its
    bootstrap mean for each degree of freedom); "lawley" (the ML fit's ratio, divided by its mean to
    order 1/n); or for one restriction "rstar".

    Attributes:
        coef: The flat estimates; ±inf where the ML estimate is infinite.
        cov: Their covariance.
        names: Their names.
        model: The model, carrying its support if that was inferred.
        method: The estimator's name.
        loglik: The log-likelihood at the estimate, without any penalty.
        status: How the fit ended.
        iterations: The solver's evaluations, after its warm start.
        n: The number of observations, counting frequencies.
        notes: Whatever was warned about.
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
    _leverage_one: LeverageOne | None = None
    # The estimator's covariance, which its refits have too, where a better one took its place.
    _own_cov: Matrix | None = None
    _is_on_edge = False
    # Whether the response is fractional, so that the likelihood is only a quasi-likelihood.
    _is_quasi = False
    _is_sampled = False
    # The notes that make its standard errors doubtful.
    _caveats: tuple[str, ...] = ()
    # Those of a model with random effects, if they were given apart from `x`.
    _cluster_labels: list[Any] | None = None

    # What is cached, but must be worked out again for a robust covariance.
    _RESTS_ON_THE_COVARIANCE: ClassVar[tuple[str, ...]] = ()

    def __init__(self, fitted: FittedModel, recipe: Recipe) -> None:
        found = fitted.solution
        data = fitted.data
        coordinates = fitted.coordinates
        # Where a search merely stopped, the curvature says nothing of the estimate's spread.
        irregular = (found.drift != 0) | found.pinned | ~found.is_result
        cov = namespace(irregular).where(
            irregular | irregular[:, None], np.nan, coordinates.covariance(found.cov)
        )
        self.coef, self.cov = (a.astype(float_type()) for a in (estimates(coordinates, found), cov))
        self.loglik = found.loglik
        self.status = found.status
        self.iterations = found.iterations
        counts = data.weights > 0 if data.is_sampled else data.weights
        self.n = data.n if counts is None else counts.sum()
        self.model = fitted.model
        self.method = fitted.estimator.name
        self._layout = fitted.layout
        self._free = fitted.likelihood.size
        self._is_sampled = data.is_sampled
        if not fitted.traced:
            read_only(self.coef, self.cov)
            self.loglik = float(found.loglik)
            self.iterations = int(found.iterations)
            self.status = Status(int(found.status))
            self._location = coordinates, found
            self.model = self._handed_on(fitted.model, data.weights)
            self._is_on_edge = bool(found.on_edge)
            self._bind = lambda: (fitted, recipe)
            self._label = fitted.estimator.label
            self._is_sandwich = fitted.estimator.sandwich
            self._is_quasi = bool(fitted.model.support and fitted.model.support.fractions)
            self.notes = tuple(cautions(fitted))
            if self._is_sandwich and (found.converged or found.on_edge):
                self._leave_out(leverage_one(fitted, units_of(fitted), None))

    def _leave_out(self, lone: LeverageOne | None) -> None:
        """Give no standard error to what its sandwich cannot estimate, and note why."""
        old = self._leverage_one and self._leverage_one.note(self._layout)
        self.notes = tuple(note for note in self.notes if note != old)
        self._leverage_one = lone
        if lone is not None:
            self.notes += (lone.note(self._layout),)
            self.cov = lone.blanked(self.cov)
            read_only(self.cov)

    def _has_leverage_one(self, target: Target) -> Flag:
        """Which of its components the sandwich gives no standard error."""
        if self._leverage_one is None:
            return np.zeros(len(target.shift), bool)
        return self._leverage_one.components(target, np.nan_to_num(self.coef, posinf=0, neginf=0))

    def _handed_on(self, model: Model, weights: Any) -> Model:
        """The model, with what it must know to be used with this fit's parameters and rows."""
        coordinates, found = self._point
        model = noting_edges(model, found.edge, coordinates.to_theta(found.phi))
        return noting_weights(model, weights)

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
        """Monte Carlo standard errors of `coef` from simulated expectations or samples, if any."""
        fitted = self._whole
        of_samples = resampling_error(fitted)
        if not fitted.is_random or not fitted.estimator.needs_expectation:
            return of_samples
        return np.hypot(estimates_error(fitted), of_samples)

    @cached_property
    def _facts(self) -> list[str]:
        """The lines under the summary's title, but for that on the standard errors."""
        return self._describe()

    def _describe(self) -> list[str]:
        fitted = self._whole
        lines = [*fitted.kind.summary_lines(fitted), *describe_weights(fitted), *describe_fit(self)]
        if fitted.estimator.resamples and self.mc_error.any():
            lines.append(
                f"Monte Carlo error of the correction: up to {largest_noise(self, fitted)}."
            )
        return lines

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
    def converged(self) -> Flag:
        """Whether the solver reached a finite estimate, which may be on the boundary."""
        return self._is_on_edge or super().converged

    @cached_property
    def _starts_at_zero(self) -> Flag:
        box = None if self.model is None else make_box(self.model.constraints, self._layout)
        return False if box is None else (box.lower == 0) | (box.upper == 0)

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
        self._require_usable(*tolerated)
        return Located(coordinates, *with_lane((found, raw_words(0 if key is None else key))))

    def _require_information(self, what: str) -> None:
        """Refuse `what` for a regular end of the search at which there is no covariance at all."""
        found = self._point[1]
        if found.converged and np.isnan(found.cov).all() and self.notes:
            raise AutobiasError(f"{what} does not hold for this fit. {' '.join(self.notes)}")

    def _finite(self) -> FittedModel:
        """The model on its data, for what needs a finite estimate."""
        self._located()
        return self._whole

    @property
    def _clusters(self) -> Any:
        """The labels of rows that its errors, or its estimator's refits, take as dependent."""
        if self._robust is not None and self._robust.numbers is not None:
            return self._robust.numbers
        return self._clusters_of_method

    @property
    def _clusters_of_method(self) -> Any:
        return clusters_of_method(for_data(self._recipe.method, self._whole))

    def _with_its_clusters(self) -> Self:
        """With a robust covariance, if its estimator resamples clusters but has no sandwich."""
        if vars(self).get("_location") is None or self._is_sandwich or not self.converged:
            return self
        return self if self._clusters_of_method is None else self.robust()

    @property
    def _distrust(self) -> str | None:
        """What of its model this fit does not take on trust, if anything, and what to use."""
        if self._is_quasi and (self._is_sandwich or self._robust):
            return (
                "the model's own variance, which a fractional response does not have. Use "
                '"wald", a case bootstrap, or "score" after method="unadjusted".'
            )
        if self._robust is not None:
            return (
                f"the model's own variance, and ignore this fit's {self._robust.kind} covariance. "
                "Use Wald's method or a case bootstrap, or go back to the fit before robust()."
            )
        if self._whole.data.is_sampled:
            return (
                "a likelihood, which a sample with sampling weights does not have. Use "
                '"wald", "score" or a case bootstrap.'
            )
        if self._clusters is not None:
            return (
                "that the rows are independent, although this fit has clusters. Use fit.robust(), "
                "or a case bootstrap."
            )
        return None

    @property
    def _trusts_its_draws(self) -> bool:
        """Whether a parametric bootstrap would suit it, if some way to draw can be found."""
        has_model = self._whole.likelihood.has_loglik and self._distrust is None
        return has_model and self._whole.has(Feature.PARAMETRIC_BOOTSTRAP)

    def _case(self, key: Any = None, allow_infinite: bool = True, trusting: str = "") -> Cases:
        """This fit, for inference by its model. `trusting` names any that takes its variance."""
        self._located(None, *[Status.INFINITE] * allow_infinite)
        if trusting and self._distrust is not None:
            raise AutobiasError(f"{trusting} would trust {self._distrust}")
        return single_case(self._whole, key)

    def _linearised(self, target: Target, with_bias: bool) -> Taylor | None:
        """A smooth target's expansion, if the fit can have that without its whole covariance."""
        return None

    @property
    def _cov_adjustment(self) -> CovarianceAdjustment | None:
        """What gives a study's replicates any covariance that it has beside the estimator's."""
        return None

    def _check_new_design(self, x: Any, weights: Weights) -> None:
        """Refuse, or warn of, what a simulation from this fit would misread."""
        if not isinstance((data := self._whole.data).x, dict):
            data.origin.check_columns(x)

    def _case_for(self, method: str, what: str, key: Any = None) -> Cases:
        """This fit for `what`, an interval or test; or the ML fit, if that is built on it."""
        self._require_information(what)
        # A sandwich estimator's score test uses that sandwich.
        is_own = method == "score" and self._is_sandwich and self._robust is None
        case = self._case(key, trusting="" if is_own else what)
        if method not in higher_order.KINDS:
            return case
        case = case.for_adjusting(method)
        name = higher_order.NAMES[method]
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
        if method in higher_order.KINDS:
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
        self._located()
        if kind is None:
            is_drawn = self._distrust is None and self._whole.kind.can_draw(self._whole)
            kind = "parametric" if is_drawn and clusters is None else "case"
        trusting = f"A {kind} bootstrap" if kind in ("parametric", "residual") else ""
        case = self._case(allow_infinite=False, trusting=trusting)
        if kind == "case":
            check_few_parameters(self._whole, "A case bootstrap")
        clusters = self._clusters if clusters is None else clusters
        scheme = make_scheme(case.bound, kind, residual, clusters)
        replicates = check_count("replicates", replicates, 2)
        fitted, recipe, lone = self._whole, self._recipe, None
        if isinstance(scheme, Frequencies):
            lone = leverage_one(fitted, scheme.clusters, self._robust and self._point[1].cov)
            if lone and scheme.clusters and (absorbed := self._for_samples_of(scheme.clusters)):
                lone = lone.including(fitted.free & ~absorbed[0].free)
                fitted, recipe = absorbed
        run = prepare_bootstrap(fitted, scheme, replicates, raw_key(key), device)
        refits, observed = run_bootstrap(
            run, recipe, kind, residual, progress, executor, checkpoint, device
        )
        # What was absorbed still shows its estimate.
        origin = np.where(fitted.free, fitted.coordinates.origin, self.coef)
        coordinates = fitted.coordinates._replace(origin=origin)
        located = Located(coordinates, with_lane(fitted.solution), case.keys)
        label = self._label + _resampled_units(case.bound) * (kind == "case" and clusters is None)
        about = self._layout, label, self._own_scale
        return Bootstrap(located, refits, observed, kind, *about, leverage_one=lone)._warning()

    def _for_samples_of(self, clusters: Groups) -> tuple[FittedModel, Recipe] | None:
        """The same fit without the parameters that belong to single clusters, if it has one."""
        return None

    def _samples_for(self, level: float, alternative: str, replicates: int, key: Any) -> Bootstrap:
        """The default bootstrap, with more `replicates` if an interval at this level needs them."""
        fewest = resampled.fewest_samples(intervals.tail_probabilities(level, alternative))
        return self._bootstrap(max(check_count("replicates", replicates, 2), fewest), key, None)

    @cached_property
    def _problem(self) -> Record:
        return recipe.problem_record(self._whole, self._recipe)

    @cached_property
    def _model_record(self) -> Record:
        return model_record(self.model, self._layout)

    def _record(self) -> Record:
        location = storing.location_record(*self._point)
        robust = self._robust
        return {
            "parameters": storing.layout_record(self._layout),
            "results": {name: getattr(self, name) for name in (*_STORED, "notes")},
            "description": {name[1:]: getattr(self, name) for name in _WORKED_OUT},
            "location": location,
            "robust": robust and robust._asdict(),
            "own_cov": self._own_cov,
            "unseen": self._leverage_one and self._leverage_one._asdict(),
            "starts_at_zero": self._starts_at_zero,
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
        read_only(fit.coef, fit.cov)
        fit._layout = storing.restored_layout(record["parameters"], given.init)
        fit._location = coordinates, found = storing.restored_location(record["location"])
        fit.status = Status(int(found.status))
        fit._is_on_edge = bool(found.on_edge)
        fit._free = len(found.phi)
        fit._is_sampled = record["problem"].get("is_sampled", False)
        fit._robust = record["robust"] and Robust(**record["robust"])
        if "starts_at_zero" in record:
            fit._starts_at_zero = record["starts_at_zero"]
        fit._own_cov = record.get("own_cov")
        fit._leverage_one = record.get("unseen") and LeverageOne(**record["unseen"])
        own = fit._robust.model_cov if fit._robust else fit._own_cov
        unrobust = found if own is None else found._replace(cov=own)
        model, origin, is_ours = fit._restore_model(record, given)
        method = recipe.restored_method(record["problem"]["method"])
        method = given.method or method if isinstance(method, Missing) else method
        problem = fit._problem
        layout = fit._layout
        tree = storing.stored_tree(record["parameters"])

        def bind() -> tuple[FittedModel, Recipe]:
            for part, argument in (model, "model"), (method, "method"), (tree, "init"):
                if argument != "init" or given.init is None:
                    no_code(part, argument)
            parts = model, layout, method, origin, (coordinates, unrobust), is_ours
            return recipe.rebound(problem, *parts)  # type: ignore[arg-type]

        fit._bind = cache(bind)
        if isinstance(model, Missing):
            fit.model, fit._model_record = None, record["model"]  # type: ignore[assignment]
        else:
            fit.model = fit._handed_on(model, problem["weights"])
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

    @property
    def infinite(self) -> list[str]:
        """The parameters whose estimate is infinite, or is left undetermined by those that are."""
        return [self.names[i] for i in np.flatnonzero(~np.isfinite(self.coef))]

    @property
    def _absorbed(self) -> int:
        """The number of effects that are estimated beside `coef`."""
        return 0

    @property
    def _dimension(self) -> int:
        return self._free + self._absorbed

    @property
    def aic(self) -> Scalar:
        """Akaike's criterion, from the unpenalised log-likelihood at this estimate."""
        return self._criterion(2)

    @property
    def bic(self) -> Scalar:
        """Schwarz's criterion, from the unpenalised log-likelihood at this estimate."""
        return self._criterion((np if self._location else jnp).log(self.n))

    def _criterion(self, cost: Scalar) -> Scalar:
        """−2ℓ with this `cost` for each parameter."""
        if self._is_sampled or self._is_quasi:
            cause = "sampling weights" if self._is_sampled else "a fractional response"
            raise AutobiasError(
                f"A fit with {cause} has no likelihood, and so no AIC or BIC. Compare models by "
                "fit.test or fit.anova."
            )
        return cost * self._dimension - 2 * self.loglik

    @property
    def df_resid(self) -> Scalar:
        """The observations less the free parameters. A GLM's dispersion is not counted."""
        return self.n - self._dimension

    def _read_method(self, purpose: Purpose, method: Any) -> str:
        known = intervals.METHODS if purpose == "interval" else tests.METHODS
        return intervals.check_choice(purpose, method, known)

    def _limits(self, level: float, how: Inference, positions: list[int]) -> Limits:
        method, alternative, replicates, key = how
        if self._location and method not in ("percentile", "basic"):
            self._require_information(f"A {method} interval")
        if method in resampled.METHODS:
            samples = self._samples_for(level, alternative, replicates, key)
            return samples.confint(level, method, alternative=alternative)[positions]
        if method == "wald":
            return super()._limits(level, how, positions)
        case = self._case_for(method, f"A {method} interval")
        tails = intervals.tail_probabilities(level, alternative)
        limits = self._limits_by(case, method, selection(self._layout, positions), tails)
        return self._warn_if_lost(limits, method, positions)

    def _limits_and_scores(self, level: float, how: Inference) -> tuple[Limits, Components | None]:
        method, alternative, replicates, key = how
        if method in resampled.METHODS:
            samples = self._samples_for(level, alternative, replicates, key)
            return samples.confint(level, method, alternative=alternative), samples._scores(method)
        if method == "wald":
            # A table stands where the information does not, with NaN for its limits.
            return self._wald_limits(level, alternative=alternative), None
        return super()._limits_and_scores(level, how)

    def _scores(self, how: Inference) -> Components:
        return zeros.signed_roots(self._case_for(how.method, ""), how.method, how.alternative)

    def _tested(self, hypothesis: Any, level: float, how: Inference) -> HypothesisTest:
        tester = Tester(self, how.method, how.replicates, how.key)
        found = tester.test(read_hypothesis(hypothesis, self._layout), how.alternative)
        return tester.explained(found, hypothesis, level, how.alternative)

    def anova(self, method: str = "wald", *, replicates: int = 999, key: Any = 0) -> Any:
        """Test each term of the formula against the whole model, as R's `drop1` does.

        A term that an interaction contains is left out. The arguments are those of `test`.

        Returns:
            A pandas DataFrame of `statistic`, `df` and `pvalue`, indexed by term.
        """
        if isinstance(method, AbstractFit):
            raise AutobiasError(
                "anova tests each term of one fit. To test it against a smaller model, name what "
                'that leaves out: fit.test(["a", "b"], "lr").'
            )
        return Tester(self, self._read_method("test", method), replicates, key).anova()

    def quantity(
        self,
        tau: Callable[[Any], Any] | str | Sequence[str],
        method: str = "plugin",
        *,
        names: Sequence[str] | str | None = None,
        scale: Any = None,
        null: Any = None,
        replicates: int = SIMULATED_COEFFICIENTS,
        key: Any = 0,
    ) -> Quantity:
        """A function of the parameters, as from `autobias.quantity`."""
        self._located(None, Status.INFINITE)
        tau, written = as_function(tau, self._layout)
        functional = read_functional(
            tau, self._layout, stem_of(tau), written if names is None else names
        )
        return Quantity(self, tau, functional, method, scale, replicates, key, null=null)

    def covariance(self, kind: str = "expected", *, clusters: Any = None) -> np.ndarray:
        """The covariance from the "expected" or "observed" information, or the "sandwich".

        The sandwich has no small-sample factor. `clusters` gives it a label for each row, by
        default the fit's own. A pandas Series is aligned on the data's index. After `regress`, it
        may also be a column's name, and may include the rows that were dropped.
        """
        kind = intervals.check_choice("covariance", kind, covariance.KINDS)
        fitted = self._finite()
        self._require_information("A covariance")
        if fitted.data.is_sampled and kind != "sandwich":
            raise AutobiasError(
                f'Under sampling weights the {kind} information is no variance. Use "sandwich".'
            )
        if kind == "sandwich" and clusters is None:
            clusters = self._clusters
        return covariance.covariance(fitted, kind, clusters)

    def cov_frame(self, kind: str | None = None, *, clusters: Any = None) -> Any:
        """`cov`, or the `covariance` of this kind, as a pandas DataFrame labelled by `names`."""
        if kind is None and clusters is None:
            return super().cov_frame()
        return self._square(self.covariance(kind or "sandwich", clusters=clusters))

    def robust(self, kind: str = "HC1", clusters: Any = None) -> Self:
        """The same estimates, with a sandwich covariance for all their Wald inference.

        Args:
            kind: "HC0", the plain sandwich; "HC1", which scales it by n / `df_resid`, or with G
                clusters by G(n − 1) / {(G − 1) `df_resid`}; or "HC3", which inflates each
                observation's or cluster's score by its leverage.
            clusters: Labels as in `covariance`. By default the fit's own, if it has any.
        """
        fitted = self._finite()
        self._require_information("A sandwich")
        if clusters is None and self._robust is not None:
            clusters = self._robust.clusters
        clusters = self._clusters_of_method if clusters is None else clusters
        fit = copy.copy(self)
        for name in self._RESTS_ON_THE_COVARIANCE:
            vars(fit).pop(name, None)
        fit._robust, cov, lone = make_robust(fitted, kind, clusters, self.df_resid)
        fit._leave_out(lone)
        fit._take_covariance(cov)
        fit._caveats = on_weights(fitted.data.weights) if fit._robust.units is None else ()
        fit.notes = (*(note for note in fit.notes if note not in self._caveats), *fit._caveats)
        if lone is not None:
            warn(lone.note(self._layout))
        return fit

    def _take_covariance(self, cov: Matrix) -> None:
        """For all Wald inference, in place of the estimator's. It is in working coordinates."""
        fitted = self._whole
        self._location = fitted.coordinates, fitted.solution._replace(cov=cov)
        cov = in_users_terms(fitted, cov).astype(self.cov.dtype)
        self.cov = cov if self._leverage_one is None else self._leverage_one.blanked(cov)
        read_only(self.cov)

    def _robust_after(self, method: Any, changes: dict[str, Any]) -> Robust | None:
        """The sandwich of an update, which keeps any clusters that only the old `method` has."""
        if self._robust is not None or "method" not in changes:
            return self._robust
        clusters = clusters_of_method(method) if is_estimator(method) else None
        if clusters is None or clusters_of_method(changes["method"]) is not None:
            return None
        return Robust("HC1", clusters, None, None, self.cov)

    def _method_after(self, method: Any, changes: dict[str, Any], clusters: Any) -> Any:
        """The `method` of an update, whose correction allows for the `clusters` of its errors."""
        is_new = "method" in changes
        if not (clusters_of_method(method) is None if is_new else "clusters" in changes):
            return method
        is_sampled = self._is_sampled
        if "weights" in changes:
            is_sampled = as_weights(changes["weights"]).kind == SAMPLING
        return with_clusters(method, clusters, is_sampled)

    def _check_new_rows(self, call: Call, changes: dict[str, Any], clusters: Any) -> None:
        """Refuse to hand on, by position, what belongs to rows that an update replaces whole."""
        own = {"y": call.y, "x": given_x(call.x)}
        if any(name not in changes or _is_same(changes[name], own[name]) for name in own):
            return
        if clusters is None and "method" not in changes and is_estimator(call.method):
            clusters = clusters_of_method(call.method)
        is_aligned = all(index_of(each) is not None for each in (clusters, changes["y"]))
        weights = as_weights(call.weights).values
        is_positional = {
            "clusters": is_clustered(call.x) or not (clusters is None or is_aligned),
            "weights": not is_traced(weights) and len(np.unique(weights)) > 1,
        }
        for name in is_positional:
            if is_positional[name] and name not in changes:
                raise AutobiasError(
                    f"With both y and x replaced, the fit's {name} may belong to other rows. Give "
                    "them again in the new rows' order, as you gave them at first."
                )

    def _check_unchanged(self) -> None:
        """Before the user's own functions are traced again."""
        self._recipe.check_unchanged(self._whole)

    def _arguments(self) -> Call:
        """Those with which `autobias.fit` would make it again."""
        fitted = self._whole
        data = fitted.data
        recipe = self._recipe
        fixed = {self.names[j]: value for j, value in fixed_values(fitted).items()}
        settings = recipe.init, recipe.method, data.stated_weights, fixed, recipe.key
        return Call(recipe.model, data.y, data.x, *settings)

    def _refitted(self, call: Call, solver: Any, has_new_data: bool) -> Self:
        origin = None if has_new_data else replace(self._whole.data.origin, column=None)
        return type(self)(*solve(*call, origin=origin, solver=solver))._announced()

    def _announced(self) -> Self:
        """A new fit as its user gets it, with its warnings given."""
        for note in self.notes:
            warn(note)
        return self._with_its_clusters()

    def update(self, **changes: Any) -> Self:
        """Fit again, with other values for some arguments of `autobias.fit`, given by name.

        A robust fit stays robust, and takes other `clusters=` too.
        """
        call = self._arguments()
        solver = changes.pop("solver", None)
        robust = self._robust_after(call.method, changes)
        clusters = robust and changes.get("clusters", robust.clusters)
        self._check_new_rows(call, changes, clusters)
        check_kind_given(call.weights, changes.get("weights"))
        if "model" not in changes:
            self._check_unchanged()
        method = changes.get("method", call.method)
        no_code(method, "method")
        changes["method"] = self._method_after(method, changes, clusters)
        if robust:
            changes.pop("clusters", None)
        labels = self._cluster_labels
        if is_clustered(call.x) and {"x", "clusters"} & set(changes):
            clustering = changes.pop(
                "clusters", np.fromiter(self._labels, object)[read_group(call.x).index]
            )
            given = {"model": call.model, "x": given_x(call.x), "y": call.y} | changes
            changes["x"], labels = clustered(given["model"], given["x"], clustering, given["y"])
        if unknown := set(changes) - set(Call._fields):
            raise AutobiasError(
                f"This fit has no argument {unknown.pop()!r} to update. It has "
                f"{', '.join(Call._fields)}, solver."
            )
        fit = self._refitted(call._replace(**changes), solver, bool({"y", "x"} & set(changes)))
        fit._cluster_labels = labels
        return fit.robust(robust.kind, clusters) if robust else fit

    @property
    def _labels(self) -> Any:
        """Those of the clusters."""
        return self._cluster_labels or range(read_group(self._whole.data.x).count)

    @cached_property
    def _predicted(self) -> tuple[Array, Array, Array]:
        self._located(None, Status.INFINITE)
        return self._whole.kind.predicted_effects(self._whole)

    def _on_own_scale(self) -> tuple[np.ndarray, list[str]]:
        """The map from the draws u to the effects that are reported, and their names."""
        q = self.model.random
        return np.eye(q), [f"u[{j}]" for j in range(q)]

    def cluster_effects(self) -> Any:
        """Each cluster's predicted random effects, as a DataFrame of `effect`, `estimate` and `se`.

        They are the mode and standard deviation given the cluster's responses, with the parameters
        taken as known. For `fit` they are those of u; for `regress`, of the formula's effects.
        """
        u, cov, _ = self._predicted
        root, names = self._on_own_scale()
        se = np.einsum("aj,cjk,ak->ca", root, cov, root) ** 0.5
        table = {"effect": names * len(u), "estimate": (u @ root.T).ravel(), "se": se.ravel()}
        return frame(table, index=frame(None, index=self._labels).index.repeat(len(names)))

    @property
    def _title(self) -> str:
        return self._label[0].upper() + self._label[1:]

    def _summary_lines(self) -> list[str]:
        return [*self._facts, f"Standard errors: {self._errors}."]

    @property
    def _is_fixed(self) -> Flag:
        return ~self._estimated

    def __repr__(self) -> str:
        if self._location:
            return super().__repr__()
        return f"Fit(method={self.method!r}, coef={self.coef}, status={self.status})"


def describe_weights(fitted: FittedModel) -> list[str]:
    """With Kish's effective sample size."""
    if not fitted.data.is_sampled:
        return []
    weights = fitted.data.weights
    return [f"Sampling weights, worth {weights.sum() ** 2 / (weights @ weights):,.0f} equal ones."]


def describe_fit(fit: Any) -> list[str]:
    """How the fit ended, and how well it fits."""
    size = f"Observations: {fit.n:,.10g}. Parameters: {fit._free}."
    ending = f"Converged in {fit.iterations} iterations" if fit.converged else fit._failure
    ending += ", on the boundary" * fit._is_on_edge
    facts = [f"{size} {ending}."]
    if (fit._is_sandwich or fit._is_quasi or fit._is_sampled) and not np.isnan(fit.loglik):
        facts.append(f"Objective: {fit.loglik:.4f}.")
    elif not np.isnan(fit.loglik):
        facts.append(f"Log-likelihood: {fit.loglik:.4f}. AIC: {fit.aic:.2f}. BIC: {fit.bic:.2f}.")
    return facts


def largest_noise(fit: Any, fitted: FittedModel) -> str:
    """The largest Monte Carlo error, in standard errors."""
    variances = fitted.coordinates.variances(fitted.solution.cov)
    largest = np.nanmax(fit.mc_error / np.sqrt(np.where(fit.mc_error, variances, 1)))
    return f"{number(largest, 2)} se"


def source_of_errors(fit: Any, fitted: FittedModel) -> str:
    """Where the estimator's own standard errors come from."""
    expectation = fitted.expectation
    if fitted.lacks_information:
        return "none, as the information does not exist"
    if fitted.estimator.sandwich:
        return "sandwich"
    if stated := fitted.estimator._errors:
        return stated
    if fitted.kind.takes_observed:
        return "observed information"
    if expectation is None:
        return fitted.kind.without_rule
    if not expectation.rule.is_random:
        detail = f"{fit.model.support or 'support not settled'}, check {fitted.solution.error:.0e}"
    elif fitted.estimator.needs_expectation and fit.mc_error.any():
        detail = f"Monte Carlo error at most {largest_noise(fit, fitted)}"
    else:
        detail = "reweighted"
    return f"expected information ({expectation.rule.describe()}; {detail})"
