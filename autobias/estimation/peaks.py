"""Looks for a higher peak of the likelihood than the one that a solver came to.

The shape of a few rows tells whether there can be another, so concave rows pay for nothing more.
A variance is profiled over its whole range. Other parameters are scanned along lines,
and the likelihood is climbed from the summits on those lines and from scattered points.

All of it runs on the host, and only proposes starts: `solving.py` compares where they lead.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple, cast

import numpy as np

from autobias.batch.mapping import for_samples
from autobias.core.arrays import (
    ahead_of,
    by_precision,
    filled,
    namespace,
    node,
    quietly,
    select,
    take,
)
from autobias.core.shapes import Array, Flag, Matrix, Responses, Samples, Scalar, Tree, Vector
from autobias.estimation.bound import Estimation
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.ml import ML
from autobias.estimation.newton import WARM_START_TOLERANCE, maximise
from autobias.estimation.problem import Problem
from autobias.estimation.roots import highest
from autobias.estimation.scoring import Equations
from autobias.estimation.solution import Solution, controls
from autobias.likelihood.likelihood import Likelihood, Observed
from autobias.numerics.blocks import these_rows
from autobias.numerics.driver import drive, only_where
from autobias.numerics.linalg import diagonal, inner, invert, norm, times

# One peak is higher than another by more than this, by precision.
HIGHER = 1e-3, 5e-2

# A second peak in a variance takes units whose precisions differ by more than this factor.
UNEVEN = 8
# Or it takes coefficients that could gain so much for each cluster. Fewer clusters than the last
# may do that by chance.
_DISCORD, _FEW_CLUSTERS = 0.1, 20

# So many rows are looked at, up to 300 of their own standard deviations from the estimate.
_PROBED_ROWS = 32
_PROBES = np.linspace(-6.5, 6.5, 27)[:, None]
# And at these multiples of their predictors.
_TIMES = np.array([-4, -2, -1, -0.5, 0.25, 0.5, 1, 2, 4])[:, None]
# A row lets go of a predictor if its pull, once past the first of these, falls to the second share
# before its log-likelihood is hopeless; or if that falls and rises again by the third.
_PULL, _LET_GO, _RISE = 0.05, 0.25, 0.5
# A fall in log-likelihood that nothing makes up for. It is far, since a penalty makes up for much.
_HOPELESS = 15.0

# A dispersion is moved by this share of a row's deviation. Factors agree within the second, by
# precision.
_NUDGE, _ALIKE = 0.1, (1e-6, 1e-3)
# Dispersions must change places to reach such a peak, so the search goes this much further.
_STRETCH = 5

# Lines run to 2,000 standard errors either way, in steps that grow by a fifth.
_LINE = np.sinh(np.linspace(-8.3, 8.3, 97))
# Besides the axes, so many lines run in directions of their own.
_OBLIQUE = 10
# Climbs set out from so many summits on those lines, and from so many scattered points.
_SUMMITS, _SCATTERED = 6, 12
# So many more are on lines through the start, and one leaves out the rows whose leverage is this
# multiple of the median.
_OF_THE_START, _HIGH_LEVERAGE = 2, 1.5
# So many are on profiles, if there are no more parameters than this.
_OF_PROFILES, _MOST_PROFILED = 3, 10
# Scattered ones lie between so many standard errors and so many of a row's deviations away.
_NEAREST, _FARTHEST = 2.0, 2.0
# Where the likelihood has kinks, they set out so many standard errors along each axis.
_PAST_KINKS = 4
# A climb ends this near its top, in standard errors, or is given up after so many steps.
_CLIMBED, _MOST_STEPS = 1e-2, 40
# Two tops are the same within so many standard errors.
_SAME = 0.3
# A solution may have passed a mirror image once it is so many from its start.
_STRAYED = 4
# The search is made on at most this many rows, and for at most this many parameters.
_MOST_ROWS, _MOST_PARAMETERS = 512, 24
# With more rows than this to a parameter, refits are searched only if one of so many trials with
# resampled rows has a second peak.
_FEW_ROWS, _TRIALS = 20, 16

# The multiples of a variance among which its range is sought. Integrals bear fewer than rows do.
_DECADES = 10.0 ** np.arange(-14, 15), 10.0 ** np.arange(-3, 2)
# Clusters' effects are taken as fixed at the largest of these multiples that the kind bears. Single
# precision stops short of the last.
_AS_FIXED = 10.0, 1e3, 1e6
# The range runs from where the log-likelihood is this near its value at zero, until it is hopeless.
_FELT = 0.05
# The ratio of one variance to the next, and how far below a peak that may leave the profile.
_STRIDE, _MISSED = 2.5, 1.5
# Where the other parameters lag by more than this in height, and that matters, they are climbed.
_TRUSTED_GAIN = 1.0
# Under a restriction, a variance sets out afresh from these multiples of its usual size.
_MULTIPLES = np.array([1e-3, 1.0, 100.0])
# The profile needs expectations only to within this multiple of the usual error.
_ROUGHLY = 1e4


class _Shape(NamedTuple):
    """For each predictor, whether some row lets go of it on one side, and whether on both."""

    is_rough: Flag
    is_peaked: Flag
    is_scale: Flag
    has_trade_offs: bool = False


@lru_cache
def _chosen_rows(rows: int, most: int) -> Array:
    return np.sort(np.random.default_rng(0).choice(rows, most, False))


def _some_rows(likelihood: Likelihood, y: Responses, most: int) -> tuple[Likelihood, Responses]:
    if likelihood.length <= most:
        return likelihood, y
    pick = these_rows(_chosen_rows(likelihood.length, most))
    return likelihood.rows(pick), pick(y, -1 - len(likelihood.response.shape))


def _shape(likelihood: Likelihood, y: Responses, phi: Vector) -> _Shape:
    """A row that is concave never lets go. A scale, as of normal errors, may be so in its log."""
    likelihood, y = _some_rows(likelihood, y, _PROBED_ROWS)
    eta = likelihood.design.predictors(phi)
    k = len(eta)
    eta = np.broadcast_to(eta, (k, likelihood.length))
    own = np.eye(k, dtype=bool)[..., None, None]
    each = likelihood.observations // likelihood.length

    def at(moved: Array) -> tuple[Array, Array, Array]:
        """With one predictor at a time moved: the values and its own two derivatives."""
        points = np.where(own, moved, eta[:, None, None]).astype(eta.dtype)
        found = likelihood.at(points.reshape(k, -1, likelihood.length), y[None], 2)
        value, slope, bend = (
            likelihood.counted(a / each).reshape(*a.shape[:-2], *moved.shape) for a in found
        )
        return value, np.einsum("aa...->a...", slope), np.einsum("aaa...->a...", bend)

    def has_valley(value: Array) -> Flag:
        rims = np.fmax.accumulate(value, 1), np.fmax.accumulate(value[:, ::-1], 1)[:, ::-1]
        return (np.minimum(*rims) - value > _RISE / each).any(1)

    value, slope, bend = at(eta[:, None] * _TIMES)
    same, opposite = (_TIMES[:, 0].tolist().index(multiple) for multiple in (1, -1))
    is_mirrored = np.isclose(value[:, same], value[:, opposite]) | ~np.isfinite(value[:, opposite])
    is_scale = ((eta > 0).all(1) & (is_mirrored.mean(1) > 1 / 2))[:, None, None]
    # Where the errors are small, another peak may be very many of them away.
    is_far_apart = has_valley(np.where(np.isfinite(value) & ~is_scale, value, np.nan)).any(1)
    unit = (slope[:, same] ** 2 + abs(bend[:, same])).mean(-1)[:, None, None] ** -0.5
    spread = eta[:, None] + unit * np.sinh(_PROBES)
    moved = np.where(is_scale, eta[:, None] * np.exp(_PROBES), spread)
    value, slope, _ = at(moved)
    value = np.where(np.isfinite(value), value, np.nan)
    fall = np.fmax.reduce(value, 1, keepdims=True) - value
    slope = np.where(fall < _HOPELESS, slope, np.nan)

    def lets_go(pull: Array) -> Flag:
        """On the way up, and on the way down."""
        pulls = np.stack([pull, -pull[:, ::-1]])
        strongest = np.fmin.accumulate(pulls, 2)
        return ((strongest < -_PULL) & (pulls > _LET_GO * strongest)).any(2)

    plain = lets_go(slope * unit)
    in_logs = lets_go(slope * moved).any((0, 2)) | ~is_scale[:, 0, 0]
    is_peaked = (has_valley(value) | plain.all(0) & ~is_scale[:, 0]).any(1)
    # A sum can hide the shape of its terms.
    is_rough = plain.any((0, 2)) & in_logs | is_peaked | is_far_apart | (each > 1)
    return _Shape(is_rough, is_peaked, is_scale[:, 0, 0] & is_mirrored.all(1))


@quietly
def rough_predictors(likelihood: Likelihood, y: Responses, phi: Vector) -> Flag:
    """Those in which a sum of rows may have several peaks."""
    return _shape(likelihood, y, phi).is_rough


def _weighing(likelihood: Likelihood, y: Responses, phi: Vector) -> tuple[Flag, Flag]:
    """For pairs of predictors, if the second is the first's dispersion, and if it is uneven."""
    likelihood, y = _some_rows(likelihood, y, _PROBED_ROWS)
    design = likelihood.design
    k = design.shape[0]
    _, slope, bend = likelihood.by_row(phi, y, 2)
    bend = np.einsum("aan->an", bend)
    steps = np.diag(_NUDGE * (slope**2 + abs(bend)).mean(-1) ** -0.5)
    points = design.predictors(phi)[:, None] + np.nan_to_num(steps, posinf=0)[..., None]
    points = np.broadcast_to(points, (k, k, likelihood.length)).astype(phi.dtype)
    _, slopes, bends = likelihood.at(points, y[None], 2)
    # `[mean, dispersion, rows]`. A dispersion scales the mean's slope and curvature alike.
    factors = np.einsum("aabn->abn", bends) / bend[:, None]
    alike = by_precision(*_ALIKE)
    differs = abs(slopes / slope[:, None] - factors) > alike
    weighs = ~differs.any(-1) & (abs(factors - 1) > alike).any(-1)
    is_uneven = np.fmax.reduce(factors, -1) - np.fmin.reduce(factors, -1) > alike
    return weighs, is_uneven | (design.jacobian != design.jacobian[:, :1]).any((1, 2))


def _dispersions(likelihood: Likelihood, y: Responses, phi: Vector) -> Flag:
    """The predictors that weigh another, or are the scale of errors with heavy tails."""
    return _weighing(likelihood, y, phi)[0].any(0) | _shape(likelihood, y, phi).is_scale


def _trade_offs(likelihood: Likelihood, y: Responses, phi: Vector) -> Flag:
    """The predictors of a dispersion that differs between rows, and of the mean that it weighs.

    Each row is concave in either. But the mean may fit some rows, while a large dispersion excuses
    the rest, and so there is a peak for each choice of rows.
    """
    pairs = np.logical_and(*_weighing(likelihood, y, phi))
    return pairs.any(0) | pairs.any(1)


def _loglik(likelihood: Likelihood, y: Responses, phi: Vector) -> Scalar:
    loglik = likelihood.loglik(phi, y)
    return np.where(np.isfinite(loglik) & likelihood.admits(phi), loglik, -np.inf)


def heights_at(likelihood: Likelihood, y: Responses, points: Samples) -> Array:
    """The log-likelihood, `[lanes, points]`; −∞ outside the parameter space."""
    numbers = likelihood.observations * likelihood.design.shape[0]
    return for_samples(_loglik, (likelihood, y), (points,), points.shape[1:-1], numbers)


def _climb(likelihood: Likelihood, y: Responses, start: Vector) -> Solution:
    return maximise(likelihood, y, start, controls(_CLIMBED, _MOST_STEPS))


def other_summits(heights: Array) -> Array:
    """The heights along lines where they peak, off the hill of their middle; and elsewhere −∞."""
    inside = heights[..., 1:-1]
    is_summit = (inside > heights[..., :-2]) & (inside > heights[..., 2:])
    # The summit on that hill is the one that a line rises to from there.
    middle = heights.shape[-1] // 2
    for side in (np.s_[middle:], np.s_[middle::-1]):
        has_dipped = np.diff(heights[..., side]) < 0
        is_own = np.zeros(heights.shape, bool)
        is_own[..., side][..., :-1] = np.cumsum(has_dipped, -1) - has_dipped == 0
        is_summit &= ~is_own[..., 1:-1]
    summits = np.full_like(heights, -np.inf)
    summits[..., 1:-1] = np.where(is_summit, inside, -np.inf)
    return summits


def _on_lines(
    likelihood: Likelihood, y: Responses, phi: Vector, se: Vector, directions: Array
) -> Samples:
    """The summits along lines through `phi`, as `[starts, lanes, q]`; NaN where there are fewer."""
    lanes, q = phi.shape
    moves = directions[:, None, None] * ahead_of(_LINE, se) * se
    points = (phi + moves.reshape(-1, lanes, q)).astype(phi.dtype)
    heights = heights_at(likelihood, y, points).reshape(lanes, -1, len(_LINE))
    summits = other_summits(heights).reshape(lanes, -1)
    order = np.argsort(-summits)[:, :_SUMMITS].T
    if (summits > heights[:, :1, len(_LINE) // 2]).any():
        # Far out, the highest are often a sine's aliases of a summit that is near.
        distances = np.where(summits > -np.inf, np.resize(abs(_LINE), summits.shape), np.inf)
        order = np.vstack([order, np.argsort(distances)[:, :_SUMMITS].T])
    every = np.arange(lanes)
    return np.where(summits[every, order, None] > -np.inf, points[order, every], np.nan)


def _starts(likelihood: Likelihood, y: Responses, phi: Vector, se: Vector, axes: Flag) -> Samples:
    """`[starts, lanes, q]`, with NaN for summits that are not there."""
    q = len(axes)
    noise = np.random.default_rng(0).normal(size=(_SCATTERED, q)) * axes
    oblique = noise / np.linalg.norm(noise, axis=1, keepdims=True)
    directions = np.vstack([np.eye(q)[axes], oblique[: _OBLIQUE * (axes.sum() > 1)]])
    starts = _on_lines(likelihood, y, phi, se, directions)
    if axes.sum() == 1:
        return starts
    reach = np.geomspace(_NEAREST, _NEAREST + _FARTHEST * likelihood.observations**0.5, _SCATTERED)
    steps = ((noise * reach[:, None])[:, None] * se).astype(phi.dtype)
    return np.concatenate([starts, likelihood.advance(phi, steps)])


def _profiled(likelihood: Likelihood, y: Responses, phi: Vector, is_free: Flag) -> Tree:
    """The height after a Newton step in some coordinates, and where that leads."""
    loglik, score, information = likelihood.observed(phi, y)
    identity = np.eye(phi.shape[-1], dtype=phi.dtype)
    inverse = invert(np.where(is_free[..., None] & is_free[..., None, :], information, identity))
    moved = likelihood.advance(phi, np.nan_to_num(times(inverse.matrix, score * is_free)))
    height = _loglik(likelihood, y, moved)
    here = np.where(np.isfinite(loglik) & likelihood.admits(phi), loglik, -np.inf)
    return select(inverse.definite & (height > here), (height, moved), (here, phi))


def _on_profiles(
    likelihood: Likelihood, y: Responses, phi: Vector, se: Vector, axes: Flag
) -> Samples:
    """The summits along the axis of each lone parameter of a predictor, with the rest refitted.

    A second change point is no summit while the levels on either side suit the first.
    """
    lanes, q = phi.shape
    jacobian = likelihood.design.jacobian
    enters = np.asarray(jacobian.reshape(len(jacobian), -1, q).any(1))
    is_lone = axes & enters[enters.sum(1) == 1].any(0)
    if not (is_lone.any() and 2 < q <= _MOST_PROFILED):
        return phi[None][:0]
    # A dispersion would only spoil the step, and excuses every point on the line alike.
    is_scale = enters[_dispersions(take(likelihood, 0), y[0], phi[0])].any(0)
    if not (is_lone := is_lone & ~is_scale).any():
        return phi[None][:0]
    is_held = np.eye(q, dtype=bool)[is_lone].repeat(len(_LINE), 0)[:, None].repeat(lanes, 1)
    points = (phi + is_held * np.resize(_LINE, len(is_held))[:, None, None] * se).astype(phi.dtype)
    numbers = likelihood.observations * len(enters) * q
    inputs = points, ~is_held & ~is_scale
    heights, points = for_samples(_profiled, (likelihood, y), inputs, (lanes,), numbers)
    summits = other_summits(heights.reshape(lanes, -1, len(_LINE))).reshape(lanes, -1)
    order = np.argsort(-summits)[:, :_OF_PROFILES].T
    every = np.arange(lanes)
    return np.where(summits[every, order, None] > -np.inf, points[every, order], np.nan)


def _from_the_start(
    likelihood: Likelihood, y: Responses, origins: Vector, se: Vector, axes: Flag
) -> Samples:
    """The highest summits along the axes through the user's start.

    The estimate's own are flat if it has switched a term off, as a height of 0 does a bump.
    """
    se = np.fmin(se, abs(diagonal(likelihood.observed(origins, y).information)) ** -0.5)
    return _on_lines(likelihood, y, origins, se, np.eye(len(axes))[axes])[:_OF_THE_START]


def _without_leverage(likelihood: Likelihood, y: Responses, phi: Vector) -> Samples:
    """The peak without any rows of high leverage, which can hold a whole line to themselves."""
    design = likelihood.design
    k, rows, _ = design.shape
    ones = np.ones((len(phi), rows), phi.dtype)
    gram = design.gram(np.eye(k, dtype=phi.dtype)[..., None, None] * ones)
    leverages = np.einsum("aa...->...", design.spread(invert(gram).matrix))
    is_high = leverages > _HIGH_LEVERAGE * np.median(leverages, -1, keepdims=True)
    if not is_high.any():
        return phi[None][:0]
    return _climb(likelihood.reweighted(likelihood.weights * ~is_high), y, phi).phi[None]


class _Tops(NamedTuple):
    """Finite peaks but an estimate's own.

    Attributes:
        points: `[count, lanes, q]`, the highest first, and NaN where a lane has no more.
        is_mirrored: Whether one as high as the estimate's was met, and left out.
    """

    points: Samples
    is_mirrored: Flag


def _other_tops(
    likelihood: Likelihood,
    y: Responses,
    phi: Vector,
    se: Vector,
    axes: Flag,
    count: int,
    origins: Vector,
) -> _Tops:
    likelihood, y = _some_rows(likelihood, y, _MOST_ROWS)
    starts = _starts(likelihood, y, phi, se, axes)
    if len(axes) > 1:
        others = _from_the_start(likelihood, y, np.broadcast_to(origins, phi.shape), se, axes)
        refitted = _on_profiles(likelihood, y, phi, se, axes)
        starts = np.concatenate([starts, others, refitted, _without_leverage(likelihood, y, phi)])
    if not len(starts := starts[np.isfinite(starts).all(-1).any(-1)]):
        return _Tops(phi[None] * np.nan, filled(phi, False))
    k, _, q = likelihood.design.shape
    inputs = (np.concatenate([phi[None], starts]),)
    tops = for_samples(
        _climb, (likelihood, y), inputs, phi.shape[:1], likelihood.observations * k * q
    )
    information = invert(tops.cov).matrix
    is_other = tops.converged & (norm(tops.phi - tops.phi[:, :1], information) > _SAME)
    # Of mirror images, as of a mixture's labels, the nearest is taken.
    distance = np.log1p((((tops.phi - phi[:, None]) / se[:, None]) ** 2).sum(-1))
    heights = tops.loglik - by_precision(*HIGHER) * distance
    is_mirror = is_other & (abs(tops.loglik - tops.loglik[:, :1]) <= by_precision(*HIGHER))
    is_other &= ~is_mirror
    points = []
    for _ in range(count):
        best = highest(np.where(is_other, heights, -np.inf), tops.phi)
        points.append(select(is_other.any(-1), best, phi * np.nan))
        is_other &= norm(tops.phi - best[:, None], information) > _SAME
    return _Tops(np.stack(points), is_mirror.any(-1))


class _Profile(NamedTuple):
    """A walk down a variance's range, with the other parameters a Newton step behind.

    Attributes:
        is_rising: Whether the last step gained height.
        best: The highest summit so far that is not the estimate's own, at the height `least`.
    """

    t: Scalar
    phi: Vector
    height: Scalar
    is_rising: Flag
    best: Vector
    least: Scalar


class _Foretold(NamedTuple):
    """Where a Newton step leads, and the height that its quadratic model gives, with the `gain`."""

    phi: Vector
    height: Scalar
    gain: Scalar


def across_the_variance(problem: Problem, phi: Vector) -> Samples:
    """Starts `[starts, *lanes, q]` for restricted fits, with the variance far to either side."""
    box = problem.likelihood.box
    assert box is not None
    coordinates = problem.coordinates
    theta = coordinates.to_theta(phi)
    usual = theta + coordinates.to_theta(problem.origin)
    is_variance = (box.lower == 0) & problem.free
    scaled = ahead_of(_MULTIPLES, theta).astype(theta.dtype) * usual
    return coordinates.from_theta(namespace(phi).where(is_variance, scaled, theta))


def _evaluated(problem: Problem, judge: Estimator, y: Responses, phi: Vector) -> Equations:
    """A rule may have to be placed afresh, as the variance runs over many powers of ten."""

    def afresh(_: Equations, data: tuple[Problem, Responses, Vector]) -> Equations:
        problem, y, phi = data
        return judge.equations(problem.anchored(phi), y, phi)

    at = judge.equations(problem, y, phi)
    is_inexact = filled(phi, True) & ~problem.passes(at.error / _ROUGHLY)
    return only_where(is_inexact, afresh, at, (problem, y, phi))


@node
class _Along:
    """A likelihood that moves only along a `projection`, with what `maximise` reads of one."""

    whole: Likelihood
    projection: Matrix

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def of_lanes(self, index: Array) -> "_Along":
        return _Along(take(self.whole, index), self.projection)

    def for_search(self) -> "_Along":
        return _Along(self.whole.for_search(), self.projection)

    def is_cornered(self, phi: Vector, step: Vector) -> Flag:
        """A dispersion may have to fall by many powers of ten."""
        return np.False_

    def observed(self, phi: Vector, y: Responses) -> Observed:
        loglik, score, information = self.whole.observed(phi, y)
        along = self.projection
        across = np.eye(len(along), dtype=along.dtype) - along
        return Observed(loglik, score @ along, along @ information @ along + across)


def _placed(problem: Problem, marks: Flag, phi: Vector, t: Array, ray: Vector) -> Vector:
    """With the `marks` at t times the `ray`."""
    coordinates = problem.coordinates
    scaled = np.where(marks, t[..., None] * ray, coordinates.to_theta(phi))
    return coordinates.from_theta(scaled.astype(phi.dtype))


def _strata_disagree(problem: Problem, y: Responses, ends: Samples) -> Flag:
    """Whether the coefficients would be much better elsewhere, at either end of a variance's range.

    The contrasts within clusters and the clusters' means then favour different ones, and each may
    have a peak, however alike the clusters are (Maddala, 1971).
    """
    likelihood = problem.likelihood
    assert likelihood.box is not None
    if likelihood.units is None:
        return filled(ends[0], not likelihood.shows_each_term)
    entries = likelihood.cone.entries if likelihood.cone else np.False_
    is_coefficient = np.isinf(likelihood.box.lower) & ~entries & problem.free
    if not (axes := problem.coordinates.inverse[:, is_coefficient]).size:
        return filled(ends[0], False)
    gains = []
    for end in ends:
        _, score, information = likelihood.observed(end, y)
        gains.append(norm(score @ axes, invert(axes.T @ information @ axes).matrix) ** 2 / 2)
    return ~(np.max(gains, 0) < _DISCORD * likelihood.units.count)


def _with_others_fitted(problem: Problem, y: Responses, phi: Vector, marks: Flag) -> Vector:
    """Near the likelihood's maximum with the `marks` held."""
    basis = np.linalg.qr(problem.coordinates.inverse[:, problem.free & ~marks])[0]
    held = cast(Likelihood, _Along(problem.likelihood, basis @ basis.T))
    return maximise(held, y, phi, controls(WARM_START_TOLERANCE, _MOST_STEPS)).phi


def _from_within(
    problem: Problem, judge: Estimator, y: Responses, far: Vector, marks: Flag, least: Scalar
) -> tuple[Vector, Scalar]:
    """The other parameters at a huge variance, and the share of it below which a peak may lie.

    The profile stays under its tangent in the logarithm of the variance, so it can reach the
    `least` height only where that does.
    """
    coordinates = problem.coordinates
    point = _with_others_fitted(problem, y, far, marks)
    at = _evaluated(problem, judge, y, point)
    slope = inner(at.value, coordinates.to_theta(point) * marks @ coordinates.inverse.T)
    fall = np.maximum(least - at.loglik - at.penalty, 0)
    return point, np.nan_to_num(np.where(slope < 0, np.exp(fall / slope), fall == 0))


def _other_variance(
    judge: Estimator,
    marks: Flag,
    _: Vector,
    data: tuple[Problem, Responses, Vector, Vector, Scalar],
) -> Vector:
    """A point near another peak in the `marks`, which are scaled together; NaN if there is none.

    `data` has the estimate, the ray of the marks, and the multiple of that at which clusters'
    effects are as good as fixed, or 0 if that changes little.
    """
    problem, y, phi, ray, as_fixed = data
    likelihood = problem.likelihood
    theta = problem.coordinates.to_theta(phi) * marks
    others = problem.coordinates.inverse[:, problem.free & ~marks]
    placed = partial(_placed, problem, marks)
    decades = _DECADES[not likelihood.is_rowwise]
    heights = heights_at(likelihood, y, placed(phi, decades[:, None], ray))
    is_faint = np.cumprod(~(abs(heights - heights[:, :1]) > _FELT), 1)
    low = decades[is_faint.sum(1) - 1]
    has_hope = heights > likelihood.loglik(phi, y)[:, None] - _HOPELESS
    high = np.fmax(np.where(has_hope, decades, 0).max(1) * _STRIDE, low)
    at = _evaluated(problem, judge, y, phi)
    top = at.loglik + at.penalty
    start = phi
    if others.size and as_fixed.any():
        far = placed(phi, np.fmax(as_fixed, 1), ray)
        within, share = _from_within(problem, judge, y, far, marks, top - _MISSED)
        start = select(share * as_fixed > 0, within, phi)
        high = np.fmax(high, as_fixed * np.minimum(share * _STRIDE, 1))
    now = np.clip(inner(theta, ray) / inner(ray, ray), low, high)

    def foretold(problem: Problem, y: Responses, point: Vector) -> _Foretold:
        at = _evaluated(problem, judge, y, point)
        height = at.loglik + at.penalty
        if not others.size:
            return _Foretold(point, height, filled(point, 0.0))
        inverse = invert(others.T @ at.information @ others)
        newton = times(inverse.matrix, at.value @ others) @ others.T
        move = select(
            inverse.definite, problem.likelihood.advance(point, newton) - point, 0 * point
        )
        gain = inner(move, at.value - times(at.information, move) / 2)
        return _Foretold(point + move, height + gain, np.where(inverse.definite, gain, np.inf))

    def climbed(_: _Foretold, data: tuple[Problem, Responses, Vector]) -> _Foretold:
        return foretold(*data[:2], _with_others_fitted(*data, marks))

    def step(last: _Profile, data: tuple) -> _Profile:
        problem, y, ray, low, now, top = data
        t = last.t / _STRIDE
        point = placed(last.phi, t, ray)
        found = foretold(problem, y, point)
        is_doubtful = (found.gain > _TRUSTED_GAIN) & (found.height + found.gain > last.least)
        onward, height, _ = only_where(is_doubtful, climbed, found, (problem, y, point))
        is_sound = np.isfinite(height) & (t * _STRIDE > low)
        height = np.where(is_sound, height, -np.inf)
        is_own = (abs(np.log(last.t / now)) < np.log(_STRIDE)) & (last.height < top + _FELT)
        is_best = last.is_rising & (height <= last.height) & ~is_own & (last.height > last.least)
        best = select(is_best, (last.phi, last.height), (last.best, last.least))
        moved = select(is_sound, onward, last.phi)
        return _Profile(np.where(last.t > low, t, 0), moved, height, height > last.height, *best)

    nowhere = filled(phi, -np.inf)
    none = phi * np.nan, top - _MISSED
    first = _Profile(high * _STRIDE, start, nowhere, filled(phi, False), *none)
    return drive(step, first, (problem, y, ray, low, now, top), lambda last: ~(last.t > 0)).best


@dataclass(frozen=True)
class Landscape:
    """What a model's likelihood looks like, as seen from one data set's solution `phi`."""

    bound: Estimation
    likelihood: Likelihood
    y: Responses
    phi: Vector

    @cached_property
    @quietly
    def _rows(self) -> _Shape:
        likelihood = self.likelihood
        k = likelihood.design.shape[0]
        if not likelihood.is_rowwise or k > _MOST_PARAMETERS:
            return _Shape(*np.zeros((3, k), bool))
        shape = _shape(likelihood, self.y, self.phi)
        # Variances that the kind knows of are profiled instead.
        if k == 1 or self.bound.kind.has_variances:
            return shape
        trades = _trade_offs(likelihood, self.y, self.phi)
        return shape._replace(is_rough=shape.is_rough | trades, has_trade_offs=bool(trades.any()))

    @cached_property
    def _axes(self) -> Flag:
        """The working coordinates to search along."""
        likelihood = self.likelihood
        if not self._rows.is_rough.any() or likelihood.size > _MOST_PARAMETERS:
            return np.zeros(likelihood.size, bool)
        design = _some_rows(likelihood, self.y, _MOST_ROWS)[0].design
        axes = design.jacobian[self._rows.is_rough].any((0, 1))
        # A variance that is alone in this has its profile already.
        return axes & (axes.sum() > len(self._variances))

    @cached_property
    @quietly
    def _variances(self) -> list[Flag]:
        """Sets of parameters that may all be zero, and otherwise are positive without limit."""
        likelihood = self.likelihood
        box = likelihood.box
        if box is None or not (self.bound.kind.has_variances or self._rows.is_rough.any()):
            return []
        coordinates = likelihood.coordinates
        theta = coordinates.to_theta(self.phi)
        is_positive = (box.lower == 0) & (box.upper == np.inf) & self.bound.free
        entries = likelihood.cone.entries if likelihood.cone else np.zeros(len(theta), bool)
        sets = [
            *np.eye(len(theta), dtype=bool)[is_positive & ~entries],
            *[entries] * bool(entries.any()),
        ]
        return [m for m in sets if self._is_contested(coordinates.from_theta(theta * ~m), m)]

    @cached_property
    @quietly
    def _is_uneven(self) -> bool:
        return self.bound.kind.has_uneven_units(self.bound, self.y)

    @quietly
    def _across(
        self, marks: Flag, weights: Array | None, y: Responses, phi: Vector, origins: Vector
    ) -> Vector:
        """Starts near another peak in a variance, for the lanes that may have one."""
        problem = self.bound.problem.reweighted(weights)
        ray = sum(map(problem.coordinates.to_theta, (phi, origins))) * marks
        least = _DECADES[True][0]
        most, *larger = _AS_FIXED if phi.dtype == float else _AS_FIXED[:-1]
        for multiple in larger:
            far = _placed(problem, marks, phi[0], np.array(multiple), ray[0])
            if not self.bound.kind.bears(self.bound, y[0], far):
                break
            most = multiple
        ends = _placed(problem, marks, phi, np.array([[least], [most]]), ray)
        disagree = _strata_disagree(problem, y, ends)
        if not (needed := disagree | self._is_uneven).any():
            return phi * np.nan
        search = partial(_other_variance, self.judge.estimator, marks)
        data = self.judge.problem.reweighted(weights), y, phi, ray, most * disagree
        return only_where(needed, search, phi * np.nan, data)

    def _is_contested(self, at_zero: Vector, marks: Flag) -> bool:
        """Whether these parameters can be zero, and rows differ much in precision there."""
        likelihood = self.likelihood
        if not likelihood.shows_each_term:
            return bool(np.isfinite(likelihood.loglik(at_zero, self.y)))
        rows, y = _some_rows(likelihood, self.y, _MOST_ROWS)
        value, _, bend = rows.by_row(at_zero, y, 2)
        is_other = ~(rows.design.jacobian @ rows.coordinates.inverse[:, marks]).any((1, 2))
        precisions = abs(np.einsum("aan->an", bend))[is_other][:, rows.weights > 0]
        is_even = precisions.max(1, initial=0) <= UNEVEN * precisions.min(1, initial=np.inf)
        return bool(np.isfinite(value).all() and not (is_other.any() and is_even.all()))

    @cached_property
    @quietly
    def _has_kinks(self) -> bool:
        likelihood = self.likelihood
        return likelihood.size <= _MOST_PARAMETERS and likelihood.has_kinks(self.phi, self.y)

    @property
    def is_simple(self) -> bool:
        """Whether it has a single peak."""
        return not (self._variances or self._axes.any() or self._has_kinks)

    @property
    def is_treacherous(self) -> bool:
        """Whether any data set may have other peaks, although a good many before it had none."""
        if self._rows.is_peaked.any():
            return True
        if not self._variances or self.bound.may_saturate:
            return False
        units = self.likelihood.units
        return self._is_uneven or (units is not None and units.count < _FEW_CLUSTERS)

    @quietly
    def divides_samples(self, y: Responses) -> bool:
        """Whether samples like these data sets may have a second peak that is not hopeless."""
        likelihood = self.likelihood
        is_small = likelihood.weights.sum() <= _FEW_ROWS * likelihood.size
        if not self._axes.any() or self._variances or (is_small and self.is_treacherous):
            return True
        rng = np.random.default_rng(0)
        counts = rng.poisson(likelihood.weights, (_TRIALS, likelihood.length))
        weights = counts.astype(self.phi.dtype)
        samples = likelihood.reweighted(weights), y[np.arange(_TRIALS) % len(y)]
        found = _climb(*samples, np.tile(self.phi, (_TRIALS, 1)))
        others = self._tops(weights, samples[1], found, self.bound.origin, 1).points[0]
        return bool((_loglik(*samples, others) > found.loglik - _HOPELESS).any())

    @cached_property
    def judge(self) -> Estimation:
        """Whose peaks are compared: a penalised likelihood's, or else the likelihood's own."""
        bound = self.bound
        # Where probabilities saturate, `roots.py` compares the penalised likelihood's.
        is_asked = bound.estimator.needs_expectation and not (bound.may_saturate or bound.is_random)
        if is_asked and (maximiser := bound.estimator.as_maximiser(bound, bound.warm_start)):
            return bound.with_estimator(maximiser)
        return replace(bound, expectation=None).with_estimator(ML())

    @property
    def judges_itself(self) -> bool:
        """Whether the estimator's own solutions carry the heights that are compared."""
        return type(self.judge.estimator) is type(self.bound.estimator)

    def rivals(
        self, weights: Array | None, y: Responses, found: Solution, origins: Vector
    ) -> Iterator[Vector]:
        """Starts near other peaks for each of some lanes, or NaN."""
        for marks in self._variances:
            yield self._across(marks, weights, y, found.phi, origins)
        if self._axes.any():
            yield self._tops(weights, y, found, origins, 1).points[0]
        if self._has_kinks:
            # Each point of a line would be a search of its own.
            moves = found.cov.swapaxes(0, 1) / diagonal(found.cov).T[..., None] ** 0.5
            for move in (*moves, *-moves):
                yield self.likelihood.advance(found.phi, _PAST_KINKS * move)

    @quietly
    def _tops(
        self, weights: Array | None, y: Responses, found: Solution, origins: Vector, count: int
    ) -> _Tops:
        # What an edge holds has no standard error to measure by.
        away = np.where(found.on_edge[:, None], abs(found.phi - origins) / _NEAREST, 0)
        se = np.fmax(abs(diagonal(found.cov)) ** 0.5, away) * _STRETCH**self._rows.has_trade_offs
        likelihood = self.bound.problem.reweighted(weights).likelihood
        return _other_tops(likelihood, y, found.phi, se, self._axes, count, origins)

    @quietly
    def twins(
        self, weights: Array | None, y: Responses, found: Solution, origins: Vector
    ) -> Vector:
        """Starts at mirror images of each lane's peak that are nearer its origin, or NaN.

        The climbs set out with the origin's signs, and with one of its values, such as a phase.
        """
        likelihood, y = _some_rows(self.bound.problem.reweighted(weights).likelihood, y, _MOST_ROWS)
        coordinates = likelihood.coordinates
        theta, start = map(coordinates.to_theta, (found.phi, origins))
        signed = np.where(theta * start < 0, -theta, theta)
        is_reset = np.eye(theta.shape[1], dtype=bool)[self.bound.free, None]
        starts = coordinates.from_theta(
            np.vstack([[theta, signed], np.where(is_reset, start, signed)])
        )
        k, _, q = likelihood.design.shape
        work = likelihood.observations * k * q
        tops = for_samples(_climb, (likelihood, y), (starts,), theta.shape[:1], work)
        se = coordinates.variances(found.cov)[:, None] ** 0.5
        gaps = np.nan_to_num((coordinates.to_theta(tops.phi) - start[:, None]) / se)
        distances = np.linalg.norm(gaps, axis=-1)
        is_twin = tops.converged & (abs(tops.loglik - tops.loglik[:, :1]) <= by_precision(*HIGHER))
        is_twin &= distances < distances[:, :1] - 1
        nearest = highest(np.where(is_twin, -distances, -np.inf), tops.phi)
        return select(is_twin.any(1), nearest, found.phi * np.nan)

    def may_have_twins(self, found: Solution, origins: Vector) -> Flag:
        """The lanes that have come so far that a mirror image may be nearer."""
        is_far = (found.phi - origins) ** 2 > _STRAYED**2 * diagonal(found.cov)
        return found.converged & (is_far & self._axes).any(1)

    def lesser(self, y: Responses, found: Solution) -> tuple[Array, Vector]:
        """Lanes, each as often as it has a lower peak, and starts near those.

        A lane with mirror images has none, since only its own peak says which label is which.
        """
        if not self._axes.any():
            return np.zeros(0, int), found.phi[:0]
        points, is_mirrored = self._tops(None, y, found, self.bound.origin, _SUMMITS)
        ranks, lanes = np.nonzero(np.isfinite(points).all(-1) & ~is_mirrored)
        return lanes, points[ranks, lanes]
