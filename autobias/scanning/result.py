"""The result of a scan."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from autobias.core.arrays import quietly
from autobias.core.errors import AutobiasError, Remark
from autobias.core.status import Status
from autobias.inference.intervals import tail_probabilities, wald_limits
from autobias.io.records import Record
from autobias.results.storing import Given, Restored
from autobias.results.summary import Summarised, Summary, Table, number, percent, summarise
from autobias.scanning.lanes import Rows

_SHOWN = 10
# A p-value below this power of ten is about to underflow.
_LEAST_POWER = -300
_TESTS = {"lr": "likelihood ratio", "wald": "Wald", "score": "score"}
_STATUSES = {Status.UNIDENTIFIED: "constant or aliased", Status.NOT_FINITE: "refused"}


@quietly
def log_tail(statistic: np.ndarray, df: np.ndarray) -> np.ndarray:
    """log P(χ² > statistic), also where that underflows.

    There the asymptotic series of the incomplete gamma function serves (DLMF 8.11.2).
    """
    a = df / 2
    x = statistic / 2
    far = (
        (a - 1) * np.log(x)
        - x
        - special.gammaln(a)
        + np.log1p((a - 1) / x * (1 + (a - 2) / x * (1 + (a - 3) / x)))
    )
    plain = special.chdtrc(df, statistic)
    return np.where(plain < 10.0**_LEAST_POWER, far, np.log(plain))


@dataclass(repr=False, eq=False)
class Scan(Restored, Summarised):
    """The result of `autobias.scan`.

    Attributes:
        names: Those of the columns or responses; their positions, if they had none.
    """

    _RECORD = "scan"

    _found: Rows
    names: list[Any]
    _coefficients: Sequence[str]
    _rows: int
    _label: str
    _facts: list[str]
    _test: str
    _intervals: str
    _level: float
    _role: str
    _given_notes: list[str]

    @property
    def notes(self) -> list[str]:
        """Whatever was warned of."""
        found = self._found
        notes = list(self._given_notes)
        codes, counts = np.unique(found.status[found.status != 0], return_counts=True)
        if len(codes):
            kinds = ", ".join(
                f"{count:,} {_text(code)}" for code, count in zip(codes, counts, strict=True)
            )
            notes.append(
                f"Of {len(self.names):,} {self._role}, some have no ordinary fit: {kinds}. See "
                "the column status."
            )
        if lost := np.sum(np.isnan(found.statistic) & (found.status == 0)):
            notes.append(f"The test failed for {lost:,} fits, whose p-values are NaN.")
        if gaps := np.sum(found.rows < self._rows):
            notes.append(
                Remark(
                    f"Missing values dropped up to {self._rows - found.rows.min():,} rows from "
                    f"{gaps:,} fits."
                )
            )
        return notes

    def _sided(self, alternative: str) -> tuple[np.ndarray, np.ndarray]:
        """The limits, and the logarithms of the p-values."""
        found = self._found
        tails = tail_probabilities(self._level, alternative)
        if alternative == "two-sided":
            return found.limits, log_tail(found.statistic, found.df)
        if (width := len(self._coefficients)) > 1:
            raise AutobiasError(
                f"A one-sided test needs a single coefficient; this scan's term has {width}."
            )
        if self._intervals != "wald":
            raise AutobiasError(
                f"This scan holds only its two-sided {self._intervals} limits. For one side, scan "
                'with intervals="wald", or take one limit of a scan with twice the error rate.'
            )
        root = np.sign(found.estimate[:, 0]) * np.sqrt(np.maximum(found.statistic, 0))
        logs = special.log_ndtr(root if alternative == "less" else -root)
        return wald_limits(found.estimate, found.se, tails), logs

    def to_frame(
        self, *, exponentiate: bool = False, alternative: str = "two-sided"
    ) -> pd.DataFrame:
        """A pandas DataFrame with a row for each column or response.

        It has `estimate`, `se`, `lower`, `upper`, the test's `statistic` and `pvalue`, the natural
        `log_pvalue`, which does not underflow, the `rows` used, how many were `missing`, and the
        `status`. A term of several coefficients has a row for each, which share its test.

        Args:
            exponentiate: Give the exponentials of the estimates and limits, such as odds ratios.
            alternative: "less" or "greater" makes the tests and Wald's limits one-sided.
        """
        found = self._found
        width = len(self._coefficients)
        limits, logs = self._sided(alternative)
        estimate = found.estimate.ravel()
        se = found.se.ravel()
        limits = limits.reshape(-1, 2)
        if exponentiate:
            estimate = quietly(np.exp)(estimate)
            limits = quietly(np.exp)(limits)
            se = se * estimate
        each = {"statistic": found.statistic, "pvalue": np.exp(logs), "log_pvalue": logs}
        each |= {"rows": found.rows, "missing": self._rows - found.rows}
        each["status"] = np.array(list(map(_text, Status)), object)[found.status]
        table = {"estimate": estimate, "se": se, "lower": limits[:, 0], "upper": limits[:, 1]}
        table = (
            {"coefficient": np.tile(self._coefficients, len(logs))} | table if width > 1 else table
        )
        index = pd.Index(self.names, name=self._role[:-1], tupleize_cols=False).repeat(width)
        return pd.DataFrame(
            table | {name: values.repeat(width) for name, values in each.items()}, index
        )

    def summary(self, *, exponentiate: bool = False, alternative: str = "two-sided") -> Summary:
        """The ten with the smallest p-values."""
        frame = self.to_frame(exponentiate=exponentiate, alternative=alternative)
        top = frame.sort_values("log_pvalue", kind="stable")[:_SHOWN]
        rows = [
            [
                f"{row.Index} {getattr(row, 'coefficient', '')}".strip(),
                *(number(value, 4) for value in (row.estimate, row.se, row.lower, row.upper)),
                _p_value(row.log_pvalue),
                f"{row.rows:,}",
            ]
            for row in top.itertuples()
        ]
        level = percent(self._level)
        estimate = "exp(estimate)" if exponentiate else "estimate"
        header = ["", estimate, "se", f"{level} lower", f"{level} upper", "p", "rows"]
        term = f" of {', '.join(self._coefficients)}" * (self._role == "responses")
        term += f", one-sided ({alternative})" * (alternative != "two-sided")
        lines = [*self._facts, f"Test: {_TESTS[self._test]}{term}. Intervals: {self._intervals}."]
        table = Table(header, rows, "The smallest p-values, not adjusted for their number")
        return summarise(
            f"Scan of {len(self.names):,} {self._role} by {self._label}", lines, [table], self.notes
        )

    def _record(self) -> Record:
        state = {name.lstrip("_"): value for name, value in vars(self).items()}
        return state | {"found": self._found._asdict(), "names": np.fromiter(self.names, object)}

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        state: Record = record | {"found": Rows(**record["found"]), "names": list(record["names"])}
        return cls(**{name: state[name.lstrip("_")] for name in cls.__dataclass_fields__})


def _text(code: int) -> str:
    return _STATUSES.get(Status(code), str(Status(code)))


def _p_value(log: float) -> str:
    if not np.isfinite(log):
        return "-"
    power = int(np.floor(log / np.log(10)))
    return (
        f"{np.exp(log):.2g}"
        if power > _LEAST_POWER
        else f"{np.exp(log - power * np.log(10)):.1f}e{power}"
    )
