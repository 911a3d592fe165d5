"""A log-likelihood bound to its covariates and weights, and its derivatives."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import by_precision, float_type
from autobias.likelihood.constraints import Box
from autobias.likelihood.density import Density
from autobias.likelihood.design import Coordinates, Design, whitening, with_products
from autobias.numerics.blocks import Pick, cache_rows, join_blocks, sum_blocks
from autobias.tracing.compiling import compiled


class Observed(NamedTuple):
    """The log-likelihood of the data, its score and the observed information."""

    loglik: Array
    score: Array
    information: Array


def derivatives(function: Callable[[Array], Array], eta: Array, order: int) -> list[Array]:
    """The value of `function` and its derivatives in η, each new axis first.

    `eta` is `[k, rows]` and each row of the result depends on its own row only. Forward mode
    keeps a NaN in the unused branch of a `where` out of the derivatives.
    """
    if order == 0:
        return [function(eta)]
    basis = jnp.broadcast_to(jnp.eye(len(eta), dtype=eta.dtype)[:, :, None], (len(eta), *eta.shape))

    def along(direction: Array) -> tuple[list[Array], Array]:
        lower, slopes = jax.jvp(lambda e: derivatives(function, e, order - 1), (eta,), (direction,))
        return lower, slopes[-1]

    lower, highest = jax.vmap(along, out_axes=(None, 0))(basis)
    return [*lower, highest]


class Likelihood(eqx.Module):
    """Everything about a model and its data but the responses, in working coordinates.

    A joint model is one row that holds the whole data set. Leaves of `x` that nothing needs once
    the design is made may be empty.
    """

    density: Density
    design: Design
    x: Any
    weights: Array
    coordinates: Coordinates
    box: Box | None

    @property
    def size(self) -> int:
        """The number of free parameters."""
        return self.design.jacobian.shape[-1]

    def log(self, eta: Array, y: Array) -> Array:
        """The log-density of each row's response, rows last."""
        if eta.shape[1] == 1:
            return jax.vmap(self.density.log, (None, 0, 0), -1)(eta[:, 0], y, self.x)
        return jax.vmap(self.density.log, (1, 0, 0), -1)(eta, y, self.x)

    def log_at_nodes(self, eta: Array, nodes: Array, forward_only: bool = False) -> Array:
        """The log-density at `[nodes, rows]` responses, or at `[nodes, 1]` common to all rows.

        It is faster with `forward_only`, a promise that no reverse-mode derivative will be taken.
        """
        predictors, by_eta = (eta[:, 0], None) if eta.shape[1] == 1 else (eta, 1)
        nodes, by_y = (nodes, 0) if nodes.shape[1] == len(self.weights) else (nodes[:, 0], None)
        log = partial(self.density.log, many=forward_only and len(nodes) > 4)
        shared = self.x is None and by_y is None
        over_rows = jax.vmap(log, (by_eta, by_y, 0), -1, axis_size=1 if shared else None)
        return jax.vmap(over_rows, (None, 0, None))(predictors, nodes, self.x)

    def by_row(self, phi: Array, y: Array, order: int) -> list[Array]:
        """Each row's log-density and derivatives in η, zero in rows of zero weight."""
        terms = derivatives(lambda eta: self.log(eta, y), self.design.predictors(phi), order)
        return [jnp.where(self.weights > 0, term, 0.0) for term in terms]

    def slopes(self, phi: Array, y: Array, order: int) -> tuple[Array | None, list[Array]]:
        """The log-likelihood, if there is one, and each row's score with its derivatives in η."""
        if self.density.is_score:
            return None, self.by_row(phi, y, order)
        value, *slopes = self.by_row(phi, y, order + 1)
        return (value * self.weights).sum(), slopes

    def loglik(self, phi: Array, y: Array) -> Array:
        return (self.by_row(phi, y, 0)[0] * self.weights).sum()

    def loglik_and_score(self, phi: Array, y: Array) -> tuple[Array, Array]:
        value, slope = self.by_row(phi, y, 1)
        return (value * self.weights).sum(), self.design.pull(slope * self.weights)

    def observed(self, phi: Array, y: Array) -> Observed:
        value, slope, curvature = self.by_row(phi, y, 2)
        return Observed(
            (value * self.weights).sum(),
            self.design.pull(slope * self.weights),
            self.design.gram(-curvature * self.weights),
        )

    def advance(self, phi: Array, step: Array) -> Array:
        """Take a step, or as much of it as the constraints allow."""
        if self.box is None:
            return phi + step
        wanted = self.coordinates.basis @ step
        allowed = self.box.shorten(self.coordinates.to_theta(phi), wanted)
        return phi + step + self.coordinates.inverse @ (allowed - wanted)

    def admits(self, phi: Array) -> Array:
        """Whether the constraints hold."""
        if self.box is None:
            return jnp.array(True)
        return self.box.holds(self.coordinates.to_theta(phi)).all()

    def reweighted(self, weights: Array) -> "Likelihood":
        return replace(self, weights=weights)

    def distinct(self) -> "Likelihood":
        """The rows that expectations run over: without covariates, one stands for all."""
        return self if self.x is not None else self.reweighted(self.weights.sum(keepdims=True))

    def rows(self, pick: Pick) -> "Likelihood":
        """Some of the rows; `pick(array, axis)` selects them."""
        x = jax.tree.map(lambda leaf: pick(leaf, 0), self.x)
        return replace(self, design=self.design.rows(pick), x=x, weights=pick(self.weights, 0))


def bind(
    density: Density, x: Any, weights: Any, theta: Any, free: np.ndarray, box: Box | None
) -> tuple[Likelihood, Array]:
    """Bind a density to its rows, with only the `free` parameters left to estimate.

    Also returns the Gram matrix of the whitened design, which is singular where columns are
    aliased and near the identity otherwise.
    """
    selection = np.eye(len(free), dtype=float_type())[:, free]
    x, weights = jax.device_put((x, weights))
    design, coordinates, gram = _whitened_design(density, x, weights, theta * ~free, selection)
    return Likelihood(density, design, x, weights, coordinates, box), gram


@compiled
def _whitened_design(
    density: Density, x: Any, weights: Array, origin: Array, selection: Array
) -> tuple[Design, Coordinates, Array]:
    if not density.is_split:
        design = with_products(Design(selection[:, None, :], origin[:, None]))
        return design, Coordinates(origin, selection, selection.T), selection.T @ selection

    offset = jax.vmap(density.predictors, (None, 0), 1)(origin, x)
    size = cache_rows(len(offset) * len(origin))

    def raw(pick: Pick) -> Array:
        rows = jax.tree.map(lambda leaf: pick(leaf, 0), x)
        slopes = jax.vmap(jax.jacrev(density.predictors), (None, 0), 1)(origin, rows)
        return jnp.where(pick(weights, 0)[:, None] > 0, slopes, 0.0)

    def gram(jacobian: Callable[[Pick], Array]) -> Array:
        def on_block(pick: Pick, fresh: Array) -> Array:
            block = jnp.where(fresh[:, None], jacobian(pick), 0.0)
            return jnp.tensordot(block, block, ((0, 1), (0, 1)))

        return sum_blocks(on_block, len(weights), size)

    basis, inverse = whitening(selection.T @ gram(raw) @ selection)
    coordinates = Coordinates(origin, selection @ basis, inverse @ selection.T)
    jacobian = join_blocks(lambda pick: raw(pick) @ coordinates.basis, len(weights), size, axis=1)
    whitened_gram = gram(lambda pick: pick(jacobian, 1))
    return with_products(Design(jacobian, offset)), coordinates, whitened_gram


def flat_directions(
    matrix: Any, coordinates: Coordinates, floor: float | None = None
) -> np.ndarray:
    """Which parameters take part in the directions where a matrix on φ is singular."""
    values, vectors = np.linalg.eigh(matrix)
    null = vectors[:, values < (floor or by_precision(1e-9, 1e-4))]
    # Each parameter's move is measured against the size of its column.
    moves = np.asarray(coordinates.basis) @ null
    moves = np.abs(moves) * np.linalg.norm(coordinates.inverse, axis=0)[:, None]
    return np.any(moves > 1e-4 * moves.max(axis=0, initial=0.0), axis=1)
