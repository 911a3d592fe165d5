"""The table of estimates and limits that results print and export."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from autobias.core.shapes import Components, Limits
from autobias.results.summary import Table, frame, number, percent


def interval_frame(
    kind: str, names: Sequence[str], columns: Mapping[str, Components], limits: Limits
) -> Any:
    """A DataFrame with a row for each name, of this `kind`."""
    columns = {**columns, "lower": limits[:, 0], "upper": limits[:, 1]}
    return frame(columns, index=list(names)).rename_axis(kind)


def interval_table(
    names: Sequence[str], columns: Mapping[str, Iterable[str]], limits: Limits, level: float
) -> Table:
    """The same as text."""
    ends = ([number(limit, 5) for limit in side] for side in limits.T)
    header = ["", *columns, f"{percent(level)} lower", f"{percent(level)} upper"]
    return Table(header, list(zip(names, *columns.values(), *ends, strict=True)))
