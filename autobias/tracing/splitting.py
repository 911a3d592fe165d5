"""Splits a log-likelihood into a part that is linear in θ, and a kernel that knows no n or p."""

from collections import defaultdict, deque
from collections.abc import Hashable, Iterable
from functools import lru_cache
from math import inf, prod
from typing import NamedTuple

from autobias.tracing.kernel import Kernel
from autobias.tracing.program import REMEMBERED, Operation, Program, Traced, is_real
from autobias.tracing.rows import SELECTIONS

# The capacity of the edge from each node to each other.
Network = dict[Hashable, dict[Hashable, float]]

# Slots of the first two arguments of a traced log-likelihood.
_THETA = 0
_RESPONSE = 1
# Up to this many predictors are worth a design even where they are as many as the parameters.
_FEW = 8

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


class Split(NamedTuple):
    """ℓ(θ; y, x) = kernel(predictors(θ, x), y, *covariates(x)), with predictors affine in θ.

    Attributes:
        nearest: The fewest affine functions that carry θ, taken as near to θ as they can be. Their
            design sets the working coordinates. None where that is θ itself.
        may_be_dependent: Whether several predictors read x, so that one may repeat another.
    """

    kernel: Kernel
    predictors: Traced
    covariates: Traced
    nearest: Traced | None
    may_be_dependent: bool


def split(function: Traced, leaves: int, linear: bool, drawn: int = 0) -> Split:
    """Split `function(θ, y, *leaves of x)`; without `linear`, the predictors are θ itself.

    The predictors take in offsets, and products with a single column, so that the kernel is the
    same whatever the terms. The first `drawn` leaves vary as y does, and only the kernel has them.
    """
    program = function.program
    x = range(_RESPONSE + 1 + drawn, _RESPONSE + 1 + leaves)
    nearest, cut, read = _cuts(program, x, linear)
    tail = function.part((*cut, *range(_RESPONSE, x.start), *read), program.results)
    # Estimating functions are already a first derivative.
    order = 1 if program.types[program.results[0]].shape else 2
    of_x = program.downstream(*x)
    return Split(
        Kernel(tail, len(cut), order),
        function.part((_THETA, *x), cut),
        function.part(x, read),
        None if nearest == (_THETA,) else function.part((_THETA, *x), nearest),
        sum(program.types[slot].size for slot in cut if slot in of_x) > 1,
    )


@lru_cache(maxsize=REMEMBERED)
def _cuts(program: Program, x: range, linear: bool) -> tuple[tuple[int, ...], ...]:
    """The slots of the nearest predictors, of the kernel's, and of the parts of x that it reads."""
    nearest = cut = _minimum_cut(program, x.start, False) if linear else (_THETA,)
    if linear and (nearest != (_THETA,) or program.types[_THETA].size <= _FEW):
        cut = _minimum_cut(program, x.start, True)
    picked = set(x)
    for op in program.operations:
        if op.name in SELECTIONS and op.inputs[0] in picked:
            picked.update(op.outputs)
    operations = program.needed(program.results, (*cut, *picked))
    # In order of first use, which does not depend on how θ and x are laid out.
    used = dict.fromkeys([*(slot for op in operations for slot in op.inputs), *program.results])
    cut = (*(slot for slot in used if slot in cut), *(slot for slot in cut if slot not in used))
    return nearest, cut, tuple(slot for slot in used if slot in picked)


def _is_affine(op: Operation, linear: set[int], program: Program) -> bool:
    flags = [slot in linear for slot in op.inputs]
    if not all(is_real(program.types[slot]) for slot in op.outputs):
        return False
    if op.name in ("mul", "dot_general"):
        return not all(flags)
    return op.name in _AFFINE or (op.name == "div" and not flags[1])


def _minimum_cut(program: Program, first_of_x: int, late: bool) -> tuple[int, ...]:
    """The smallest set of slots, affine in θ and free of y, that carries all dependence on θ.

    It is a minimum cut between θ and the operations that are not affine, so `eta` and `-eta`
    count once. Ties go to the earliest slots, or with `late` to the latest; but never past a
    product of scalars, whose other factor may be infinite in rows where a `where` ignores it.
    """
    varying = program.downstream(*range(first_of_x))
    # For each affine slot, the operations between θ and it; none are counted past such a product.
    depth = {_THETA: 0}
    scaled = set[int]()
    capacity: Network = defaultdict(lambda: defaultdict(float))
    for op in program.operations:
        sources = set(op.inputs).intersection(depth)
        if not sources:
            continue
        targets: Iterable[Hashable] = ["end"]
        if varying.intersection(op.inputs) == sources and _is_affine(op, sources, program):
            if op.name in ("mul", "div") or sources & scaled:
                scaled.update(op.outputs)
            further = 1 + sum(depth[slot] for slot in sources)
            depth.update({slot: further * (slot not in scaled) for slot in op.outputs})
            targets = [("in", slot) for slot in op.outputs]
        for target in targets:
            for source in sources:
                capacity["out", source][target] = inf
    unit = 1 + sum(depth.values())
    for slot, steps in depth.items():
        size = prod(program.types[slot].shape)
        # An empty array, as of a predictor with no columns, cannot be handed to the kernel.
        is_empty = size == 0 and slot != _THETA
        capacity["in", slot]["out", slot] = inf if is_empty else size * unit - late * steps
        if slot in program.results:
            capacity["out", slot]["end"] = inf
    near = _source_side(capacity, ("in", _THETA), "end")
    cut = sorted(slot for slot in depth if ("in", slot) in near and ("out", slot) not in near)
    return tuple(cut) or (_THETA,)


def _source_side(capacity: Network, source: Hashable, sink: Hashable) -> set[Hashable]:
    """The nodes on the source's side of a minimum cut (Edmonds and Karp)."""
    while True:
        parent = {source: source}
        queue = deque([source])
        while queue and sink not in parent:
            node = queue.popleft()
            for neighbour, room in capacity[node].items():
                if room > 0 and neighbour not in parent:
                    parent[neighbour] = node
                    queue.append(neighbour)
        if sink not in parent:
            return set(parent)
        path = []
        node = sink
        while node != source:
            path.append((parent[node], node))
            node = parent[node]
        flow = min(capacity[a][b] for a, b in path)
        for a, b in path:
            capacity[a][b] -= flow
            capacity[b][a] += flow
