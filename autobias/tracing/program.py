"""A user's function as a flat list of operations that can be analysed and replayed.

Functions are traced afresh on every call and compared by structure. So a new lambda with the
same body compiles nothing, and a changed global or closure is never served from a stale cache.
"""

import hashlib
import os
from collections.abc import Callable, Container, Iterable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.extend import core

from autobias.tracing import rewrites
from autobias.tracing.compiling import held_with_tangents

# Calls whose body is inlined, with the parameter that holds the body. A custom_vjp is inlined
# because the engine differentiates in forward mode.
_BODIES = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "checkpoint": "jaxpr",
    "remat2": "jaxpr",
    "custom_vjp_call": "call_jaxpr",
}
_REPLACED = ("betaln", "logaddexp", "xlogy", "xlog1py")


class Operation(NamedTuple):
    """One step. Values live in numbered slots; `equation` is None for a replaced call."""

    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    equation: Any
    signature: str


class Program:
    """Operations in order. The arguments fill the first slots."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.types: list[Any] = []
        self.literals: dict[int, np.ndarray] = {}
        self.constants: list[int] = []
        self.results: list[int] = []

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the structure, the same in every process."""
        parts = (
            [(op.signature, op.inputs, op.outputs) for op in self.operations],
            [(kind.shape, str(kind.dtype)) for kind in self.types],
            [(slot, value.tobytes()) for slot, value in self.literals.items()],
            self.constants,
            self.results,
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.fingerprint == other.fingerprint

    def needed(self, wanted: Iterable[int], known: Iterable[int] = ()) -> list[Operation]:
        """The operations that lead from the `known` slots to the `wanted` ones."""
        known = set(known)
        open_slots, chosen = set(wanted) - known, []
        for op in reversed(self.operations):
            if open_slots.intersection(op.outputs):
                chosen.append(op)
                open_slots.update(set(op.inputs) - known)
        return chosen[::-1]

    def run(
        self, known: dict[int, Any], wanted: Sequence[int], kept: Container[int] = ()
    ) -> list[Any]:
        """Compute the `wanted` slots from the `known` ones. XLA may not recompute the `kept`."""
        values = self.literals | known
        for op in self.needed(wanted, known):
            results = _apply(op, [values[slot] for slot in op.inputs])
            for slot, result in zip(op.outputs, results, strict=True):
                values.setdefault(slot, held_with_tangents(result) if slot in kept else result)
        return [values[slot] for slot in wanted]


def _apply(op: Operation, inputs: list[Any]) -> Sequence[Any]:
    rewritten = rewrites.apply(op.name, inputs)
    if rewritten is not None:
        return [rewritten]
    equation = op.equation
    if not any(True for _ in core.jaxprs_in_params(equation.params)):
        result = equation.primitive.bind(*inputs, **equation.params)
        return result if equation.primitive.multiple_results else [result]
    # Operations with a body bind differently in each JAX release; JAX's interpreter knows how.
    arguments = [core.Var(variable.aval) for variable in equation.invars]
    results = [core.Var(variable.aval) for variable in equation.outvars]
    alone = [equation.replace(invars=arguments, outvars=results)]
    info = next(iter(core.jaxprs_in_params(equation.params))).debug_info.with_unknown_names()
    jaxpr = core.Jaxpr([], arguments, results, alone, equation.effects, info)
    return core.jaxpr_as_fun(core.ClosedJaxpr(jaxpr, []))(*inputs)


def _describe(value: Any) -> Any:
    """A stable description of an equation's parameter."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        program, constants = _Builder().build(value)
        return program.fingerprint, [np.asarray(constant).tobytes() for constant in constants]
    if isinstance(value, tuple | list):
        return [_describe(item) for item in value]
    text = repr(value)
    return type(value).__name__ if " at 0x" in text else text


class _Builder:
    """Flattens a jaxpr, computing each repeated expression once."""

    def __init__(self) -> None:
        self.program = Program()
        self.values: list[Any] = []
        self.seen: dict[Any, tuple[int, ...]] = {}

    def build(self, jaxpr: Any) -> tuple[Program, list[Any]]:
        arguments = [self.slot(v.aval) for v in getattr(jaxpr, "jaxpr", jaxpr).invars]
        self.program.results = self.inline(jaxpr, arguments)
        return self.program, self.values

    def slot(self, kind: Any) -> int:
        self.program.types.append(kind)
        return len(self.program.types) - 1

    def literal(self, value: Any, kind: Any) -> int:
        value = np.asarray(value, kind.dtype)
        key = _literal_key(value)
        if key not in self.seen:
            self.seen[key] = (self.slot(kind),)
            self.program.literals[self.seen[key][0]] = value
        return self.seen[key][0]

    def constant(self, value: Any, kind: Any) -> int:
        self.program.constants.append(self.slot(kind))
        self.values.append(value if isinstance(value, jax.Array) else np.asarray(value))
        return self.program.constants[-1]

    def inline(self, closed: Any, arguments: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False):
            slots[variable] = self.constant(value, variable.aval)

        def read(atom: Any) -> int:
            is_literal = isinstance(atom, core.Literal)
            return self.literal(atom.val, atom.aval) if is_literal else slots[atom]

        for equation in jaxpr.eqns:
            outputs = self.add(equation, tuple(map(read, equation.invars)))
            slots.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def add(self, equation: Any, inputs: tuple[int, ...]) -> Sequence[int]:
        name, params = equation.primitive.name, equation.params
        if replaced := _replaced_function(equation):
            name = signature = replaced
        elif name in _BODIES:
            return self.inline(params[_BODIES[name]], inputs)
        elif name == "convert_element_type" and (
            params["new_dtype"] == equation.invars[0].aval.dtype
        ):
            return inputs
        else:
            signature = f"{name}{[(key, _describe(params[key])) for key in sorted(params)]}"
        if (signature, inputs) not in self.seen:
            outputs = tuple(self.slot(variable.aval) for variable in equation.outvars)
            self.program.operations.append(Operation(name, inputs, outputs, equation, signature))
            self.seen[signature, inputs] = outputs
        return self.seen[signature, inputs]

    def replace_inlined_betaln(self) -> None:
        """Older JAX inlines a betaln that is good to only 1e-6. Find it by replaying its trace."""
        operations = self.program.operations
        for arguments in [op.inputs for op in operations if op.name == "min"]:
            kinds = [self.program.types[slot] for slot in arguments]
            if not all(np.issubdtype(kind.dtype, np.floating) for kind in kinds):
                continue
            result = self.find(_betaln_trace(*((k.shape, k.dtype) for k in kinds)), arguments)
            for index, op in enumerate(operations):
                if op.outputs == (result,):
                    operations[index] = Operation("betaln", arguments, op.outputs, None, "betaln")

    def find(self, pattern: Program, arguments: Sequence[int]) -> int | None:
        """The slot that holds `pattern` applied to the arguments, if there is one."""
        slots = dict(enumerate(arguments))
        try:
            slots |= {s: self.seen[_literal_key(v)][0] for s, v in pattern.literals.items()}
            for op in pattern.operations:
                found = self.seen[op.signature, tuple(slots[slot] for slot in op.inputs)]
                slots.update(zip(op.outputs, found, strict=True))
        except KeyError:
            return None
        return slots[pattern.results[0]]


def _literal_key(value: np.ndarray) -> tuple[Any, ...]:
    return value.dtype, value.shape, value.tobytes()


def _replaced_function(equation: Any) -> str | None:
    """The name of the JAX function that this equation calls, if it has a stand-in."""
    for body in core.jaxprs_in_params(equation.params):
        name, _, path = body.debug_info.func_src_info.partition(" at ")
        is_jax = path.startswith(os.path.dirname(jax.__file__) + os.sep)
        if is_jax and name.lstrip("_") in _REPLACED and len(equation.invars) == 2:
            return name.lstrip("_")
    return None


@cache
def _betaln_trace(*kinds: tuple[Any, Any]) -> Program:
    arguments = [jax.ShapeDtypeStruct(*kind) for kind in kinds]
    return _Builder().build(jax.make_jaxpr(jax.scipy.special.betaln)(*arguments))[0]


class Traced(eqx.Module):
    """A traced function as a pytree: its structure is static, what it closes over is data."""

    program: Program = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    constants: list[Any]

    def run(
        self, known: dict[int, Any], wanted: Sequence[int], kept: Container[int] = ()
    ) -> list[Any]:
        """Compute some slots from others."""
        constants = dict(zip(self.program.constants, self.constants, strict=True))
        return self.program.run(constants | known, wanted, kept)

    def __call__(self, *arguments: Any) -> Any:
        results = self.run(dict(enumerate(jax.tree.leaves(arguments))), self.program.results)
        return jax.tree.unflatten(self.structure, map(jax.numpy.asarray, results))

    @property
    def result(self) -> Any:
        """The shapes and dtypes of what the function returns."""
        kinds = [self.program.types[slot] for slot in self.program.results]
        leaves = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds]
        return jax.tree.unflatten(self.structure, leaves)


def trace(function: Callable[..., Any], *examples: Any) -> Traced:
    """Trace `function` for arguments with the shapes and dtypes of `examples`."""
    jaxpr, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    builder = _Builder()
    program, constants = builder.build(jaxpr)
    builder.replace_inlined_betaln()
    program.operations = program.needed(program.results)
    return Traced(program, jax.tree.structure(shapes), constants)
