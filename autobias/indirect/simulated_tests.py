"""Tests by simulation under the hypothesis, and the intervals that invert them.

The estimate is linearised in the statistic, so no simulated data set has to be fitted: its residual
at the observed statistic tells how far, and to which side, its own estimate would lie.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Float

from autobias.core.arrays import by_precision, is_traced, namespace
from autobias.core.errors import AutobiasError, check_count
from autobias.core.random import Stream, fold_in, raw_key
from autobias.core.shapes import Array, Components, Flag, Key, Scalar, Theta
from autobias.core.status import Status
from autobias.indirect.simulated import BySimulation
from autobias.inference.surfaces import Surface, reach
from autobias.inference.targets import Target
from autobias.results.estimates import concrete
from autobias.results.hypothesis import HypothesisTest
from autobias.results.profiled import side_notes
from autobias.tracing.compiling import compiled

# A simulated estimate this many standard deviations from the observed one is tied with it.
_TIED = 1e-9, 1e-4


class SimulatedTest(eqx.Module):
    """A `Judge` of restricted fits, by `replicates` data sets with the same keys at each."""

    key: Key
    replicates: int = eqx.field(static=True)

    # About the step that one of 999 data sets makes in the normal score, as a share of it.
    tolerance = 5e-3

    def _gaps(
        self, surface: Surface, target: Target, theta: Theta
    ) -> Float[Array, "samples components"]:
        """The target's estimate in each data set drawn at `theta`, less the observed estimate."""
        distance, matching = surface.objective, surface.objective.matching
        jacobian = distance(surface.theta).extra
        residuals = matching.bridge.draws(
            matching.embed(theta), matching.observed.s, self.key, self.replicates
        )
        moves = residuals @ distance.transform @ jnp.linalg.pinv(jacobian).T
        return moves @ target.linearised(surface.theta)[1].T

    def _share(self, extreme: Array, gaps: Array) -> Scalar:
        share = (1 + extreme.sum(axis=0)) / (1 + self.replicates)
        return jnp.where(jnp.isfinite(gaps).all(), share, jnp.nan)

    def _tails(self, gaps: Float[Array, " samples"]) -> Float[Array, "2"]:
        """The chances of an estimate as low as the observed, and as high. Ties count in both."""
        tied = by_precision(*_TIED) * jnp.abs(gaps).max()
        return self._share(jnp.column_stack([gaps <= tied, gaps >= -tied]), gaps)

    def __call__(
        self, surface: Surface, target: Target, theta: Theta, direction: Components
    ) -> Scalar:
        """The squared normal score of the tail that shrinks along `direction`."""
        tails = self._tails(self._gaps(surface, target, theta)[:, 0])
        return jnp.maximum(-ndtri(jnp.where(direction[0] > 0, tails[0], tails[1])), 0) ** 2

    @compiled
    def at(self, surface: Surface, null: Target, theta: Theta) -> tuple[Scalar, Float[Array, "3"]]:
        """The observed estimate's squared distance from the draws, and p for each alternative."""
        gaps = self._gaps(surface, null, theta)
        # Under the hypothesis the observed data are one more draw.
        points = jnp.vstack([0 * gaps[:1], gaps])
        points = (points - points.mean(axis=0)) / jnp.maximum(points.std(axis=0), 1e-30)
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
        if tail * (self.replicates + 1) < 2 - 1e-9:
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
