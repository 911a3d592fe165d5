"""Reads which result, parameter and method a picture is to show."""

from collections.abc import Sequence
from types import UnionType
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError, listing, unknown


def require(result: Any, kinds: type | UnionType, function: str, source: str) -> None:
    """Refuse a result that is not of these kinds."""
    if not isinstance(result, kinds):
        raise AutobiasError(
            f"plot.{function} takes the result of {source}; got {type(result).__name__}."
        )


def one_of(kind: str, given: Any, known: Sequence[Any]) -> Any:
    """The given choice, which may be left out where there is only one."""
    if given is None and len(known) == 1:
        return known[0]
    if given is None:
        raise AutobiasError(f"Say which to draw: {kind}= one of {listing(map(repr, known))}.")
    if not any(np.array_equal(given, choice) for choice in known):
        raise unknown(kind, given, [str(choice) for choice in known])
    return given


def some_of(kind: str, given: Any, known: Sequence[Any]) -> list[Any]:
    """One choice or several; by default all."""
    if given is None:
        return list(known)
    chosen = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not chosen:
        raise AutobiasError(f"Name at least one {kind}: {listing(map(repr, known))}.")
    return [one_of(kind, choice, known) for choice in chosen]


def position(given: Any, names: Sequence[str], kind: str = "parameter") -> int:
    """The place among `names` of a name or an index."""
    if isinstance(given, int | np.integer) and -len(names) <= given < len(names):
        return int(given) % len(names)
    return list(names).index(one_of(kind, given, names))


def positions(given: Any, names: Sequence[str]) -> list[int]:
    """The places of names or indices; by default all. "beta" stands for every "beta[i]"."""
    if given is None:
        return list(range(len(names)))
    found: list[int] = []
    for name in [given] if isinstance(given, str) or not np.iterable(given) else given:
        within = [i for i, full in enumerate(names) if full.startswith((f"{name}[", f"{name}."))]
        found += within if within and name not in names else [position(name, names)]
    if not found:
        raise AutobiasError(f"Name at least one parameter: {listing(map(repr, names))}.")
    return found
