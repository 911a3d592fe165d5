"""Calls and traces users' functions, and explains why one could not be traced."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import Tree
from autobias.likelihood.columns import column_names, is_column, is_frame
from autobias.likelihood.data import readings
from autobias.likelihood.parameters import Layout
from autobias.tracing.program import Traced
from autobias.tracing.state import trace_steadily
from autobias.tracing.subscripts import first_dropped, first_past
from autobias.tracing.ties import first_missed_tie


class SubscriptError(AutobiasError):
    """A user's function goes past the end of an array. Calling it untraced is no remedy."""


class ThresholdError(AutobiasError):
    """A user's function misses a tie with single-precision data, as it may untraced too."""


def flat_shape(layout: Layout) -> jax.ShapeDtypeStruct:
    """The shape of the flat parameter vector."""
    return jax.ShapeDtypeStruct((layout.size,), float_type())


def one_row(x: Tree, joint: bool = False) -> Tree:
    """The shapes of the covariates that a user's function receives."""
    return jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(
            leaf.shape[0 if joint else 1 :], jax.dtypes.canonicalize_dtype(leaf.dtype)
        ),
        x,
    )


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Whether `function` can be called with `count` positional arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def with_covariates(function: Callable[..., Any], *leading: Tree, x: Tree) -> Tree:
    """Call a user's function with `x`, or without it where there is none and it can do without."""
    if x is None and accepts(function, len(leading)):
        return function(*leading)
    return function(*leading, x)


def explain_trace_failure(error: Exception, name: str, context: str = "") -> AutobiasError:
    """The error for a user's function that JAX could not trace."""
    if isinstance(error, AutobiasError):
        return error
    if isinstance(error, jax.errors.TracerBoolConversionError):
        cause = (
            "branches in Python on an array's value. Use jnp.where(condition, a, b) instead of if."
        )
    elif isinstance(
        error,
        jax.errors.TracerArrayConversionError
        | jax.errors.ConcretizationTypeError
        | jax.errors.TracerIntegerConversionError,
    ):
        cause = (
            "calls NumPy, SciPy or math on its arguments, or indexes a list or NumPy array with "
            "them. Use jax.numpy and jax.scipy, which can be differentiated."
        )
    else:
        first_line = str(error).partition("\n")[0]
        cause = f"failed with {type(error).__name__}: {first_line} {context}"
    return AutobiasError(f"{name} {cause}".strip())


@contextmanager
def on_failure(handle: Callable[[Exception], object]) -> Iterator[None]:
    """Around a user's code, which may raise anything. Unless `handle` raises, the work goes on."""
    try:
        yield
    except Exception as error:
        handle(error)


def failing_as(explain: Callable[[Exception], AutobiasError]) -> AbstractContextManager[None]:
    """Around a user's code: raise the explanation of any failure."""

    def handle(error: Exception) -> None:
        if (explained := explain(error)) is error:
            raise error
        raise explained from error

    return on_failure(handle)


def explaining_failure(name: str, context: str = "") -> AbstractContextManager[None]:
    """Around a call of the user's function `name`: say why JAX could not trace it."""
    return failing_as(lambda error: explain_trace_failure(error, name, context))


def check_subscripts(
    function: Traced, name: str, arguments: Sequence[Any], weights: Any = None, joint: bool = False
) -> None:
    """Refuse a subscript past an end, in any row that counts.

    Each flat argument has all its rows, or for a `joint` function none; or is None if unknown.
    """
    leaves = [leaf[None] if joint and leaf is not None else leaf for leaf in arguments]
    counted = None if weights is None else weights > 0
    if (found := first_past(function, leaves, counted)) is None:
        return
    (index, length, place), marked = found
    where = "" if marked.all() else f" It goes past an end in {rows_where(marked)}."
    raise SubscriptError(
        f"{name} uses the subscript {index:,} on an axis of length {length:,}"
        f"{place and f', at {place}'}.{where} Number columns, parameters and groups from 0, as "
        "pandas.factorize does, and give each an entry. Its -1 marks a missing label. "
        "If it is meant, discard the value with "
        'jnp.where, or say what to do, as in a.at[i].get(mode="clip").'
    )


def check_categories(
    density: Traced, theta: Any, data: Sequence[Any], weights: Any, joint: bool
) -> None:
    """Refuse a response that `one_hot` or `bincount` drops, unless it is a reference level."""
    leaves = [leaf[None] if joint and leaf is not None else leaf for leaf in data]
    counted = None if weights is None else weights > 0
    if found := first_dropped(density, [theta[None], *leaves], counted):
        code, levels, marked = found
        where = "" if marked.all() else f", in {rows_where(marked)}"
        raise SubscriptError(
            f"The response has the code {code:g}{where}, but the log-likelihood shares all the "
            f"probability among the codes {levels.min():g} to {levels.max():g}. Like one_hot and "
            "bincount, it counts any other nowhere. Number the categories from 0, as "
            "pandas.factorize does, and give each an entry. Drop rows whose response is missing."
        )


def check_at_data(
    function: Traced, name: str, arguments: Sequence[Any], weights: Any = None, joint: bool = False
) -> None:
    """`check_subscripts`, and refuse a threshold that misses data which it was meant to equal."""
    check_subscripts(function, name, arguments, weights, joint)
    leaves = [leaf[None] if joint and leaf is not None else leaf for leaf in arguments]
    counted = None if weights is None else weights > 0
    if (found := first_missed_tie(function, leaves, counted)) is None:
        return
    (left, right), marked = found
    where = "" if marked.all() else f", in {rows_where(marked)}"
    raise ThresholdError(
        f"{name} compares {left!r} with {right!r}{where}. They are equal in single precision, in "
        "which the data or a constant were stored, but the fit works in double precision. Give "
        "the constant the data's value in full, or make the comparison beforehand and pass its "
        "result as data."
    )


def trace_checked(function: Callable[..., Tree], name: str, *examples: Tree) -> Traced:
    """Trace a user's function. Subscripts are checked at those `examples` that are arrays."""
    traced = trace_steadily(function, name, *examples)
    known = [
        leaf if isinstance(leaf, np.ndarray | Array) else None for leaf in jax.tree.leaves(examples)
    ]
    check_subscripts(traced, name, known, joint=True)
    return traced


def check_column_order(layout: Layout, given: Tree, reading: Tree) -> None:
    """For covariates as they were `given`, if their `reading` takes frames as matrices."""
    parts = jax.tree.leaves(given, is_leaf=is_column)
    if len(parts) == len(jax.tree.leaves(reading)):
        for frame in filter(is_frame, parts):
            layout.check_columns(list(map(str, column_names(frame))))


def _vagueness(error: Exception) -> int:
    if isinstance(error, AutobiasError):
        return 0
    return 1 if isinstance(error, jax.errors.JAXTypeError) else 2


def trace_with_covariates(
    function: Callable[..., Any],
    leading: Sequence[tuple[Tree, ...]],
    x: Any,
    joint: bool,
    name: str,
    context: Callable[[], str],
    checks: bool = True,
) -> tuple[Traced, Tree]:
    """Trace `function(*leading, row)` on the first arguments and reading of `x` it accepts.

    A caller that knows more than `x`, such as responses or weights, `checks` the function itself.
    """
    failures: list[Exception] = []
    for reading in readings(x):
        for arguments in leading:
            traced = None
            with on_failure(failures.append):
                traced = trace_steadily(function, name, *arguments, one_row(reading, joint))
            if traced is None:
                continue
            if checks:
                unknown = [None] * len(jax.tree.leaves(arguments))
                check_at_data(traced, name, unknown + jax.tree.leaves(reading), joint=joint)
            return traced, reading
    # Our own messages, and then JAX's about tracers, say more than a reading that did not suit.
    failure = min(failures, key=_vagueness)
    raise explain_trace_failure(failure, name, context()) from failure


def trace_of_parameters(function: Callable[[Tree], Tree], layout: Layout, name: str) -> Traced:
    """Trace a user's function of `theta` as a map from the flat parameters to a flat vector."""
    with explaining_failure(name, "It is called with theta alone."):
        return trace_checked(
            lambda flat: as_vector(layout.given_to(function, flat)), name, flat_shape(layout)
        )


def as_vector(value: Tree) -> Array:
    """Whatever a user's function returned, as one flat float vector."""
    leaves = jax.tree.leaves(value)
    if not leaves:
        raise AutobiasError("The function returned nothing. Is its return statement missing?")
    return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, float_type())) for leaf in leaves])
