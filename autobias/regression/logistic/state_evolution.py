"""How the Diaconis–Ylvisaker estimate behaves when covariates are a share κ of the observations.

A coefficient's estimate is then about μβ plus normal noise of a size set by σ (Sterzinger and
Kosmidis, 2024). With a = (1 + α)/2, γ² the variance of the true predictor, Z and G standard normal,
w = 2 expit(γZ), and p = expit(t) where t + b·expit(t) = μγZ + √κσG + ab:

    E[wZ(a − p)] = 0,    E[w / (1 + bp(1 − p))] = 1 − κ,    b² E[w(a − p)²] = κ²σ²

γ is unknown. The leave-one-out predictors have variance ν² = μ²γ² + κσ², which stands in for it.
"""

from typing import NamedTuple

import numpy as np

from autobias.numerics.normal_rules import grid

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
