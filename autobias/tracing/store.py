"""Keeps compiled code between processes. Any trouble here only costs a compilation.

A stored executable is code, so the folder and each file must be the user's alone. A file is named
by a digest of everything that the code depends on, and starts with a digest of its content.
"""

import hashlib
import os
import pickle
import platform
import stat
import time
import uuid
from collections.abc import Hashable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jaxlib
import platformdirs
from jax.experimental import serialize_executable
from jax.stages import Compiled

from autobias.core.devices import Device
from autobias.core.shapes import Tree
from autobias.tracing.describing import SOURCES

MOST_BYTES = 256 * 2**20
_SUFFIX = ".autobias-kernel"
_UNFINISHED = ".autobias-partial"
_ABANDONED_SECONDS = 3600
_DIGEST_BYTES = hashlib.sha256().digest_size
# The file system's errors, XLA's, and those for an executable that JAX cannot write out.
_TROUBLE = OSError, RuntimeError, TypeError, ValueError, pickle.PickleError


def _is_private(status: os.stat_result) -> bool:
    # Windows has no such modes, and keeps the user's cache folder private itself.
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    )


def _folder() -> Path | None:
    named = os.environ.get("AUTOBIAS_CACHE")
    if named == "0":
        return None
    folder = Path(named).expanduser() if named else platformdirs.user_cache_path("autobias")
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder if _is_private(folder.stat()) else None


def _processor() -> str | platform.uname_result:
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        for line in lines:
            if line.startswith(("flags", "Features")):
                return line
    # Where the features cannot be read, code stays on the machine that made it.
    return platform.uname()


@cache
def _environment() -> str:
    """What all code depends on, the package's own source included."""
    versions = jax.__version__, jaxlib.__version__, platform.python_version()
    machine = platform.system(), platform.machine(), _processor(), os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr((SOURCES, versions, machine)).encode()).hexdigest()


def _path(key: Hashable, device: Device) -> Path | None:
    place = device.id, device.device_kind, device.client.platform_version
    name = hashlib.sha256(repr((_environment(), place, key)).encode()).hexdigest()
    return (folder := _folder()) and folder / (name + _SUFFIX)


def _digest(path: Path, payload: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + payload).digest()


class Stored(NamedTuple):
    """An executable, its results, and whatever was saved `beside` it."""

    code: Compiled
    results: Tree
    beside: Any


def _tried(payload: bytes, device: Device, arguments: Tree) -> Stored:
    """What is in `payload`. An executable that was stored without its code still loads."""
    code, inputs, results, beside = pickle.loads(payload)
    found = serialize_executable.deserialize_and_load(
        code, inputs, results, device.client, [device]
    )
    return Stored(found, jax.block_until_ready(found(*arguments)), beside)


def load(key: Hashable, device: Device, arguments: Tree) -> Stored | None:
    """The executable stored for `key` and its results, if there is one and it gives them."""
    with suppress(*_TROUBLE):
        if (path := _path(key, device)) is None or not path.is_file():
            return None
        with path.open("rb") as file:
            private = _is_private(os.fstat(file.fileno()))
            content = file.read()
        digest = content[:_DIGEST_BYTES]
        payload = content[_DIGEST_BYTES:]
        if private and digest == _digest(path, payload):
            with suppress(OSError):
                path.touch()
            return _tried(payload, device, arguments)
    return None


def calls_out(executable: Any) -> bool:
    """JAX links LAPACK only as it lowers a call of it, so such code needs that to be loaded."""
    return "custom-call" in executable.as_text()


def can_hold(beside: Any) -> bool:
    """Whether it comes back from a file as it is. A traced function does not."""
    with suppress(*_TROUBLE, AttributeError):
        return bool(pickle.loads(pickle.dumps(beside)) == beside)
    return False


def save(
    key: Hashable, executable: Compiled, device: Device, arguments: Tree, beside: Any = None
) -> None:
    """Store an executable, under a temporary name until it is whole."""
    with suppress(*_TROUBLE):
        if (path := _path(key, device)) is None:
            return
        payload = pickle.dumps((*serialize_executable.serialize(executable), beside))
        if jax.config.values["jax_compilation_cache_dir"]:
            # What came out of JAX's own cache has lost its code, and would replace a sound file.
            _tried(payload, device, arguments)
        unfinished = path.with_name(uuid.uuid4().hex + _UNFINISHED)
        try:
            with open(unfinished, "xb", opener=lambda name, how: os.open(name, how, 0o600)) as file:
                file.write(_digest(path, payload) + payload)
            unfinished.replace(path)
        finally:
            unfinished.unlink(missing_ok=True)
        _trim(path.parent)


def _trim(folder: Path) -> None:
    """Remove what killed processes left, and the longest unused files past the limit."""
    for path in folder.glob("*" + _UNFINISHED):
        if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
            path.unlink(missing_ok=True)
    files = [(path.stat(), path) for path in folder.glob("*" + _SUFFIX)]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime_ns):
        total += status.st_size
        if total > MOST_BYTES:
            path.unlink(missing_ok=True)
