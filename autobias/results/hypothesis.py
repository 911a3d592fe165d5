"""The result of a hypothesis test."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import STATIC, is_traced
from autobias.core.errors import AutobiasError
from autobias.core.shapes import ByRow, Components, Count, Limits, Scalar
from autobias.core.status import Status
from autobias.inference.contrasts import Contrasts
from autobias.inference.targets import Target, read_hypothesis, selection
from autobias.likelihood.parameters import Layout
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
