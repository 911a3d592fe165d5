"""The result of a hypothesis test."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError, warn
from autobias.inference import tests
from autobias.inference.cases import Cases
from autobias.inference.targets import Target
from autobias.results.summary import Summarised, Summary, Table, frame, number, p_value, summarise

_TITLES = {
    "wald": "Wald test",
    "score": "Score test",
    "lr": "Likelihood ratio test",
    "bartlett": "Likelihood ratio test with a bootstrap Bartlett correction",
}


@dataclass(frozen=True, repr=False)
class HypothesisTest(Summarised):
    """A test's χ² statistic, degrees of freedom and p-value."""

    statistic: float
    df: int
    pvalue: float
    title: str
    notes: tuple[str, ...] = ()

    def summary(self) -> Summary:
        """The result as a table."""
        row = [number(self.statistic), str(self.df), p_value(self.pvalue)]
        return summarise(
            self.title, [], [Table(["statistic", "df", "p"], [row], labels=0)], self.notes
        )

    def to_frame(self) -> Any:
        """The result as a one-row DataFrame."""
        return frame(
            {"statistic": self.statistic, "df": self.df, "pvalue": self.pvalue}, index=[self.title]
        )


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
    return HypothesisTest(float(found.statistic[0]), df, pvalue, title, tuple(notes))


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
