"""Finds the linear predictors through which a log-likelihood sees its parameters."""

from collections import defaultdict, deque
from collections.abc import Iterable
from functools import lru_cache
from math import inf, prod
from typing import Any

import numpy as np

from autobias.tracing.program import Operation, Program

# Slots of the first two arguments of a traced log-likelihood.
THETA, RESPONSE = 0, 1

# Affine in all floating-point operands together. Indices are integers, so never linear in θ.
_AFFINE = frozenset(
    [
        "add",
        "add_any",
        "sub",
        "neg",
        "copy",
        "convert_element_type",
        "reshape",
        "squeeze",
        "expand_dims",
        "broadcast_in_dim",
        "transpose",
        "rev",
        "slice",
        "split",
        "unstack",
        "stack",
        "tile",
        "concatenate",
        "pad",
        "reduce_sum",
        "cumsum",
        "select_n",
        "gather",
        "dynamic_slice",
        "dynamic_update_slice",
        "scatter",
        "scatter-add",
    ]
)


def _is_affine(op: Operation, linear: set[int], program: Program) -> bool:
    flags = [slot in linear for slot in op.inputs]
    if not all(np.issubdtype(program.types[slot].dtype, np.floating) for slot in op.outputs):
        return False
    if op.name in ("mul", "dot_general"):
        return not all(flags)
    return op.name in _AFFINE or (op.name == "div" and not flags[1])


def downstream(program: Program, slot: int) -> set[int]:
    """The slots whose value depends on `slot`."""
    reached = {slot}
    for op in program.operations:
        if reached.intersection(op.inputs):
            reached.update(op.outputs)
    return reached


@lru_cache(maxsize=256)
def last_before_response(program: Program) -> frozenset[int]:
    """The values that depend on θ but not on y, and that go straight into something that does."""
    by_node, by_row = downstream(program, RESPONSE), downstream(program, THETA)
    feeding = (op.inputs for op in program.operations if by_node.intersection(op.inputs))
    slots = {slot for inputs in feeding for slot in inputs} & (by_row - by_node)
    return frozenset(s for s in slots if np.issubdtype(program.types[s].dtype, np.floating))


@lru_cache(maxsize=256)
def find_predictors(program: Program) -> tuple[int, ...]:
    """The smallest set of slots, affine in θ and free of y, that carries all dependence on θ.

    It is a minimum cut between θ and the operations that are not affine, so `eta` and `-eta`
    count once. Where nothing smaller exists, the answer is θ itself.
    """
    varying = downstream(program, THETA) | downstream(program, RESPONSE)
    linear = {THETA}
    capacity: dict[Any, dict[Any, float]] = defaultdict(lambda: defaultdict(float))
    for op in program.operations:
        sources = linear.intersection(op.inputs)
        if not sources:
            continue
        targets: Iterable[Any] = ["end"]
        if varying.intersection(op.inputs) == sources and _is_affine(op, linear, program):
            linear.update(op.outputs)
            targets = [("in", slot) for slot in op.outputs]
        for target in targets:
            for source in sources:
                capacity["out", source][target] = inf
    for slot in linear:
        capacity["in", slot]["out", slot] = prod(program.types[slot].shape)
        if slot in program.results:
            capacity["out", slot]["end"] = inf
    near = _source_side(capacity, ("in", THETA), "end")
    cut = sorted(slot for slot in linear if ("in", slot) in near and ("out", slot) not in near)
    return tuple(slot for slot in cut if prod(program.types[slot].shape)) or (THETA,)


def _source_side(capacity: dict[Any, dict[Any, float]], source: Any, sink: Any) -> set[Any]:
    """The nodes on the source's side of a minimum cut (Edmonds and Karp)."""
    while True:
        parent, queue = {source: source}, deque([source])
        while queue and sink not in parent:
            node = queue.popleft()
            for neighbour, room in capacity[node].items():
                if room > 0 and neighbour not in parent:
                    parent[neighbour] = node
                    queue.append(neighbour)
        if sink not in parent:
            return set(parent)
        path, node = [], sink
        while node != source:
            path.append((parent[node], node))
            node = parent[node]
        flow = min(capacity[a][b] for a, b in path)
        for a, b in path:
            capacity[a][b] -= flow
            capacity[b][a] += flow
