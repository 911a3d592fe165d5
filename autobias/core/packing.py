"""Lets a pickle carry users' functions, and still open where they cannot follow."""

import io
import operator
import pickle
from contextlib import suppress
from typing import Any

import jax

from autobias.core.errors import AutobiasError
from autobias.core.snapshots import unchanged_original

# A pickle names the modules of our own functions as the release that wrote it had them.
_MOVED = {
    "autobias.likelihood.indexing": "autobias.likelihood.absorbed",
    "autobias.likelihood.coupled": "autobias.models.partial.likelihood",
    "autobias.regression.matched_sets": "autobias.models.partial.matched_sets",
    "autobias.regression.pool": "autobias.regression.effects",
    "autobias.regression.risk_sets": "autobias.models.partial.risk_sets",
}
# What objects raise when they cannot be pickled, as a lock, a pointer or a local class cannot.
_UNWRITABLE = pickle.PickleError, TypeError, ValueError, AttributeError, RuntimeError, OSError
# Reading also imports modules, and may meet the code of another Python.
_UNREADABLE = (*_UNWRITABLE, ImportError, LookupError, EOFError, SyntaxError, SystemError)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(_MOVED.get(module, module), name)


def dumps(value: Any) -> bytes:
    """As cloudpickle writes it, but by name where a snapshot's original has not changed since.

    A name survives an upgrade of Python, and leaves behind globals that cannot be pickled.
    """
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if (original := unchanged_original(part)) is not None:
                return operator.getitem, ((original,), 0)
            return super().reducer_override(part)

    file = io.BytesIO()
    Pickler(file).dump(value)
    return file.getvalue()


def _loads(content: bytes) -> Any:
    return _Unpickler(io.BytesIO(content)).load()


class Packed:
    """A value as cloudpickle writes it, lambdas included. It is opened only when it is needed.

    Attributes:
        failure: Why it could not be packed, if it could not.
    """

    def __init__(self, value: Any) -> None:
        self._bytes = b""
        self._by_name = b""
        self.failure = None
        # A copy of a script's class is no pytree, so the reader's own class must come first.
        if not jax.tree_util.all_leaves([value]):
            with suppress(*_UNWRITABLE):
                self._by_name = pickle.dumps(value)
        try:
            if not self._by_name or b"__main__" in self._by_name:
                self._bytes = dumps(value)
        except _UNWRITABLE as error:
            self.failure = None if self._by_name else f"{type(error).__name__}: {error}"

    def unpacked(self, what: str) -> Any:
        """The value, or an error that calls it `what`."""
        if self._by_name:
            with suppress(*_UNREADABLE):
                return _loads(self._by_name)
        if self.failure is not None:
            raise AutobiasError(
                f"{what} could not be pickled with this result ({self.failure}), which keeps only "
                "its tables. Functions must not hold on to open files, locks or connections."
            )
        try:
            return _loads(self._bytes or self._by_name)
        except _UNREADABLE as error:
            raise AutobiasError(
                f"{what} cannot be unpickled here ({type(error).__name__}: {error}), so this "
                "result has only its tables. Make the modules that it uses importable."
            ) from error
