"""Users' own functions of the data, as methods of a study."""

import inspect
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.batch.mapping import mapper_for, work_of
from autobias.core import devices
from autobias.core.arrays import by_precision, take
from autobias.core.closures import may_need_numpy
from autobias.core.errors import AutobiasError, listing, unwarned
from autobias.core.random import typed
from autobias.core.snapshots import snapshot
from autobias.core.status import Status
from autobias.estimation.solution import Resamples
from autobias.likelihood.calling import SubscriptError, accepts, on_failure, trace_checked
from autobias.likelihood.data import readings
from autobias.likelihood.parameters import Layout
from autobias.simulation.labelling import Labelled, as_reals, labelled, of_layout, positions
from autobias.simulation.procedures import Chunk, Outcome, Request, with_plugins
from autobias.tracing.compiling import compiled
from autobias.tracing.program import Traced
from autobias.tracing.subscripts import first_past

# Data sets on which a user's function is tried before the study.
EXAMPLES = 8
# A call in a Python loop counts as this many fits, which keeps its chunks small.
LOOPED_FITS = 256
# A function's results on NumPy's arrays and on JAX's are the same within this share, by precision.
_SAME = 1e-7, 1e-3


class Estimate(NamedTuple):
    """What a function of the data may return to a study when it has more than an estimate.

    Attributes:
        estimate: Shaped like the truth, labelled by the parameters' names, or flat.
        se: Standard errors, for Wald intervals.
        interval: The function's own limits, `[parameters, levels, 2]`, for the `levels` that the
            study passes to a function with that keyword.
        pvalue: The p-value of the function's own test, or a dict of them.
        converged: False marks the replicate as failed.
    """

    estimate: Any
    se: Any = None
    interval: Any = None
    pvalue: Any = None
    converged: Any = True


def _as_estimate(result: Any, size: int) -> Estimate:
    if isinstance(result, Estimate):
        return result
    if isinstance(layout := getattr(result, "_layout", None), Layout):
        estimates, se = (of_layout(values, layout) for values in (result.coef, result._flat_se))
        return Estimate(estimates, se, converged=result.converged)
    if hasattr(result, "coef") and not (isinstance(result, tuple) or hasattr(result, "iloc")):
        return Estimate(
            result.coef, getattr(result, "se", None), converged=getattr(result, "converged", True)
        )
    is_pair = (
        isinstance(result, tuple) and len(result) == 2 and len(labelled(result[0]).places) == size
    )
    return Estimate(*result) if is_pair else Estimate(result)


def _read_interval(interval: Any, size: int, levels: int) -> tuple[Labelled | None, dict]:
    """A column that carries the rows' labels, if they have any, and the limits in their order."""
    if interval is None:
        return None, {}
    limits = jnp.asarray(jax.tree.map(as_reals, interval), float)
    if limits.size != size * levels * 2:
        raise AutobiasError(
            f"A method's interval must have shape {(size, levels, 2)}: parameters, levels, lower "
            "and upper."
        )
    has_rows = hasattr(interval, "iloc") and interval.shape == (size, 2 * levels)
    column = labelled(interval.iloc[:, 0] if has_rows else np.zeros(size))
    return column, {"own": limits.reshape(size, levels, 2)}


def _as_outcome(result: Any, request: Request) -> Outcome:
    layout = request.layout
    size = layout.size
    levels = len(request.levels)
    found = _as_estimate(result, size)
    values = labelled(found.estimate)
    errors = values._replace(values=values.values * jnp.nan)
    errors = errors if found.se is None else labelled(found.se)
    if values.values.size != size or errors.values.size != size:
        raise AutobiasError(
            f"A method returned {values.values.size} estimates and "
            f"{0 if found.se is None else errors.values.size} standard errors, but the truth "
            f"has {size} parameters. Return estimates shaped like the truth, a pair (estimates, "
            "standard errors), or an autobias.Estimate."
        )
    order = positions(values, layout, request.is_as_written)
    lower, limits = _read_interval(found.interval, size, levels)
    has_bare = errors.is_bare or (lower is not None and lower.is_bare)
    if has_bare and not np.array_equal(order, np.arange(size)):
        raise AutobiasError(
            "A method's estimates are in another order than the parameters, and its standard "
            f"errors or limits have no labels. Return all in the order {listing(layout.names)}."
        )
    estimates = values.values[order]
    se = errors.values[positions(errors, layout, request.is_as_written)]
    if lower is not None and not lower.is_bare:
        limits = {"own": limits["own"][positions(lower, layout, request.is_as_written)]}
    pvalues = (
        found.pvalue
        if isinstance(found.pvalue, dict)
        else {}
        if found.pvalue is None
        else {"own": found.pvalue}
    )
    failed = ~jnp.asarray(found.converged, bool) | jnp.isnan(estimates).any()
    status = jnp.where(failed, int(Status.NOT_CONVERGED), int(Status.CONVERGED))
    status = jnp.where(jnp.isinf(estimates).any(), int(Status.INFINITE), status).astype(jnp.int32)
    return Outcome(
        jnp.where(status == Status.NOT_CONVERGED, jnp.nan, estimates),
        se,
        status,
        limits,
        {name: jnp.asarray(as_reals(value), float).reshape(()) for name, value in pvalues.items()},
        jnp.zeros(len(Resamples._fields), jnp.int32),
        jnp.zeros((), bool),
    )


def _blank(leaf: Array) -> np.ndarray:
    return np.full(leaf.shape, np.nan) if leaf.dtype.kind == "f" else np.zeros_like(leaf)


def _is_same(first: Outcome, second: Outcome) -> bool:
    if jax.tree.structure(first) != jax.tree.structure(second):
        return False
    share = by_precision(*_SAME)
    size = np.abs(np.nan_to_num(np.asarray(first.estimates), posinf=0, neginf=0)).max()
    pairs = zip(*map(jax.tree.leaves, jax.device_get((first, second))), strict=True)
    return all(np.allclose(a, b, share, share**2 * size, equal_nan=True) for a, b in pairs)


def _call_traced(function: Traced, data: Any, key: Array) -> Outcome:
    return function(data, key)


@dataclass
class FunctionProcedure:
    """Runs a user's function of the data: vectorised if JAX can trace it, or else in a loop.

    Attributes:
        examples: A few data sets, and keys for them.
        on_error: Is told of each exception that the function raises in the loop.
        traced: The function of a data set and a key, if it can be traced.
    """

    function: Callable[..., Any]
    x: Any
    request: Request
    examples: tuple[Any, Any]
    on_error: Callable[[str], Any]
    traced: Traced | None = None

    def __post_init__(self) -> None:
        self._lock = threading.Lock()
        x = None if self.x is None else next(readings(self.x))
        with on_failure(self._run_untraced):
            self.traced = trace_checked(
                lambda data, key: self._run(data, x, key), "A method", *take(self.examples, 0)
            )
        if self._differs_untraced():
            self.traced = None
            self._run_untraced(None)

    def _differs_untraced(self) -> bool:
        """Whether it gives NumPy's arrays other results than its trace does."""
        if self.traced is None:
            return False
        # A solver takes seconds to compile, so one is compared only where there is cause.
        has_solver = any(op.name == "while" for op in self.traced.program.operations)
        if has_solver and not may_need_numpy(self.function):
            return False
        plain = {}
        for index in range(len(self.examples[1])):
            # A function that takes only JAX's arrays has no other meaning.
            with on_failure(lambda _: None), unwarned():
                plain[index] = self._run_plainly(*take(self.examples, index))
        if plain and self._changes_its_data(*take(self.examples, next(iter(plain)))):
            return True
        run = partial(compiled(_call_traced), self.traced)
        return not all(_is_same(own, run(*take(self.examples, i))) for i, own in plain.items())

    def _changes_its_data(self, data: Any, key: Any) -> bool:
        """Its other names for them would then see the change, if only in a few replicates."""
        locked = jax.tree.map(lambda leaf: np.broadcast_to(leaf, np.shape(leaf)), data)
        failures: list[Exception] = []
        if may_need_numpy(self.function):
            with on_failure(failures.append), unwarned():
                self._run(locked, snapshot(self.x), key)
        return bool(failures)

    def _run_plainly(self, data: Any, key: Any) -> Outcome:
        """On copies, which it may change."""
        return self._run(*snapshot((data, self.x)), key)

    def _run_untraced(self, failure: Exception | None) -> None:
        if isinstance(failure, SubscriptError):
            raise failure
        self._blank = self._blank_outcome()

    @property
    def fits(self) -> int:
        return 1 if self.traced else LOOPED_FITS

    def work(self, replicates: int) -> int:
        """A measure of the time that its compiled runs take on a CPU."""
        numbers = sum(leaf[0].size for leaf in jax.tree.leaves(self.examples[0]))
        return work_of(numbers, replicates) if self.traced else 0

    def _run(self, data: Any, x: Any, key: Any) -> Outcome:
        try:
            keywords = inspect.signature(self.function).parameters
        except ValueError:
            keywords = {}  # type: ignore[assignment]
        options = {"key": typed(key), "levels": self.request.levels}
        function = partial(
            self.function, **{name: value for name, value in options.items() if name in keywords}
        )
        takes_x = x is not None and ("x" in keywords or not accepts(function, 1))
        return _as_outcome(function(data, x) if takes_x else function(data), self.request)

    def _blank_outcome(self) -> Outcome:
        """What stands for a replicate where the function raises. Some example must work."""
        failures: list[Exception] = []
        for index in range(len(self.examples[1])):
            data, key = take(self.examples, index)
            with on_failure(failures.append):
                blank = jax.tree.map(_blank, self._run_plainly(data, key))
                return blank._replace(status=np.int32(Status.NOT_CONVERGED))
        raise failures[-1]

    def _run_guarded(self, data: Any, key: Any) -> Outcome:
        with on_failure(lambda error: self.on_error(repr(error))):
            return self._run_plainly(data, key)
        return self._blank

    def __call__(self, chunk: Chunk) -> Outcome:
        found = self._outcomes(chunk)
        if self.traced and first_past(self.traced, [*jax.tree.leaves(chunk.data()), None], None):
            # JAX has clamped a subscript in some replicate, where NumPy raises.
            self._blank = self._blank_outcome()
            found = self._in_a_loop(chunk)
        return with_plugins(found, self.request.quantities)

    def _outcomes(self, chunk: Chunk) -> Outcome:
        if self.traced:
            data = chunk.data()
            numbers = sum(leaf[0].size for leaf in jax.tree.leaves(data))
            # Nothing tells how much work a function is, so assume a few fits' worth.
            mapper = mapper_for(8 * numbers, 8 * chunk.replicates, chunk.size)
            return mapper(_call_traced, self.traced, (data, chunk.keys))
        return self._in_a_loop(chunk)

    def _in_a_loop(self, chunk: Chunk) -> Outcome:
        data = chunk.data()
        with self._lock, devices.on_host():
            outcomes = [self._run_guarded(take(data, i), key) for i, key in enumerate(chunk.keys)]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *outcomes)
