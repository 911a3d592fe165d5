"""The one retry policy: try remedies in order, each only on the lanes that still need it."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from autobias.core.arrays import take
from autobias.core.shapes import Array, Flag

Result = TypeVar("Result")


class Remedy(NamedTuple):
    """`attempt(lanes, their best so far)` is made where `needed(best)` holds.

    `lanes` indexes the lanes concerned, or is `...` for a result that has none.
    """

    needed: Callable[[Any], Flag]
    attempt: Callable[[Any, Any], Any]


def retry(
    best: Result, remedies: Iterable[Remedy], keep: Callable[[Result], Flag] | None = None
) -> Result:
    """A result in NumPy, with each lane replaced by the attempts that are worth a `keep`."""
    for needed, attempt in remedies:
        mask = needed(best)
        if not np.any(mask):
            continue
        if not np.ndim(mask):
            found = attempt(..., best)
            best = found if keep is None or keep(found) else best
            continue
        lanes = np.flatnonzero(mask)
        found = attempt(lanes, take(best, lanes))
        kept = np.ones(len(lanes), bool) if keep is None else keep(found)
        best = with_lanes_replaced(best, *take((lanes, found), kept))
    return best


def with_lanes_replaced(whole: Result, lanes: Int[Array, " lanes"], new: Result) -> Result:
    """A copy in NumPy."""
    whole = jax.tree.map(np.array, whole)
    for old, part in zip(jax.tree.leaves(whole), jax.tree.leaves(new), strict=True):
        old[lanes] = part
    return whole
