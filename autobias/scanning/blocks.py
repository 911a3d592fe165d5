"""Reads columns in any of the forms that people hold them in, a bounded block at a time."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError
from autobias.likelihood.data import is_frame
from autobias.likelihood.labels import on_index
from autobias.regression.frames import Table

# How readers of genotypes mark a missing value in 8 bits.
_MISSING_BYTE = -127
# A block holds up to this many columns, and fewer if they have more than so many numbers in all.
_MOST_COLUMNS, _BLOCK_NUMBERS, _FEWEST_COLUMNS = 256, 2**21, 32


def block_size(rows: int) -> int:
    """The columns in a block. A checkpoint holds whole blocks, so no device changes this."""
    return int(np.clip(_BLOCK_NUMBERS // rows, _FEWEST_COLUMNS, _MOST_COLUMNS))


def _is_whole(source: Any) -> bool:
    is_numbers = isinstance(source, list | tuple) and len(source) and np.ndim(source[0]) < 2
    return bool(hasattr(source, "shape") or isinstance(source, Mapping) or is_numbers)


def count_columns(source: Any) -> int | None:
    """None for an iterator."""
    shape: tuple[int, ...] = getattr(source, "shape", ())
    return shape[1] if len(shape) == 2 else None


def _aligned(part: pd.DataFrame, index: pd.Index, role: str) -> pd.DataFrame:
    if (aligned := on_index(part, index, role)) is not None:
        return aligned
    if part.index.equals(pd.RangeIndex(len(part))) and index.dtype.kind not in "iuf":
        return part
    raise AutobiasError(
        f"The index of {role} lacks some of the data's labels. Align them, or pass an array to "
        "match rows by position."
    )


def _matrix(part: Any, table: Table, role: str) -> tuple[Any, list[Any] | None]:
    """Something whose columns can be sliced, and their names if they have any."""
    index = table.index
    pieces = part.values() if isinstance(part, Mapping) else [part]
    has_labels = table.is_pandas and any(hasattr(piece, "iloc") for piece in pieces)
    part = pd.DataFrame(part) if isinstance(part, Mapping | pd.Series) else part
    part = _aligned(part, index, role) if has_labels and len(part) else part
    names = list(part.columns) if is_frame(part) else None
    if hasattr(part, "tocsc"):
        part = part.tocsc()
    elif not hasattr(part, "shape"):
        part = np.array(part)
    elif not hasattr(part, "__getitem__"):
        raise AutobiasError(
            f"{role} cannot be sliced: it is of type {type(part).__name__}. If that reads a file, "
            "pass an iterator of the blocks that it reads."
        )
    part = part[:, None] if len(part.shape) == 1 and isinstance(part, np.ndarray) else part
    if len(part.shape) != 2 or part.shape[0] != len(index):
        hint = " Transpose it." * (part.shape[-1:] == (len(index),))
        if isinstance(part, np.ndarray) and part.dtype.kind == "U":
            hint = " Pass the values and not their names, as in data[names]."
        raise AutobiasError(
            f"{role} must have a row for each of the data's {len(index):,}; got shape "
            f"{part.shape}.{hint}"
        )
    return part, names


def _numbers(part: Any, run: slice, role: str) -> np.ndarray:
    """`[columns, rows]`, with NaN for what is missing."""
    own = part.iloc[:, run] if hasattr(part, "iloc") else part[:, run]
    try:
        if hasattr(own, "iloc"):
            is_byte = np.array([str(kind).lower().startswith("int8") for kind in own.dtypes])
            own = own.to_numpy(float, na_value=np.nan)
            own = np.where(is_byte & (own == _MISSING_BYTE), np.nan, own)
        own = own.toarray() if hasattr(own, "toarray") else own.to_numpy() if is_frame(own) else own
        if own.dtype == np.int8 and (own == _MISSING_BYTE).any():
            own = np.where(own == _MISSING_BYTE, np.nan, own)
        if own.dtype.kind in "mMc":
            raise TypeError(f"it holds {own.dtype}")
        return np.ascontiguousarray(np.ma.filled(own.astype(float), np.nan).T)
    except (TypeError, ValueError) as error:
        raise AutobiasError(
            f"{role} must hold numbers, with NaN where one is missing. Give categories numeric "
            f"codes. The trouble: {error}"
        ) from None


def read_blocks(
    source: Any, table: Table, size: int, role: str, names: list[Any]
) -> Iterator[np.ndarray]:
    """Blocks of `size` columns, and then the rest. Each column's name is added to `names`."""
    if not _is_whole(source) and (isinstance(source, str) or not np.iterable(source)):
        raise AutobiasError(
            f"{role} must be an array, a frame or a sparse matrix, or an iterator of those; got "
            f"{type(source).__name__}."
        )
    held = np.zeros((0, len(table.index)))
    for piece in [source] if _is_whole(source) else source:
        part, own = _matrix(piece, table, role)
        start = 0
        names += own or range(len(names), len(names) + part.shape[1])
        while start < part.shape[1]:
            more = _numbers(part, slice(start, start := start + size - len(held)), role)
            held = np.concatenate([held, more]) if len(held) else more
            if len(held) == size:
                yield held
                held = held[:0].copy()
    if len(held):
        yield held
