"""Random numbers that are the same as JAX's, but on the host need no compilation for each shape.

Keys are raw: 32-bit words on the last axis, two by default. A NumPy key runs Threefry-2x32 (Salmon,
Moraes, Dror and Shaw, 2011) in NumPy, and any other key goes to `jax.random`.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import cache
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import float_type, is_traced, quietly, take
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Key, Keys, Tree

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
# Under vmap these generators draw for a whole batch from its first key.
_DRAW_TOGETHER = ("rbg", "unsafe_rbg")


class Stream(IntEnum):
    """What is folded into a key for each use. Released draws depend on these numbers."""

    MONTE_CARLO = 1
    REFITS = 2
    NESTED_BOOTSTRAP = 3
    BARTLETT = 4
    RANDOM_EFFECTS = 5
    # Keeps indirect inference's simulations apart from data that the user drew with the same key.
    SIMULATED_BRIDGE = 0x1D1E
    SIMULATED_TEST = 0x1D1F


def _seeded(seed: int) -> jax.Array:
    """JAX's key for a seed that it takes. A longer one is folded in, a word at a time."""
    if -(2**63) <= seed < 2**63:
        return jax.random.key(seed)
    return jax.random.fold_in(_seeded(seed >> 32), np.uint32(seed % 2**32))


def as_key(key: Any) -> jax.Array:
    """Turn an int, a typed key or a raw key into a typed key."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        return _seeded(int(key))
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.shape in ((2,), (4,), (_default_words(),)):
            return typed(jnp.asarray(key))
        if jnp.issubdtype(key.dtype, jnp.integer) and key.shape == ():
            return jax.random.key(key)
    raise AutobiasError(f"key must be an int or one JAX random key, such as key=0; got {key!r}.")


def _is_default_generator() -> bool:
    config: Any = jax.config
    return (
        config.jax_threefry_partitionable
        and config.jax_default_prng_impl == "threefry2x32"
        and not config.jax_random_seed_offset
    )


def _default_words() -> int:
    return _words_of(jax.default_prng_impl.value)


@cache
def _words_of(kind: str) -> int:
    if kind == "threefry2x32":
        return 2
    return jax.eval_shape(lambda: jax.random.PRNGKey(0, impl=kind)).shape[0]


def raw_key(key: Any) -> Key:
    """A user's key as this module takes it: in NumPy unless it is traced or of another kind."""
    if isinstance(key, np.ndarray) and key.dtype == np.uint32 and key.shape == (2,):
        return key
    if type(key) is int and 0 <= key < 2**31 and _is_default_generator():
        return np.array([0, key], np.uint32)
    key = as_key(key)
    if jax.random.key_impl(key) != jax.random.key_impl(jax.random.key(0)):
        return key
    data = jax.random.key_data(key)
    return data if is_traced(data) else np.asarray(data)


def raw_words(key: Any) -> Key:
    """`raw_key`, except that a key of another kind seeds a raw one."""
    return as_words(raw_key(key))


def as_words(key: Key) -> Key:
    """Keys of any kind as raw ones."""
    if key.dtype == np.uint32:
        return key
    # Two words are a Threefry key, unless the default generator's are as long.
    words = jnp.tile(jax.random.key_data(key), 2)[..., -2:]
    return words if is_traced(words) else np.asarray(words)


def typed(key: Key) -> jax.Array:
    """Keys as `jax.random` takes them."""
    if key.dtype != np.uint32:
        return key
    words = key.shape[-1]
    kind = None if words == _default_words() else {2: "threefry2x32", 4: "rbg"}[words]
    return jax.random.wrap_key_data(key, impl=kind)


def draw_together(keys: Key) -> bool:
    """Whether what these keys draw in a batch depends on the rest of the batch."""
    return not _runs_in_numpy(keys) and jax.random.key_impl(typed(keys)) in _DRAW_TOGETHER


def each_alone(draw: Callable[[Keys], Tree], keys: Keys) -> Tree:
    """`draw(keys)`, with each key's result the same in any batch."""
    if not draw_together(keys):
        return draw(keys)
    return jax.lax.map(lambda key: take(draw(key[None]), 0), keys)


def _runs_in_numpy(key: Key) -> bool:
    if not isinstance(key, np.ndarray):
        return False
    if _is_default_generator():
        return True
    return key.shape[-1] == 2 != _default_words() and jax.threefry_partitionable.value


def _by_jax(function: Callable[[jax.Array], Array], key: Key) -> Array:
    """`function` of each key. Keys stay raw, and a NumPy key's numbers come back in NumPy."""
    keys = typed(key)
    for _ in keys.shape:
        function = jax.vmap(function)
    found = function(keys)
    if key.dtype == np.uint32 and jnp.issubdtype(found.dtype, jax.dtypes.prng_key):
        found = jax.random.key_data(found)
    return np.asarray(found) if isinstance(key, np.ndarray) else found


@quietly
def _threefry(key: Key, counters: Array) -> tuple[Array, Array]:
    """The two words for each key and each of `counters`, on a new last axis."""
    words = [key[..., :1], key[..., 1:], key[..., :1] ^ key[..., 1:] ^ _PARITY]
    low = counters.astype(np.uint32) + words[1]
    high = np.broadcast_to(words[0], low.shape).copy()
    for group in range(1, 6):
        for rotation in _ROTATIONS[1 - group % 2]:
            high += low
            carried = low >> (32 - rotation)
            low <<= rotation
            low |= carried
            low ^= high
        high += words[group % 3]
        low += words[(group + 1) % 3] + np.uint32(group)
    return high, low


def fold_in(key: Key, number: int | Array) -> Key:
    """Each key's stream of this number."""
    if _runs_in_numpy(key) and not isinstance(number, jax.Array):
        return np.concatenate(_threefry(key, np.array([number])), axis=-1)
    return _by_jax(lambda one: jax.random.fold_in(one, number + 0), key)


def split(key: Key, count: int) -> Keys:
    """`count` keys from each key, on a new first axis."""
    if _runs_in_numpy(key):
        return np.moveaxis(np.stack(_threefry(key, np.arange(count)), axis=-1), -2, 0)
    keys = _by_jax(lambda one: jax.random.split(one, count), key)
    axis = key.ndim - (key.dtype == np.uint32)
    return keys.transpose(axis, *range(axis), *range(axis + 1, keys.ndim))


@jax.jit
def _keys_in_turn(key: Key, numbers: Array) -> tuple[Keys, Keys]:
    pairs = jax.lax.map(lambda number: jax.random.split(jax.random.fold_in(key, number)), numbers)
    # Estimators always run in batches, so they get Threefry's keys.
    return pairs[:, 0], jax.random.key_data(pairs[:, 1])[:, -2:]


def replicate_keys(key: Key, start: int | Array, count: int) -> tuple[Keys, Keys]:
    """For each replicate from number `start` on, a key for its data and one for its estimators."""
    if _runs_in_numpy(key) and not isinstance(start, jax.Array):
        data, other = split(np.stack(_threefry(key, start + np.arange(count)), axis=-1), 2)
        return data, other
    numbers = start + jnp.arange(count, dtype=jnp.uint32)
    if draw_together(key):
        data, other = _keys_in_turn(typed(key), numbers)
        return data, other if is_traced(other) else np.asarray(other)
    data, other = split(jax.vmap(jax.random.fold_in, (None, 0))(typed(key), numbers), 2)
    if key.dtype != np.uint32:
        # A key of another kind draws the data itself, and seeds raw keys for the rest.
        return data, as_words(other)
    found = jax.random.key_data(data), jax.random.key_data(other)
    return jax.device_get(found) if isinstance(key, np.ndarray) and not is_traced(found) else found


def _bits(key: Key, count: int) -> Array:
    high, low = _threefry(key, np.arange(count))
    return high ^ low if float_type() == np.float32 else high.astype(np.uint64) << 32 | low


def uniform(key: Key, count: int, least: float = 0.0) -> Float[Array, "*lanes count"]:
    """Numbers from `least` up to 1."""
    if not _runs_in_numpy(key):
        return _by_jax(lambda one: jax.random.uniform(one, (count,), minval=least), key)
    digits = np.finfo(float_type())
    fraction = (_bits(key, count) >> digits.bits - digits.nmant).astype(float_type()) * digits.eps
    return fraction * (1 - least) + least


def integers(key: Key, count: int, below: int) -> Int[Array, "*lanes count"]:
    """Whole numbers from 0, each the remainder of a number of twice the working width."""
    if not _runs_in_numpy(key):
        return _by_jax(lambda one: jax.random.randint(one, (count,), 0, below), key)
    high, low = _bits(split(key, 2), count) % below
    width = 8 * high.itemsize
    return ((high * ((2 ** (width // 2) % below) ** 2 % 2**width % below) + low) % below).astype(
        int
    )
