"""A fitted model."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from autobias.batch.chunks import run_chunks
from autobias.core.arrays import float_type, namespace
from autobias.core.errors import AutobiasError, check_count
from autobias.core.random import raw_key
from autobias.core.shapes import Components, Count, Limits, Scalar, Theta
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.messages import cautions
from autobias.estimation.recipe import Recipe
from autobias.estimation.resampling import make_scheme
from autobias.estimation.simulation_error import batch_means
from autobias.estimation.sizes import check_resamples
from autobias.inference import covariance, intervals, resampled, tests, zeros
from autobias.inference.cases import Cases, estimates, single_case
from autobias.inference.targets import named_positions, read_hypothesis, selection
from autobias.likelihood.frequencies import noting_weights
from autobias.likelihood.model import Model
from autobias.results.bootstrap import Bootstrap
from autobias.results.estimates import Estimates
from autobias.results.facts import describe_fit
from autobias.results.hypothesis import HypothesisTest, run_test
from autobias.results.summary import Summary
from autobias.simulation.bootstrap import prepare_bootstrap
from autobias.simulation.distributing import run_distributed
from autobias.tensors.adjustments import parameter_bias

_ARRAYS = ("coef", "cov", "loglik", "status", "iterations", "n", "model")
_SAMPLES = 999


@jax.tree_util.register_pytree_node_class
class Fit(Estimates):
    """The result of `autobias.fit`. It is a pytree, so `jit` and `vmap` can return it.

    Attributes:
        coef: The flat estimates; ±inf where the ML estimate is infinite.
        cov: Their covariance.
        names: Their names.
        model: The model, carrying its support if that was inferred.
        method: The estimator's name.
        loglik: The log-likelihood at the estimate, without any penalty.
        status: How the fit ended.
        iterations: The solver's evaluations, after its opening move.
        n: The number of observations, counting frequencies.
        notes: Whatever was warned about.
    """

    loglik: Scalar
    iterations: Count
    n: Scalar
    model: Model
    method: str
    notes: tuple[str, ...] = ()
    _free: int
    _fitted: BoundModel | None = None

    def __init__(self, fitted: BoundModel, recipe: Recipe) -> None:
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
            self._fitted, self.notes = fitted, tuple(cautions(fitted))
            self._recipe = recipe

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in _ARRAYS], (self.method, self._layout, self._free)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Any) -> "Fit":
        fit = cls.__new__(cls)
        vars(fit).update(
            zip((*_ARRAYS, "method", "_layout", "_free"), (*arrays, *static), strict=True)
        )
        return fit

    @property
    def infinite(self) -> list[str]:
        """The parameters whose estimate is infinite, or is left undetermined by those that are."""
        return [self.names[i] for i in np.flatnonzero(~np.isfinite(self.coef))]

    @property
    def aic(self) -> Scalar:
        """Akaike's criterion, from the unpenalised log-likelihood at this estimate."""
        return 2 * self._free - 2 * self.loglik

    @property
    def bic(self) -> Scalar:
        """Schwarz's criterion, from the unpenalised log-likelihood at this estimate."""
        return self._free * (np if self._fitted else jnp).log(self.n) - 2 * self.loglik

    @cached_property
    def mc_error(self) -> Theta:
        """Monte Carlo standard errors of `coef` due to simulated expectations; otherwise zeros."""
        fitted = self._whole
        if not fitted.is_random or not fitted.estimator.needs_expectation:
            return np.zeros_like(self.coef)
        return fitted.run(batch_means, parameter_bias, fitted.solution.phi)[1]

    @property
    def _whole(self) -> BoundModel:
        if self._fitted is None:
            raise AutobiasError(
                "A fit made inside jit, vmap or grad keeps only its estimates, covariance and "
                "status. Fit again outside the transformation for anything else."
            )
        return self._fitted

    def _case(self, key: Any = None, allow_infinite: bool = True) -> Cases:
        """This fit, for inference that needs it to have converged."""
        fitted = self._whole
        self._require_usable(*[Status.INFINITE] * allow_infinite)
        return single_case(fitted, key)

    def _bootstrap(
        self,
        replicates: int,
        key: Any,
        progress: bool | None,
        kind: str = "parametric",
        residual: Any = None,
        clusters: Any = None,
        executor: Any = None,
        checkpoint: Any = None,
    ) -> Bootstrap:
        case = self._case(allow_infinite=False)
        scheme = make_scheme(case.bound, kind, residual, clusters)
        replicates = check_count("replicates", replicates, 2)
        run = prepare_bootstrap(case.bound, scheme, replicates, raw_key(key))
        if executor is None and checkpoint is None:
            refits, observed = run_chunks(run.task, replicates, run.chunk, progress)
        else:
            refits, observed = run_distributed(
                run, self._recipe, kind, residual, progress, executor, checkpoint
            )
        return Bootstrap(case, refits, observed, kind)

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        alternative: str = "two-sided",
        parameters: Any = None,
        replicates: int = _SAMPLES,
        key: Any = 0,
    ) -> Limits:
        """Confidence intervals, as an array with a row of (lower, upper) for each parameter.

        Args:
            level: The coverage aimed at.
            method: "wald"; "profile" (likelihood, penalised where the estimator is); "score"
                (inverts the adjusted score); or by the parametric bootstrap "percentile",
                "basic", "studentised" or "bca".
            alternative: "two-sided", "less" for an upper limit only, or "greater" for a lower.
            parameters: Names, to compute only some rows.
            replicates: Bootstrap samples.
            key: The bootstrap's random key.
        """
        method = intervals.check_choice("interval", method, intervals.METHODS)
        probabilities = intervals.tail_probabilities(level, alternative)
        positions = np.array(named_positions(self._layout, parameters))
        if method in resampled.METHODS:
            return self._bootstrap(replicates, key, None).confint(
                level, method, alternative=alternative
            )[positions]
        if method == "wald":
            return self._wald_limits(level, positions, alternative)
        case, target = self._case(), selection(self._layout, positions)
        limits = intervals.with_open_ends(
            lambda p: intervals.limits(case, method, target, p)[0], probabilities
        )
        return self._warn_if_lost(limits, method, positions)

    def test(
        self,
        hypothesis: Any,
        method: str = "wald",
        *,
        alternative: str = "two-sided",
        replicates: int = 999,
        key: Any = 0,
    ) -> HypothesisTest:
        """Test a linear or nonlinear hypothesis.

        Args:
            hypothesis: A name or list of names (all zero), a dict `{name: value}`, a matrix C
                (C @ coef = 0), or a function of `theta` that is zero under the hypothesis.
            method: "wald", "score" (the adjusted score), "lr" (the likelihood ratio, with the
                full model's penalty on both sides), or "bartlett" (that ratio, divided by its
                bootstrap mean for each degree of freedom).
            alternative: For a single restriction, "less" or "greater" than the null value.
            replicates: Bootstrap samples, for "bartlett".
            key: Their random key.
        """
        method = intervals.check_choice("test", method, tests.METHODS)
        alternative = intervals.check_choice("alternative", alternative, intervals.ALTERNATIVES)
        case, target = self._case(key), read_hypothesis(hypothesis, self._layout)
        replicates = check_count("replicates", replicates, 2)
        if method == "bartlett":
            check_resamples(
                "replicates", replicates, case.bound, make_scheme(case.bound, "parametric")
            )
        return run_test(case, target, method, alternative, replicates)

    def covariance(self, kind: str = "expected", *, clusters: Any = None) -> np.ndarray:
        """The covariance from the "expected" or "observed" information, or the "sandwich".

        The sandwich has no small-sample factor. `clusters` gives it a label for each row. A pandas
        Series is aligned on the data's index. After `regress`, it may also be a column's name, and
        may include the rows that were dropped.
        """
        kind = intervals.check_choice("covariance", kind, covariance.KINDS)
        case = self._case(allow_infinite=False)
        return covariance.covariance(case.bound, kind, clusters)

    def _facts(self) -> list[str]:
        """The lines under the summary's title."""
        return describe_fit(self, self._whole)

    def _inference(self, level: float, method: str) -> tuple[Limits, Components | None]:
        """A table's limits and, unless they are Wald's, the tests of zero that they invert."""
        method = intervals.check_choice("interval", method, intervals.METHODS)
        if method in resampled.METHODS:
            samples = self._bootstrap(_SAMPLES, 0, None)
            return samples.confint(level, method), samples._scores(method)
        limits = self.confint(level, method)
        return limits, None if method == "wald" else zeros.signed_roots(self._case(), method)

    def summary(self, level: float = 0.95, method: str = "wald") -> Summary:
        """A table of the estimates, with intervals by `method` as in `confint`.

        Its p-values come from the same statistic as its intervals.
        """
        fitted, (limits, z) = self._whole, self._inference(level, method)
        title, notes = fitted.estimator.label, self._remarks(method, z, ~fitted.free)
        return self._summary(title[0].upper() + title[1:], self._facts(), limits, level, notes, z)

    def to_frame(self, level: float = 0.95, method: str = "wald") -> Any:
        """The summary's table as a pandas DataFrame."""
        return self._frame(*self._inference(level, method))

    def __repr__(self) -> str:
        if self._fitted:
            return super().__repr__()
        return f"Fit(method={self.method!r}, coef={self.coef}, status={self.status})"
