"""A user's function as a flat list of operations that can be analysed and replayed.

Programs compare by structure. So a new lambda with the same body compiles nothing, and a changed
global or closure is never served from a stale cache.
"""

import hashlib
from collections.abc import Container, Iterable, Sequence
from dataclasses import field
from functools import cached_property, lru_cache, partial
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core
from jax.scipy import special
from jax.tree_util import PyTreeDef

from autobias.core import devices
from autobias.core.arrays import STATIC, node
from autobias.core.shapes import Array, Tree
from autobias.tracing import rewrites
from autobias.tracing.fusion import held_with_tangents

# Analyses of programs are kept for this many.
REMEMBERED = 128
# Starts the signature of an operation that cannot be described by value, which equals no other.
OPAQUE = "opaque"
# Starts the name of an operation whose rewrite was dropped.
_PLAIN = "plain"


class Operation(NamedTuple):
    """One step. Values live in numbered slots; `equation` is None for an inlined `betaln`."""

    name: str
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    equation: core.JaxprEqn | None
    signature: str


class Program:
    """Operations in order. The arguments fill the first slots."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.types: list[ShapedArray] = []
        self.literals: dict[int, np.ndarray] = {}
        self.constants: list[int] = []
        self.results: list[int] = []

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the structure, the same in every process."""
        parts = (
            [(op.signature, op.inputs, op.outputs) for op in self.operations],
            [(kind.shape, kind.dtype.name) for kind in self.types],
            [(slot, value.tobytes()) for slot, value in self.literals.items()],
            self.constants,
            self.results,
        )
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.fingerprint == other.fingerprint

    @cached_property
    def is_opaque(self) -> bool:
        """Whether part of it, such as a callback, has no description that could outlive it."""
        return any(op.signature.startswith(OPAQUE) for op in self.operations)

    @cached_property
    def largest(self) -> int:
        """The size of the largest array in one evaluation."""
        return max(1, *(prod(kind.shape) for kind in self.types))

    @property
    def rewrites(self) -> list[str]:
        """The names of its operations that run as stand-ins."""
        real = {
            op.name for op in self.operations if op.inputs and is_real(self.types[op.inputs[0]])
        }
        return sorted(real.intersection(rewrites.STAND_INS))

    def without(self, names: Container[str]) -> "Program":
        """The same, with these rewrites dropped."""
        program = Program()
        program.types = self.types
        program.literals = self.literals
        program.constants = self.constants
        program.results = self.results
        for op in self.operations:
            if op.name in names:
                op = op._replace(name=f"{_PLAIN} {op.name}", signature=f"{op.signature} {_PLAIN}")
            program.operations.append(op)
        return program

    def needed(self, wanted: Iterable[int], known: Iterable[int] = ()) -> list[Operation]:
        """The operations that lead from the `known` slots to the `wanted` ones."""
        known = set(known)
        open_slots = set(wanted) - known
        chosen = []
        for op in reversed(self.operations):
            if open_slots.intersection(op.outputs):
                chosen.append(op)
                open_slots.update(set(op.inputs) - known)
        return chosen[::-1]

    def downstream(self, *slots: int) -> set[int]:
        """The slots whose value depends on any of these."""
        reached = set(slots)
        for op in self.operations:
            if reached.intersection(op.inputs):
                reached.update(op.outputs)
        return reached


# What runs in place of each program that failed its check, for the rest of the process.
corrected: dict[Program, Program] = {}


@lru_cache(maxsize=REMEMBERED)
def _part(
    whole: Program, arguments: tuple[int, ...], results: tuple[int, ...]
) -> tuple[Program, list[int]]:
    """The program from some slots to others, numbered afresh, and which constants it keeps."""
    part = Program()
    slots = dict[int, int]()
    kept = []

    def add(slot: int) -> int:
        part.types.append(whole.types[slot])
        return slots.setdefault(slot, len(part.types) - 1)

    def read(slot: int) -> int:
        if slot not in slots and slot in whole.literals:
            part.literals[add(slot)] = whole.literals[slot]
        elif slot not in slots:
            part.constants.append(add(slot))
            kept.append(whole.constants.index(slot))
        return slots[slot]

    for slot in arguments:
        add(slot)
    for op in whole.needed(results, arguments):
        inputs = tuple(map(read, op.inputs))
        first = len(part.types)
        for slot in op.outputs:
            add(slot)
        outputs = tuple(range(first, len(part.types)))
        part.operations.append(op._replace(inputs=inputs, outputs=outputs))
    part.results = list(map(read, results))
    return part, kept


def alone(equation: core.JaxprEqn) -> core.ClosedJaxpr:
    """An equation that has a body, as a function of its own."""
    arguments = [core.Var(variable.aval) for variable in equation.invars]
    results = [core.Var(variable.aval) for variable in equation.outvars]
    lone = [equation.replace(invars=arguments, outvars=results)]
    info = next(iter(core.jaxprs_in_params(equation.params))).debug_info.with_unknown_names()
    return core.ClosedJaxpr(core.Jaxpr([], arguments, results, lone, equation.effects, info), [])


def is_real(kind: ShapedArray | Array) -> bool:
    return jnp.issubdtype(kind.dtype, jnp.floating)


def push_forward(
    equation: core.JaxprEqn, primals: Sequence[Array], tangents: Sequence[Array]
) -> Tree:
    """An equation's results, and by its own rule the tangents of the real ones among them.

    `tangents` are those of its real arguments. A reverse-mode rule is transposed.
    """

    def of_reals(*reals: Array) -> tuple[list[Array], list[Array]]:
        rest = iter(reals)
        results = core.jaxpr_as_fun(alone(equation))(
            *(next(rest) if is_real(primal) else primal for primal in primals)
        )
        return list(filter(is_real, results)), results

    reals = tuple(filter(is_real, primals))
    if equation.primitive.name == "custom_jvp_call":
        return jax.jvp(of_reals, reals, tuple(tangents), has_aux=True)[:0:-1]
    values, pull, results = jax.vjp(of_reals, *reals, has_aux=True)
    return results, jax.vjp(pull, list(map(jnp.zeros_like, values)))[1](tuple(tangents))[0]


def _in_forward_mode(equation: core.JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
    """A `custom_vjp` call with the same derivatives in forward mode, which the engine uses."""
    from autobias.tracing.flattening import trace  # It builds on this module.

    function = jax.custom_jvp(lambda *arguments: core.jaxpr_as_fun(alone(equation))(*arguments))

    @function.defjvp
    def rule(primals: Tree, tangents: Tree) -> Tree:
        # Tracing the rule gives any `custom_vjp` inside it the same treatment.
        arguments = primals, [t for p, t in zip(primals, tangents, strict=True) if is_real(p)]
        results, slopes = trace(partial(push_forward, equation), *arguments)(*arguments)
        rest = iter(slopes)
        return results, [
            next(rest) if is_real(r) else np.zeros(r.shape, jax.dtypes.float0) for r in results
        ]

    return function(*map(jnp.asarray, inputs))


def _apply(op: Operation, inputs: list[Array]) -> Sequence[Array]:
    rewritten = rewrites.apply(op.name, inputs)
    equation = op.equation
    if rewritten is not None:
        return [rewritten]
    if equation is None:
        return [special.betaln(*inputs)]
    if op.name == "custom_vjp_call":
        return _in_forward_mode(equation, inputs)
    if any(True for _ in core.jaxprs_in_params(equation.params)):
        # Operations with a body bind differently in each JAX release; JAX's interpreter knows how.
        return core.jaxpr_as_fun(alone(equation))(*inputs)
    params = equation.params
    if op.name == "dot_general" and devices.room() is not None:
        # The function was traced before it was known to be for an accelerator.
        params = params | {"precision": params["precision"] or (jax.lax.Precision.HIGHEST,) * 2}
    result = equation.primitive.bind(*inputs, **params)
    return result if equation.primitive.multiple_results else [result]


@node
class Traced:
    """A traced function as a pytree: its structure is static, what it closes over is data."""

    program: Program = field(metadata=STATIC)
    structure: PyTreeDef = field(metadata=STATIC)
    constants: list[Array]

    def known(self, arguments: Iterable[Array]) -> dict[int, Array]:
        """The slots that are filled before the first operation."""
        constants = dict(zip(self.program.constants, self.constants, strict=True))
        return self.program.literals | constants | dict(enumerate(arguments))

    def run(self, arguments: Iterable[Array], kept: Container[int] = ()) -> list[Array]:
        """The flat results for flat arguments. XLA may not recompute the `kept` slots."""
        values = self.known(arguments)
        for op in corrected.get(self.program, self.program).operations:
            results = _apply(op, [values[slot] for slot in op.inputs])
            for slot, result in zip(op.outputs, results, strict=True):
                values[slot] = held_with_tangents(result) if slot in kept else result
        return [jnp.asarray(values[slot]) for slot in self.program.results]

    def __call__(self, *arguments: Tree) -> Tree:
        return jax.tree.unflatten(self.structure, self.run(jax.tree.leaves(arguments)))

    def part(self, arguments: Sequence[int], results: Sequence[int]) -> "Traced":
        """The function from some slots to a list of others."""
        program, kept = _part(self.program, tuple(arguments), tuple(results))
        structure = jax.tree.structure([0] * len(results))
        return Traced(program, structure, [self.constants[index] for index in kept])

    def argument(self, position: int) -> ShapedArray:
        """The shape and dtype of a flat argument."""
        return self.program.types[position]

    def uses(self, position: int) -> bool:
        """Whether the results depend on a flat argument."""
        return not self.program.downstream(position).isdisjoint(self.program.results)

    @property
    def result(self) -> Tree:
        """The shapes and dtypes of what the function returns."""
        kinds = [self.program.types[slot] for slot in self.program.results]
        leaves = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds]
        return jax.tree.unflatten(self.structure, leaves)
