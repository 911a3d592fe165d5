"""The package's error and warning, and helpers for wording them."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np


class AutobiasError(ValueError):
    """Bad input, or a result that cannot be trusted. The message names the remedy."""


class AutobiasWarning(UserWarning):
    """A result was returned, but something about it needs attention."""


class ExpectationError(AutobiasError):
    """No rule gives trustworthy expectations for this log-likelihood."""


class UnidentifiedError(AutobiasError):
    """The data cannot tell some parameters apart, or leave none to estimate."""


class UnknownNameError(AutobiasError):
    """A name is not among the choices for a `kind` of thing, such as "parameter"."""

    kind = ""


class Remark(str):
    """A note that a result shows, but that calls for no warning."""


_HELD: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def unwarned() -> Iterator[list[str]]:
    """Hold back our warnings in this thread, in a list, since something else will say the same."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def warn(message: str) -> None:
    """Warn, pointing at the first caller outside the package."""
    if isinstance(message, Remark):
        return
    if (held := _HELD.get()) is not None:
        held.append(message)
        return
    level = 1
    frame = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "autobias":
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, AutobiasWarning, stacklevel=level)


def listing(items: Iterable[Any], most: int = 8) -> str:
    """Join items with commas, cutting a long list short."""
    words = [str(item) for item in items]
    rest = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + rest


def rows_where(mask: Any) -> str:
    """Name the rows where `mask` holds."""
    rows = np.flatnonzero(mask)
    return f"row{'s' if len(rows) > 1 else ''} {listing(rows)} (counting from 0)"


def unknown(kind: str, given: Any, known: Sequence[str]) -> AutobiasError:
    """The error for a name that is not among the `known` ones."""
    close = get_close_matches(str(given).lower(), known, n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    choices = listing(map(repr, known), most=20)
    error = UnknownNameError(f"Unknown {kind} {given!r}.{hint} Choose from {choices}.")
    error.kind = kind
    return error


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return `value` as an int, or refuse it."""
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise AutobiasError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def check_level(level: Any) -> float:
    """Return a confidence level as a float, or refuse it."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise AutobiasError(f"A level must lie between 0 and 1, such as 0.95; got {level!r}.")
    return float(level)
