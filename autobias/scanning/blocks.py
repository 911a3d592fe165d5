"""Reads columns in any of the forms that people hold them in, a bounded block at a time."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from autobias.core.arrays import joined
from autobias.core.errors import AutobiasError
from autobias.likelihood.columns import (
    Column,
    checked_numbers,
    column_names,
    frame_parts,
    is_frame,
    read_column,
)
from autobias.regression.frames import Table, collected

# How readers of genotypes mark a missing call: bed_reader in 8 bits, and plink's own in any type.
_MISSING_BYTE = -127
_MISSING_CALL = -9
_MOST_ALLELES = 2
# A block holds up to this many columns, and fewer if they have more than so many numbers in all.
_MOST_COLUMNS = 256
_BLOCK_NUMBERS = 2**21
_FEWEST_COLUMNS = 32


def block_size(rows: int) -> int:
    """The columns in a block. A checkpoint holds whole blocks, so no device changes this."""
    return int(np.clip(_BLOCK_NUMBERS // rows, _FEWEST_COLUMNS, _MOST_COLUMNS))


def _is_whole(source: Any) -> bool:
    """Whether it is one set of columns, and not an iterator of blocks."""
    is_numbers = isinstance(source, list | tuple) and len(source) and np.ndim(source[0]) < 2
    is_array = hasattr(source, "shape") or hasattr(source, "__array__")
    return bool(is_array or isinstance(source, Mapping) or is_numbers)


def count_columns(source: Any) -> int | None:
    """None for an iterator."""
    shape: tuple[int, ...] = getattr(source, "shape", ())
    return shape[1] if len(shape) == 2 else None


class _Piece(NamedTuple):
    """Some of a scan's columns, which are not read until `read(start, stop)` gives a run."""

    shape: tuple[int, ...]
    names: Sequence[Any] | None
    read: Callable[[int, int], Iterable[Column]]


def _of_dict(entries: Mapping[Any, Any], table: Table, role: str) -> _Piece:
    columns = [read_column(table.aligned(entry, role), role) for entry in entries.values()]
    shapes = (column.values.shape for column in columns)
    shape = next((shape for shape in shapes if shape != table.index.shape), table.index.shape)
    return _Piece((*shape, len(columns)), list(entries), lambda start, stop: columns[start:stop])


def _of_array(part: Any, table: Table, role: str) -> _Piece:
    if len(getattr(part, "shape", ())) < 2:
        column = read_column(part, role).decoded()
        if not column.holds_numbers and column.values.shape != table.index.shape:
            raise AutobiasError(f"For {role}, pass the values and not their names: data[names].")
        part = np.ma.MaskedArray(column.values, column.missing)
        part = part[:, None] if part.ndim == 1 else part
    elif hasattr(part, "tocsc"):
        part = part.tocsc()
    elif not hasattr(part, "__getitem__"):
        raise AutobiasError(
            f"{role} cannot be sliced: it is of type {type(part).__name__}. If that reads a file, "
            "pass an iterator of the blocks that it reads."
        )
    return _Piece(part.shape, None, lambda start, stop: [read_column(part[:, start:stop], role)])


def _piece(part: Any, table: Table, role: str) -> _Piece:
    part = table.aligned(part, role)
    if isinstance(part, Mapping):
        piece = _of_dict(part, table, role)
    elif is_frame(part) or isinstance(part, pd.Series):
        frame = part if is_frame(part) else part.to_frame()
        piece = _Piece(frame.shape, column_names(frame), partial(frame_parts, frame))
    else:
        piece = _of_array(part, table, role)
    rows = len(table.index)
    if len(piece.shape) != 2 or piece.shape[0] != rows:
        hint = " Transpose it." * (piece.shape[-1:] == (rows,))
        raise AutobiasError(
            f"{role} must have a row for each of the data's {rows:,}; got shape "
            f"{piece.shape}.{hint}"
        )
    return piece


def _numbers(column: Column, role: str) -> np.ndarray:
    """`[columns, rows]`, with NaN for what is missing."""
    column = checked_numbers(column, role)
    values = column.floats().T
    # A reader may fill the same memory with its next block.
    is_shared = np.may_share_memory(values, column.values)
    values = np.array(values, order="C", ndmin=2, copy=is_shared or None)
    # Bytes are scanned in an eighth of the time.
    scanned = column.values if column.values.dtype == np.int8 else values
    if not np.fmin.reduce(scanned, None) <= _MISSING_CALL:
        return values
    is_byte = column.values.dtype == np.int8
    is_code = (values == _MISSING_CALL) | (values == _MISSING_BYTE)
    is_genotype = ~(((values < 0) | (values > _MOST_ALLELES)) & ~is_code).any(1, keepdims=True)
    is_code &= is_genotype
    if is_byte:
        return np.where(is_code | (values == _MISSING_BYTE), np.nan, values)
    if is_code.any():
        raise AutobiasError(
            f"{role} holds {values[is_code][0]:g} among values from 0 to {_MOST_ALLELES}, which is "
            "how genotype files mark a missing call. Replace it with NaN, or keep the calls as "
            "8-bit integers. If it is a real value, add a constant to that column."
        )
    return values


def read_blocks(
    source: Any, table: Table, size: int, role: str, names: list[Any]
) -> Iterator[np.ndarray]:
    """Blocks of `size` columns, and then the rest. Each column's name is added to `names`."""
    source = collected(source)
    if not _is_whole(source) and (isinstance(source, str) or not np.iterable(source)):
        raise AutobiasError(
            f"{role} must be an array, a frame or a sparse matrix, or an iterator of those; got "
            f"{type(source).__name__}."
        )
    held = list[np.ndarray]()
    count = 0
    for part in [source] if _is_whole(source) else source:
        piece = _piece(part, table, role)
        width = piece.shape[1]
        names += piece.names or range(len(names), len(names) + width)
        start = 0
        while start < width:
            stop = min(start + size - count, width)
            held += (_numbers(column, role) for column in piece.read(start, stop))
            count += stop - start
            start = stop
            if count == size:
                yield joined(held)
                held = []
                count = 0
    if held:
        yield joined(held)
