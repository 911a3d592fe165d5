"""The table of estimates and limits that results print and export."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from autobias.core.arrays import quietly
from autobias.core.errors import listing
from autobias.core.shapes import Components, Limits
from autobias.inference.targets import named_positions
from autobias.likelihood.parameters import Layout
from autobias.results.summary import Table, frame, number, percent


class Labelled:
    """A result with a row for each name in its layout."""

    _layout: Layout
    _KIND: ClassVar[str] = "parameter"
    # The positions of those that are no logarithms, and that `exponentiate` leaves alone.
    _own_scale: tuple[int, ...] = ()

    def confint_frame(self, *arguments: Any, exponentiate: bool = False, **options: Any) -> Any:
        """What `confint` gives for the same arguments, as a labelled pandas DataFrame."""
        limits = np.asarray(self.confint(*arguments, **options))  # type: ignore[attr-defined]
        rows = named_positions(self._layout, options.get("parameters"))
        if exponentiate:
            with np.errstate(over="ignore"):
                limits = np.where(np.isin(rows, self._own_scale)[:, None], limits, np.exp(limits))
        return interval_frame(self._KIND, [self._layout.names[j] for j in rows], {}, limits)

    def _on_exponentials(self) -> list[str]:
        kept = listing(self._layout.names[j] for j in self._own_scale)
        return [
            "Estimates and limits are exponentiated, and standard errors follow by the delta "
            "method." + f" Left as they are: {kept}." * bool(kept)
        ]


@quietly
def exponentiated(
    columns: Mapping[str, Components], limits: Limits, left: Sequence[int]
) -> tuple[dict[str, Components], Limits]:
    """A table for the exponentials of all but the rows `left`. Its tests stay the same."""
    kept = np.isin(np.arange(len(limits)), left)
    estimate = np.where(kept, columns["estimate"], np.exp(columns["estimate"]))
    se = columns["se"] * np.where(kept, 1, estimate)
    limits = np.where(kept[:, None], limits, np.exp(limits))
    return {**columns, "estimate": estimate, "se": se}, limits


def interval_frame(
    kind: str, names: Sequence[str], columns: Mapping[str, Components], limits: Limits
) -> Any:
    """A DataFrame with a row for each name, of this `kind`."""
    columns = {**columns, "lower": limits[:, 0], "upper": limits[:, 1]}
    return frame(columns, index=list(names)).rename_axis(kind)


def interval_table(
    names: Sequence[str],
    columns: Mapping[str, Iterable[str]],
    limits: Limits,
    level: float,
    is_exponentiated: bool = False,
) -> Table:
    """The same as text."""
    ends = ([number(limit, 5) for limit in side] for side in limits.T)
    header = ["", *columns, f"{percent(level)} lower", f"{percent(level)} upper"]
    header[1] = f"exp({header[1]})" if is_exponentiated else header[1]
    return Table(header, list(zip(names, *columns.values(), *ends, strict=True)))
