"""The trapezoid rule on the line, centred and scaled for each row."""

from functools import cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import float_type
from autobias.expectation import locate
from autobias.expectation.rule import Rule, block_rows, map_rows
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.tracing.compiling import compiled

MOST_NODES = 4096


class Stretch(NamedTuple):
    """The map z(t) = a sinh(b sinh(t/b)/a) from an even grid to widths from the mode.

    Spacing starts to grow at about `a` widths. A small `b` makes the map double exponential,
    for heavy tails. The grid reaches `left` and `right` widths.
    """

    a: float
    b: float
    left: float
    right: float

    def grid(self, count: int) -> np.ndarray:
        return np.linspace(self.position(-self.left), self.position(self.right), count)

    def position(self, offset: Any, numpy: Any = np) -> Any:
        return self.b * numpy.arcsinh(self.a * numpy.arcsinh(offset / self.a) / self.b)

    def offset(self, t: Any, numpy: Any = np) -> Any:
        return self.a * numpy.sinh(self.b * numpy.sinh(t / self.b) / self.a)

    def log_slope(self, t: np.ndarray) -> np.ndarray:
        return np.log(np.cosh(self.b * np.sinh(t / self.b) / self.a) * np.cosh(t / self.b))


WIDE = Stretch(1, 2, 1e12, 1e12)
STRETCHES = (
    Stretch(30, 50, 7.5, 7.5),
    Stretch(8, 50, 9, 9),
    Stretch(4, 50, 14, 7),
    Stretch(4, 50, 7, 14),
    Stretch(2, 50, 35, 35),
    Stretch(2.5, 50, 45, 6),
    Stretch(2.5, 50, 6, 45),
    Stretch(1, 50, 300, 300),
    WIDE,
)


class Quadrature(Rule):
    """Nodes at `mode + width · offsets` on the line, beside any point masses."""

    offsets: Any
    log_weights: Any
    # As data, so that all rules of one size share their compilations.
    stretch: Any
    atoms: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.offsets.shape[-1] + self.atoms

    def describe(self) -> str:
        return f"quadrature, {self.size:,} nodes"

    def anchor(self, likelihood: Likelihood, domain: Domain, phi: Array, hint: Any) -> Array:
        return find_bumps(likelihood, domain, phi, hint)

    def nodes(
        self, likelihood: Likelihood, domain: Domain, anchor: Array, eta: Array
    ) -> tuple[Array, Array]:
        height = locate.height_on_line(*jax.lax.stop_gradient((likelihood, domain, eta)))
        centre, width = locate.follow_bump(height, anchor)
        y, log_jacobian = domain.point(centre + width * self.offsets[:, None])
        return with_atoms(domain, y, log_jacobian + jnp.log(width) + self.log_weights[:, None])

    def doubled(self) -> "Quadrature":
        """The rule with the same reach and twice the nodes."""
        return quadrature(2 * len(self.offsets), Stretch(*self.stretch.tolist()), self.atoms)

    def finer(self) -> "Quadrature | None":
        count = len(self.offsets)
        if count >= MOST_NODES:
            return None
        return quadrature(256 if count <= 64 else min(4 * count, MOST_NODES), WIDE, self.atoms)


@compiled
def find_bumps(likelihood: Likelihood, domain: Domain, phi: Array, hint: Any) -> Array:
    """Each row's bump; see `locate.find_bump`. `hint` holds responses."""

    def on_block(rows: Likelihood, extras: tuple[Domain, Any]) -> Array:
        bounds, y = extras
        height = locate.height_on_line(rows, bounds, rows.design.predictors(phi))
        u = y if y is None or bounds.unbounded_scale else bounds.to_line(y)
        return locate.find_bump(height, len(rows.weights), u)

    size = block_rows(likelihood, locate.SEARCH_POINTS)
    return map_rows(on_block, likelihood, (domain, hint), size)


def with_atoms(domain: Domain, y: Array, log_weights: Array) -> tuple[Array, Array]:
    """Append the point masses to a density's nodes, counting each finite point once."""
    atoms = domain.atoms.T
    if not len(atoms):
        return y, log_weights
    earlier = np.tri(len(atoms), k=-1, dtype=bool)[:, :, None]
    unused = jnp.isinf(atoms) | jnp.any((atoms[:, None] == atoms[None]) & earlier, axis=1)
    return jnp.concatenate([y, atoms]), jnp.concatenate(
        [log_weights, jnp.where(unused, -jnp.inf, 0.0)]
    )


@cache
def quadrature(count: int, stretch: Stretch, atoms: int) -> Quadrature:
    """The rule with `count` nodes."""
    t = stretch.grid(count)
    log_weights = stretch.log_slope(t) + np.log(t[1] - t[0])
    arrays = (stretch.offset(t), log_weights, np.array(stretch))
    offsets, log_weights, shape = (array.astype(float_type()) for array in arrays)
    return Quadrature(offsets, log_weights, shape, atoms)
