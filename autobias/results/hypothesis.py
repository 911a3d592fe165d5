"""A fit's tests, of one hypothesis or of each term, with their results, notes and failures."""

from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import STATIC, is_traced, take
from autobias.core.distributions import normal_cdf, normal_quantile
from autobias.core.errors import AutobiasError, check_count, listing, warn
from autobias.core.shapes import ByRow, Components, Count, Limits, Probabilities, Scalar
from autobias.core.status import Status
from autobias.estimation.sizes import check_resamples
from autobias.inference import higher_order, intervals, tests, zeros
from autobias.inference.cases import Cases, Located, check_ratio
from autobias.inference.contrasts import Contrasts, read_contrasts
from autobias.inference.edges import Edge, edge_of
from autobias.inference.leverage import REASON
from autobias.inference.targets import Target, as_texts, read_hypothesis, selection, without_term
from autobias.inference.tests import null_scheme
from autobias.likelihood.parameters import Layout, make_box
from autobias.results.summary import (
    Summarised,
    Summary,
    Table,
    frame,
    interval_table,
    number,
    p_value,
    summarise,
)

if TYPE_CHECKING:
    from autobias.results.fit import Fit

_TITLES = {
    "wald": "Wald test",
    "score": "Score test",
    "lr": "Likelihood ratio test",
    "bartlett": "Likelihood ratio test with a bootstrap Bartlett correction",
    "lawley": "Likelihood ratio test with Lawley's Bartlett correction",
    "rstar": "Modified likelihood root test (r*)",
}
# A limit is in doubt where Monte Carlo error moves the statistic's root by more than this.
_NOTICEABLE = 0.01
_IMMODERATE = (
    f"Lawley's factor is outside {higher_order.MODERATE[0]:g} to {higher_order.MODERATE[1]:g} "
    'here, so its expansion is in doubt. Compare the result with that of "rstar" or "bartlett".'
)
_SHIFTED = (
    "So large a Bartlett factor means that the ratio's root is biased, as with many absorbed "
    'effects. No factor makes it chi-squared then, so there is no p-value. Use "rstar".'
)
_AT_THE_EDGE = (
    "The hypothesis is on the edge of the parameter space, and the p-value allows for that (Self "
    "and Liang, 1987)."
)
_NO_EXPANSION = (
    "The hypothesis is on the edge of the parameter space, where the likelihood ratio is not "
    'chi-squared and so has no correction. Use "lr" or "score".'
)


class _Shown(NamedTuple):
    """How a test's contrasts are labelled."""

    names: tuple[str, ...]
    level: float
    written: bool


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class HypothesisTest(Summarised):
    """The result of any test, also named `el.Test`. A pytree, so `jit` and `vmap` can return it.

    Attributes:
        statistic: On the χ² scale. For empirical likelihood it is −2 log R, before any Bartlett
            factor, and infinite outside the convex hull.
        df: The degrees of freedom.
        pvalue: From the chosen calibration.
        weights: For empirical likelihood, the probability of each row under the hypothesis; NaN
            outside the hull. An adjusted likelihood leaves some over for its pseudo-observations.
        factor: The Bartlett factor, or one.
        status: `Status.OUTSIDE` if no reweighting of the data satisfies the hypothesis.
        estimate: For an equation in text or a matrix of one row, the estimate of the contrast
            that it tests; an array if there are several. Otherwise None.
        se: Its standard error.
        lower: Its lower limit, by the test's own method and alternative.
        upper: Its upper limit.
        mc_error: The Monte Carlo standard error of r* or of Lawley's factor, or zero.
    """

    statistic: Scalar = field(hash=False)
    df: int = field(metadata=STATIC)
    pvalue: Scalar = field(hash=False)
    title: str = field(metadata=STATIC)
    notes: tuple[str, ...] = field(default=(), metadata=STATIC)
    weights: ByRow | None = field(default=None, compare=False)
    factor: Scalar = field(default=1.0, compare=False)
    status: Count = field(default=Status.CONVERGED, compare=False)
    estimate: Components | None = field(default=None, compare=False)
    se: Components | None = field(default=None, compare=False)
    lower: Components | None = field(default=None, compare=False)
    upper: Components | None = field(default=None, compare=False)
    mc_error: Scalar = field(default=0.0, compare=False)
    _shown: _Shown | None = field(default=None, compare=False, metadata=STATIC)

    def _with_contrasts(
        self,
        contrasts: Contrasts,
        estimate: Components,
        se: Components,
        limits: Limits,
        level: float,
    ) -> "HypothesisTest":
        """The same test, with its contrasts' estimates and their limits `[contrasts, 2]`."""
        parts = map(np.asarray, (estimate, se, *np.transpose(limits)))
        estimate, se, lower, upper = (a if a.size > 1 else a.item() for a in parts)
        shown = _Shown(tuple(contrasts.names), level, contrasts.written)
        return replace(self, estimate=estimate, se=se, lower=lower, upper=upper, _shown=shown)

    def _numbers(self) -> tuple[float, float]:
        if np.ndim(self.statistic):
            raise AutobiasError("This is a batch of tests. Read its statistic and pvalue arrays.")
        return float(self.statistic), float(self.pvalue)

    def summary(self) -> Summary:
        """The result as a table."""
        statistic, pvalue = self._numbers()
        row = [number(statistic), str(self.df), p_value(pvalue)]
        tables = [Table(["statistic", "df", "p"], [row], labels=0)]
        if self._shown is not None:
            found = np.column_stack([self.estimate, self.se, self.lower, self.upper])  # type: ignore[list-item]
            cells = {"estimate": map(number, found[:, 0]), "se": map(number, found[:, 1])}
            tables.append(interval_table(self._shown.names, cells, found[:, 2:], self._shown.level))
        return summarise(self.title, [], tables, self.notes)

    def to_frame(self) -> Any:
        """The result as a one-row DataFrame. A single equation in text adds its contrast."""
        statistic, pvalue = self._numbers()
        columns = {"statistic": statistic, "df": self.df, "pvalue": pvalue}
        if self._shown is not None and self._shown.written and self.df == 1:
            columns |= {name: getattr(self, name) for name in ("estimate", "se", "lower", "upper")}
        return frame(columns, index=[self.title])

    def __repr__(self) -> str:
        if is_traced(self.statistic) or np.ndim(self.statistic):
            return f"Test(statistic={self.statistic}, df={self.df}, pvalue={self.pvalue})"
        return super().__repr__()


def read_null(hypothesis: Any, layout: Layout) -> Target:
    """A hypothesis as for `Fit.test`, or the value of the only parameter."""
    is_array = isinstance(hypothesis, Real | np.ndarray | jax.Array) or (
        isinstance(hypothesis, list | tuple) and all(isinstance(v, Real) for v in hypothesis)
    )
    if not is_array or np.ndim(hypothesis) > 1:
        return read_hypothesis(hypothesis, layout)
    if np.size(hypothesis) != 1 or layout.size != 1:
        raise AutobiasError(
            f"Say which parameters the numbers are for, as in {{{layout.names[0]!r}: 1.0}}, or "
            "give a matrix C with two axes to test C @ coef = 0."
        )
    if is_traced(hypothesis):
        return Target(jnp.ones((1, 1)), jnp.ravel(hypothesis) + 0.0)
    return selection(layout, [0], layout.assignments({0: hypothesis})[0])


def run_test(
    case: Cases | Located,
    layout: Layout,
    label: str,
    target: Target,
    method: str,
    alternative: str,
    replicates: int,
    edge: Edge | None = None,
) -> HypothesisTest:
    """Test `target` = 0 on one fit, whose estimator has this `label`. It may lie on an `edge`."""
    df = tests.check_restrictions(case, target, case.found.phi[0])
    tests.check_method(method, target, alternative)
    notes = []
    if edge is None:
        found = (
            tests.wald(case, target)
            if isinstance(case, Located)
            else tests.statistics(case, method, target, replicates)
        )
        pvalues = found.p_values(df, alternative)
    else:
        found, pvalues = _at_edge(case, edge, method, alternative)
        df = len(edge.null.shift)
        notes.append(_AT_THE_EDGE)
    if np.isnan(found.statistic[0]):
        raise AutobiasError(_why_no_statistic(case, layout, method))
    notes += tests.side_notes(intervals.read_side(alternative))
    if method == "bartlett":
        notes.append(
            f"Bartlett factor {found.factor[0]:.4f}, from {replicates:,} samples drawn under the "
            "hypothesis."
        )
        if lost := int(found.lost[0]):
            notes.append(f"{lost:,} of them could not be fitted and were left out of the factor.")
            warn(" ".join(notes[-2:]))
        if found.factor[0] > higher_order.USABLE[1]:
            raise AutobiasError(_SHIFTED)
    error = 0.0
    if method in higher_order.KINDS:
        assert isinstance(case, Cases)
        error = _simulation_error(case, method, target)
        notes.append(_on_adjustment(found, method, error))
        if _is_immoderate(found.factor[0]):
            notes.append(_IMMODERATE)
            warn(_IMMODERATE)
    title = f"{_TITLES[method]}, {label}"
    pvalue = float(pvalues[0])
    statistic = float(found.statistic[0])
    factor = float(np.ravel(found.factor)[0])
    return HypothesisTest(statistic, df, pvalue, title, tuple(notes), factor=factor, mc_error=error)


def _at_edge(
    case: Cases | Located, edge: Edge, method: str, alternative: str
) -> tuple[tests.Statistics, np.ndarray]:
    if method not in zeros.AT_AN_EDGE:
        raise AutobiasError(_NO_EXPANSION)
    if isinstance(case, Cases):
        return zeros.judged(case, edge, zeros.from_inside(case, method, edge), method, alternative)
    covariances = partial(case.coordinates.covariance, case.found.cov)
    return edge.judged(
        tests.wald(case, edge.null), method, alternative, case.estimates, covariances
    )


def _simulation_error(case: Cases, method: str, null: Target) -> float:
    if not case.bound.is_random:
        return 0.0
    y, found = take((case.y, case.found), 0)
    return float(case.bound.run(higher_order.simulation_error, y, found, null, method))


def _on_adjustment(found: tests.Statistics, method: str, error: float) -> str:
    root = found.root[0]
    modified = found.sign[0] * found.statistic[0] ** 0.5
    if method == "lawley":
        note = f"The plain ratio, {root**2:.4f}, is divided by {found.factor[0]:.4f}."
    else:
        note = f"The likelihood root is {root:.4f}. The statistic squares r* = {modified:.4f}."
    return note + f" That has a Monte Carlo standard error of {error:.2g}." * (error != 0)


def _is_immoderate(factor: float) -> bool:
    return bool(factor < higher_order.MODERATE[0] or factor > higher_order.MODERATE[1])


def warn_of_limits(case: Cases, method: str, target: Target, limits: Limits) -> None:
    """Give the warnings that higher-order tests at these limits would."""
    nulls = [
        Target(one.matrix, one.shift + limits[index, side], one.function)
        for index, side in zip(*np.nonzero(np.isfinite(limits)), strict=True)
        for one in [target.component(index)]
        if one.function is not None or one.matrix[:, case.bound.free].any()
    ]
    factors = (tests.statistics(case, method, null, 0).factor[0] for null in nulls)
    if method == "lawley" and any(map(_is_immoderate, factors)):
        warn(_IMMODERATE)
    errors = [0.0, *(_simulation_error(case, method, null) for null in nulls)]
    # Near a 95% limit, an error in the factor moves the root by about as much.
    if (largest := np.nanmax(errors)) > _NOTICEABLE:
        warn(
            f"These limits have a Monte Carlo error of up to about {largest:.2g} standard errors. "
            "For less, give the model more draws, with expectation=MonteCarlo(draws)."
        )


def _why_no_statistic(case: Cases | Located, layout: Layout, method: str) -> str:
    if method in higher_order.KINDS:
        return (
            f"{higher_order.NAMES[method]} cannot be had for this hypothesis: either "
            f"{higher_order.OBSTACLES[method]}; or the fit under it did not converge, as on the "
            'edge of the parameter space. Use "lr" or "bartlett".'
        )
    if method != "wald":
        return (
            "The fit under the hypothesis did not converge, or found a higher likelihood than the "
            "fit itself. Check that the hypothesis lies in the parameter space, and "
            "try other starting values for the fit."
        )
    if infinite := layout.describe(case.found.drift[0] != 0):
        return (
            f"The estimates of {infinite} are infinite, so there is no Wald test. Use "
            'method="lr", or fit with method="mean".'
        )
    if held := layout.describe(case.found.pinned[0]):
        return (
            f"The boundary holds {held}, so there is no standard error for a Wald test. Use "
            'method="lr" or "score".'
        )
    return (
        "The covariance of the tested quantities is singular, as with fewer clusters than "
        "restrictions. Test fewer."
    )


class Tester:
    """Tests by one method. It refuses at once a fit that cannot have such tests."""

    def __init__(self, fit: "Fit", method: str, replicates: int, key: Any) -> None:
        self._fit = fit
        self._layout = fit._layout
        self._method = method
        self._replicates = check_count("replicates", replicates, 2)
        self._case: Cases | Located = fit._located(key, Status.INFINITE)
        fit._require_information("A test")
        if method != "wald":
            self._case = case = fit._case_for(method, f"A test by {method!r}", key)
            if method == "score":
                case.solver()
            elif method == "lr":
                check_ratio(case.bound, case.found)
            else:
                case.maximiser()
        if method == "bartlett":
            scheme = null_scheme(case.bound)
            check_resamples("replicates", replicates, case.bound, scheme)

    def test(self, null: Target, alternative: str = "two-sided") -> HypothesisTest:
        robust = self._fit._robust
        case = self._case
        label = self._fit._label if isinstance(case, Located) else case.bound.estimator.label
        if robust is not None:
            robust.check_restrictions(len(null.shift))
            label += f", {robust.source}"
        if (lone := self._fit._leverage_one) and lone.spoils(null.linearised(self._fit.coef)[1]):
            raise AutobiasError(f"The sandwich has no variance for what is tested. {REASON}")
        how = self._method, alternative, self._replicates, self._edge(null)
        return run_test(self._case, self._layout, label, null, *how)

    def _edge(self, null: Target) -> Edge | None:
        case = self._case
        phi = case.found.phi[0]
        if isinstance(case, Cases):
            return zeros.edge_in(case, null, phi)
        # A Wald test binds no model, and a loaded fit may have none.
        if (model := self._fit.model) is None or null.function is not None:
            return None
        box = make_box(model.constraints, self._layout)
        return edge_of(null, model, box, self._fit._estimated, case.coordinates.to_theta(phi))

    def explained(
        self, found: HypothesisTest, hypothesis: Any, level: float, alternative: str
    ) -> HypothesisTest:
        """The test with its contrasts' estimates, and any caution about its terms."""
        found = replace(found, notes=(*found.notes, *self._marginality(hypothesis)))
        if (contrasts := read_contrasts(hypothesis, self._layout)) is None:
            return found
        case = self._case
        target = contrasts.target
        estimate, se = (part[0] for part in intervals.plug_in(target, case.coordinates, case.found))

        def limits_at(tails: Probabilities) -> Limits:
            if isinstance(case, Located):
                return intervals.wald_limits(estimate, se, tails)
            if self._method == "bartlett":
                tails = normal_cdf(normal_quantile(tails) * found.factor**0.5)
            kind = "profile" if self._method in ("lr", "bartlett") else self._method
            return intervals.limits(case, kind, target, tails)[0]

        tails = intervals.tail_probabilities(level, alternative)
        limits = intervals.with_open_ends(limits_at, tails)
        if contrasts.written and np.isnan(limits).any():
            why = self._fit._why_lost(self._method)
            warn(f"A limit for the contrast could not be found and is NaN: {why}")
        return found._with_contrasts(contrasts, estimate, se, limits, level)

    def _marginality(self, hypothesis: Any) -> list[str]:
        tested = {t.name: t for t in map(self._layout.term, as_texts(hypothesis)) if t}
        return [
            f"{name} is also in {listing(staying)}, so this test depends on how the other "
            "variables there are coded or centred."
            for name, term in tested.items()
            if (staying := [other for other in term.within if other not in tested])
        ]

    def anova(self) -> Any:
        """A row for each term that no other contains. Fixed coefficients stay as they are held."""
        layout = self._layout
        held = ~self._fit._estimated
        if not layout.terms and not hasattr(self._fit, "formula"):
            raise AutobiasError(
                "anova tests the terms of a formula, and this fit has none. Use autobias.regress, "
                "with families.Custom for a likelihood of your own, or test() a list of names."
            )
        rows = dict[str, tuple[Scalar, int, Scalar]]()
        failures = dict[str, list[str]]()
        for term in (term for term in layout.terms if not term.within):
            matrix = without_term(term, layout)
            matrix = matrix[~matrix[:, held].any(axis=1)]
            rows[term.name] = np.nan, len(matrix), np.nan
            try:
                if len(matrix):
                    found = self.test(Target(matrix, np.zeros(len(matrix), matrix.dtype)))
                    rows[term.name] = found.statistic, found.df, found.pvalue
            except AutobiasError as error:
                failures.setdefault(str(error), []).append(term.name)
        for reason, names in failures.items():
            warn(f"The test of {listing(map(repr, names))} is NaN. {reason}")
        table = frame(list(rows.values()), index=list(rows), columns=["statistic", "df", "pvalue"])
        return table.astype({"statistic": float, "df": int, "pvalue": float}).rename_axis("term")
