"""The ratio as a function of the parameters, over independent units: its maximum and profiles."""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import by_precision, select
from autobias.core.shapes import ByRow, Count, Flag, Matrix, Scalar, Theta, Tree, Vector
from autobias.core.status import Status, first_status
from autobias.el import dual
from autobias.el.corrections import HullCorrection
from autobias.el.dual import LogRatio
from autobias.estimation.descent import Minimum, Moves, Quadratic, minimise
from autobias.estimation.method_of_moments import flag_discontinuities, solve_moments
from autobias.inference.surfaces import Surface, reach, with_status
from autobias.inference.targets import Target
from autobias.likelihood.dependence import Dependence, RowBlocks, RowClusters
from autobias.likelihood.equations import RowEquations
from autobias.likelihood.parameters import Box
from autobias.numerics.linalg import RowVectors, centred, sum_of_squares, whiten
from autobias.tracing.compiling import compiled
from autobias.tracing.program import Traced

# In standard errors, by precision: how near one Newton step comes to a linear system's root.
_AT_ROOT = 1e-8, 1e-3
# A standardised mean's least change that is more than rounding, by precision.
_SHOWS = 1e-7, 1e-3


class PooledEquations(RowEquations):
    """`weights` are the units', and `frequencies` those of the data's own rows."""

    dependence: RowClusters | RowBlocks = eqx.field(kw_only=True)
    frequencies: ByRow | None = eqx.field(kw_only=True)

    @property
    def length(self) -> int:
        return self.dependence.units

    @property
    def unpooled(self) -> RowEquations:
        return RowEquations(self.function, self.data, self.frequencies, self.loglik)

    def each(self, function: Traced, theta: Theta) -> RowVectors | ByRow:
        rows = self.unpooled
        return self.dependence.pool(rows.each(function, theta), rows.counts)


def pooled(equations: RowEquations, dependence: Dependence) -> RowEquations:
    """The same equations, with a row for each independent unit."""
    if not isinstance(dependence, RowClusters | RowBlocks):
        return equations
    dependence.check_enough(equations.size, pooled=True)
    parts = equations.function, equations.data, dependence.unit_counts, equations.loglik
    return PooledEquations(*parts, dependence=dependence, frequencies=equations.weights)


class Ratio(eqx.Module):
    """−2 log R(θ), with the probabilities as its extra."""

    equations: RowEquations
    correction: HullCorrection

    @property
    def label(self) -> str:
        label = self.correction._label
        is_serial = isinstance(self.dependence, RowBlocks)
        return f"Blockwise {label.lower()}" if is_serial else label

    @property
    def dependence(self) -> Dependence:
        return getattr(self.equations, "dependence", Dependence())

    @property
    def has_bartlett_factor(self) -> bool:
        """Whether the factor from moments holds, if no parameter is profiled out."""
        return self.correction == HullCorrection() and not isinstance(self.dependence, RowBlocks)

    def with_counts(self, counts: ByRow) -> Self:
        return replace(self, equations=self.equations.with_counts(counts))

    def at(self, theta: Theta) -> LogRatio:
        """With every parameter given. It takes no derivative of the equations."""
        return at_values(self.correction, self.equations(theta), self.equations.counts)

    def resampled(self, theta: Theta, counts: ByRow) -> Scalar:
        """The statistic of a bootstrap sample, with the sign of its first equation's mean.

        Centring makes the hypothesis true of the data that were resampled.
        """
        values = centred(self.equations(theta), self.equations.counts)[0]
        return jnp.copysign(at_values(self.correction, values, counts).value, counts @ values[:, 0])

    def maximum(self, start: Theta, box: Box | None) -> "Maximum":
        """Set out from the method of moments, which needs no start inside the hull."""
        equations = self.equations
        theta, cov, status, _ = solve_moments(equations, start, box)
        value = jnp.zeros(())
        probabilities = equations.counts / equations.n
        if equations.size > len(start):
            top, point, ending = minimise(self, theta, Moves(box))
            ending = first_status((ending == Status.NOT_FINITE, Status.OUTSIDE), otherwise=ending)
            theta, status = select(status == Status.CONVERGED, (top, ending), (theta, status))
            value = with_status(point.value, status)
            probabilities = point.extra
            cov = _covariance(equations, theta)
        status = flag_discontinuities(equations, theta, cov, status)
        failed = jnp.where(status == Status.CONVERGED, 0, jnp.nan)
        return Maximum(theta, value, cov + failed, probabilities + failed, status)

    def influence(self, theta: Theta) -> RowVectors:
        """How far one more of each unit moves the estimate `theta`, to first order."""
        equations = self.equations
        white = whiten(equations(theta), equations.counts)
        slopes = white.transform.T @ jax.jacfwd(equations.total)(theta)
        return -white.rows @ slopes @ _covariance(equations, theta)

    def refitted(self, start: Theta, cov: Matrix, box: Box | None) -> Minimum:
        """A bootstrap sample's fit from `start`, given the `cov` of the fit that it resamples.

        A sample in which an equation is constant, as with no events, has no ratio. But if the
        equations are linear it has a root, and leaving it out would cut short the tail.
        """
        equations = self.equations
        top = self.maximum(start, box)
        found = Minimum(top.theta, top.value, top.cov, top.status)
        if equations.size > len(start):
            return found
        inverse = jnp.linalg.inv(jax.jacfwd(equations.total)(start))
        root = start - inverse @ equations.total(start)
        left = jnp.abs(inverse @ equations.total(root)) / jnp.sqrt(cov.diagonal())
        is_root = (left < by_precision(*_AT_ROOT)).all() & _is_regular(equations, start, cov)
        is_root &= True if box is None else box.holds(root).all()
        sandwich = sum_of_squares(equations(root) @ inverse.T, equations.counts)
        linear = Minimum(root, top.value, sandwich, jnp.int32(Status.CONVERGED))
        rescued = (top.status != Status.CONVERGED) & is_root
        return select(rescued, linear, found)

    def dual(self, theta: Theta) -> dual.Dual:
        return self.correction._dual(self.equations(theta), self.equations.counts)

    def __call__(self, theta: Theta) -> Quadratic:
        problem = self.dual(theta)
        found = dual.maximise(problem)

        def saddle(theta: Theta, multiplier: Vector) -> Scalar:
            return self.dual(theta).transformed(found.transform).value(multiplier)

        def slopes(theta: Theta) -> Tree:
            value, both = jax.value_and_grad(saddle, (0, 1))(theta, found.multiplier)
            return both, (value, both[0])

        # The multiplier moves with θ so as to keep its own slope zero, which adds the last term.
        (direct, mixed), (value, gradient) = jax.jacfwd(slopes, has_aux=True)(theta)
        hessian = direct + mixed.T @ found.inverse @ mixed / 2
        probabilities = problem.transformed(found.transform).probabilities(found.multiplier)
        value = with_status(value, found.status)
        return Quadratic(value, gradient, hessian, probabilities[: self.equations.length])


class Maximum(NamedTuple):
    """The maximum empirical likelihood estimate; `value` is −2 log R there."""

    theta: Theta
    value: Scalar
    cov: Matrix
    probabilities: ByRow
    status: Count


@compiled
def at_values(correction: HullCorrection, values: RowVectors, counts: ByRow) -> LogRatio:
    """The ratio for the hypothesis that rows with these values have mean zero."""
    return dual.ratio(correction._dual(values, counts), len(values))


@compiled
def at_point(ratio: Ratio, theta: Theta) -> LogRatio:
    return ratio.at(theta)


@compiled
def bearing(equations: RowEquations, theta: Theta) -> tuple[Scalar, Scalar]:
    """For one equation in one parameter: the sign of its mean, and that of its fall as θ rises.

    Their product is the side of θ on which the estimate lies. The equation may be a step function,
    so the fall is taken over the shortest span that shows one, and is NaN if none does. The mean
    is standardised, because factors that depend on θ alone change its slope but not the ratio.
    """

    def standardised(theta: Theta) -> Scalar:
        values = equations(theta)[:, 0]
        shares = equations.counts / equations.n
        return shares @ values / jnp.sqrt(shares @ values**2)

    spans = (4.0 ** np.arange(-30, 31)).astype(theta.dtype)
    here = standardised(theta)
    around = jax.lax.map(standardised, theta + np.append(-spans, spans)[:, None])
    below, above = jnp.where(jnp.isnan(around), here, around).reshape(2, -1)
    shows = jnp.abs(below - above) > by_precision(*_SHOWS)
    fall = jnp.where(shows.any(), jnp.sign(below - above)[jnp.argmax(shows)], jnp.nan)
    return jnp.sign(here), fall


def _is_regular(equations: RowEquations, theta: Theta, cov: Matrix) -> Flag:
    """Whether the equations' slopes determine every parameter."""
    slopes = jax.jacfwd(equations.total)(theta) @ jnp.linalg.cholesky(cov)
    rows = slopes / jnp.linalg.norm(slopes, axis=1, keepdims=True)
    return ~whiten(rows, jnp.ones(equations.size)).redundant.any()


def _covariance(equations: RowEquations, theta: Theta) -> Matrix:
    transform = whiten(equations(theta), equations.counts).transform
    root = whiten(transform.T @ jax.jacfwd(equations.total)(theta), jnp.ones(equations.size))
    return root.transform @ root.transform.T


@compiled
def estimate(ratio: Ratio, start: Theta, box: Box | None) -> Maximum:
    return ratio.maximum(start, box)


def surface_of(ratio: Ratio, top: Maximum, box: Box | None) -> Surface:
    """What the paths of tests and intervals run over."""
    return Surface(ratio, top.theta, top.value, top.cov, box)


def fixes_everything(ratio: Ratio, null: Target) -> bool:
    """Whether the hypothesis is one value of θ, at which the ratio itself is the statistic."""
    size = ratio.equations.size
    is_plain_point = null.function is None and null.matrix.shape == (size, size)
    return is_plain_point and not ratio.correction._expands


def profiled(surface: Surface, null: Target) -> LogRatio:
    """The statistic for null(θ) = 0, with the other parameters profiled out."""
    ratio = surface.objective
    if fixes_everything(ratio, null):
        return _at_solution(ratio, null, surface.box)
    end = reach(surface, null, ratio.correction._expansion(ratio.equations.n))
    probabilities = jnp.where(end.status == Status.CONVERGED, end.extra, jnp.nan)
    return LogRatio(end.statistic, probabilities, end.status)


@compiled
def _at_solution(ratio: Ratio, null: Target, box: Box | None) -> LogRatio:
    theta = jnp.linalg.solve(null.matrix, null.shift)
    found = at_point(ratio, theta)
    if box is None:
        return found
    outside = ~box.holds(theta).all()
    return found.ending(first_status((outside, Status.OUTSIDE), otherwise=found.status))
