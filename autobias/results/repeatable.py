"""Pickles of results that hold traced programs: their plain fields, and the call that made them."""

import copy
import warnings
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, Generic, ParamSpec, Self, TypeVar

import numpy as np

from autobias.core.arrays import by_precision, node
from autobias.core.errors import AutobiasError, AutobiasWarning
from autobias.core.packing import Packed
from autobias.results.estimates import FrozenEstimates

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Result = TypeVar("Result", bound="Repeatable")

_REMEDY = "Its estimates, Wald intervals and Wald tests still work; for the rest, fit again."


class kept(Generic[Value]):
    """A property whose value goes into a pickle, where it stands in for what it was read from."""

    def __init__(self, read: Callable[[Any], Value]) -> None:
        self._read, self.__doc__ = read, read.__doc__

    def __get__(self, result: Any, kind: type | None = None) -> Value:
        # With no __set__, a value in the instance's own dict comes first.
        return self if result is None else self._read(result)  # type: ignore[return-value]


@node
class Repeatable(FrozenEstimates):
    """A pickle leaves out the `_TRACED` fields. The call is repeated when one is first read.

    The call is no field, so a result that has been through `jit` or `vmap` has none.
    """

    _TRACED: ClassVar[tuple[str, ...]] = ()

    def __getstate__(self) -> dict[str, Any]:
        kind, call = type(self), vars(self).get("_call")
        names = [field.name for field in fields(self) if field.name not in self._TRACED]
        names += [name for name in dir(kind) if isinstance(getattr(kind, name, None), kept)]
        plain = {name: getattr(self, name) for name in names}
        # Layouts may hold the user's own classes and functions, which need cloudpickle.
        static = {f.name: plain.pop(f.name) for f in fields(self) if f.metadata.get("static")}
        if (packed := Packed(static)).failure is not None:
            raise AutobiasError(
                f"The parameters' pytree cannot be pickled ({packed.failure}). Keep open files, "
                "locks and connections out of init."
            )
        call = call if call is None or isinstance(call, Packed) else Packed(call)
        return {"plain": plain, "static": packed, "call": call}

    def __setstate__(self, state: dict[str, Any]) -> None:
        static = state["static"].unpacked("The parameters' pytree")
        vars(self).update(state["plain"], **static, _call=state["call"])

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        # Users cannot reach the objective or the call, so a copy may share them.
        twin = copy.copy(self)
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        vars(twin).update(copy.deepcopy(public, memo))
        return twin

    def _repeat(self) -> None:
        if (call := vars(self).get("_call")) is None:
            raise AutobiasError(
                "This fit came out of jit, vmap or another pytree operation, so its pickle could "
                f"not keep the objective. {_REMEDY}"
            )
        function, arguments, options = call.unpacked("The call that made this fit")
        with warnings.catch_warnings():
            # The first call gave them, and the notes still hold them.
            warnings.simplefilter("ignore", AutobiasWarning)
            try:
                again = function(*arguments, **options)
            except AutobiasError as error:
                raise AutobiasError(
                    f"The call that made this unpickled fit could not be repeated: {error} "
                    + _REMEDY
                ) from error
        if not self._agrees_with(again):
            raise AutobiasError(
                "Repeating the call that made this unpickled fit gave another estimate or "
                "covariance. A function, something that it reads, or the precision has changed "
                f"since. {_REMEDY}"
            )
        vars(self).update({name: getattr(again, name) for name in self._TRACED})

    def _agrees_with(self, other: "Repeatable") -> bool:
        if other.status != self.status or other.names != self.names:
            return False
        if not self.converged:
            return True
        se, close = np.asarray(self._flat_se), by_precision(1e-4, 2e-2)
        rounding = by_precision(1e-12, 1e-5) * np.abs(self.coef)
        return bool(
            (np.abs(other.coef - self.coef) <= close * se + rounding).all()
            and (np.abs(other.cov - self.cov) <= close * np.outer(se, se)).all()
        )

    if not TYPE_CHECKING:  # Or mypy would accept any attribute.

        def __getattr__(self, name: str) -> Any:
            if name in self._TRACED:
                self._repeat()
            return object.__getattribute__(self, name)


def _snapshot(value: Any) -> Any:
    """Arguments with copies of their data, which the caller may go on to change."""
    if isinstance(value, np.ndarray) or hasattr(type(value), "iloc"):
        return value.copy()
    if isinstance(value, dict):
        twin = copy.copy(value)
        twin.update({name: _snapshot(part) for name, part in value.items()})
        return twin
    if type(value) in (list, tuple) or hasattr(type(value), "_make"):
        return getattr(type(value), "_make", type(value))(map(_snapshot, value))
    if is_dataclass(type(value)) and not isinstance(value, Repeatable):
        twin = copy.copy(value)
        getattr(twin, "__dict__", {}).update(_snapshot(getattr(value, "__dict__", {})))
        return twin
    return value


def remembered(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a public function leave its call on its result."""

    @wraps(function)
    def remembering(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
        result = function(*arguments, **options)
        if result._is_plain:
            vars(result)["_call"] = remembering, _snapshot(arguments), _snapshot(options)
        return result

    return remembering
