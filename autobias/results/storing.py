"""Saving and pickling, which both go by a record of plain data, and the parts records share."""

import copy
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError
from autobias.core.packing import Packed
from autobias.core.shapes import Theta
from autobias.estimation.solution import Resamples, Solution
from autobias.io import archive
from autobias.io.records import Encoder, Missing, Record, decoded, first_missing
from autobias.likelihood.design import Coordinates
from autobias.likelihood.parameters import Layout, flatten
from autobias.likelihood.terms import Names, Term

# The fields of a solution, by their names in a record.
_REAL = {name: name for name in ("phi", "cov", "loglik", "error", "drift", "penalty")}
_REAL["strain"] = "adjustment_norm"
_OTHERS = ("status", "iterations", "has_others", "pinned")


class Given(NamedTuple):
    """The code that a user passes to `load`, and the caller's variables.

    A pickle can run any code as it is, so what it holds is trusted. What a file holds is not.
    """

    model: Any = None
    method: Any = None
    init: Any = None
    scope: Mapping[str, Any] = {}
    is_pickle: bool = False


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

    def _file_record(self) -> Record:
        """The record, without whatever only a pickle should hold."""
        return self._record()

    def save(self, path: Any) -> None:
        """Write this result to a file that `autobias.load` reads. It holds no code."""
        archive.write(path, self._RECORD, self._file_record())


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

    return kind._restored(decoded(tree, arrays, foreign), Given(is_pickle=True))


def _leaves(layout: Layout) -> list[tuple[str, tuple[int, ...]]]:
    pairs = zip(layout.leaf_names, layout.shapes, strict=True)
    return [(name, shape) for name, shape in pairs if shape is not None]


def layout_record(layout: Layout) -> Record:
    return {
        "names": list(layout.names),
        "tree": layout.unflatten(np.zeros(layout.size)),
        "leaves": _leaves(layout),
        "terms": [term._asdict() for term in layout.terms],
    }


def stored_tree(record: Record) -> Any:
    """The parameters' pytree, or a `Missing` if its class has not come back as one."""
    if missing := first_missing(tree := record["tree"]):
        return missing
    with suppress(AutobiasError):
        if _leaves(flatten(tree, "init")[1]) == record["leaves"]:
            return tree
    why = "Define or import that class before unpickling."
    return Missing(f"class {type(tree).__name__}", why)


def restored_layout(record: Record, init: Any = None) -> Layout:
    """Where the pytree is of a class that could not be stored, a dict of its leaves stands in."""
    names = Names.of(record["names"], (Term(**t) for t in record["terms"]))
    tree = stored_tree(record)
    if init is not None:
        if _leaves(flatten(init, "init")[1]) != record["leaves"]:
            shapes = ", ".join(f"{name} {shape}" for name, shape in record["leaves"])
            raise AutobiasError(f"init must have the shapes that it had in the fit: {shapes}.")
        tree = init
    elif isinstance(tree, Missing):
        tree = OrderedDict((name, np.zeros(shape)) for name, shape in record["leaves"])
    return flatten(tree, "init", names)[1]


def location_record(coordinates: Coordinates, found: Solution) -> Record:
    """One solution or many, with the map from their working coordinates to the parameters."""
    # Named one by one, since the format must not follow changes to the solver.
    numbers = {name: np.asarray(getattr(found, field)) for name, field in _REAL.items()}
    numbers |= {name: np.asarray(getattr(found, name)) for name in _OTHERS}
    numbers["pinned"] = np.broadcast_to(found.pinned, np.shape(found.drift))
    if np.isfinite(found.edge).any():
        numbers["edge"] = found.edge
    return coordinates._asdict() | numbers | {"resamples": np.array(found.resamples)}


def restored_location(record: Record) -> tuple[Coordinates, Solution]:
    def real(name: str) -> Theta:
        return np.asarray(record[name], float_type())[()]

    numbers = {field: real(name) for name, field in _REAL.items()} | {
        name: record[name][()] for name in _OTHERS
    }
    numbers["edge"] = real("edge") if "edge" in record else numbers["drift"] * np.nan
    found = Solution(**numbers, resamples=Resamples(*record["resamples"]))
    return Coordinates(*map(real, ("origin", "basis", "inverse"))), found
