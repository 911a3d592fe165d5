"""Logistic regression on responses that are shrunk towards a half (Rigon and Aliverti, 2023).

State evolution says how the estimate behaves when covariates are a share κ of the observations.
A coefficient's estimate is then about μβ plus normal noise of a size set by σ (Sterzinger and
Kosmidis, 2024). With a = (1 + α)/2, γ² the variance of the true predictor, Z and G standard normal,
w = 2 expit(γZ), and p = expit(t) where t + b·expit(t) = μγZ + √κσG + ab:

    E[wZ(a − p)] = 0,    E[w / (1 + bp(1 − p))] = 1 − κ,    b² E[w(a − p)²] = κ²σ²

γ is unknown. The leave-one-out predictors have variance ν² = μ²γ² + κσ², which stands in for it.
"""

from dataclasses import replace
from numbers import Real
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np

from autobias.core.arrays import filled, select
from autobias.core.errors import AutobiasError, Remark
from autobias.core.shapes import Array, Flag, Key, Responses, Scalar, Vector
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.problem import Problem
from autobias.estimation.scoring import Equations, find_root
from autobias.estimation.solution import Solution, solution
from autobias.numerics.linalg import invert
from autobias.numerics.normal_rules import grid
from autobias.regression.logistic.base import Logits, check_logistic, expit, intercept, trials

# The grid of the trapezoidal rule for Z and G.
_SPACING = 0.14
_REACH = 7.5
# Newton's method for t converges quadratically, so after a step this small only rounding is left.
_LAST_STEP = 1e-7
_MOST_STEPS = 100
# The search for a state: the range of its logarithms, its tolerance, and the residuals of a root.
_LOG_RANGE = -12, 6
_TOLERANCE = 1e-10
_SOLVED = 1e-8

_ASSUMPTIONS = (
    "The state-evolution correction assumes a correct logistic model with no intercept, "
    "independent rows of normal covariates with mean zero, and many of them."
)
_NO_STATE = (
    "The state-evolution equations have no solution for these data: their signal is too weak, or "
    "too strong, to be measured. Use corrected=False."
)
# Standard errors from a half, which chance exceeds once in 1,000 times.
_UNBALANCED = 3.29


class State(NamedTuple):
    mu: float
    b: float
    sigma: float
    gamma: float


def _mean_at(point: np.ndarray, b: float) -> np.ndarray:
    """expit(t) where t + b·expit(t) = point. From this start, no step overshoots."""
    t = np.clip(0.0, point - b, point)
    for _ in range(_MOST_STEPS):
        p = (1 + np.tanh(t / 2)) / 2
        t -= (step := (t + b * p - point) / (1 + b * p * (1 - p)))
        if not abs(step).max() > _LAST_STEP:
            break
    return (1 + np.tanh(t / 2)) / 2


def residuals(state: State, kappa: float, alpha: float) -> np.ndarray:
    """Those of the three equations."""
    mu, b, sigma, gamma = state
    a = (1 + alpha) / 2
    nodes, logs = grid(_SPACING, _REACH, 2)[0]
    z, g = nodes.T
    w = np.exp(logs) * (1 + np.tanh(gamma * z / 2))
    p = _mean_at(mu * gamma * z + kappa**0.5 * sigma * g + a * b, b)
    spread = np.log(b * b * (w @ (a - p) ** 2) / (kappa * sigma) ** 2)
    return np.array(
        [w @ (z * (a - p)) / min(gamma, 1), w @ (1 / (1 + b * p * (1 - p))) - 1 + kappa, spread]
    )


def solve_state(kappa: float, alpha: float, nu: float) -> State | None:
    """The state in which the leave-one-out predictors have standard deviation `nu`, if any has."""
    from scipy.optimize import root  # Slow to import, and few fits need it.

    def state(point: np.ndarray) -> State:
        """From the logs of γ, b and μγ/(√κσ), so that ν² = μ²γ² + κσ² holds throughout."""
        gamma, b, ratio = np.exp(np.clip(point, *_LOG_RANGE))
        noise = nu / np.hypot(1, ratio)
        return State(noise * ratio / gamma, b, noise / kappa**0.5, gamma)

    for gamma, ratio in (nu, 1.0), (2 * nu, 3.0), (nu / 3, 0.3):
        start = np.log([gamma, 8 * kappa / (1 - kappa), ratio])
        found = root(lambda point: residuals(state(point), kappa, alpha), start, tol=_TOLERANCE)
        # Past this signal the grid no longer resolves the true probabilities.
        if abs(found.fun).max() < _SOLVED and state(found.x).gamma < 2 / _SPACING:
            return state(found.x)
    return None


class DiaconisYlvisaker(Estimator):
    """Logistic ML for the responses αy + (1 − α)/2, which is always finite.

    Attributes:
        alpha: From 0 to 1. The default is n/(n + k), for k covariates besides any intercept.
        corrected: Whether to rescale the estimates, their errors and the likelihood ratio for
            covariates that are a fair share of the observations. That needs a model with no
            intercept, and assumes normal covariates with mean zero.
    """

    name: ClassVar[str] = "diaconis_ylvisaker"
    uses_expectation: ClassVar[bool] = False

    alpha: float | None = None
    corrected: bool = eqx.field(static=True, default=False)

    def __check_init__(self) -> None:
        if self.alpha is not None and not (isinstance(self.alpha, Real) and 0 < self.alpha < 1):
            raise AutobiasError(f"alpha must lie strictly between 0 and 1; got {self.alpha!r}.")

    @property
    def label(self) -> str:  # type: ignore[override]
        alpha = "" if self.alpha is None else f" (alpha = {self.alpha:.4g})"
        return (
            f"Diaconis-Ylvisaker penalty{alpha}" + ", corrected by state evolution" * self.corrected
        )

    @property
    def has_equations(self) -> bool:  # type: ignore[override]
        return not self.corrected

    @property
    def _needs_host(self) -> bool:
        return self.corrected

    @property
    def _rescales_ratio(self) -> bool:
        return self.corrected

    def prepare(self, setup: BoundModel) -> Estimator:
        check_logistic(setup, self.name)
        counts = trials(setup)
        has_intercept = intercept(setup) is not None
        if self.corrected and has_intercept:
            raise AutobiasError(
                "The state-evolution correction is worked out only for a model with no intercept, "
                'as in "y ~ 0 + x1 + x2". If the model needs one, use corrected=False.'
            )
        is_plain = np.allclose(counts, 1) and not setup.likelihood.design.offset.any()
        if self.corrected and not (is_plain and setup.likelihood.size < len(counts)):
            raise AutobiasError(
                "The state-evolution correction needs one trial in each row, no weights or offset, "
                "and more rows than covariates."
            )
        n = float(counts.sum())
        k = max(setup.likelihood.size - has_intercept, 1)
        return replace(self, alpha=n / (n + k) if self.alpha is None else self.alpha)

    def _added_events(self, bound: Problem, y: Responses) -> Array:
        """What shrinking adds to each row's events."""
        assert self.alpha is not None
        return (1 - self.alpha) * (trials(bound) / 2 - bound.likelihood.weighted(y))

    def equations(self, problem: Problem, y: Responses, phi: Vector) -> Equations:
        logits = Logits(problem)
        added = self._added_events(problem, y)
        loglik, score, information = problem.likelihood.observed(phi, y)
        parts = score, logits.pull(added) + 0 * phi, information, invert(information)
        return Equations(loglik, *parts, 0 * loglik, (added * logits.at(phi)).sum(-1))

    def as_maximiser(self, problem: Problem, phi: Vector) -> Estimator:
        return self

    def _is_penalised(self, bound: Problem, phi: Vector) -> Flag:
        return filled(phi, True)

    def _plain(self, bound: Problem, y: Responses, start: Vector) -> Solution:
        """The objective is concave, so there is no other root to seek."""
        root = find_root(
            lambda data, phi: self.equations(data[0], data[1], phi),
            lambda _, phi, step: phi + step,
            start,
            bound.controls,
            (bound, y),
        )
        at = root.equations
        ended = root.phi, at.inverse.matrix, at.loglik, root.status, root.evaluations
        return solution(bound.likelihood, *ended)._replace(penalty=at.penalty)

    def _states(self, bound: Problem, y: Responses, plain: Solution) -> State:
        """Each lane's, or NaN. A row's leave-one-out predictor is found by one Newton step."""
        assert self.alpha is not None
        design = bound.likelihood.design
        counts = trials(bound)
        eta = Logits(bound).at(plain.phi)
        spread = design.spread(plain.cov)[0, 0]
        mean = expit(eta)
        n = counts.sum(-1, keepdims=True)
        residual = y + (1 - self.alpha) * (0.5 - y) - mean
        left_out = eta - spread * residual / (1 - spread * mean * (1 - mean))
        centred = left_out - (counts * left_out).sum(-1, keepdims=True) / n
        nu = np.sqrt((counts * centred**2 / (n - 1)).sum(-1))
        kappa = bound.likelihood.size / n.max()
        found = [
            (np.isfinite(value) and solve_state(kappa, self.alpha, float(value))) or [np.nan] * 4
            for value in np.ravel(nu)
        ]
        return State(*np.array(found, plain.phi.dtype).T.reshape(4, *np.shape(nu)))

    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        plain = self._plain(problem, y, start)
        if not self.corrected:
            return plain
        mu, _, sigma, _ = self._states(problem, y, plain)
        likelihood = problem.likelihood
        counts = trials(problem)
        n = counts.sum(-1)
        factor = np.asarray((sigma / mu) ** 2 * (n - likelihood.size + 1) / n)
        cov = factor[..., None, None] * invert(likelihood.design.gram(counts[None, None])).matrix
        phi = select(np.isfinite(mu), plain.phi / np.asarray(mu)[..., None], plain.phi)
        found = plain._replace(phi=phi, cov=cov, loglik=likelihood.loglik(phi, y))
        return found.unless(np.isnan(mu), Status.OUTSIDE)

    def _rescaled_ratio(
        self, bound: Problem, y: Responses, found: Solution
    ) -> tuple[Estimator, Solution, Scalar]:
        plain = self._plain(bound, y, found.phi)
        _, b, sigma, _ = self._states(bound, y, plain)
        kappa = bound.likelihood.size / bound.likelihood.length
        return replace(self, corrected=False), plain, b / (kappa * sigma**2)

    def _refusal(self, fitted: FittedModel) -> str | None:
        return _NO_STATE if fitted.solution.status == Status.OUTSIDE else None

    @property
    def _errors(self) -> str:
        return "state evolution" if self.corrected else "expected information"

    def _cautions(self, fitted: FittedModel) -> list[str]:
        if not self.corrected:
            return []
        with np.errstate(all="ignore"):
            plain = self._plain(fitted, fitted.y, fitted.solution.phi)
            mu, b, sigma, gamma = self._states(fitted, fitted.y, plain)
        kappa = fitted.likelihood.size / fitted.likelihood.length
        values = {"kappa": kappa, "gamma": gamma, "mu": mu, "b": b, "sigma": sigma}
        state = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
        return [Remark(f"{_ASSUMPTIONS} Here {state}."), *_on_balance(np.asarray(fitted.y))]


def _on_balance(y: np.ndarray) -> list[str]:
    """Under the correction's assumptions, each row is an event with probability a half."""
    if abs(2 * y.mean() - 1) * len(y) ** 0.5 < _UNBALANCED:
        return []
    return [
        f"{y.mean():.0%} of the rows are events, where the state-evolution correction assumes "
        "half. So the model needs an intercept, or the covariates' means are not zero, and the "
        "corrected estimates and their errors are wrong. Use corrected=False, with an intercept."
    ]
