"""The one loop. Every solver is a first state, a `step` and a test for being `done`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from autobias.core.arrays import joined, namespace, take
from autobias.core.shapes import Flag, Tree

State = TypeVar("State")


def is_ended(state: Any) -> Flag:
    """Whether a state's `status` is no longer `RUNNING`."""
    return state.status >= 0


def drive(
    step: Callable[[State, Any], State],
    state: State,
    data: Tree = None,
    done: Callable[[State], Flag] = is_ended,
) -> State:
    """Repeat `step(state, data)` until every lane is `done`.

    On JAX arrays this is a `lax.while_loop`. On NumPy arrays it is a Python loop, which compiles
    nothing and drops each lane as it finishes. So whatever differs between lanes must be in the
    state or in `data`, with its lanes first; what they share may be in `step`'s closure.
    """
    finished = done(state)
    if namespace(finished) is not np:
        return jax.lax.while_loop(lambda s: ~done(s), lambda s: step(s, data), state)
    if not finished.shape:
        while not done(state):
            state = step(state, data)
        return state
    lanes, ended = np.arange(len(finished)), []
    while not finished.all():
        if finished.any():
            ended.append(take((lanes, state), finished))
            lanes, state, data = take((lanes, state, data), np.flatnonzero(~finished))
        state = step(state, data)
        finished = done(state)
    lanes, state = joined([*ended, (lanes, state)])
    return take(state, np.argsort(lanes)) if ended else state


def only_where(
    needed: Flag, improve: Callable[[State, Any], State], state: State, data: Tree
) -> State:
    """`improve(state, data)` where `needed`. Even under `vmap` it is skipped if no lane is."""

    def once(both: tuple[State, Flag], data: Tree) -> tuple[State, Flag]:
        return improve(both[0], data), ~both[1]

    return drive(once, (state, ~needed), data, lambda both: both[1])[0]
