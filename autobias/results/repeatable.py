"""Fits that remember their call, by which they are pickled, saved and studied."""

import copy
import sys
from collections.abc import Callable, Sequence
from dataclasses import field, fields, replace
from functools import wraps
from typing import TYPE_CHECKING, Any, ClassVar, Generic, ParamSpec, Self, TypeVar

import numpy as np

from autobias.core.arrays import STATIC, is_traced, node, under_transformation
from autobias.core.errors import AutobiasError, unwarned
from autobias.core.packing import Packed
from autobias.core.shapes import Components, Count, Matrix, Tree
from autobias.core.snapshots import snapshot
from autobias.inference.contrasts import as_function, read_contrasts
from autobias.inference.functionals import read_functional
from autobias.inference.targets import Target
from autobias.io.records import Record
from autobias.likelihood.columns import as_numbers
from autobias.likelihood.data import check_not_sampled, read_data
from autobias.likelihood.parameters import Layout, flatten
from autobias.results.abstract_fit import AbstractFit, Inference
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
from autobias.results.estimates import Estimates, read_only
from autobias.results.hypothesis import HypothesisTest, read_null
from autobias.results.summary import Summary
from autobias.simulation.refitting import Refitting
from autobias.simulation.sizes import check_frequencies

Names = Sequence[str] | str | None
Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")
Result = TypeVar("Result", bound="Repeatable")

_REMEDY = "Its estimates, Wald intervals and Wald tests still work; for the rest, fit again."
# Two fits are the same within this share of a standard error, plus this share of the estimate.
_SAME_IN_DOUBLE, _SAME_IN_SINGLE = (1e-4, 1e-12), (2e-2, 1e-5)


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


class kept(Generic[Value]):
    """A property whose value goes into a pickle, where it stands in for what it was read from."""

    def __init__(self, read: Callable[[Any], Value]) -> None:
        self._read = read
        self.__doc__ = read.__doc__

    def __get__(self, result: Any, kind: type | None = None) -> Value:
        # With no __set__, a value in the instance's own dict comes first.
        return self if result is None else self._read(result)  # type: ignore[return-value]


def _check_plain(method: str, options: dict[str, Any]) -> None:
    """Refuse what only the quantities of a likelihood's fit can do."""
    asked = [f"{name}=" for name, value in options.items() if value is not None]
    if asked := asked + [f"method={method!r}"] * (method != "plugin"):
        raise AutobiasError(
            "A fit from autobias.el or autobias.indirect gives a quantity's plug-in estimate, as a "
            f"fit whose own confint and test do the rest. Leave out {asked[0]}."
        )


def _read_quantity(tau: Any, layout: Layout, names: Names) -> tuple[Target, Layout]:
    """A function of `theta`, or text for one, and how its results fold and are named."""
    function, written = as_function(tau, layout)
    # Only its first derivatives are taken, so it may be long.
    names = written if names is None else names
    functional = read_functional(function, layout, "tau", names, most=sys.maxsize)
    shown = functional.layout
    if shown.leaf_names == ("theta",):
        # So that a hypothesis can name the whole of a bare array.
        shown = replace(shown, leaf_names=("tau",))
    return functional.target, shown


@node
class Repeatable(AbstractFit):
    """A pickle leaves out the `_TRACED` fields. The call is repeated when one is first read.

    The call is no field, so a result that has been through `jit` or `vmap` has none.
    """

    coef: Components
    cov: Matrix
    status: Count
    _layout: Layout = field(metadata=STATIC)
    notes: tuple[str, ...] = field(metadata=STATIC)

    _TRACED: ClassVar[tuple[str, ...]] = ()

    @remembered("quantity")
    def quantity(
        self,
        tau: Callable[[Any], Any] | str,
        method: str = "plugin",
        *,
        names: Names = None,
        **options: Any,
    ) -> Self:
        """The same fit, seen through a smooth function of its parameters.

        That of a quantile must return one number, and be monotone over the observations.

        Args:
            tau: A JAX function `tau(theta)`, or text such as "a - b". A dict names its results.
            method: Only "plugin".
            names: A name for each component.
            **options: Those that only a likelihood's quantities take are refused.
        """
        _check_plain(method, options)
        self._require_usable()
        return self._seen_through(*_read_quantity(tau, self._layout, names))

    def _seen_through(self, target: Target, layout: Layout) -> Self:
        raise NotImplementedError

    def _test(self, null: Target, how: Inference) -> HypothesisTest:
        raise NotImplementedError

    def _contrasts(self, target: Target, layout: Layout, method: str) -> "Repeatable":
        """Their estimates, with limits by `method`."""
        return self._seen_through(target, layout)

    def _tested(self, hypothesis: Any, level: float, how: Inference) -> HypothesisTest:
        test = self._test(read_null(hypothesis, self._layout), how)
        if is_traced(test) or (contrasts := read_contrasts(hypothesis, self._layout)) is None:
            return test
        layout = flatten(np.zeros(test.df), "tau", contrasts.names)[1]
        seen = self._contrasts(contrasts.target, layout, how.method)
        try:
            limits = seen._limits(level, seen._read_inference("interval", *how), [*range(test.df)])
        except AutobiasError as error:
            # A test can stand where its interval cannot, as with too few replicates for the level.
            limits = np.full((test.df, 2), np.nan)
            test = replace(test, notes=(*test.notes, f"There is no interval. {error}"))
        return test._with_contrasts(contrasts, seen.coef, seen._flat_se, limits, level)

    def _summary(self, title: str, facts: list[str], *rest: Any, **named: Any) -> Summary:
        ending = [] if self.converged else [f"{self._failure}."]
        return super()._summary(title, facts + ending, *rest, **named)

    def __repr__(self) -> str:
        if self._is_plain:
            return super().__repr__()
        return f"{type(self).__name__}(coef={self.coef}, status={self.status})"

    def __getstate__(self) -> dict[str, Any]:
        kind = type(self)
        call = vars(self).get("_call")
        names = [f.name for f in fields(self) if f.name not in self._TRACED]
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

    def _require_single(self) -> None:
        if not self._is_plain or under_transformation(self.coef):
            raise AutobiasError(
                "This is a batch of fits, or is traced. Bootstrap or study one fit at a time, "
                "outside jit and vmap."
            )

    def _held_values(self) -> dict[int, float]:
        """The parameters that are held fixed, by position."""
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
