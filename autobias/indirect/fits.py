"""An adjusted estimate with its intervals, tests and diagnostics, and how a search becomes one."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special

from autobias.core.arrays import STATIC, is_traced, node
from autobias.core.errors import AutobiasError, listing, warn
from autobias.core.shapes import Components, Count, Flag, Limits, Matrix, Scalar, Tree, Vector
from autobias.core.status import Status, first_status
from autobias.estimation.descent import nearby
from autobias.estimation.method_of_moments import undetermined
from autobias.indirect import resampling
from autobias.indirect.matching import Distance, Match, Matching, first_probes
from autobias.indirect.one_step import OneStep, update
from autobias.indirect.simulated_tests import read_test, simulated_test
from autobias.inference.intervals import check_choice, read_side, sided_threshold
from autobias.inference.surfaces import Surface, reach
from autobias.inference.targets import Target, delta_method
from autobias.likelihood.dependence import Dependence
from autobias.likelihood.model import Model, as_model
from autobias.likelihood.parameters import Layout
from autobias.likelihood.unknowns import Unknowns
from autobias.numerics.linalg import RowVectors, invert
from autobias.results.abstract_fit import Inference, Purpose
from autobias.results.calls import Call, SameCall
from autobias.results.estimates import as_status, concrete
from autobias.results.hypothesis import HypothesisTest
from autobias.results.profiled import Profiled
from autobias.results.repeatable import kept
from autobias.simulation.refitting import Refitting
from autobias.tracing.compiling import compiled

_METHODS = {"interval": ("wald", "profile", "simulated"), "test": ("wald", "lr", "simulated")}

# In standard errors. A count of one lies a whole one from zero.
_NEAR_BOUND = 0.75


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

    Intervals and tests are "wald", the default; "profile" or "lr", by the indirect likelihood
    ratio, which is the rise in H; or, with a simulator, "simulated". That ranks the estimate among
    those of `replicates` data sets simulated under the hypothesis.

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

    def _default_source(self, theta: Tree, x: Tree) -> tuple[Any, Tree]:
        found = resampling.default_source(self._call_for_drawn_data(), theta, x)
        return super()._default_source(theta, x) if found is None else found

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

    def _read_method(self, purpose: Purpose, method: Any) -> str:
        return check_choice(purpose, method, _METHODS[purpose])

    def _method_label(self, method: str) -> str:
        return "by inverting a simulated test" if method == "simulated" else method

    def _limits(self, level: float, how: Inference, positions: list[int]) -> Limits:
        if how.method == "wald":
            return super()._limits(level, how, positions)
        side = read_side(how.alternative)
        threshold = sided_threshold(lambda both: special.chdtri(1, 1 - both), level, side)
        judge = None
        if how.method == "simulated":
            self._require_usable()
            judge = read_test(self._matching, how.replicates, how.key)
            judge.check_resolves(level, side)
        else:
            self._require_smooth()
        return self._profile_limits(positions, side, lambda _: threshold, judge=judge)

    def _test(self, null: Target, how: Inference) -> HypothesisTest:
        if how.method == "wald":
            return super()._test(null, how)
        side = read_side(how.alternative, len(null.shift))
        if how.method == "simulated":
            return self._simulated_test(null, side, how)
        self._require_smooth()
        null = self._through_view(null)
        gap = self._testable(null)[0]
        statistic = reach(self._surface, null).statistic
        _check_reached(statistic)
        return self._judged(statistic, len(gap), "Indirect likelihood ratio test", side, gap[0])

    def _simulated_test(self, null: Target, side: int, how: Inference) -> HypothesisTest:
        self._require_usable()
        judge = read_test(self._matching, how.replicates, how.key)
        null = self._through_view(null)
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
        """One Newton step on the true log-likelihood, which is asymptotically as good as ML.

        The rows are taken to be the fit's own, with its weights unless others are given.
        """
        self._require_parameters("one_step")
        return update(self, as_model(model), (y, x), weights, self._matching.observed)

    def efficiency(self, ml: Any) -> Any:
        """The variance of an ML fit or of `one_step` over this fit's, shaped like `init`."""
        self._require_parameters("efficiency")
        if np.shape(getattr(ml, "cov", ())) != self.cov.shape:
            raise AutobiasError(
                'Give a fit of the same parameters, by method="ml" or from one_step.'
            )
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._layout.unflatten(ml.cov.diagonal() / self.cov.diagonal())

    def _summary_lines(self) -> list[str]:
        about = self._description
        rows = "" if self.n is None else f"Rows: {self.n:,.10g}. "
        sizes, *tested = self._facts(rows, "Goodness of fit", self.goodness_of_fit)
        lines = sizes, about.facts, self._dependence.facts * about.from_rows
        return [*filter(None, lines), *tested]


@compiled
def _jacobian(distance: Distance, free: Vector) -> Matrix:
    return distance(free).extra


def _slopes_nearby(matching: Matching, start: Vector, size: int) -> Matrix:
    distance = Distance(matching, np.eye(size), 3 * first_probes(start))
    return concrete(_jacobian(distance, nearby(start, matching.box)))


def _to_fix(jacobian: Matrix, names: np.ndarray) -> str:
    """Which parameters are left open, and a smallest set whose values would settle the rest."""
    loose = undetermined(jacobian)
    kept = np.ones(len(names), bool)
    while kept.any() and (still := undetermined(jacobian[:, kept])).any():
        kept[np.flatnonzero(kept)[still][-1]] = False
    example = ", ".join(f"{str(name)!r}: ..." for name in names[~kept][:8])
    return (
        f"It does not determine {listing(names[loose])}. Hold {(~kept).sum()} of these at known "
        f"values, as in fixed={{{example}}}, or add statistics that depend on them."
    )


def check_count_of_statistics(matching: Matching, unknowns: Unknowns, size: int) -> None:
    """Refuse fewer statistics than parameters, saying which to fix."""
    if size >= len(unknowns.names):
        return
    advice = f"Hold {len(unknowns.names) - size} at known values with fixed=."
    if not is_traced((matching, unknowns.start)):
        jacobian = _slopes_nearby(matching, unknowns.start, size)
        advice = _to_fix(jacobian, unknowns.names) if np.isfinite(jacobian).all() else advice
    raise AutobiasError(
        f"The bridge has {size} statistic(s) for {len(unknowns.names)} parameters. {advice} "
        "indirect.limit shows what the naive analysis converges to."
    )


def _singular(variance: Matrix, statistics: np.ndarray, where: str) -> AutobiasError:
    involved = undetermined(variance)
    if not involved.any():
        return AutobiasError(
            "The weight matrix is not positive definite. Check cov=, or drop nearly redundant "
            "statistics."
        )
    if len(statistics) == 1:
        return AutobiasError(
            f"The weight matrix is singular: {statistics[0]} does not vary, in the data or under "
            f"the model at {where}. That happens on a bound, as with no events or only events. "
            "Check init, and state any bounds in constraints=."
        )
    return AutobiasError(
        f"The weight matrix is singular in {listing(statistics[involved])}: they are constant, or "
        "vary only together, as shares that sum to one do. Drop one. If their variance depends on "
        f"the parameters, note that it was taken at {where}, and check init and constraints=."
    )


def _is_on_a_bound(matching: Matching, found: Match) -> Flag:
    """A rough search ends only near its solution, so it cannot tell a bound from a point nearby."""
    if (box := matching.box) is None or not matching.bridge.roughness:
        return np.False_
    room = np.minimum(found.theta - box.lower, box.upper - found.theta)
    return room < _NEAR_BOUND * np.sqrt(found.cov.diagonal())


def _explain(
    matching: Matching, found: Match, unknowns: Unknowns, statistics: tuple[str, ...]
) -> str:
    """Raise for a fault in the problem; otherwise return the warning for a failed search."""
    names = unknowns.names
    size = len(statistics)
    where = listing(f"{name} = {value:.4g}" for name, value in zip(names, found.theta, strict=True))
    if found.status == Status.NOT_FINITE:
        variance = np.asarray(matching.variance(jnp.asarray(found.theta)))
        if np.isnan(found.transform).any() and np.isfinite(variance).all():
            raise _singular(variance, np.array(statistics), where)
        raise AutobiasError(
            f"The bridge or its derivative is NaN or infinite at {where}. Start where it is "
            "defined, and state any bounds in constraints=."
        )
    jacobian = _slopes_nearby(matching, unknowns.start, size)
    if np.isfinite(jacobian).all() and undetermined(jacobian).any():
        raise AutobiasError(
            f"The bridge is rank-deficient near init. {_to_fix(jacobian, names)} If it is flat "
            "only there, try another init."
        )
    if found.status == Status.OUTSIDE:
        raise AutobiasError(
            "The statistic lies outside the bridge's range, as far as a search from init can "
            f"tell: the nearest it came was {found.value**0.5:.3g} standard errors, at {where}. "
            "The model may be wrong or the truth near its edge; or else try another init."
        )
    state = "state any bounds in constraints=, " * (matching.box is None)
    return (
        f"The search stopped at {where} without converging. The best fit may lie on a bound or at "
        f"infinity: {state}hold that parameter with fixed=, or try another init."
    )


def finish(
    distance: Distance, found: Match, unknowns: Unknowns, description: Description, notes: list[str]
) -> Fit:
    """The fit, unless the search shows that there can be none."""
    matching = distance.matching
    embed = distance.matching.embed
    status = found.status
    cov = found.cov
    if is_traced((status, matching.observed.status)):
        unobserved = matching.observed.status != Status.CONVERGED
        status = first_status((unobserved, Status.NOT_CONVERGED), otherwise=status)
        cov = jnp.where(status == Status.CONVERGED, cov, jnp.nan)
    elif status != Status.CONVERGED:
        notes = [*notes, _explain(matching, found, unknowns, description.names)]
        cov = cov * np.nan
        warn(notes[-1])
    coef, reported = delta_method(embed, found.theta, cov)
    if (
        not is_traced((reported, status))
        and status == Status.CONVERGED
        and (is_near := _is_on_a_bound(matching, found)).any()
    ):
        notes = [
            *notes,
            f"The estimate of {listing(unknowns.names[is_near])} is on or near its bound, as where "
            'there are no events, so it has no standard error. Use method="simulated".',
        ]
        warn(notes[-1])
        is_bare = np.isin(unknowns.layout.names, unknowns.names[is_near])
        reported = np.where(is_bare | is_bare[:, None], np.nan, reported)
    return Fit(
        coef,
        reported,
        as_status(status),
        unknowns.layout,
        tuple(notes),
        Surface(distance, found.theta, found.value, cov, unknowns.box),
        embed,
        description,
    )
