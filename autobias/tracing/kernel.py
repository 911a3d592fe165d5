"""A traced function and its derivatives at many points: all that the host ever compiles.

On NumPy arrays the points go through one executable in blocks of a fixed size, so it serves any
number of rows, nodes and replicates. On JAX arrays the function joins the caller's trace.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Shaped

from autobias.core.arrays import STATIC, float_type, namespace, node
from autobias.core.devices import first_processor
from autobias.core.errors import AutobiasError
from autobias.core.random import typed
from autobias.core.shapes import Array
from autobias.tracing import checking, compiling, store
from autobias.tracing.checking import Executable
from autobias.tracing.incomplete import STUDENT
from autobias.tracing.program import REMEMBERED, Program, Traced, corrected, is_real

Shape = tuple[int, ...]

# A block is small enough for one fit not to wait on its padding, and large enough to repay a call.
_BLOCK_NUMBERS = 2**16
_WIDEST_BLOCK = 2048
# Wider arguments are copied to their points a block at a time, not all at once.
_NARROW = 8
# A first call may show nothing, as when it only probes outside the support. Later ones try again.
_MOST_CHECKS = 8


@dataclass
class _Code:
    executable: Executable
    checks_left: int = 0


def derivatives(function: Callable[[Array], Array], first: Array, order: int) -> list[Array]:
    """The value of `function` and its derivatives in `first`, each new axis in front.

    `first` is `[k, *points]`, and each point of the result depends on its own point only. Forward
    mode keeps a NaN in the unused branch of a `where` out of the derivatives.
    """
    if order == 0:
        return [function(first)]
    k = len(first)
    units = jnp.eye(k, dtype=first.dtype).reshape(k, k, *(1,) * (first.ndim - 1))

    def along(direction: Array) -> tuple[list[Array], Array]:
        lower, slopes = jax.jvp(
            lambda e: derivatives(function, e, order - 1), (first,), (direction,)
        )
        return lower, slopes[-1]

    lower, highest = jax.vmap(along, out_axes=(None, 0))(jnp.broadcast_to(units, (k, *first.shape)))
    return [*lower, highest]


@lru_cache(maxsize=REMEMBERED)
def _last_before(program: Program, pieces: int) -> frozenset[int]:
    """The values that depend on the pieces but not on the next argument, and that go straight into
    something that does.
    """
    by_node = program.downstream(pieces)
    by_row = program.downstream(*range(pieces))
    feeding = (op.inputs for op in program.operations if by_node.intersection(op.inputs))
    slots = {slot for inputs in feeding for slot in inputs} & (by_row - by_node)
    return frozenset(slot for slot in slots if is_real(program.types[slot]))


def _in_blocks(
    array: Array, rank: int, points: Shape, size: int, dtype: np.dtype
) -> Iterator[Array]:
    """Blocks `[*shape, size]` of an array with `rank` axes, then points. The last is padded."""
    shape = array.shape[:rank]
    count = prod(points)
    padded = -(-count // size) * size
    stretch = (1,) * (rank + len(points) - array.ndim)
    if prod(shape) <= _NARROW:
        flat = np.empty((*shape, padded), dtype)
        flat[..., :count].reshape(shape + points)[...] = array.reshape(
            shape + stretch + array.shape[rank:]
        )
        flat[..., count:] = flat[..., :1]
        return (flat[..., start : start + size] for start in range(0, padded, size))
    index = np.zeros(padded, int)
    distinct = array.shape[rank:]
    index[:count].reshape(points)[...] = np.arange(prod(distinct)).reshape(distinct)
    flat = array.reshape(*shape, -1).astype(dtype, copy=False)
    return (flat[..., rows] for rows in index.reshape(-1, size))


def _some_points(
    arrays: Sequence[Array], ranks: Sequence[int], points: Shape, block: Sequence[Array]
) -> list[Array]:
    """Arrays like those of `block`, but of points from all over. Each has its points last."""
    flat = np.random.default_rng(0).integers(prod(points), size=block[0].shape[-1])
    index = np.unravel_index(flat, (1, *points))
    found = []
    for array, rank, like in zip(arrays, ranks, block, strict=True):
        stretched = np.expand_dims(array, tuple(range(rank, 2 * rank + len(index) - array.ndim)))
        whole = np.broadcast_to(stretched, (*array.shape[:rank], 1, *points))
        found.append(whole[..., *index].astype(like.dtype))
    return found


@node
class Kernel:
    """`function(*pieces, *others)`, differentiated in its pieces, which come as one vector.

    Attributes:
        pieces: How many of the function's arguments make up that vector.
        order: The derivatives that are usually wanted. Fewer share their executable.
        widest: The most points in a block.
        tuned: Whether it is called often enough to repay a slow compilation.
        span: Where θ cannot move the pieces freely, the projection of a slope in them on the
            directions that it can.
    """

    function: Traced
    pieces: int = field(default=1, metadata=STATIC)
    order: int = field(default=0, metadata=STATIC)
    widest: int = field(default=_WIDEST_BLOCK, metadata=STATIC)
    tuned: bool = field(default=True, metadata=STATIC)
    span: Float[Array, "k k"] | None = None

    def __call__(
        self,
        first: Float[Array, " k *points"],
        others: Sequence[Shaped[Array, "*points_then_shape"]] = (),
        order: int = 0,
        shares_work: bool = False,
    ) -> list[Array]:
        """The value `[*shape, *points]`, the slopes `[k, *shape, *points]`, and so on to `order`.

        The arguments' points broadcast. `shares_work` has a trace do once what is free of the first
        of the `others`, and promises that no reverse-mode derivative will be taken.
        """
        ranks = [self._rank(index, other) for index, other in enumerate(others)]
        shapes = [
            other.shape[: other.ndim - rank] for other, rank in zip(others, ranks, strict=True)
        ]
        shapes.insert(0, first.shape[1:])
        points = np.broadcast_shapes(*shapes)
        if namespace(first, *others) is np:
            with compiling.with_jit():
                return self._on_host(first, others, ranks, points, order)
        return derivatives(
            self._mapped(others, shapes, points, shares_work), jnp.asarray(first), order
        )

    def at(self, theta: Float[Array, "*lanes p"], others: Sequence[Array]) -> Array:
        """The values, with their own axes last, for points that end in `*lanes rows`."""
        (found,) = self(theta.T[..., None], others)
        rank = len(self._value_shape)
        return found.transpose(*range(rank, found.ndim), *range(rank))

    @property
    def _value_shape(self) -> Shape:
        kinds = [self.function.program.types[slot] for slot in self.function.program.results]
        return kinds[0].shape if len(kinds) == 1 else (sum(prod(kind.shape) for kind in kinds),)

    def _rank(self, index: int, other: Array) -> int:
        """How many axes one point of this argument has."""
        kind = self.function.argument(self.pieces + index)
        is_raw_key = other.dtype == np.uint32 and kind.dtype != np.uint32
        return len(kind.shape) + is_raw_key

    def _at_point(self, shares_work: bool, first: Array, *others: Array) -> Array:
        function = self.function
        if any(op.name == STUDENT for op in function.program.operations):
            # At t = 0 only the user's own branch knows which side its slope is for.
            first = first + jnp.finfo(first.dtype).tiny ** 0.25
        arguments = []
        start = 0
        for position in range(self.pieces):
            shape = function.argument(position).shape
            arguments.append(first[start : start + prod(shape)].reshape(shape))
            start += prod(shape)
        for position, other in enumerate(others, start=self.pieces):
            dtype = function.argument(position).dtype
            is_key = jnp.issubdtype(dtype, jax.dtypes.prng_key)
            arguments.append(typed(other) if is_key else other.astype(dtype))
        kept = _last_before(function.program, self.pieces) if shares_work else ()
        results = function.run(arguments, kept)
        return results[0] if len(results) == 1 else jnp.concatenate(list(map(jnp.ravel, results)))

    def _mapped(
        self, others: Sequence[Array], shapes: list[Shape], points: Shape, shares_work: bool
    ) -> Callable[[Array], Array]:
        """The function of `first` at all points. Nothing is copied along an axis that it lacks."""
        function: Callable[..., Array] = partial(self._at_point, shares_work)
        for axis in range(-1, -len(points) - 1, -1):
            has = [len(shape) >= -axis and shape[axis] > 1 for shape in shapes]
            axes = (1 if has[0] else None, *(0 if flag else None for flag in has[1:]))
            function = jax.vmap(function, axes, len(self._value_shape), axis_size=points[axis])
        kept = [tuple(length for length in shape if length > 1) for shape in shapes]
        others = [
            other.reshape(long + other.shape[len(shape) :])
            for other, shape, long in zip(others, shapes[1:], kept[1:], strict=True)
        ]
        return lambda first: function(first.reshape(len(first), *kept[0]), *others)

    def _on_host(
        self, first: Array, others: Sequence[Array], ranks: list[int], points: Shape, order: int
    ) -> list[Array]:
        program = self.function.program
        highest = max(order, self.order)
        numbers = program.largest * len(first) ** highest
        size = 1 << min(self.widest, max(1, _BLOCK_NUMBERS // numbers)).bit_length() - 1
        arrays = [first]
        streams = [_in_blocks(first, 1, points, size, float_type())]
        for other, rank in zip(others, ranks, strict=True):
            moved = np.moveaxis(other, range(-rank, 0), range(rank)) if rank else other
            dtype = jax.dtypes.canonicalize_dtype(other.dtype)
            arrays.append(moved)
            streams.append(_in_blocks(moved, rank, points, size, dtype))
        sample = partial(_some_points, arrays, [1, *ranks], points)
        constants = self.function.constants
        blocks = []
        executable = None
        for block in zip(*streams, strict=True):
            executable = executable or self._executable(highest, block, sample)
            blocks.append(executable(constants, np.bool_(order), *block)[: order + 1])
        count = prod(points)
        results = [
            np.concatenate(list(map(np.asarray, parts)), -1)
            if len(parts) > 1
            else np.asarray(*parts)
            for parts in zip(*blocks, strict=True)
        ]
        return [result[..., :count].reshape(result.shape[:-1] + points) for result in results]

    def _executable(
        self, order: int, block: Sequence[Array], sample: Callable[..., list[Array]]
    ) -> Executable:
        """The code for such blocks. Where it is made afresh, it is checked on `sample(block)`."""
        program = self.function.program
        kinds = tuple((array.shape, array.dtype.char) for array in block)
        key = program.fingerprint, self.pieces, order, kinds, *compiling.jax_settings().values()
        arguments = self.function.constants, np.True_, *block

        def build() -> _Code:
            if program in corrected:
                return _Code(self._compiled(order, block, program))
            if not program.is_opaque and (stored := store.load(key, first_processor(), arguments)):
                return _Code(stored.code)
            return _Code(self._compiled(order, block, program), _MOST_CHECKS)

        code = compiling.kept(key, build, compiling.KERNEL_MAPS)
        if not code.checks_left:
            return code.executable
        compiled = partial(self._compiled, order, block)
        sound = checking.sound_program(
            self.function, self.pieces, code.executable, compiled, partial(sample, block)
        )
        if sound is not None and sound != program:
            # Nothing is stored, so that each process finds the fault before it compiles more.
            corrected[program] = sound
            compiling.forget()
            return compiling.kept(key, build, compiling.KERNEL_MAPS).executable
        code.checks_left = max(code.checks_left - 1, 0) if sound is None else 0
        if not code.checks_left and not program.is_opaque and not store.calls_out(code.executable):
            store.save(key, code.executable, first_processor(), arguments)
        return code.executable

    def _compiled(self, order: int, block: Sequence[Array], program: Program) -> Executable:
        structure = self.function.structure

        def on_block(constants: list[Array], differentiates: Array, *arrays: Array) -> list[Array]:
            kernel = Kernel(Traced(program, structure, constants), self.pieces)
            function = jax.vmap(partial(kernel._at_point, False), -1, -1)
            expand = jax.jit(partial(derivatives, lambda e: function(e, *arrays[1:]), order=order))
            if not order:
                return expand(arrays[0])
            blanks = [
                jnp.zeros(part.shape, part.dtype) for part in expand.eval_shape(arrays[0])[1:]
            ]
            return jax.lax.cond(
                differentiates, expand, lambda e: [function(e, *arrays[1:]), *blanks], arrays[0]
            )

        # The newest JAX has deprecated the class for a function that the oldest lacks.
        on_device = getattr(jax.sharding, "make_single_device_sharding", None)
        place = (on_device or jax.sharding.SingleDeviceSharding)(first_processor())
        examples = jax.tree.map(
            lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype, sharding=place),
            (self.function.constants, np.True_, *block),
        )
        options = compiling.TUNED if self.tuned else compiling.HASTY
        try:
            lowered = jax.jit(on_block).lower(*examples)
        except (TypeError, NotImplementedError) as error:
            cause = str(error).partition("\n")[0]
            raise AutobiasError(
                f"JAX cannot take your function's derivatives to order {order} ({cause}). Some "
                "function in it lacks a rule. Write that another way, or give it a jax.custom_jvp."
            ) from error
        return lowered.compile(options)
