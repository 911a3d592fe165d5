"""The intervals, tests and tables that every fit has, whatever it was fitted by."""

from contextlib import suppress
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np

from autobias.core.arrays import quietly
from autobias.core.distributions import normal_quantile
from autobias.core.errors import AutobiasError, check_level
from autobias.core.shapes import Components, Flag, Limits
from autobias.inference.intervals import ALTERNATIVES, check_choice
from autobias.inference.targets import named_positions
from autobias.results.estimates import Estimates
from autobias.results.hypothesis import HypothesisTest
from autobias.results.summary import Summary

Purpose = Literal["interval", "test"]


class Inference(NamedTuple):
    """How an interval or a test is to be made. The fit knows the `method` by this name."""

    method: str
    alternative: str
    replicates: int
    key: Any


class AbstractFit(Estimates):
    """A subclass names its methods, and gives `_limits` and `_tested` for them."""

    _DEFAULT_METHOD: ClassVar[str] = "wald"

    def confint(
        self,
        level: float = 0.95,
        method: str | None = None,
        *,
        alternative: str = "two-sided",
        parameters: Any = None,
        replicates: int = 999,
        key: Any = 0,
    ) -> Limits:
        """Confidence intervals, as an array with a row of (lower, upper) for each parameter.

        Args:
            level: The coverage aimed at.
            method: One of those that the fit's class lists, which also gives the default.
            alternative: "two-sided", "less" for an upper limit only, or "greater" for a lower.
            parameters: Names of parameters or terms, to compute only some rows.
            replicates: The samples of a method that draws any.
            key: Their random key.
        """
        how = self._read_inference("interval", method, alternative, replicates, key)
        return self._limits(check_level(level), how, named_positions(self._layout, parameters))

    def test(
        self,
        hypothesis: Any,
        method: str | None = None,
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
                function of `theta` that is zero under the hypothesis. A fit of `el` or `indirect`
                also takes the value of its only parameter.
            method: One of those that the fit's class lists, which also gives the default.
            alternative: For a single restriction, "less" or "greater" than the null value.
            replicates: The samples of a method that draws any.
            key: Their random key.
            level: The coverage of the interval that comes with a contrast.
        """
        how = self._read_inference("test", method, alternative, replicates, key)
        return self._tested(hypothesis, check_level(level), how)

    def summary(
        self,
        level: float = 0.95,
        method: str | None = None,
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
        how = self._read_inference("interval", method, alternative, replicates, key)
        limits, z = self._limits_and_scores(check_level(level), how)
        notes = self._remarks(how.method, z)
        facts = self._summary_lines()
        return self._summary(self._title, facts, limits, level, notes, z, exponentiate, alternative)

    def to_frame(
        self,
        level: float = 0.95,
        method: str | None = None,
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
        replicates: int = 999,
        key: Any = 0,
    ) -> Any:
        """The summary's table as a pandas DataFrame."""
        how = self._read_inference("interval", method, alternative, replicates, key)
        limits, z = self._limits_and_scores(check_level(level), how)
        return self._frame(limits, z, exponentiate, alternative)

    def _read_inference(
        self, purpose: Purpose, method: Any, alternative: Any, replicates: int, key: Any
    ) -> Inference:
        method = self._read_method(purpose, self._DEFAULT_METHOD if method is None else method)
        alternative = check_choice("alternative", alternative, ALTERNATIVES)
        return Inference(method, alternative, replicates, key)

    def _read_method(self, purpose: Purpose, method: Any) -> str:
        return check_choice(f"{purpose} for these estimates", method, ("wald",))

    def _limits(self, level: float, how: Inference, positions: list[int]) -> Limits:
        return self._wald_limits(level, np.array(positions, int), how.alternative)

    def _tested(self, hypothesis: Any, level: float, how: Inference) -> HypothesisTest:
        """The test, with the estimates and limits of any contrasts that it tests."""
        raise NotImplementedError

    def _limits_and_scores(self, level: float, how: Inference) -> tuple[Limits, Components | None]:
        """A table's limits and, unless they are Wald's, the tests of zero that they invert."""
        limits = self._limits(level, how, list(range(self._layout.size)))
        return limits, None if how.method == "wald" else self._scores(how)

    def _scores(self, how: Inference) -> Components | None:
        """The normal score of each parameter's test of zero; NaN where it cannot be made."""
        test = self._read_inference("test", *how)
        pvalues = np.full(self._layout.size, np.nan)
        for position in range(len(pvalues)):
            with suppress(AutobiasError):
                pvalues[position] = self._tested({position: 0.0}, 0.95, test).pvalue
        if how.alternative == "two-sided":
            return np.copysign(quietly(normal_quantile)(pvalues / 2), self.coef)
        return quietly(normal_quantile)(pvalues) * (1 if how.alternative == "less" else -1)

    @property
    def _title(self) -> str:
        raise NotImplementedError

    def _summary_lines(self) -> list[str]:
        """The lines under the summary's title."""
        raise NotImplementedError

    @property
    def _is_fixed(self) -> Flag:
        """Which parameters were held at known values."""
        return self._flat_se == 0

    def _method_label(self, method: str) -> str:
        return method

    def _remarks(self, method: str, z: Components | None) -> list[str]:
        """Notes on intervals and tests other than Wald's, and on fixed parameters."""
        is_fixed = np.asarray(self._is_fixed)
        notes = []
        if z is not None:
            notes.append(
                f"Intervals: {self._method_label(method)}. The p-values test zero in the same way, "
                "and z is their normal score."
            )
            if (untested := np.isnan(z) & ~is_fixed).any():
                notes.append(
                    f"There is no p-value for {self._layout.describe(untested)}: zero lies outside "
                    "the parameter space, or the fit there failed."
                )
        if is_fixed.any():
            notes.append(f"Held fixed: {self._layout.describe(is_fixed)}.")
        return notes
