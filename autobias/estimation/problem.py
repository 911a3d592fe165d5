"""What an estimator is given, and what it returns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import by_precision, float_type, take
from autobias.core.status import Status
from autobias.expectation.rule import Expectation
from autobias.expectation.sampler import Sampler
from autobias.likelihood.design import with_products
from autobias.likelihood.likelihood import Likelihood
from autobias.tensors.moments import Moments


class Controls(NamedTuple):
    """Solver settings. They are data, so changing them compiles nothing.

    Attributes:
        tolerance: The step, in standard errors, below which a fit has converged.
        max_steps: Evaluations allowed.
        accelerate: Whether quasi-Fisher scoring may extrapolate.
    """

    tolerance: Any
    max_steps: Any
    accelerate: Any


def controls(tolerance: float = 1e-9, max_steps: int = 200, accelerate: bool = True) -> Controls:
    """Settings, with the tolerance raised to what the working precision can reach."""
    tolerance = max(tolerance, by_precision(0, 1e-3))
    return Controls(float_type().type(tolerance), np.int32(max_steps), np.bool_(accelerate))


def replicate_controls() -> Controls:
    """Settings for resampled and simulated data, where Monte Carlo error dwarfs the solver's."""
    return controls(1e-6, 100)


def noise_floor() -> float:
    """A step, in standard errors, small enough to accept once rounding stops all progress."""
    return by_precision(1e-6, 1e-2)


class Problem(eqx.Module):
    """A likelihood with the means to take expectations and to simulate, where they are needed."""

    likelihood: Likelihood
    expectation: Expectation | None
    sampler: Sampler | None
    controls: Controls
    differentiable: bool = eqx.field(static=True, default=False)

    def moments(self, phi: Array) -> Moments:
        """Expectations at `phi`."""
        assert self.expectation is not None
        return Moments(self.likelihood, self.expectation, phi, differentiable=self.differentiable)

    @property
    def is_random(self) -> bool:
        """Whether expectations are by Monte Carlo."""
        return self.expectation is not None and self.expectation.rule.is_random

    def anchored(self, phi: Array) -> "Problem":
        """The same problem with its rule placed afresh at `phi`."""
        if self.expectation is None:
            return self
        return replace(self, expectation=self.expectation.anchored(self.likelihood, phi))

    def near(self, phi: Array) -> "Problem":
        """A problem whose expectations hold at `phi`. Exact rules follow θ by themselves."""
        return self.anchored(phi) if self.is_random else self

    def with_key(self, key: Array) -> "Problem":
        """The same problem with fresh Monte Carlo draws."""
        if not self.is_random:
            return self
        return eqx.tree_at(
            lambda problem: problem.expectation.rule.key, self, jax.random.fold_in(key, 1)
        )

    def reweighted(self, weights: Array) -> "Problem":
        return replace(self, likelihood=self.likelihood.reweighted(weights))

    def repeated(self, index: Array | None) -> "Problem":
        """The problem on the rows `index`, each with weight 1: frequencies written out."""
        if index is None:
            return self
        rows = self.likelihood.rows(lambda array, axis: jnp.take(array, index, axis=axis))
        rows = replace(rows, design=with_products(rows.design), weights=jnp.ones(len(index)))
        if rows.x is None:
            return replace(self, likelihood=rows)
        expectation, sampler = self.expectation, self.sampler
        if expectation is not None:
            domain, anchor = take((expectation.domain, expectation.anchor), index)
            expectation = replace(expectation, domain=domain, anchor=anchor)
        if sampler is not None:
            sampler = replace(sampler, domain=take(sampler.domain, index))
        return replace(self, likelihood=rows, expectation=expectation, sampler=sampler)

    def frozen(self) -> "Problem":
        """The problem as a solver's loop sees it: derivatives go through `root` instead."""
        return jax.lax.stop_gradient(replace(self, differentiable=False))

    def root(self, equations: Callable[[Array], Array], phi: Array) -> Array:
        """`phi`, a root of `equations`, with its implicit derivatives attached if wanted."""
        if not self.differentiable:
            return phi

        def tangent_solve(linear: Callable[[Array], Array], target: Array) -> Array:
            return jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(target)), target)

        return jax.lax.custom_root(equations, phi, lambda _, found: found, tangent_solve)


class Resamples(NamedTuple):
    """How many samples an estimator refitted, and how many of them gave no estimate."""

    total: Any
    infinite: Any
    singular: Any
    failed: Any


class Solution(NamedTuple):
    """An estimate and its covariance in working coordinates, and how the search ended.

    Attributes:
        error: The largest error in the expectation rule's checks.
        drift: For each of the user's parameters, 0 if its estimate is finite, ±1 if it is ±∞,
            and NaN if an infinite estimate of others leaves it undetermined.
    """

    phi: Array
    cov: Array
    loglik: Array
    status: Array
    iterations: Array
    error: Array
    drift: Array
    resamples: Resamples

    @property
    def converged(self) -> Array:
        return self.status == Status.CONVERGED

    def unless(self, trouble: Any, status: Status) -> "Solution":
        """Mark a converged solution with `status` where there is `trouble`."""
        return self._replace(status=jnp.where(self.converged & trouble, int(status), self.status))


def solution(
    likelihood: Likelihood, phi: Array, cov: Array, loglik: Array, status: Any, iterations: Any = 0
) -> Solution:
    """A solution with nothing infinite, inexact or resampled."""
    none = jnp.zeros((), jnp.int32)
    drift = jnp.zeros_like(likelihood.coordinates.origin)
    counts = jnp.asarray(status, jnp.int32), jnp.asarray(iterations, jnp.int32)
    return Solution(phi, cov, loglik, *counts, jnp.zeros(()), drift, Resamples(*[none] * 4))
