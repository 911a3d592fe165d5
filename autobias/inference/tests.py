"""Test statistics for target(θ) = 0, for a batch of fitted data sets."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core import random
from autobias.core.arrays import is_traced, namespace, quietly
from autobias.core.distributions import chi_square_tail
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Count, Flag, Key, Responses, Scalar, Vector
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.planning import with_sampler
from autobias.estimation.problem import Problem
from autobias.estimation.resampling import Scheme, make_scheme, resampled
from autobias.estimation.solution import Solution, replicate_controls
from autobias.estimation.solving import refit
from autobias.inference import higher_order
from autobias.inference.cases import Cases, Located
from autobias.inference.intervals import is_held, read_side, shortfalls
from autobias.inference.profile import Restricted, at_null, summit
from autobias.inference.targets import Target, propagate

METHODS = ("wald", "score", "lr", "bartlett", *higher_order.KINDS)
# Correlations whose least eigenvalue is within this many roundings of zero are singular.
_SINGULAR = 4
# Restrictions of unit length are redundant below this singular value.
_REDUNDANT = 1e-9
# How far a likelihood ratio may fall below zero by the solver's error alone.
_ROUNDING = 1e-3


class Statistics(NamedTuple):
    """One entry for each data set; NaN where the statistic could not be computed.

    Attributes:
        sign: The side of the null value on which the first component's estimate lies.
        factor: The Bartlett factor that the statistic was divided by.
        root: For r* and Lawley's test, the signed root of the plain likelihood ratio.
        lost: Bootstrap samples left out of that factor because their fits failed.
    """

    statistic: np.ndarray
    sign: np.ndarray
    factor: Scalar = 1.0
    lost: Count = 0
    root: Scalar = np.nan

    def p_values(self, df: int, alternative: str) -> np.ndarray:
        return p_values(self.statistic, df, read_side(alternative), self.sign)


def check_restrictions(fit: BoundModel | Cases | Located, target: Target, phi: Vector) -> int:
    """The degrees of freedom, once the restrictions are seen to be sound at `phi`."""
    value, jacobian = target.in_working(fit.coordinates, phi)
    if not np.isfinite(value).all() or not np.isfinite(jacobian).all():
        raise AutobiasError(
            "The hypothesis, or its derivative, is not finite at the estimate. Write it in a "
            "smoother form."
        )
    lengths = np.linalg.norm(jacobian, axis=1, keepdims=True)
    if not lengths.all():
        raise AutobiasError(
            "The hypothesis is redundant: a restriction involves no free parameter, or is flat at "
            "the estimate. Leave it out; to test a fixed parameter, fit again without fixed=."
        )
    if np.linalg.matrix_rank(jacobian / lengths, tol=_REDUNDANT) < len(jacobian):
        raise AutobiasError(
            "The hypothesis is redundant: one of its restrictions follows from the others, or "
            "contradicts them. Remove that one; k equal parameters are k - 1 "
            "restrictions."
        )
    return len(jacobian)


def check_method(test: str, target: Target, alternative: str = "two-sided") -> None:
    """Refuse r*, or one side, for several restrictions."""
    read_side(alternative, len(target.shift))
    if test == "rstar" and len(target.shift) > 1:
        raise AutobiasError(
            f"r* tests a single restriction, and this hypothesis has {len(target.shift)}. Use "
            'method="lawley".'
        )


def null_scheme(bound: BoundModel) -> Scheme:
    """How a Bartlett factor's samples are drawn."""
    return make_scheme(bound, "parametric")


def _ratio(
    estimator: Estimator,
    bound: Problem,
    y: Responses,
    found: Solution,
    warm_start: Vector,
    target: Target,
    for_ratio: Flag = True,
) -> tuple[Scalar, Restricted]:
    top = summit(estimator, bound, y, found, warm_start)
    null = at_null(estimator, bound, y, top, target, for_ratio)
    xp = namespace(top.phi)
    ratio = 2 * (top.objective - null.objective)
    # Below zero by more than rounding, the fit was only a local maximum.
    sound = (null.status == Status.CONVERGED) & (ratio > -_ROUNDING)
    return xp.where(sound, xp.maximum(ratio, 0), np.nan), null


def by_restriction(shared: tuple, y: Responses, found: Solution, key: Key) -> Array:
    bound, estimator, warm_start, target, by_ratio = shared
    xp = namespace(found.phi)
    ratio, null = _ratio(estimator, bound, y, found, warm_start, target, by_ratio)
    score = xp.where(null.status == Status.CONVERGED, null.score, np.nan)
    return xp.stack([xp.where(by_ratio, ratio, score), xp.sign(null.pull)], axis=-1)


def _gap(shared: tuple, y: Responses, found: Solution, key: Key) -> Scalar:
    bound, estimator, warm_start, target = shared
    top = summit(estimator, bound, y, found, warm_start)
    null = at_null(estimator, bound, y, top, target, True)
    return np.where(null.status == Status.CONVERGED, 2 * (top.objective - null.objective), np.nan)


def _from_lower_peaks(
    cases: Cases, estimator: Estimator, warm_start: Vector, target: Target
) -> Scalar:
    """The ratios to the restricted maxima that are reached from `cases.on_lower_peaks`."""
    gaps = cases.on_lower_peaks[1].map(_gap, cases.bound, estimator, warm_start, target)
    ratios = gaps + shortfalls(cases, estimator)
    return np.where(ratios > -_ROUNDING, np.maximum(ratios, 0), np.nan)


def _by_bartlett(shared: tuple, y: Responses, found: Solution, key: Key) -> Array:
    bound, estimator, warm_start, target, scheme, samples = shared
    xp = namespace(found.phi)
    ratio, null = _ratio(estimator, bound, y, found, warm_start, target)

    def under_null(bound: Problem, phi: Vector, y: Responses, _: None, key: Key) -> Scalar:
        again = refit(estimator, bound, y, phi, key)
        return xp.where(again.usable, _ratio(estimator, bound, y, again, phi, target)[0], np.nan)

    bound, y = scheme.written_out(replace(bound, controls=replicate_controls()), y)
    keys = random.split(random.fold_in(key, random.Stream.BARTLETT), len(samples))
    ratios = resampled(under_null, scheme, bound, y, null.phi, keys, fitted_by=estimator)
    lost = xp.isnan(ratios).sum(-1)
    factor = xp.nansum(ratios, -1) / (len(samples) - lost) / len(target.shift)
    statistic = xp.where(2 * lost < len(samples), ratio / factor, np.nan)
    return xp.stack([statistic, xp.sign(null.pull), factor, lost], axis=-1)


def _has_lost(by_bartlett: Array) -> Flag:
    return by_bartlett[:, -1] > 0


@quietly
def wald(cases: Cases | Located, target: Target) -> Statistics:
    """Wald's statistic for each case."""
    found = cases.found
    value, jacobian = target.in_working(cases.coordinates, found.phi)
    variance = propagate(jacobian, found.cov, whole=True)
    # Only the parameters that the hypothesis involves need be finite and off the boundary.
    involved = np.any(target.matrix != 0, axis=0) if target.function is None else True
    sound = (
        found.is_result
        & ~np.any((found.drift != 0) & involved, axis=1)
        & ~is_held(target, cases.coordinates, found).any(axis=1)
        & np.isfinite(variance).all(axis=(1, 2))
    )
    sound &= (np.diagonal(variance, axis1=1, axis2=2) > 0).all(axis=1)
    size = np.sqrt(np.diagonal(variance[sound], axis1=1, axis2=2))[..., None]
    least = np.linalg.eigvalsh(variance[sound] / size / size.swapaxes(1, 2))[:, 0]
    sound[sound] = least > _SINGULAR * len(target.shift) * np.finfo(variance.dtype).eps
    statistic = np.full(len(value), np.nan)
    statistic[sound] = np.sum(
        value[sound] * np.linalg.solve(variance[sound], value[sound, :, None])[..., 0], axis=1
    )
    return Statistics(statistic, np.sign(value[:, 0]))


@quietly
def _rescaled(cases: Cases, target: Target) -> Statistics:
    bound = cases.bound
    maximiser, top, factor = bound.estimator._rescaled_ratio(
        bound, np.asarray(cases.y), cases.found
    )
    if target.function is not None or target.shift.any():
        raise AutobiasError('This fit\'s ratio tests only that coefficients are zero. Use "wald".')
    plain = replace(cases, bound=bound.with_estimator(maximiser), found=top)
    found = statistics(plain, "lr", target, 0)
    return found._replace(statistic=found.statistic * factor)


def statistics(cases: Cases, test: str, target: Target, resamples: int) -> Statistics:
    """The statistic of one of `METHODS` for each case."""
    if test == "wald":
        return wald(cases, target)
    if test in higher_order.KINDS:
        cases = cases.for_adjusting(test)
        settings = cases.bound.warm_start, target, test
        found = cases.map(higher_order.statistics, cases.bound, *settings, restricts=True)
        statistic, sign, factor, root = np.where(cases.found.converged, found.T, np.nan)
        return Statistics(statistic, sign, factor, root=root)
    bound = cases.bound
    if test == "lr" and bound.estimator._rescales_ratio:
        return _rescaled(cases, target)
    shared = cases.solver() if test == "score" else cases.maximiser(), bound.warm_start, target
    if test == "bartlett":
        scheme = null_scheme(bound)
        bound = with_sampler(bound).thorough()
        samples = range(resamples)
        found = cases.map(_by_bartlett, bound, *shared, scheme, samples, has_failed=_has_lost)
    else:
        by_ratio = test == "lr"
        found = cases.map(
            by_restriction, bound, *shared, np.bool_(by_ratio), restricts=True, maximises=by_ratio
        )
        if by_ratio and len(cases.on_lower_peaks[0]):
            np.fmin.at(found[:, 0], cases.on_lower_peaks[0], _from_lower_peaks(cases, *shared))
    return Statistics(*found.T)


def chi_square_pvalue(statistic: Scalar, df: int) -> Scalar:
    """The upper tail of χ², also under a transformation."""
    if not is_traced(statistic):
        return chi_square_tail(statistic, df)
    if df == 1:
        return jax.scipy.special.erfc(jnp.sqrt(statistic / 2))
    return jnp.where(jnp.isinf(statistic), 0, jax.scipy.special.gammaincc(df / 2, statistic / 2))


def side_notes(side: int) -> tuple[str, ...]:
    """What a test says of its alternative."""
    word = "less" if side < 0 else "greater"
    return (f"One-sided: the alternative is {word} than the null value.",) * abs(side)


def sided_pvalue(pvalue: Scalar, lean: Scalar) -> Scalar:
    """One tail of a symmetric signed root. `lean` is positive towards the alternative."""
    return namespace(pvalue, lean).where(lean > 0, pvalue / 2, 1 - pvalue / 2)[()]


def p_values(statistic: Scalar, df: int, side: int = 0, gap: Scalar = 0.0) -> Scalar:
    """From the χ² distribution, or for one `side` from the normal.

    `gap` is the estimate less its null value, of which only the sign matters.
    """
    both = chi_square_pvalue(statistic, df)
    return sided_pvalue(both, side * gap) if side else both
