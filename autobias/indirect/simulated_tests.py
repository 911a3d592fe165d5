"""Tests by simulation under the hypothesis, and the intervals that invert them.

They are score tests: weights and slopes are those at the restricted estimate, so it does not matter
how a hypothesis is written. The estimate is linearised there, and no simulated data set is fitted.
Its residual at the observed statistic tells how far, and to which side, its own estimate would lie.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Float

from autobias.core.arrays import by_precision, is_traced, namespace
from autobias.core.errors import AutobiasError, check_count
from autobias.core.random import Stream, fold_in, raw_key
from autobias.core.shapes import Array, Components, Count, Flag, Key, Scalar, Theta, Vector
from autobias.core.status import Status, first_status
from autobias.estimation.descent import Quadratic, least_squares
from autobias.indirect.matching import Distance, standardiser
from autobias.indirect.simulated import BySimulation
from autobias.inference.surfaces import RestrictedMoves, Surface, reach
from autobias.inference.targets import Target
from autobias.inference.tests import side_notes
from autobias.numerics.search import Stop
from autobias.results.estimates import concrete
from autobias.results.hypothesis import HypothesisTest
from autobias.tracing.compiling import compiled

# A simulated estimate is tied with the observed one within this share of the largest gap.
_TIED = 1e-9, 1e-4
# The share of the estimate's own variance and slopes that is kept, for where the data stop varying.
_ANCHOR = 1e-3
_REWEIGHTINGS = 3
# Stands for the standard deviation of draws that do not vary.
_NO_SPREAD = 1e-30
# Lets a rank of exactly 2 pass, however the level rounds.
_ROUNDING = 1e-9


class _Nearby(Distance):
    """H with the weights of a point under the hypothesis, which may lie close to a bound."""

    anchor: Array = eqx.field(kw_only=True)

    def __call__(self, free: Vector) -> Quadratic:
        if not self.roughness:
            return super().__call__(free)
        assert self.probes is not None
        # Each end of a probe is cut short apart, so that it keeps some length beside a bound.
        moves = jnp.vstack([self.probes.T, -self.probes.T])
        box = self.matching.box
        size = len(free)
        moves = moves if box is None else box.shorten(free, moves)
        values = jax.lax.map(self.standardised, free + jnp.vstack([moves, 0 * free]))
        rises = values[:size] - values[size:-1]
        jacobian = jnp.linalg.solve(moves[:size] - moves[size:], rises).T
        jacobian = jnp.where(jnp.isfinite(jacobian).all(), jacobian, 0) + _ANCHOR * self.anchor
        return least_squares(values[-1], jacobian)


def _near(surface: Surface, theta: Theta, jacobian: Array) -> _Nearby:
    """`jacobian` is that of the standardised residual at the estimate."""
    distance = surface.objective
    matching = surface.objective.matching
    simulated = replace(matching, observed=matching.observed._replace(cov=None))
    variance = distance.transform.T @ simulated.variance(theta) @ distance.transform
    change = standardiser(variance + _ANCHOR * jnp.eye(len(variance)))
    transform = distance.transform @ change
    return _Nearby(matching, transform, distance.probes, anchor=change.T @ jacobian)


class SimulatedTest(eqx.Module):
    """A `Judge`, by `replicates` data sets that have the same keys at every θ."""

    key: Key
    replicates: int = eqx.field(static=True)

    # About the step that one of 999 data sets makes in the normal score, as a share of it.
    tolerance = 5e-3

    def _gaps(
        self, surface: Surface, target: Target, theta: Theta
    ) -> Float[Array, "samples components"]:
        """The target's estimate in each data set drawn at `theta`, less the observed estimate."""
        distance = surface.objective
        matching = surface.objective.matching
        jacobian = distance(surface.theta).extra
        if jacobian.size > 1:
            distance = _near(surface, theta, jacobian)
            jacobian = distance(theta).extra
        residuals = matching.bridge.draws(
            matching.embed(theta), matching.observed.s, self.key, self.replicates
        )
        moves = residuals @ distance.transform @ jnp.linalg.pinv(jacobian).T
        return moves @ target.linearised(theta)[1].T

    def _share(self, extreme: Array, gaps: Array) -> Scalar:
        share = (1 + extreme.sum(axis=0)) / (1 + self.replicates)
        return jnp.where(jnp.isfinite(gaps).all(), share, jnp.nan)

    def _tails(self, gaps: Float[Array, " samples"]) -> Float[Array, "2"]:
        """The chances of an estimate as low as the observed, and as high. Ties count in both."""
        tied = by_precision(*_TIED) * jnp.abs(gaps).max()
        return self._share(jnp.column_stack([gaps <= tied, gaps >= -tied]), gaps)

    def __call__(
        self, surface: Surface, restriction: RestrictedMoves, start: Theta, direction: Components
    ) -> Stop:
        """The restricted fit, with the squared normal score of the tail that is shrinking."""
        jacobian = surface.objective(surface.theta).extra

        def refit(theta: Theta, _: None) -> tuple[Theta, Count]:
            theta, _point, status = restriction.minimum(_near(surface, theta, jacobian), theta)
            return theta, status

        rounds = _REWEIGHTINGS if len(restriction.value) < len(start) else 1
        theta, statuses = jax.lax.scan(refit, start, length=rounds)
        tails = self._tails(self._gaps(surface, restriction.target, theta)[:, 0])
        score = jnp.maximum(-ndtri(jnp.where(direction[0] > 0, tails[0], tails[1])), 0)
        # Only a stated bound ends an interval. Other trouble leaves its limit unknown.
        aimed = restriction.nearest(start)
        is_outside = False if surface.box is None else ~surface.box.holds(aimed).all()
        status = first_status(
            ((statuses[-1] == Status.CONVERGED) & jnp.isfinite(score), Status.CONVERGED),
            (is_outside, Status.NOT_FINITE),
            otherwise=Status.NOT_CONVERGED,
        )
        return Stop(score**2, theta, jacobian, status)

    @compiled
    def at(self, surface: Surface, null: Target, theta: Theta) -> tuple[Scalar, Float[Array, "3"]]:
        """The observed estimate's squared distance from the draws, and p for each alternative."""
        gaps = self._gaps(surface, null, theta)
        # Under the hypothesis the observed data are one more draw.
        points = jnp.vstack([0 * gaps[:1], gaps])
        points = (points - points.mean(axis=0)) / jnp.maximum(points.std(axis=0), _NO_SPREAD)
        squares = jnp.sum(
            points @ jnp.linalg.pinv(points.T @ points / len(points)) * points, axis=1
        )
        less, greater = self._tails(gaps[:, 0])
        both = jnp.minimum(2 * jnp.minimum(less, greater), 1)
        if gaps.shape[1] > 1:
            both = self._share(squares[1:] >= squares[0] * (1 - by_precision(*_TIED)), gaps)
        return squares[0], jnp.stack([both, greater, less])

    def check_resolves(self, level: float, side: int) -> None:
        """Refuse a level whose limits the tails do not give."""
        tail = 1 - level if side else (1 - level) / 2
        if tail >= 0.5:
            raise AutobiasError(
                f"A one-sided simulated limit needs a level above 0.5; got {level}."
            )
        if tail * (self.replicates + 1) < 2 - _ROUNDING:
            raise AutobiasError(
                f"{self.replicates} replicates are too few for the level {level}. Use at least "
                f"{round(10 / tail) - 1:,}."
            )


def simulated_test(
    judge: SimulatedTest, surface: Surface, null: Target, side: int, converged: Flag
) -> HypothesisTest:
    """The test at the restricted estimate, or NaN if that was not found."""
    end = reach(surface, null, judge=judge)
    status, (statistic, pvalues) = concrete((end.status, judge.at(surface, null, end.theta)))
    # Far out the simulated data may stop changing, long after the p-value has ceased to.
    is_beyond = (status == Status.NOT_CONVERGED) & (pvalues[0] * judge.replicates <= 2)
    is_found = converged & ((status == Status.CONVERGED) | is_beyond)
    notes = [f"{judge.replicates:,} data sets were drawn under the hypothesis.", *side_notes(side)]
    if not is_traced(is_beyond) and is_beyond:
        notes[0] = (
            "On the way to the hypothesis, the estimate was already beyond those of all "
            f"{judge.replicates:,} simulated data sets. The statistic is from there."
        )
    xp = namespace(is_found, statistic)
    statistic, pvalue = (xp.where(is_found, a, np.nan)[()] for a in (statistic, pvalues[side]))
    return HypothesisTest(statistic, len(null.shift), pvalue, "Simulated test", tuple(notes))


def read_test(matching: Any, replicates: Any, key: Any) -> SimulatedTest:
    """Check that a fit can be tested by simulation."""
    if not isinstance(matching.bridge, BySimulation):
        raise AutobiasError('method="simulated" needs a fit with simulate=. Use "profile" here.')
    if not matching.observed.dependence.is_independent:
        raise AutobiasError(
            "A simulated test trusts the simulator for the dependence between rows, which "
            'clusters= and lags= say that it may lack. Fit without them, or use method="wald".'
        )
    key = fold_in(raw_key(key), Stream.SIMULATED_TEST)
    return SimulatedTest(key, check_count("replicates", replicates, 2))
