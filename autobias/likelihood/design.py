"""The linear map from working coordinates to each row's predictors.

The solver works in coordinates φ, with θ = origin + basis · φ, chosen so that the columns of the
design are orthonormal. Raw, correlated columns then cost neither accuracy nor iterations.
Arrays over rows keep the rows last, which is the axis that the CPU vectorises.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import all_finite, by_precision, select
from autobias.numerics.blocks import Pick, cache_rows, sum_blocks
from autobias.numerics.linalg import triangular_root

# Below this many entries the products of the design's columns are kept, which turns the
# information of a whole batch of replicates into one matrix product.
_PRODUCTS_LIMIT = 2**17


class Coordinates(NamedTuple):
    """θ = origin + basis · φ. Parameters that are held fixed have zero rows in `basis`."""

    origin: Array
    basis: Array
    inverse: Array

    def to_theta(self, phi: Any) -> Any:
        return self.origin + phi @ self.basis.T

    def from_theta(self, theta: Any) -> Any:
        return (theta - self.origin) @ self.inverse.T

    def covariance(self, working: Any) -> Any:
        """A covariance of φ as a covariance of θ."""
        return self.basis @ working @ self.basis.T

    def variances(self, working: Array) -> Array:
        """The diagonal of `covariance`."""
        return jnp.sum((self.basis @ working) * self.basis, axis=-1)


class Design(eqx.Module):
    """η = offset + jacobian · φ, with shapes `[k, rows]` and `[k, rows, q]`.

    A design with one row is shared by all observations.
    """

    jacobian: Array
    offset: Array
    # Rows (a, b, i) and columns (r, s) of J[a, i, r] · J[b, i, s], and the transpose.
    products: tuple[Array, Array] | None = None

    @property
    def is_shared(self) -> bool:
        return self.offset.shape[1] == 1

    def _pooled(self, by_row: Array) -> Array:
        return by_row.sum(axis=-1, keepdims=True) if self.is_shared else by_row

    def predictors(self, phi: Array) -> Array:
        """η, `[k, rows]`."""
        if self.products is None:
            return self.offset + self.jacobian @ phi
        # With φ on the left, a batch of replicates comes out first and needs no transposing.
        return self.offset + jnp.tensordot(phi, self.jacobian, (0, 2))

    def pull(self, by_row: Array) -> Array:
        """Σ Jᵢᵀ vᵢ for v of shape `[k, rows]`."""
        return jnp.tensordot(self._pooled(by_row), self.jacobian, 2)

    def gram(self, by_row: Array) -> Array:
        """Σ Jᵢᵀ Wᵢ Jᵢ for W of shape `[k, k, rows]`."""
        by_row = self._pooled(by_row)
        if self.products is not None:
            return (by_row.ravel() @ self.products[0]).reshape(self.jacobian.shape[-1], -1)

        def on_block(pick: Pick, fresh: Array) -> Array:
            jacobian, weights = pick(self.jacobian, 1), jnp.where(fresh, pick(by_row, 2), 0.0)
            if len(weights) <= 4:
                weighted = sum(weights[:, b, :, None] * jacobian[b] for b in range(len(weights)))
            else:
                weighted = jnp.einsum("abn,bnq->anq", weights, jacobian)
            return jnp.tensordot(jacobian, weighted, ((0, 1), (0, 1)))

        k, rows, q = self.jacobian.shape
        return sum_blocks(on_block, rows, cache_rows(k * q))

    def spread(self, matrix: Array) -> Array:
        """Jᵢ V Jᵢᵀ for each row, `[k, k, rows]`."""
        if self.products is not None:
            return (matrix.ravel() @ self.products[1]).reshape(len(self.offset), *self.offset.shape)
        mapped = self.jacobian @ matrix
        if len(mapped) <= 4:
            return (mapped[:, None] * self.jacobian[None]).sum(-1)
        return jnp.einsum("anq,bnq->abn", mapped, self.jacobian)

    def rows(self, pick: Any) -> "Design":
        """The design of some rows; `pick(array, axis)` selects them."""
        return self if self.is_shared else Design(pick(self.jacobian, 1), pick(self.offset, 1))


def with_products(design: Design) -> Design:
    """Keep the products of a small design's columns."""
    k, rows, q = design.jacobian.shape
    if k * k * rows * q * q > _PRODUCTS_LIMIT:
        return design
    products = design.jacobian[:, None, :, :, None] * design.jacobian[None, :, :, None, :]
    products = products.reshape(-1, q * q)
    return Design(design.jacobian, design.offset, (products, products.T))


def whitening(gram: Array) -> tuple[Array, Array]:
    """A matrix T with Tᵀ · gram · T near the identity, and its inverse.

    Any invertible T gives the same fit, so a small ridge costs nothing and keeps it finite.
    """
    gram = jax.lax.stop_gradient(gram)
    size = jnp.sqrt(jnp.where(jnp.diagonal(gram) > 0, jnp.diagonal(gram), 1.0))
    ridge = by_precision(1e-13, 1e-5) * jnp.eye(len(gram))
    root, inverse = triangular_root(gram / size / size[:, None] + ridge)
    root, inverse = select(all_finite(root, inverse), (root, inverse), (jnp.eye(len(gram)),) * 2)
    return inverse / size[:, None], root * size
