"""One column of a scan by `regress` itself, which defines what every other way must give."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from autobias.core.errors import AutobiasError, listing, unwarned
from autobias.core.shapes import Array
from autobias.core.status import Status
from autobias.regression.calls import Call
from autobias.regression.fit import RegressionFit
from autobias.regression.formula import read_sides
from autobias.regression.frames import Table

SCANNED = "scanned_"
# A seed that no simulated covariate is likely to share.
SEED = 0x5CA9


def noise(rows: int) -> np.ndarray:
    """A column that is aliased with nothing."""
    return np.random.default_rng([SEED, rows]).standard_normal(rows)


class Rows(NamedTuple):
    """Results, with the columns first. Each field's name is that of an array in a checkpoint."""

    estimate: Float[Array, "columns coefficients"]
    se: Float[Array, "columns coefficients"]
    limits: Float[Array, "columns coefficients 2"]
    statistic: Float[Array, " columns"]
    df: Int[Array, " columns"]
    rows: Int[Array, " columns"]
    status: Int[Array, " columns"]
    digest: Int[Array, " columns"]

    @classmethod
    def blank(cls, count: int, width: int) -> "Rows":
        return cls(
            estimate=np.full((count, width), np.nan),
            se=np.full((count, width), np.nan),
            limits=np.full((count, width, 2), np.nan),
            statistic=np.full(count, np.nan),
            df=np.full(count, width),
            rows=np.full(count, 0),
            status=np.full(count, int(Status.UNIDENTIFIED)),
            digest=np.full(count, 0),
        )


@dataclass(frozen=True)
class Request:
    """What a scan was asked.

    Attributes:
        call: That of `regress`, with the scanned column named in its formula, but not in its data.
        name: That column's.
        term: What is reported: the column itself or, if that is the response, some term.
    """

    call: Call
    name: str
    term: str | None
    test: str
    intervals: str
    level: float

    @property
    def of_responses(self) -> bool:
        return self.term != self.name

    def fit(self, column: np.ndarray, **changes: Any) -> RegressionFit:
        with unwarned():
            data = self.call.data.with_column(self.name, column)
            return RegressionFit._made(self.call._replace(data=data, **changes))

    def positions(self, fit: RegressionFit) -> list[int]:
        """Those of the coefficients that are reported."""
        layout = fit._layout
        if self.term is not None:
            found = list(layout.positions(self.term))
        else:
            found = list(layout.terms[0].positions) if layout.terms else [0]
        if not found:
            raise AutobiasError(
                "The term to report is constant or aliased, so it has no coefficient. Name "
                "another with term=."
            )
        return found

    def _displaces(self, fit: RegressionFit, column: np.ndarray) -> bool:
        """Whether the column is aliased with an interaction, which `regress` leaves out for it."""
        if self.of_responses or not fit.aliased:
            return False
        return len(self.fit(noise(len(column)) + 0 * column).names) > len(fit.names)

    def fill(self, found: Rows, place: int, column: np.ndarray, names: list[str]) -> None:
        """Put one column's results in `found`. The coefficients must have these `names`."""
        fit = self.fit(column)
        found.rows[place] = (
            np.count_nonzero(fit._whole.data.weights) if fit.weights is not None else len(fit.y)
        )
        if lost := [name for name in names if name not in fit.names]:
            if not self.of_responses:
                return
            raise AutobiasError(
                f"The rows that have this response cannot estimate {listing(lost)}, as where they "
                "lack a level. Fit it with regress."
            )
        if self._displaces(fit, column):
            return
        positions = [fit.names.index(name) for name in names]
        is_usable = fit._whole.solution.on_edge
        found.status[place] = fit.status
        if not (is_usable or fit._whole.solution.usable):
            return
        found.estimate[place] = fit.coef[positions]
        found.se[place] = fit._flat_se[positions]
        with unwarned():
            found.limits[place] = fit.confint(self.level, self.intervals, parameters=names)
            if self.test != "wald" or np.isfinite(found.se[place]).all():
                found.statistic[place] = fit.test(names, self.test).statistic


def with_scanned(
    formula: str, table: Table, of_responses: bool, scope: Mapping[str, Any]
) -> tuple[str, str]:
    """The formula with the scanned column in it, and that column's name."""
    is_open = of_responses and isinstance(formula, str) and formula.strip().startswith("~")
    left, (first, *rest) = read_sides(f"{SCANNED} {formula}" if is_open else formula)
    if not of_responses:
        return f"{left} ~ {' | '.join([f'{first.strip()} + {SCANNED}', *rest])}", SCANNED
    words = set(re.findall(r"(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*[(=])", left))
    if len(names := {left} if left in words else words - set(table.names) - set(scope)) != 1:
        raise AutobiasError(
            'With responses=, write the formula as "y ~ x + z", where y stands for each response. '
            f"Inside a function, as in Surv(time, y), it must be the one name that is not a column"
            f"{f'; here those are {listing(sorted(names))}' * bool(names)}."
        )
    return f"{left} ~ {' | '.join([first.strip(), *rest])}", names.pop()
