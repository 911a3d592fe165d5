"""The one loop. Every solver is a first state, a `step` and a test for being `done`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core import devices
from autobias.core.arrays import joined, namespace, select, take
from autobias.core.shapes import Count, Flag, Tree, Vector

State = TypeVar("State")

BATCHES_IN_A_PASS = 16
# The share of a batch that may still be running when it makes way for the next.
_LEFT_BEHIND = 0.6


def is_ended(state: Any) -> Flag:
    """Whether a state's `status` is no longer `RUNNING`."""
    return state.status >= 0


def batch_of(vectors: Vector) -> int | None:
    """The `width` for a solver on these lanes. An accelerator steps them all at once."""
    if vectors.ndim == 1 or devices.room() is not None:
        return None
    return max(1, len(vectors) // BATCHES_IN_A_PASS)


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
            return _together(step, state, data, done, 0)
        return _in_passes(step, state, data, done, width)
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


def _together(
    step: Callable[[State, Any], State],
    state: State,
    data: Tree,
    done: Callable[[State], Flag],
    most_left: Count,
) -> State:
    return jax.lax.while_loop(
        lambda s: (~done(s)).sum() > most_left, lambda s: select(done(s), s, step(s, data)), state
    )


def _in_passes(
    step: Callable[[State, Any], State],
    state: State,
    data: Tree,
    done: Callable[[State], Flag],
    width: int,
) -> State:
    """A batch leaves its slowest lanes to the next pass, so that few wait idle for them."""

    def one_pass(state: State) -> State:
        finished = done(state)
        # The running lanes first. Counting is several times quicker than sorting.
        lane = jnp.arange(len(finished))
        running = jnp.cumsum(~finished)
        waiting = running[-1]
        places = jnp.where(finished, waiting + lane - running, running - 1)
        order = lane.at[places].set(lane, unique_indices=True)
        most_left = jnp.where(waiting > width, int(_LEFT_BEHIND * width), 0)

        def one_batch(number: Count, state: State) -> State:
            lanes = jax.lax.dynamic_slice_in_dim(order, number * width, width)
            found = _together(step, *take((state, data), lanes), done, most_left)
            return jax.tree.map(
                lambda old, new: old.at[lanes].set(new, unique_indices=True), state, found
            )

        return jax.lax.fori_loop(0, -(-waiting // width), one_batch, state)

    state, data = jax.tree.map(jnp.asarray, (state, data))
    return jax.lax.while_loop(lambda s: ~done(s).all(), one_pass, state)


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
