"""Draws responses, with the model's own sampler or by inverting its distribution function."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core import random
from autobias.core.arrays import STATIC, float_type, namespace, node, quietly
from autobias.core.shapes import Keys, Responses, Samples, Vector
from autobias.expectation import locate, tables
from autobias.expectation.rule import Expectation, block_rows
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Pick, join_blocks
from autobias.tracing.kernel import Kernel

# Larger tables are not kept; they are built block by block for each chunk of replicates.
_LARGEST_KEPT = 2**24
# A level of 0 would draw the very end of the support.
_LEAST_LEVEL = 1e-30


@node
class Sampler:
    """Draws data sets. Each depends only on its key and the parameters."""

    domain: Domain

    def draw(self, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
        """Responses, as the log-likelihood receives them."""
        raise NotImplementedError

    def prepared(self, likelihood: Likelihood, phi: Vector) -> Self:
        """A sampler for these parameters only, with whatever can be worked out ahead."""
        return self

    @property
    def is_exact_anywhere(self) -> bool:
        """Whether NumPy and XLA give the same draws to the last bit."""
        return False

    @property
    def needs_host(self) -> bool:
        """Whether it draws only in NumPy."""
        return False

    @property
    def has_levels(self) -> bool:
        """Whether it maps responses one to one to uniform `levels`, and back by `quantiles`."""
        return False


@node
class OwnSampler(Sampler):
    """The user's `sample`."""

    sample: Kernel

    def draw(self, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
        row_keys = namespace(keys).moveaxis(random.split(keys, likelihood.length), 0, phi.ndim)
        theta = likelihood.coordinates.to_theta(phi)
        y = self.sample.at(theta, [row_keys, *jax.tree.leaves(likelihood.x)])
        return y if self.domain is None else self.domain.encode(y)


@node
class Inversion(Sampler):
    """Tabulates each row's distribution function, and looks uniform numbers up in it."""

    cells: int = field(metadata=STATIC)
    enumerated: bool = field(metadata=STATIC)
    seeks_ends: bool = field(metadata=STATIC)
    table: tables.Table | None = None

    @property
    def is_exact_anywhere(self) -> bool:
        return self.domain.discrete and self.table is not None

    @property
    def has_levels(self) -> bool:
        return not self.domain.discrete and not self.domain.atoms.size

    def _tabulate(self, rows: Likelihood, domain: Domain, phi: Vector) -> tables.Table:
        eta = rows.design.predictors(phi)
        table = (
            tables.count_table(rows, domain, eta, self.cells, self.enumerated)
            if domain.discrete
            else tables.density_table(rows, domain, eta, self.cells, self.seeks_ends)
        )
        # Look-ups flatten the table, which copies it unless it is contiguous.
        place = np.ascontiguousarray if namespace(eta) is np else jnp.asarray
        return jax.tree.map(lambda part: place(part, float_type()), table)

    @quietly
    def prepared(self, likelihood: Likelihood, phi: Vector) -> Self:
        rows = likelihood.distinct()
        if rows.length * self._work > _LARGEST_KEPT:
            return self
        return replace(self, table=self._tabulate(rows, self.domain, phi))

    @property
    def _work(self) -> int:
        return self.cells if self.enumerated else max(self.cells, locate.SEARCH_POINTS)

    def draw(self, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
        return self.quantiles(
            likelihood, phi, random.uniform(keys, likelihood.length, _LEAST_LEVEL)
        )

    def quantiles(self, likelihood: Likelihood, phi: Vector, levels: Samples) -> Samples:
        """The quantiles of each row's distribution at `levels`."""
        return self._apply(lambda table, *rest: table.quantiles(*rest), likelihood, phi, levels)

    def levels(self, likelihood: Likelihood, phi: Vector, y: Responses) -> Responses:
        """Each row's distribution function at its response."""
        return self._apply(tables.DensityTable.levels, likelihood, phi, y[None])[0]

    def _apply(
        self, look_up: Callable[..., Samples], likelihood: Likelihood, phi: Vector, values: Samples
    ) -> Samples:
        if likelihood.identical or self.table is not None:
            table = self.table or self._tabulate(likelihood.distinct(), self.domain, phi)
            return look_up(table, self.domain, values)

        def on_block(pick: Pick) -> Samples:
            domain = self.domain.rows(pick)
            table = self._tabulate(likelihood.rows(pick), domain, phi)
            return look_up(table, domain, pick(values, -1))

        size = block_rows(likelihood, self._work * int(np.prod(phi.shape[:-1])))
        return join_blocks(on_block, phi, likelihood.length, size)


@quietly
def derive_sampler(expectation: Expectation, likelihood: Likelihood, phi: Vector | None) -> Sampler:
    """The sampler that goes with an exact rule; for parameters near `phi`, if that is known."""
    rule, domain = expectation.rule, expectation.domain
    cells = rule.table_cells(likelihood.distinct(), domain, phi)
    return Inversion(domain, cells, rule.is_exhaustive, rule.seeks_ends)
