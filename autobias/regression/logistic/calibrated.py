"""FLIC and FLAC (Puhr et al., 2017): Firth's fit, changed so that it predicts the events seen."""

from dataclasses import replace
from typing import ClassVar

import equinox as eqx

from autobias.core.arrays import filled, namespace, select
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, ByRow, Flag, Key, Responses, Vector
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator, settle
from autobias.estimation.estimators.mean import Mean
from autobias.estimation.problem import Problem
from autobias.estimation.scoring import Equations, Root, find_root
from autobias.estimation.solution import Solution
from autobias.numerics.linalg import invert
from autobias.regression.logistic.base import (
    Logits,
    check_logistic,
    expit,
    intercept,
    softplus,
    trials,
)

# Events that fall short of the trials by this share do so only by rounding.
_ROUNDING = 1e-12


class _Calibrated(Estimator):
    needs_expectation: ClassVar[bool] = True

    _intercept: Array = eqx.field(default=None, kw_only=True, repr=False)

    def prepare(self, setup: BoundModel) -> Estimator:
        check_logistic(setup, self.name)
        if (move := intercept(setup)) is None:
            raise AutobiasError(
                f"method={self.name!r} needs a model with a free intercept. Add one."
            )
        if setup.y is not None and not _has_both(setup, setup.y):
            raise AutobiasError(
                f"method={self.name!r} predicts the share of events that was seen, which here is 0 "
                'or 1, so it has no finite estimate. Use method="mean".'
            )
        return replace(self, _intercept=move)

    def _is_penalised(self, bound: Problem, phi: Vector) -> Flag:
        return filled(phi, True)

    def _with_status(self, bound: Problem, y: Responses, firth: Solution, root: Root) -> Solution:
        is_found = (root.status == Status.CONVERGED) & _has_both(bound, y)
        return firth.unless(~is_found, Status.NOT_CONVERGED)


def _has_both(bound: Problem, y: Responses) -> Flag:
    events = bound.likelihood.weighted(y).sum(-1)
    return (events > 0) & (events < trials(bound).sum(-1) * (1 - _ROUNDING))


def _full_step(data: tuple, point: Vector, step: Vector) -> Vector:
    return point + step


class FLIC(_Calibrated):
    """Firth's slopes, with the intercept fitted again by maximum likelihood."""

    name: ClassVar[str] = "flic"
    label: ClassVar[str] = "Firth's logistic regression with intercept correction (FLIC)"

    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        def evaluate(data: tuple[ByRow, ByRow, ByRow], shift: Vector) -> Equations:
            """A logistic model with only an intercept, and Firth's log odds as its offset."""
            eta, events, counts = data[0] + shift, *data[1:]
            mean = expit(eta)
            information = (counts * mean * (1 - mean)).sum(-1)[..., None, None]
            loglik = (events * eta - counts * softplus(eta)).sum(-1)
            score = events - counts * mean
            parts = score.sum(-1)[..., None], 0 * shift, information, invert(information)
            return Equations(loglik, *parts, 0 * loglik, 0 * loglik)

        firth = Mean().solve(problem, y, start, key)
        likelihood = problem.likelihood
        eta = Logits(problem).at(firth.phi)
        data = tuple(namespace(eta).broadcast_arrays(eta, likelihood.weighted(y), trials(problem)))
        root = find_root(evaluate, _full_step, 0 * start[..., :1], problem.controls, data)
        phi = firth.phi + root.phi * self._intercept
        return settle(problem, y, self._with_status(problem, y, firth, root), phi)


class FLAC(_Calibrated):
    """Maximum likelihood for the data and Firth's pseudo-observations, which have their own level.

    Each row adds half its leverage in events and half in non-events. The covariance is that of the
    augmented data.
    """

    name: ClassVar[str] = "flac"
    label: ClassVar[str] = "Firth's logistic regression with added covariate (FLAC)"

    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        firth = Mean().solve(problem, y, start, key)
        xp = namespace(start)

        def evaluate(data: tuple[Problem, Responses, ByRow], point: Vector) -> Equations:
            """The last entry of `point` is the level of the pseudo-observations."""
            bound, y, leverages = data
            phi = point[..., :-1]
            loglik, score, information = bound.likelihood.observed(phi, y)
            design = bound.likelihood.design
            eta = logits.at(phi) + point[..., -1:]
            mean = expit(eta)
            slopes = leverages * (0.5 - mean)
            weights = leverages * mean * (1 - mean)
            across = logits.pull(weights)
            last = xp.concatenate([across, weights.sum(-1)[..., None]], -1)
            upper = [information + design.gram(weights[None, None]), across[..., None]]
            whole = xp.concatenate([xp.concatenate(upper, -1), last[..., None, :]], -2)
            score = xp.concatenate([score + logits.pull(slopes), slopes.sum(-1)[..., None]], -1)
            loglik += (leverages * (eta / 2 - softplus(eta))).sum(-1)
            return Equations(loglik, score, 0 * point, whole, invert(whole), 0 * loglik, 0 * loglik)

        design = problem.likelihood.design
        logits = Logits(problem)
        mean = expit(logits.at(firth.phi))
        leverages = logits.trials * mean * (1 - mean) * design.spread(firth.cov)[0, 0]
        point = xp.concatenate([firth.phi, 0 * firth.phi[..., :1]], -1)
        root = find_root(evaluate, _full_step, point, problem.controls, (problem, y, leverages))
        found = self._with_status(problem, y, firth, root)
        phi = select(found.converged, root.phi[..., :-1], firth.phi)
        cov = root.equations.inverse.matrix[..., :-1, :-1]
        return found._replace(phi=phi, cov=cov, loglik=problem.likelihood.loglik(phi, y))
