"""Finds subscripts past the end of an array, where JAX reads the nearest entry or skips a write.

Each such read leaves a mark, which follows its value through the program. A mark is lost where a
`where` or a `cond` takes the other branch, or a factor of zero removes it, so guarded subscripts
pass. Only subscripts and their guards are evaluated, as a rule in NumPy. Whatever depends on the
parameters or on a loop's state is unknown: as a subscript it passes, and as a guard it is none.

`ties.py` follows marks of another kind in the same way.

Values and marks have two axes before their own, for draws or a loop's steps, and for rows.
"""

import dis
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import chain
from math import prod
from types import CodeType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from autobias.core.arrays import by_precision, is_traced, quietly, under_transformation
from autobias.core.random import typed
from autobias.core.shapes import Array
from autobias.tracing import primitives
from autobias.tracing.compiling import compiled
from autobias.tracing.program import JAX, OPAQUE, OURS, Operation, Program, Traced, flattened, holds
from autobias.tracing.rewrites import GUARDS

# None is an unknown value, or no mark. A mark counts from 1 in the list of those found.
Arrays = list[Array | None]

# How a user asks for a subscript. JAX's other functions go past ends on purpose.
_BRACKETS = {"op", "__getitem__", "_getitem"}
_TAKES = {"take", "_take", "take_along_axis"}
_READS = {"get", "dynamic_slice", "dynamic_slice_in_dim", "dynamic_index_in_dim"}
_WRITES = {"set", "add", "subtract", "multiply", "divide", "power", "min", "max", "apply"}
_SEGMENTS = {"segment_sum", "segment_prod", "segment_max", "segment_min"}
_ENTRIES = {"clamp": {"switch"}, "select_n": _BRACKETS | _WRITES | {"get"}}
_BODIES = ("scan", "cond", "while", "custom_jvp_call", "custom_vjp_call")
_PICKS = ("dynamic_slice", "gather")
_MOVES = {
    *("slice", "reshape", "squeeze", "broadcast_in_dim", "transpose", "rev", "pad"),
    *("split", "unstack", "stack", "concatenate"),
}
_ELEMENTWISE = primitives.ELEMENTWISE | {
    *("convert_element_type", "copy", "integer_pow", "erf_inv", "polygamma"),
    *("igamma", "igammac", "regularized_incomplete_beta"),
}
_PRODUCTS = ("mul", "and", "xlogy", "xlog1py", "data_times_log")
# Numbers in the largest array of a block of rows, and draws with which a key is tried.
_BLOCK_NUMBERS = 2**22
_DRAWS = 256
# The slot of a log-likelihood's response, and how many of its codes that count nowhere are tried.
_RESPONSE, _MOST_CODES = 1, 4
# θ is moved by this share of its size, and probabilities then sum to 1 within this, by precision.
_OFF_THE_START, _WHOLE = 1e-3, (1e-12, 1e-5)


class Past(NamedTuple):
    """A subscript, the length of its axis, and its place in the user's source if that is known."""

    subscript: int
    length: int
    place: str


class Search(NamedTuple):
    """A kind of fault.

    Attributes:
        suspects: Whether an equation may have one.
        marks: Those that a suspect leaves, given its inputs' values. It adds to the list of faults.
        first_input: The first of its inputs whose value is needed.
        found: The faults so far.
        versions: How many of the data lie along the axis of draws.
    """

    suspects: Callable[[core.JaxprEqn], bool]
    marks: Callable[[Operation, Arrays, list[Any]], Array | None]
    first_input: int
    found: list[Any]
    versions: int = 1

    def applies(self, operations: Iterable[Operation]) -> bool:
        return holds((op.equation for op in operations if op.equation is not None), self.suspects)


def _passes_mode(code: CodeType, line: int) -> bool:
    """Whether a call on this line may have `mode=`, which often leaves no sign in a trace."""
    keywords = [j for j, c in enumerate(code.co_consts) if type(c) is tuple and "mode" in c]
    return any(
        each.opname == "CALL_FUNCTION_EX" or (each.opcode in dis.hasconst and each.arg in keywords)
        for each in dis.get_instructions(code)
        if (at := each.positions) and (at.lineno or 0) <= line <= (at.end_lineno or at.lineno or 0)
    )


def _entry(equation: core.JaxprEqn) -> tuple[str, int]:
    """The function by which the caller entered JAX to make this, and that caller's depth."""
    codes = equation.source_info.traceback.raw_frames()[0]
    depth = next((j for j, c in enumerate(codes) if not c.co_filename.startswith(JAX)), len(codes))
    names = [code.co_name for code in codes[:depth]]
    is_wrapped = names[-2:] == ["switch", "reraise_with_filtered_traceback"]
    return "switch" if is_wrapped else "".join(names[-1:]), depth


def _entries(name: str) -> set[str]:
    """The functions in which this primitive takes a subscript, or wraps or clamps one."""
    if name.startswith("scatter"):
        return _WRITES | _SEGMENTS
    return _BRACKETS | _READS if name in _PICKS else _ENTRIES.get(name, set())


def _place(equation: core.JaxprEqn) -> str | None:
    """Where a user wrote this subscript; empty for one that JAX traces apart, as a `take`.

    None if it is no such thing, or has a `mode=`.
    """
    name = equation.primitive.name
    stack = equation.source_info.traceback
    if stack is None or not (entries := _entries(name)):
        return None
    codes = stack.raw_frames()[0]
    entry, depth = _entry(equation)
    if entry in _TAKES and name == "gather":
        # By default these give NaN, or the least integer. Any other result was asked for.
        fill = equation.params["fill_value"]
        dtype = equation.outvars[0].aval.dtype
        is_default = fill != fill or (dtype.kind == "i" and fill == np.iinfo(dtype).min)
        return "" if is_default else None
    if entry == "dynamic_index_in_dim" and name in _PICKS and depth == len(codes):
        return ""
    if entry not in entries or depth == len(codes):
        return None
    code = codes[depth]
    if code.co_filename.startswith(OURS):
        return None
    line = stack.frames[depth].line_num
    if entry not in _BRACKETS and _passes_mode(code, line):
        return None
    return f"line {line} of {os.path.basename(code.co_filename)}"


def _is_take(op: Operation) -> bool:
    return op.equation is not None and _place(op.equation) == ""


def _is_key(kind: jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(kind.dtype, jax.dtypes.prng_key)


def _at_each(function: Traced, arguments: list[Array]) -> list[Array]:
    def at_one(*each: Array) -> list[Array]:
        kinds = function.program.types
        results = function.run(typed(a) if _is_key(kinds[j]) else a for j, a in enumerate(each))
        return [jax.random.key_data(result) if _is_key(result) else result for result in results]

    def mapped(inner: Callable[..., list[Array]], *each: Array) -> list[Array]:
        axes = tuple(0 if len(array) > 1 else None for array in each)
        given = (array if len(array) > 1 else array[0] for array in each)
        return jax.vmap(inner, axes, axis_size=max(map(len, each), default=1))(*given)

    return mapped(partial(mapped, at_one), *arguments)


def evaluated(function: Traced, arguments: Arrays, wanted: Iterable[int]) -> dict[int, Array]:
    """Those of the `wanted` slots that can be known."""
    program = function.program
    unknown = program.downstream(
        *(slot for slot, value in enumerate(arguments) if value is None),
        *(slot for slot, value in function.known(()).items() if is_traced(value)),
        *(
            slot
            for op in program.operations
            if op.signature.startswith(OPAQUE)
            for slot in op.outputs
        ),
    )
    slots = sorted(set(wanted) - unknown)
    read = {slot for op in program.needed(slots) for slot in op.inputs}.union(slots)
    given = {j: value for j, value in enumerate(arguments) if value is not None and j in read}
    part = function.part(list(given), slots)
    kinds = part.program.types
    if any(map(_is_key, kinds)) or any(
        op.name not in primitives.ALL for op in part.program.operations
    ):
        if under_transformation(()):
            return {}
        found = compiled(_at_each, tuned=False)(part, list(given.values()))
        return dict(zip(slots, map(np.asarray, found), strict=True))
    values = {slot: np.asarray(value)[None, None] for slot, value in part.known(()).items()}
    values |= enumerate(given.values())
    for op in part.program.operations:
        results = primitives.apply(op, [values[slot] for slot in op.inputs])
        for slot, result in zip(op.outputs, results, strict=True):
            values[slot] = result.astype(kinds[slot].dtype, copy=False)
    return dict(zip(slots, (values[slot] for slot in part.program.results), strict=True))


def _largest(marks: Iterable[Array | None]) -> Array | None:
    """Entry by entry; a scalar's marks spread over the others' axes."""
    present = [mark for mark in marks if mark is not None]
    rank = max((mark.ndim for mark in present), default=0)
    aligned = (mark.reshape(mark.shape + (1,) * (rank - mark.ndim)) for mark in present)
    return reduce(np.maximum, aligned) if present else None


def _anywhere(marks: Iterable[Array | None]) -> Array | None:
    return _largest(m.max(tuple(range(2, m.ndim)), initial=0) for m in marks if m is not None)


def _where(condition: Array, mark: Array | None) -> Array | None:
    return None if mark is None else primitives.select({}, condition, np.zeros((1, 1), int), mark)


def _spread(mark: Array | None, shape: tuple[int, ...]) -> Array:
    mark = np.zeros((1, 1), int) if mark is None else mark
    aligned = mark.reshape(mark.shape + (1,) * (2 + len(shape) - mark.ndim))
    return np.broadcast_to(aligned, mark.shape[:2] + shape)


def _marked(
    outside: Array, subscripts: Array, length: int, place: str, found: list[Past]
) -> Array | None:
    if not outside.any():
        return None
    distinct, which = np.unique(subscripts[outside], return_inverse=True)
    mark = np.zeros(outside.shape, int)
    mark[outside] = len(found) + 1 + which
    found += (Past(int(each), length, place) for each in distinct)
    return mark


def _has_missing_labels(subscripts: Array, axis: int) -> Array:
    """Whether they run from −1 to above 0 along this axis, as labels do and a counter does not."""
    top = subscripts.max(axis, keepdims=True)
    found = (subscripts.min(axis, keepdims=True) == -1) & (top > 0)
    if axis == 1 or not found.any():
        return found
    span = np.maximum(top.astype(int), 0) + 2
    is_uneven = np.ptp(np.diff(subscripts, axis=axis) % span, axis, keepdims=True) > 0
    return found & is_uneven & (subscripts.shape[axis] > span)


def _wrapped(values: Arrays, place: str, found: list[Past]) -> Array | None:
    """The marks where JAX adds the length to −1, if other rows or entries count from the start.

    That is a code for a missing label, or a label from 0 that was taken to be from 1.
    """
    _, plain, wrapped = values
    if plain is None or wrapped is None or plain.shape != wrapped.shape or not plain.size:
        return None
    is_odd = plain == -1
    if is_odd.any():
        is_odd &= reduce(np.logical_or, (_has_missing_labels(plain, a) for a in range(plain.ndim)))
    return _marked(is_odd, plain, int((wrapped - plain).max()), place, found)


def _past(op: Operation, values: Arrays, found: list[Past]) -> Array | None:
    """The marks that a subscript itself leaves on its result."""
    assert op.equation is not None
    place = _place(op.equation) or ""
    if op.name == "select_n":
        return _wrapped(values, place, found)
    if op.name == "clamp":
        _, index, last = values
        if index is None or last is None:
            return None
        return _marked((index < 0) | (index > last), index, int(last.max()) + 1, place, found)
    params = op.equation.params
    shape = op.equation.invars[0].aval.shape
    # A write's window is whole or one long, so only a read's needs its size.
    sizes = params.get("slice_sizes", (1,) * len(shape))
    if op.name == "dynamic_slice":
        starts = dict(enumerate(values[1:]))
    elif values[1] is None:
        return None
    else:
        numbers = params["dimension_numbers"]
        axes = numbers.start_index_map if op.name == "gather" else numbers[2]
        starts = dict(zip(axes, np.moveaxis(values[1], -1, 0), strict=True))
    marks = []
    for axis, start in ((axis, start) for axis, start in starts.items() if start is not None):
        # JAX has added the length to a negative subscript. A negative segment is padding.
        is_below = (start < 0) & (_entry(op.equation)[0] not in _SEGMENTS)
        ends = np.where(is_below, start.astype(int) - shape[axis], start + sizes[axis] - 1)
        mark = _marked(is_below | (ends >= shape[axis]), ends, shape[axis], place, found)
        marks += [] if mark is None else [mark]
    if marks and op.name == "gather":
        return np.expand_dims(reduce(np.maximum, marks), [axis + 2 for axis in numbers.offset_dims])
    return _anywhere(marks)


def _nonzero(value: Array | None, mark: Array | None) -> Array:
    if value is None:
        return np.ones((1, 1), bool)
    return value != 0 if mark is None else (value != 0) | (mark > 0)


def _carried(op: Operation, values: Arrays, marks: Arrays, shapes: list[tuple]) -> Arrays:
    """What becomes of the marks on the inputs of an operation without a body."""
    if op.name in GUARDS:
        return [marks[0]]
    if op.name in _MOVES:
        return list(primitives.apply(op, list(map(_spread, marks, shapes))))
    if op.name == "select_n" and values[0] is not None:
        cases = map(_spread, marks[1:], shapes[1:])
        return [_largest([marks[0], primitives.select({}, values[0], *cases)])]
    if op.name in _PRODUCTS:
        left, right = map(_nonzero, values, marks)
        is_symmetric = op.name in _PRODUCTS[:2]
        return [
            _largest(
                [_where(right, marks[0]) if is_symmetric else marks[0], _where(left, marks[1])]
            )
        ]
    if op.name in _ELEMENTWISE or op.name == "select_n":
        return [_largest(marks)]
    if op.name == "dot_general":
        factors = list(map(_spread, map(_nonzero, values, marks), shapes))
        marked = [_spread(mark, shape) > 0 for mark, shape in zip(marks, shapes, strict=True)]
        (from_left,) = primitives.apply(op, [marked[0], factors[1]])
        (from_right,) = primitives.apply(op, [factors[0], marked[1]])
        return [_where(from_left | from_right, _anywhere(marks))]
    assert op.equation is not None
    if op.name.startswith("reduce_") and "axes" in op.equation.params:
        axes = tuple(axis + 2 for axis in op.equation.params["axes"])
        return [_spread(marks[0], shapes[0]).max(axes, initial=0)]
    starts = [value for value in values[1:] if value is not None]
    if op.name in _PICKS and len(starts) == len(values) - 1:
        picked = primitives.apply(op, [_spread(marks[0], shapes[0]), *starts])[0]
        if op.name == "gather" and marks[1] is not None:
            offsets = [axis + 2 for axis in op.equation.params["dimension_numbers"].offset_dims]
            return [_largest([picked, np.expand_dims(marks[1].max(-1), offsets)])]
        return [_largest([picked, _anywhere(marks[1:])])]
    return [_anywhere(marks)] * len(op.outputs)


def _through_scan(op: Operation, values: Arrays, marks: Arrays, search: Search) -> Arrays:
    """All steps at once. Of the state, only counters and what never changes are known."""
    assert op.equation is not None
    params = op.equation.params
    body = flattened(params["jaxpr"])
    program = body.program
    length = params["length"]
    if not length:
        return [None] * len(op.outputs)
    outer = max([search.versions, *(len(a) for a in (*values, *marks) if a is not None)])
    stepped = [v.aval.ndim > program.types[j].ndim for j, v in enumerate(op.equation.invars)]
    pairs = zip(op.equation.outvars, program.results, strict=True)
    states = sum(variable.aval.ndim == program.types[slot].ndim for variable, slot in pairs)
    order = np.arange(length)[:: -1 if params["reverse"] else 1]

    def by_step(array: Array | None, is_stepped: bool) -> Array | None:
        if array is None or not is_stepped:
            return array if array is None or len(array) == 1 else array.repeat(length, 0)
        steps = np.moveaxis(np.broadcast_to(array, (outer, *array.shape[1:])), 2, 1)
        return steps.reshape(outer * length, *steps.shape[2:])

    values = list(map(by_step, values, stepped))
    sums = {each.outputs[0]: set(each.inputs) for each in program.operations if each.name == "add"}
    for slot, result in enumerate(program.results[:states], stepped.count(False) - states):
        added = sums.get(result, set()) ^ {slot}
        if result == slot or (start := values[slot]) is None:
            continue
        values[slot] = None
        if start.ndim == 2 and len(added) == 1 and added <= program.literals.keys():
            steps = np.tile(order, outer)[:, None] * program.literals[added.pop()]
            values[slot] = (start + steps).astype(start.dtype)
    results = [
        np.moveaxis(
            np.broadcast_to(m, (outer * length, *m.shape[1:])).reshape(outer, length, *m.shape[1:]),
            1,
            2,
        )
        for m in _marks(body, values, list(map(by_step, marks, stepped)), search)
    ]
    # What one step hands to the next may reach anything.
    handed = _anywhere(mark[:, :, order[:-1]] for mark in results[:states])
    results[:states] = (mark[:, :, order[-1]] for mark in results[:states])
    return [_largest([mark, handed]) for mark in results]


def _through_body(op: Operation, values: Arrays, marks: Arrays, search: Search) -> Arrays:
    assert op.equation is not None
    params = op.equation.params
    if op.name == "scan":
        return _through_scan(op, values, marks, search)
    if op.name == "cond":
        each = [_marks(flattened(b), values[1:], marks[1:], search) for b in params["branches"]]
        cases = list(zip(*each, strict=True))
        if values[0] is not None:
            cases = [(primitives.select({}, values[0], *case),) for case in cases]
        return [_largest([marks[0], *case]) for case in cases]
    if op.name == "while":
        body = params["body_jaxpr"]
        given = slice(len(values) - len(body.in_avals), len(values) - len(op.outputs))
        blank = [None] * len(op.outputs)
        inner = _marks(flattened(body), values[given] + blank, marks[given.start :], search)
        return [_anywhere([*marks, *inner])] * len(op.outputs)
    return list(_marks(flattened(params["call_jaxpr"]), values, marks, search))


def _guards(program: Program, marked: Iterable[int]) -> Iterator[int]:
    """The slots whose values decide how far marks go."""
    reached = program.downstream(*marked)
    for op in program.operations:
        if op.name == "select_n" and reached.intersection(op.inputs):
            yield op.inputs[0]
        elif op.name in ("dot_general", *_PRODUCTS, *_PICKS, *_BODIES):
            yield from op.inputs if reached.intersection(op.inputs) else ()


def _marks(function: Traced, arguments: Arrays, given: Arrays, search: Search) -> list[Array]:
    """The marks on the results, from the arguments' values and marks."""
    program = function.program
    kinds = program.types
    operations = program.needed(program.results)
    # Other operators make choices too, but only a subscript's rests on a sign alone. That of a
    # NumPy array was taken before the trace.
    others = {slot for op in operations if op.name != "lt" for slot in op.outputs}
    candidates = (op for op in operations if op.name != "select_n" or op.inputs[0] not in others)
    # A program that looks for the NaN of a `take` means to go past the end.
    tested = {op.inputs[0] for op in operations if op.name in ("ne", "is_finite")}
    meant = {op.outputs for op in operations if op.outputs[0] in tested and _is_take(op)}
    sources = {
        op.outputs[0]: op for op in candidates if op.outputs not in meant and search.applies([op])
    }
    wanted = (
        op.inputs[0 if op.name in _BODIES else search.first_input :] for op in sources.values()
    )
    values = evaluated(function, arguments, chain(*wanted))
    marks = {slot: mark for slot, mark in enumerate(given) if mark is not None and mark.any()}
    has_guards = False
    for op in operations:
        marked = [marks.get(slot) for slot in op.inputs]
        is_reached = any(mark is not None for mark in marked)
        is_source = op.outputs[0] in sources
        if is_reached and not has_guards:
            starts = chain(marks, *(each.outputs for each in sources.values()))
            values |= evaluated(function, arguments, _guards(program, starts))
            has_guards = True
        inputs = list(map(values.get, op.inputs))
        results: Arrays = [None] * len(op.outputs)
        if op.name in _BODIES and (is_reached or is_source):
            results = _through_body(op, inputs, marked, search)
        elif is_reached:
            results = _carried(op, inputs, marked, [kinds[slot].shape for slot in op.inputs])
        if is_source and op.equation is not None and search.suspects(op.equation):
            results = [_largest([*results, search.marks(op, inputs, search.found)])]
        for slot, mark in zip(op.outputs, results, strict=True):
            if mark is not None and mark.any():
                marks[slot] = _spread(mark, kinds[slot].shape)
    return [_spread(marks.get(slot), kinds[slot].shape) for slot in program.results]


@quietly
def first_fault(
    function: Traced, search: Search, arguments: Sequence[Array | None], counted: Array | None
) -> tuple[Any, Array] | None:
    """A fault that reaches the results, and the rows in which any does.

    Each flat argument has axes for draws and rows first, or is None. Keys are drawn here.
    """
    program = function.program
    kinds = program.types[: len(arguments)]
    known = {j: a for j, a in enumerate(arguments) if a is not None}
    keys = [slot for slot, kind in enumerate(kinds) if _is_key(kind) and search.versions == 1]
    rows = max((array.shape[1] for array in known.values()), default=1)
    widest = max(
        (prod(program.types[s].shape) for s in program.downstream(*known, *keys)), default=1
    )
    size = max(1, _BLOCK_NUMBERS // max(1, widest))
    draws = max(1, min(_DRAWS, size) // rows)
    rng = np.random.default_rng(0)
    marks = np.zeros(rows, int)
    for start in range(0, rows, size):
        block = marks[start : start + size]
        values: Arrays = [None] * len(arguments)
        for slot, array in known.items():
            part = array if array.shape[1] == 1 else array[:, start : start + size]
            values[slot] = np.asarray(part, kinds[slot].dtype)
        for slot in keys:
            values[slot] = rng.integers(2**32, size=(draws, len(block), 2), dtype=np.uint32)
        reached = _anywhere(_marks(function, values, [None] * len(values), search))
        block[:] = 0 if reached is None else reached.max(0)
    if counted is not None and not is_traced(counted):
        marks = marks * np.asarray(counted)
    return (search.found[marks[marks > 0][0] - 1], marks > 0) if marks.any() else None


def known_values(function: Traced, arguments: Sequence[Array | None]) -> Arrays:
    """Flat arguments with an axis for draws before their rows; None for tracers and keys."""
    return [
        None if a is None or is_traced(a) or _is_key(function.argument(j)) else np.asarray(a)[None]
        for j, a in enumerate(arguments)
    ]


def first_past(
    function: Traced, arguments: Sequence[Array | None], counted: Array | None = None
) -> tuple[Past, Array] | None:
    """A subscript past an end that reaches the results, and the rows in which any does.

    Each flat argument has its rows first, or is None if unknown.
    """
    search = Search(lambda equation: _place(equation) is not None, _past, 1, [])
    if not search.applies(function.program.operations):
        return None
    return first_fault(function, search, known_values(function, arguments), counted)


def _codings(function: Traced, arguments: Arrays) -> Iterator[tuple[int, Array, Array]]:
    """The slots of a response that `one_hot` or `bincount` tallies, their codes, and the levels."""
    program = function.program
    kinds = program.types
    of_y = program.downstream(_RESPONSE)
    for op in program.operations:
        if op.name == "scatter-add" and op.inputs[1] in of_y and kinds[op.inputs[0]].ndim == 1:
            for slot, codes in evaluated(function, arguments, op.inputs[1:2]).items():
                yield slot, codes[0], np.arange(kinds[op.inputs[0]].size)
        elif op.name == "eq" and len(of_y.intersection(op.inputs)) == 1:
            other, slot = sorted(op.inputs, key=of_y.__contains__)
            if kinds[op.outputs[0]].size == kinds[slot].size * kinds[other].size > kinds[slot].size:
                values = evaluated(function, arguments, op.inputs)
                if len(values) == 2 and values[other].shape[1] == 1:
                    yield slot, values[slot][0], values[other].ravel()


@quietly
def first_dropped(
    function: Traced, arguments: Sequence[Array | None], counted: Array | None
) -> tuple[float, Array, Array] | None:
    """A response's code that counts nowhere, the levels, and its rows. θ is the first argument.

    That is how a reference level is written. So it is a fault only where the levels have all the
    probability between them, in the whole row or in the factor that this code should have given.
    """
    known = known_values(function, arguments)
    if known[0] is not None:
        # At a start of zeros, sums may be 1 by chance.
        known[0] = known[0] + _OFF_THE_START * (abs(known[0]) + (known[0] == 0))
    tolerance = by_precision(*_WHOLE)
    for slot, codes, levels in _codings(function, [None, *known[1:]]):
        flat = codes.reshape(len(codes), -1)
        is_counted = True if counted is None or is_traced(counted) else np.asarray(counted)[:, None]
        is_dropped = ~np.isin(flat, levels) & is_counted
        rest = {j: a for j, a in enumerate(known) if j != slot}
        onward = function.part([*rest, slot], function.program.results)
        for code in np.unique(flat[is_dropped])[:_MOST_CODES] if len(levels) > 1 else ():
            row, entry = np.argwhere(is_dropped & (flat == code))[0]
            versions = np.tile(flat[row], (len(levels) + 1, 1))
            versions[1:, entry] = levels
            given = [a if a is None or a.shape[1] == 1 else a[:, [row]] for a in rest.values()]
            given.append(versions.reshape(-1, 1, *codes.shape[1:]))
            for value in evaluated(onward, given, onward.program.results).values():
                own, *others = value.reshape(len(value), -1).sum(1)
                for unit in 0, own:
                    shares = np.exp(np.array([own, *others]) - unit)
                    if abs(shares[1:].sum() - 1) < tolerance < shares.min() ** 2:
                        return code, levels, (is_dropped & (flat == code)).any(1)
    return None
