"""The one loop over replicates: chunks on all cores and devices, or on a user's executor."""

import os
import pickle
import sys
import threading
import uuid
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, contextmanager, nullcontext
from functools import lru_cache, partial
from importlib import import_module
from importlib.util import find_spec
from itertools import islice
from typing import Any, NamedTuple, Protocol
from weakref import WeakSet

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from autobias.core.devices import Placement
from autobias.core.errors import AutobiasError, listing, unwarned, warn
from autobias.core.memory import gibibytes
from autobias.core.packing import dumps
from autobias.core.shapes import Tree
from autobias.io.checkpoint import Checkpoint, Kind
from autobias.io.digests import Contents
from autobias.tracing.compiling import jax_settings

# Gives the results of `count` replicates from `start` on.
Task = Callable[..., Any]

_BUILDING = threading.Lock()

# Bytes of results that one call may return.
MOST_BYTES = 8 * 2**30
# By the process, since a fork copies no threads, and by their number.
_IDLE_POOLS: dict[tuple[int, int], deque[ThreadPoolExecutor]] = {}
# The limit is the process's, so of runs that overlap only the first may set and restore it.
_LIMITING_BLAS = threading.Lock()


class DiffersError(Exception):
    """A worker's `build` found that its copy of the thing named is not the caller's."""


class Job(Protocol):
    """A task that keeps the first error of each of its methods."""

    @property
    def errors(self) -> dict[str, str]: ...

    @property
    def placement(self) -> Placement: ...

    def __call__(self, start: int, count: int) -> Any: ...


class Workers(NamedTuple):
    """`submit(start, count)` starts a chunk, and `size` chunks can run at once.

    `receive(start, count, answer)` turns a future's answer into the chunk's results.
    """

    submit: Callable[..., Future[Any]]
    size: int
    close: Callable[[], Any] = lambda: None
    receive: Callable[[int, int, Any], Any] = lambda start, count, answer: answer


@contextmanager
def _under(settings: Mapping[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in jax_settings().items():
            if value != settings[name]:
                stack.enter_context(getattr(jax, name)(settings[name]))
        yield


def for_other_threads(task: Task) -> Task:
    """The task under this thread's settings of JAX, wherever it is called."""
    return _under(jax_settings())(task)


def on_executor(
    executor: Any,
    job: Job,
    contents: Contents,
    build: Callable[[], tuple[Job, Contents]],
    noun: str = "study",
) -> Workers:
    """Workers that each make the job again, with `build`. Compiled code cannot be sent.

    A worker imports the user's modules for itself, and may hold other values in them than the
    caller does. If its `contents` show that, its chunks are run here. Messages call the job `noun`.
    """
    size = getattr(executor, "_max_workers", os.cpu_count() or 1)
    if type(executor) is ThreadPoolExecutor:
        task = for_other_threads(job.placement.spread(job))
        return Workers(lambda *span: executor.submit(task, *span), size)
    if hasattr(executor, "get_executor"):
        size = max(sum(executor.nthreads().values()), 2)
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise AutobiasError(
            "executor must be a Dask Client or a concurrent.futures.Executor; got "
            f"{type(executor).__name__}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise AutobiasError(
            "This process pool forks, and JAX's threads do not survive a fork, so its workers "
            'would wait for ever. Make it with mp_context=multiprocessing.get_context("spawn").'
        )
    stale: list[str] = []

    def receive(start: int, count: int, answer: tuple[list[str], Any, dict[str, str]]) -> Any:
        changes, results, errors = answer
        for name, error in errors.items():
            job.errors.setdefault(name, error)
        if changes and not stale:
            stale.extend(changes)
            warn(
                f"A worker's copy of the {listing(changes, 3)} differs from yours, so its chunks "
                "are run here instead. Workers import your modules afresh, or keep what they "
                "imported before: restart them, and pass changed values as arguments or closures."
            )
        return job.placement.spread(job)(start, count) if changes else results

    run = partial(_run, uuid.uuid4().hex, _packed((build, contents), noun), jax_settings())
    return Workers(lambda *span: executor.submit(run, *span), size, receive=receive)


def _packed(job: Any, noun: str) -> bytes:
    try:
        return dumps(job)
    except (TypeError, pickle.PicklingError) as error:
        raise AutobiasError(
            f"The {noun} cannot be sent to the workers ({error}). Its functions must not hold on "
            "to open files, locks or connections."
        ) from error


@lru_cache(maxsize=4)
def _job(call: str, packed: bytes) -> tuple[Job | None, list[str]]:
    """Built once for each `call`, since equal pickles name functions that may have changed."""
    # The caller has built the same job, and has given its warnings.
    with unwarned():
        build, expected = pickle.loads(packed)
        try:
            job, contents = build()
        except DiffersError as error:
            return None, [str(error)]
    return job, list(contents.changes(expected))


def _run(
    call: str, packed: bytes, settings: Mapping[str, Any], *span: Any
) -> tuple[list[str], Any, dict[str, str]]:
    with _under(settings):
        with _BUILDING:
            job, changes = _job(call, packed)
        if job is None or changes:
            return changes, None, {}
        return changes, job.placement.spread(job)(*span), dict(job.errors)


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
    # Slow to import, and a single fit does not need it. In a notebook without widgets, `auto` would
    # warn that it falls back to text.
    tqdm = import_module("tqdm.auto" if find_spec("ipywidgets") else "tqdm").tqdm

    watched = (sys.stderr is not None and sys.stderr.isatty()) or "ipykernel" in sys.modules
    shown = watched if progress is None else progress
    return tqdm(
        total=total, unit=f" {unit}", disable=not shown, delay=0 if progress else 1, leave=False
    )


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> ThreadpoolController:
    """Those of the libraries that so many `modules` loaded. Finding them takes milliseconds."""
    return ThreadpoolController()


@contextmanager
def _borrowed_threads(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """The `submit` of a pool that no other run is using, as one within a replicate might.

    Pools are kept, since each new thread fills another of glibc's arenas, which holds on to it.
    """
    idle = _IDLE_POOLS.setdefault((os.getpid(), count), deque(maxlen=1))
    try:
        pool = idle.pop()
    except IndexError:
        pool = ThreadPoolExecutor(count)
    submitted = WeakSet[Future[Any]]()

    def submit(*call: Any) -> Future[Any]:
        submitted.add(future := pool.submit(*call))
        return future

    try:
        yield submit
    finally:
        wait([future for future in submitted if not future.done()])
        idle.append(pool)


def on_local_devices(task: Task, placement: Placement) -> Workers:
    task = for_other_threads(placement.spread(task))
    held = ExitStack()
    if _LIMITING_BLAS.acquire(blocking=False):
        # BLAS's own threads would only spin, and slow down those that work.
        held.callback(_LIMITING_BLAS.release)
        held.enter_context(_thread_pools(len(sys.modules)).limit(limits=1, user_api="blas"))
    submit = held.enter_context(_borrowed_threads(placement.threads))
    return Workers(partial(submit, task), placement.threads, held.close)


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
        results = None
        done = np.zeros(replicates, bool)

        def keep(start: int, found: Any) -> None:
            nonlocal results
            if results is None:
                results = jax.tree.map(
                    lambda part: np.empty((replicates, *part.shape[1:]), part.dtype), found
                )
            for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
                rows = slice(start, start + len(part))
                whole[rows] = part[: len(whole[rows])]
            bar.update(int(np.sum(~done[rows])))
            done[rows] = True

        with placement.on_first():
            if checkpoint:
                for start, found in checkpoint.stored(checkpoint.open(task, chunk), replicates):
                    keep(start, found)
            elif workers:
                # What is refused is then refused here, and not by each worker.
                keep(0, task(0, 1))
        if checkpoint and not done.all():
            checkpoint.check_extends(int(done.argmin()))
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
