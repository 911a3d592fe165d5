"""A solver's settings, and what it returns."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision, filled, float_type, namespace
from autobias.core.shapes import Array, Count, Flag, Matrix, Scalar, Theta, Vector
from autobias.core.status import Status, first_status
from autobias.likelihood.likelihood import Likelihood

# In standard errors, and by precision: the least that a search can reach, and the step that it
# accepts once rounding stops all progress.
_LEAST_TOLERANCE = 0, 1e-3
_NOISE_FLOOR = 1e-6, 1e-2


class Controls(NamedTuple):
    """Solver settings. They are data, so changing them compiles nothing.

    Attributes:
        tolerance: The step, in standard errors, below which a fit has converged.
        max_steps: Evaluations allowed.
        accelerate: Whether quasi-Fisher scoring may extrapolate.
        reach: Its longest step in standard errors, though it may always go a quarter of the way.
        patience: Evaluations after which scoring with no such limit must be near a root.
    """

    tolerance: Scalar
    max_steps: Count
    accelerate: Flag
    reach: Scalar = np.inf
    patience: Count = np.int32(np.iinfo(np.int32).max)


def controls(tolerance: float = 1e-9, max_steps: int = 200, accelerate: bool = True) -> Controls:
    """Settings, with the tolerance raised to what the working precision can reach."""
    tolerance = max(tolerance, by_precision(*_LEAST_TOLERANCE))
    real = float_type().type
    return Controls(real(tolerance), np.int32(max_steps), np.bool_(accelerate), real(np.inf))


def replicate_controls() -> Controls:
    """Settings for resampled and simulated data, where Monte Carlo error dwarfs the solver's."""
    return controls(tolerance=1e-6, max_steps=100)


def noise_floor() -> float:
    """A step, in standard errors, small enough to accept once rounding stops all progress."""
    return by_precision(*_NOISE_FLOOR)


class Resamples(NamedTuple):
    """How many samples an estimator refitted, and how many of them gave no estimate."""

    total: Count
    infinite: Count
    singular: Count
    failed: Count


class Solution(NamedTuple):
    """An estimate and its covariance in working coordinates, and how the search ended.

    Attributes:
        error: The largest error in the expectation rule's checks.
        drift: For each of the user's parameters, 0 if its estimate is finite, ±1 if it is ±∞,
            and NaN if an infinite estimate of others leaves it undetermined.
        adjustment_norm: The largest AᵀVA on the way: how far an adjustment pulled, in squared
            standard errors.
        has_others: Whether other roots were met.
        pinned: For each of the user's parameters, whether an edge of the parameter space holds it.
        penalty: What a penalised likelihood adds to `loglik`.
        edge: For each of the user's parameters, the bound that is its estimate, or NaN.
            `phi` stays just inside, where the likelihood has derivatives.
    """

    phi: Vector
    cov: Matrix
    loglik: Scalar
    status: Count
    iterations: Count
    error: Scalar
    drift: Theta
    resamples: Resamples
    adjustment_norm: Scalar = 0.0
    has_others: Flag = False
    pinned: Flag = False
    penalty: Scalar = 0.0
    edge: Theta | Scalar = np.nan

    @property
    def converged(self) -> Flag:
        return self.status == Status.CONVERGED

    @property
    def usable(self) -> Flag:
        """Where the likelihood's supremum was reached, though perhaps at infinity."""
        return self.converged | (self.status == Status.INFINITE)

    @property
    def on_edge(self) -> Flag:
        """Where a BOUNDARY result solves the equations along the boundary."""
        has_stopped = self.status == Status.BOUNDARY
        # NumPy is slow to reduce many short rows.
        if namespace(has_stopped) is np and not np.any(has_stopped):
            return has_stopped
        return has_stopped & self.pinned.any(-1)

    @property
    def is_result(self) -> Flag:
        """Where there is an estimate: inside the parameter space, on its edge or at infinity."""
        return self.usable | self.on_edge

    @property
    def as_refit(self) -> Count:
        """The status among samples, where an estimate on the boundary counts like any other."""
        return first_status((self.on_edge, Status.CONVERGED), otherwise=self.status)

    def unless(self, trouble: Flag, status: Status) -> "Solution":
        """Mark a converged solution with `status` where there is `trouble`."""
        marked = first_status((self.converged & trouble, status), otherwise=self.status)
        return self._replace(status=marked)


def solution(
    likelihood: Likelihood,
    phi: Vector,
    cov: Matrix,
    loglik: Scalar,
    status: Count,
    iterations: Count = 0,
) -> Solution:
    """A solution with nothing infinite, inexact or resampled."""
    none = filled(phi, 0)
    drift = filled(phi, 0.0, len(likelihood.coordinates.origin))
    counts = (none + namespace(phi).asarray(count, np.int32) for count in (status, iterations))
    zero = filled(phi, 0.0)
    no = filled(phi, False)
    resamples = Resamples(*[none] * 4)
    marks = zero, no, drift != 0, zero, drift * np.nan
    return Solution._make((phi, cov, loglik, *counts, zero, drift, resamples, *marks))


class UnitEffects(NamedTuple):
    """An effect's error is an independent one, of `variances`, less `slopes` times that of φ.

    Attributes:
        values: Where the estimates are infinite, values so far out that the fit is at its limit.
        estimates: ±∞ there, or NaN where the likelihood is the same for any value.
    """

    values: Float[Array, " units"]
    estimates: Float[Array, " units"]
    variances: Float[Array, " units"]
    slopes: Float[Array, "q units"]

    def se(self, cov: Array) -> Float[Array, " units"]:
        variances = self.variances + (self.slopes * (cov @ self.slopes)).sum(0)
        return np.where(np.isfinite(self.estimates), variances, np.nan) ** 0.5
