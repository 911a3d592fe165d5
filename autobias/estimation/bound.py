"""The stages of a fit: a model bound to its data, then with its estimator, then solved."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, TypeVar

import jax

from autobias.batch.mapping import Host, Mapper, mapper_for, work_of
from autobias.core.arrays import quietly
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Matrix, Responses, Samples, Tree, Vector
from autobias.estimation.kind import NOT_ASKED, Feature, Plan
from autobias.estimation.problem import Problem
from autobias.estimation.solution import Solution
from autobias.likelihood.data import Data
from autobias.likelihood.domain import Domain
from autobias.likelihood.model import Model, with_support
from autobias.likelihood.parameters import Layout
from autobias.tracing.compiling import compiled

if TYPE_CHECKING:
    from autobias.estimation.estimators.base import Estimator


# From so many replicates on, a study is taken to be one of many, and no first trial.
_USUAL_STUDY = 1000

Bound = TypeVar("Bound", bound="BoundModel")


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BoundModel(Problem):
    """A model on its data.

    Attributes:
        data: The data in the user's terms, with `x` as the log-likelihood accepted it.
        y: The responses as the engine holds them, or None where only a design was given.
        phi: The given parameters, in working coordinates.
        domain: The rows' supports, if the model states one.
        doubtful_gram: Where columns of the design may be aliased, a matrix that shows which.
        traced: Whether this runs inside `jit`, `vmap` or `grad`, where values cannot be checked.
        warm_start: Where rules are chosen: near the estimate, and moderate where that is infinite.
        plan: How expectations can be had there, whether or not the estimator uses them.
    """

    model: Model
    layout: Layout
    data: Data
    y: Responses
    phi: Vector
    domain: Domain | None
    doubtful_gram: Matrix | None
    traced: bool
    warm_start: Vector
    plan: Plan = NOT_ASKED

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

    def run(self, function: Callable[..., Tree], *arguments: Tree) -> Tree:
        """`function(self, *arguments)` for one data set: on the host if it may be, or compiled."""
        if self.on_host:
            return quietly(function)(self, *arguments)
        found = compiled(function)(self.problem, *arguments)
        return found if self.traced else jax.device_get(found)

    def with_plan(self, plan: Plan) -> Self:
        """The same with a plan, and with any support that this inferred."""
        return replace(
            self, model=with_support(self.model, plan.support or self.model.support), plan=plan
        )

    def with_estimator(self, estimator: "Estimator") -> "Estimation":
        return Estimation(**self.parts_of(BoundModel), estimator=estimator)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Estimation(BoundModel):
    """A model with the estimator that is to fit it, which together say where fits run.

    Attributes:
        recurs: Whether later runs are likely to share its code, as a study's scenarios do.
    """

    estimator: "Estimator"
    recurs: bool = False

    @property
    def kept_on_host(self) -> str | None:
        """Why its fits run in NumPy however many there are, if they do."""
        if not self.likelihood.is_traceable:
            return f"The sums of {self.likelihood.what} are taken in NumPy"
        name = self.estimator.name
        return f"method={name!r} is computed in NumPy" if self.estimator._needs_host else None

    def mapper(self, count: int = 1, chunk: int = 1, fits: int = 1) -> Mapper:
        """How to run the estimator `fits` times on each of `count` data sets, a chunk at a time."""
        if self.kept_on_host:
            return Host(self.work * fits * self.estimator.fits)
        may_use_host = self.on_host and self.estimator._is_built_in
        is_exploring = not self.recurs or count < _USUAL_STUDY
        # Where the steps are all the work, nothing else need be compiled.
        has_steps = self.has_shortcut and self.is_light
        fits *= self.estimator.fits
        mapper = mapper_for(self.work, count, chunk, fits, may_use_host, is_exploring or has_steps)
        if isinstance(mapper, Host) and not is_exploring:
            return replace(mapper, compiles_steps=True)
        return mapper

    def compiles_shortcuts(self, count: int, fits: int = 1) -> bool:
        """Whether such a run would be compiled, if it took a shortcut."""
        return not self.mapper(count, 1, fits).resized(self.work, self.is_light).on_host

    def is_quick(self, count: int, fits: int = 1) -> bool:
        """Whether such a run is compiled and takes a shortcut."""
        return self.has_shortcut and self.compiles_shortcuts(count, fits)

    def long_run_work(self, count: int, fits: int = 1) -> int:
        """A measure of the time that such a run takes on a CPU."""
        numbers = (self._quick if self.has_shortcut else self).work
        return work_of(numbers, count, fits * self.estimator.fits)

    def with_solution(self, solution: Solution) -> "FittedModel":
        return FittedModel(**self.parts_of(Estimation), solution=solution, doubt=self.plan.doubt)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class FittedModel(Estimation):
    """One fit.

    Attributes:
        doubt: An error that did not stop the fit, but that its result should mention.
    """

    solution: Solution
    doubt: AutobiasError | None

    @property
    def lacks_information(self) -> bool:
        """Whether the density stops so abruptly that the score has no variance."""
        return self.plan.lacks_information
