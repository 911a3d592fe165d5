"""The file that holds a saved result: a zip of one JSON record and its arrays."""

import json
import os
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from autobias.core.errors import AutobiasError, listing, warn
from autobias.core.syntax import PARSING
from autobias.io.files import write_atomically
from autobias.io.records import Encoder, Record, decoded

VERSION = 1
_FORMAT = "autobias result"
_RECORD = "record.json"
# Compressing a larger array would keep the user waiting.
_MOST_COMPRESSED = 2**24
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, NotImplementedError, RuntimeError)
_DISORDER = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise AutobiasError(f'Give the path of a file, such as "fit.autobias"; got {path!r}.')
    return Path(path).expanduser()


def check_version(version: int, source: str) -> None:
    """Refuse a record from a later release."""
    if version > VERSION:
        raise AutobiasError(
            f"{source} is in version {version} of the format, and this autobias reads up to "
            f"version {VERSION}. Upgrade autobias."
        )


def write(path: Any, kind: str, record: Record) -> None:
    """Store a record. A file that is already there is replaced only by a whole one."""
    path = _as_path(path)
    encode = Encoder()
    head = {"format": _FORMAT, "version": VERSION, "autobias": sys.modules["autobias"].__version__}
    text = json.dumps(head | {"kind": kind, "record": encode(record)}, allow_nan=False)

    def fill(file: IO[bytes]) -> None:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr(_RECORD, text)
            for number, array in enumerate(encode.arrays):
                entry = zipfile.ZipInfo(f"arrays/{number}.npy")
                entry.compress_type = zipfile.ZIP_DEFLATED * (array.nbytes <= _MOST_COMPRESSED)
                with archive.open(entry, "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, allow_pickle=False)

    if path.exists() and not path.is_file():
        raise AutobiasError(f"{str(path)!r} is a folder or a device. Give the path of a file.")
    try:
        write_atomically(path.resolve(), fill)
    except OSError as error:
        raise AutobiasError(
            f"Cannot write {str(path)!r}: {error.strerror or error}. Any earlier file there is "
            "untouched. Check that the folder exists, can be written to and has room."
        ) from error
    if encode.as_text:
        warn(
            f"Labels of type {listing(sorted(encode.as_text))} were saved as their text, and will "
            "be strings once loaded."
        )


@contextmanager
def reading(path: Any) -> Iterator[None]:
    """Put down to the file whatever goes wrong in making sense of it."""
    try:
        yield
    except AutobiasError:
        raise
    except (*_DAMAGE, *_DISORDER) as error:
        raise AutobiasError(
            f"{str(path)!r} is truncated or damaged ({type(error).__name__}: {error}). Copy it "
            "again from its source, or save the result again."
        ) from error


def _check_start(path: Path) -> None:
    try:
        with path.open("rb") as file:
            start = file.read(4)
    except OSError as error:
        hint = " A checkpoint's folder is resumed by checkpoint=." * path.is_dir()
        raise AutobiasError(f"Cannot read {str(path)!r}: {error.strerror}.{hint}") from error
    if not b"PK\x03\x04".startswith(start):
        raise _foreign(path, " It looks like a pickle: use pickle.load." * (start[0] == 0x80))


def _foreign(path: Path, hint: str = "") -> AutobiasError:
    return AutobiasError(f"{str(path)!r} was not written by a result's save().{hint}")


def read(path: Any) -> tuple[str, Record]:
    """The kind of result in a file, and its record."""
    _check_start(path := _as_path(path))
    with reading(path), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        whole = json.loads(archive.read(_RECORD)) if _RECORD in names else None
        if not isinstance(whole, dict) or whole.get("format") != _FORMAT:
            raise _foreign(path)
        check_version(whole["version"], repr(str(path)))
        arrays = []
        for number in range(sum(name.startswith("arrays/") for name in names)):
            with archive.open(f"arrays/{number}.npy") as member, PARSING:
                arrays.append(np.lib.format.read_array(member, allow_pickle=False))
        return whole["kind"], decoded(whole["record"], arrays)
