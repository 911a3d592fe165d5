"""Fits that remember their call, by which they are pickled, saved and studied."""

import copy
from collections.abc import Callable
from dataclasses import fields
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, Generic, ParamSpec, Self, TypeVar

import numpy as np

from autobias.core.arrays import node, under_transformation
from autobias.core.errors import AutobiasError, unwarned
from autobias.core.packing import Packed
from autobias.core.shapes import Key, Tree
from autobias.core.snapshots import snapshot
from autobias.io.records import Record
from autobias.likelihood.columns import as_numbers
from autobias.likelihood.data import check_not_sampled, read_data
from autobias.results.calls import (
    FUNCTIONS,
    Call,
    Entry,
    SameCall,
    as_call,
    call_record,
    for_drawn_data,
    run_calls,
)
from autobias.results.estimates import Estimates, FrozenEstimates, read_only
from autobias.simulation.refitting import Refitting
from autobias.simulation.sizes import check_frequencies

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Result = TypeVar("Result", bound="Repeatable")

_REMEDY = "Its estimates, Wald intervals and Wald tests still work; for the rest, fit again."
# Two fits are the same within this share of a standard error, plus this share of the estimate.
_SAME_IN_DOUBLE, _SAME_IN_SINGLE = (1e-4, 1e-12), (2e-2, 1e-5)


class kept(Generic[Value]):
    """A property whose value goes into a pickle, where it stands in for what it was read from."""

    def __init__(self, read: Callable[[Any], Value]) -> None:
        self._read = read
        self.__doc__ = read.__doc__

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
        kind = type(self)
        call = vars(self).get("_call")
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
        if "static" not in state:  # Release 0.2.0 pickled a quantile's fields as they are.
            vars(self).update(state)
            return
        static = state["static"].unpacked("The parameters' pytree")
        vars(self).update(state["plain"], **static, _call=state["call"])
        read_only(self.coef, self.cov)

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

    def _unpacked_call(self) -> Call:
        if (call := vars(self).get("_call")) is None:
            raise AutobiasError(
                "This result is a one-step update, or came out of jit, vmap or another pytree "
                f"operation, so it has no call to repeat. {_REMEDY}"
            )
        if isinstance(call, Packed):
            call = call.unpacked("The call that made this fit")
        return as_call(*call)

    def _calls(self) -> list[Call]:
        """The call that made the fit, and then those of any quantities."""
        call = self._unpacked_call()
        fit = call.arguments.pop("self", None)
        return [call] if fit is None else [*fit._calls(), call]

    def _without_quantities(self) -> Self:
        fit = self._unpacked_call().arguments.get("self")
        return self if fit is None else fit._without_quantities()

    def _repeated(self) -> Self:
        """The fit made afresh, once it has proved to be the same."""
        calls = self._calls()
        try:
            # The first call gave the warnings, and the notes still hold them.
            with unwarned():
                again = run_calls(calls)
        except AutobiasError as error:
            raise AutobiasError(
                f"The call that made this fit could not be repeated: {error} {_REMEDY}"
            ) from error
        if not agree(self, again):
            raise AutobiasError(
                "Repeating the call that made this fit gave another estimate or covariance. A "
                f"function, something that it reads, or the precision has changed since. {_REMEDY}"
            )
        return again

    def _repeat(self) -> None:
        again = self._repeated()
        vars(self).update({name: getattr(again, name) for name in self._TRACED})

    def _record(self) -> Record:
        record = super()._record()
        try:
            calls = self._calls()
            probe = self._probe(None)
        except AutobiasError:
            return record
        return record | {"calls": list(map(call_record, calls)), "probe": probe}

    def _probe(self, stored: Record | None) -> Record | None:
        """Values that show other functions where the estimate does not, at any `stored` point."""
        return None

    @property
    def _title(self) -> str:
        raise NotImplementedError

    def _require_single(self) -> None:
        if not self._is_plain or under_transformation(self.coef):
            raise AutobiasError(
                "This is a batch of fits, or is traced. Bootstrap or study one fit at a time, "
                "outside jit and vmap."
            )

    def _held_values(self) -> dict[int, float]:
        """The parameters that are held fixed, by position."""
        return {}

    def _resampling_options(self, replicates: int, key: Key) -> dict[str, Any]:
        """For `confint` and `_test`, if some of their methods resample."""
        return {}

    def _call_for_drawn_data(self) -> Call:
        """The first call, with a row for each observation that its weights stand for."""
        call = self._calls()[0]
        if (weights := call.arguments.get("weights")) is None:
            return for_drawn_data(call, None)
        data = read_data(None, None, weights, joint=False)
        check_not_sampled(data)
        check_frequencies(data)
        counts = data.weights
        rows = np.repeat(np.arange(len(counts)), counts.astype(int))
        return self._with_rows(for_drawn_data(call, rows), rows)

    def _with_rows(self, call: Call, rows: np.ndarray) -> Call:
        """The call with these `rows` of any arguments that only a subclass knows."""
        return call

    def _same_call(self) -> SameCall:
        """What fits drawn data as this fit was made."""
        self._repeated()
        first, *quantities = self._calls()
        weights = first.arguments.get("weights")
        counts = None if weights is None else as_numbers(weights.values, "weights")
        weighted_rows = None if counts is None or counts.sum() == len(counts) else len(counts)
        return SameCall((self._call_for_drawn_data(), *quantities), weighted_rows)

    def _default_source(self, theta: Tree, x: Tree) -> tuple[Any, Tree]:
        """A study's `source` that draws at `theta`, and its covariates given the data's `x`."""
        raise AutobiasError(
            "This fit has no likelihood to draw from, and no simulator. Give a source=, such as a "
            "JAX function source(key, truth) that draws one data set like the fit's."
        )

    def _default_bootstrap(self) -> str:
        return "case"

    def _require_parametric(self) -> None:
        raise AutobiasError(
            "This fit assumes no distribution, so a parametric bootstrap has none to draw from. "
            "Leave kind= out, which resamples cases."
        )

    def _refitting(self) -> Refitting:
        """How cases are resampled and fitted."""
        raise AutobiasError(
            "This result keeps only estimates and a covariance, as a one-step update does, and no "
            "data to resample. Bootstrap the whole fit that it came from."
        )

    if not TYPE_CHECKING:  # Or mypy would accept any attribute.

        def __getattr__(self, name: str) -> Any:
            if name in self._TRACED:
                self._repeat()
            return object.__getattribute__(self, name)


def agree(first: Estimates, second: Estimates) -> bool:
    """Whether two fits are the same, up to the solvers' tolerance."""
    if second.status != first.status or second.names != first.names:
        return False
    if not first.converged:
        return True
    # Either may have been made in single precision.
    is_single = np.float32 in (first.coef.dtype, second.coef.dtype)
    close, rounding = _SAME_IN_SINGLE if is_single else _SAME_IN_DOUBLE
    se = np.nan_to_num(first._flat_se)
    return bool(
        np.isclose(second.coef, first.coef, rounding, close * se).all()
        and np.isclose(second.cov, first.cov, 0, close * np.outer(se, se), equal_nan=True).all()
    )


def remembered(
    name: str, *data: str
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Make a public function leave its call on its result.

    Files know it by this `name`, and a study replaces its arguments that are the `data`.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @wraps(function)
        def remembering(*arguments: Arguments.args, **options: Arguments.kwargs) -> Result:
            result = function(*arguments, **options)
            if result._is_plain:
                read_only(result.coef, result.cov)
                vars(result)["_call"] = remembering, *snapshot((arguments, options))
            return result

        FUNCTIONS[name] = Entry(remembering, data)
        return remembering

    return decorate
