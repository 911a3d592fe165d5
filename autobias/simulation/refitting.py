"""Bootstraps and studies of fits with an objective of their own, as in `el` and `indirect`."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from operator import attrgetter
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from autobias.batch.mapping import chunk_size, mapper_for
from autobias.core import devices
from autobias.core.arrays import float_type, is_traced, joined, namespace, select, take, with_lane
from autobias.core.devices import Placement
from autobias.core.errors import AutobiasError, unwarned
from autobias.core.random import replicate_keys, typed
from autobias.core.shapes import (
    Array,
    Components,
    Count,
    Key,
    Keys,
    Lanes,
    Matrix,
    Scalar,
    Tree,
    Vector,
)
from autobias.core.status import Status, first_status
from autobias.estimation.descent import Minima, Minimum, Tries, doubtful
from autobias.estimation.solution import Resamples
from autobias.inference.surfaces import Surface
from autobias.numerics.retry import Remedy, Rivals, Task, solve_many, with_lanes_replaced
from autobias.simulation.bootstrap import Samples, covariance_factor
from autobias.simulation.functions import EXAMPLES, LOOPED_FITS, FunctionProcedure
from autobias.simulation.procedures import Chunk, Outcome, Request
from autobias.simulation.sources import Source

# A fit has moved if its estimates change by this share.
_SAME = 1e-3


class Refit(NamedTuple):
    """One bootstrap sample's fit.

    Attributes:
        cov: NaN where a sample has no standard errors of its own.
        linear: The linear part of the estimates, up to a constant; NaN where there is none.
        minimum: In the free parameters, where the fit has an objective.
    """

    estimates: Components
    cov: Matrix
    linear: Components
    status: Count
    minimum: Minimum | None = None


@dataclass(frozen=True)
class Refitting:
    """Draws and fits bootstrap samples by `refit(shared, key)`, which is traced.

    Attributes:
        numbers: About how many numbers a refit works on.
        data: What is resampled, by which a checkpoint knows it.
        facts: What the summary says of the samples.
        on_host: For what JAX cannot trace: from the samples' keys, a last argument for `refit`.
        surface: The fit's, if it minimises with `spare` equations. `refit` then takes a start and a
            caution too, and gets the fit's own further `tries`.
    """

    refit: Callable[..., Refit]
    shared: Tree
    numbers: int
    data: Tree
    facts: tuple[str, ...] = ()
    on_host: Callable[[Keys], Array] | None = None
    surface: Surface | None = None
    spare: int = 0
    tries: Tries = ()
    _lock: Any = field(default_factory=threading.Lock)

    @property
    def chunk(self) -> int:
        return chunk_size(self.numbers, 1 if self.on_host is None else LOOPED_FITS)

    @property
    def kept_on_host(self) -> str | None:
        return None if self.on_host is None else "The statistic is called in a Python loop"

    def __call__(self, key: Key, start: int, count: int, chunk: int, replicates: int) -> Refit:
        keys = np.asarray(replicate_keys(key, start, count)[1])
        rest: tuple[Array, ...] = ()
        if self.on_host is not None:
            # A user's function need not be safe in threads.
            with self._lock, devices.on_host():
                rest = (self.on_host(keys),)
        mapper = mapper_for(self.numbers, replicates, chunk)
        if (surface := self.surface) is None:
            return mapper(self.refit, self.shared, (keys, *rest))

        def search(lanes: Lanes, starts: Vector, caution: float) -> Refit:
            cautions = np.full(len(lanes), caution, starts.dtype)
            inputs = keys[lanes], starts, cautions, *take(rest, lanes)
            return mapper(self.refit, self.shared, inputs)

        starts = np.tile(surface.theta, (count, 1))
        return solve_many(
            Minima(search, starts, self.spare, surface.box, self.tries, attrgetter("minimum"))
        )


@dataclass(frozen=True)
class RefitMethod:
    """A study's method that makes a fit of each data set, by `fit(data, key)`.

    Attributes:
        held: The values, by position, at which it holds parameters.
    """

    fit: Callable[[Tree, Key], Any]
    held: dict[int, float]


class RefitProcedure(FunctionProcedure):
    """Assesses the intervals, tests and quantities of the fits that its `function` makes."""

    def __post_init__(self) -> None:
        # A trace checks no values, so a plain fit must first accept the data and the request.
        self._is_trial = True
        self._blank = self._blank_outcome()
        self._is_trial = False
        super().__post_init__()

    def _differs_untraced(self) -> bool:
        """The fit has checked the user's functions that it calls."""
        return False

    def _run(self, data: Any, x: Any, key: Any) -> Any:
        # What a fit would warn of comes back as its status, or as NaN.
        with unwarned():
            fit = self.function(data, typed(key))
            if not is_traced(fit):
                return self._read(fit, key)
            self._spare = getattr(fit, "_surplus", 0)
            return self._read(fit, key), fit._least if self._spare else jnp.zeros(())

    def _or_nan(self, compute: Callable[[], Array], *shape: int) -> Array:
        """An interval or test that one data set lacks leaves its estimate standing."""
        try:
            return compute()
        except AutobiasError:
            if self._is_trial:
                raise
            return np.full(shape, np.nan, float_type())

    def _read(self, fit: Any, key: Key) -> Any:
        request = self.request
        xp = jnp if is_traced(fit) else np
        if len(fit.names) != request.layout.size:
            raise AutobiasError(
                f"The fit of a drawn data set has {len(fit.names)} parameters, but the truth has "
                f"{request.layout.size}. The source must draw data like the fit's."
            )
        if self._is_trial:
            fit._require_usable()
        options = {"replicates": request.resamples, "key": key}
        functionals = [studied.functional for studied in request.quantities]
        views = [fit, *(fit._seen_through(tau.target, tau.layout) for tau in functionals)]

        def limits(view: Any, kind: str, level: float) -> Array:
            return self._or_nan(lambda: view.confint(level, kind, **options), len(view.names), 2)

        def intervals(kind: str) -> Array:
            levels = [[limits(view, kind, level) for view in views] for level in request.levels]
            return xp.stack([xp.concatenate(rows) for rows in levels], axis=1)

        def pvalue(null: Any, kind: str, alternative: str) -> Scalar:
            how = fit._read_inference("test", kind, alternative, **options)
            found = self._or_nan(lambda: fit._test(null, how).pvalue)
            return xp.asarray(found, float_type())

        outcome = Outcome(
            xp.concatenate([view.coef for view in views]),
            xp.concatenate([view._flat_se for view in views]),
            xp.asarray(fit.status, np.int32),
            {kind: intervals(kind) for kind in request.intervals if kind != "wald"},
            {name: pvalue(*test) for name, test in request.tests.items()},
            np.zeros(len(Resamples._fields), np.int32),
            np.False_,
        )
        return _blank_unless(fit.converged, outcome)

    def __call__(self, chunk: Chunk) -> Any:
        if self.traced is None:
            return self._outcomes(chunk)
        data = cache(chunk.data)

        def plainly(lanes: Lanes) -> Any:
            with self._lock, devices.on_host():
                each = [self._run_guarded(take(data(), i), chunk.keys[i]) for i in lanes]
            return joined([with_lane(outcome) for outcome in each])

        return solve_many(_Replicates(partial(self._outcomes, chunk), plainly, self._spare)).found


class _Replicate(NamedTuple):
    """What a study keeps of a fit, and its objective's minimum; 0 where that is not in doubt."""

    found: Any
    value: Scalar


@dataclass(frozen=True)
class _Replicates(Task[_Replicate]):
    """A trace makes one attempt, so a replicate that fails or is in doubt is fitted `plainly`."""

    traced: Callable[[], Any]
    plainly: Callable[[Lanes], Any]
    spare: int

    def attempt(self) -> _Replicate:
        return _Replicate(*self.traced())

    def _again(self, lanes: Lanes, last: _Replicate) -> _Replicate:
        plain = self.plainly(lanes)
        found = select(plain.status == Status.CONVERGED, plain, last.found)
        return _Replicate(found, np.zeros_like(last.value))

    def remedies(self, first: _Replicate) -> list[Remedy]:
        return [Remedy(lambda last: last.found.status != Status.CONVERGED, self._again)]

    def rivals(self, best: _Replicate) -> Rivals | None:
        if not self.spare:
            return None
        return Rivals(doubtful(best.value, np.int32(Status.CONVERGED), self.spare), self._lower)

    def _lower(self, best: _Replicate, lanes: Lanes) -> tuple[_Replicate, Lanes, bool]:
        last = take(best, lanes)
        again = self._again(lanes, last)
        is_same = np.allclose(again.found.estimates, last.found.estimates, _SAME, 0, equal_nan=True)
        return with_lanes_replaced(best, lanes, again), lanes[:0], not is_same


def _blank_unless(converged: Any, results: Tree) -> Tree:
    def of_leaf(leaf: Array) -> Array:
        is_real = leaf.dtype.kind == "f"
        return namespace(converged, leaf).where(converged, leaf, np.nan) if is_real else leaf

    return jax.tree.map(of_leaf, results)


class _EstimatesProcedure(RefitProcedure):
    def _read(self, fit: Any, key: Key) -> Refit:
        return Refit(fit.coef, fit.cov, fit.coef * np.nan, namespace(fit.status).int32(fit.status))


@dataclass(frozen=True)
class Redrawing:
    """A parametric bootstrap: a study's source and method, as a `Refitting`."""

    source: Source
    procedure: RefitProcedure

    facts: ClassVar[tuple[str, ...]] = ()
    data: ClassVar[None] = None

    @property
    def shared(self) -> Tree:
        return self.source.traced, self.procedure.traced

    @property
    def kept_on_host(self) -> str | None:
        return None if self.procedure.traced else "The fits are made in a Python loop"

    @property
    def chunk(self) -> int:
        return chunk_size(self.source.numbers, self.procedure.fits)

    def __call__(self, key: Key, start: int, count: int, chunk: int, replicates: int) -> Refit:
        data, keys = self.source.chunk(key, start, count, chunk)
        drawn = jax.device_get(self.source.for_user(data))
        return self.procedure(Chunk(lambda: drawn, data, keys, chunk, replicates))


def redrawing(source: Source, method: RefitMethod, request: Request, key: Key) -> Redrawing:
    data, keys = source.chunk(key, 0, EXAMPLES, EXAMPLES)
    examples = jax.device_get((source.for_user(data), keys))
    procedure = _EstimatesProcedure(method.fit, None, request, examples, lambda error: None)
    return Redrawing(source, procedure)


@dataclass(frozen=True)
class RefitJob:
    """The chunks of a bootstrap, as a checkpoint stores them and a worker sends them."""

    scheme: Refitting | Redrawing
    key: Key
    replicates: int
    placement: Placement
    errors: dict[str, str] = field(default_factory=dict)

    @cached_property
    def chunk(self) -> int:
        with self.placement.on_first():
            return self.scheme.chunk

    def __call__(self, start: int, count: int) -> Samples:
        found = self.scheme(self.key, start, count, self.chunk, self.replicates)
        undefined = (found.status == Status.CONVERGED) & ~np.isfinite(found.estimates).all(axis=1)
        status = first_status((undefined, Status.NOT_FINITE), otherwise=found.status)
        kept = (status == Status.CONVERGED)[:, None]
        return Samples(
            np.where(kept, found.estimates, np.nan),
            covariance_factor(np.where(kept[..., None], found.cov, np.nan)),
            found.linear,
            status,
            np.zeros(found.estimates.shape, bool),
            np.zeros(count, bool),
        )
