"""Writes a file whole or not at all."""

import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any


def write_atomically(path: Path, fill: Callable[[IO[bytes]], Any]) -> None:
    """Let `fill` write beside `path`, and put the file in place once it is on the disk."""
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            if path.is_file():
                partial.chmod(path.stat().st_mode & 0o777)
            fill(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
