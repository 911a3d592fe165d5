"""Draws clusters, and takes expectations from such draws where no exact rule serves."""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import lru_cache, partial
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Float

from autobias.core import random
from autobias.core.arrays import STATIC, by_precision, float_type, node, take
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Array, Keys, Responses, Samples, Vector
from autobias.expectation import locate
from autobias.expectation.monte_carlo import Simulation
from autobias.expectation.sampler import (
    LEAST_LEVEL,
    Inversion,
    Sampler,
    UserSampler,
    density_table,
    unimodal_table,
)
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.models.random_effects.integrals import Posterior, runs
from autobias.models.random_effects.likelihood import Integrated
from autobias.models.random_effects.moments import DataSets, OutcomeRule, Sums, add_products
from autobias.numerics.blocks import these_rows
from autobias.numerics.linalg import invert
from autobias.numerics.retry import Remedy, retry
from autobias.tracing.kernel import Kernel

# Simulated clusters need a coarser quadrature than the data, since their own error is far larger.
_COARSE_TOLERANCE = 2e-3
# So many rows, and so many of their tables, stay in the cache.
_ROWS_AT_ONCE = 2**15
_TABLES_AT_ONCE = 2048
# The quick ways to draw, in turn: the first few counts, tables that reach so many standard
# deviations above a mode, and for a density a table of so many cells.
_FIRST_COUNTS = 4, 16, 128
_REACHES = 7, 30
_CELLS = 128
# How near to 1 that table's mass must be, in float64 and float32.
_WHOLE_MASS = 1e-4, 1e-3
# The rows that one evaluation simulates by default, with one random effect.
_DEFAULT_ROWS = 120_000
_FEWEST_DRAWS = 32


def _normal(levels: Array) -> Array:
    from scipy.special import ndtri  # Slow to import, and a fit may not need it.

    return ndtri(np.maximum(levels, LEAST_LEVEL)).astype(levels.dtype)


@node
class ClusterSampler(Sampler):
    """Draws u for each cluster, and then each row by `rows`: a sampler, or a normal row's law.

    Attributes:
        is_normalised: Whether each row has mass 1, which vouches for the quicker ways to draw.
    """

    rows: Inversion | UserSampler | Kernel
    is_normalised: bool = field(metadata=STATIC)

    @property
    def needs_host(self) -> bool:
        return True

    def draw(self, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
        assert isinstance(likelihood, Integrated)
        n = likelihood.length
        groups = likelihood.groups
        q = likelihood.dimension
        effect_keys = random.fold_in(keys, random.Stream.RANDOM_EFFECTS)
        u = _normal(np.asarray(random.uniform(effect_keys, groups.count * q)))
        shape = u.shape[:-1]
        u = u.reshape(-1, groups.count, q)
        phi = np.broadcast_to(phi, (*shape, likelihood.size)).reshape(len(u), -1)
        chances: Array
        if isinstance(self.rows, UserSampler):
            chances = np.moveaxis(random.split(np.asarray(keys), n), 0, -2).reshape(len(u), n, -1)
        else:
            chances = np.asarray(random.uniform(keys, n, LEAST_LEVEL)).reshape(len(u), n)
        found = [
            self._given(likelihood, phi[run], u[run, groups.index], chances[run])
            for run in runs(len(u), _ROWS_AT_ONCE // n)
        ]
        return np.concatenate(found).reshape(*shape, n, *likelihood.response.shape)

    def _given(self, likelihood: Integrated, phi: Array, u: Array, chances: Array) -> Samples:
        if isinstance(self.rows, UserSampler):
            theta = likelihood.coordinates.to_theta(phi)
            x = jax.tree.leaves(likelihood.x)[1:]
            y = self.rows.sample.at(theta, [chances, u, *x])
            return y if self.domain is None else self.domain.encode(y)
        eta = likelihood.design.predictors(phi)
        eta = np.broadcast_to(eta, (len(eta), *chances.shape))
        if isinstance(self.rows, Kernel):
            (law,) = self.rows(eta, likelihood.covariates[1:])
            return law[0] + np.einsum("qsn,snq->sn", law[2:], u) + law[1] ** 0.5 * _normal(chances)
        index = np.tile(np.arange(likelihood.length), len(phi))
        given = likelihood.given(eta.reshape(len(eta), -1), u.reshape(len(index), -1), index)
        inversion = self.rows
        assert self.domain is not None
        domain = self.domain.rows(these_rows(index))
        levels = chances.ravel()

        def by_table(pending: Array, _: Array) -> Array:
            sampler = replace(inversion, domain=domain.rows(these_rows(pending)))
            return sampler.quantiles(given.rows(these_rows(pending)), zero, levels[None, pending])[
                0
            ]

        def by_counting(count: int, pending: Array, _: Array) -> Array:
            """Each draw has a distribution of its own, and most counts are small."""
            rows = given.rows(these_rows(pending))
            y = domain.lower[pending] + np.arange(count, dtype=zero.dtype)[:, None]
            mass = np.exp(rows.log_at_nodes(rows.design.offset, y))
            below = np.where(y <= domain.upper[pending], mass, 0).cumsum(0)
            return np.where(
                below[-1] >= levels[pending], y[0] + (below < levels[pending]).sum(0), np.nan
            )

        def by_unimodal_table(reach: int, pending: Array, _: Array) -> Array:
            found = []
            for pick in (these_rows(pending[run]) for run in runs(len(pending), _TABLES_AT_ONCE)):
                rows = given.rows(pick)
                ends = domain.rows(pick)
                table = unimodal_table(rows, ends, rows.design.offset, reach)
                found.append(table.quantiles(ends, pick(levels, 0)[None])[0])
            return np.concatenate(found)

        def by_small_table(pending: Array, _: Array) -> Array:
            """A small table, placed from where the row's mass lies when u is zero."""
            first = these_rows(slice(likelihood.length))
            plain = likelihood.given(
                eta[:, 0], likelihood.covariates[0], index[: likelihood.length]
            )
            near = locate.find_bump(plain, domain.rows(first), eta[:, 0], None)[:, index]
            found = []
            for pick in (these_rows(pending[run]) for run in runs(len(pending), _TABLES_AT_ONCE)):
                rows = given.rows(pick)
                ends = domain.rows(pick)
                table = density_table(rows, ends, rows.design.offset, _CELLS, False, pick(near, 1))
                y = table.quantiles(ends, pick(levels, 0)[None])[0]
                found.append(np.where(abs(table.log_mass) < by_precision(*_WHOLE_MASS), y, np.nan))
            return np.concatenate(found)

        counting = [partial(by_counting, count) for count in _FIRST_COUNTS]
        counting += [partial(by_unimodal_table, reach) for reach in _REACHES]
        ways = (counting if domain.discrete else [by_small_table]) * self.is_normalised
        zero = np.zeros(1, float_type())
        remedies = (Remedy(np.isnan, way) for way in (*ways, by_table))
        return retry(levels * np.nan, remedies).reshape(chances.shape)


class _DrawRequest(NamedTuple):
    """Where draws are made. Two are equal if their keys and centres are, for the same rows."""

    identity: tuple
    parts: tuple

    def __hash__(self) -> int:
        return hash(self.identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _DrawRequest) and self.identity == other.identity


@lru_cache(maxsize=16)
def _drawn(request: _DrawRequest) -> tuple[Samples, Float[Array, "draws clusters"]]:
    """Data sets, and the log-likelihoods of their clusters where they were drawn."""
    sampler, likelihood, centre, keys = request.parts
    y = sampler.draw(likelihood, centre, keys)
    at = np.broadcast_to(centre, (len(keys), len(centre)))
    return y, likelihood.by_cluster(at, y, tolerance=_COARSE_TOLERANCE).loglik


@node
class Simulated(OutcomeRule, Simulation):
    """`draws` outcomes of each cluster, reweighted as the parameters move.

    With `by_squares`, F is replaced by −E[SSᵀ + H], which a sound sampler makes zero.
    """

    least_tolerance: ClassVar[float] = 1e-3

    by_squares: bool = field(default=False, metadata=STATIC)

    @property
    def size(self) -> int:
        return self.draws

    def describe(self) -> str:
        return f"Monte Carlo, {self.draws:,} draws of each cluster"

    def for_moment(self, moment: int) -> Self:
        """The second-order bias takes differences of `sums`, which coarse integrals make rough."""
        if moment > 4:
            raise ExpectationError(
                "The second-order bias is not implemented for clusters whose expectations are "
                "simulated. It needs clusters that are jointly normal, or have few enough outcomes "
                'to list. Use "correction", "mean" or a bootstrap.'
            )
        return self

    def anchor(
        self, likelihood: Likelihood, domain: Domain | None, phi: Vector, hint: Responses | None
    ) -> None:
        return None

    def _draws(self, likelihood: Integrated, domain: Domain | None) -> DataSets:
        """Those of one lane, weighted by one over their density where they were drawn."""
        rows, pick = likelihood.written_out()
        sampler = replace(self.sampler, domain=domain and domain.rows(pick))
        key = np.asarray(self.key)
        identity = likelihood.members, key.tobytes(), self.centre.tobytes(), self.draws
        keys = random.split(key, self.draws)
        y, loglik = _drawn(_DrawRequest(identity, (sampler, rows, self.centre, keys)))
        return DataSets(rows, y, -loglik)

    def data_sets(
        self, likelihood: Integrated, domain: Domain | None, most: int
    ) -> Iterator[DataSets]:
        rows, y, log_weights = self._draws(likelihood, domain)
        return (DataSets(rows, y[run], log_weights[run]) for run in runs(len(y), most))

    def sums(
        self, likelihood: Integrated, domain: Domain | None, phi: Float[Array, "lanes p"]
    ) -> Sums:
        sums = Sums.none(phi)
        for lane in range(len(phi)):
            rule, clusters = take((self, likelihood), lane)
            rows, y, log_weights = rule._draws(clusters, domain)
            squares = np.zeros_like(sums.fisher[:1])
            of_lane = take(sums, slice(lane, lane + 1))
            at = np.broadcast_to(phi[lane], (len(y), rows.size))
            for batch, found in rows.integrals(
                at, y, 2, Posterior.score_and_hessian, _COARSE_TOLERANCE
            ):
                weight = np.exp(found.loglik + log_weights[batch.lane, batch.cluster])
                weight = weight * rows.counts(batch) / self.draws
                first = 0 * batch.lane
                score, hessian = (part[:, None] for part in found.summary)
                pairs = score[..., None] * score[..., None, :]
                counted = score * weight[:, None, None]
                add_products(of_lane.fisher, first, hessian, -weight[:, None])
                add_products(squares, first, score, counted)
                add_products(of_lane.skewness, first, pairs, counted)
                add_products(of_lane.both, first, pairs + hessian, counted)
            if self.by_squares:
                of_lane.fisher[:] -= squares
                continue
            # The Hessian varies far less than the score's square, but its mean may not be definite.
            if not invert(of_lane.fisher[0]).definite:
                of_lane.fisher[:] = squares
        return sums


def cluster_draws(likelihood: Integrated, thrift: int) -> int:
    rows = likelihood.members.sizes.sum() * thrift * 3 ** (likelihood.dimension - 1)
    return max(_FEWEST_DRAWS, int(_DEFAULT_ROWS / rows))
