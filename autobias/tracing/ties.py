"""Finds comparisons that miss a tie only because something was stored in single precision.

The data are evaluated twice along the axis of draws: as they were read, and moved by their own
rounding. A comparison is at fault where that move can close its gap, and a tie would go otherwise.
"""

import operator
from collections.abc import Sequence

import numpy as np
from jax.extend import core

from autobias.core.arrays import quietly
from autobias.core.shapes import Array
from autobias.tracing.program import Operation, Traced, holds, is_real, is_users, may_single_out
from autobias.tracing.subscripts import Arrays, Search, first_fault, known_values

# A move that closes a gap exactly may seem to fall short by rounding.
_CLOSING = 1.001
# Decimals of so many digits were typed. Single precision may be read as one of the next many.
_TYPED = 4
_READ = 6
# What is left, in units of a decimal's last digit, if it has no more.
_LEFT_OVER = 1e-7


def _compares(equation: core.JaxprEqn) -> bool:
    return may_single_out(equation) and is_real(equation.invars[0].aval)


def _has_more_digits(values: Array, digits: int) -> Array:
    scaled = values * 10.0 ** (digits - 1 - np.floor(np.log10(abs(values))))
    return (values % 1 != 0) & (abs(scaled - scaled.round()) > _LEFT_OVER)


def _shows_single(values: object) -> bool:
    """Whether any number is exact in single precision, and too long to have been typed."""
    if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
        return False
    blocks = np.nditer(values, ["external_loop", "buffered", "zerosize_ok"])
    exact = (block[block.astype(np.float32) == block].astype(float) for block in blocks)  # type: ignore[attr-defined]
    return any(_has_more_digits(part[part != part.round()], _READ + 1).any() for part in exact)


def _has_single_literal(equation: core.JaxprEqn) -> bool:
    literals = (v for v in equation.invars if isinstance(v, core.Literal))
    return any(_shows_single(np.asarray(v.val)) for v in literals) and is_users(equation)


def _missed(op: Operation, values: Arrays, found: list[tuple[float, float]]) -> Array | None:
    left, right = values
    if left is None or right is None:
        return None
    rank = max(left.ndim, right.ndim)
    sides = np.broadcast_arrays(
        *(a.reshape(a.shape + (1,) * (rank - a.ndim)) for a in (left, right))
    )
    if len(sides[0]) == 1:
        return None
    gap, moved = np.split(sides[0] - sides[1], 2)
    compare = getattr(operator, op.name)
    is_missed = (abs(gap) < _CLOSING * abs(moved - gap)) & (compare(gap, 0) != compare(0, 0))
    if not is_missed.any():
        return None
    first = tuple(np.argwhere(is_missed)[0])
    found.append((float(sides[0][first]), float(sides[1][first])))
    return len(found) * np.concatenate([is_missed, is_missed])


def _with_moved(values: Array, meets_single: bool) -> Array:
    """Data, and then the same moved by their rounding, or to where a single constant would be."""
    if values.dtype != np.float64:
        return values
    is_single = _shows_single(values)
    if not (is_single or meets_single):
        return values
    stored = values.astype(np.float32)
    is_decimal = ~_has_more_digits(values, _READ)
    moved = np.where(meets_single & is_decimal & (values % 1 != 0), stored, values)
    is_rounded = is_single & _has_more_digits(values, _TYPED) & (is_decimal | (stored == values))
    rounding = abs(np.spacing(stored)) / 2 + abs(stored - values)
    return np.concatenate([values, np.where(is_rounded, values + rounding, moved)])


@quietly
def first_missed_tie(
    function: Traced, arguments: Sequence[Array | None], counted: Array | None
) -> tuple[tuple[float, float], Array] | None:
    """The sides of such a comparison that reaches the results, and the rows in which any does."""
    program = function.program
    search = Search(_compares, _missed, 0, [], versions=2)
    compared = {slot for op in program.operations if search.applies([op]) for slot in op.inputs}
    if not compared:
        return None
    equations = (op.equation for op in program.operations if op.equation is not None)
    meets_single = any(map(_shows_single, function.constants)) or holds(
        equations, _has_single_literal
    )
    known = [
        _with_moved(values, meets_single)
        if values is not None and compared & program.downstream(slot)
        else values
        for slot, values in enumerate(known_values(function, arguments))
    ]
    if all(values is None or len(values) == 1 for values in known):
        return None
    return first_fault(function, search, known, counted)
