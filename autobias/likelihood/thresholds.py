"""Refuses a threshold that misses the single-precision data which it was meant to equal."""

import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError
from autobias.likelihood.columns import in_single
from autobias.tracing.program import Traced

_COMPARISONS = {name: getattr(operator, name) for name in ("lt", "le", "gt", "ge", "eq", "ne")}
_MOVES = ("convert_element_type", "broadcast_in_dim", "reshape", "squeeze", "slice", "copy")


def _missed(constants: Any, data: Any, compare: Any) -> tuple[float, float] | None:
    """A constant and a value of the data that are equal in single precision, but compare apart."""
    if is_traced(constants) or not isinstance(data, np.ndarray) or data.dtype != np.float64:
        return None
    given = np.unique(np.asarray(constants, float))
    read = in_single(given)
    is_apart = (compare(read, given) != compare(read, read)) & np.isfinite(given)
    given, read = given[is_apart], read[is_apart]
    is_met = np.isin(read, data) & ~np.isin(given, data)
    for constant, value in zip(given[is_met].tolist(), read[is_met].tolist(), strict=True):
        # One of the two must show its single precision, or the gap may be meant, as in 1 + 1e-9.
        if constant == float(np.float32(constant)) or value != float(f"{value:.7g}"):
            return constant, value
    return None


def check_thresholds(function: Traced, name: str, arguments: Sequence[Any]) -> None:
    """For a function of these flat `arguments`, of which those that are unknown are None."""
    constants = function.known(())
    data = dict(enumerate(arguments))
    differences = {}
    for op in function.program.operations:
        if op.name in _MOVES:
            for known in constants, data:
                if op.inputs[0] in known:
                    known[op.outputs[0]] = known[op.inputs[0]]
        elif op.name == "sub":
            differences[op.outputs[0]] = op.inputs
        elif compare := _COMPARISONS.get(op.name):
            left, right = op.inputs
            if left in differences and np.array_equal(function.program.literals.get(right, 1), 0):
                left, right = differences[left]
            if left in constants:
                left, right, compare = right, left, lambda a, b, compare=compare: compare(b, a)
            if right in constants and (found := _missed(constants[right], data.get(left), compare)):
                raise AutobiasError(
                    f"{name} compares {found[0]!r} with data that hold {found[1]!r}. They are "
                    "equal in single precision, in which one of them was stored, but the fit works "
                    f"in double precision. Write the constant as {found[1]!r}, or make the "
                    "comparison beforehand and pass its result as data."
                )
