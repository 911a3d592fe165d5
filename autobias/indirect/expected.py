"""Bridges that average the naive estimating function under the true model."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError
from autobias.core.random import typed
from autobias.core.shapes import Array, ByRow, Flag, Key, Matrix, Responses, Theta, Tree, Vector
from autobias.estimation.binding import bind
from autobias.estimation.planning import planned, required
from autobias.expectation.rule import Expectation, block_rows
from autobias.expectation.terms import check, make_terms
from autobias.indirect.bridges import Bridge
from autobias.indirect.statistics import Intermediate
from autobias.likelihood.calling import flat_shape, trace_with_covariates
from autobias.likelihood.data import readings
from autobias.likelihood.equations import RowEquations, read_rows
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Layout
from autobias.likelihood.weights import frequency
from autobias.numerics.blocks import Pick, join_blocks
from autobias.numerics.linalg import RowVectors, centred, sum_of_squares
from autobias.tracing.compiling import compiled
from autobias.tracing.program import Traced

# In standard errors, between a rule and the next finer.
_AGREEMENT = 0.01
# Linearity is tested this far between two responses, at no round number, to this relative error.
_BETWEEN, _LINEAR = 0.3183, 1e-5

# Nodes of less probability are skipped, since the function may overflow there.
_NO_MASS = 1e-100


@dataclass(frozen=True)
class Expected:
    """A bridge derived from the true model: the exact mean of the naive estimating function.

    A bare `Model` given as the bridge means `Expected(model)`.

    Args:
        model: The true `Model` of one response; or `mean(theta, x)`, its conditional mean, if
            the naive estimating function is linear in the response.
        x: The true model's covariates, by default those of the data.
        z: The naive analysis's covariates in the same rows. By default the rows are the data's
            own, and inference is conditional on them. Given, they stand for the population.
        weights: With `z`, the share of the population in each row.
    """

    model: Model | Callable[..., Any]
    x: Any = None
    z: Any = None
    weights: Any = None

    _OTHER_ROWS: ClassVar[str] = "population"


@dataclass(frozen=True)
class Validation(Expected):
    """As `Expected`, but the pairs `(x, z)` are a second sample, whose error adds to the variance.

    The `weights` are frequencies.
    """

    _OTHER_ROWS: ClassVar[str] = "validation"


def _naive(function: Traced, s: Vector, y: Responses, z: Tree) -> Vector:
    """The naive estimating function of one row, whose first part is the response."""
    return function(s, y.astype(function.argument(1).dtype), z)


class ByMean(eqx.Module):
    """E[g(s; Y, z) | x] for g linear in Y."""

    mean: Traced
    x: Tree

    def __call__(
        self, function: Traced, theta: Theta, s: Vector, z: Tree
    ) -> tuple[RowVectors, Flag]:
        rows = jax.vmap(lambda x, z: _naive(function, s, self.mean(theta, x), z))(self.x, z)
        return rows, jnp.array(True)


class ByRule(eqx.Module):
    """E[g(s; Y, z) | x] by one of the engine's rules, and whether the rule passes its checks."""

    likelihood: Likelihood
    expectation: Expectation

    def finer(self) -> "ByRule | None":
        finer = next(self.expectation.refinements(), None)
        return None if finer is None else replace(self, expectation=finer)

    def __call__(
        self, function: Traced, theta: Theta, s: Vector, z: Tree
    ) -> tuple[RowVectors, Flag]:
        # As JAX arrays, since a call outside any trace may still differentiate in `s`.
        likelihood, expectation = jax.tree.map(
            jnp.asarray, (self.likelihood.distinct(), self.expectation)
        )
        phi = likelihood.coordinates.from_theta(theta)

        def on_block(pick: Pick) -> Array:
            of_block = expectation.rows(pick)
            rows = jax.tree.map(lambda leaf: pick(leaf, 0), z)
            terms = make_terms(likelihood.rows(pick), of_block, phi)
            mass = terms.probability[..., None]
            y = of_block.domain.decode(terms.nodes)
            shape = len(y), max(map(len, jax.tree.leaves(rows)), default=mass.shape[1])
            at_node = jax.vmap(lambda y, z: _naive(function, s, y, z))
            values = jax.vmap(at_node, (0, None))(jnp.broadcast_to(y, shape), rows)
            means = jnp.sum(mass * jnp.where(mass > _NO_MASS, values, 0), axis=0)
            error = check(terms, terms.information()).error(expectation.normalised)
            return jnp.vstack([means.T, jnp.full(len(means), error)])

        size = block_rows(likelihood, expectation.rule.size * len(s) * (1 + len(theta)))
        found = join_blocks(on_block, phi, likelihood.length, size)
        return found[:-1].T, found[-1].max() <= expectation.limit


class Averaged(Bridge):
    """F(θ, s), the mean over rows of the naive estimating function's expectation.

    Attributes:
        rows: "own" for the data's rows, "population", or "validation".
        sandwich: Whether the variance comes from each observation's estimating function.
    """

    function: Traced
    expect: ByMean | ByRule
    z: Tree
    counts: ByRow
    rows: str = eqx.field(static=True)
    sandwich: bool = eqx.field(static=True)

    _SOURCE: ClassVar[str] = "the true mean"

    @property
    def label(self) -> str:
        return self._SOURCE + " in validation data" * (self.rows == "validation")

    def _each(self, theta: Theta, s: Vector) -> RowVectors:
        means = self.expect(self.function, theta, s, self.z)[0]
        return jnp.where(self.counts[:, None] > 0, means, 0)

    def residual(self, theta: Theta, s: Vector) -> Vector:
        return self.counts @ self._each(theta, s) / self.counts.sum()

    def contributions(self, theta: Theta, observed: Intermediate) -> RowVectors:
        assert observed.equations is not None
        # Given the covariates, only the departure from each row's expectation is random.
        expected = self._each(theta, observed.s) if self.rows == "own" else 0
        return (expected - observed.equations(observed.s)) / observed.equations.n

    def variance(self, theta: Theta, observed: Intermediate) -> Matrix:
        assert observed.equations is not None
        if self.sandwich:
            shares = self.contributions(theta, observed)
            main = observed.dependence.variance(shares, observed.equations.counts)
        else:
            main = super().variance(theta, observed)
        if self.rows != "validation":
            return main
        deviations = centred(self._each(theta, observed.s), self.counts)[0]
        return main + sum_of_squares(deviations / self.counts.sum(), self.counts)

    def reweighted(self, counts: ByRow) -> Bridge:
        return replace(self, counts=counts) if self.rows == "own" else self

    def redrawn(self, key: Key) -> Bridge:
        if self.rows != "validation":
            return self
        total = self.counts.sum()
        counts = jax.random.multinomial(typed(key), total, self.counts / total, dtype=float_type())
        return replace(self, counts=counts)


class Integrated(Averaged):
    """The same by a rule, which has to be checked."""

    expect: ByRule

    _SOURCE: ClassVar[str] = "expectations under the true model"

    def refinements(self) -> Iterator[Bridge]:
        # Each needs a still finer rule to be checked against.
        rule = self.expect.finer()
        while rule is not None and (finer := rule.finer()) is not None:
            yield replace(self, expect=rule)
            rule = finer

    @compiled
    def is_exact(self, theta: Theta, s: Vector, transform: Matrix, /) -> Flag:
        """Whether the rule passes its checks, and a finer one agrees."""
        means, passed = self.expect(self.function, theta, s, self.z)
        if (finer := self.expect.finer()) is None:
            return passed
        changes = finer(self.function, theta, s, self.z)[0] - means
        change = self.counts @ jnp.where(self.counts[:, None] > 0, changes, 0) / self.counts.sum()
        return passed & (jnp.linalg.norm(change @ transform) < _AGREEMENT)


def _split(equations: RowEquations | None) -> tuple[Responses, Tree]:
    if equations is None:
        raise AutobiasError(
            "A bridge from the true model takes the expectation of each row's contribution. Write "
            "the statistic with Means or Auxiliary, or give simulate=."
        )
    data = equations.data
    y, z = data if isinstance(data, tuple) and len(data) == 2 else (data, None)
    if not hasattr(y, "shape"):
        raise AutobiasError("For a bridge from the true model, give the data as y or as (y, x).")
    return y, z


def _shaped_like(z: Tree, observed: Tree) -> Tree:
    def form(tree: Tree) -> Tree:
        return jax.tree.map(lambda leaf: (leaf.shape[1:], leaf.dtype.kind), tree)

    for reading in readings(z):
        if form(reading) == form(observed):
            return reading
    raise AutobiasError("z must have the same columns and shapes as the covariates in the data.")


def _check_linear(equations: RowEquations, s: Vector) -> None:
    y, z = _split(equations)
    if is_traced((equations, s)):
        return
    low = y.min(axis=0)
    high = y.max(axis=0)
    at = [
        np.asarray(RowEquations(equations.function, ((0 * y + value).astype(y.dtype), z))(s))
        for value in (low, high, low + _BETWEEN * (high - low))
    ]
    missed = np.abs(at[0] + _BETWEEN * (at[1] - at[0]) - at[2]).max(axis=0)
    if not (missed <= _LINEAR * np.abs(at).max(axis=(0, 1))).all():
        raise AutobiasError(
            "The naive estimating function is not linear in the response, so the true mean does "
            "not determine its expectation. Give the true Model."
        )


def _by_rule(model: Model, theta: Tree, y: Responses | None, x: Tree, counts: ByRow) -> ByRule:
    bound = bind(model, theta, y, x, role="init", n=len(counts), weights=frequency(counts))
    bound = required(planned(bound, bound.phi))
    if bound.expectation is None or bound.is_random:
        raise AutobiasError("This model's expectations are not exact. Give simulate= instead.")
    return ByRule(bound.likelihood, bound.expectation)


def read_expected(
    given: Expected,
    equations: RowEquations | None,
    theta: Theta,
    layout: Layout,
    s: Vector,
    sandwich: bool,
) -> Averaged:
    """Bind the true model to the rows that it is averaged over, with a rule suited to `theta`."""
    y, z = _split(equations)
    assert equations is not None
    x = z if given.x is None else given.x
    counts = equations.counts
    rows = "own"
    if given.z is not None or isinstance(given, Validation) or given.weights is not None:
        if given.x is None or (given.z is None and z is not None):
            raise AutobiasError("Rows other than the data's own need both x and z.")
        read = read_rows({"x": x, "z": given.z}, frequency(given.weights))
        counts = np.ones(read.n) if read.weights is None else read.weights
        rows = given._OTHER_ROWS
        z = _shaped_like(given.z, z)
    if isinstance(given.model, Model):
        hint = y if rows == "own" and given.model.support is None and sandwich else None
        expect = _by_rule(given.model, layout.unflatten(theta), hint, x, counts)
        return Integrated(equations.function, expect, z, counts, rows, sandwich)
    _check_linear(equations, s)
    mean, x = trace_with_covariates(
        lambda flat, row: jnp.reshape(given.model(layout.unflatten(flat), row), y.shape[1:]),  # type: ignore[operator]
        [(flat_shape(layout),)],
        read_rows(x, frequency(counts)).x,
        False,
        "The true mean",
        lambda: "It is called as mean(theta, x) on one row; wrap a log-likelihood in Model.",
    )
    return Averaged(equations.function, ByMean(mean, x), z, counts, rows, sandwich)
