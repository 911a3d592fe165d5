"""An adjusted estimate, with its intervals, tests and diagnostics."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from autobias.core.arrays import STATIC, is_traced, node
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Components, Count, Limits, Matrix, Scalar, Tree
from autobias.indirect import resampling
from autobias.indirect.matching import Matching
from autobias.indirect.one_step import OneStep, update
from autobias.indirect.simulated_tests import read_test, simulated_test
from autobias.inference.intervals import check_choice, read_side, sided_threshold
from autobias.inference.surfaces import Surface, reach
from autobias.inference.targets import Target, named_positions
from autobias.likelihood.dependence import Dependence
from autobias.likelihood.model import Model, as_model
from autobias.likelihood.parameters import Layout
from autobias.numerics.linalg import invert
from autobias.numerics.whitening import RowVectors
from autobias.results.calls import Call, SameCall
from autobias.results.estimates import concrete
from autobias.results.hypothesis import HypothesisTest, read_null
from autobias.results.profiled import Profiled, with_contrasts
from autobias.results.repeatable import kept
from autobias.results.summary import Summary
from autobias.simulation.refitting import Refitting
from autobias.tracing.compiling import compiled

_TESTS = "wald", "lr", "simulated"


class Description(NamedTuple):
    """What a summary says of a fit. `names` are the statistics', and `rows` counts the data's.

    `from_rows` tells whether the variance is estimated from the rows, so that it matters how they
    depend.
    """

    title: str
    facts: str
    names: tuple[str, ...]
    layout: Layout | None
    rows: int | None
    from_rows: bool = False


@compiled
def _influence(surface: Surface, view: Target) -> RowVectors:
    matching = surface.objective.matching
    theta = surface.theta
    transform, jacobian = matching.slopes(theta)
    if matching.bridge.roughness:
        transform = surface.objective.transform
        jacobian = surface.objective(theta).extra
    shares = matching.bridge.contributions(matching.embed(theta), matching.observed) @ transform
    moves = -shares @ jacobian @ invert(jacobian.T @ jacobian).matrix
    return matching.observed.equations.n * moves @ view.linearised(theta)[1].T


def _check_reached(statistic: Scalar) -> None:
    if not is_traced(statistic) and not np.isfinite(statistic):
        raise AutobiasError(
            "The fit under the hypothesis did not converge. Check that the hypothesis lies "
            'strictly inside the parameter space, or use method="wald".'
        )


@node
class Fit(Profiled):
    """The result of `indirect.fit` or `indirect.gmm`. It is a pytree.

    Attributes:
        coef: The flat estimates; `params` has them shaped like `init`.
        cov: Their asymptotic covariance; `se` is shaped like `init`.
        status: How the fit ended.
        notes: Whatever was warned about.
    """

    _description: Description = field(metadata=STATIC)

    _PARTS = "statistics"

    @property
    def _matching(self) -> Matching:
        return self._surface.objective.matching

    @kept
    def _size(self) -> int:
        return len(self._description.names)

    @kept
    def _statistic(self) -> Components:
        return self._matching.observed.s

    @kept
    def _is_quantity(self) -> bool:
        return self._view.function is not None

    @property
    def naive(self) -> Tree:
        """The intermediate statistic, shaped as it was defined; None for GMM."""
        layout = self._description.layout
        return layout and layout.unflatten(self._statistic)

    @kept
    def naive_cov(self) -> Matrix | None:
        """The flat statistic's variance; None where only the simulator gives it."""
        return self._matching.observed.cov

    @kept
    def n(self) -> Scalar | None:
        """The number of rows in the data, counting frequencies."""
        equations = self._matching.observed.equations
        return self._description.rows if equations is None else equations.n

    @property
    def lags(self) -> Count | None:
        """The lags that were given or chosen."""
        return self._dependence.lag_count

    @kept
    def _dependence(self) -> Dependence:
        return self._matching.observed.dependence

    @property
    def _title(self) -> str:
        return self._description.title

    def _default_bootstrap(self) -> str:
        # A simulated variance, or a given one, does not take the rows to be independent.
        is_from_rows = self._description.from_rows
        return "case" if is_from_rows or not resampling.can_draw(self._calls()[0]) else "parametric"

    def _refitting(self) -> Refitting:
        # The statistic is traced afresh, and must still be the fit's.
        self._repeated()
        return resampling.refitting(self._surface, self._view, self._calls()[0])

    def _require_parametric(self) -> None:
        resampling.check_parametric(self._calls()[0], self._dependence)

    def _own_source(self, theta: Tree, x: Tree) -> tuple[Any, Tree]:
        found = resampling.own_source(self._call_for_drawn_data(), theta, x)
        return super()._own_source(theta, x) if found is None else found

    def _same_call(self) -> SameCall:
        resampling.check_no_validation(self._calls()[0])
        return super()._same_call()

    def _with_rows(self, call: Call, rows: np.ndarray) -> Call:
        return resampling.with_rows(call, rows)

    def _require_smooth(self) -> None:
        self._require_usable()
        if self._matching.bridge.roughness:
            raise AutobiasError(
                "The simulated bridge may jump as the parameters move, as with discrete data, so "
                "its indirect likelihood is not profiled. For intervals and tests use "
                'method="simulated"; the default method rests on the quadratic approximation.'
            )

    def _require_parameters(self, name: str) -> None:
        self._require_usable()
        if self._is_quantity:
            raise AutobiasError(
                f"{name} works on the parameters, not on a quantity. Call it on the original fit."
            )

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
            method: "wald"; "profile" to invert the indirect likelihood ratio test; or, with a
                simulator, "simulated" to invert the simulated test.
            alternative: "two-sided", "less" for an upper limit only, or "greater" for a lower.
            parameters: Names, to compute only some rows.
            replicates: The data sets that a simulated test draws at each value.
            key: Their random key.
        """
        positions = named_positions(self._layout, parameters)
        side = read_side(alternative)
        if (method := check_choice("interval", method, ("wald", "profile", "simulated"))) == "wald":
            return self._wald_limits(level, np.array(positions), alternative)
        threshold = sided_threshold(lambda both: special.chdtri(1, 1 - both), level, side)
        judge = None
        if method == "simulated":
            self._require_usable()
            judge = read_test(self._matching, replicates, key)
            judge.check_resolves(level, side)
        else:
            self._require_smooth()
        return self._profile_limits(positions, side, lambda _: threshold, judge=judge)

    def test(
        self,
        hypothesis: Any,
        method: str = "wald",
        *,
        alternative: str = "two-sided",
        level: float = 0.95,
        replicates: int = 999,
        key: Any = 0,
    ) -> HypothesisTest:
        """Test a hypothesis.

        Args:
            hypothesis: A dict `{name: value}`, names (all zero), text such as "a - b = 0", a
                matrix C (C @ coef = 0), a function of `theta` that is zero under the hypothesis,
                or the value of the only parameter.
            method: "wald"; "lr" for the indirect likelihood ratio, the rise in H; or "simulated",
                which ranks the estimate among those of data simulated under the hypothesis.
            alternative: For a single restriction, "less" or "greater" than the null value.
            level: The coverage of the interval that comes with a contrast.
            replicates: The data sets that a simulated test draws.
            key: Their random key.
        """
        method = check_choice("test", method, _TESTS)
        options = {"alternative": alternative, "replicates": replicates, "key": key}
        test = self._test(read_null(hypothesis, self._layout), method, **options)
        return with_contrasts(test, self, hypothesis, level, method, **options)

    def _test(
        self, null: Target, method: str, alternative: str, replicates: int, key: Any
    ) -> HypothesisTest:
        if (method := check_choice("test", method, _TESTS)) == "simulated":
            return self._simulated_test(null, alternative, replicates, key)
        return (self._wald_test if method == "wald" else self._ratio_test)(null, alternative)

    def _ratio_test(self, null: Target, alternative: str) -> HypothesisTest:
        self._require_smooth()
        null, side = self._through_view(null), read_side(alternative, len(null.shift))
        gap = self._testable(null)[0]
        statistic = reach(self._surface, null).statistic
        _check_reached(statistic)
        return self._judged(statistic, len(gap), "Indirect likelihood ratio test", side, gap[0])

    def _simulated_test(
        self, null: Target, alternative: str, replicates: int, key: Any
    ) -> HypothesisTest:
        self._require_usable()
        judge = read_test(self._matching, replicates, key)
        null, side = self._through_view(null), read_side(alternative, len(null.shift))
        self._testable(null)
        test = simulated_test(judge, self._surface, null, side, self.converged)
        _check_reached(test.statistic)
        return replace(test, status=self.status)

    def goodness_of_fit(self) -> HypothesisTest:
        """The least H against χ² on q − p degrees of freedom. For GMM it is Hansen's J test."""
        self._require_surplus()
        return self._judged(self._least, self._surplus, "Goodness-of-fit test")

    def influence(self) -> RowVectors:
        """The influence function at each row, `[rows, parameters]`.

        One more observation like a row would move the estimate by about its entry over n.
        """
        self._require_usable()
        if self._matching.observed.equations is None:
            raise AutobiasError(
                "Influence needs each row's contribution. Write the statistic with Means or "
                "Auxiliary."
            )
        return concrete(_influence(self._surface, self._view))

    def one_step(
        self, model: Model | Callable[..., Any], y: Any, x: Any = None, *, weights: Any = None
    ) -> OneStep:
        """One Newton step on the true log-likelihood, which is asymptotically as good as ML."""
        self._require_parameters("one_step")
        return update(self, as_model(model), (y, x), weights, self._dependence)

    def efficiency(self, ml: Any) -> Any:
        """The variance of an ML fit or of `one_step` over this fit's, shaped like `init`."""
        self._require_parameters("efficiency")
        if np.shape(getattr(ml, "cov", ())) != self.cov.shape:
            raise AutobiasError(
                'Give a fit of the same parameters, by method="ml" or from one_step.'
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._layout.unflatten(ml.cov.diagonal() / self.cov.diagonal())

    def _inference(
        self, level: float, method: str, **options: Any
    ) -> tuple[Limits, Components | None]:
        """A table's limits and, unless they are Wald's, the tests of zero that they invert."""
        limits = self.confint(level, method, parameters=None, **options)
        if method == "wald":
            return limits, None
        return limits, self._scores_from(
            lambda null: self.test(null, method, **options), options["alternative"]
        )

    def summary(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
        **options: Any,
    ) -> Summary:
        """A table of the estimates, with intervals by `method` as in `confint`."""
        about = self._description
        rows = "" if self.n is None else f"Rows: {self.n:,.10g}. "
        sizes, *tested = self._facts(rows, "Goodness of fit", self.goodness_of_fit)
        limits, z = self._inference(level, method, alternative=alternative, **options)
        facts = [*filter(None, (sizes, about.facts, self._dependence.facts * about.from_rows))]
        kind = "by inverting a simulated test" if method == "simulated" else "profile"
        facts = facts + tested
        notes = self._remarks(kind, z, self._flat_se == 0)
        return self._summary(about.title, facts, limits, level, notes, z, exponentiate, alternative)

    def to_frame(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
        **options: Any,
    ) -> Any:
        """The summary's table as a pandas DataFrame."""
        limits, z = self._inference(level, method, alternative=alternative, **options)
        return self._frame(limits, z, exponentiate, alternative)
