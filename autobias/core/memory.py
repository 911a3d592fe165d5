"""Refuses work that cannot fit in this machine's memory."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import jax
import numpy as np
import psutil

from autobias.core.errors import AutobiasError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _container_limit(file: str) -> int | None:
    """psutil sees only the whole machine."""
    with suppress(OSError, ValueError):
        return int(Path(file).read_text(encoding="ascii"))
    return None


@cache
def total_memory() -> int:
    """Bytes that the machine, or its container, has in all. Swap space counts."""
    limits = filter(None, map(_container_limit, _CONTAINER_LIMITS))
    return min([psutil.virtual_memory().total, *limits]) + psutil.swap_memory().total


def gibibytes(size: int) -> str:
    """In whole numbers throughout, since a count may be too large for a float."""
    whole, tenths = divmod(10 * size // 2**30, 10)
    return f"{whole:,} GiB" if whole >= 100 or not tenths else f"{whole}.{tenths} GiB"


def check_memory(least: int, what: str, remedy: str) -> None:
    """Refuse work that takes at `least` this many bytes. What might fit is let through."""
    if least > total_memory():
        raise AutobiasError(
            f"{what} would take at least {gibibytes(least)}, past the limit of "
            f"{gibibytes(total_memory())} that this machine's memory sets. {remedy}"
        )


@contextmanager
def within_memory(what: str, remedy: str) -> Iterator[None]:
    """Explain an allocation that fails although `check_memory` let the work through."""
    try:
        yield
    except MemoryError as error:
        raise AutobiasError(
            f"{what} ran out of memory, of which this machine has {gibibytes(total_memory())} "
            f"({str(error) or 'MemoryError'}). {remedy}"
        ) from error
    except jax.errors.JaxRuntimeError as error:
        # XLA has no type or code of its own for every failed allocation.
        said = str(error).partition("\n")[0]
        raise AutobiasError(
            f"{what} failed in compiled code ({said}). That usually means that it ran out of "
            f"memory, of which this machine has {gibibytes(total_memory())}. {remedy}"
        ) from error


@cache
def reuse_freed_memory() -> None:
    """glibc returns any block larger than the largest yet freed to the system, up to 32 MiB.

    Faulting such blocks in again takes NumPy as long as the arithmetic, so free a large one once.
    """
    np.empty(31 * 2**20, np.uint8)
