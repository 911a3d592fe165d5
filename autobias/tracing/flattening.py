"""Traces a function into a `Program`, describing each operation by value or not at all.

Equal descriptions share compiled code, also between processes, so they must mean equal functions.
An operation that holds anything else, such as a callback, is opaque: it equals no other.
"""

import os
import uuid
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache, partial
from types import FunctionType
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core
from jax.scipy import special

from autobias.core.shapes import Array, Tree
from autobias.tracing import fusion, logarithms, rewrites
from autobias.tracing.program import (
    OPAQUE,
    REMEMBERED,
    Operation,
    Program,
    Traced,
    alone,
    is_real,
    push_forward,
)

Body: TypeAlias = core.Jaxpr | core.ClosedJaxpr
Atom: TypeAlias = core.Var | core.Literal

# Calls whose body is inlined, with the parameter that holds the body.
_BODIES = {"jit": "jaxpr", "closed_call": "call_jaxpr", "checkpoint": "jaxpr", "remat2": "jaxpr"}
_REPLACED: dict[str, Callable[..., Array]] = {
    "betaln": special.betaln,
    "logaddexp": jnp.logaddexp,
    "xlogy": special.xlogy,
    "xlog1py": special.xlog1py,
}
# Derivative rules are described to this depth: third derivatives, and a gradient through them.
_RULE_DEPTH = 4
# JAX's mathematical functions, whose rules hold nothing of the user's.
_LIBRARY = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", *place)
    for place in (("scipy", ""), ("numpy", ""), ("nn", ""), ("lax", "other.py"))
)
# Nor do those of our stand-ins, which no user can give another rule.
_STAND_INS = tuple(str(module.__file__) for module in (fusion, logarithms, rewrites))
_PLAIN_MODULES = ("builtins", "numpy", "ml_dtypes", "jax", "jaxlib")


class _Opaque(Exception):
    """Something has no description by value."""


def _source(holder: object) -> tuple[str, str]:
    """The name and file of the function behind a body or a rule."""
    info = getattr(getattr(holder, "jaxpr", holder), "debug_info", None)
    name, _, path = getattr(info, "func_src_info", "").partition(" at ")
    return name.lstrip("_"), path


def _bytes_of(value: Array) -> tuple[Hashable, ...]:
    if isinstance(value, jax.core.Tracer):
        raise _Opaque
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    return value.shape, str(value.dtype), np.asarray(value).tobytes()


def _unplaced(value: Array, kind: ShapedArray) -> Array:
    """A constant that ties code to no device, wherever the user put it."""
    if isinstance(value, jax.core.Tracer):
        return value
    if not isinstance(value, jax.Array):
        return np.array(value, kind.dtype)
    if not jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return np.asarray(value)
    with jax.ensure_compile_time_eval():
        words = jnp.asarray(np.asarray(jax.random.key_data(value)))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(value))


def _shapes(variables: Sequence[Atom]) -> tuple[jax.ShapeDtypeStruct, ...]:
    return tuple(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in variables)


class _Builder:
    """Flattens a jaxpr, computing each repeated expression once."""

    def __init__(self, jaxpr: Body, depth: int = _RULE_DEPTH, replaces: bool = True) -> None:
        self.program = Program()
        self.depth = depth
        self.replaces = replaces
        self.values: list[Array] = []
        self.seen: dict[Hashable, tuple[int, ...]] = {}
        arguments = [self.slot(v.aval) for v in getattr(jaxpr, "jaxpr", jaxpr).invars]
        self.program.results = self.inline(jaxpr, arguments)

    def slot(self, kind: ShapedArray) -> int:
        self.program.types.append(kind)
        return len(self.program.types) - 1

    def literal(self, value: Array, kind: ShapedArray) -> int:
        value = np.array(value, kind.dtype)
        key = _literal_key(value)
        if key not in self.seen:
            self.seen[key] = (self.slot(kind),)
            self.program.literals[self.seen[key][0]] = value
        return self.seen[key][0]

    def constant(self, value: Array, kind: ShapedArray) -> int:
        self.program.constants.append(self.slot(kind))
        self.values.append(_unplaced(value, kind))
        return self.program.constants[-1]

    def inline(self, closed: Body, arguments: Sequence[int]) -> list[int]:
        jaxpr = getattr(closed, "jaxpr", closed)
        slots = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=False):
            slots[variable] = self.constant(value, variable.aval)

        def read(atom: Atom) -> int:
            is_literal = isinstance(atom, core.Literal)
            return self.literal(atom.val, atom.aval) if is_literal else slots[atom]

        for equation in jaxpr.eqns:
            outputs = self.add(equation, tuple(map(read, equation.invars)))
            slots.update(zip(equation.outvars, outputs, strict=True))
        return [read(atom) for atom in jaxpr.outvars]

    def add(self, equation: core.JaxprEqn, inputs: tuple[int, ...]) -> Sequence[int]:
        name = equation.primitive.name
        params = equation.params
        if self.replaces and (replaced := _replaced_function(equation)):
            name = signature = replaced
        elif name in _BODIES:
            return self.inline(params[_BODIES[name]], inputs)
        elif name == "convert_element_type" and (
            params["new_dtype"] == equation.invars[0].aval.dtype
        ):
            return inputs
        else:
            try:
                signature = f"{name}{self.describe_equation(equation)}"
            except _Opaque:
                signature = f"{OPAQUE} {uuid.uuid4()}"
        if (signature, inputs) not in self.seen:
            outputs = tuple(self.slot(variable.aval) for variable in equation.outvars)
            self.program.operations.append(Operation(name, inputs, outputs, equation, signature))
            self.seen[signature, inputs] = outputs
        return self.seen[signature, inputs]

    def describe_equation(self, equation: core.JaxprEqn) -> object:
        name = equation.primitive.name
        params = equation.params
        if "callback" in name or equation.effects:
            raise _Opaque
        if name not in ("custom_jvp_call", "custom_vjp_call"):
            return [(key, self.describe(params[key], self.depth)) for key in sorted(params)]
        body = self.describe(params["call_jaxpr"], self.depth)
        sources = _source(params["call_jaxpr"]), _source(params.get("jvp_jaxpr_fun"))
        is_jaxs = all(path.startswith(_LIBRARY) for _, path in sources)
        if not self.depth or is_jaxs or sources[0][1].startswith(_STAND_INS):
            return body, [function for function, _ in sources]
        shapes = _shapes(equation.invars)
        try:
            rule = jax.make_jaxpr(partial(push_forward, equation))
            traced = rule(shapes, list(filter(is_real, shapes)))
        except (TypeError, ValueError, AttributeError, RuntimeError) as error:
            # It may never be differentiated; if it is, JAX will say what is wrong.
            raise _Opaque from error
        return body, self.describe(traced, self.depth - 1)

    def describe(self, value: object, depth: int) -> object:
        """An equation's parameter, in terms that are the same in every process."""
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            inner = _Builder(value, depth, replaces=False)
            if inner.program.is_opaque:
                raise _Opaque
            return inner.program.fingerprint, list(map(_bytes_of, inner.values))
        if isinstance(value, tuple | list):
            return [self.describe(item, depth) for item in value]
        if isinstance(value, np.ndarray | jax.Array):
            return _bytes_of(value)
        if isinstance(value, FunctionType) and value.__closure__ is None:
            module = value.__module__
            text = value.__qualname__
        else:
            module = type(value).__module__
            text = repr(value)
        if " at 0x" in text or str(module).partition(".")[0] not in _PLAIN_MODULES:
            raise _Opaque
        return text

    def replace_inlined_betaln(self) -> None:
        """Older JAX inlines a betaln that is good to only 1e-6. Find it by replaying its trace."""
        operations = self.program.operations
        for arguments in [op.inputs for op in operations if op.name == "min"]:
            kinds = [self.program.types[slot] for slot in arguments]
            if not all(map(is_real, kinds)):
                continue
            shapes = (jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds)
            result = self.find(_reference("betaln", *shapes), arguments)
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


def _literal_key(value: np.ndarray) -> tuple[Hashable, ...]:
    return value.dtype, value.shape, value.tobytes()


@lru_cache(maxsize=REMEMBERED)
def _reference(name: str, *shapes: jax.ShapeDtypeStruct) -> Program:
    """JAX's own function of this name, for arguments of these shapes."""
    try:
        return _Builder(jax.make_jaxpr(_REPLACED[name])(*shapes), replaces=False).program
    except (TypeError, ValueError):
        return Program()


def _replaced_function(equation: core.JaxprEqn) -> str | None:
    """The name of the JAX function that this equation calls, if it has a stand-in.

    The name only suggests it: under `vmap` a function keeps its name but pairs other entries.
    """
    for body in core.jaxprs_in_params(equation.params):
        name = _source(body)[0]
        if name in _REPLACED and len(equation.invars) == 2:
            called = _Builder(alone(equation), replaces=False).program
            return name if called == _reference(name, *_shapes(equation.invars)) else None
    return None


def flattened(closed: Body) -> Traced:
    """The body of an operation, as a function from flat arguments to a list."""
    builder = _Builder(closed)
    return Traced(builder.program, jax.tree.structure(builder.program.results), builder.values)


def trace(function: Callable[..., Tree], *examples: Tree) -> Traced:
    """Trace `function` for arguments with the shapes and dtypes of `examples`."""
    jaxpr, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
    builder = _Builder(jaxpr)
    builder.replace_inlined_betaln()
    program = builder.program
    program.operations = program.needed(program.results)
    return Traced(program, jax.tree.structure(shapes), builder.values)
