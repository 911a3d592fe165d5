"""Compares a new kernel with the function as the user wrote it, and drops rewrites that differ.

Compiling the plain function too would double the wait for a first fit. So NumPy evaluates it, on a
short line through each of some real points, and a polynomial fitted along the line gives the value
and the directional derivatives. Intermediate results are disturbed by a few rounding errors, as in
Monte Carlo arithmetic. The polynomial's residuals are then large wherever the function loses
digits, has a kink or is not finite, and those are the places where a rewrite may differ on purpose.
"""

from collections.abc import Callable, Sequence
from math import factorial, prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision, float_type, quietly
from autobias.core.shapes import Array
from autobias.tracing import primitives
from autobias.tracing.program import Operation, Program, Traced, flattened, is_real
from autobias.tracing.rewrites import GUARDS, STAND_INS

Executable = Callable[..., list[Array]]

# Relative to 1 + |reference|, in double and in single precision. Stand-ins are good to 1e-13.
_TOLERANCE = 1e-9, 1e-4
# Allows for the residuals' understating the polynomial's own error.
_SAFETY = 10
# The most that a result is disturbed, in units of its last place.
_DISTURBANCE = 4
# Of an intermediate result, in a third derivative.
_HIGHEST_POWER = 4
# A kernel is at fault only where the plain one is this many times nearer to the reference.
_NEARER = 10

_NODES = np.linspace(-1, 1, 13)
_DEGREE = 6
# Half a line's length, relative to its centre. The points take turns, as the scale is unknown.
_STEPS = 1e-2, 1e-3, 1e-2, 1e-5
_MOST_POINTS = 48
# Bounds the points times the size of the function's largest array, and so the check's time.
_MOST_NUMBERS = 2**12

_CALLS = ("custom_jvp_call", "custom_vjp_call")
# These round. Selections and comparisons do not, and must keep equal numbers equal.
_INEXACT = {"add", "sub", "mul", "div", "pow", "expm1", "tanh", "reduce_sum", "dot_general"}
_SPECIAL = set(STAND_INS) - {"max", "min", "data_times_log"}


class _Unlisted(Exception):
    """The function has an operation that NumPy cannot run."""


class _Reference(NamedTuple):
    """For each order, the derivative along `direction`, and how far a kernel may be from it."""

    direction: Float[Array, "k points"]
    derivatives: list[Float[Array, "values points"]]
    allowed: list[Float[Array, "values points"]]

    @quietly
    def gaps(self, found: Sequence[Array]) -> Float[Array, "orders values points"]:
        """A kernel's errors, over those allowed. They are 0 where the reference is not finite."""
        gaps = []
        for order, derivative in enumerate(map(np.asarray, found)):
            along = derivative[..., : self.direction.shape[1]]
            for _ in range(order):
                along = np.einsum("k...p,kp->...p", along, self.direction)
            expected = self.derivatives[order]
            gap = np.abs(along.reshape(expected.shape) - expected) / self.allowed[order]
            gap = np.where(np.isnan(gap), np.inf, gap)
            gaps.append(np.where(np.isfinite(self.allowed[order]), gap, 0))
        return np.array(gaps)


def _disturbed(result: Array, dtype: np.dtype, rng: np.random.Generator) -> Array:
    """With rounding errors at each node; and NaN where the powers in a derivative may overflow."""
    precision = jnp.finfo(dtype)
    noise = rng.uniform(-1, 1, (len(_NODES), *result.shape[1:]))
    size = np.abs(result.astype(float)) ** _HIGHEST_POWER
    is_extreme = (size < precision.tiny) | (size > precision.max)
    is_extreme &= np.isfinite(result) & (result != 0)
    return np.where(is_extreme, np.nan, result * (1 + _DISTURBANCE * float(precision.eps) * noise))


def _results(op: Operation, inputs: list[Array], rng: np.random.Generator) -> list[Array]:
    if op.name in GUARDS:
        return inputs[:1]
    if op.name in primitives.ALL:
        return primitives.apply(op, inputs)
    assert op.equation is not None
    if op.name in _CALLS:
        return _evaluate(flattened(op.equation.params["call_jaxpr"]), inputs, rng)
    if op.name == "cond":
        branches = op.equation.params["branches"]
        each = [_evaluate(flattened(branch), inputs[1:], rng) for branch in branches]
        return [primitives.select({}, inputs[0], *cases) for cases in zip(*each, strict=True)]
    raise _Unlisted


def _evaluate(
    function: Traced, arguments: Sequence[Array], rng: np.random.Generator
) -> list[Array]:
    """The plain function's results, with axes `[nodes, points]` in front, and disturbed."""
    program = function.program
    if any(jnp.issubdtype(kind.dtype, jax.dtypes.extended) for kind in program.types):
        raise _Unlisted
    values = {slot: np.asarray(value)[None, None] for slot, value in function.known(()).items()}
    values |= enumerate(arguments)
    for op in program.operations:
        results = _results(op, [values[slot] for slot in op.inputs], rng)
        for slot, result in zip(op.outputs, results, strict=True):
            kind = program.types[slot]
            if result.shape[2:] != kind.shape:
                raise _Unlisted
            # Arithmetic on the data alone is the same in any kernel, and often exact.
            is_moving = len(result) > 1
            if is_real(kind) and (op.name in _SPECIAL or (op.name in _INEXACT and is_moving)):
                result = _disturbed(result, kind.dtype, rng)
            values[slot] = result if is_real(kind) else result.astype(kind.dtype)
    return [values[slot] for slot in program.results]


def _on_lines(
    function: Traced, pieces: int, first: Float[Array, "nodes points k"], others: Sequence[Array]
) -> Float[Array, "nodes values points"]:
    """The plain function's flat results. The `others` have their points last."""
    arguments = []
    start = 0
    for kind in function.program.types[:pieces]:
        piece = first[..., start : start + prod(kind.shape)]
        arguments.append(piece.reshape(first.shape[:2] + kind.shape))
        start += prod(kind.shape)
    for kind, other in zip(function.program.types[pieces:], others, strict=False):
        if jnp.issubdtype(kind.dtype, jax.dtypes.extended):
            raise _Unlisted
        arguments.append(np.moveaxis(other, -1, 0)[None].astype(kind.dtype))
    results = _evaluate(function, arguments, np.random.default_rng(0))
    flat = [result.reshape(*result.shape[:2], -1) for result in primitives.alike([first, *results])]
    return np.concatenate(flat[1:], axis=-1, dtype=float).swapaxes(1, 2)


@quietly
def _reference(function: Traced, pieces: int, block: Sequence[Array]) -> _Reference:
    """The plain function's derivatives at the first points of the block."""
    count = min(_MOST_POINTS, _MOST_NUMBERS // function.program.largest, block[0].shape[-1])
    first, *others = (array[..., :count] for array in block)
    first = first.astype(float)
    rng = np.random.default_rng(1)
    # A line is short enough to change no sign, and differs in each predictor.
    slant = rng.uniform(0.5, 1, first.shape) * rng.choice([-1, 1], first.shape)
    step = np.resize(_STEPS, count)
    direction = step * slant * np.where(first == 0, 1, first)
    values = _on_lines(function, pieces, first.T + _NODES[:, None, None] * direction.T, others)

    powers = np.vander(_NODES, _DEGREE + 1, increasing=True)
    weights = np.linalg.pinv(powers)
    coefficients = np.tensordot(weights, values, 1)
    residual = np.abs(values - np.tensordot(powers, coefficients, 1)).max(axis=0)
    derivatives = []
    allowed = []
    for order in range(_DEGREE + 1):
        derivative = factorial(order) * coefficients[order]
        error = factorial(order) * np.abs(weights[order]).sum() * residual
        # Far in a tail, JAX's rules take differences of logarithms about as large as the value,
        # and each order loses that many digits again.
        error += np.finfo(float_type()).eps * np.abs(coefficients[0] ** order * derivative)
        size = step**order + np.abs(derivative)
        derivatives.append(derivative)
        allowed.append(_SAFETY * error + by_precision(*_TOLERANCE) * size)
    return _Reference(direction, derivatives, allowed)


@quietly
def _moved(first: Float[Array, "k points"]) -> Float[Array, "k points"]:
    """Two points in three moved at random: at a start such as 0, wrong formulas may be right."""
    shift = np.random.default_rng(2).uniform(-0.5, 0.5, first.shape) * (1 + np.abs(first))
    shift[:, ::3] = 0
    return (first + shift).astype(first.dtype)


def sound_program(
    function: Traced,
    pieces: int,
    executable: Executable,
    compiled: Callable[[Program], Executable],
    sample: Callable[[], list[Array]],
) -> Program | None:
    """The function's program, less any rewrites at fault; or None if these points cannot tell.

    `sample()` gives real points for its `executable`, and `compiled(program)` makes another such.
    """
    program = function.program
    names = program.rewrites
    if not names or program.largest > _MOST_NUMBERS:
        return program
    first, *others = sample()
    block = [_moved(first), *others]
    try:
        reference = _reference(function, pieces, block)
    except (_Unlisted, ValueError):
        # NumPy also refuses a few things that XLA allows, such as the maximum of no numbers.
        return program
    if not np.isfinite(reference.allowed[0]).any():
        return None
    # Only now does the kernel run, so that no callback or loop meets a moved point.
    arguments = function.constants, np.True_, *block
    gaps = reference.gaps(executable(*arguments))
    if (gaps <= 1).all():
        return program

    def gaps_without(dropped: set[str]) -> Array:
        return reference.gaps(compiled(program.without(dropped))(*arguments)) if dropped else gaps

    # The reference knows no derivative rules, so it may be the one that is off. JAX decides.
    dropped = set(names)
    limit = np.maximum(_NEARER * gaps_without(dropped), 1)
    if (gaps <= limit).all():
        return program
    # The sound rewrites come back, since some are more accurate than JAX's functions.
    for name in names:
        if (gaps_without(dropped - {name}) <= limit).all():
            dropped.remove(name)
    return program.without(dropped)
