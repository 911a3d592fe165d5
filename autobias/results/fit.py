"""A fitted model."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.errors import AutobiasError, check_count, check_level, warn
from autobias.core.shapes import Array, Components, Limits, Scalar
from autobias.core.status import Status
from autobias.estimation.estimators.registry import own_clusters
from autobias.estimation.recipe import fixed_values, solve
from autobias.inference import covariance, intervals, resampled, tests, zeros
from autobias.inference.contrasts import as_function
from autobias.inference.covariance import in_users_terms
from autobias.inference.functionals import read_functional, stem_of
from autobias.inference.targets import named_positions, read_hypothesis, selection
from autobias.likelihood.clustering import clustered, own_x
from autobias.likelihood.grouped import read_group
from autobias.results.fitted import Fitted
from autobias.results.hypothesis import HypothesisTest
from autobias.results.quantity import DRAWS, Quantity
from autobias.results.robust import Robust, make_robust, on_weights
from autobias.results.summary import Summary, frame
from autobias.results.testing import Tester


@jax.tree_util.register_pytree_node_class
class Fit(Fitted):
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

    # What is cached, but must be worked out again for a robust covariance.
    _RESTS_ON_THE_COVARIANCE: ClassVar[tuple[str, ...]] = ()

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
        return 2 * self._dimension - 2 * self.loglik

    @property
    def bic(self) -> Scalar:
        """Schwarz's criterion, from the unpenalised log-likelihood at this estimate."""
        return self._dimension * (np if self._location else jnp).log(self.n) - 2 * self.loglik

    @property
    def df_resid(self) -> Scalar:
        """The observations less the free parameters. A GLM's dispersion is not counted."""
        return self.n - self._dimension

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        alternative: str = "two-sided",
        parameters: Any = None,
        replicates: int = 999,
        key: Any = 0,
    ) -> Limits:
        """Confidence intervals, as an array with a row of (lower, upper) for each parameter.

        Args:
            level: The coverage aimed at.
            method: "wald"; "profile" or "lr" (likelihood, penalised where the estimator is);
                "score" (inverts the adjusted score); "rstar" or "lawley" (of higher order, from
                the ML fit); or by the bootstrap "percentile", "basic", "studentised" or "bca".
                That is parametric, unless the fit is `robust`.
            alternative: "two-sided", "less" for an upper limit only, or "greater" for a lower.
            parameters: Names of parameters or terms, to compute only some rows.
            replicates: Bootstrap samples.
            key: The bootstrap's random key.
        """
        method = intervals.check_choice("interval", method, intervals.METHODS)
        probabilities = intervals.tail_probabilities(level, alternative)
        positions = np.array(named_positions(self._layout, parameters), int)
        if method in resampled.METHODS:
            return self._bootstrap(replicates, key, None).confint(
                level, method, alternative=alternative
            )[positions]
        if method == "wald":
            return self._wald_limits(level, positions, alternative)
        case = self._case_for(method, f"A {method} interval")
        limits = self._limits_by(case, method, selection(self._layout, positions), probabilities)
        return self._warn_if_lost(limits, method, positions)

    def test(
        self,
        hypothesis: Any,
        method: str = "wald",
        *,
        alternative: str = "two-sided",
        replicates: int = 999,
        key: Any = 0,
        level: float = 0.95,
    ) -> HypothesisTest:
        """Test a linear or nonlinear hypothesis.

        Args:
            hypothesis: The name of a parameter or term, or a list of names (all zero); equations
                such as "a - b = 0"; a dict `{name: value}`; a matrix C (C @ coef = 0); or a
                function of `theta` that is zero under the hypothesis.
            method: "wald", "score" (the adjusted score), "lr" or "profile" (the likelihood ratio,
                with the full model's penalty on both sides), "bartlett" (that ratio, divided by
                its bootstrap mean for each degree of freedom), "lawley" (the ML fit's ratio,
                divided by its mean to order 1/n), or for one restriction "rstar".
            alternative: For a single restriction, "less" or "greater" than the null value.
            replicates: Bootstrap samples, for "bartlett".
            key: Their random key.
            level: That of a contrast's interval.
        """
        method = intervals.check_choice("test", method, tests.METHODS)
        alternative = intervals.check_choice("alternative", alternative, intervals.ALTERNATIVES)
        tester = Tester(self, method, check_count("replicates", replicates, 2), key)
        found = tester.test(read_hypothesis(hypothesis, self._layout), alternative)
        return tester.explained(found, hypothesis, check_level(level), alternative)

    def anova(self, method: str = "wald", *, replicates: int = 999, key: Any = 0) -> Any:
        """Test each term of the formula against the whole model, as R's `drop1` does.

        A term that an interaction contains is left out. The arguments are those of `test`.

        Returns:
            A pandas DataFrame of `statistic`, `df` and `pvalue`, indexed by term.
        """
        if isinstance(method, Fit):
            raise AutobiasError(
                "anova tests each term of one fit. To test it against a smaller model, name what "
                'that leaves out: fit.test(["a", "b"], "lr").'
            )
        method = intervals.check_choice("test", method, tests.METHODS)
        return Tester(self, method, check_count("replicates", replicates, 2), key).anova()

    def quantity(
        self,
        tau: Callable[[Any], Any] | str | Sequence[str],
        method: str = "plugin",
        *,
        names: Sequence[str] | str | None = None,
        scale: Any = None,
        null: Any = None,
        replicates: int = DRAWS,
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

        The sandwich has no small-sample factor. `clusters` gives it a label for each row. A pandas
        Series is aligned on the data's index. After `regress`, it may also be a column's name, and
        may include the rows that were dropped.
        """
        kind = intervals.check_choice("covariance", kind, covariance.KINDS)
        return covariance.covariance(self._finite(), kind, clusters)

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
            clusters: Labels as in `covariance`. By default the method's own, if it has any.
        """
        fitted = self._finite()
        clusters = own_clusters(self._recipe.method) if clusters is None else clusters
        fit = copy.copy(self)
        for name in self._RESTS_ON_THE_COVARIANCE:
            vars(fit).pop(name, None)
        fit._robust, cov = make_robust(fitted, kind, clusters, self.df_resid)
        fit._location = fitted.coordinates, fitted.solution._replace(cov=cov)
        fit.cov = in_users_terms(fitted, cov).astype(self.cov.dtype)
        fit._caveats = tuple(self._doubts_of_a_sandwich(fit._robust))
        fit.notes = (*(note for note in self.notes if note not in self._caveats), *fit._caveats)
        for note in fit._caveats:
            warn(note)
        return fit

    def _doubts_of_a_sandwich(self, robust: Robust) -> list[str]:
        return on_weights(self._whole.data.weights) if robust.units is None else []

    def update(self, **changes: Any) -> Self:
        """Fit again, with other values for some arguments of `autobias.fit`, given by name.

        A robust fit stays robust, and takes other `clusters=` too.
        """
        robust = self._robust
        clusters = robust and changes.pop("clusters", robust.clusters)
        fitted, recipe = self._whole, self._recipe
        data = fitted.data
        call = {"model": recipe.model, "y": data.y, "x": data.x, "init": recipe.init}
        call |= {"method": recipe.method, "weights": data.weights}
        call |= {"fixed": {self.names[j]: value for j, value in fixed_values(fitted).items()}}
        call |= {"key": recipe.key, "solver": None}
        labels = self._cluster_labels
        if self.model.random and {"x", "clusters"} & set(changes):
            own = changes.pop(
                "clusters", np.fromiter(self._labels, object)[read_group(data.x).index]
            )
            given = {"x": own_x(data.x), "y": data.y} | changes
            changes["x"], labels = clustered(
                changes.get("model", self.model), given["x"], own, given["y"]
            )
        if unknown := set(changes) - set(call):
            raise AutobiasError(
                f"This fit has no argument {unknown.pop()!r} to update. It has {', '.join(call)}."
            )
        origin = None if {"y", "x"} & set(changes) else replace(data.origin, column=None)
        fit = type(self)(*solve(**call | changes, origin=origin))
        fit._cluster_labels = labels
        for note in fit.notes:
            warn(note)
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
        (u, cov, _), (root, names) = self._predicted, self._on_own_scale()
        se = np.einsum("aj,cjk,ak->ca", root, cov, root) ** 0.5
        table = {"effect": names * len(u), "estimate": (u @ root.T).ravel(), "se": se.ravel()}
        return frame(table, index=frame(None, index=self._labels).index.repeat(len(names)))

    def _inference(
        self, level: float, method: str, alternative: str, replicates: int, key: Any
    ) -> tuple[Limits, Components | None]:
        """A table's limits and, unless they are Wald's, the tests of zero that they invert."""
        if method in resampled.METHODS:
            samples = self._bootstrap(replicates, key, None)
            return samples.confint(level, method, alternative=alternative), samples._scores(method)
        limits = self.confint(level, method, alternative=alternative)
        if method == "wald":
            return limits, None
        return limits, zeros.signed_roots(self._case_for(method, ""), method)

    def summary(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
        replicates: int = 999,
        key: Any = 0,
    ) -> Summary:
        """A table of the estimates, with intervals by `method` and the rest as in `confint`.

        Its p-values come from the same statistic as its intervals. `exponentiate` shows the
        exponentials of the estimates and limits, such as odds ratios.
        """
        method, held = (
            intervals.check_choice("interval", method, intervals.METHODS),
            ~self._estimated,
        )
        limits, z = self._inference(level, method, alternative, replicates, key)
        title, facts = self._label[0].upper() + self._label[1:], self._facts
        facts, notes = [*facts, f"Standard errors: {self._errors}."], self._remarks(method, z, held)
        return self._summary(title, facts, limits, level, notes, z, exponentiate, alternative)

    def to_frame(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
        replicates: int = 999,
        key: Any = 0,
    ) -> Any:
        """The summary's table as a pandas DataFrame."""
        method = intervals.check_choice("interval", method, intervals.METHODS)
        limits, z = self._inference(level, method, alternative, replicates, key)
        return self._frame(limits, z, exponentiate, alternative)

    def __repr__(self) -> str:
        if self._location:
            return super().__repr__()
        return f"Fit(method={self.method!r}, coef={self.coef}, status={self.status})"
