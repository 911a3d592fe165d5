"""Mean bias-reducing scores written out by hand, and searches for their roots, in NumPy alone.

Coefficients come as a batch `[starts, coefficients]`.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

# For these the adjusted score is the gradient of the likelihood with Jeffreys' penalty.
PENALISED = ("logit", "poisson", "multinomial")


class Problem(NamedTuple):
    kind: str
    x: np.ndarray
    y: np.ndarray


class Point(NamedTuple):
    score: np.ndarray
    information: np.ndarray
    penalised: np.ndarray


def _inverse(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse and the log-determinant, which is −∞ where rounding has swallowed it."""
    size = np.sqrt(np.einsum("baa->ba", information))
    scaled = np.nan_to_num(information / size[:, None] / size[..., None], posinf=0, neginf=0)
    sign, log_determinant = np.linalg.slogdet(scaled)
    sound = (sign > 0) & (log_determinant > -60)
    inverse = np.linalg.inv(np.where(sound[:, None, None], scaled, np.eye(size.shape[1])))
    sound &= np.abs(inverse).max((1, 2)) < 1e11
    log_determinant = np.where(sound, log_determinant + 2 * np.log(size).sum(1), -np.inf)
    return inverse / size[:, None] / size[..., None], log_determinant


def _multinomial(x: np.ndarray, y: np.ndarray, beta: np.ndarray) -> Point:
    eta = np.pad(x @ beta.reshape(len(beta), 2, -1).swapaxes(1, 2), ((0, 0), (0, 0), (1, 0)))
    log_p = special.log_softmax(eta, axis=2)
    p = np.exp(log_p)
    gaps = np.eye(3)[:, 1:] - p[:, :, None, 1:]
    scores = (gaps[..., None] * x[:, None, None]).reshape(len(beta), 3 * len(x), -1)
    p, seen = p.reshape(len(beta), -1), np.eye(3)[y.astype(int)].ravel()
    information = (scores * p[..., None]).swapaxes(1, 2) @ scores
    cov, log_determinant = _inverse(information)
    counts = seen + p * (scores @ cov * scores).sum(2) / 2
    penalised = log_p.reshape(len(beta), -1) @ seen + log_determinant / 2
    return Point((counts[:, None] @ scores)[:, 0], information, penalised)


def _binary(kind: str, eta: np.ndarray) -> tuple[np.ndarray, ...]:
    """The logs of the two probabilities and of the density, and that last one's slope."""
    if kind == "logit":
        one, zero = special.log_expit(eta), special.log_expit(-eta)
        return one, zero, one + zero, -np.tanh(eta / 2)
    if kind == "probit":
        density = -(eta**2 + np.log(2 * np.pi)) / 2
        return special.log_ndtr(eta), special.log_ndtr(-eta), density, -eta
    eta = np.clip(eta, -600, 30)
    rate = np.exp(eta)
    return np.log(-np.expm1(-rate)), -rate, eta - rate, 1 - rate


@np.errstate(all="ignore")
def evaluate(problem: Problem, beta: np.ndarray) -> Point:
    """The adjusted score, the information and the penalised log-likelihood."""
    kind, x, y = problem
    if kind == "multinomial":
        return _multinomial(x, y, beta)
    eta = beta @ x.T
    if kind == "poisson":
        weight, bend = np.exp(eta), 1.0
        loglik, slope = y * eta - weight, y - weight
    else:
        one, zero, density, bend = _binary(kind, eta)
        up, down = np.exp(density - one), np.exp(density - zero)
        loglik, slope, weight = np.where(y, one, zero), np.where(y, up, -down), up * down
    information = x.T * weight[:, None] @ x
    cov, log_determinant = _inverse(information)
    score = (slope + (x @ cov * x).sum(2) * weight * bend / 2) @ x
    return Point(score, information, loglik.sum(1) + log_determinant / 2)


@np.errstate(all="ignore")
def scoring_step(at: Point, free: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, ...]:
    """The step in the `free` coefficients, and its length in standard errors."""
    step, cov = np.zeros_like(at.score), _inverse(at.information[:, free][:, :, free])[0]
    step[:, free] = (cov @ at.score[:, free, None])[..., 0]
    return step, np.sqrt(np.abs((step * at.score).sum(1)))


def cautious_root(problem: Problem, start: np.ndarray) -> np.ndarray:
    """Where half steps of scoring lead, none longer than 0.3 standard errors; NaN if nowhere."""
    beta, share, last = start[None], 0.5, 0 * start[None]
    for _ in range(3000):
        at = evaluate(problem, beta)
        step, length = scoring_step(at)
        if length < 1e-5:
            return beta[0]
        share = share / 2 if (at.score * last).sum() < 0 else min(0.5, 1.2 * share)
        beta, last = beta + step * min(share, 0.3 / length[0]), step
    return start * np.nan


def highest(problem: Problem, starts: np.ndarray, held: int | None = None) -> float:
    """The greatest penalised log-likelihood that an ascent from any start reaches."""
    free = np.arange(starts.shape[1]) != held
    at = evaluate(problem, starts)
    beta, share, best = starts, np.ones(len(starts)), -np.inf
    for _ in range(200):
        step, length = scoring_step(at, free)
        best = max(best, np.nanmax(at.penalised))
        going = np.isfinite(at.penalised) & (length > 1e-3) & (share > 1e-8)
        if not going.any():
            break
        beta, step, share = beta[going], step[going], share[going]
        at = Point(*(part[going] for part in at))
        moved = beta + share[:, None] * step
        trial = evaluate(problem, moved)
        rose = trial.penalised > at.penalised + 0.1 * share * length[going] ** 2
        for old, new in zip((beta, *at), (moved, *trial), strict=True):
            old[rose] = new[rose]
        share = np.where(rose, np.minimum(1.5 * share, 2), share / 4)
    return best


def starts_around(beta: np.ndarray, cov: np.ndarray, count: int, seed: int) -> np.ndarray:
    """From near zero to ten times `beta`, each up to three standard errors off that ray."""
    rng, se = np.random.default_rng(seed), np.sqrt(np.diag(cov))
    noise = rng.multivariate_normal(0 * beta, cov / se / se[:, None], count, method="eigh") * se
    scale = np.exp(rng.uniform(np.log(0.2), np.log(10), (count, 1)))
    return scale * (beta + rng.uniform(0, 3, (count, 1)) * noise)
