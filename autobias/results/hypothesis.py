"""The result of a hypothesis test."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import STATIC, is_traced
from autobias.core.distributions import chi_square_tail
from autobias.core.errors import AutobiasError, warn
from autobias.core.shapes import ByRow, Count, Scalar
from autobias.core.status import Status
from autobias.inference import tests
from autobias.inference.cases import Cases
from autobias.inference.targets import Target, read_hypothesis, selection
from autobias.likelihood.parameters import Layout
from autobias.results.summary import Summarised, Summary, Table, frame, number, p_value, summarise

_TITLES = {
    "wald": "Wald test",
    "score": "Score test",
    "lr": "Likelihood ratio test",
    "bartlett": "Likelihood ratio test with a bootstrap Bartlett correction",
}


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
    """

    statistic: Scalar = field(hash=False)
    df: int = field(metadata=STATIC)
    pvalue: Scalar = field(hash=False)
    title: str = field(metadata=STATIC)
    notes: tuple[str, ...] = field(default=(), metadata=STATIC)
    weights: ByRow | None = field(default=None, compare=False)
    factor: Scalar = field(default=1.0, compare=False)
    status: Count = field(default=Status.CONVERGED, compare=False)

    def _numbers(self) -> tuple[float, float]:
        if np.ndim(self.statistic):
            raise AutobiasError("This is a batch of tests. Read its statistic and pvalue arrays.")
        return float(self.statistic), float(self.pvalue)

    def summary(self) -> Summary:
        """The result as a table."""
        statistic, pvalue = self._numbers()
        row = [number(statistic), str(self.df), p_value(pvalue)]
        table = Table(["statistic", "df", "p"], [row], labels=0)
        return summarise(self.title, [], [table], self.notes)

    def to_frame(self) -> Any:
        """The result as a one-row DataFrame."""
        statistic, pvalue = self._numbers()
        return frame({"statistic": statistic, "df": self.df, "pvalue": pvalue}, index=[self.title])

    def __repr__(self) -> str:
        if is_traced(self.statistic) or np.ndim(self.statistic):
            return f"Test(statistic={self.statistic}, df={self.df}, pvalue={self.pvalue})"
        return super().__repr__()


def chi_square_pvalue(statistic: Scalar, df: int) -> Scalar:
    """The upper tail of χ², also under a transformation."""
    if not is_traced(statistic):
        return chi_square_tail(statistic, df)
    if df == 1:
        return jax.scipy.special.erfc(jnp.sqrt(statistic / 2))
    return jnp.where(jnp.isinf(statistic), 0, jax.scipy.special.gammaincc(df / 2, statistic / 2))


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
    case: Cases, target: Target, method: str, alternative: str, replicates: int
) -> HypothesisTest:
    """Test `target` = 0 on one fit."""
    df = tests.check_restrictions(case.bound, target, case.found.phi[0])
    found = tests.statistics(case, method, target, replicates)
    if np.isnan(found.statistic[0]):
        raise AutobiasError(_why_no_statistic(case, method))
    notes = []
    if alternative != "two-sided":
        notes.append(f"One-sided: the alternative is {alternative} than the null value.")
    if method == "bartlett":
        notes.append(
            f"Bartlett factor {found.factor[0]:.4f}, from {replicates:,} samples drawn under the "
            "hypothesis."
        )
        if lost := int(found.lost[0]):
            notes.append(f"{lost:,} of them could not be fitted and were left out of the factor.")
            warn(" ".join(notes[-2:]))
    title = f"{_TITLES[method]}, {case.bound.estimator.label}"
    pvalue = float(tests.p_values(found, df, alternative)[0])
    statistic, factor = float(found.statistic[0]), float(np.ravel(found.factor)[0])
    return HypothesisTest(statistic, df, pvalue, title, tuple(notes), factor=factor)


def _why_no_statistic(case: Cases, method: str) -> str:
    if method != "wald":
        return (
            "The fit under the hypothesis did not converge, or found a higher likelihood than the "
            "fit itself. Check that the hypothesis lies strictly inside the parameter space, and "
            "try other starting values for the fit."
        )
    if infinite := case.bound.layout.describe(case.found.drift[0] != 0):
        return (
            f"The estimates of {infinite} are infinite, so there is no Wald test. Use "
            'method="lr", or fit with method="mean".'
        )
    return (
        "The covariance of the tested quantities is singular, as with fewer clusters than "
        "restrictions. Test fewer."
    )
