"""Runs chunks of replicates on all cores and devices, with a progress bar."""

import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, nullcontext
from itertools import islice
from typing import Any, NamedTuple

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from autobias.batch.workers import Job, Task, Workers, for_other_threads, on_executor
from autobias.core.devices import Placement
from autobias.core.errors import AutobiasError
from autobias.core.memory import gibibytes
from autobias.core.shapes import Tree
from autobias.io.checkpoint import Checkpoint, Kind
from autobias.io.digests import Contents

# Bytes of results that one call may return.
MOST_BYTES = 8 * 2**30
# The limit is the process's, so of runs that overlap only the first may set and restore it.
_LIMITING_BLAS = threading.Lock()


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


def on_local_devices(task: Task, placement: Placement) -> Workers:
    task = for_other_threads(placement.spread(task))
    pool = ThreadPoolExecutor(placement.threads)
    held = ExitStack()
    if placement.is_accelerated and _LIMITING_BLAS.acquire(blocking=False):
        # BLAS's idle threads spin on the cores that feed the accelerator.
        held.callback(_LIMITING_BLAS.release)
        held.enter_context(threadpool_limits(1, "blas"))
    held.enter_context(pool)
    return Workers(lambda *span: pool.submit(task, *span), placement.threads, held.close)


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
    placement: Placement | None = None,
) -> Any:
    """Join the results of `task(start, count)`, pytrees with the replicates first."""
    placement = placement or Placement()
    with (
        checkpoint.locked() if checkpoint else nullcontext(),
        progress_bar(replicates, progress) as bar,
    ):
        # A few replicates alone first, so that the threads do not all compile the same thing.
        with placement.on_first():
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
        workers = workers or on_local_devices(task, placement)
        # Equal shares, so that no worker is left with a last chunk to itself. An accelerator takes
        # as long over a part of a chunk as over all of it.
        sharing = 1 if placement.is_accelerated else workers.size
        size = -(-replicates // (sharing * -(-replicates // (sharing * chunk))))
        with closing(finished(workers, _missing(done.copy(), size))) as chunks:
            for start, found in chunks:
                if checkpoint:
                    checkpoint.store(start, found)
                keep(start, found)
    return results


class Portable(NamedTuple):
    """What a job is, for workers that make it again and for a checkpoint that must know it.

    Attributes:
        rebuild: Makes the job on a worker, with the `contents` that it has there.
        identity: Gives its settings, and digests of its functions.
    """

    kind: Kind
    contents: Contents
    rebuild: Callable[[], tuple[Job, Contents]]
    identity: Callable[[], tuple[Mapping[str, Any], Mapping[str, str]]]


def run_job(
    job: Job,
    replicates: int,
    chunk: int,
    progress: bool | None,
    executor: Any,
    folder: Any,
    describe: Callable[[], Portable],
) -> Tree:
    """`run_chunks` for a study or a bootstrap, with the user's executor and checkpoint, if any."""
    workers = checkpoint = None
    if executor is not None or folder is not None:
        kind, contents, rebuild, identity = describe()
    if folder is not None:
        checkpoint = Checkpoint(folder, *identity(), contents, kind)
    if executor is not None:
        workers = on_executor(executor, job, contents, rebuild, kind.name)
    return run_chunks(job, replicates, chunk, progress, workers, checkpoint, job.placement)
