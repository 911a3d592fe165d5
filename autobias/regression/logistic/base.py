"""What these estimators share: the check that a model is logistic, and its rows in closed form."""

import numpy as np

from autobias.core.arrays import by_precision, namespace, quietly
from autobias.core.errors import AutobiasError
from autobias.core.shapes import ByRow, Predictors, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.problem import Problem

# Log odds at which a model's score is compared with the logistic one, for y = 0 and for y = 1.
_PROBES = (-1.3, 0.4)
# In double and in single precision: how closely those scores must agree, for each trial, and how
# closely the design must reproduce a constant to have an intercept.
_SAME_SCORE = 1e-9, 1e-4
_SAME_CONSTANT = 1e-6, 1e-2


def softplus(eta: ByRow) -> ByRow:
    return namespace(eta).logaddexp(0, eta)


def expit(eta: ByRow) -> ByRow:
    return namespace(eta).exp(-softplus(-eta))


class Logits:
    """A logistic model's rows. The kernel's predictor may be the log odds, or minus that.

    Attributes:
        trials: Each row's, times its frequency.
    """

    def __init__(self, bound: Problem) -> None:
        self._likelihood = likelihood = bound.likelihood
        xp = namespace(likelihood.design.offset, likelihood.weights)
        # With no events and even odds, the score is minus half the trials.
        slope = self.slopes(xp.zeros((1, likelihood.length)), 0)
        self.trials = 2 * abs(slope)
        self.sign = -xp.sign(slope.sum())

    def slopes(self, predictors: Predictors, y: int) -> ByRow:
        rows = self._likelihood
        return rows.weighted(rows.counted(rows.at(predictors, 0 * predictors[0] + y, 1)[1][0]))

    def at(self, phi: Vector) -> ByRow:
        return self.sign * self._likelihood.design.predictors(phi)[0]

    def pull(self, by_row: ByRow) -> Vector:
        return self.sign * self._likelihood.design.pull(by_row[None])


def trials(bound: Problem) -> ByRow:
    return Logits(bound).trials


@quietly
def check_logistic(bound: BoundModel, name: str) -> None:
    """Refuse a model whose rows' scores are not y − m · expit(η)."""
    likelihood = bound.likelihood
    if bound.traced:
        raise AutobiasError(f"method={name!r} checks its model, so it cannot be used inside jit.")
    is_plain = likelihood.is_rowwise and likelihood.has_loglik and not bound.model.joint
    if is_plain and likelihood.design.shape[0] == 1 and not likelihood.response.shape:
        rows = Logits(bound)
        ones = np.ones(likelihood.length, bound.phi.dtype)
        gaps = [
            rows.sign * rows.slopes(rows.sign * eta * ones[None], y)
            - likelihood.weighted(y * ones) * (rows.trials > 0)
            + rows.trials * expit(eta * ones)
            for y, eta in enumerate(_PROBES)
        ]
        if (np.abs(gaps) <= by_precision(*_SAME_SCORE) * rows.trials).all():
            return
    raise AutobiasError(
        f"method={name!r} serves only plain logistic regression, as families.Binomial() gives with "
        'no absorbed or random effects. Use method="mean".'
    )


def intercept(bound: BoundModel) -> Vector | None:
    """The move in φ that adds 1 to all the log odds, if there is one."""
    design = bound.likelihood.design
    counted = 1.0 * (bound.likelihood.weights > 0)[None]
    move = np.linalg.lstsq(design.gram(counted[None]), design.pull(counted))[0]
    gaps = (design.predictors(move) - design.offset - 1) * counted
    is_found = abs(gaps).max() < by_precision(*_SAME_CONSTANT)
    return (Logits(bound).sign * move).astype(bound.phi.dtype) if is_found else None
