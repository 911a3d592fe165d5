"""A function of θ and one row, for all rows. NumPy runs the simple ones, which compiles nothing.

That covers the linear part of nearly every model, whose shape changes with each term. In NumPy a
value has two axes before its own, for directions of θ and for rows, either of which may be 1 long.
"""

from collections.abc import Callable, Sequence
from functools import partial
from string import ascii_letters
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from autobias.core.arrays import namespace, quietly
from autobias.core.shapes import Array, Theta
from autobias.tracing.kernel import Kernel
from autobias.tracing.program import Operation, Traced, is_real

# Operations that only pick entries out.
SELECTIONS = ("slice", "squeeze", "reshape", "split", "unstack")


def _past_batch(axes: Sequence[int]) -> tuple[int, ...]:
    return tuple(axis + 2 for axis in axes)


def _alike(arrays: Sequence[Array]) -> list[Array]:
    batch = np.broadcast_shapes(*(array.shape[:2] for array in arrays))
    return [np.broadcast_to(array, batch + array.shape[2:]) for array in arrays]


def _elementwise(function: Callable[..., Array]) -> Callable[..., Array]:
    def apply(_: Any, *arrays: Array) -> Array:
        rank = max(array.ndim for array in arrays)
        return function(*(a.reshape(a.shape + (1,) * (rank - a.ndim)) for a in arrays))

    return apply


def _slice(params: Any, array: Array) -> Array:
    strides = params["strides"] or (1,) * (array.ndim - 2)
    return array[:, :, *map(slice, params["start_indices"], params["limit_indices"], strides)]


def _dynamic_slice(params: Any, array: Array, *starts: Array) -> Array:
    for axis, (start, size) in enumerate(zip(starts, params["slice_sizes"], strict=True), start=2):
        index = np.clip(start, 0, array.shape[axis] - size)[..., None] + np.arange(size)
        shape = *start.shape, *(size if other == axis else 1 for other in range(2, array.ndim))
        array = np.take_along_axis(array, index.reshape(shape), axis)
    return array


def _broadcast(params: Any, array: Array) -> Array:
    lengths = dict(zip(params["broadcast_dimensions"], array.shape[2:], strict=True))
    spaced = (lengths.get(axis, 1) for axis in range(len(params["shape"])))
    return np.broadcast_to(
        array.reshape(*array.shape[:2], *spaced), array.shape[:2] + params["shape"]
    )


def _reshape(params: Any, array: Array) -> Array:
    order = params["dimensions"] or range(array.ndim - 2)
    return array.transpose(0, 1, *_past_batch(order)).reshape(array.shape[:2] + params["new_sizes"])


def _iota(params: Any) -> Array:
    line = np.arange(params["shape"][params["dimension"]], dtype=params["dtype"])[None, None]
    return _broadcast(params | {"broadcast_dimensions": (params["dimension"],)}, line)


def _dot(params: Any, a: Array, b: Array) -> Array:
    summed, paired = params["dimension_numbers"]
    for (one, other), flipped in (((a, b), False), ((b, a), True)):
        if a.ndim == b.ndim == 3 and summed[flipped] and one.shape[1] == other.shape[0] == 1:
            return one[:, 0] @ other[0].T
    left, right = (
        ["Y", "Z", *ascii_letters[: a.ndim - 2]],
        ["Y", "Z", *ascii_letters[26:][: b.ndim - 2]],
    )
    for i, j in zip((*summed[0], *paired[0]), (*summed[1], *paired[1]), strict=True):
        right[j + 2] = left[i + 2]
    free = [name for name in left[2:] + right[2:] if (name in left) != (name in right)]
    result = ["Y", "Z", *(left[i + 2] for i in paired[0]), *free]
    return np.einsum("{},{}->{}".format(*map("".join, (left, right, result))), a, b, optimize=True)


def _cumulative_sum(params: Any, array: Array) -> Array:
    flip = partial(np.flip, axis=params["axis"] + 2) if params["reverse"] else np.asarray
    return flip(np.cumsum(flip(array), params["axis"] + 2))


_ELEMENTWISE: dict[str, Callable[..., Array]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "exp": np.exp,
    "log": np.log,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "select_n": lambda which, *cases: np.choose(which, cases, mode="clip"),
}
_OPERATIONS: dict[str, Callable[..., Array]] = {
    **{name: _elementwise(function) for name, function in _ELEMENTWISE.items()},
    "slice": _slice,
    "dynamic_slice": _dynamic_slice,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "iota": _iota,
    "dot_general": _dot,
    "cumsum": _cumulative_sum,
    "copy": lambda p, a: a,
    "convert_element_type": lambda p, a: a.astype(p["new_dtype"]),
    "integer_pow": lambda p, a: a ** p["y"],
    "squeeze": lambda p, a: a.squeeze(_past_batch(p["dimensions"])),
    "transpose": lambda p, a: a.transpose(0, 1, *_past_batch(p["permutation"])),
    "rev": lambda p, a: np.flip(a, _past_batch(p["dimensions"])),
    "reduce_sum": lambda p, a: a.sum(_past_batch(p["axes"])),
    "split": lambda p, a: np.split(a, np.cumsum(p["sizes"])[:-1], p["axis"] + 2),
    "unstack": lambda p, a: list(np.moveaxis(a, p["axis"] + 2, 0)),
    "stack": lambda p, *arrays: np.stack(_alike(arrays), p["axis"] + 2),
    "concatenate": lambda p, *arrays: np.concatenate(_alike(arrays), p["dimension"] + 2),
}


def _runs_in_numpy(function: Traced) -> bool:
    def is_known(op: Operation) -> bool:
        # Division of integers rounds towards zero.
        whole = op.name == "div" and not is_real(function.program.types[op.outputs[0]])
        return op.name in _OPERATIONS and not whole

    return all(map(is_known, function.program.operations))


@quietly
def _run(function: Traced, arguments: Sequence[Array], linear_part: bool = False) -> list[Array]:
    """The results; for the `linear_part`, less whatever is added to the first argument's terms."""
    program = function.program
    values = {slot: np.asarray(value)[None, None] for slot, value in function.known(()).items()}
    values |= enumerate(arguments)
    varying = program.downstream(0) if linear_part else set()

    def term(slot: int) -> Array:
        if slot in varying or not linear_part or not is_real(program.types[slot]):
            return values[slot]
        return np.zeros((1, 1, *program.types[slot].shape), program.types[slot].dtype)

    for op in program.operations:
        adds = op.outputs[0] in varying and op.name not in ("mul", "div", "dot_general")
        inputs = [term(slot) if adds else values[slot] for slot in op.inputs]
        results = _OPERATIONS[op.name](op.equation.params, *inputs)
        if op.name == "dot_general":
            results = results.reshape(results.shape[:2] + program.types[op.outputs[0]].shape)
        several = op.equation.primitive.multiple_results
        values.update(zip(op.outputs, results if several else [results], strict=True))
    return list(map(term, program.results))


def _rows_last(results: Sequence[Array]) -> Float[Array, "k directions rows"]:
    flat = [result.reshape(*result.shape[:2], -1).transpose(2, 0, 1) for result in _alike(results)]
    return flat[0] if len(flat) == 1 else np.concatenate(flat)


def only_selects(function: Traced) -> bool:
    """Whether the function does no arithmetic, so that `selected` gives it exactly."""
    return all(op.name in SELECTIONS for op in function.program.operations)


def selected(function: Traced, rows: Sequence[Array]) -> list[Array]:
    """The results, rows first, of a function that only picks entries out of a row."""
    if not function.program.results or namespace(*rows) is np:
        return [result[0] for result in _run(function, [row[None] for row in rows])]
    return jax.vmap(lambda *row: function.run(row))(*rows)


def values(function: Traced, theta: Theta, rows: Sequence[Array]) -> Float[Array, "k rows"]:
    """The flat results. If they are the same in every row, there may be a single column."""
    if namespace(theta, *rows) is np and _runs_in_numpy(function):
        return _rows_last(_run(function, [theta[None, None], *(row[None] for row in rows)]))[:, 0]
    found = Kernel(function, order=0)(theta[:, None], rows)[0]
    return found.reshape(-1, found.shape[-1])


def slopes(
    function: Traced, directions: Float[Array, "p q"], rows: Sequence[Array]
) -> Float[Array, "k rows q"]:
    """The slopes along each column of `directions` of a function that is affine in θ."""
    xp = namespace(directions, *rows)
    if xp is np and _runs_in_numpy(function):
        arguments = [directions.T[:, None], *(row[None] for row in rows)]
        return _rows_last(_run(function, arguments, linear_part=True)).swapaxes(1, 2)
    origin = xp.zeros((len(directions), 1), directions.dtype)
    if xp is np:
        raw = Kernel(function)(origin, rows, 1)[1]
        return np.moveaxis(raw.reshape(len(raw), -1, raw.shape[-1]), 0, -1) @ directions

    def along(direction: Array) -> Array:
        return jax.jvp(lambda t: values(function, t, rows), (origin[:, 0],), (direction,))[1]

    return jax.vmap(along, 1, -1)(jnp.asarray(directions))
