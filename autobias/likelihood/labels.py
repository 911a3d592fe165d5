"""Labels: matching a column to the data's rows by its index, and telling groups apart."""

import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from numbers import Real
from typing import Any

import jax
import numpy as np

from autobias.core.errors import AutobiasError, listing, rows_where, warn
from autobias.likelihood.columns import (
    check_unnested,
    column_names,
    index_of,
    is_column,
    is_frame,
    read_column,
    unwrapped,
)

# Labels within this share of each other differ only in their last few bits.
_ROUNDING = 1e-15
_MISSING_MARKS = {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "-", "--", "–", "—", "?", "."}


def _by_level_names(labels: Any, index: Any) -> Any:
    """A MultiIndex with its levels in the order in which `index` names them."""
    own, wanted = list(labels.names), list(index.names)
    moved = [name for name, other in zip(own, wanted, strict=False) if name != other]
    if len(own) != len(wanted) or not set(moved) & (set(wanted) - {None}):
        return labels
    if set(own) != set(wanted) or len(set(own)) < len(own):
        raise AutobiasError(
            f"One index has the levels {own}, and another {wanted}, so it is unclear which rows go "
            "together. Give them the same names, or pass arrays to match rows by position."
        )
    return labels.reorder_levels([own.index(name) for name in wanted])


def _with_levels_of(values: Any, index: Any) -> Any:
    labels = index_of(values)
    if index is None or labels is None or (named := _by_level_names(labels, index)) is labels:
        return values
    return unwrapped(values).set_axis(named)


def shared_index(*values: Any) -> Any:
    """The index of the first pandas object, once no other has it in another order."""
    leaves = jax.tree.leaves(values, is_leaf=is_column)
    indexes = [index for index in map(index_of, leaves) if index is not None]
    for index in (_by_level_names(other, indexes[0]) for other in indexes[1:]):
        reordered = len(index) == len(indexes[0]) and not index.equals(indexes[0])
        if reordered and set(index) == set(indexes[0]):
            raise AutobiasError(
                "The pandas objects hold the same index in different orders, and rows are matched "
                "by position. Align them first, as in x.loc[y.index], or pass arrays."
            )
    return indexes[0].copy() if indexes else None


def _covers(labels: Any, index: Any) -> bool:
    """Whether `labels` tell which of their rows goes with each of `index`."""
    return bool(labels.equals(index) or (labels.is_unique and index.isin(labels).all()))


def aligned(values: Any, index: Any, name: str) -> Any:
    """A pandas object in the order of the data's `index`. Where either has none, it stays as is."""
    values = _with_levels_of(unwrapped(values), index)
    labels = index_of(values)
    if index is None or labels is None or labels.equals(index):
        return values
    remedy = "or pass its values as an array to match rows by position"
    if not _covers(labels, index):
        fault = "lacks some of the data's labels" if labels.is_unique else "repeats labels"
        raise AutobiasError(
            f"The index of {name} does not match the data's: it {fault}, so its rows may be "
            f"anyone's. Align them, {remedy}."
        )
    if len(labels) == len(index) and not index.is_unique:
        raise AutobiasError(
            f"The data's index repeats labels, as after pandas.concat, and that of {name} does "
            f"not. So it is unclear which rows go together. Reset the data's index, {remedy}."
        )
    return values.loc[index]


def folded(label: object) -> str:
    """A label without its case, spaces, invisible characters or Unicode form."""
    text = str(label)
    if text.isascii() and text.isalnum():
        return text.lower()
    text = unicodedata.normalize("NFKC", text)
    if not text.isprintable():
        text = "".join(c for c in text if unicodedata.category(c)[0] != "C")
    return "".join(text.split()).lower()


def missing_marks(labels: Iterable[Any]) -> list[str]:
    """The labels that commonly stand for a missing value."""
    texts = [label for label in labels if isinstance(label, str)]
    # Beside a plus, a dash is a negative result and not a gap.
    marks = _MISSING_MARKS - {"-", "--", "–"} if "+" in texts else _MISSING_MARKS
    return [text for text in texts if folded(text) in marks]


def _numbers_as_text(labels: Sequence[Any], texts: Sequence[str], subject: str) -> list[str]:
    numbers: dict[Any, Real] = {label: label for label in labels if isinstance(label, Real)}
    messages = []
    for text in texts:
        # Decimals keep every digit of a long identifier, and equal the numbers that they are.
        with suppress(InvalidOperation, TypeError):
            if (number := numbers.get(Decimal(text))) is not None:
                messages.append(
                    f"{subject} holds {number} both as a number and as the text {text!r}. Convert "
                    "it to one type."
                )
    return messages


def lookalikes(labels: Sequence[Any], subject: str) -> list[str]:
    """A message for each set of distinct labels that a reader would take for one."""
    texts = [label for label in labels if isinstance(label, str)]
    messages = _numbers_as_text(labels, texts, subject) if len(texts) < len(labels) else []
    keys = [folded(text).rstrip(".,;") for text in texts]
    if len(set(keys)) == len(keys):
        return messages
    groups = defaultdict(list)
    for key, text in zip(keys, texts, strict=True):
        groups[key].append(text)
    for group in (group for group in groups.values() if len(group) > 1):
        how = "case, spaces or a final stop"
        shown = map(repr, group)
        remedy = ".str.strip().str.lower()"
        if len({unicodedata.normalize("NFKC", text) for text in group}) < len(group):
            how = "how Unicode encodes an accent or a symbol"
            shown = map(ascii, group)
            remedy = '.str.normalize("NFKC")'
        messages.append(
            f"{subject} has levels that differ only by {how}: {listing(shown)}. Make them the "
            f"same, as with {remedy}."
        )
    return messages


def check_groups(labels: Sequence[Any], subject: str) -> None:
    """Refuse distinct labels that may be one group written two ways, or no group at all."""
    escape = "make the column categorical, or number the groups"
    if found := lookalikes(labels, subject):
        raise AutobiasError(f"{found[0]} If they do differ, {escape}.")
    if marks := missing_marks(labels):
        raise AutobiasError(
            f"{subject} holds {listing(map(repr, marks))}, which would become a group. If that "
            f"marks a missing value, replace it with None. If it is a group, {escape}."
        )


def check_rounding(labels: Any, subject: str) -> None:
    """Refuse numbers as labels where only rounding keeps two apart, as it does 0.3 and 3 * 0.1."""
    if labels.dtype.kind != "f":
        return
    values = np.unique(labels)
    is_near = np.isclose(values[1:], values[:-1], rtol=_ROUNDING, atol=0) & (np.diff(values) < 1)
    for place in np.flatnonzero(is_near)[:1]:
        raise AutobiasError(
            f"{subject} has labels that differ only by rounding: "
            f"{listing(map(repr, values[place : place + 2].tolist()))}. Round them."
        )


def _check_present(missing: np.ndarray, name: str) -> None:
    if missing.any():
        raise AutobiasError(f"{name} is missing in {rows_where(missing)}. Give every row a value.")


def numbered(values: np.ndarray, rows: int, name: str) -> tuple[np.ndarray, list[Any]]:
    """Each row's group, numbered as they first appear, and the groups' labels.

    The `values` come from `Origin.labels`.
    """
    if values.shape != (rows,):
        raise AutobiasError(
            f"{name} must have one label for each of the {rows:,} rows; got shape {values.shape}."
        )
    numbers: dict[Any, int] = {}
    index = np.array([numbers.setdefault(value, len(numbers)) for value in values.tolist()])
    if len(numbers) < 2:
        raise AutobiasError(f"{name} puts all rows in one group. At least two are needed.")
    return index, list(numbers)


def kept_copy(labels: Any) -> Any:
    """Groups as a column's name, a Series or an array, safe from later changes to the caller's."""
    if index_of(labels) is not None:
        return unwrapped(labels).copy()
    if isinstance(labels, str) or not np.iterable(labels):
        return labels
    # A categorical's positions make the same groups, and need no second check as its text would.
    return read_column(labels)._replace(levels=None).labels().copy()


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a fit's rows stood in the user's data.

    Attributes:
        index: The pandas index of all the user's rows, if they had one.
        kept: Which of those rows were fitted, if not simply all.
        column: Looks up a column of the user's frame by name.
        by_position: Whether the data's other parts were matched by position.
        names: The columns of `x`, if it was a frame.
    """

    index: Any = None
    kept: np.ndarray | None = None
    column: Callable[[str], Any] | None = None
    by_position: bool = False
    names: tuple[str, ...] = ()

    def check_columns(self, x: Any) -> None:
        """Refuse new covariates that would be read by position against their names."""
        given = list(map(str, column_names(x))) if is_frame(x) else []
        if any(
            name in self.names and name != own for name, own in zip(given, self.names, strict=False)
        ):
            raise AutobiasError(
                "x has the fitted columns in another order, and they are read by position. Put "
                f"them as they were: {listing(self.names)}."
            )

    def labels(self, values: Any, name: str) -> np.ndarray:
        """Values for the fitted rows, from a column's name or from values for them or for all."""
        if not isinstance(values, str):
            values = self._aligned(values, name)
        elif self.column is None:
            raise AutobiasError(
                f"{name}={values!r} names a column, but this fit has no data frame to look in. "
                "Pass the column itself."
            )
        else:
            values = self.column(values)
        column = read_column(values, name)
        labels = column.labels()
        check_unnested(labels, name)
        kept = self.kept
        if kept is None or kept.all() or labels.shape == (kept.sum(),):
            _check_present(column.missing, name)
        elif labels.shape == kept.shape:
            _check_present(column.missing & kept, name)
            labels = labels[kept]
        else:
            raise AutobiasError(
                f"{name} must have one label for each of the data's {len(kept):,} rows, or of "
                f"the {kept.sum():,} that were fitted; got shape {labels.shape}."
            )
        if labels.dtype == object and labels.ndim == 1 and column.levels is None:
            check_groups(list(dict.fromkeys(labels.tolist())), name)
        if column.levels is None:
            check_rounding(labels, name)
        return labels

    def _aligned(self, values: Any, name: str) -> Any:
        values = _with_levels_of(values, self.index)
        labels = index_of(values)
        if self.index is None or labels is None:
            return values
        is_for_all = self.kept is None or _covers(labels, self.index)
        index = self.index if is_for_all else self.index[self.kept]
        values = aligned(values, index, name)
        if self.by_position and len(labels) == len(index) and not labels.equals(index):
            warn(
                f"The index of {name} is in another order than the data's, so it was aligned on "
                "it. To match rows by position, pass an array."
            )
        return values
