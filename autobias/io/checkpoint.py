"""A folder that keeps the chunks of a job. docs/scaling.md states the formats."""

import json
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax
import numpy as np

from autobias.core.arrays import by_precision
from autobias.core.errors import AutobiasError, listing, warn
from autobias.io.digests import Contents
from autobias.io.files import write_atomically

VERSION = 1
# Raised whenever a release may give other results for the same job. Folders from before it was
# recorded have revision 0.
REVISION = 4
_MANIFESTS = {"study": "study.json", "bootstrap": "bootstrap.json", "scan": "scan.json"}
_CHUNK = re.compile(r"chunk-(\d+)-(\d+)\.npz")
_PROBED = 16
_LOCK = ".lock"
# Results are the same within these shares of their scale, by precision. That is their range, and
# this share of their size.
_OF_SIZE = 1e-2
_SAME = 1e-5, 1e-2
_UNDERFLOW = 1e-300


def _named(tree: Any) -> dict[str, Any]:
    entries = jax.tree.flatten_with_path(tree)[0]
    return {jax.tree_util.keystr(path, simple=True, separator="/"): leaf for path, leaf in entries}


def _is_mark(values: np.ndarray) -> bool:
    """Flags say how a result came about. They are not probed, and older chunks lack them."""
    return values.dtype == bool


def _for_json(values: np.ndarray) -> list[Any]:
    listed = values.astype(object)
    listed[~np.isfinite(values)] = None
    return listed.tolist()


def _agree(stored: Any, found: np.ndarray) -> bool:
    """Whether results differ by no more than a solver's tolerance allows."""
    stored = np.array(stored, float)
    finite = np.isfinite(stored)
    if stored.shape != found.shape or not np.array_equal(finite, np.isfinite(found)):
        return False
    stored = np.where(finite, stored, 0)
    found = np.where(finite, found, 0)
    scale = np.ptp(stored, axis=0) + _OF_SIZE * np.abs(stored).max(axis=0)
    return bool(np.all(np.abs(stored - found) <= by_precision(*_SAME) * scale + _UNDERFLOW))


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _unmarked(results: Any) -> dict[str, np.ndarray]:
    return {name: values for name, values in _named(results).items() if not _is_mark(values)}


class Kind(NamedTuple):
    """A kind of job: its name, what decides its results, and which of them are compared."""

    name: str
    causes: str
    probed: Callable[[Any], dict[str, np.ndarray]]


STUDY = Kind("study", "the model, the source or a method", _unmarked)


def owner(folder: Path) -> str | None:
    """The name of the kind of job that has claimed a folder, if any has."""
    return next((name for name, file in _MANIFESTS.items() if (folder / file).exists()), None)


class Checkpoint:
    """Reads and writes one job's folder.

    Args:
        folder: Its path.
        identity: What must be equal for the job to be the same.
        digests: What must be equal wherever both jobs have it.
        contents: What its functions compute.
        kind: What kind of job it is.
    """

    def __init__(
        self,
        folder: Any,
        identity: Mapping[str, Any],
        digests: Mapping[str, Any],
        contents: Contents,
        kind: Kind = STUDY,
    ) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise AutobiasError(f"checkpoint must be the path of a folder; got {folder!r}.")
        self.folder = Path(folder).expanduser()
        self._identity, self._digests = json.loads(json.dumps([identity, digests]))
        self._contents = contents
        self._kind = kind
        self._file = _MANIFESTS[kind.name]
        self._format = f"autobias {kind.name}"
        self._is_outdated = False

    def _refusal(self, reason: str) -> AutobiasError:
        return AutobiasError(
            f"The checkpoint {str(self.folder)!r} {reason}. It was left untouched. Name another "
            "folder, or restore the call that made this one."
        )

    def _manifest(self) -> dict[str, Any] | None:
        """The folder's manifest, or None for a folder that is new or empty."""
        if self.folder.exists() and not self.folder.is_dir():
            raise self._refusal("is a file, not a folder")
        if (claimed := owner(self.folder)) not in (None, self._kind.name):
            raise self._refusal(f"is from a {claimed}, not a {self._kind.name}")
        if claimed is None:
            if any(not path.name.startswith(".") for path in self.folder.glob("*")):
                raise self._refusal(f"holds other files and no {self._file}")
            return None
        try:
            manifest = json.loads((self.folder / self._file).read_text(encoding="utf-8"))
            known = manifest["format"] == self._format and manifest["version"] <= VERSION
            whole = all(isinstance(manifest[k], dict) for k in ("identity", "digests", "probe"))
            if known and "contents" in manifest:
                self._contents.changes(Contents(**manifest["contents"]))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise self._refusal(f"has a damaged {self._file}") from error
        if not known or not whole:
            raise self._refusal("is in a format that this autobias cannot read; upgrade it")
        return manifest

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other jobs out. The system frees the lock of a job that is killed."""
        from filelock import FileLock, Timeout  # Slow to import, and few jobs need it.

        self._manifest()
        path = self.folder / _LOCK
        with ExitStack() as stack:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(FileLock(path, timeout=0))
                # A job that slips in as the file goes is still checked against the manifest.
                stack.callback(_remove, path)
            except Timeout:
                raise AutobiasError(
                    f"The checkpoint {str(self.folder)!r} is in use by another job. Wait for that "
                    "one to end, or give each job a folder of its own."
                ) from None
            except (OSError, NotImplementedError) as error:
                # A folder that cannot be written can still be read, and needs no lock.
                if os.access(self.folder, os.W_OK):
                    warn(
                        f"The checkpoint {str(self.folder)!r} cannot be locked ({error}). See that "
                        "no other job uses it meanwhile."
                    )
            yield

    def _check_contents(
        self, manifest: dict[str, Any], run: Callable[[int, int], Any], like: Any
    ) -> None:
        """Where a change may or may not matter, only the stored replicates themselves can tell."""
        changes = self._contents.changes(Contents(**manifest["contents"]))
        if sure := [name for name, surely in changes.items() if surely]:
            raise self._refusal(
                f"is from a {self._kind.name} that differs in its {sure[0]}, or in a value that "
                "this uses"
            )
        if not changes or self._is_outdated:
            return
        for start, results in self.stored(like, sys.maxsize):
            stored = self._kind.probed(results)
            found = self._kind.probed(run(start, len(next(iter(stored.values())))))
            if not all(_agree(values, found[name]) for name, values in stored.items()):
                raise self._refusal(
                    f"holds other results than the {self._kind.name} now gives, since something "
                    f"has changed in the {listing(changes, 3)}"
                )
        # What is added from here on is of these contents, and may differ under the old ones.
        if os.access(self.folder, os.W_OK):
            self._write_manifest(manifest)

    def open(self, task: Callable[..., Any], chunk: int) -> Any:
        """Claim the folder, or see that it is this job's. Returns the first replicates' results.

        Running those again shows that the model and methods are the same, in a way that no
        upgrade of JAX or Python disturbs.
        """
        manifest = self._manifest()
        if manifest is not None:
            stored = manifest["identity"] | manifest["digests"]
            for name, value in (self._identity | self._digests).items():
                if stored.get(name, value) != value:
                    raise self._refusal(f"is from a {self._kind.name} that differs in its {name}")
        count = len(next(iter(manifest["probe"].values()))) if manifest else min(chunk, _PROBED)

        def run(first: int, count: int) -> Any:
            end = first + count
            parts = [task(start, min(chunk, end - start)) for start in range(first, end, chunk)]
            return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)

        first = run(0, count)
        probe = self._kind.probed(first)
        if manifest is None:
            self._create({name: _for_json(values) for name, values in probe.items()})
            return first
        stored = manifest["probe"]
        shapes_match = all(n in probe and np.shape(v) == probe[n].shape for n, v in stored.items())
        changed = [n for n, v in stored.items() if n not in probe or not _agree(v, probe[n])]
        if changed and shapes_match and manifest.get("revision", 0) != REVISION:
            self._is_outdated = True
            warn(
                f"The checkpoint {str(self.folder)!r} is from another release of autobias, and "
                f"this one gives other results ({changed[0]}) for its first replicates. Only the "
                "stored ones are given, as they are. If a result has been corrected, or your model "
                f"or a method has changed, run the {self._kind.name} again in a new folder."
            )
        elif changed:
            which = f" ({changed[0]}) for the first replicates" * (self._kind.name != "scan")
            raise self._refusal(
                f"holds other results{which}, so "
                f"{self._kind.causes} has changed, or draws random numbers without its key"
            )
        if "contents" in manifest:
            self._check_contents(manifest, run, first)
        return first

    def _create(self, probe: dict[str, Any]) -> None:
        manifest = {"format": self._format, "version": VERSION, "revision": REVISION}
        manifest |= {"identity": self._identity, "digests": self._digests}
        self._write_manifest(manifest | {"probe": probe})

    def _write_manifest(self, manifest: dict[str, Any]) -> None:
        text = json.dumps(manifest | {"contents": self._contents._asdict()})
        self._write(self._file, lambda file: file.write(text.encode()))

    def _write(self, name: str, fill: Callable[[IO[bytes]], Any]) -> None:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_atomically(self.folder / name, fill)
        except OSError as error:
            raise AutobiasError(
                f"The checkpoint {str(self.folder)!r} cannot be written: {error}. The chunks "
                "already in it are whole; make room or fix the path, and call again."
            ) from error

    def check_extends(self, held: int = 0) -> None:
        """Refuse to add what another computation gives. It is known to have the first `held`."""
        if self._is_outdated:
            fewer = f"the first {held:,}, which it holds" if held else "no more than it holds"
            raise AutobiasError(
                f"The checkpoint {str(self.folder)!r} cannot be continued, since that would mix "
                f"the results of two releases. It was left untouched. Ask for {fewer}; finish it "
                "with the release that made it; or name another folder."
            )

    def store(self, start: int, results: Any) -> None:
        """Keep the results of the replicates from `start` on."""
        self.check_extends()
        arrays = _named(results)
        end = start + len(next(iter(arrays.values())))
        self._write(f"chunk-{start:010d}-{end:010d}.npz", lambda file: np.savez(file, **arrays))

    def stored(self, like: Any, replicates: int) -> Iterator[tuple[int, Any]]:
        """The start and results of each whole chunk that begins within `replicates`."""
        wanted = _named(like)
        for path in sorted(self.folder.iterdir()):
            match = _CHUNK.fullmatch(path.name)
            if not match or (start := int(match[1])) >= replicates:
                continue
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    count = int(match[2]) - start
                    leaves = [
                        np.zeros(count, bool)
                        if _is_mark(leaf) and name not in arrays
                        else arrays[name].reshape(count, *leaf.shape[1:])
                        for name, leaf in wanted.items()
                    ]
            except (EOFError, ValueError, KeyError, NotImplementedError, zipfile.BadZipFile):
                warn(f"{path.name} in the checkpoint is damaged, and is computed again.")
                path.unlink()
                continue
            yield start, jax.tree.unflatten(jax.tree.structure(like), leaves)
