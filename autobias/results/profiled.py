"""Estimates with only a covariance, and those that keep an objective to profile as well."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type, is_traced, namespace, node
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Components, Flag, Limits, Matrix, Scalar, Theta
from autobias.inference.intervals import open_ended, read_side
from autobias.inference.surfaces import Judge, Surface, distances
from autobias.inference.targets import Target, delta_method, selection
from autobias.inference.tests import p_values, side_notes
from autobias.io.records import Record
from autobias.likelihood.parameters import Layout
from autobias.results.abstract_fit import Inference
from autobias.results.estimates import concrete
from autobias.results.hypothesis import HypothesisTest
from autobias.results.repeatable import Repeatable, kept
from autobias.results.summary import number, p_value
from autobias.simulation.bootstrap import covariance_factor
from autobias.tracing.compiling import compiled
from autobias.tracing.program import trace

# The directions of an interval's two limits, in standard errors.
_SIDES = np.array([[-1.0], [1.0]])
# Below this eigenvalue of their correlations, quantities do not vary freely.
_LEAST_VARIATION = 1e-12


def _freely_varying(centre: Components, cov: Matrix) -> tuple[Components, Matrix]:
    if is_traced(cov):
        return centre, cov
    se = np.sqrt(np.abs(np.diagonal(cov)))
    if not (se > 0).all() or np.linalg.eigvalsh(cov / se / se[:, None])[0] < _LEAST_VARIATION:
        raise AutobiasError(
            "The quantities are held fixed, redundant, undefined, flat or on a bound at the "
            "estimate. Leave out those that follow from the others, and use functions with a "
            "non-zero derivative; on a bound, use another test than Wald's."
        )
    return centre, cov


@node
class Asymptotic(Repeatable):
    """Wald tests and the delta method, which need only the estimates and their covariance."""

    def _judged(
        self, statistic: Scalar, df: int, title: str, side: int = 0, gap: Scalar = 0.0
    ) -> HypothesisTest:
        """Refer a statistic to χ². `gap` is the estimate less its null value."""
        traced = is_traced(statistic)
        statistic = jnp.where(self.converged, statistic, jnp.nan) if traced else float(statistic)
        pvalue = p_values(statistic, df, side, gap)
        return HypothesisTest(statistic, df, pvalue, title, side_notes(side), status=self.status)

    def _by_delta(self, target: Target) -> tuple[Components, Matrix]:
        """Only what rests on an estimate with no standard error has none."""
        if is_traced(self.cov) or not (is_bare := np.isnan(self.cov.diagonal())).any():
            return concrete(delta_method(target, self.coef, self.cov))
        value, cov = concrete(delta_method(target, self.coef, np.nan_to_num(self.cov)))
        is_lost = np.any(target.linearised(self.coef)[1][:, is_bare], axis=1)
        return value, np.where(is_lost | is_lost[:, None], np.nan, cov)

    def _test(self, null: Target, how: Inference) -> HypothesisTest:
        self._require_usable()
        gap, cov = _freely_varying(*self._by_delta(null))
        statistic = gap @ namespace(cov).linalg.solve(cov, gap)
        side = read_side(how.alternative, len(gap))
        return self._judged(statistic, len(gap), "Wald test", side, gap[0])

    def _contrasts(self, target: Target, layout: Layout, method: str) -> Repeatable:
        if method != "wald":
            return super()._contrasts(target, layout, method)
        # This leaves any objective alone, which an unpickled fit would have to rebuild.
        bare = WaldEstimates(self.coef, self.cov, self.status, self._layout, ())
        return bare._seen_through(target, layout)

    def _moved(self, coef: Components, cov: Matrix, layout: Layout, **others: Any) -> Self:
        if not is_traced(cov) and self.converged:
            spread = 0 if np.isnan(self.cov).any() else cov.sum()
            if not np.isfinite(coef.sum() + spread):
                raise AutobiasError("The quantity or its derivative is not finite at the estimate.")
        return replace(self, coef=coef, cov=cov, _layout=layout, **others)

    def _seen_through(self, target: Target, layout: Layout) -> Self:
        return self._moved(*self._by_delta(target), layout)


@compiled
def _value_at(objective: Any, theta: Theta) -> Scalar:
    return objective(theta).value


@node
class Profiled(Asymptotic):
    """`_view` maps the parameters of the objective to those on show."""

    _surface: Surface
    _view: Target

    # What the objective is made of, of which there are `_size`.
    _PARTS: ClassVar[str]
    _TRACED = ("_surface", "_view")
    _LOST_LIMIT = (
        "the restricted fits stopped converging on the way, or found a better fit than the "
        'estimate. State any bounds in constraints=, try another init, or use method="wald".'
    )

    @kept
    def _size(self) -> int:
        raise NotImplementedError

    @kept
    def _surplus(self) -> int:
        return self._size - self._surface.theta.shape[-1]

    @kept
    def _least(self) -> Scalar:
        return self._surface.value

    def _probe(self, stored: Record | None) -> Record | None:
        """The objective at the estimate and about a standard error away."""
        surface = self._surface
        if not self.converged:
            return None
        if stored is None:
            turns = np.cos(np.arange(len(surface.theta))) / np.sqrt(len(surface.theta))
            step = covariance_factor(np.asarray(surface.cov)[None])[0] @ turns
            box = surface.box
            point = surface.theta + (step if box is None else box.shorten(surface.theta, step))
        else:
            point = stored["point"]
        point = np.asarray(point, float_type())
        values = np.array([surface.value, _value_at(surface.objective, point)], float)
        return {"point": point, "values": values}

    def _held_values(self) -> dict[int, float]:
        positions = range(len(self.names)) if self.converged else ()
        return {j: float(self.coef[j]) for j in positions if self._is_held(j)}

    def _require_surplus(self) -> None:
        if not self._surplus:
            raise AutobiasError(
                f"With as many {self._PARTS} as parameters the fit is perfect and there is nothing "
                f"to test. Add {self._PARTS} for whatever else is known."
            )
        self._require_usable()

    def _facts(self, rows: str, title: str, test: Callable[[], HypothesisTest]) -> list[str]:
        """The sizes, and the `test` of any surplus."""
        free = self._size - self._surplus
        facts = [f"{rows}{self._PARTS.capitalize()}: {self._size}. Parameters: {free}."]
        if self._surplus and self.converged:
            found = test()
            statistic = number(found.statistic, 4)
            pvalue = p_value(found.pvalue)
            facts.append(f"{title}: {statistic} on {found.df} df, p {pvalue}.")
        return facts

    def _through_view(self, target: Target) -> Target:
        view = self._view
        inner = target.function
        if inner is None:
            shift = target.shift + target.matrix @ view.shift
            return Target(target.matrix @ view.matrix, shift, view.function)
        composed = trace(lambda theta: inner(view(theta)), self._surface.theta)
        return Target(target.matrix, target.shift, composed)

    def _picking(self, positions: list[int]) -> Target:
        return self._through_view(selection(self._layout, positions))

    def _estimate(self, target: Target) -> tuple[Components, Matrix]:
        return concrete(delta_method(target, self._surface.theta, self._surface.cov))

    def _testable(self, target: Target) -> tuple[Components, Matrix]:
        """The estimate and covariance of a target, unless its components do not vary freely."""
        return _freely_varying(*self._estimate(target))

    def _contour(
        self,
        target: Target,
        units: Components,
        threshold: Scalar,
        expansion: Scalar = 0.0,
        judge: Judge | None = None,
    ) -> Components:
        """Where the profile reaches `threshold`, along directions given in standard errors."""
        centre, cov = self._testable(target)
        directions = units.astype(float_type()) @ namespace(cov).linalg.cholesky(cov).T
        lengths = distances(self._surface, target, directions, threshold, judge)
        xp = namespace(lengths)
        lengths = lengths * (1 + expansion * xp.nan_to_num(threshold))
        with np.errstate(invalid="ignore"):
            return centre + xp.where(directions == 0, 0, lengths[:, None] * directions)

    def _is_held(self, position: int) -> Flag:
        """Whether a row rests on fixed parameters alone, and is not just flat at the estimate."""
        still = self._flat_se[position] == 0
        if not is_traced(still) and not still:
            return False
        target = self._picking([position])
        _, theta, _, cov, _ = self._surface
        aside = theta + (cov.diagonal() / np.arange(2, len(theta) + 2, dtype=cov.dtype)) ** 0.5
        return still & (target.linearised(aside)[0] == target.linearised(theta)[0])[0]

    def _profile_limits(
        self,
        positions: list[int],
        side: int,
        threshold_of: Callable[[Target], Scalar],
        expansion: Scalar = 0.0,
        judge: Judge | None = None,
    ) -> Limits:
        """Intervals that end at each target's threshold, which is signed as `sided_threshold`."""

        def limits(position: int) -> Limits:
            held = self._is_held(position)
            target = self._picking([position])
            found = self.coef[position] * np.ones(2, float_type())
            if is_traced(held) or not held:
                self._testable(target)
                xp = namespace(threshold := threshold_of(target))
                units = xp.where(threshold < 0, side, -side).reshape(1, 1) if side else _SIDES
                ends = self._contour(target, units, abs(threshold), expansion, judge)[:, 0]
                found = namespace(held, ends).where(held, found, ends)
            return open_ended(found, side) if side else found

        return self._checked_limits([limits(position) for position in positions], positions)

    def _checked_limits(self, rows: list[Limits], positions: list[int]) -> Limits:
        if is_traced(rows):
            return jnp.where(self.converged, jnp.stack(rows), jnp.nan)
        return self._warn_if_lost(np.stack(rows), "profile", positions)

    def _seen_through(self, target: Target, layout: Layout) -> Self:
        view = self._through_view(target)
        return self._moved(*self._estimate(view), layout, _view=view)


@node
class WaldEstimates(Asymptotic):
    """They have Wald intervals and tests, and quantities by the delta method."""

    _TITLE: ClassVar[str] = "Estimates from a saved fit"
    _SOURCE: ClassVar[str] = "its covariance, by the delta method"

    @property
    def _title(self) -> str:
        return self._TITLE

    def _summary_lines(self) -> list[str]:
        return [f"Standard errors: {self._SOURCE}."]

    @property
    def _is_fixed(self) -> Flag:
        """A quantity with no error may only be flat at the estimate."""
        return False
