"""Saving and pickling, which both go by a result's record of plain data."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from autobias.core.errors import AutobiasError
from autobias.core.packing import Packed
from autobias.io import archive
from autobias.io.records import Encoder, Missing, Record, decoded, first_missing


class Given(NamedTuple):
    """The code that a user passes to `load`, and the caller's variables."""

    model: Any = None
    method: Any = None
    init: Any = None
    scope: Mapping[str, Any] = {}


def no_code(part: Any, argument: str) -> None:
    """Refuse to go on where a stored `part` is code that has not been given as this argument."""
    if missing := first_missing(part):
        remedy = f"A file holds no code, so pass it again: autobias.load(path, {argument}=...)."
        raise AutobiasError(
            f"That needs the fit's {argument}, with your {missing.what}. {missing.why or remedy}"
        )


class Saved:
    """A result that has a record."""

    # Its kind, in a file.
    _RECORD: ClassVar[str] = "estimates"

    def _record(self) -> Record:
        raise NotImplementedError

    def save(self, path: Any) -> None:
        """Write this result to a file that `autobias.load` reads. It holds no code."""
        archive.write(path, self._RECORD, self._record())


class Restored(Saved):
    """A result that its record gives back whole."""

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        raise NotImplementedError

    def __reduce__(self) -> tuple[Any, ...]:
        encode = Encoder()
        tree = encode(self._record())
        packed = [Packed(value) for value in encode.foreign]
        return unpickled, (type(self), archive.VERSION, tree, encode.arrays, packed)

    def __copy__(self) -> Self:
        copied = type(self).__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # What is private never changes, and may hold compiled code.
        copied = copy.copy(self)
        public = {name: value for name, value in vars(self).items() if name[0] != "_"}
        plain = {n: value for n, value in public.items() if n not in ("model", "family", "tau")}
        vars(copied).update(copy.deepcopy(plain, memo))
        return copied


def unpickled(
    kind: type[Restored], version: int, tree: Any, arrays: list[np.ndarray], code: Sequence[Packed]
) -> Restored:
    """Pickles call this by name."""
    archive.check_version(version, "This pickle")

    def foreign(number: int, what: str) -> Any:
        try:
            return code[number].unpacked(f"The {what}")
        except AutobiasError as error:
            return Missing(what, str(error))

    return kind._restored(decoded(tree, arrays, foreign), Given())
