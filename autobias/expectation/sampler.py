"""Draws responses, with the model's own sampler or by inverting its distribution function."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array

from autobias.expectation import locate, tables
from autobias.expectation.quadrature import Quadrature
from autobias.expectation.rule import Expectation, block_rows, map_rows
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.tracing.compiling import compiled
from autobias.tracing.program import Traced

_MOST_CELLS = 16384
# Larger tables are not kept; they are built block by block for each chunk of replicates.
_LARGEST_KEPT = 2**24


class Sampler(eqx.Module):
    """Draws data sets. Each depends only on its key and the parameters."""

    domain: Any

    @abstractmethod
    def draw(self, likelihood: Likelihood, phi: Array, keys: Array) -> Array:
        """Responses `[keys, rows, ...]`, as the log-likelihood receives them."""

    def prepared(self, likelihood: Likelihood, phi: Array) -> "Sampler":
        """A sampler for these parameters only, with whatever can be worked out ahead."""
        return self


class OwnSampler(Sampler):
    """The user's `sample`."""

    sample: Traced

    def draw(self, likelihood: Likelihood, phi: Array, keys: Array) -> Array:
        theta = likelihood.coordinates.to_theta(phi)

        def data_set(key: Array) -> Array:
            row_keys = jax.random.split(key, len(likelihood.weights))
            return jax.vmap(self.sample, (0, None, 0))(row_keys, theta, likelihood.x)

        y = jax.vmap(data_set)(keys)
        return y if self.domain is None else self.domain.encode(y)


class Inversion(Sampler):
    """Tabulates each row's distribution function, and looks uniform numbers up in it."""

    cells: int = eqx.field(static=True)
    enumerated: bool = eqx.field(static=True)
    table: Any = None

    def _tabulate(self, rows: Likelihood, domain: Domain, phi: Array) -> Any:
        eta = rows.design.predictors(phi)
        if domain.discrete:
            return tables.count_table(rows, domain, eta, self.cells, self.enumerated)
        return tables.density_table(rows, domain, eta, self.cells)

    def prepared(self, likelihood: Likelihood, phi: Array) -> Sampler:
        rows = likelihood.distinct()
        if len(rows.weights) * self._work > _LARGEST_KEPT:
            return self
        return replace(self, table=self._tabulate(rows, self.domain, phi))

    @property
    def _work(self) -> int:
        return self.cells if self.enumerated else max(self.cells, locate.SEARCH_POINTS)

    def draw(self, likelihood: Likelihood, phi: Array, keys: Array) -> Array:
        rows = len(likelihood.weights)
        levels = jax.vmap(lambda key: jax.random.uniform(key, (rows,), minval=1e-30))(keys)
        return self.quantiles(likelihood, phi, levels)

    def quantiles(self, likelihood: Likelihood, phi: Array, levels: Array) -> Array:
        """The quantiles of each row's distribution at `levels`, `[any, rows]`."""
        return self._apply(lambda table, *rest: table.quantiles(*rest), likelihood, phi, levels)

    def levels(self, likelihood: Likelihood, phi: Array, y: Array) -> Array:
        """Each row's distribution function at its response, for a density with no point masses."""
        return self._apply(tables.DensityTable.levels, likelihood, phi, y[None])[0]

    def _apply(
        self, look_up: Callable[..., Array], likelihood: Likelihood, phi: Array, values: Array
    ) -> Array:
        if likelihood.x is None or self.table is not None:
            table = self.table or self._tabulate(likelihood.distinct(), self.domain, phi)
            return look_up(table, self.domain, values.reshape(-1, len(self.domain.lower))).reshape(
                values.shape
            )

        def on_block(rows: Likelihood, extras: tuple[Domain, Array]) -> Array:
            return look_up(self._tabulate(rows, extras[0], phi), extras[0], extras[1].T).T

        return map_rows(
            on_block, likelihood, (self.domain, values.T), block_rows(likelihood, self._work)
        ).T


@compiled
def _widest_window(likelihood: Likelihood, domain: Domain, phi: Array) -> Array:
    def on_block(rows: Likelihood, bounds: Domain) -> Array:
        first, last = locate.find_window(rows, bounds, rows.design.predictors(phi))
        return last - first

    return map_rows(
        on_block, likelihood, domain, block_rows(likelihood, locate.SEARCH_POINTS)
    ).max()


def derive_sampler(
    expectation: Expectation, likelihood: Likelihood, phi: Any, traced: bool
) -> Inversion:
    """The sampler that goes with an exact rule."""
    rule, domain = expectation.rule, expectation.domain
    assert domain is not None
    if isinstance(rule, Quadrature):
        return Inversion(domain, min(max(1024, 8 * len(rule.offsets)), _MOST_CELLS), False)
    if rule.is_exhaustive:
        return Inversion(domain, rule.size, True)
    # Room to spare, since bootstraps inside a study draw at other parameters too.
    width = 1024 if traced else float(_widest_window(likelihood.distinct(), domain, phi))
    return Inversion(
        domain, int(min(2 ** np.ceil(np.log2(2 * max(width, 16))), _MOST_CELLS)), False
    )
