"""An adjusted estimate, with its intervals, tests and diagnostics."""

from collections.abc import Callable
from dataclasses import field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError, check_level
from autobias.core.status import Status, first_status
from autobias.equations.estimates import (
    STATIC,
    Estimates,
    as_status,
    chi_square_pvalue,
    concrete,
    read_null,
    result,
)
from autobias.equations.paths import Surface, reach
from autobias.equations.profiled import Profiled
from autobias.equations.reading import Equations, read_equations
from autobias.indirect.matching import Problem, standardiser
from autobias.inference.intervals import check_choice, tail_probabilities, wald_limits
from autobias.inference.targets import Target, named_positions, selection
from autobias.likelihood.constraints import Box
from autobias.likelihood.model import Model, as_model
from autobias.likelihood.parameters import Layout
from autobias.numerics.linalg import invert
from autobias.results.hypothesis import HypothesisTest
from autobias.results.summary import Summary, number, p_value
from autobias.tracing.compiling import compiled


class Description(NamedTuple):
    """What a summary says of a fit. `names` are the statistics', and `rows` counts the data's."""

    title: str
    facts: str
    names: tuple[str, ...]
    layout: Layout | None
    rows: int | None


@compiled
def _influence(surface: Surface, view: Target) -> Array:
    problem, theta = surface.objective.problem, surface.theta
    transform = standardiser(problem.variance(theta))
    jacobian = transform.T @ jax.jacfwd(problem.residual)(theta)
    if problem.bridge.roughness:
        transform, jacobian = surface.objective.transform, surface.objective(theta).extra
    shares = problem.bridge.contributions(problem.embed(theta), problem.observed) @ transform
    moves = -shares @ jacobian @ invert(jacobian.T @ jacobian).matrix
    return problem.observed.equations.n * moves @ jax.jacfwd(view)(theta).T


@compiled
def _newton_step(score: Equations, theta: Array, free: Array, box: Box | None) -> tuple[Any, ...]:
    def inverse_information(theta: Array) -> tuple[Array, Array]:
        both = free & free[:, None]
        inverse = invert(jnp.where(both, -jax.jacfwd(score.total)(theta), jnp.eye(len(free))))
        return jnp.where(both, inverse.matrix, 0), inverse.definite

    before, concave = inverse_information(theta)
    theta = theta + before @ score.total(theta)
    cov, still_concave = inverse_information(theta)
    inside = jnp.isfinite(score.each(score.loglik, theta).sum())  # type: ignore[arg-type]
    inside &= True if box is None else (box.holds(theta) | ~free).all()
    status = first_status(
        (~concave, Status.NOT_CONVERGED),
        (~inside, Status.OUTSIDE),
        (~still_concave, Status.NOT_CONVERGED),
        otherwise=Status.CONVERGED,
    )
    return theta, cov, status


@result
class OneStep(Estimates):
    """The result of `Fit.one_step`, with standard errors from the observed information."""

    def confint(self, level: float = 0.95) -> Any:
        """Wald intervals, as an array with a row of (lower, upper) for each parameter."""
        return wald_limits(self.coef, self._flat_se, tail_probabilities(level))

    def summary(self, level: float = 0.95) -> Summary:
        """A table of the estimates."""
        facts = ["Standard errors: observed information."]
        return self._summary("One-step efficient update", facts, self.confint(level), level, [])

    def to_frame(self, level: float = 0.95) -> Any:
        """The summary's table as a pandas DataFrame."""
        return self._frame(self.confint(level))


@result
class Fit(Profiled):
    """The result of `indirect.fit` or `indirect.gmm`. It is a pytree.

    Attributes:
        coef: The flat estimates; `params` has them shaped like `init`.
        cov: Their asymptotic covariance; `se` is shaped like `init`.
        status: How the fit ended.
        notes: Whatever was warned about.
    """

    _description: Description = field(metadata=STATIC)

    @property
    def _problem(self) -> Problem:
        return self._surface.objective.problem

    @property
    def _surplus(self) -> int:
        return len(self._description.names) - self._surface.theta.shape[-1]

    @property
    def naive(self) -> Any:
        """The intermediate statistic, shaped as it was defined; None for GMM."""
        layout = self._description.layout
        return layout and layout.unflatten(self._problem.observed.s)

    @property
    def naive_cov(self) -> Any:
        """The flat statistic's variance; None where only the simulator gives it."""
        return self._problem.observed.cov

    @property
    def n(self) -> Any:
        """The number of rows in the data, counting frequencies."""
        equations = self._problem.observed.equations
        return self._description.rows if equations is None else equations.n

    def _require_smooth(self) -> None:
        self._require_usable()
        if self._problem.bridge.roughness:
            raise AutobiasError(
                "The simulated bridge may jump as the parameters move, as with discrete data, so "
                "its indirect likelihood is not profiled. Use the default method, which rests on "
                "the quadratic approximation."
            )

    def _require_parameters(self, name: str) -> None:
        self._require_usable()
        if self._view.function is not None:
            raise AutobiasError(
                f"{name} works on the parameters, not on a quantity. Call it on the original fit."
            )

    def confint(self, level: float = 0.95, method: str = "wald", *, parameters: Any = None) -> Any:
        """Confidence intervals, as an array with a row of (lower, upper) for each parameter.

        Args:
            level: The coverage aimed at.
            method: "wald", or "profile" to invert the indirect likelihood ratio test.
            parameters: Names, to compute only some rows.
        """
        positions, level = named_positions(self._layout, parameters), check_level(level)
        wald = wald_limits(self.coef, self._flat_se, tail_probabilities(level))
        if check_choice("interval", method, ("wald", "profile")) == "wald":
            return wald[..., np.array(positions), :]
        self._require_smooth()
        threshold, sides = special.chdtri(1, 1 - level), np.array([[-1.0], [1.0]])

        def limits(position: int) -> Any:
            if self._is_plain and self._flat_se[position] == 0:
                return wald[position]
            target = self._through_view(selection(self._layout, [position]))
            return self._contour(target, sides, threshold)[:, 0]

        rows = [limits(position) for position in positions]
        return self._checked_limits((jnp if is_traced(rows) else np).stack(rows), positions)

    def test(self, hypothesis: Any, method: str = "wald") -> HypothesisTest:
        """Test a hypothesis.

        Args:
            hypothesis: A dict `{name: value}`, names (all zero), a matrix C (C @ coef = 0), a
                function of `theta` that is zero under the hypothesis, or the value of the only
                parameter.
            method: "wald", or "lr" for the indirect likelihood ratio: the rise in H.
        """
        self._require_usable()
        null = self._through_view(read_null(hypothesis, self._layout))
        centre, cov = self._linearised(null)
        if check_choice("test", method, ("wald", "lr")) == "wald":
            numpy = jnp if is_traced(cov) else np
            return self._judged(centre @ numpy.linalg.solve(cov, centre), len(centre), "Wald test")
        self._require_smooth()
        statistic = reach(self._surface, null).statistic
        if not is_traced(statistic) and not np.isfinite(statistic):
            raise AutobiasError(
                "The fit under the hypothesis did not converge. Check that the hypothesis lies "
                'strictly inside the parameter space, or use method="wald".'
            )
        return self._judged(statistic, len(centre), "Indirect likelihood ratio test")

    def _judged(self, statistic: Any, df: int, title: str) -> HypothesisTest:
        traced = is_traced(statistic)
        statistic = jnp.where(self.converged, statistic, jnp.nan) if traced else float(statistic)
        return HypothesisTest(statistic, df, chi_square_pvalue(statistic, df), title)

    def goodness_of_fit(self) -> HypothesisTest:
        """The least H against χ² on q − p degrees of freedom. For GMM it is Hansen's J test."""
        self._require_usable()
        if not self._surplus:
            raise AutobiasError(
                "With as many statistics as parameters the fit is perfect and there is nothing to "
                "test. Add statistics."
            )
        return self._judged(self._surface.value, self._surplus, "Goodness-of-fit test")

    def influence(self) -> Any:
        """The influence function at each row, `[rows, parameters]`.

        One more observation like a row would move the estimate by about its entry over n.
        """
        self._require_usable()
        if self._problem.observed.equations is None:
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
        model = as_model(model)
        score, theta, _, box = read_equations(model, self.params, (y, x), weights, "The estimate")
        if score.loglik is None:
            raise AutobiasError("The update needs the true log-likelihood, as a Model.")
        coef, cov, status = concrete(_newton_step(score, theta, self._flat_se > 0, box))
        if not is_traced(status) and status != Status.CONVERGED:
            raise AutobiasError(
                "The Newton step leaves the parameter space, or the log-likelihood is not concave "
                'around it. Maximise it fully: autobias.fit(..., init=fit.params, method="ml").'
            )
        if is_traced(status):
            status = jnp.where(self.converged, status, int(Status.NOT_CONVERGED))
            cov = jnp.where(status == Status.CONVERGED, cov, jnp.nan)
        return OneStep(coef, cov, as_status(status), self._layout, ())

    def efficiency(self, ml: Any) -> Any:
        """The variance of an ML fit or of `one_step` over this fit's, shaped like `init`."""
        self._require_parameters("efficiency")
        if np.shape(getattr(ml, "cov", ())) != self.cov.shape:
            raise AutobiasError(
                'Give a fit of the same parameters, by method="ml" or from one_step.'
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._layout.unflatten(ml.cov.diagonal() / self.cov.diagonal())

    def summary(self, level: float = 0.95, method: str = "wald") -> Summary:
        """A table of the estimates, with intervals by `method` as in `confint`."""
        about, size = self._description, len(self._description.names)
        counted = "" if self.n is None else f"Rows: {self.n:,.10g}. "
        facts = [f"{counted}Statistics: {size}. Parameters: {size - self._surplus}.", about.facts]
        if self._surplus and self.converged:
            test = self.goodness_of_fit()
            facts.append(
                f"Goodness of fit: {number(test.statistic, 4)} on {test.df} df, "
                f"p {p_value(test.pvalue)}."
            )
        notes = ["Intervals: profile. The z statistics and p-values are Wald's."] * (
            method != "wald"
        )
        if (held := self._flat_se == 0).any():
            notes.append(f"Held fixed: {self._layout.describe(held)}.")
        return self._summary(about.title, facts, self.confint(level, method), level, notes)

    def to_frame(self, level: float = 0.95, method: str = "wald") -> Any:
        """The summary's table as a pandas DataFrame."""
        return self._frame(self.confint(level, method))
