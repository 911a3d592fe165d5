"""Whatever runs chunks of replicates, and the way to a cluster."""

import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import lru_cache, partial
from typing import Any, NamedTuple, Protocol

import jax

from autobias.core.devices import Placement
from autobias.core.errors import AutobiasError, listing, unwarned, warn
from autobias.io.digests import Contents

# Gives the results of `count` replicates from `start` on.
Task = Callable[..., Any]

_BUILDING = threading.Lock()
# JAX's settings that change results. Each may be set for one thread alone.
_SETTINGS = (
    "enable_x64",
    "default_prng_impl",
    "threefry_partitionable",
    "default_matmul_precision",
)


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


def _settings() -> dict[str, Any]:
    return {name: getattr(jax, name).value for name in _SETTINGS}


@contextmanager
def _under(settings: Mapping[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for name, value in _settings().items():
            if value != settings[name]:
                stack.enter_context(getattr(jax, name)(settings[name]))
        yield


def for_other_threads(task: Task) -> Task:
    """The task under this thread's settings of JAX, wherever it is called."""
    return _under(_settings())(task)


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
                + " If a value has changed since the fit, fit again."
                * (noun == "bootstrap")
            )
        return job.placement.spread(job)(start, count) if changes else results

    run = partial(_run, uuid.uuid4().hex, _packed((build, contents), noun), _settings())
    return Workers(lambda *span: executor.submit(run, *span), size, receive=receive)


def _packed(job: Any, noun: str) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(job)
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
