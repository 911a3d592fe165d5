"""What a solver is handed: all of a model that can enter compiled code."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from autobias.batch.mapping import Mapper
from autobias.core.arrays import frozen, take
from autobias.core.shapes import Array, ByRow, Flag, Key, Responses, Scalar, Tree, Vector
from autobias.estimation.kind import Kind
from autobias.estimation.solution import Controls, Solution
from autobias.expectation.rule import Expectation
from autobias.expectation.sampler import Sampler
from autobias.expectation.shortcut import Shortcut
from autobias.likelihood.design import Coordinates
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import these_rows
from autobias.numerics.retry import Remedy, retry
from autobias.tensors.moments import RowMoments

if TYPE_CHECKING:
    from autobias.estimation.bound import Estimation

AnyProblem = TypeVar("AnyProblem", bound="Problem")

_TRACED = ("likelihood", "expectation", "sampler", "controls", "origin")
_STATIC = ("kind", "looks_further", "penalised", "differentiable", "order")


class Searcher(NamedTuple):
    """Solves from given starts in compiled code, best handed `width` of them at a time."""

    solve: Callable[["Problem", Responses, Vector], Solution]
    width: int | None


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Problem:
    """A likelihood, the rule for its expectations, and how to search.

    Its subclasses add what only the host needs. In a trace any of them is a plain `Problem`.

    Attributes:
        origin: The user's start, from which a cautious search sets out.
        expectation: The rule that the estimator uses, if any.
        sampler: Present where the work at hand simulates.
        looks_further: Whether strongly adjusted solutions are checked for other roots.
        penalised: Whether the estimator has a penalty, if that is known; else each lane is asked.
        differentiable: Whether solutions must carry their derivatives.
        order: The highest derivatives that `moments` holds.
        responses: Those that `moments` takes if a user's estimator gives it none.
        shortcut: What stands in for the rule in a long run of data sets, if anything can.
        searcher: What then searches for other roots, in place of the host.
        restricter: What then maps restricted fits, while the host steers their paths.
        padded_rows: How many rows that compiled code then takes, if it serves longer samples too.
        whole: The model that this is part of, where its refits are to seek higher peaks.
    """

    likelihood: Likelihood
    kind: Kind
    origin: Vector
    controls: Controls
    expectation: Expectation | None = None
    sampler: Sampler | None = None
    looks_further: bool = False
    penalised: bool | None = None
    differentiable: bool = False
    order: int = 2
    # These do not enter a trace.
    responses: Responses | None = None
    shortcut: Shortcut | None = None
    searcher: Searcher | None = None
    restricter: Mapper | None = None
    padded_rows: int = 0
    whole: "Estimation | None" = None

    def tree_flatten(self) -> tuple[Tree, tuple[Any, ...]]:
        parts = tuple(getattr(self, name) for name in _TRACED)
        return parts, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], parts: Tree) -> "Problem":
        return Problem(**dict(zip((*_TRACED, *_STATIC), (*parts, *static), strict=True)))

    def parts_of(self, kind: type["Problem"]) -> dict[str, Any]:
        """The fields that it shares with one of its base classes."""
        return {field.name: getattr(self, field.name) for field in fields(kind)}

    @property
    def problem(self) -> "Problem":
        """Without what only the host needs, so that fits and studies share compiled code."""
        return Problem(**self.parts_of(Problem))

    def of_lanes(self, index: Int[Array, " lanes"]) -> Self:
        expectation = self.expectation and self.expectation.of_lanes(index)
        return replace(self, likelihood=self.likelihood.of_lanes(index), expectation=expectation)

    @property
    def coordinates(self) -> Coordinates:
        return self.likelihood.coordinates

    @property
    def free(self) -> Flag:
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

    def moments(self, phi: Vector, y: Responses | None = None) -> Any:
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
        fresh = replace(self, likelihood=self.likelihood.for_search())
        return fresh.anchored(phi) if self.is_random else fresh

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

    @property
    def is_light(self) -> bool:
        """Whether its design is so small that many lanes step together, even in a trace."""
        return self.likelihood.design.products is not None

    @property
    def _quick(self) -> Self:
        assert self.expectation is not None
        return replace(self, expectation=replace(self.expectation, shortcut=self.shortcut))

    def _padded(self, y: Responses) -> tuple[Self, Responses]:
        """With rows of no weight up to `padded_rows`, if the design stays small."""
        assert self.expectation is not None
        numbers = np.arange(self.padded_rows)
        pick = these_rows(np.minimum(numbers, self.likelihood.length - 1))
        rows = self.likelihood.rows(pick, numbers < self.likelihood.length).with_products()
        if not (rows.is_small and rows.design.is_small and isinstance(y, np.ndarray)):
            return self, y
        expectation = self.expectation if rows.identical else self.expectation.rows(pick)
        return replace(self, likelihood=rows, expectation=expectation), pick(y, -1)

    def by_shortcut(
        self,
        mapper: Mapper,
        function: Callable[..., Tree],
        shared: tuple,
        inputs: tuple,
        falls_short: Callable[[Tree], Flag],
    ) -> Tree:
        """Map `function((self, *shared), *inputs)`, and afresh by the rule where it `falls_short`.

        It must do so outside the shortcut's box. The first of the `inputs` are the responses.
        """
        with_shortcut = self._quick
        y, *rest = inputs
        if self.padded_rows and not mapper.resized(with_shortcut.work, self.is_light).on_host:
            with_shortcut, y = with_shortcut._padded(y)
        quick = mapper.resized(with_shortcut.work, self.is_light)

        def by_rule(lanes: Int[Array, " lanes"], _: Tree) -> Tree:
            return mapper.for_retries(len(lanes))(
                function, (self.problem, *shared), take(inputs, lanes)
            )

        return retry(
            quick(function, (with_shortcut.problem, *shared), (y, *rest)),
            [Remedy(falls_short, by_rule)],
        )

    def repeated(self, index: Int[Array, " rows"] | None) -> Self:
        """The same on the rows `index`, each with weight 1: frequencies written out."""
        if index is None:
            return self.for_many()
        pick = these_rows(index)
        expectation = self.expectation
        sampler = self.sampler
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

    def passes(self, error: Scalar) -> Flag:
        """Whether an error in the rule's checks still counts as exact."""
        return np.True_ if self.expectation is None else error <= self.expectation.limit
