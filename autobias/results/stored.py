"""A saved fit's tables, and the whole fit again where they come with a call to repeat."""

from typing import Any, Self

import numpy as np

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError, unwarned, warn
from autobias.core.shapes import Flag, Limits
from autobias.core.status import Status
from autobias.inference.targets import named_positions
from autobias.io.records import Record
from autobias.results.calls import (
    Call,
    how_to_load,
    lacks_class,
    restored_calls,
    run_calls,
    wanted_code,
)
from autobias.results.estimates import Estimates, read_only
from autobias.results.hypothesis import HypothesisTest
from autobias.results.profiled import WaldEstimates
from autobias.results.repeatable import agree
from autobias.results.storing import Given, Restored, restored_layout
from autobias.results.summary import Summary, Table, summarise

_LEVEL = 0.95
# How far the objective, on the χ² scale, may differ and be the same, by the coarser precision.
_SAME_OBJECTIVE = {np.dtype(np.float64): 1e-4, np.dtype(np.float32): 5e-2}


def _same_probe(stored: Record | None, fit: Any) -> bool:
    if stored is None:
        return True
    slack = max(_SAME_OBJECTIVE[stored["point"].dtype], _SAME_OBJECTIVE[float_type()])
    return np.allclose(fit._probe(stored)["values"], stored["values"], slack, slack, equal_nan=True)


class StoredEstimates(Restored, Estimates):
    """What `autobias.load` gives for a fit without its data, or whose call it cannot repeat.

    It has the estimates, their covariance, the fit's default table, and Wald's at any level.
    """

    n: float | None
    _stored: Record

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        result = cls.__new__(cls)
        result._stored = record
        result._layout = restored_layout(record["parameters"], given.init)
        result.coef = record["coef"]
        result.cov = record["cov"]
        read_only(result.coef, result.cov)
        result.notes = record["notes"]
        result.n = record["n"]
        result.status = Status(record["status"])
        return result

    def _record(self) -> Record:
        return self._stored

    def _only_tables(self) -> AutobiasError:
        usage = how_to_load(self._stored["calls"]) if "calls" in self._stored else None
        remedy = f"A file holds no code, so pass yours again: {usage}." if usage else "Fit again."
        return AutobiasError(
            "This loaded fit has only its default table, and Wald's intervals and tests under "
            f'method="wald". {remedy}'
        )

    def _refitted(self, given: Given) -> Estimates:
        """The whole fit, if the file has its call and any code is `given`; or else these tables."""
        records = self._stored.get("calls")
        if records is None or (given.model is None and wanted_code(records)):
            return self
        if given.model is None and given.init is None and lacks_class(records):
            return self
        try:
            return self._checked(restored_calls(records, given))
        except AutobiasError as error:
            if given.model is not None:
                raise
            warn(f"{error} Only its tables are loaded; for the rest, fit again.")
            return self

    def _checked(self, calls: list[Call]) -> Estimates:
        try:
            # The first call gave the warnings, and the notes still hold them.
            with unwarned():
                fit = run_calls(calls)
        except AutobiasError as error:
            raise AutobiasError(f"The saved fit's call could not be repeated: {error}") from error
        if not agree(self, fit) or not _same_probe(self._stored["probe"], fit):
            raise AutobiasError(
                "Repeating the saved fit's call does not give its stored values. A function, "
                "something that it reads, the precision or the release has changed."
            )
        return fit

    def _is_stored(self, level: float, method: str | None) -> bool:
        if method is None and self._stored["is_wald"]:
            return False
        if method != "wald" and (level, method) != (_LEVEL, None):
            raise self._only_tables()
        return method is None

    def confint(
        self,
        level: float = _LEVEL,
        method: str | None = None,
        *,
        alternative: str = "two-sided",
        parameters: Any = None,
    ) -> Limits:
        """The stored limits, or with `method="wald"` those from the standard errors."""
        rows = named_positions(self._layout, parameters)
        if self._is_stored(level if alternative == "two-sided" else 0, method):
            return self._stored["table"][["lower", "upper"]].to_numpy()[rows]
        return self._wald_limits(level, rows, alternative)

    @property
    def _starts_at_zero(self) -> Flag:
        return self._stored.get("starts_at_zero", False)

    @property
    def _wald(self) -> WaldEstimates:
        return WaldEstimates(self.coef, self.cov, self.status, self._layout, ())

    def test(self, hypothesis: Any, method: str | None = None, **options: Any) -> HypothesisTest:
        """A Wald test. If that was not the fit's default, ask for it with `method="wald"`."""
        self._is_stored(0, method)
        return self._wald.test(hypothesis, **options)

    def quantity(self, tau: Any, method: str = "plugin", **options: Any) -> WaldEstimates:
        """A function of the parameters, with Wald intervals."""
        return self._wald.quantity(tau, method, **options)

    def to_frame(
        self, level: float = _LEVEL, method: str | None = None, *, exponentiate: bool = False
    ) -> Any:
        """The table as a pandas DataFrame."""
        z = self._stored["table"]["z"].to_numpy() if self._is_stored(level, method) else None
        return self._frame(self.confint(level, method), z, exponentiate)

    def summary(
        self, level: float = _LEVEL, method: str | None = None, *, exponentiate: bool = False
    ) -> Summary:
        """The table as text."""
        title, facts, tables, notes = self._stored["summary"]
        if (is_stored := self._is_stored(level, method)) and not exponentiate:
            return summarise(title, facts, [Table(*table) for table in tables], notes)
        z = self._stored["table"]["z"].to_numpy() if is_stored else None
        notes = [note for note in notes if note not in self.notes]
        notes = notes if is_stored else self._remarks("wald", None, self._flat_se == 0)
        limits = self.confint(level, method)
        return self._summary(title, facts, limits, level, notes, z, exponentiate)
