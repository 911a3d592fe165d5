"""The shortcut for any likelihood whose rows differ only in one or two predictors: a table.

Expectations are then smooth functions of those, which a short Chebyshev series matches. The series
are for log F_aa, and for the other entries over the matching powers of F_aa. These vary slowly even
where the information does not, so the error is small in relative terms everywhere.
"""

from dataclasses import field, replace
from itertools import product

import numpy as np
from jaxtyping import Bool, Float

from autobias.core.arrays import STATIC, by_precision, namespace, node
from autobias.core.shapes import Array, Predictors, RowMatrices
from autobias.expectation.rule import Expectation
from autobias.expectation.selection import THIRD_MOMENT_SLACK, exact_enough
from autobias.expectation.shortcuts.base import Cubic, Shortcut, Tensors
from autobias.expectation.shortcuts.reference import by_rule, gaps, tensors_of
from autobias.likelihood.design import Design
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import these_rows
from autobias.tracing.fusion import held
from autobias.tracing.logarithms import exponential

_MOST_PREDICTORS = 2
# The reach of each box that is tried, in standard errors, and the most for a logarithm.
_REACHES, _LOG_REACH = (7.0, 4.5), 2.5
# The points on each axis. The last few terms must be negligible, and are cut with any others.
_POINTS, _SPARE_TERMS = (16, 32), 2
_TEST_POINTS = 32
# In float64 and float32: a coefficient that can be cut, and how many times more exact than usual
# the values that are tabulated should be.
_NEGLIGIBLE_TERM = 1e-9, 1e-5
_FINER_VALUES = 1000, 10
# The values may miss that aim by this factor, and the table must beat a rule's tolerance by it.
_MARGIN = 10


def _series(coefficients: Array, x: Array) -> Array:
    """Clenshaw's sum over the first axis."""
    last = coefficients[-1]
    before = 0.0
    for coefficient in coefficients[-2:0:-1]:
        last, before = coefficient - before + 2 * x * last, last
    return held(coefficients[0] - before + x * last)


@node
class Table(Shortcut):
    """Series for F, P and Q. Their first axes are the predictors, the `common` ones first.

    Attributes:
        logarithmic: Which predictors are scales, whose series are in their logarithms.
        common: Which are the same in every row, as a dispersion is, and are summed over once.
    """

    series: Tensors
    logarithmic: tuple[bool, ...] = field(metadata=STATIC)
    common: tuple[bool, ...] = field(metadata=STATIC)

    @property
    def order(self) -> list[int]:
        return sorted(range(len(self.common)), key=lambda a: not self.common[a])

    def _place(self, a: int, predictor: Array) -> Array:
        """From −1 to 1 across the box. Beyond it the table stays level."""
        xp = namespace(predictor)
        low = self.lower[a]
        high = self.upper[a]
        predictor = xp.clip(predictor[..., :1] if self.common[a] else predictor, low, high)
        if self.logarithmic[a]:
            return held(2 * xp.log(predictor / low) / xp.log(high / low) - 1)
        return (predictor - low) * (2 / (high - low)) - 1

    def predictors(self, places: Float[Array, "k points"]) -> Float[Array, "k points"]:
        share = (places + 1) / 2
        low = self.lower
        high = self.upper
        is_log = np.array(self.logarithmic)[:, None]
        return np.where(is_log, low * (high / low) ** share, low + (high - low) * share)

    def _expectations(self, rows: Likelihood, eta: Predictors) -> tuple[RowMatrices, Cubic]:
        xp = namespace(eta)
        places = [self._place(a, eta[a]) for a in self.order]

        def summed(series: Array) -> Array:
            series = series.reshape(series.shape + (1,) * (eta.ndim - 1))
            for place in places:
                series = _series(series, place)
            return series

        second = summed(self.series[0])
        size = exponential(xp.stack([second[a, a] for a in range(len(eta))]) / 2)
        square = size[:, None] * size[None]
        identity = np.eye(len(eta), dtype=bool).reshape(second.shape[:2] + (1,) * (eta.ndim - 1))

        def cubic(of_p: float, of_q: float) -> Array:
            return summed(of_p * self.series[1] + of_q * self.series[2]) * square[:, :, None] * size

        return xp.where(identity, 1, second) * square, cubic


def _standardised(tensors: Tensors) -> Tensors:
    fisher, P, Q = tensors
    each = np.arange(len(fisher))
    size = fisher[each, each] ** 0.5
    square = size[:, None] * size[None]
    second = fisher / square
    cube = square[:, :, None] * size
    second[each, each] = np.log(fisher[each, each])
    return second, P / cube, Q / cube


def _interpolated(tensors: Tensors, order: list[int], nodes: Array) -> Tensors | None:
    """The shortest series through values on a grid of `nodes`, if the grid is fine enough."""
    k = len(order)
    count = len(nodes)
    transform = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, count - 1))

    def series(values: Array) -> Array:
        values = np.moveaxis(values[..., 0], -1, 0).reshape((count,) * k + values.shape[:-2])
        for axis in range(k):
            values = np.moveaxis(np.tensordot(transform, values, (1, axis)), 0, axis)
        return np.moveaxis(values, order, range(k))

    found = [series(part) for part in _standardised(tensors)]
    # A third moment reaches the estimate only through the adjustment.
    sizes = [abs(part).reshape(*part.shape[:k], -1).max(-1) for part in found]
    largest = np.maximum(sizes[0], np.maximum(*sizes[1:]) / THIRD_MOMENT_SLACK)
    matters = ~(largest < by_precision(*_NEGLIGIBLE_TERM))
    lengths = [max(index, default=0) + 1 for index in np.nonzero(matters)]
    if max(lengths) > count - _SPARE_TERMS:
        return None
    # Even lengths, so that similar studies share their compilation.
    kept = tuple(slice(length + length % 2) for length in lengths)
    second, P, Q = (np.ascontiguousarray(part[kept], tensors[0].dtype) for part in found)
    return second, P, Q


def _is_scale(row: Likelihood, y: Array, centre: Predictors) -> Bool[Array, " k"]:
    """Which predictors cannot be zero."""
    zeroed = centre[:, :1] * (1 - np.eye(len(centre), dtype=centre.dtype))
    value, _, curvature = row.at(zeroed[..., None], y, 2)
    has_one_sign = (centre * centre[:, :1] > 0).all(-1)
    return ~np.isfinite(value + curvature).all((0, 1, -1)) & has_one_sign


def find_table(
    rows: Likelihood, expectation: Expectation, centre: Predictors, se: Predictors
) -> Table | None:
    """A table that holds every row's predictors, if one matches the rule between its points."""
    k = len(centre)
    design = rows.design
    first = these_rows(slice(1))
    domain = expectation.domain
    if k > _MOST_PREDICTORS or rows.covariates or domain is None or not domain.is_shared:
        return None
    # One row whose parameters are its predictors.
    free = Design(np.eye(k, dtype=centre.dtype)[:, None], np.zeros((k, 1), centre.dtype))
    row = replace(rows.rows(first), design=free, unweighted=True)
    of_row = expectation.rows(first)
    typical = of_row.rule.nodes(row, of_row.domain, of_row.anchor, centre[:, :1])[0][
        of_row.rule.size // 2
    ]
    # A finer rule leaves less noise in the values, which would lengthen the series.
    of_row = next(of_row.refinements(), of_row)
    limit = exact_enough() / by_precision(*_FINER_VALUES)

    def reference(eta: Float[Array, "k points"]) -> Tensors | None:
        eta = eta.astype(centre.dtype)
        tensors, errors = by_rule(row, of_row.anchored(row, eta.T), eta[..., None], limit, 1)
        return tensors if errors.max() <= _MARGIN * limit else None

    is_log = _is_scale(row, typical, centre)
    common = (design.jacobian == design.jacobian[:, :1]).all((1, 2))
    common &= (design.offset == design.offset[:, :1]).all(1)
    counted = np.broadcast_to(rows.weights > 0, rows.length)[: centre.shape[1]] | design.is_shared
    for reach in _REACHES:
        ratios = np.exp(np.minimum(reach * se / abs(centre), _LOG_REACH))
        ends = np.where(
            is_log[:, None],
            [centre / ratios, centre * ratios],
            [centre - reach * se, centre + reach * se],
        )[..., counted]
        lower = ends.min((0, 2))[:, None]
        upper = ends.max((0, 2))[:, None]
        table = Table(lower, upper, (lower,) * 3, tuple(is_log.tolist()), tuple(common.tolist()))
        for count in _POINTS:
            nodes = np.polynomial.chebyshev.chebpts1(count)
            values = reference(table.predictors(np.array(list(product(nodes, repeat=k))).T))
            if values is None:
                break
            if (series := _interpolated(values, table.order, nodes)) is None:
                continue
            table = replace(table, series=series)
            eta = table.predictors(np.random.default_rng(0).uniform(-1, 1, (k, _TEST_POINTS)))
            found = tensors_of(table.cumulants(row, eta[..., None]))
            wanted = reference(eta)
            if wanted is not None and gaps(found, wanted).max() <= exact_enough() / _MARGIN:
                return table
    return None
