"""Clocks, counters and memory gauges for the benchmarks."""

import os
import resource
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    """What a call returned, its wall time, and how many cores it kept busy on average."""

    result: Any
    seconds: float
    cores: float


def timed(call: Callable[[], Any], repeats: int = 1) -> Timing:
    """The fastest of `repeats` calls."""
    timings = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        result = call()
        seconds = time.perf_counter() - wall
        timings.append(Timing(result, seconds, (time.process_time() - cpu) / seconds))
    return min(timings, key=lambda timing: timing.seconds)


@contextmanager
def compilations() -> Iterator[list[float]]:
    """A list that gains the seconds of each compilation by XLA, in any thread, inside the block."""
    seconds: list[float] = []

    def listen(event: str, duration: float, **_: Any) -> None:
        if event == "/jax/core/compile/backend_compile_duration":
            seconds.append(duration)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def resident_megabytes() -> float:
    """The memory that this process holds now. Linux only."""
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def memory_maps() -> int:
    """How many regions this process has mapped, which the kernel limits. Linux only."""
    return len(Path("/proc/self/maps").read_text().splitlines())


def peak_megabytes() -> float:
    """The most memory that this process has held."""
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6
