"""What a log-likelihood's form says of its parameter space, though its values do not.

A formula can stay finite where it is no density, and a search would then go there. log |Γ| has a
peak between each two of its poles, 0 · log μ is 0 for a negative mean too, a mixture with a
negative weight is positive at most data, and σ² hides the sign of σ. Each guard is one more
operation in the program, which gives NaN in such places.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from autobias.core.shapes import Flag
from autobias.tracing import primitives
from autobias.tracing.program import REMEMBERED, Operation, Program, Traced, function_name, is_real
from autobias.tracing.rows import SELECTIONS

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


class _Guards:
    """Finds them. Each is a name, and the slot of the witness that it looks at."""

    def __init__(self, program: Program, leaves: int) -> None:
        self._program = program
        self._makers = {slot: op for op in program.operations for slot in op.outputs}
        self._of_theta = program.downstream(_THETA)
        self._of_y = program.downstream(_RESPONSE)
        self._of_x = program.downstream(*range(_RESPONSE + 1, _RESPONSE + 1 + leaves))
        logs = (op.outputs[0] for op in program.operations if op.name in ("log", "log1p"))
        self._of_logs = program.downstream(*logs)
        # What is the same for every outcome must be valid whichever one was seen.
        self._of_law = self._of_theta - self._of_y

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
        bounded = _BOUNDED.get(function_name(op))
        if bounded and op.inputs[bounded[0]] in self._of_law:
            position, name = bounded
            yield name, op.inputs[position]
            if op.name == "xlogy":
                yield from ((name, weight) for weight in self._mixing_weights(op.inputs[1]))
        elif op.name == "log":
            parts = self._alternatives(op.inputs[0]) + self._mixing_weights(op.inputs[0])
            yield from (("nan_below_zero", part) for part in parts)
        elif op.name == "pow":
            # The slopes of (x / scale)**shape at x = 0 would be 0 · ∞.
            yield from (("level_at_zero", data) for data in self._data_factor(op.inputs[0]))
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


def add_guards(function: Traced, leaves: int) -> None:
    """To the program of a log-likelihood that has just been traced, with so many `leaves` in x."""
    program = function.program
    guards = _Guards(program, leaves)
    operations = []
    for op in _with_zero_times_log(program):
        operations.append(op)
        for name, witness in guards(op):
            program.types.append(program.types[op.outputs[0]])
            unguarded = len(program.types) - 1
            operations[-1] = operations[-1]._replace(outputs=(unguarded,))
            operations.append(Operation(name, (unguarded, witness), op.outputs, None, name))
    program.operations = operations


def _is_square(op: Operation, program: Program) -> bool:
    if op.name == "integer_pow":
        return op.equation is not None and op.equation.params["y"] % 2 == 0
    if op.name == "pow":
        return bool(np.all(program.literals.get(op.inputs[1], 1) == 2))
    return op.name in _EVEN or (op.name == "mul" and len(set(op.inputs)) == 1)


def _is_in_a_log(program: Program, slot: int) -> bool:
    """Whether the logarithm is taken of a multiple of this slot's square, or of its size."""
    factors = {slot}
    for op in program.operations:
        if factors.isdisjoint(op.inputs):
            continue
        if op.name == "log":
            return True
        if op.name in SELECTIONS and op.inputs[0] == slot:
            continue
        if op.name in ("mul", "square", "abs", "integer_pow", "pow", "sqrt", *_ODD):
            factors.update(op.outputs)
    return False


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
def even_parameters(program: Program) -> Flag:
    """The entries of θ that a log-likelihood uses, and whose signs it cannot see.

    A scale is among them even if its sign is seen where it divides, as in a tobit's Φ(−μ/σ):
    with a negative σ that is another event's probability, and the "likelihood" may be higher.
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
    is_used, is_signed, is_logged, is_no_scale = np.zeros((4, size), bool)
    for slot in used:
        is_used[entries[slot]] = True
        is_signed[entries[slot]] |= not _is_even_in(program, slot)
        is_logged[entries[slot]] |= _is_in_a_log(program, slot)
        is_no_scale[entries[slot]] |= not _is_even_in(program, slot, but_as_divisor=True)
    return is_used & ~is_signed | is_logged & ~is_no_scale
