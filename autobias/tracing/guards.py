"""What a log-likelihood's form says of its parameter space, though its values do not.

A formula can stay finite where it is no density, and a search would then go there. log |Γ| has a
peak between each two of its poles, 0 · log μ is 0 for a negative mean too, a mixture with a
negative weight is positive at most data, and σ² hides the sign of σ. Each guard is one more
operation in the program, which gives NaN in such places.

Other guards mend a slope that is 0 · ∞ where the value is finite, as at a dose of 0.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache

import numpy as np

from autobias.core.shapes import Array, Flag
from autobias.tracing import primitives
from autobias.tracing.program import REMEMBERED, Operation, Program, Traced, function_name, is_real
from autobias.tracing.rows import SELECTIONS
from autobias.tracing.subscripts import evaluated, known_values

# Slots of the first two arguments of a traced log-likelihood.
_THETA = 0
_RESPONSE = 1

# For each function, the argument that has a least value, and the guard for that.
_BOUNDED = {
    "lgamma": (0, "nan_below_zero"),
    # Γ, where JAX does not compute it through `lgamma`.
    "gamma_real": (0, "nan_below_zero"),
    "xlogy": (1, "nan_below_zero"),
    "xlog1py": (1, "nan_below_minus_one"),
}
_PICKS = ("gather", "dynamic_slice")
# These change with the sign of their first argument only in their own sign.
_ODD = (*SELECTIONS, *_PICKS, "neg", "broadcast_in_dim", "convert_element_type", "copy", "div")
_EVEN = ("square", "abs", "cos", "cosh")
_SUMS = ("add", "sub", "dot_general")
_FUNCTIONS = {"custom_jvp_call", "integer_pow", *primitives.ELEMENTWISE}
_OF_SHAPES = ("exp", "expm1", "lgamma")


class _Guards:
    """Finds them. Each is a name, and the slot of the witness that it looks at."""

    def __init__(self, function: Traced, x: Sequence[Array | None]) -> None:
        self._program = program = function.program
        self._makers = {slot: op for op in program.operations for slot in op.outputs}
        self._of_theta = program.downstream(_THETA)
        self._of_y = program.downstream(_RESPONSE)
        self._of_x = program.downstream(*range(_RESPONSE + 1, _RESPONSE + 1 + len(x)))
        logs = (op.outputs[0] for op in program.operations if op.name in ("log", "log1p"))
        self._of_logs = program.downstream(*logs)
        # What is the same for every outcome must be valid whichever one was seen.
        self._of_law = self._of_theta - self._of_y
        self._function = function
        self._arguments = [None, None, *x]
        self._of_infinity = program.downstream(*self._infinities())

    @cached_property
    def _of_zeros(self) -> set[int]:
        """The slots that depend on a leaf of x with a zero in it."""
        leaves = enumerate(known_values(self._function, self._arguments))
        return self._program.downstream(*(j for j, a in leaves if a is not None and not a.all()))

    def _infinities(self) -> list[int]:
        """The slots that a zero in x makes infinite, whatever θ."""
        poles = [
            (op.outputs[0], data)
            for op in self._program.operations
            if (pole := _pole(op, self._program)) in self._of_x
            for data in self._data_factor(pole) or [pole]
            if data not in self._of_theta and data not in self._of_y and data in self._of_zeros
        ]
        if not poles:
            return []
        known = known_values(self._function, self._arguments)
        values = evaluated(self._function, known, (data for _, data in poles))
        return [slot for slot, data in poles if data in values and not values[data].all()]

    def _scales(self, slot: int) -> Iterator[int]:
        """The sums, as σ = a + b x, whose size is logged here and whose sign shows in dividing."""
        program = self._program
        for root in sorted(self._of_law.intersection(_sized(program, self._makers, slot))):
            is_sum = root in self._makers and self._makers[root].name in _SUMS
            if is_sum and not _is_even_in(program, root) and _is_even_in(program, root, True):
                yield root

    def _levels(self, op: Operation) -> Iterator[tuple[str, int]]:
        """What is infinite whatever θ has no slope. Nor has a function of it, or a power of 0."""
        moving = [slot for slot in op.inputs if slot in self._of_theta]
        if moving and op.outputs[0] in self._of_infinity and len(op.outputs) == 1:
            shape = self._program.types[op.outputs[0]].shape
            if op.name in _FUNCTIONS and [self._program.types[j].shape for j in op.inputs] == [
                shape
            ]:
                yield "level_at_infinity", moving[0]
            yield "level_at_infinity", op.outputs[0]
        if op.name in ("pow", "sqrt") and (base := op.inputs[0]) in moving:
            is_whole = np.all(self._program.literals.get(op.inputs[-1], 0.5) % 1 == 0)
            if data := self._data_factor(base) * (op.name == "pow"):
                yield from (("level_at_zero", factor) for factor in data)
            elif not is_whole and base in self._of_x and base in self._of_zeros:
                yield "level_at_zero", base

    def _alternatives(self, slot: int) -> list[int]:
        """Where the response alone chooses this value, the cases that are free of it."""
        op = self._makers.get(slot)
        while op is not None and op.name in ("squeeze", "reshape"):
            op = self._makers.get(op.inputs[0])
        if op is None or op.name not in ("select_n", *_PICKS):
            return []
        first, *rest = op.inputs
        choosers, cases = ([first], rest) if op.name == "select_n" else (rest, [first])
        if (self._of_theta | self._of_x).intersection(choosers) or self._of_y.isdisjoint(choosers):
            return []
        return [case for case in cases if case in self._of_law]

    def _operands(self, slot: int, name: str) -> list[int]:
        """The terms of a sum or the factors of a product, however it is bracketed."""
        if (op := self._makers.get(slot)) is None or op.name != name:
            return [slot]
        return [operand for each in op.inputs for operand in self._operands(each, name)]

    def _taken_from_one(self, slot: int) -> list[int]:
        """The a, b, … of a value 1 − a − b − …"""
        if (op := self._makers.get(slot)) is None or op.name != "sub":
            return []
        whole, part = op.inputs
        if np.all(self._program.literals.get(whole) == 1):
            return self._operands(part, "add")
        earlier = self._taken_from_one(whole)
        return earlier and [*earlier, part]

    def _mixing_weights(self, slot: int) -> list[int]:
        """Those of a sum w f + (1 − w) g, of any number of terms."""
        terms = self._operands(slot, "add")
        factors = {f for term in terms for f in self._operands(term, "mul")} & self._of_law
        for last in sorted(factors):
            if (others := self._taken_from_one(last)) and factors.issuperset(others):
                return [*others, last]
        return []

    def _data_factor(self, slot: int) -> list[int]:
        """The data of which this value is a multiple, if it is."""
        if (op := self._makers.get(slot)) is None or slot not in self._of_theta:
            return []
        factors = {"mul": op.inputs, "div": op.inputs[:1]}.get(op.name, ())
        return [f for f in factors if f not in self._of_theta and f not in self._program.literals]

    def __call__(self, op: Operation) -> Iterator[tuple[str, int]]:
        if not is_real(self._program.types[op.outputs[0]]):
            return
        yield from self._levels(op)
        bounded = _BOUNDED.get(function_name(op))
        if bounded and op.inputs[bounded[0]] in self._of_law:
            position, name = bounded
            yield name, op.inputs[position]
            if op.name == "xlogy":
                yield from ((name, weight) for weight in self._mixing_weights(op.inputs[1]))
        elif op.name == "log":
            parts = self._alternatives(op.inputs[0]) + self._mixing_weights(op.inputs[0])
            yield from (("nan_below_zero", part) for part in (*parts, *self._scales(op.inputs[0])))
        elif op.name in ("select_n", *_PICKS):
            logs = (c for c in self._alternatives(op.outputs[0]) if c in self._of_logs)
            yield from (("nan_with", case) for case in logs)


def _with_zero_times_log(program: Program) -> Iterator[Operation]:
    """Each product of data and a logarithm that involves θ is marked, so that 0 · log 0 is 0."""
    varying = program.downstream(_THETA)
    logs = {op.outputs[0] for op in program.operations if op.name in ("log", "log1p")} & varying
    for op in program.operations:
        if op.name == "mul":
            data, term = sorted(op.inputs, key=varying.__contains__)
            if term in logs and data not in varying and data not in program.literals:
                name = "data_times_log"
                op = op._replace(name=name, signature=name, inputs=(data, term))
        yield op


def add_guards(function: Traced, x: Sequence[Array | None]) -> None:
    """To a log-likelihood that has just been traced, given any known leaves of x, rows first."""
    program = function.program
    guards = _Guards(function, x)
    operations = []
    for op in _with_zero_times_log(program):
        operations.append(op)
        for name, witness in guards(op):
            program.types.append(program.types[op.outputs[0]])
            unguarded = len(program.types) - 1
            operations[-1] = operations[-1]._replace(outputs=(unguarded,))
            inputs = unguarded, unguarded if witness in op.outputs else witness
            operations.append(Operation(name, inputs, op.outputs, None, name))
    program.operations = operations


def _is_square(op: Operation, program: Program) -> bool:
    if op.name == "integer_pow":
        return op.equation is not None and op.equation.params["y"] % 2 == 0
    if op.name == "pow":
        return bool(np.all(program.literals.get(op.inputs[1], 1) == 2))
    return op.name in _EVEN or (op.name == "mul" and len(set(op.inputs)) == 1)


def _pole(op: Operation, program: Program) -> int | None:
    """The input at whose zero the result is infinite."""
    if op.name == "integer_pow" and op.equation is not None:
        return op.inputs[0] if op.equation.params["y"] < 0 else None
    if op.name == "pow" and np.all(program.literals.get(op.inputs[1], 0) < 0):
        return op.inputs[0]
    return {"log": op.inputs[:1], "div": op.inputs[1:]}.get(op.name, [None])[0]


def _sized(
    program: Program, makers: dict[int, Operation], slot: int, is_size: bool = False
) -> Iterator[int]:
    """The factors of this slot that it holds only by their square or size."""
    yield from [slot] * is_size
    if (op := makers.get(slot)) is None:
        return
    is_square = _is_square(op, program)
    if is_square or op.name in ("mul", "sqrt", "integer_pow", *_ODD):
        for factor in op.inputs:
            yield from _sized(program, makers, factor, is_size or is_square)


def _is_scale(program: Program, slot: int, is_logged: bool) -> bool:
    """Whether a function is taken of a value in units of this slot, as in Φ((y − μ)/σ).

    The value is the response and the slot divides it, or else the slot's size `is_logged`. Zero
    is then a pole, but not if a factor vanishes there too, as in log(1 + ξ y)/ξ or in a copula.
    """
    own, of_y = program.downstream(slot), program.downstream(_RESPONSE)
    shapes = {op.inputs[0] for op in program.operations if op.name in _OF_SHAPES}
    is_logged &= shapes.isdisjoint(own - of_y)
    multiples, inverses, ratios = {slot}, set[int](), set[int]()
    is_scale = False
    for op in program.operations:
        if not (given := [each for each in op.inputs if each in own]):
            continue
        is_inverted = op.name != "log" and _pole(op, program) == given[0]
        is_odd = len(given) == 1 and (op.name in ("mul", *_ODD) or is_inverted)
        if is_odd and given[0] in multiples and not _is_square(op, program):
            multiples.update(op.outputs)
            inverses.update(op.outputs * (is_inverted or given[0] in inverses))
            is_product = not own.union(program.literals).issuperset(op.inputs)
            if (is_logged and is_product) or inverses.intersection(op.outputs, of_y):
                ratios.update(op.outputs)
        if (is_odd or op.name in _SUMS) and ratios.intersection(given):
            ratios.update(op.outputs)
        elif op.name == "log":
            # A plain logarithm keeps the sign already.
            if given[0] in multiples:
                return False
        elif op.name in _FUNCTIONS and ratios.issuperset(given):
            is_scale |= is_real(program.types[op.outputs[0]])
    return is_scale


def _is_even_in(program: Program, slot: int, but_as_divisor: bool = False) -> bool:
    """Whether the result stays the same when any entry of this slot changes its sign."""
    odd = {slot}
    for op in program.operations:
        signed = [each for each in op.inputs if each in odd]
        is_picked = op.name in SELECTIONS and signed == [slot]
        if not signed or is_picked or _is_square(op, program):
            continue
        if but_as_divisor and op.name == "div" and op.inputs[0] not in odd:
            continue
        if op.name in ("mul", "div") and len(signed) == 2 and program.types[slot].size == 1:
            continue
        if len(signed) > 1 or op.name not in ("mul", *_ODD):
            return False
        odd.update(op.outputs)
    return odd.isdisjoint(program.results)


@lru_cache(maxsize=REMEMBERED)
def one_signed(program: Program) -> Flag:
    """The entries of θ that keep the sign of their start.

    The log-likelihood cannot see the sign of some. Others are scales of the response, with a pole
    at zero: beyond it a tobit's Φ(−μ/σ) is another event's probability, and may well be higher.
    """
    size = program.types[_THETA].size
    entries = {_THETA: np.arange(size)[None, None]}
    used = set[int]()
    for op in program.operations:
        if op.name in SELECTIONS and op.inputs[0] in entries:
            picked = primitives.apply(op, [entries[op.inputs[0]]])
            entries.update(zip(op.outputs, picked, strict=True))
        else:
            used |= entries.keys() & op.inputs
    makers = {slot: op for op in program.operations for slot in op.outputs}
    logs = (op.inputs[0] for op in program.operations if op.name == "log")
    logged = {root for slot in logs for root in _sized(program, makers, slot)}
    is_used, is_signed, is_scale = np.zeros((3, size), bool)
    for slot in used:
        is_used[entries[slot]] = True
        is_signed[entries[slot]] |= not _is_even_in(program, slot)
        is_scale[entries[slot]] |= _is_scale(program, slot, slot in logged)
    return is_used & ~is_signed | is_scale
