"""A user's function as a flat list of operations that can be analysed and replayed.

Programs compare by structure. So a new lambda with the same body compiles nothing, and a changed
global or closure is never served from a stale cache.
"""

import hashlib
import os
import uuid
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Sequence
from dataclasses import field
from functools import cached_property, lru_cache, partial
from itertools import chain, takewhile
from math import prod
from types import FunctionType
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import ShapedArray
from jax.extend import core, source_info_util
from jax.scipy import special
from jax.tree_util import PyTreeDef

from autobias.core import devices
from autobias.core.arrays import STATIC, node
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Tree
from autobias.tracing import fusion, incomplete, jacobians, rewrites
from autobias.tracing.compiling import with_jit
from autobias.tracing.fusion import held_with_tangents
from autobias.tracing.jacobians import Moving

# Analyses of programs are kept for this many.
REMEMBERED = 128
# Starts the signature of an operation that cannot be described by value, which equals no other.
OPAQUE = "opaque"
# Starts the name of an operation whose rewrite was dropped.
_PLAIN = "plain"
_ODEINT = os.path.join(os.path.dirname(jax.__file__), "experimental", "ode.py")

# JAX's own functions give the same bodies to every trace, so what is found in them is kept.
_equations_of: WeakKeyDictionary[core.Jaxpr, list[core.JaxprEqn]] = WeakKeyDictionary()
_is_jaxs_own: WeakKeyDictionary[core.Jaxpr, dict[tuple[str, str], bool]] = WeakKeyDictionary()


class Operation(NamedTuple):
    """One step. Values live in numbered slots; `equation` is None for a guard or a `betaln`."""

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

    @property
    def as_run(self) -> "Program":
        """Itself, unless that failed its check."""
        return corrected.get(self, self)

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
        program.types = list(self.types)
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


def _as_function(equation: core.JaxprEqn, primals: Sequence[Array], moved: Moving) -> Tree:
    """An equation's real results and all of them, with some arguments changed."""
    results = core.jaxpr_as_fun(alone(equation))(*(dict(enumerate(primals)) | moved).values())
    return list(filter(is_real, results)), results


def push_forward(equation: core.JaxprEqn, primals: Sequence[Array], tangents: Moving) -> Tree:
    """An equation's results, and by its own rule the tangents of the real ones among them."""
    function = partial(_as_function, equation, primals)
    point = {position: primals[position] for position in tangents}
    if equation.primitive.name == "custom_jvp_call":
        return jax.jvp(function, (point,), (tangents,), has_aux=True)[:0:-1]
    values, pull, results = jax.vjp(function, point, has_aux=True)
    zeros = list(map(jnp.zeros_like, values))
    if not holds(jax.make_jaxpr(pull)(zeros).eqns, _is_irreversible):
        return results, jax.vjp(pull, zeros)[1]((tangents,))[0]
    # A reverse-mode rule that cannot be transposed is run for each entry of the results.
    found = jax.jacrev(function, has_aux=True)(point)[0]
    return results, [jacobians.times([each[j] for j in tangents], tangents) for each in found]


def holds(equations: Iterable[core.JaxprEqn], test: Callable[[core.JaxprEqn], bool]) -> bool:
    """Whether any of these equations passes the test, or any in their bodies."""
    return any(test(each) or any(map(test, _within(each))) for each in equations)


def _within(equation: core.JaxprEqn) -> Iterator[core.JaxprEqn]:
    return chain.from_iterable(map(_all_equations, core.jaxprs_in_params(equation.params)))


def _all_equations(body: core.Jaxpr) -> list[core.JaxprEqn]:
    if body not in _equations_of:
        _equations_of[body] = [inner for each in body.eqns for inner in (each, *_within(each))]
    return _equations_of[body]


def _is_irreversible(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name in ("while", "pure_callback")


def _in_forward_mode(equation: core.JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
    """A `custom_vjp` call with the same derivatives in forward mode, which the engine uses."""
    body = equation.params["call_jaxpr"]
    if _source(body)[1].startswith(_ODEINT):
        # Its rule solves backwards in time, which is unstable, and nests at each further order.
        steps = flattened(body)
        return jacobians.from_forward_mode(lambda *arguments: steps.run(arguments))(*inputs)
    function = jax.custom_jvp(lambda *arguments: core.jaxpr_as_fun(alone(equation))(*arguments))

    @partial(function.defjvp, symbolic_zeros=True)
    def rule(primals: Tree, tangents: Tree) -> Tree:
        arguments = primals, jacobians.moving(tangents)
        if min(arguments[1]) < equation.params["num_consts"]:
            raise AutobiasError(
                f"{_source(body)[0]} has a custom_vjp rule, but uses parameters that are not among "
                "its arguments, so the rule gives no derivative in them. Pass them as arguments."
            )
        # Tracing the rule gives any `custom_vjp` inside it the same treatment.
        results, slopes = trace(partial(push_forward, equation), *arguments)(*arguments)
        rest = iter(slopes)
        return results, [
            next(rest) if is_real(r) else np.zeros(r.shape, jax.dtypes.float0) for r in results
        ]

    return function(*inputs)


def _without_derivatives(equation: core.JaxprEqn, inputs: list[Array]) -> Sequence[Array]:
    """A callback, which says what is wrong if it is differentiated."""
    function = jax.custom_jvp(partial(equation.primitive.bind, **equation.params))

    @function.defjvp
    def rule(primals: Tree, tangents: Tree) -> Tree:
        raise AutobiasError(
            "A pure_callback depends on the parameters, and has no derivative of the order that "
            "is needed. Write it with jax.numpy, or give it a jax.custom_jvp rule that is made of "
            "functions which have rules in their turn."
        )

    return function(*inputs)


def _sets_step_size(equation: core.JaxprEqn) -> bool:
    """Whether it is the power of an error estimate by which `odeint` chooses its next step."""
    if equation.primitive.name != "pow" or (stack := equation.source_info.traceback) is None:
        return False
    return any(f.file_name == _ODEINT and "step_size" in f.function_name for f in stack.frames)


def _needs_our_rule(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    return name in incomplete.FUNCTIONS or name == "custom_vjp_call" or _sets_step_size(equation)


def _replayed(parameter: object) -> object:
    """A loop's or a branch's parameter, with each body as `Traced.run` would run it."""
    if type(parameter) is tuple:
        return tuple(map(_replayed, parameter))
    if not isinstance(parameter, core.ClosedJaxpr):
        return parameter
    body = flattened(parameter)
    return jax.make_jaxpr(lambda *arguments: body.run(arguments))(*parameter.in_avals)


def _apply(op: Operation, inputs: list[Array]) -> Sequence[Array]:
    rewritten = rewrites.apply(op.name, inputs)
    equation = op.equation
    if rewritten is not None:
        return [rewritten]
    if equation is None:
        return [special.betaln(*inputs)]
    if op.name in incomplete.FUNCTIONS:
        return [incomplete.FUNCTIONS[op.name](*inputs)]
    if op.name == "custom_vjp_call":
        return _in_forward_mode(equation, list(map(jnp.asarray, inputs)))
    if op.name == "pure_callback":
        return _without_derivatives(equation, inputs)
    if _sets_step_size(equation):
        # The solution does not depend on the steps, whose own slopes are rough or even NaN.
        inputs = jax.lax.stop_gradient(inputs)
    if op.name in ("cond", "scan", "while") and holds([equation], _needs_our_rule):
        equation = equation.replace(params={k: _replayed(v) for k, v in equation.params.items()})
    if any(True for _ in core.jaxprs_in_params(equation.params)):
        # Operations with a body bind differently in each JAX release; JAX's interpreter knows how.
        return core.jaxpr_as_fun(alone(equation))(*inputs)
    params = equation.params
    if op.name == "dot_general" and devices.room() is not None:
        # The function was traced before it was known to be for an accelerator.
        params = params | {"precision": params["precision"] or (jax.lax.Precision.HIGHEST,) * 2}
    # A trace of this replay can still tell how the user wrote a subscript.
    with source_info_util.user_context(equation.source_info.traceback):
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
        for op in self.program.as_run.operations:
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


# Traces a function into a `Program`, describing each operation by value or not at all.
#
# Equal descriptions share compiled code, also between processes, so they must mean equal functions.
# An operation that holds anything else, such as a callback, is opaque: it equals no other.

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
# Nor do those of `odeint` and of our stand-ins, which no user can give another rule.
_STAND_INS = _ODEINT, *(str(m.__file__) for m in (fusion, incomplete, jacobians, rewrites))
_PLAIN_MODULES = ("builtins", "numpy", "ml_dtypes", "jax", "jaxlib")


class _Opaque(Exception):
    """Something has no description by value."""


def _source(holder: object) -> tuple[str, str]:
    """The name and file of the function behind a body or a rule."""
    info = getattr(getattr(holder, "jaxpr", holder), "debug_info", None)
    name, _, path = getattr(info, "func_src_info", "").partition(" at ")
    return name.lstrip("_"), path


def function_name(op: Operation) -> str:
    """The operation's name, or that of the function of JAX's which it calls with its own rule."""
    if op.name != "custom_jvp_call" or op.equation is None:
        return op.name
    name, path = _source(op.equation.params["call_jaxpr"])
    return name if path.startswith(_LIBRARY) else op.name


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
            own = list(enumerate(shapes))[params["num_consts"] :]
            traced = rule(shapes, {j: shape for j, shape in own if is_real(shape)})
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

    def replace_students_tails(self) -> None:
        """Find `betainc(a, 0.5, x)` with x = df / (df + t²) or 1 / (1 + t² / df)."""
        operations = self.program.operations
        makers = {op.outputs: op for op in operations}

        def made(slot: int, *names: str) -> tuple[int, ...]:
            op = makers.get((slot,))
            return op.inputs if op and op.name in names else ()

        def is_literal(slot: int, value: float) -> bool:
            (slot,) = made(slot, "broadcast_in_dim") or (slot,)
            return bool(np.all(self.program.literals.get(slot) == value))

        def root(slot: int) -> tuple[int, ...]:
            if made(slot, "integer_pow"):
                return made(slot, "integer_pow") * (makers[slot,].equation.params["y"] == 2)  # type: ignore[union-attr]
            if power := made(slot, "pow"):
                return power[:1] * is_literal(power[1], 2)
            factors = made(slot, "mul", "square")
            return factors[:1] * (len(set(factors)) == 1)

        def df_and_t(x: int) -> tuple[int, ...]:
            df, total = made(x, "div") or (x, x)
            rest = [term for term in made(total, "add") if term != df]
            if len(rest) != 1:
                return ()
            if is_literal(df, 1) and (ratio := made(rest[0], "div")):
                return ratio[1], *root(ratio[0])
            return df, *root(rest[0])

        for index, op in enumerate(operations):
            is_half = op.name == "regularized_incomplete_beta" and is_literal(op.inputs[1], 0.5)
            if is_half and len(found := df_and_t(op.inputs[2])) == 2:
                name = incomplete.STUDENT
                operations[index] = Operation(
                    name, (op.inputs[0], *found), op.outputs, op.equation, name
                )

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
            by_rule = _is_jaxs_own.setdefault(body, {})
            if (rule := _source(equation.params.get("jvp_jaxpr_fun"))) not in by_rule:
                called = _Builder(alone(equation), replaces=False).program
                by_rule[rule] = called == _reference(name, *_shapes(equation.invars))
            return name if by_rule[rule] else None
    return None


def flattened(closed: Body) -> Traced:
    """The body of an operation, as a function from flat arguments to a list."""
    builder = _Builder(closed)
    builder.replace_students_tails()
    return Traced(builder.program, jax.tree.structure(builder.program.results), builder.values)


def trace(function: Callable[..., Tree], *examples: Tree) -> Traced:
    """Trace `function` for arguments with the shapes and dtypes of `examples`."""
    with with_jit():
        jaxpr, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        builder = _Builder(jaxpr)
        builder.replace_inlined_betaln()
        builder.replace_students_tails()
    program = builder.program
    program.operations = program.needed(program.results)
    return Traced(program, jax.tree.structure(shapes), builder.values)


# Whether a traced function may jump as its first argument moves, or lose part of its slope.

JAX = os.path.dirname(jax.__file__) + os.sep
OURS = os.path.dirname(os.path.dirname(__file__)) + os.sep
# JAX's functions that branch or stop a gradient only where that leaves their slopes right.
_SOUND = _ODEINT, *(os.path.join(JAX, "_src", place) for place in ("scipy", "nn", "ops"))

COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
_STEPS = {
    *("lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"),
    *("random_gamma", "pure_callback"),
}


def _is_step(equation: core.JaxprEqn) -> bool:
    """Whether an operation, or one in its body, turns real numbers into discrete ones."""
    name = equation.primitive.name
    takes_reals = any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.invars)
    if name == "convert_element_type":
        return takes_reals and not jnp.issubdtype(equation.params["new_dtype"], jnp.inexact)
    if name == "custom_jvp_call":
        # Functions such as softplus branch inside, but state their own derivative.
        return False
    if name in _STEPS:
        return takes_reals
    return any(_is_step(e) for body in core.jaxprs_in_params(equation.params) for e in body.eqns)


def may_be_discontinuous(function: Traced) -> bool:
    """Whether the first argument reaches a comparison or a rounding."""
    varying = function.program.downstream(0)
    return any(
        op.equation is not None and varying.intersection(op.inputs) and _is_step(op.equation)
        for op in function.program.operations
    )


def _may_cut(equation: core.JaxprEqn) -> bool:
    """Whether it is a user's own step, derivative rule or `stop_gradient`."""
    name = equation.primitive.name
    is_step = name not in ("scan", "while", "cond", *_BODIES) and _is_step(equation)
    is_rule = name in ("stop_gradient", "custom_jvp_call", "custom_vjp_call")
    return (is_step or is_rule) and is_users(equation)


def may_single_out(equation: core.JaxprEqn) -> bool:
    """Whether it is a user's own comparison. That of a value with itself only looks for NaN."""
    if equation.primitive.name not in COMPARISONS or equation.invars[0] is equation.invars[1]:
        return False
    return is_users(equation)


def is_users(equation: core.JaxprEqn) -> bool:
    """Whether it may be the user's choice, and is no part of how a special function is computed."""
    if (stack := equation.source_info.traceback) is None:
        return True
    files = [code.co_filename for code in stack.raw_frames()[0]]
    inner = list(takewhile(lambda file: file.startswith(JAX), files))
    is_ours = "".join(files[len(inner) :][:1]).startswith(OURS)
    return not (is_ours or any(file.startswith(_SOUND) for file in inner))


@lru_cache(maxsize=REMEMBERED)
def may_lose_slopes(program: Program, arguments: int = 1) -> bool:
    """Whether the first `arguments` reach something that automatic derivatives may not follow."""
    varying = program.downstream(*range(arguments))
    reached = (op for op in program.operations if varying.intersection(op.inputs))
    own = (op.equation for op in reached if op.equation and op.name not in _REPLACED)
    return holds(own, _may_cut)
