"""Which of JAX's devices does the work.

Short work stays on the CPU whatever JAX's default is, because an accelerator compiles for longer
than such work takes. A long run has a `Placement`, and each of its chunks takes a turn on a device.
"""

import os
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial
from itertools import cycle
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from autobias.core.errors import AutobiasError
from autobias.core.memory import total_memory

Device: TypeAlias = Any

# Threads for each accelerator. While one's block is on it, the others check and retry their own.
# More only wait for each other in Python, as they do in a short run, which is not compiled.
_FEEDERS = 4
# A solver holds up to this many arrays as large as its largest, with room to spare.
_LIVE_ARRAYS = 64
# Numbers in a block's largest array. This many fill an H100, and more only take longer to pad.
_FULL_BLOCK = 2**24
# Numbers that the host works through in about the time that an accelerator takes to compile.
_WORTH_AN_ACCELERATOR = 4 * 10**6


class _Turn(NamedTuple):
    """A device, and the run's copies on it, each with what drops it when its original goes."""

    device: Device
    sent: dict[Any, tuple[jax.Array, Any]]


_turn: ContextVar[_Turn | None] = ContextVar("turn", default=None)
_room: ContextVar[int | None] = ContextVar("room", default=None)


def is_accelerator(device: Device) -> bool:
    return device.platform != "cpu"


@cache
def _processors() -> tuple[Device, ...]:
    """The CPU's devices, unless `JAX_PLATFORMS` leaves them out."""
    try:
        return tuple(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return tuple(jax.local_devices())


def first_processor() -> Device:
    """Where kernels run."""
    return _processors()[0]


def current() -> Device:
    """Where the chunk at hand is solved."""
    return first_processor() if (turn := _turn.get()) is None else turn.device


def host() -> Device:
    """Where all other work runs."""
    return first_processor() if is_accelerator(current()) else current()


def defaults() -> tuple[Device, ...]:
    """The devices that JAX itself would use."""
    chosen = jax.default_device.value
    return tuple(jax.local_devices()) if chosen is None else _read(chosen)


def as_default(device: Device) -> AbstractContextManager[Any]:
    """Send JAX's work to `device`."""
    # JAX compiles again when the default is set, even to the only device.
    return nullcontext() if jax.local_devices() == [device] else jax.default_device(device)


@contextmanager
def holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def _during(turn: _Turn) -> Iterator[None]:
    with holding(_turn, turn), as_default(host()):
        yield


def on_host() -> AbstractContextManager[None]:
    """For work within a chunk that is no part of its blocks."""
    return _during(_Turn(host(), {}))


def send(leaf: Any, device: Device) -> jax.Array:
    """`leaf` on the device. What a run's blocks share, such as a design, is sent once.

    A copy lasts no longer than the run, after which the user may change an array in place.
    """
    turn = _turn.get()
    if isinstance(leaf, jax.Array) and leaf.devices() == {device}:
        return leaf
    if isinstance(leaf, jax.Array) or turn is None or turn.device != device:
        return jax.device_put(leaf, device)
    is_array = isinstance(leaf, np.ndarray)
    key = id(leaf) if is_array else (type(leaf), repr(leaf))
    if (entry := turn.sent.get(key)) is None:
        watch = weakref.ref(leaf, partial(turn.sent.pop, key)) if is_array else None
        entry = turn.sent[key] = jax.device_put(leaf, device), watch
    return entry[0]


def capacity(device: Device) -> int | None:
    """How many numbers a block's largest array may have on an accelerator; None for a CPU."""
    if not is_accelerator(device):
        return None
    memory = (device.memory_stats() or {}).get("bytes_limit", total_memory())
    return min(_FULL_BLOCK, memory // (8 * _LIVE_ARRAYS * _FEEDERS))


def room() -> int | None:
    """In a trace for an accelerator, each lane's share of its `capacity`; otherwise None."""
    return _room.get()


@contextmanager
def tracing_with(numbers: int | None) -> Iterator[None]:
    """Set `room` for what is traced inside."""
    # An accelerator would otherwise keep only 10 bits of each factor in a float32 matrix product.
    in_full = nullcontext() if numbers is None else jax.default_matmul_precision("highest")
    with holding(_room, numbers), in_full:
        yield


def shared_by(lanes: int) -> AbstractContextManager[None]:
    """For tracing a batch of so many lanes, which divide the `room`."""
    whole = room()
    return holding(_room, whole and max(1, whole // lanes))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _read(device: Any) -> tuple[Device, ...]:
    if isinstance(device, str) and device:
        try:
            return tuple(jax.local_devices(backend=device))
        except RuntimeError:
            found = sorted({each.platform for each in (*jax.local_devices(), first_processor())})
            raise AutobiasError(
                f"JAX has no {device!r} device here, only {' and '.join(map(repr, found))}. Name "
                "one that it has, or leave device= out. A GPU needs a build of JAX for it."
            ) from None
    given = tuple(device) if isinstance(device, list | tuple) else (device,)
    if not given or not all(isinstance(each, jax.Device) for each in given):
        raise AutobiasError(
            f'device must be "cpu", "gpu", one of jax.devices() or a list of them; got {device!r}.'
        )
    if len(set(map(is_accelerator, given))) > 1:
        raise AutobiasError("device lists both a CPU and an accelerator. Give one kind.")
    return tuple(dict.fromkeys(given))


def check_device(device: Any, executor: Any) -> None:
    """Refuse, before any work, a `device=` that names nothing."""
    if device is not None:
        _read(device)
    if executor is not None and not isinstance(device, str | None):
        raise AutobiasError(
            "An executor's workers have devices of their own. Name only their kind, as in "
            'device="gpu".'
        )


class Placement:
    """The devices of a long run, all of one kind.

    Attributes:
        is_open: Whether the user left the choice to `for_work`.
        is_short: Whether that found the run too short to compile.
    """

    def __init__(self, device: Any = None) -> None:
        self.is_open = device is None
        self.devices: Sequence[Device] = _processors() if self.is_open else _read(device)
        self.is_short = False
        self._turns = [_Turn(device, {}) for device in self.devices]
        self._next = cycle(self._turns)

    @property
    def is_accelerated(self) -> bool:
        return is_accelerator(self.devices[0])

    @property
    def may_be_accelerated(self) -> bool:
        """Whether enough work would run on an accelerator."""
        return is_accelerator(defaults()[0]) if self.is_open else self.is_accelerated

    @property
    def threads(self) -> int:
        """How many chunks run at once."""
        most = _FEEDERS * len(self.devices) if self.is_accelerated or self.is_short else _cores()
        return max(len(self.devices), min(most, _cores()))

    def for_work(self, numbers: float, obstacle: str | None = None) -> "Placement":
        """Where to fit data sets with so many numbers in all, unless something keeps them here."""
        self.is_short = 0 < numbers <= _WORTH_AN_ACCELERATOR
        if self.is_open:
            pays = obstacle is None and numbers > _WORTH_AN_ACCELERATOR
            return Placement(defaults()) if pays and is_accelerator(defaults()[0]) else self
        if obstacle is not None and self.is_accelerated:
            raise AutobiasError(f"{obstacle}, so this runs only on the CPU. Leave device= out.")
        return self

    def on_first(self) -> AbstractContextManager[None]:
        """For set-up, which sizes its blocks by the current device, and for a first trial."""
        return _during(self._turns[0])

    def spread(self, task: Callable[..., Any]) -> Callable[..., Any]:
        """`task`, with each call on the next device."""

        def in_turn(*arguments: Any) -> Any:
            with _during(next(self._next)):
                return task(*arguments)

        return in_turn
