"""Estimates that have a covariance and no objective."""

from typing import Any, ClassVar

import numpy as np

from autobias.core.arrays import node
from autobias.core.shapes import Limits
from autobias.inference.intervals import check_choice
from autobias.inference.targets import named_positions
from autobias.results.hypothesis import HypothesisTest, read_null
from autobias.results.profiled import Asymptotic, with_contrasts
from autobias.results.summary import Summary


@node
class WaldEstimates(Asymptotic):
    """They have Wald intervals and tests, and quantities by the delta method."""

    _TITLE: ClassVar[str] = "Estimates from a saved fit"
    _SOURCE: ClassVar[str] = "its covariance, by the delta method"

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        alternative: str = "two-sided",
        parameters: Any = None,
    ) -> Limits:
        """Wald intervals. The arguments are those of `Fit.confint`."""
        check_choice("interval for these estimates", method, ("wald",))
        positions = named_positions(self._layout, parameters)
        return self._wald_limits(level, np.array(positions), alternative)

    def test(
        self,
        hypothesis: Any,
        method: str = "wald",
        *,
        alternative: str = "two-sided",
        level: float = 0.95,
    ) -> HypothesisTest:
        """A Wald test. The arguments are those of `Fit.test`."""
        check_choice("test for these estimates", method, ("wald",))
        test = self._wald_test(read_null(hypothesis, self._layout), alternative)
        return with_contrasts(test, self, hypothesis, level, method, alternative=alternative)

    def summary(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
    ) -> Summary:
        """A table of the estimates."""
        title = self._TITLE
        facts = [f"Standard errors: {self._SOURCE}."]
        limits = self.confint(level, method, alternative=alternative)
        return self._summary(title, facts, limits, level, [], None, exponentiate, alternative)

    def to_frame(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
    ) -> Any:
        """The summary's table as a pandas DataFrame."""
        return self._frame(
            self.confint(level, method, alternative=alternative), None, exponentiate, alternative
        )
