"""What every fit and quantity holds, prints and exports."""

from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import numpy as np

from autobias.core.arrays import Same, is_traced, quietly
from autobias.core.distributions import normal_cdf
from autobias.core.errors import AutobiasError, listing, warn
from autobias.core.shapes import Components, Count, Flag, Limits, Matrix, Tree
from autobias.core.status import Status
from autobias.inference.higher_order import OBSTACLES
from autobias.inference.intervals import read_side, tail_probabilities, wald_limits, with_open_ends
from autobias.inference.tests import side_notes
from autobias.io import archive
from autobias.io.records import Record
from autobias.likelihood.parameters import Layout
from autobias.results.storing import Saved, layout_record
from autobias.results.summary import (
    Labelled,
    Summarised,
    Summary,
    exponentiated,
    frame,
    interval_frame,
    interval_table,
    number,
    p_value,
    summarise,
)

_AS_TEXT = {
    "estimate": number,
    "se": number,
    "z": lambda z: "-" if np.isnan(z) else f"{z:.2f}",
    "pvalue": p_value,
}


def concrete(tree: Same) -> Same:
    """NumPy arrays and scalars, where the values are known."""
    return tree if is_traced(tree) else jax.tree.map(lambda leaf: np.asarray(leaf)[()], tree)


def read_only(*arrays: Any) -> None:
    """Lock NumPy arrays that a result shows and also computes from."""
    for array in arrays:
        if isinstance(array, np.ndarray):
            array.flags.writeable = False


def as_status(status: Count) -> Count:
    """A `Status`, where the value is known."""
    return status if is_traced(status) else Status(int(status))


class Estimates(Saved, Labelled, Summarised):
    """Named estimates with standard errors, which by default come from their covariance."""

    coef: Components
    cov: Matrix
    status: Count
    notes: Sequence[str]
    _layout: Layout

    _LOST_LIMIT: ClassVar[str] = (
        "the restricted fits stopped converging on the way. If a parameter has a bound, state it "
        "in constraints=; otherwise use a bootstrap interval."
    )

    @property
    def names(self) -> list[str]:
        """The names of the entries of `coef`."""
        return list(self._layout.names)

    @property
    def params(self) -> Tree:
        """The estimates, shaped like `init`."""
        return self._shaped(self.coef)

    @property
    def se(self) -> Tree:
        """The standard errors, shaped like `init`."""
        return self._shaped(self._flat_se)

    @property
    def converged(self) -> Flag:
        """Whether the solver reached a finite estimate that can be used."""
        return self.status == Status.CONVERGED

    def cov_frame(self) -> Any:
        """`cov` as a pandas DataFrame, labelled by `names`."""
        return self._square(self.cov)

    def save(self, path: Any, *, data: bool = True) -> None:
        """Write this result to a file that `autobias.load` reads. It holds no code.

        With `data=False` it holds no row of the data either, and so only the estimates, their
        covariance and the default table.
        """
        if data:
            super().save(path)
        else:
            archive.write(path, Estimates._RECORD, Estimates._record(self))

    def _square(self, matrix: Matrix) -> Any:
        return frame(np.asarray(matrix), index=self.names, columns=self.names)

    @property
    def _flat_se(self) -> Components:
        return abs(self.cov.diagonal(axis1=-2, axis2=-1)) ** 0.5

    def _shaped(self, flat: Components) -> Tree:
        return self._layout.unflatten(flat, jax.device_put)

    @property
    def _starts_at_zero(self) -> Flag:
        """The entries that have zero as a bound, so that its test can only be one-sided."""
        return False

    @property
    def _is_plain(self) -> bool:
        return not is_traced(self.coef) and np.ndim(self.coef) == 1

    @property
    def _failure(self) -> str:
        return f"NOT CONVERGED: {as_status(self.status)}".removesuffix(": not converged")

    def _require_usable(self, *tolerated: Status) -> None:
        if np.ndim(self.coef) > 1:
            raise AutobiasError("This is a batch of fits. Call the method inside the vmap.")
        if self._is_plain and not self.converged and self.status not in tolerated:
            raise AutobiasError(
                f"This fit cannot be used for inference ({as_status(self.status)}). "
                + " ".join(self.notes)
            )

    def _wald_limits(
        self, level: float, rows: Any = slice(None), alternative: str = "two-sided"
    ) -> Limits:
        coef = self.coef[..., rows]
        se = self._flat_se[..., rows]
        tails = tail_probabilities(level, alternative)
        return with_open_ends(lambda p: wald_limits(coef, se, p), tails)

    def _warn_if_lost(self, limits: Limits, method: str, rows: Any = slice(None)) -> Limits:
        if len(lost := np.array(self.names)[rows][np.isnan(limits).any(axis=1)]):
            warn(
                f"A {method} limit for {listing(lost)} could not be found and is NaN: "
                + self._why_lost(method)
            )
        return limits

    def _why_lost(self, method: str) -> str:
        if method not in OBSTACLES:
            return self._LOST_LIMIT
        return f'on the way, {OBSTACLES[method]}; or the fits stopped converging. Use "profile".'

    @quietly
    def _columns(self, z: Components | None) -> dict[str, Components]:
        """The table's columns. `z` tests zero as the intervals do, and by default is Wald's."""
        coef = np.asarray(self.coef)
        se = np.asarray(self._flat_se)
        is_one_sided = z is None and self._starts_at_zero
        z = np.where(se > 0, coef / se, np.nan) if z is None else z
        sides = np.where(is_one_sided, 1, 2)
        return {"estimate": coef, "se": se, "z": z, "pvalue": sides * normal_cdf(-np.abs(z))}

    def _table(
        self, limits: Limits, z: Components | None, exponentiate: bool, alternative: str
    ) -> tuple[dict[str, Components], Limits]:
        columns = self._columns(z)
        if "z" in columns and alternative != "two-sided":
            columns["pvalue"] = normal_cdf(columns["z"] * (1 if alternative == "less" else -1))
        table = columns, np.asarray(limits)
        return exponentiated(*table, self._own_scale) if exponentiate else table

    def _frame(
        self,
        limits: Limits,
        z: Components | None = None,
        exponentiate: bool = False,
        alternative: str = "two-sided",
    ) -> Any:
        table = self._table(limits, z, exponentiate, alternative)
        return interval_frame(self._KIND, self.names, *table)

    def _record(self) -> Record:
        """The tables alone, which is all that is left without the objective."""
        if not self._is_plain:
            raise AutobiasError("This is a batch of fits, or is traced. Save one fit at a time.")
        title, facts, tables, notes = self.summary()._parts
        table = self.to_frame()  # type: ignore[attr-defined]
        limits = table[["lower", "upper"]].to_numpy()
        return {
            "n": getattr(self, "n", None),
            "is_wald": np.array_equal(limits, self._wald_limits(0.95)),
            "parameters": layout_record(self._layout),
            "starts_at_zero": self._starts_at_zero,
            "coef": self.coef,
            "cov": self.cov,
            "status": int(self.status),
            "notes": tuple(self.notes),
            "table": table,
            "summary": [title, facts, list(map(list, tables)), notes],
        }

    def _summary(
        self,
        title: str,
        facts: list[str],
        limits: Limits,
        level: float,
        notes: list[str],
        z: Components | None = None,
        exponentiate: bool = False,
        alternative: str = "two-sided",
    ) -> Summary:
        columns, limits = self._table(limits, z, exponentiate, alternative)
        notes = [*side_notes(read_side(alternative)), *notes]
        cells = {k.removesuffix("value"): map(_AS_TEXT[k], v) for k, v in columns.items()}
        table = interval_table(self.names, cells, limits, level, exponentiate)
        notes = [*self._on_exponentials() * bool(exponentiate), *notes]
        return summarise(title, facts, [table], [*notes, *self.notes])
