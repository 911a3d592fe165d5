"""Estimates that were saved without the functions behind them."""

from typing import Any, Self

from autobias.core.errors import AutobiasError
from autobias.core.records import Record
from autobias.core.shapes import Limits
from autobias.core.status import Status
from autobias.inference.targets import named_positions
from autobias.results.estimates import Estimates
from autobias.results.hypothesis import HypothesisTest
from autobias.results.locations import restored_layout
from autobias.results.storing import Given, Restored
from autobias.results.summary import Summary, Table, summarise
from autobias.results.wald import WaldEstimates

_LEVEL = 0.95


class StoredEstimates(Restored, Estimates):
    """What `autobias.load` gives for a fit from `autobias.el` or `autobias.indirect`.

    It has the estimates, their covariance, the fit's default table, and Wald's at any level.
    """

    n: float | None
    _stored: Record

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        result = cls.__new__(cls)
        result._stored, result._layout = record, restored_layout(record["parameters"], given.init)
        result.coef, result.cov, result.notes = record["coef"], record["cov"], record["notes"]
        result.n = record["n"]
        result.status = Status(record["status"])
        return result

    def _record(self) -> Record:
        return self._stored

    def _is_stored(self, level: float, method: str | None) -> bool:
        if method is None and self._stored["is_wald"]:
            return False
        if method != "wald" and (level, method) != (_LEVEL, None):
            raise AutobiasError(
                'A saved fit of this kind keeps only its default table. Use method="wald", or fit '
                "again. Pickling keeps such a fit whole."
            )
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
