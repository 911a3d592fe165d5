"""Compiles with options that suit many small fits, and keeps a bounded stock of the code."""

import hashlib
import inspect
import re
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from functools import partial, wraps
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np
from jax.stages import Compiled

from autobias.core import devices
from autobias.core.arrays import Same, under_transformation
from autobias.core.shapes import Array, Tree
from autobias.tracing import store
from autobias.tracing.describing import description

Options = dict[str, str | int | bool]
Tuning = bool | Options | None

# An option that XLA lacks fails every compilation, and even a patch release may drop one. So each
# of these is given only up to the last jaxlib that is known to have it. The rest are years old.
_LAST_RELEASE_WITH = {
    "xla_cpu_use_fusion_emitters": (0, 11, 0),
    "xla_cpu_experimental_ynn_fusion_type": (0, 12, 2),
    "xla_gpu_dot_merger_threshold_mb": (0, 11, 2),
    "xla_gpu_enable_command_buffer": (0, 11, 2),
}


def _available(options: Options, version: str = jaxlib.__version__) -> Options:
    release = tuple(map(int, re.findall(r"\d+", version)[:3]))
    return {
        name: value
        for name, value in options.items()
        if release <= _LAST_RELEASE_WITH.get(name, release)
    }


# Library calls for small reductions cost more than the work. Vectors keep XLA's own width: at 512
# bits its arctangent gives wrong values, or crashes.
_FOR_LARGE_ARRAYS = _available(
    {
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
        # XLA's defaults, stated so that inner loops stay quick whatever XLA_FLAGS say.
        "xla_backend_optimization_level": 3,
        "xla_cpu_use_fusion_emitters": True,
    }
)
# On small arrays, sharing a loop among threads costs more than the work too. Moved reshapes hide
# from XLA that two derivatives take the same exponential.
TUNED = _FOR_LARGE_ARRAYS | {"xla_disable_hlo_passes": "cpu-parallel-task-assigner,reshape-mover"}
# These compile in a third of the time, which is what counts when the work is small.
UNOPTIMISED = _available(
    {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
)
HASTY = TUNED | UNOPTIMISED
# These compile in little over half the time, and run a fifth slower.
BRISK = TUNED | _available(
    {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
)
# Work is small up to these numbers in any array and along any axis, and large from the last.
_SMALL_SIZE = 2**16
_SMALL_LENGTH = 512
_LARGE_SIZE = 2**19
_ON_ACCELERATORS = _available(
    {
        # Writing and timing variants of each thin matrix product takes longer than any saves.
        "xla_gpu_autotune_level": 0,
        "xla_gpu_enable_triton_gemm": False,
        # To merge two products, XLA joins their factors, and works them out again to do so.
        "xla_gpu_dot_merger_threshold_mb": 0,
        # A solver's loop then runs on the device, which otherwise asks the host after each step.
        "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUSTOM_CALL,CONDITIONAL,WHILE",
    }
)

# Settings of JAX that change a function's code and results. Each may be set for one thread alone.
_SETTINGS = "enable_x64", "threefry_partitionable", "default_prng_impl", "default_matmul_precision"
# Searches meet NaN and infinity on purpose.
_UNDISTURBED = {
    "jax_disable_jit": False,
    "jax_debug_nans": False,
    "jax_debug_infs": False,
    "jax_numpy_rank_promotion": "allow",
    "jax_numpy_dtype_promotion": "standard",
}
# Seconds of compilation below which a program is not worth its room on the disk.
_WORTH_STORING = 0.1

# Compiled code takes memory maps, and XLA crashes the process when Linux's 65,530 run out. Half are
# left to the user's own code. A kernel and a whole program are each counted at their largest.
_MOST_MAPS = 32_000
KERNEL_MAPS = 200
_PROGRAM_MAPS = 570


class _Entry(NamedTuple):
    code: Any
    maps: int


_kept: OrderedDict[tuple, _Entry] = OrderedDict()
_lock = threading.RLock()


def kept(key: tuple, make: Callable[[], Same], maps: int) -> Same:
    """The code for `key`, which takes up to so many `maps`, made on first use.

    The longest unused makes room for it. JAX holds code only while its function lives, so this
    frees it and touches no one else's.
    """
    with _lock:
        if key in _kept:
            _kept.move_to_end(key)
            return _kept[key].code
        while _kept and maps + sum(entry.maps for entry in _kept.values()) > _MOST_MAPS:
            _kept.popitem(last=False)
        code = make()
        _kept[key] = _Entry(code, maps)
        return code


def forget() -> None:
    """Let go of all the code that is kept."""
    with _lock:
        _kept.clear()


def jax_settings() -> dict[str, Any]:
    """This thread's values of the settings that compiled code depends on."""
    return {name: getattr(jax, name).value for name in _SETTINGS}


def with_jit() -> AbstractContextManager[Any]:
    """Around our own traces and compiled code, which JAX's debugging aids would stop or slow."""
    stack = ExitStack()
    for name, usual in _UNDISTURBED.items():
        if getattr(jax.config, name) != usual:
            stack.enter_context(getattr(jax, name.removeprefix("jax_"))(usual))
    return stack


def _options_for(leaves: list[Array], tuned: Tuning) -> Options:
    if tuned is not None:
        return tuned if isinstance(tuned, dict) else TUNED if tuned else HASTY
    arrays = [leaf for leaf in leaves if getattr(leaf, "ndim", 0)]
    largest = max((array.size for array in arrays), default=0)
    if largest <= _SMALL_SIZE and all(max(array.shape) <= _SMALL_LENGTH for array in arrays):
        return HASTY
    return TUNED if largest < _LARGE_SIZE else _FOR_LARGE_ARRAYS


def _tells_all(text: str, arguments: int) -> bool:
    """Whether a program's lowered text says all that it computes.

    A callback is named by its place in this process. A large constant may be left out, or be made a
    further argument whose value is then stored with the code.
    """
    signature = text.partition("@main(")[2].partition("\n")[0]
    return signature.count("%arg") == arguments and not re.search("callback|elided", text)


class _Executable:
    """A function of arrays on one device. Its first call compiles it, or finds it on the disk.

    It is known there by its `recipe`, all that its trace depends on. Where that holds a user's code
    it is known by its lowered text, and so is traced again in each process.
    """

    def __init__(
        self, function: Callable[..., Tree], options: Options, device: devices.Device, recipe: tuple
    ) -> None:
        self._function = function
        self._recipe = recipe
        self._options = options
        self._device = device
        self._code: Compiled | None = None
        self._lock = threading.Lock()

    def _flat(self, *arrays: Array) -> list[Array]:
        # The structure may hold functions and other values that the text does not show.
        results, self._structure = jax.tree.flatten(self._function(*arrays))
        return results

    def _first_call(self, arrays: tuple[Array, ...]) -> list[Array]:
        described = description(self._recipe)
        if described and (stored := store.load(described, self._device, arrays)):
            self._code, results, self._structure = stored
            return results
        flat = wraps(self._function)(partial(self._flat))
        # With unused arguments dropped, two functions that use different ones could read alike.
        lowered = jax.jit(flat, keep_unused=True).lower(*arrays)
        text = lowered.as_text()
        types = kinds_of(arrays), kinds_of(lowered.out_info)
        key = hashlib.sha256(text.encode()).hexdigest(), *self._options.items(), types
        is_portable = _tells_all(text, len(arrays))
        if is_portable and (stored := store.load(key, self._device, arrays)):
            self._code = stored.code
            return stored.results
        start = time.perf_counter()
        self._code = lowered.compile(self._options)
        if is_portable and time.perf_counter() - start > _WORTH_STORING:
            is_whole = description(self._structure) and store.can_hold(self._structure)
            if described and is_whole and not store.calls_out(self._code):
                store.save(described, self._code, self._device, arrays, self._structure)
            else:
                store.save(key, self._code, self._device, arrays)
        return self._code(*arrays)

    def __call__(self, *arrays: Array) -> Tree:
        with self._lock:
            results = self._first_call(arrays) if self._code is None else None
        if results is None:
            assert self._code is not None
            results = self._code(*arrays)
        return jax.tree.unflatten(self._structure, results)


def kinds_of(leaves: Sequence[Array]) -> tuple:
    return tuple(
        (np.shape(leaf), getattr(leaf, "dtype", type(leaf)), getattr(leaf, "weak_type", False))
        for leaf in leaves
    )


def compiled(
    function: Callable[..., Tree],
    tuned: Tuning = None,
    static_argnames: str | tuple[str, ...] = (),
    device: devices.Device | None = None,
) -> Callable[..., Tree]:
    """`jax.jit` with options, which JAX accepts only outside any other transformation.

    Leaves that are not numbers, such as functions and text, are static without being named.
    `tuned` code is slow to compile and fast to run. By default it is made for large arguments.
    XLA's options may be given in its place. The choice changes no result beyond rounding. The code
    runs on the host's processor, unless it is given a `device` or joins a transformation.
    """
    names = (static_argnames,) if isinstance(static_argnames, str) else static_argnames

    @wraps(function)
    def call(*arguments: Tree, **keywords: Tree) -> Tree:
        named = {}
        if names:
            keywords = inspect.signature(function).bind(*arguments, **keywords).arguments
            arguments = ()
            named = {name: keywords.pop(name) for name in names if name in keywords}
        leaves, structure = jax.tree.flatten((arguments, keywords))
        statics = tuple(None if eqx.is_array_like(leaf) else leaf for leaf in leaves)
        leaves = [leaf for leaf, static in zip(leaves, statics, strict=True) if static is None]
        target = None if under_transformation(leaves) else device or devices.host()
        options: Options = {}
        if target is None:
            room = devices.room() or devices.capacity(devices.defaults()[0])
        elif (room := devices.capacity(target)) is not None:
            options = _ON_ACCELERATORS
            leaves = [devices.send(leaf, target) for leaf in leaves]
        else:
            options = _options_for(leaves, tuned)
            leaves = [devices.send(a, target) if isinstance(a, jax.Array) else a for a in leaves]

        def flat(*arrays: Array) -> Tree:
            rest = iter(arrays)
            whole = (next(rest) if static is None else static for static in statics)
            positional, by_name = jax.tree.unflatten(structure, whole)
            with devices.tracing_with(room):
                return function(*positional, **by_name, **named)

        flat.__name__ = getattr(function, "__name__", "function")
        choices = *named.items(), *options.items(), *jax_settings().values()
        recipe = function, room, structure, statics, choices, kinds_of(leaves)

        def make() -> Callable[..., Tree]:
            return jax.jit(flat) if target is None else _Executable(flat, options, target, recipe)

        run = kept((target, *recipe), make, _PROGRAM_MAPS)
        with with_jit(), nullcontext() if target is None else devices.as_default(target):
            return run(*leaves)

    return call
