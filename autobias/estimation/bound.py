"""A model bound to its data: the one object that a fit, its inference and a study pass around."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from autobias.batch.mapping import Host, Mapper, mapper_for, work_of
from autobias.core.arrays import frozen, quietly, take
from autobias.core.errors import AutobiasError, ExpectationError
from autobias.core.shapes import Array, ByRow, Flag, Key, Matrix, Responses, Samples, Tree, Vector
from autobias.estimation.kind import Feature, Kind
from autobias.estimation.solution import Controls, Solution, controls
from autobias.expectation.rule import Expectation
from autobias.expectation.sampler import Sampler
from autobias.expectation.selection import Prober
from autobias.expectation.shortcuts.base import Shortcut
from autobias.likelihood.data import Data
from autobias.likelihood.design import Coordinates
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Layout
from autobias.numerics.blocks import these_rows
from autobias.numerics.retry import Remedy, retry
from autobias.tensors.moments import RowMoments
from autobias.tracing.compiling import compiled

if TYPE_CHECKING:
    from autobias.estimation.estimators.base import Estimator

_NOT_YET: Any = None


class Searcher(NamedTuple):
    """Solves from given starts in compiled code, best handed `width` of them at a time."""

    solve: Callable[["BoundModel", Responses, Vector], Solution]
    width: int | None


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, repr=False, eq=False)
class BoundModel:
    """Each stage of a fit fills in more. Only the first group of fields enters a trace.

    Attributes:
        expectation: The rule that the estimator uses, if any.
        sampler: Present where the work at hand simulates.
        origin: The user's start, from which a cautious search sets out.
        looks_further: Whether strained solutions are checked for other roots.
        penalised: Whether the estimator has a penalty, if that is known; else each lane is asked.
        differentiable: Whether solutions must carry their derivatives.
        order: The highest derivatives that `moments` holds.
        responses: Those that `moments` takes if a user's estimator gives it none.
        data: The data in the user's terms, with `x` as the log-likelihood accepted it.
        y: The responses as the engine holds them, or None where only a design was given.
        phi: The given parameters, in working coordinates.
        domain: The rows' supports, if the model states one.
        doubtful_gram: Where columns of the design may be aliased, a matrix that shows which.
        traced: Whether this runs inside `jit`, `vmap` or `grad`, where values cannot be checked.
        opening: Where the rule was chosen: near the estimate, and moderate where that is infinite.
        available: The rule that was chosen there, whether or not the estimator uses it.
        prober: What tried that rule, kept to explain any trouble later.
        obstacle: Why there are no expectations, or no sampler.
        doubt: An error that did not stop the fit, but that its result should mention.
        shortcut: What stands in for the rule in a long run of data sets, if anything can.
        searcher: What then searches for other roots, in place of the host.
        restricter: What then maps restricted fits, while the host steers their paths.
    """

    likelihood: Likelihood
    kind: Kind
    expectation: Expectation | None = None
    sampler: Sampler | None = None
    controls: Controls = field(default_factory=controls)
    origin: Vector = None
    looks_further: bool = False
    penalised: bool | None = None
    differentiable: bool = False
    order: int = 2
    responses: Responses = None

    # From `bind`.
    model: Model = _NOT_YET
    layout: Layout = _NOT_YET
    data: Data = _NOT_YET
    y: Responses = None
    phi: Vector = None
    domain: Domain | None = None
    doubtful_gram: Matrix | None = None
    traced: bool = False

    # From `planned`.
    opening: Vector = None
    available: Expectation | None = None
    prober: Prober | None = None
    obstacle: ExpectationError | None = None
    doubt: AutobiasError | None = None

    # From `for_estimator` and `fitted`.
    estimator: "Estimator" = _NOT_YET
    solution: Solution = _NOT_YET

    # From `for_long_run`, `persevere` and `Cases.map`.
    shortcut: Shortcut | None = None
    searcher: Searcher | None = None
    restricter: Mapper | None = None

    def tree_flatten(self) -> tuple[Tree, tuple[Any, ...]]:
        parts = self.likelihood, self.expectation, self.sampler, self.controls, self.origin
        searches = self.looks_further, self.penalised
        return parts, (self.kind, *searches, self.differentiable, self.order)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], parts: Tree) -> Self:
        likelihood, expectation, sampler, settings, origin = parts
        return cls(likelihood, static[0], expectation, sampler, settings, origin, *static[1:])

    def of_lanes(self, index: Int[Array, " lanes"]) -> Self:
        expectation = self.expectation and self.expectation.of_lanes(index)
        return replace(self, likelihood=self.likelihood.of_lanes(index), expectation=expectation)

    @property
    def coordinates(self) -> Coordinates:
        return self.likelihood.coordinates

    @property
    def free(self) -> Bool[Array, " p"]:
        """Which parameters are estimated."""
        return self.coordinates.basis.any(axis=1)

    @property
    def is_random(self) -> bool:
        """Whether expectations are by Monte Carlo."""
        return self.expectation is not None and self.expectation.rule.is_random

    @property
    def may_saturate(self) -> bool:
        """Whether roots may be several."""
        return self.kind.may_saturate(self)

    def has(self, feature: Feature) -> bool:
        return feature not in self.kind.lacking(self)

    def require(self, feature: Feature, purpose: str = "") -> None:
        """Refuse a `purpose` that needs a feature which this kind of model lacks."""
        if (reason := self.kind.lacking(self).get(feature)) is not None:
            raise AutobiasError(reason.format(purpose))

    def for_user(self, y: Samples) -> Samples:
        """Simulated responses in the user's terms."""
        y = self.likelihood.decode(y)
        return y if self.domain is None else self.domain.decode(y)

    def for_engine(self, y: Samples) -> Samples:
        """The inverse of `for_user`."""
        return self.likelihood.encode(y if self.domain is None else self.domain.encode(y))

    @property
    def on_host(self) -> bool:
        """Whether short work runs in NumPy."""
        return not (self.traced or self.kind.is_always_compiled)

    @property
    def kept_on_host(self) -> str | None:
        """Why its fits run in NumPy however many there are, if they do."""
        if not self.likelihood.is_traceable:
            return f"The sums of {self.likelihood.what} are taken in NumPy"
        name = self.estimator.name
        return f"method={name!r} is computed in NumPy" if self.estimator._needs_host else None

    @property
    def work(self) -> int:
        """Roughly the numbers in one fit's largest array."""
        likelihood = self.likelihood
        k, _, q = likelihood.design.shape
        rows = likelihood.length * prod(likelihood.response.shape)
        nodes = 0 if self.expectation is None else self.expectation.rule.size
        nodes = 1 if self.expectation and self.expectation.shortcut else nodes
        distinct = rows // likelihood.length if likelihood.identical else rows
        if likelihood.patterns is not None and not self.is_random:
            distinct = likelihood.patterns.groups.count
        design = 0 if likelihood.design.products is not None else rows * k * q
        return max(rows * k * k, distinct * nodes * k * k, q * q, design)

    def run(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        """`function(self, *arguments)` for one data set: on the host if it may be, or compiled."""
        if self.on_host:
            return quietly(function)(self, *arguments)
        found = compiled(function)(self, *arguments)
        return found if self.traced else jax.device_get(found)

    def mapper(self, count: int = 1, chunk: int = 1, fits: int = 1) -> Mapper:
        """How to run the estimator `fits` times on each of `count` data sets, a chunk at a time."""
        if self.kept_on_host:
            return Host(self.work * fits * self.estimator.fits)
        may_use_host = self.on_host and self.estimator._is_built_in
        return mapper_for(self.work, count, chunk, fits * self.estimator.fits, may_use_host)

    def moments(self, phi: Vector, y: Responses = None) -> Any:
        """The kind's `Moments` at `phi`.

        They may need the responses: for the observed information, or to find absorbed effects.
        """
        return self.kind.moments(self, phi, self.responses if y is None else y)

    def cubic_moments(self, phi: Vector) -> RowMoments:
        """`moments`, in blocks that leave room for a matrix of parameters in each row."""
        assert self.expectation is not None
        k, _, q = self.likelihood.design.shape
        settings = self.order, self.differentiable, k * max(q, k) ** 2
        return RowMoments(self.likelihood, self.expectation, phi, *settings)

    def anchored(self, phi: Vector) -> Self:
        """The same with its rule placed afresh at `phi`."""
        expectation = self.expectation and self.expectation.anchored(self.likelihood, phi)
        return replace(self, expectation=expectation)

    def near(self, phi: Vector) -> Self:
        """The same with expectations that hold at `phi`. Exact rules follow θ by themselves."""
        if self.likelihood.is_profile:
            return replace(self, likelihood=self.likelihood.for_search())
        return self.anchored(phi) if self.is_random else self

    def refinements(self) -> list[Self]:
        """The same with each finer rule in turn."""
        finer = self.expectation.refinements() if self.expectation else ()
        return [replace(self, expectation=expectation) for expectation in finer]

    def with_key(self, key: Key) -> Self:
        """The same with fresh Monte Carlo draws."""
        if self.expectation is None or not self.is_random:
            return self
        rule = self.expectation.rule.with_key(key)
        return replace(self, expectation=replace(self.expectation, rule=rule))

    def reweighted(self, weights: ByRow | None) -> Self:
        """The same under a sample's own weights, if it has any."""
        if weights is None:
            return self
        return replace(self, likelihood=self.likelihood.reweighted(weights))

    def thorough(self, penalised: bool | None = None) -> Self:
        """The same, looking for other roots wherever there may be some."""
        return replace(self, looks_further=self.may_saturate, penalised=penalised)

    def for_many(self) -> Self:
        """The same, ready for many data sets or restrictions at once."""
        return replace(self, likelihood=self.likelihood.with_products())

    @property
    def has_shortcut(self) -> bool:
        return self.shortcut is not None and self.expectation is not None

    def is_quick(self, count: int, fits: int = 1) -> bool:
        """Whether such a run is compiled and takes a shortcut."""
        return self.has_shortcut and not self.mapper(count, 1, fits).on_host

    @property
    def _quick(self) -> Self:
        assert self.expectation is not None
        return replace(self, expectation=replace(self.expectation, shortcut=self.shortcut))

    def long_run_work(self, count: int, fits: int = 1) -> int:
        """A measure of the time that such a run takes on a CPU."""
        numbers = (self._quick if self.has_shortcut else self).work
        return work_of(numbers, count, fits * self.estimator.fits)

    def by_shortcut(
        self,
        mapper: Mapper,
        function: Callable[..., Tree],
        shared: tuple,
        inputs: tuple,
        falls_short: Callable[[Tree], Flag],
    ) -> Tree:
        """Map `function((self, *shared), *inputs)`, and afresh by the rule where it `falls_short`.

        It must do so outside the shortcut's box.
        """
        own = self._quick
        quick = mapper.resized(own.work, self.likelihood.design.products is not None)

        def by_rule(lanes: Int[Array, " lanes"], _: Tree) -> Tree:
            return mapper.for_retries(len(lanes))(function, (self, *shared), take(inputs, lanes))

        return retry(quick(function, (own, *shared), inputs), [Remedy(falls_short, by_rule)])

    def repeated(self, index: Int[Array, " rows"] | None) -> Self:
        """The same on the rows `index`, each with weight 1: frequencies written out."""
        if index is None:
            return self.for_many()
        pick, expectation, sampler = these_rows(index), self.expectation, self.sampler
        rows = self.likelihood.rows(pick).with_products()
        rows = replace(rows, weights=rows.weights * 0 + 1, unweighted=True)
        if not rows.identical:
            expectation = expectation and expectation.rows(pick)
            sampler = sampler and replace(
                sampler, domain=sampler.domain and sampler.domain.rows(pick)
            )
        return replace(self, likelihood=rows, expectation=expectation, sampler=sampler)

    def frozen(self) -> Self:
        """The model as a solver's loop sees it: derivatives go through `root` instead."""
        if not self.differentiable:
            return self
        return frozen(replace(self, differentiable=False), self.likelihood.weights)

    def root(self, equations: Callable[[Vector], Vector], phi: Vector) -> Vector:
        """`phi`, a root of `equations`, with its implicit derivatives attached if wanted."""
        if not self.differentiable:
            return phi

        def tangent_solve(linear: Callable[[Vector], Vector], target: Vector) -> Vector:
            return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(target)), target)

        return jax.lax.custom_root(equations, phi, lambda _, found: found, tangent_solve)

    def passes(self, error: Array) -> Array:
        """Whether an error in the rule's checks still counts as exact."""
        return np.True_ if self.expectation is None else error <= self.expectation.limit
