"""The two shortcuts, how they are checked against a rule, and the choice between them."""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import partial
from itertools import islice, product
from operator import le
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.polynomial.chebyshev import chebpts1, chebvander

from autobias.core.arrays import STATIC, by_precision, joined, namespace, node, quietly, take
from autobias.core.shapes import Array, Matrix, Predictors, RowMatrices, Scalar, Tree, Vector
from autobias.expectation.rule import BLOCK_BUDGET, Expectation
from autobias.expectation.selection import THIRD_MOMENT_SLACK, exact_enough
from autobias.expectation.shortcut import Cubic, Cumulants, Shortcut, Tensors
from autobias.expectation.terms import LEAST_SHARE, Terms, terms_at
from autobias.likelihood.design import Design
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Pick, these_rows
from autobias.numerics.retry import Remedy, retry
from autobias.tracing.fusion import held
from autobias.tracing.rewrites import exponential

# A sum over fewer nodes than this is as quick as a table.
FEWEST_NODES = 8


@quietly
def find_shortcut(
    likelihood: Likelihood, expectation: Expectation, phi: Vector, cov: Matrix, may_compile: bool
) -> Shortcut | None:
    """A shortcut for estimates that vary about `phi` with this covariance."""
    rows = likelihood.distinct()
    each = np.arange(len(likelihood.design.offset))
    around = rows.design.predictors(phi), rows.design.spread(cov)[each, each] ** 0.5
    if not np.isfinite(around).all():
        return None
    # Third derivatives take a kernel of their own.
    if may_compile and (affine := find_affine(rows, expectation, *around)):
        return affine
    return find_table(rows, expectation, *around) if expectation.rule.size >= FEWEST_NODES else None


# A rule's expectations at many values of the predictors, to build and judge shortcuts by.


def by_rule(
    rows: Likelihood,
    rules: Sequence[Callable[[Array], Expectation]],
    eta: Float[Array, "k points rows"],
    limit: float,
) -> tuple[Tensors, Scalar]:
    """The tensors and the error in the checks. A point past the `limit` goes to the next rule.

    Each of the `rules` gives an expectation for the points with these numbers.
    """

    def on_run(chosen: Expectation, points: Array) -> tuple:
        terms = terms_at(rows, chosen, eta[:, points])
        tensors = tensors_of(terms)
        error = terms.inexactness(tensors[0], chosen.normalised)
        return [np.moveaxis(part, -2, 0) for part in tensors], error

    def at(rule: Callable[[Array], Expectation], points: Array, *_: Tree) -> tuple:
        chosen = rule(points)
        numbers = len(points) * rows.length * chosen.rule.size * len(eta) ** 3
        runs = np.array_split(np.arange(len(points)), min(len(points), 1 + numbers // BLOCK_BUDGET))
        return joined([on_run(take(chosen, run), points[run]) for run in runs])

    remedies = (Remedy(lambda found: ~(found[1] <= limit), partial(at, r)) for r in rules[1:])
    tensors, errors = retry(at(rules[0], np.arange(eta.shape[1])), remedies)
    return jax.tree.map(lambda part: np.moveaxis(part, 0, -2), tuple(tensors)), errors


def tensors_of(terms: Cumulants | Terms) -> Tensors:
    return terms.information(), terms.cubic(1, 0), terms.cubic(0, 1)


def gaps(found: Tensors, wanted: Tensors) -> Scalar:
    """The largest relative difference in each lane, weighed as it is between two rules."""
    each = np.arange(len(wanted[0]))
    size = wanted[0][each, each]
    size = size + by_precision(*LEAST_SHARE) * size.mean(axis=-1, keepdims=True)
    square = (size[:, None] * size[None]) ** 0.5
    scales = (
        square,
        *(THIRD_MOMENT_SLACK * (square[:, :, None] * size**0.5 + abs(part)) for part in wanted[1:]),
    )
    lanes = size.ndim - 2
    worst = [
        (abs(a - b) / scale).max((*range(b.ndim - lanes - 1), -1))
        for a, b, scale in zip(found, wanted, scales, strict=True)
    ]
    return np.max(worst, axis=0)


# The shortcut for one predictor, where ℓ is affine in one statistic of the response.
#
# So it is for Poisson counts and for every binomial link. The derivatives of ℓ at any response are
# then a mix of those at two fixed responses, and so are their expectations. E[S] = 0 gives the mix.
# Then F = −E[H]. H − E[H] is a multiple Γ of the score, so Q = E[H S] = ΓF, and the third Bartlett
# identity gives P = E[S³] = −E[∂³ℓ] − 3Q.

# Where it is compared with the rule, in standard errors to either side. It must reach the third.
_DISTANCES = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128])
_LEAST_DISTANCES = 3
# The two responses are picked among the nodes of at least this probability.
_LIKELY = 1e-3
# The first test of being affine is lenient, since the comparison with the rule decides.
_AFFINE_SLACK = 10


@node
class Affine(Shortcut):
    """Two responses for each row."""

    responses: Float[Array, "2 rows"]

    def rows(self, pick: Pick) -> Self:
        return type(self)(*(pick(part, -1) for part in (self.lower, self.upper, self.responses)))

    def _expectations(self, rows: Likelihood, eta: Predictors) -> tuple[RowMatrices, Cubic]:
        (_, score, curvature, third), other = (rows.at(eta, y, 3) for y in self.responses)
        inverse = 1 / (other[1] - score)
        multiple = (other[2] - curvature) * inverse
        fisher = multiple * score - curvature
        mean_third = third - score * inverse * (other[3] - third)
        Q = (multiple * fisher)[None]
        return fisher, lambda of_p, of_q: (of_q - 3 * of_p) * Q - of_p * mean_third


def _is_affine(terms: Terms) -> bool:
    """Whether the Hessian is an affine function of the score. This needs no third derivative."""
    score = terms.score[0]
    curvature = terms.hessian[0, 0]
    multiple = terms.mean(curvature * score) / terms.mean(score**2)
    left = terms.mean(abs(curvature - terms.mean(curvature) - multiple * score))
    size = terms.mean(abs(curvature))
    return bool(terms.rows.counted(left).sum() <= _AFFINE_SLACK * exact_enough() * size.sum())


def _far_apart(terms: Terms) -> Float[Array, "2 rows"]:
    probability = terms.probability
    likely = probability >= np.minimum(_LIKELY, np.sort(probability, axis=0)[-2])
    ends = np.stack([likely.argmax(axis=0), len(likely) - 1 - likely[::-1].argmax(axis=0)])
    return np.take_along_axis(np.broadcast_to(terms.nodes, likely.shape), ends, axis=0)


def _differ_by_predictors(rows: Likelihood, expectation: Expectation) -> bool:
    """Whether rows with equal predictors have one distribution."""
    return not rows.covariates and expectation.domain is not None and expectation.domain.is_shared


def find_affine(
    rows: Likelihood, expectation: Expectation, centre: Predictors, se: Predictors
) -> Affine | None:
    """The shortcut, as far from `centre` as it agrees with the rule."""
    if len(centre) > 1 or rows.length * expectation.rule.size > BLOCK_BUDGET:
        return None
    terms = terms_at(rows, expectation, centre)
    if len(terms.probability) < 2 or not _is_affine(terms):
        return None
    shortcut = Affine(centre, centre, _far_apart(terms))
    middle = len(_DISTANCES)
    distances = np.concatenate([-_DISTANCES[::-1], [0], _DISTANCES]).astype(centre.dtype)
    grid = centre + distances[:, None] * se
    rules = [partial(take, each) for each in (expectation, *islice(expectation.refinements(), 1))]
    wanted, errors = by_rule(rows, rules, grid[None], exact_enough())
    found = tensors_of(shortcut.cumulants(rows, grid[None]))
    agrees = np.maximum(gaps(found, wanted), errors) <= exact_enough()
    down, up = (np.cumprod(side).sum() - 1 for side in (agrees[middle::-1], agrees[middle:]))
    if max(down, up) < _LEAST_DISTANCES or min(down, up) < 1:
        return None
    ends = grid[[middle - down, middle + up], None]
    is_alike = (shortcut.responses == shortcut.responses[:, :1]).all()
    if is_alike and _differ_by_predictors(rows, expectation) and ends[0].max() < ends[1].min():
        # What holds for one row then holds for all.
        ends = np.array([ends.min(), ends.max()])[:, None, None]
    lower, upper = np.broadcast_to(ends, (2, 1, rows.length))
    return replace(shortcut, lower=lower, upper=upper)


# The shortcut for any likelihood whose rows differ only in one or two predictors: a table.
#
# Expectations are then smooth functions of those, which a short Chebyshev series matches. The
# series are for log F_aa, and for the other entries over the matching powers of F_aa. These vary
# slowly even where the information does not, so the error is small in relative terms everywhere.

# A table's size grows as a power of its predictors.
_MOST_PREDICTORS = 2
# The reach of each box that is tried, in standard errors, and the most for a logarithm.
_REACHES = 7.0, 4.5
_LOG_REACH = 2.5
# The points on an axis, at first and at most. The last few terms must be negligible.
_POINTS = 20, 32
_SPARE_TERMS = 2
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


def _interpolated(tensors: Tensors, counts: list[int]) -> list[Array]:
    """The series through values on a grid of Chebyshev's points, with the predictors first."""

    def series(values: Array) -> Array:
        values = np.moveaxis(values[..., 0], -1, 0).reshape(*counts, *values.shape[:-2])
        for axis, count in enumerate(counts):
            transform = np.linalg.inv(chebvander(chebpts1(count), count - 1))
            values = np.moveaxis(np.tensordot(transform, values, (1, axis)), 0, axis)
        return values

    return [series(part) for part in _standardised(tensors)]


def _lengths(series: list[Array], k: int) -> list[int]:
    """How many terms matter in each predictor."""
    # A third moment reaches the estimate only through the adjustment.
    sizes = [abs(part).reshape(*part.shape[:k], -1).max(-1) for part in series]
    largest = np.maximum(sizes[0], np.maximum(*sizes[1:]) / THIRD_MOMENT_SLACK)
    matters = ~(largest < by_precision(*_NEGLIGIBLE_TERM))
    return [int(max(index, default=0)) + 1 for index in np.nonzero(matters)]


def _fitted(table: Table, values: Callable[[Array], Tensors | None]) -> Table | None:
    """With the shortest series through the `values` on a grid that is fine enough, if any is."""
    k = len(table.common)
    counts = [_POINTS[0]] * k
    while (found := values(table.predictors(_grid(counts)))) is not None:
        series = _interpolated(found, counts)
        lengths = _lengths(series, k)
        needed = [length + _SPARE_TERMS for length in lengths]
        if all(map(le, needed, counts)):
            # Even lengths, so that similar studies share their compilation.
            kept = tuple(slice(length + length % 2) for length in lengths)
            second, P, Q = (
                np.ascontiguousarray(np.moveaxis(part[kept], table.order, range(k)), found[0].dtype)
                for part in series
            )
            return replace(table, series=(second, P, Q))
        if _POINTS[1] in counts:
            break
        pairs = zip(needed, counts, strict=True)
        counts = [
            _POINTS[1] if wanted > count else min(count, wanted + 1) for wanted, count in pairs
        ]
    return None


def _grid(counts: list[int]) -> Float[Array, "k points"]:
    return np.array(list(product(*map(chebpts1, counts)))).T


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
    if k > _MOST_PREDICTORS or not _differ_by_predictors(rows, expectation):
        return None
    # One row whose parameters are its predictors.
    free = Design(np.eye(k, dtype=centre.dtype)[:, None], np.zeros((k, 1), centre.dtype))
    row = replace(rows.rows(first), design=free, unweighted=True)
    of_row = expectation.rows(first)
    typical = of_row.rule.nodes(row, of_row.domain, of_row.anchor, centre[:, :1])[0][
        of_row.rule.size // 2
    ]
    # A finer rule leaves less noise in the values, which would lengthen the series.
    doubled = replace(of_row, rule=of_row.rule.doubled() or of_row.rule)
    finer = list(islice(of_row.refinements(), 2)) or [of_row]
    limit = exact_enough() / by_precision(*_FINER_VALUES)

    def reference(eta: Float[Array, "k points"], is_quick: bool = False) -> Tensors | None:
        """If it `is_quick`, a rule is placed afresh only where the row's own cannot follow."""
        eta = eta.astype(centre.dtype)

        def placed(rule: Expectation, points: Array) -> Expectation:
            return rule.anchored(row, eta.T[points])

        rules = [partial(take, rule) for rule in (doubled, finer[0])] * is_quick
        rules += [partial(placed, rule) for rule in finer]
        tensors, errors = by_rule(row, rules, eta[..., None], limit)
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
        box = Table(lower, upper, (lower,) * 3, tuple(is_log.tolist()), tuple(common.tolist()))
        if table := _fitted(box, partial(reference, is_quick=True)):
            eta = table.predictors(np.random.default_rng(0).uniform(-1, 1, (k, _TEST_POINTS)))
            found = tensors_of(table.cumulants(row, eta[..., None]))
            wanted = reference(eta)
            if wanted is not None and gaps(found, wanted).max() <= exact_enough() / _MARGIN:
                return table
    return None
