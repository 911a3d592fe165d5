"""The empirical likelihood of right-censored times, under a constraint on a mean (Zhou, 2005).

Masses p on the event times maximise Σ events · log p + Σ censored · log S, where S is the mass
still to come. With no constraint that is Kaplan and Meier's estimate. The problem is concave, and
S is a running sum of p, so a Newton step takes one sweep each way through the ordered times.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Int

from autobias.core.arrays import by_precision
from autobias.core.shapes import Array, ByRow, Count, Matrix, Scalar, Theta, Tree, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.el import dual
from autobias.el.profile import Maximum, Ratio
from autobias.estimation.descent import Quadratic
from autobias.likelihood.constraints import Box
from autobias.numerics.driver import drive
from autobias.numerics.linalg import invert
from autobias.numerics.whitening import RowVectors, sum_of_squares, whiten

_MOST_STEPS = 500


def _later(values: ByRow) -> ByRow:
    return jnp.append(jnp.cumsum(values[:0:-1])[::-1], 0)


def _earlier(values: ByRow) -> ByRow:
    return jnp.append(0, jnp.cumsum(values[:-1]))


def _over(counts: ByRow, values: ByRow) -> ByRow:
    """Zero where nothing is counted."""
    return counts / jnp.where(counts > 0, values, 1)


class Lifetimes(NamedTuple):
    """How often each row, in order of time, is an event or is censored."""

    events: ByRow
    censored: ByRow

    def kaplan_meier(self) -> ByRow:
        """Each censored row hands its mass on to those after it, in equal shares."""
        counts = self.events + self.censored
        growth = jnp.log1p(_over(self.censored, _later(counts)))
        return self.events * jnp.exp(_earlier(growth)) / counts.sum()

    def drop(self, top: ByRow, masses: ByRow) -> Scalar:
        """Twice the fall in the log-likelihood from `top` to `masses`."""

        def part(counts: ByRow, before: ByRow, after: ByRow) -> Scalar:
            return counts @ jnp.log(jnp.where(counts > 0, before / after, 1))

        return 2 * (
            part(self.events, top, masses) + part(self.censored, *map(_later, (top, masses)))
        )

    def gradient(self, masses: ByRow) -> ByRow:
        return _over(self.events, masses) + _earlier(_over(self.censored, _later(masses)))

    def solve(self, masses: ByRow, sides: RowVectors) -> RowVectors:
        """The inverse of the negative Hessian, times `sides`.

        Given the change s in the mass still to come, the best that the rows so far can do is
        `pull` · s − `stiffness` · s²/2. Neither recursion subtracts one curvature from another,
        so masses of very different sizes lose no digits.
        """
        give = jnp.where(self.events > 0, masses**2 / self.events, 0)
        added = _over(self.censored, _later(masses) ** 2)

        def forward(state: tuple[Scalar, Vector], row: Tree) -> Tree:
            (stiffness, pull), (give, added, side) = state, row
            kept = 1 / (1 + give * stiffness)
            change = kept * give * (side + pull), kept * give * stiffness
            return (kept * stiffness + added, kept * pull - change[1] * side), change

        def backward(later: Vector, change: tuple[Vector, Scalar]) -> tuple[Vector, Vector]:
            own = change[0] - change[1] * later
            return later + own, own

        still = jnp.zeros_like(sides[0])
        changes = jax.lax.scan(forward, (still[0], still), (give, added, sides))[1]
        return jax.lax.scan(backward, still, changes, reverse=True)[1]


class _Constrained(NamedTuple):
    """`inverse` is the negative Hessian of the maximum in the constraints' right sides."""

    masses: ByRow
    multipliers: Vector
    inverse: Matrix
    status: Count
    steps: Count = 0


def _maximise(lifetimes: Lifetimes, top: ByRow, values: RowVectors) -> _Constrained:
    """Subject to Σ p = 1 and Σ p · values = 0. Steps are shortened as in `dual.maximise`."""
    n = lifetimes.events.sum() + lifetimes.censored.sum()
    # Uncensored data with Kaplan and Meier's frequencies give a feasible start, if there is one.
    start = dual.ratio(dual.Dual(values, n * top), len(top))
    sides = jnp.column_stack([jnp.ones(len(top)), values])
    goal = jnp.eye(sides.shape[1])[0]

    def iterate(last: _Constrained, _: None) -> _Constrained:
        masses = last.masses
        slack = lifetimes.gradient(masses) - sides @ last.multipliers
        solved = lifetimes.solve(masses, jnp.column_stack([slack, sides]))
        inverse = invert(sides.T @ solved[:, 1:])
        shift = inverse.matrix @ ((masses + solved[:, 0]) @ sides - goal)
        step = solved[:, 0] - solved[:, 1:] @ shift
        change = jnp.where(top > 0, step / masses, 0)
        status = first_status(
            (~inverse.definite, Status.OUTSIDE),
            (jnp.abs(change).max() < by_precision(1e-6, 3e-3), Status.CONVERGED),
            (last.steps >= _MOST_STEPS, Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        masses += step / (1 + jnp.maximum(-change.min(), 0))
        return _Constrained(
            masses, last.multipliers + shift, inverse.matrix, status, last.steps + 1
        )

    status = first_status((start.status == Status.CONVERGED, RUNNING), otherwise=start.status)
    return drive(iterate, _Constrained(start.probabilities, n * goal, jnp.eye(len(goal)), status))


class CensoredRatio(Ratio):
    """The `equations` are a function's value at each time, less θ.

    Attributes:
        order: The rows by time, with events before those censored at the same time.
        time: The times in that order, as is `event`.
    """

    order: Int[Array, " rows"] = eqx.field(kw_only=True)
    time: ByRow = eqx.field(kw_only=True)
    event: Bool[Array, " rows"] = eqx.field(kw_only=True)

    @property
    def label(self) -> str:
        return "Censored empirical likelihood"

    @property
    def has_bartlett_factor(self) -> bool:
        return False

    @property
    def lifetimes(self) -> Lifetimes:
        """Those censored last have no one to hand their mass on to, and so keep it."""
        counts = jnp.asarray(self.equations.counts)[self.order]
        holds_mass = self.event | (self.time == jnp.where(counts > 0, self.time, -jnp.inf).max())
        return Lifetimes(counts * holds_mass, counts * ~holds_mass)

    def _unordered(self, masses: ByRow) -> ByRow:
        return jnp.zeros_like(masses).at[self.order].set(masses)

    def mean(self) -> Theta:
        """Kaplan and Meier's estimate."""
        return self.lifetimes.kaplan_meier() @ self.equations.data[self.order]

    def _solved(self, theta: Theta) -> tuple[dual.LogRatio, Vector, Matrix]:
        lifetimes = self.lifetimes
        top = lifetimes.kaplan_meier()
        white = whiten(self.equations(theta)[self.order], top)
        end, transform = _maximise(lifetimes, top, white.rows), white.transform
        status = first_status((white.redundant.any(), Status.UNIDENTIFIED), otherwise=end.status)
        found = dual.LogRatio(lifetimes.drop(top, end.masses), self._unordered(end.masses), status)
        gradient = -2 * transform @ end.multipliers[1:]
        return found.ending(status), gradient, 2 * transform @ end.inverse[1:, 1:] @ transform.T

    def __call__(self, theta: Theta) -> Quadratic:
        found, gradient, hessian = self._solved(theta)
        return Quadratic(found.value, gradient, hessian, found.probabilities)

    def at(self, theta: Theta) -> dual.LogRatio:
        return self._solved(theta)[0]

    def resampled(self, theta: Theta, counts: ByRow) -> Scalar:
        """`theta` is the estimate, so it is already true of the data that were resampled."""
        sample = self.with_counts(counts)
        return jnp.copysign(sample.at(theta).value, (sample.mean() - theta)[0])

    def influence(self, theta: Theta) -> RowVectors:
        counts = jnp.asarray(self.equations.counts)
        return jax.jacrev(lambda counts: self.with_counts(counts).mean())(counts).T

    def refitted(self, start: Theta, cov: Matrix, box: Box | None) -> tuple[Theta, Matrix, Count]:
        """Greenwood's covariance as a sum over rows, which holds even where it is singular."""
        theta, counts = self.mean(), self.equations.counts
        influence = jnp.where(counts[:, None] > 0, self.influence(theta), 0)
        return theta, sum_of_squares(influence, counts), jnp.int32(Status.CONVERGED)

    def maximum(self, start: Theta, box: Box | None) -> Maximum:
        """The covariance is the inverse of the curvature, which is Greenwood's."""
        found, _, hessian = self._solved(theta := self.mean())
        failed = jnp.where(found.status == Status.CONVERGED, 0, jnp.nan)
        cov = invert(hessian / 2).matrix + failed
        return Maximum(theta, jnp.zeros(()), cov, found.probabilities, found.status)
