"""How a fit ended."""

from enum import IntEnum

import numpy as np

from autobias.core.arrays import namespace, select
from autobias.core.shapes import Count, Flag

# The status of a search that has not ended.
RUNNING = -1


class Status(IntEnum):
    """How a fit ended. Under `jit` or `vmap` it is an integer array with these values."""

    CONVERGED = 0
    NOT_CONVERGED = 1
    INFINITE = 2
    UNIDENTIFIED = 3
    BOUNDARY = 4
    OUTSIDE = 5
    INEXACT = 6
    NOT_FINITE = 7
    RESAMPLING_FAILED = 8

    def __str__(self) -> str:
        return _LABELS[self]

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


_LABELS = {
    Status.CONVERGED: "converged",
    Status.NOT_CONVERGED: "not converged",
    Status.INFINITE: "infinite estimate",
    Status.UNIDENTIFIED: "unidentified",
    Status.BOUNDARY: "on the boundary",
    Status.OUTSIDE: "outside the parameter space",
    Status.INEXACT: "inexact expectations",
    Status.NOT_FINITE: "not finite",
    Status.RESAMPLING_FAILED: "resampling failed",
}


def first_status(*cases: tuple[Flag, int], otherwise: Count | int) -> Count:
    """The status of the first case that holds."""
    status = otherwise
    for holds, value in reversed(cases):
        status = select(holds, int(value), status)
    return namespace(status).asarray(status, np.int32)[()]
