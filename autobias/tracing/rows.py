"""A function of θ and one row, for all rows. NumPy runs the simple ones, which compiles nothing.

That covers the linear part of nearly every model, whose shape changes with each term.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from autobias.core.arrays import namespace, quietly
from autobias.core.shapes import Array, Theta
from autobias.tracing import primitives
from autobias.tracing.kernel import Kernel
from autobias.tracing.program import Operation, Traced, is_real

# Operations that only pick entries out.
SELECTIONS = ("slice", "squeeze", "reshape", "split", "unstack")


def _runs_in_numpy(function: Traced) -> bool:
    def is_known(op: Operation) -> bool:
        # Division of integers rounds towards zero.
        whole = op.name == "div" and not is_real(function.program.types[op.outputs[0]])
        return op.name in primitives.SIMPLE and not whole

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
        values.update(zip(op.outputs, primitives.apply(op, inputs), strict=True))
    return list(map(term, program.results))


def _rows_last(results: Sequence[Array]) -> Float[Array, "k directions rows"]:
    results = primitives.alike(results)
    flat = [result.reshape(*result.shape[:2], -1).transpose(2, 0, 1) for result in results]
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
