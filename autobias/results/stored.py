"""A saved fit's tables, and the whole fit again where they come with a call to repeat."""

from typing import Any, Self

import numpy as np

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError, unwarned, warn
from autobias.core.shapes import Components, Flag, Limits
from autobias.core.status import Status
from autobias.io.records import Record
from autobias.results.abstract_fit import AbstractFit, Inference, Purpose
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

_LEVEL = 0.95
# Stands for whichever method made the table in the file.
_STORED = "stored"
# How far the objective, on the χ² scale, may differ and be the same, by the coarser precision.
_SAME_OBJECTIVE = {np.dtype(np.float64): 1e-4, np.dtype(np.float32): 5e-2}


def _same_probe(stored: Record | None, fit: Any) -> bool:
    if stored is None:
        return True
    slack = max(_SAME_OBJECTIVE[stored["point"].dtype], _SAME_OBJECTIVE[float_type()])
    return np.allclose(fit._probe(stored)["values"], stored["values"], slack, slack, equal_nan=True)


class StoredEstimates(Restored, AbstractFit):
    """What `autobias.load` gives for a fit without its data, or whose call it cannot repeat.

    It has the estimates, their covariance, the fit's default table, and under `method="wald"`
    Wald's intervals and tests at any level.
    """

    _DEFAULT_METHOD = _STORED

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

    def _read_method(self, purpose: Purpose, method: Any) -> str:
        if method == "wald" or (method == _STORED and self._stored["is_wald"]):
            return "wald"
        if (purpose, method) != ("interval", _STORED):
            raise self._only_tables()
        return _STORED

    def _limits(self, level: float, how: Inference, positions: list[int]) -> Limits:
        if how.method == "wald":
            return super()._limits(level, how, positions)
        if (level, how.alternative) != (_LEVEL, "two-sided"):
            raise self._only_tables()
        return self._stored["table"][["lower", "upper"]].to_numpy()[positions]

    def _scores(self, how: Inference) -> Components:
        return self._stored["table"]["z"].to_numpy()

    @property
    def _starts_at_zero(self) -> Flag:
        return self._stored.get("starts_at_zero", False)

    @property
    def _wald(self) -> WaldEstimates:
        return WaldEstimates(self.coef, self.cov, self.status, self._layout, ())

    def _tested(self, hypothesis: Any, level: float, how: Inference) -> HypothesisTest:
        return self._wald._tested(hypothesis, level, how)

    def quantity(self, tau: Any, method: str = "plugin", **options: Any) -> WaldEstimates:
        """A function of the parameters, with Wald intervals."""
        return self._wald.quantity(tau, method, **options)

    @property
    def _title(self) -> str:
        return self._stored["summary"][0]

    def _summary_lines(self) -> list[str]:
        return self._stored["summary"][1]

    def _remarks(self, method: str, z: Components | None) -> list[str]:
        if method == "wald":
            return super()._remarks(method, z)
        return [note for note in self._stored["summary"][3] if note not in self.notes]
