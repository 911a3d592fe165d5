"""Runs chunks of replicates on all cores and devices, with a progress bar."""

import os
import sys
import warnings
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import islice
from queue import SimpleQueue
from typing import Any

import jax
import numpy as np

from autobias.batch.checkpoint import Checkpoint
from autobias.batch.workers import Task, Workers, for_other_threads
from autobias.core.errors import AutobiasError
from autobias.core.memory import gibibytes

# Bytes of results that one call may return.
MOST_BYTES = 8 * 2**30


def check_result_size(replicates: int, numbers_each: int) -> None:
    """Refuse, before any work, a run whose results alone would not fit."""
    if 8 * replicates * numbers_each > MOST_BYTES:
        remedy = (
            f"Each has {numbers_each:,} numbers, which is itself too many: lower n."
            if 8 * numbers_each > MOST_BYTES
            else "Ask for fewer, in several calls with different keys."
        )
        raise AutobiasError(
            f"The results of {replicates:,} replicates would take "
            f"{gibibytes(8 * replicates * numbers_each)}, past the limit of "
            f"{gibibytes(MOST_BYTES)}. {remedy}"
        )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def progress_bar(total: int | None, progress: bool | None, unit: str = "replicates") -> Any:
    # In a notebook without widgets the bar falls back to text, which needs no warning.
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm  # Slow to import, and a single fit does not need it.

    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    shown = watched if progress is None else progress
    return tqdm(
        total=total, unit=f" {unit}", disable=not shown, delay=0 if progress else 1, leave=False
    )


def _on(device: Any) -> AbstractContextManager[Any]:
    # JAX compiles again when the default is set, even to the only device.
    return jax.default_device(device) if len(jax.local_devices()) > 1 else nullcontext()


def on_local_devices(task: Task) -> Workers:
    task, devices = for_other_threads(task), jax.local_devices()
    count = max(len(devices), _cores()) if jax.default_backend() == "cpu" else len(devices)
    idle: SimpleQueue[Any] = SimpleQueue()
    for worker in range(count):
        idle.put(devices[worker % len(devices)])

    def on_idle_device(*span: Any) -> Any:
        device = idle.get()
        try:
            with _on(device):
                return task(*span)
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(count)
    return Workers(lambda *span: pool.submit(on_idle_device, *span), count, pool.shutdown)


def _missing(done: np.ndarray, size: int) -> Iterator[tuple[int, int]]:
    """The start and length of runs of at most `size` replicates that are still to do."""
    edges = np.flatnonzero(np.diff(done, prepend=True, append=True)).tolist()
    for first, last in zip(edges[::2], edges[1::2], strict=True):
        for start in range(first, last, size):
            yield start, min(size, last - start)


def finished(workers: Workers, spans: Iterator[tuple]) -> Generator[tuple[int, Any]]:
    """Each span's start and results, with only a few in flight. A span may go on with its data."""
    running: dict[Future[Any], tuple[int, int]] = {}
    try:
        while True:
            for start, count, *data in islice(spans, 2 * workers.size - len(running)):
                running[workers.submit(start, count, *data)] = start, count
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                start, count = running.pop(future)
                yield start, workers.receive(start, count, future.result())
    finally:
        for future in running:
            future.cancel()
        workers.close()


def run_chunks(
    task: Task,
    replicates: int,
    chunk: int,
    progress: bool | None,
    workers: Workers | None = None,
    checkpoint: Checkpoint | None = None,
) -> Any:
    """Join the results of `task(start, count)`, pytrees with the replicates first."""
    with (
        checkpoint.locked() if checkpoint else nullcontext(),
        progress_bar(replicates, progress) as bar,
    ):
        # A few replicates alone first, so that the threads do not all compile the same thing.
        with _on(jax.local_devices()[0]):
            first = task(0, 1) if checkpoint is None else checkpoint.open(task, chunk)
        results = jax.tree.map(lambda a: np.empty((replicates, *a.shape[1:]), a.dtype), first)
        done = np.zeros(replicates, bool)

        def keep(start: int, found: Any) -> None:
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
                rows = slice(start, start + len(part))
                whole[rows] = part[: len(whole[rows])]
            bar.update(int(np.sum(~done[rows])))
            done[rows] = True

        for start, found in checkpoint.stored(first, replicates) if checkpoint else [(0, first)]:
            keep(start, found)
        workers = workers or on_local_devices(task)
        # Equal shares, so that no worker is left with a last chunk to itself.
        size = -(-replicates // (workers.size * -(-replicates // (workers.size * chunk))))
        with closing(finished(workers, _missing(done.copy(), size))) as chunks:
            for start, found in chunks:
                if checkpoint:
                    checkpoint.store(start, found)
                keep(start, found)
    return results
