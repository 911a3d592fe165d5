"""The one loop. Every solver is a first state, a `step` and a test for being `done`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from autobias.core import devices
from autobias.core.arrays import float_type, joined, namespace, select, take
from autobias.core.shapes import Count, Flag, Tree, Vector

State = TypeVar("State")

BATCHES_IN_A_CALL = 16


def is_ended(state: Any) -> Flag:
    """Whether a state's `status` is no longer `RUNNING`."""
    return state.status >= 0


def batch_of(vectors: Vector) -> int | None:
    """The `width` for a solver on these lanes. An accelerator steps them all at once."""
    if vectors.ndim == 1 or devices.room() is not None:
        return None
    return max(1, len(vectors) // BATCHES_IN_A_CALL)


def drive(
    step: Callable[[State, Any], State],
    state: State,
    data: Tree = None,
    done: Callable[[State], Flag] = is_ended,
    width: int | None = None,
) -> State:
    """Repeat `step(state, data)` until every lane is `done`.

    On JAX arrays this is a `lax.while_loop`. On NumPy arrays it is a Python loop, which compiles
    nothing and drops each lane as it finishes. So whatever differs between lanes must be in the
    state or in `data`, with its lanes first; what they share may be in `step`'s closure.

    A trace that has lanes of its own, and not from `vmap`, steps `width` of them at a time.
    """
    finished = done(state)
    if namespace(finished) is not np:
        if not finished.shape:
            return jax.lax.while_loop(lambda s: ~done(s), lambda s: step(s, data), state)
        if width is None or len(finished) <= width:
            return jax.lax.while_loop(
                lambda s: ~done(s).all(), lambda s: select(done(s), s, step(s, data)), state
            )
        return _refilled(step, state, data, done, width)
    if not finished.shape:
        while not done(state):
            state = step(state, data)
        return state
    lanes = np.arange(len(finished))
    ended = []
    while not finished.all():
        if finished.any():
            ended.append(take((lanes, state), finished))
            lanes, state, data = take((lanes, state, data), np.flatnonzero(~finished))
        state = step(state, data)
        finished = done(state)
    lanes, state = joined([*ended, (lanes, state)])
    return take(state, np.argsort(lanes)) if ended else state


def _as_table(state: State) -> Float[jax.Array, "lanes numbers"]:
    leaves = jax.tree.leaves(state)
    return jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1, float_type())


def _from_table(table: Float[jax.Array, "lanes numbers"], like: State) -> State:
    leaves, structure = jax.tree.flatten(like)
    parts = jnp.split(table, np.cumsum([leaf.size // len(leaf) for leaf in leaves[:-1]]), 1)
    return structure.unflatten(
        part.reshape(len(table), *leaf.shape[1:]).astype(leaf.dtype)
        for part, leaf in zip(parts, leaves, strict=True)
    )


def _refilled(
    step: Callable[[State, Any], State],
    state: State,
    data: Tree,
    done: Callable[[State], Flag],
    width: int,
) -> State:
    """A lane that is done makes way for the next at once, so that none waits for a slower one.

    The states are the rows of one table, since XLA compiles code to move each array.
    """
    state, data = jax.tree.map(jnp.asarray, (state, data))
    count = len(finished := done(state))
    # The running lanes, and then a number that is no lane's.
    waiting = jnp.where(finished, count, jnp.arange(count)).sort()

    def one_step(carried: tuple[jax.Array, Count, Count]) -> tuple[jax.Array, Count, Count]:
        table, lanes, taken = carried
        read = jnp.minimum(lanes, count - 1)
        moved = step(_from_table(table[read], state), take(data, read))
        table = table.at[lanes].set(_as_table(moved), mode="drop")
        is_free = done(moved)
        # As a product, the running count is one short loop.
        places = taken + (jnp.tri(width, dtype=table.dtype) @ is_free).astype(int)
        successors = waiting.at[places - 1].get(mode="fill", fill_value=count)
        return table, jnp.where(is_free, successors, lanes), places[-1]

    first = _as_table(state), waiting[:width], width
    table, *_ = jax.lax.while_loop(lambda carried: carried[1].min() < count, one_step, first)
    return _from_table(table, state)


def only_where(
    needed: Flag,
    improve: Callable[[State, Any], State],
    state: State,
    data: Tree,
    width: int | None = None,
) -> State:
    """`improve(state, data)` where `needed`. Even under `vmap` it is skipped if no lane is."""

    def once(both: tuple[State, Flag], data: Tree) -> tuple[State, Flag]:
        return improve(both[0], data), ~both[1]

    return drive(once, (state, ~needed), data, lambda both: both[1], width)[0]
