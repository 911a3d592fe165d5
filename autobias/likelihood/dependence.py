"""How the rows of estimating equations hang together: not at all, in clusters, or in time."""

from collections.abc import Callable
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import float_type, is_traced, namespace
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, ByRow, Count, Matrix, Tree
from autobias.likelihood.columns import (
    Column,
    as_numbers,
    column_of,
    is_column,
    read_column,
    with_column,
)
from autobias.likelihood.labels import Origin, numbered, shared_index
from autobias.likelihood.weights import SAMPLING, as_weights
from autobias.numerics.linalg import RowVectors, centred, sum_of_squares
from autobias.tracing.compiling import compiled

# `draw(count, below)` gives `count` random whole numbers from 0.
Draw = Callable[[int, Count], Int[Array, " count"]]
UnitVectors = Float[Array, "units q"]

# Blocks must fit into the series this often; and automatic ones, outside a trace, the second.
_FEWEST_BLOCKS = 4
_FEW_BLOCKS = 8
# Andrews's (1991) constant in the best bandwidth of Bartlett's kernel.
_BARTLETT = 1.1447
# What pandas calls an index of times.
_TIMES = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")


class Dependence(eqx.Module):
    """Independent rows. Subclasses pool rows into *units*, which stand in for independent ones."""

    is_independent: ClassVar[bool] = True

    @property
    def is_undecided(self) -> bool:
        """Whether `suited_to` has yet to choose something."""
        return False

    @property
    def has_even_samples(self) -> bool:
        """Whether all bootstrap samples have the same number of rows."""
        return True

    @property
    def lag_count(self) -> Count | None:
        return None

    @property
    def facts(self) -> str:
        """For a summary."""
        return "Rows are taken as independent."

    @property
    def unit_counts(self) -> ByRow | None:
        """How many independent observations each unit is worth, if not one."""
        return None

    def suited_to(self, values: RowVectors) -> "Dependence":
        """With any automatic choice made, from the equations' values near the estimate."""
        return self

    def check_enough(self, size: int, pooled: bool = False) -> None:
        """Refuse too few units for `size` equations, which empirical likelihood has `pooled`."""

    def pool(self, values: RowVectors, counts: ByRow) -> UnitVectors:
        return values

    def variance(self, values: RowVectors, counts: ByRow, centre: bool = False) -> Matrix:
        """That of Σ counts · values, whose mean is zero unless there is one to `centre` on."""
        return sum_of_squares(centred(values, counts)[0] if centre else values, counts)

    def drawn_rows(self, draw: Draw, rows: int) -> Int[Array, " drawn"]:
        """The rows of one bootstrap sample."""
        return draw(rows, rows)

    def drawn_counts(self, draw: Draw, rows: int) -> ByRow:
        """How often each row is in it."""
        return jnp.bincount(self.drawn_rows(draw, rows), length=rows)

    def drawn(self, draw: Draw, counts: ByRow) -> tuple[ByRow, "Dependence"]:
        """One sample of dependent rows as their frequencies, and what gives its variance."""
        raise NotImplementedError

    def evenly_drawn(self) -> "Dependence":
        """The same, with samples in which every row is as likely."""
        return self


class RowClusters(Dependence):
    """A unit is the sum of a cluster.

    Attributes:
        index: The number of each row's, of which there are `units`.
        sizes: The fewest and the most rows in one.
        column: The name that their labels came by, if any.
    """

    index: Int[Array, " rows"]
    units: int = eqx.field(static=True)
    sizes: tuple[int, int] = eqx.field(static=True)
    column: str | None = eqx.field(static=True)

    is_independent: ClassVar[bool] = False

    @property
    def rows(self) -> int:
        return self.index.shape[-1]

    @property
    def has_even_samples(self) -> bool:
        return self.sizes[0] == self.sizes[1]

    @property
    def facts(self) -> str:
        sizes = " to ".join(f"{size:,}" for size in dict.fromkeys(self.sizes))
        return f"Clusters: {self.units:,}, of {sizes} row{'s' * (self.sizes[1] > 1)}."

    def check_enough(self, size: int, pooled: bool = False) -> None:
        if self.units <= size:
            raise AutobiasError(
                f"Too few clusters: {self.units} for {size} equation(s) or statistic(s). Each "
                "cluster counts as one observation, so use fewer of those, or smaller clusters."
            )

    def pool(self, values: RowVectors, counts: ByRow) -> UnitVectors:
        return jax.ops.segment_sum((counts * values.T).T, self.index, self.units)

    def variance(self, values: RowVectors, counts: ByRow, centre: bool = False) -> Matrix:
        return super().variance(self.pool(values, counts), jnp.ones(self.units), centre)

    def drawn_rows(self, draw: Draw, rows: int) -> Int[Array, " drawn"]:
        drawn = draw(self.units, self.units)
        order = namespace(drawn, self.index).argsort(self.index, stable=True)
        if self.has_even_samples:
            return order.reshape(self.units, -1)[drawn].ravel()
        sizes = np.bincount(self.index)
        shifts = sizes.cumsum()[drawn] - sizes[drawn].cumsum()
        return order[np.arange(sizes[drawn].sum()) + shifts.repeat(sizes[drawn])]

    def relabelling(self, rows: Int[Array, " drawn"]) -> Int[Array, " drawn"]:
        """For the `drawn_rows`, those whose labels would give each draw one of its own."""
        firsts = np.unique(self.index, return_index=True)[1]
        return firsts[np.isin(rows, firsts).cumsum() - 1]

    def drawn_counts(self, draw: Draw, rows: int) -> ByRow:
        return jnp.bincount(draw(self.units, self.units), length=self.units)[self.index]

    def drawn(self, draw: Draw, counts: ByRow) -> tuple[ByRow, Dependence]:
        times = jnp.bincount(draw(self.units, self.units), length=self.units).astype(float_type())
        return counts * times[self.index], _DrawnClusters(self, times)


class _DrawnClusters(Dependence):
    """A cluster that was drawn several `times` is so many units, and not one large one."""

    clusters: RowClusters
    times: ByRow

    def variance(self, values: RowVectors, counts: ByRow, centre: bool = False) -> Matrix:
        sums = self.clusters.pool(values, counts) / jnp.maximum(self.times, 1)[:, None]
        return super().variance(sums, self.times, centre)


class RowBlocks(Dependence):
    """A unit is the mean of `lags` + 1 successive rows, and one starts at every row.

    Those that would run past the end count for nothing. So no shape depends on `lags`, which can
    then be chosen inside a trace.
    """

    lags: Count
    rows: int = eqx.field(static=True)
    automatic: bool = eqx.field(static=True, default=False)

    is_independent: ClassVar[bool] = False

    @property
    def units(self) -> int:
        return self.rows

    @property
    def is_undecided(self) -> bool:
        return self.automatic

    @property
    def lag_count(self) -> Count:
        return self.lags if is_traced(self.lags) or np.ndim(self.lags) else int(self.lags)

    @property
    def facts(self) -> str:
        return f"Rows are a time series. Lags: {int(self.lags):,}."

    @property
    def unit_counts(self) -> ByRow:
        """Q blocks of M rows are worth n/M observations in all, which is Kitamura's scaling."""
        width = self.lags + 1
        blocks = self.rows - self.lags
        is_whole = namespace(self.lags).arange(self.rows) < blocks
        return (is_whole * (self.rows / width / blocks)).astype(float_type())

    def suited_to(self, values: RowVectors) -> "RowBlocks":
        if not self.automatic:
            return self
        most = max(self.rows // max(_FEWEST_BLOCKS, values.shape[1] + 1) - 1, 0)
        wanted = _suitable_lags(values)
        if not is_traced(wanted):
            wanted = np.asarray(wanted)
            if _FEW_BLOCKS * (wanted + 1) > self.rows or wanted > most:
                raise AutobiasError(
                    f"The series is short for its dependence: its {self.rows:,} rows call for "
                    f"{wanted:,.0f} lags, which leave too few blocks to measure its variance. "
                    "Check for a trend, and difference the series or model its dynamics; or if "
                    f"you know that its dependence ends sooner, give lags=, up to {most:,}."
                )
        lags = namespace(wanted).minimum(wanted, most).astype(np.int32)
        return replace(self, lags=lags, automatic=False)

    def check_enough(self, size: int, pooled: bool = False) -> None:
        most = (self.rows - 1) // size - 1 if pooled else self.rows - 2
        if not is_traced(self.lags) and self.lags > most:
            raise AutobiasError(
                f"lags={int(self.lags):,} is too many for {self.rows:,} rows and {size} "
                f'equation(s) or statistic(s). Use at most {max(most, 0):,}, or lags="auto".'
            )
        if not is_traced(self.lags) and self.lags and _FEWEST_BLOCKS * (self.lags + 1) > self.rows:
            raise AutobiasError(
                f"lags={int(self.lags):,} leaves under {_FEWEST_BLOCKS} separate blocks in "
                f"{self.rows:,} rows. They all lie near the estimate, so intervals would be far "
                'too short. Use fewer, or lags="auto".'
            )

    def _sums(self, values: RowVectors, starts: Int[Array, " blocks"]) -> UnitVectors:
        """Over the part of each block that lies within the series."""
        first, last = (jnp.clip(end, 0, self.rows) for end in (starts, starts + self.lags + 1))
        # Running sums of deviations stay small, so their differences keep their digits.
        mean = values.mean(axis=0)
        running = jnp.cumulative_sum(values - mean, axis=0, include_initial=True)
        return running[last] - running[first] + jnp.multiply.outer(last - first, mean)

    def pool(self, values: RowVectors, counts: ByRow) -> UnitVectors:
        means = self._sums(values, jnp.arange(self.rows)) / (self.lags + 1)
        return jnp.where(self.unit_counts > 0, means.T, 0).T

    def variance(self, values: RowVectors, counts: ByRow, centre: bool = False) -> Matrix:
        """Newey and West's. Rows j apart share M − j blocks of M, if blocks may overhang."""
        values = centred(values, counts)[0] if centre else values
        sums = self._sums(values, jnp.arange(1 - self.rows, self.rows))
        return sums.T @ sums / (self.lags + 1)

    def drawn_rows(self, draw: Draw, rows: int) -> Int[Array, " drawn"]:
        starts = draw(rows, rows - self.lags)
        block, place = divmod(namespace(starts).arange(rows), self.lags + 1)
        return starts[block] + place

    def evenly_drawn(self) -> Dependence:
        return _CircularBlocks(self.lags, self.rows)

    def drawn(self, draw: Draw, counts: ByRow) -> tuple[ByRow, Dependence]:
        order = self.drawn_rows(draw, self.rows)
        return jnp.bincount(order, length=self.rows).astype(float_type()), _DrawnSeries(self, order)


class _CircularBlocks(RowBlocks):
    """Blocks wrap round the end, so that samples centre on the data (Politis and Romano, 1992)."""

    def drawn_rows(self, draw: Draw, rows: int) -> Int[Array, " drawn"]:
        starts = draw(rows, rows)
        block, place = divmod(namespace(starts).arange(rows), self.lags + 1)
        return (starts[block] + place) % rows


class _DrawnSeries(Dependence):
    """The series that has the rows in this `order`."""

    blocks: RowBlocks
    order: Int[Array, " rows"]

    def variance(self, values: RowVectors, counts: ByRow, centre: bool = False) -> Matrix:
        return self.blocks.variance(values[self.order], jnp.ones(len(self.order)), centre)


@compiled
def _suitable_lags(values: RowVectors) -> Count:
    """Andrews's (1991) bandwidth for AR(1) series, with each equation weighted alike.

    Other dependence may hide from the first autocorrelation, so Newey and West's (1994) rule of
    thumb is a floor.
    """
    n = len(values)
    deviations = values - values.mean(axis=0)
    rho = (deviations[1:] * deviations[:-1]).sum(axis=0) / (deviations**2).sum(axis=0)
    width = _BARTLETT * jnp.cbrt(n * jnp.nanmean((2 * rho / (1 - rho**2)) ** 2))
    return jnp.fmax(jnp.floor(width), np.floor(4 * (n / 100) ** (2 / 9)))


def read_dependence(
    data: Tree, weights: Any, clusters: Any, lags: Any, keep_column: bool = True
) -> tuple[Tree, Dependence]:
    """The data and how their rows depend.

    A column that `clusters` names stays in its place, with numbers for any text, so that a user's
    function finds the others where they were. Without `keep_column` it is taken out.
    """
    given = as_weights(weights)
    weights = given.values
    is_sampled = weights is not None and given.kind == SAMPLING
    if clusters is None and lags is None and not is_sampled:
        return data, Dependence()
    if clusters is not None and lags is not None:
        raise AutobiasError(
            "Give clusters= or lags=, not both. Clusters allow any dependence within them, so for "
            "many short series the clusters will do."
        )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data, is_leaf=is_column)]
    if not shapes or not shapes[0]:
        raise AutobiasError("clusters= and lags= need data with one row for each observation.")
    rows = shapes[0][0]
    index = shared_index(data)
    if lags is not None:
        return data, _blocks(lags, rows, index, weights)
    if clusters is None:
        # A sampled row is one unit, however many it stands for.
        return data, _clusters(np.arange(rows), weights, None)
    if is_traced(clusters):
        raise AutobiasError(
            "clusters must be known outside jit and vmap, since their number sets a shape. Keep "
            "them in a NumPy array that the function closes over."
        )
    origin = Origin(index, column=lambda name: column_of(data, name), by_position=True)
    numbers = numbered(origin.labels(clusters, "clusters"), rows, "clusters")[0]
    name = clusters if isinstance(clusters, str) else getattr(clusters, "name", None)
    if isinstance(clusters, str) and not keep_column:
        data = with_column(data, clusters, None)
    elif isinstance(clusters, str) and not _are_numbers(read_column(column_of(data, clusters))):
        data = with_column(data, clusters, numbers)
    return data, _clusters(numbers, weights, name if isinstance(name, str) else None)


def _are_numbers(labels: Column) -> bool:
    """Whether a column of labels can stay among data that are read as floats."""
    labels = labels.decoded()
    return labels.holds_numbers and not labels.has_long_integers


def _blocks(lags: Any, rows: int, index: Any, weights: Any) -> RowBlocks:
    automatic = isinstance(lags, str) and lags == "auto"
    is_whole = isinstance(lags, Integral) and not isinstance(lags, bool)
    if not (automatic or (is_whole and 0 <= lags <= np.iinfo(np.int32).max)):
        raise AutobiasError(f'lags must be a whole number from 0, or "auto"; got {lags!r}.')
    if weights is not None:
        raise AutobiasError(
            "Frequencies lose the order of a time series, so lags= takes no weights=. Give a row "
            "for each time."
        )
    is_time = getattr(index, "inferred_type", None) in _TIMES
    if is_time and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        raise AutobiasError(
            "lags= takes the rows in their order, but their index of times is in another. Sort "
            "them with sort_index(). If the rows are in the right order, pass their values alone."
        )
    return RowBlocks(np.int32(0 if automatic else lags), rows, automatic)


def _clusters(numbers: np.ndarray, weights: Any, name: str | None) -> RowClusters:
    occurs = np.ones(len(numbers), bool)
    if weights is not None and not is_traced(weights) and np.shape(weights) == numbers.shape:
        occurs = as_numbers(weights, "weights") != 0
    sizes = np.bincount(numbers[occurs], minlength=numbers.max() + 1)
    # A cluster with no weight joins a neighbour, to which it adds nothing.
    index = np.maximum(np.cumsum(sizes > 0) - 1, 0)[numbers]
    sizes = sizes[sizes > 0] if sizes.any() else sizes
    return RowClusters(index, len(sizes), (int(sizes.min()), int(sizes.max())), name)
