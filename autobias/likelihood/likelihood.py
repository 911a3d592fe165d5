"""A kernel joined to its design and weights: the log-likelihood of the data and its derivatives."""

from collections.abc import Callable
from dataclasses import field, replace
from functools import reduce, wraps
from math import prod
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import STATIC, Same, namespace, node
from autobias.core.shapes import (
    Array,
    AtNodes,
    ByRow,
    Flag,
    Matrix,
    Predictors,
    Responses,
    Scalar,
    Tree,
    Vector,
)
from autobias.likelihood.cone import Cone
from autobias.likelihood.design import Bordered, Coordinates, Design, Varied
from autobias.likelihood.parameters import Box
from autobias.numerics.blocks import Fresh, Pick, add, every_row, these_rows
from autobias.numerics.counting import Groups
from autobias.numerics.newton import Observed
from autobias.tracing.kernel import Kernel

# The host sums over this many rows at a time, so that what it holds for each stays in the cache.
_ROWS_AT_ONCE = 2**15
# The most rows times parameters in a small design.
_SMALL = 2**13


class Patterns(NamedTuple):
    """Where rows of covariates repeat: the first of each pattern, each row's, and their design."""

    first: Int[Array, " patterns"]
    groups: Groups
    design: Design


def _in_blocks(total: Callable[[Any, Vector, Responses], Same]) -> Callable[..., Same]:
    """A method that sums over the rows, applied on the host to a block of them at a time."""

    @wraps(total)
    def summed(self: "Likelihood", phi: Vector, y: Responses) -> Same:
        if self.length <= _ROWS_AT_ONCE or namespace(phi, y, self.weights) is not np:
            return total(self, phi, y)
        starts = range(0, self.length, _ROWS_AT_ONCE)
        axis = -1 - len(self.response.shape)
        picks = (these_rows(slice(start, start + _ROWS_AT_ONCE)) for start in starts)
        return reduce(add, (total(self.rows(pick), phi, pick(y, axis)) for pick in picks))

    return summed


@node
class Likelihood:
    """Everything about a model and its data but the responses, in working coordinates.

    Attributes:
        covariates: What the kernel reads of each row besides its predictors, rows first.
        x: The user's covariates, if the model has a sampler of its own to give them to.
        identical: Whether there are no covariates, so that all rows have one distribution.
        unweighted: Whether every weight is known to be 1.

    Class attributes:
        what: How messages speak of such a model.
        is_rowwise: Whether it is a plain sum of the kernel over rows. If not, a subclass has its
            own `loglik`, `loglik_and_score`, `observed` and `contributions`.
        is_traceable: Whether it also takes JAX arrays, and so can be compiled.
        score_is_gradient: Whether the score in adjusted equations is the gradient of their
            log-likelihood. It is not if further parameters solve adjusted equations at each φ.
    """

    what: ClassVar[str] = "a model of independent rows"
    is_rowwise: ClassVar[bool] = True
    is_traceable: ClassVar[bool] = True
    score_is_gradient: ClassVar[bool] = True

    kernel: Kernel
    design: Design
    covariates: list[Array]
    x: Tree
    weights: ByRow
    coordinates: Coordinates
    box: Box | None
    patterns: Patterns | None
    identical: bool = field(metadata=STATIC)
    unweighted: bool = field(metadata=STATIC)

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return self.design.shape[-1]

    @property
    def length(self) -> int:
        """The number of rows."""
        return self.weights.shape[-1]

    @property
    def is_small(self) -> bool:
        """Whether single rows can matter to where roots lie."""
        return self.length * self.size <= _SMALL

    @property
    def observations(self) -> int:
        """Their number. A lone row may hold them all."""
        return self.length if self.length > 1 else prod(self.response.shape)

    @property
    def shows_each_term(self) -> bool:
        """Whether the kernel gives each observation's part, and not only their sum."""
        return self.is_rowwise and self.observations == self.length

    @property
    def has_loglik(self) -> bool:
        """Whether the kernel is a log-density, and not a vector of estimating functions."""
        return self.kernel.order != 1

    @property
    def response(self) -> Any:
        """The shape and dtype of one response, as the user's function receives it."""
        return self.kernel.function.argument(self.kernel.pieces)

    @property
    def units(self) -> Groups | None:
        """The independent units, where each is several rows."""
        return None

    @property
    def cone(self) -> Cone | None:
        """What keeps a covariance matrix among the parameters positive definite."""
        return None

    @property
    def states_its_edges(self) -> bool:
        """Whether `box` and `cone` are known to be the only edges of the parameter space."""
        return False

    def encode(self, y: Responses) -> Responses:
        """Data sets with whatever is worked out once for each."""
        return y

    def decode(self, y: Responses) -> Responses:
        """Drawn data sets without any axis that `encode` adds."""
        return y

    def at(self, eta: Predictors, y: Array, order: int, shares_work: bool = False) -> list[Array]:
        """The kernel and its derivatives in η, for responses that end in `*lanes rows`."""
        found = self.kernel(eta, [y, *self.covariates], order, shares_work)
        if found[0].shape[-1] == self.length:
            return found
        return [namespace(eta).broadcast_to(a, (*a.shape[:-1], self.length)) for a in found]

    def log_at_nodes(self, eta: Predictors, nodes: AtNodes) -> AtNodes:
        """The log-density of each row at several responses."""
        return self.at(eta, nodes, 0)[0]

    def counted(self, by_row: Array, otherwise: float = 0.0) -> Array:
        """Values with rows of zero weight blanked, whatever they hold."""
        if self.unweighted:
            return by_row
        return namespace(by_row, self.weights).where(self.weights > 0, by_row, otherwise)

    def weighted(self, by_row: Array) -> Array:
        """Values times their rows' weights."""
        return by_row if self.unweighted else by_row * self.weights

    def by_row(self, phi: Vector, y: Responses, order: int) -> list[Array]:
        """Each row's log-density and derivatives in η, zero in rows of zero weight."""
        return list(map(self.counted, self.at(self.design.predictors(phi), y, order)))

    def slopes(self, phi: Vector, y: Responses, order: int) -> tuple[Scalar | None, list[Array]]:
        """The log-likelihood, if there is one, and each row's score with its derivatives in η."""
        if not self.has_loglik:
            return None, self.by_row(phi, y, order)
        value, *slopes = self.by_row(phi, y, order + 1)
        return self.weighted(value).sum(-1), slopes

    def row_slopes(self, phi: Vector, y: Responses) -> Predictors:
        """The slope of the whole log-likelihood in each row's predictors."""
        return self.weighted(self.by_row(phi, y, 1)[1])

    @_in_blocks
    def loglik(self, phi: Vector, y: Responses) -> Scalar:
        return self.weighted(self.by_row(phi, y, 0)[0]).sum(-1)

    @_in_blocks
    def loglik_and_score(self, phi: Vector, y: Responses) -> tuple[Scalar, Vector]:
        loglik, (slope,) = self.slopes(phi, y, 0)
        return loglik, self.design.pull(self.weighted(slope))

    @_in_blocks
    def observed(self, phi: Vector, y: Responses) -> Observed:
        value, slope, curvature = map(self.weighted, self.by_row(phi, y, 2))
        return Observed(value.sum(-1), self.design.pull(slope), self.design.gram(-curvature))

    def contributions(
        self, phi: Vector, y: Responses
    ) -> tuple[Scalar, Float[Array, "*lanes rows q"], Matrix]:
        """The log-likelihood, each observation's part in the score, and the information."""
        raise NotImplementedError

    def unit_scores(self, parts: Float[Array, "*lanes rows q"]) -> Float[Array, "*lanes rows q"]:
        """For each row, the score of its independent unit, from the rows' `contributions`."""
        return parts

    def empirical_adjustment(self, phi: Vector, y: Responses, moves: Array, cov: Matrix) -> Vector:
        """−Σ H_c · move_c − ½ ∂tr(cov · H), for the move j⁻¹S that each row's unit c makes."""
        raise NotImplementedError

    def advance(self, phi: Vector, step: Vector) -> Vector:
        """Take a step, or as much of it as the constraints allow."""
        if self.box is None:
            return phi + step
        wanted = step @ self.coordinates.basis.T
        allowed = self.box.shorten(self.coordinates.to_theta(phi), wanted)
        return phi + step + (allowed - wanted) @ self.coordinates.inverse.T

    def admits(self, phi: Vector) -> Flag:
        """Whether the constraints hold."""
        if self.box is None:
            return np.True_
        return self.box.holds(self.coordinates.to_theta(phi)).all(-1)

    def is_cornered(self, phi: Vector, step: Vector) -> Flag:
        """Whether a search should stop short of an edge that it is heading far beyond."""
        return np.False_

    def has_kinks(self, phi: Vector, y: Responses) -> bool:
        """Whether, near `phi`, further parameters that it maximises over may change peaks."""
        return False

    def for_search(self) -> Self:
        """The same, free to remember what it finds at one point of a search for the next."""
        return self

    def as_fitted(self) -> Self:
        """The same, with any effects that it would solve for held where the fit left them."""
        return self

    def reweighted(self, weights: ByRow | Varied) -> Self:
        if isinstance(weights, Varied):
            weighted = self if weights.weights is None else self.reweighted(weights.weights)
            return replace(weighted, design=replace(self.design, column=weights.column))  # type: ignore[call-arg]
        return replace(self, weights=weights, unweighted=False)

    def with_products(self) -> Self:
        """The same likelihood, ready for many data sets."""
        patterns = self.patterns
        patterns = patterns and patterns._replace(design=patterns.design.with_products())
        return replace(self, design=self.design.with_products(), patterns=patterns)

    def merged(self) -> tuple[Self, Pick]:
        """One row for each pattern of covariates, with the weight of all; and which rows."""
        if self.patterns is None:
            return self.distinct(), every_row
        first, groups, design = self.patterns
        weights = self.weights[..., None]
        rows = replace(self, design=design)._of_rows(these_rows(first))
        return rows.reweighted(groups.sums(weights)[..., 0]), these_rows(first)

    def distinct(self) -> Self:
        """The rows that expectations run over: without covariates, one stands for all."""
        return self.reweighted(self.weights.sum(-1, keepdims=True)) if self.identical else self

    def rows(self, pick: Pick, fresh: Fresh = None) -> Self:
        """Some of the rows. Those that are not `fresh` get no weight."""
        if pick is every_row:
            return self
        rows = replace(self, design=self.design.rows(pick))._of_rows(pick)
        return rows if fresh is None else rows.reweighted(rows.weights * fresh)

    def _of_rows(self, pick: Pick) -> Self:
        covariates, x = jax.tree.map(lambda leaf: pick(leaf, 0), (self.covariates, self.x))
        weights = pick(self.weights, -1)
        return replace(self, covariates=covariates, x=x, weights=weights, patterns=None)

    def of_lanes(self, index: Int[Array, " lanes"]) -> Self:
        chosen = self if self.weights.ndim == 1 else replace(self, weights=self.weights[index])
        if isinstance(self.design, Bordered):
            return replace(chosen, design=self.design.for_these(index))
        return chosen

    def variation(self, like: ByRow | Varied | None, lanes: int) -> ByRow | Varied | None:
        """The inverse of `reweighted`, with a row for each lane."""
        shape = lanes, self.length
        weights = np.broadcast_to(self.weights, shape)
        if isinstance(like, Varied):
            column = np.broadcast_to(self.design.column, shape)  # type: ignore[attr-defined]
            return Varied(None if like.weights is None else weights, column)
        return None if like is None else weights
